"""The laws of devices, as a tape for the compiled interpreter."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from mor_plugins.jit import kernel
from mor_plugins.simulation.newton import Laws
from mor_plugins.simulation.tape import Tape, TapeBuilder, run_tape
from netlist.devices import Devices, Law, argument
from netlist.expr import Expr, derivative, substitute

_WORTH_A_TAPE = 100_000  # values: for fewer, NumPy takes only milliseconds


def _current_and_charge(group: Devices) -> tuple[Expr, Expr]:
    """Parameters that all devices share fold into the expressions."""
    shared = tuple((name, float(v[0])) for name, v in group.params.items() if (v == v[0]).all())
    return _with_shared(group.law, shared)


@lru_cache(maxsize=256)
def _with_shared(law: Law, shared: tuple[tuple[str, float], ...]) -> tuple[Expr, Expr]:
    """The same trees each time, which the caches of their slopes then know at a glance."""
    return substitute(law.current, dict(shared)), substitute(law.charge, dict(shared))


def compile_laws(groups: Sequence[Devices]) -> Laws:
    devices = sum(len(group) for group in groups)
    arguments = sum(len(group) * group.law.arity for group in groups)
    edges = np.cumsum([0, arguments, devices, devices, arguments, arguments])
    _, current, charge, conductance, capacitance, reserved = (int(edge) for edge in edges)
    builder = TapeBuilder(reserved)
    owner: list[np.ndarray] = [np.zeros(0)]
    junctions: list[np.ndarray] = [np.zeros(0)]
    limits = [np.zeros((0, 3))]
    device = first = 0
    for group in groups:
        count, law = len(group), group.law
        i, q = _current_and_charge(group)
        inputs = {argument(k).name: first + k * count for k in range(law.arity)}
        outputs = [(i, current + device), (q, charge + device)]
        for name, at in inputs.items():
            outputs += [(derivative(i, name), conductance + at)]
            outputs += [(derivative(q, name), capacitance + at)]
        builder.add(count, inputs, group.params, outputs)
        owner += [device + np.arange(count)] * law.arity
        if law.junction:
            bv = group.params.get("bv", np.full(count, np.inf))
            junctions.append(first + np.arange(count))
            limits.append(np.column_stack([group.params["nvt"], group.params["vcrit"], bv]))
        device, first = device + count, first + count * law.arity
    tape = builder.build()
    at_view, i_view, q_view, g_view, c_view = np.split(tape.registers[:reserved], edges[1:-1])
    return Laws(
        at_view,
        i_view,
        q_view,
        g_view,
        c_view,
        tape,
        np.concatenate(owner).astype(np.uint32),
        np.concatenate([np.zeros(0), *(group.bias.ravel() for group in groups)]),
        np.zeros(arguments),
        np.zeros(arguments),
        np.zeros(devices),
        np.concatenate(junctions).astype(np.uint32),
        np.ascontiguousarray(np.concatenate(limits)),
    )


def law_values(group: Devices, X: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The currents and the charges, with a row for each device and a column for each of X."""
    count, law = len(group), group.law
    # A tape holds one value of each parameter, but a live one may have another in each column.
    if count * X.shape[1] < _WORTH_A_TAPE or any(np.ndim(v) > 1 for v in group.params.values()):
        return group.evaluate(law.current, X, times), group.evaluate(law.charge, X, times)
    inputs, first = {argument(k).name: k * count for k in range(law.arity)}, law.arity * count
    builder, (current, charge) = TapeBuilder(first + 2 * count), _current_and_charge(group)
    builder.add(count, inputs, group.params, [(current, first), (charge, first + count)])
    table = np.empty((X.shape[1], first + 2 * count))
    for at, values in zip(inputs.values(), group.arguments(X), strict=True):
        table[:, at : at + count] = values.T
    _fill_in(builder.build(), np.full(len(table), times, dtype=float), table, first)
    return table[:, first : first + count].T, table[:, first + count :].T


@kernel
def _fill_in(tape: Tape, times: np.ndarray, table: np.ndarray, first: int) -> int:
    """Each row of the table has the arguments, and gets the results from column `first` on."""
    for k in range(len(times)):
        for i in range(first):
            tape.registers[i] = table[k, i]
        run_tape(tape, times[k])
        for i in range(np.uint32(first), np.uint32(table.shape[1])):
            table[k, i] = tape.registers[i]
    return first
