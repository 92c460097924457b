"""Nonlinear charges as currents: q(v)' becomes C(v) r, with a new state r = v'."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from mor_plugins.systems.nonlinear import NonlinearSystem
from netlist.devices import argument
from netlist.expr import ZERO, derivative


def with_rates(system: NonlinearSystem) -> NonlinearSystem:
    """The same system without device charges, and with the rates that they need as last states.

    It is for lifting, which would otherwise tie a charge to its voltage by an algebraic equation,
    and so raise the index. A junction's law gains an argument, so it cannot be simulated as it is.
    """
    n = system.order
    reads = [sp.csr_array(R) for g in system.devices if g.law.charge != ZERO for R in g.reads]
    count = sum(R.shape[0] for R in reads)
    if not count:
        return system
    pick = sp.eye_array(n + count, format="csr")
    wider, rates, used, groups = system.project(pick[:n]), pick[n:], 0, []
    for group in wider.devices:
        law, size = group.law, len(group)
        if law.charge != ZERO:
            current, own = law.current, []
            for k in range(law.arity):
                current += derivative(law.charge, argument(k).name) * argument(law.arity + k)
                own.append(rates[used : used + size])
                used += size
            law = replace(law, arity=2 * law.arity, current=current, charge=ZERO)
            bias = np.vstack([group.bias, np.zeros_like(group.bias)])
            group = replace(group, law=law, reads=(*group.reads, *own), bias=bias)
        groups.append(group)
    E = wider.E + rates.T @ sp.vstack(reads) @ pick[:n]
    return replace(wider, E=E, A=wider.A + rates.T @ rates, devices=tuple(groups))
