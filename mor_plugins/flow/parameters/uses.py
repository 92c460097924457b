"""How the parameters that each definition sees follow those of the user."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from mor_plugins.contracts import DEFAULT_TOL
from mor_plugins.flow.parameters.space import Space, own_name
from mor_plugins.systems.box import columns_of
from mor_plugins.systems.terms import EXACT
from netlist.deck import Deck, Scope
from netlist.expr import Expr, Var, evaluate
from netlist.expr.live import TEMPERATURE, Live, Point, formula, value_at
from netlist.expr.syntax import Formula
from netlist.flatten import Instance

Uses = Mapping[Scope, Sequence[Instance]]

_SHARE_OF_TOL = 0.01  # leaves room for a resonance that magnifies an error in a value
_SAMPLES = 512  # points at which the range of a derived parameter is taken


class LiveUses:
    """`changing` has the names in each scope that change with the live parameters.

    `uses_of` gives a deck's instances. The methods take those of the deck as it was typed.
    `accuracy` is that to which terms must give an element's value.
    """

    def __init__(
        self, space: Space, deck: Deck, uses_of: Callable[[Deck], Uses], tol: float | None
    ) -> None:
        self.accuracy = max(_SHARE_OF_TOL * min(tol or 0.0, DEFAULT_TOL), EXACT)
        self.space, self.changing = space, defaultdict[Scope, set[str]](set)
        self._twins: dict[tuple[Scope, str], Instance] = {}
        if space:
            point = {name: Live.named(name, x) for name, x in space.box.middle.items()}
            for scope, found in uses_of(space.deck_at(deck, point)).items():
                for each in found:
                    self._twins[_place(each)] = each
                    self.changing[scope] |= {n for n, x in each.params.items() if type(x) is Live}

    def leaves(self, uses: Sequence[Instance]) -> list[str]:
        """Those that reach a scope from outside, and from which its own formulas give the rest."""
        scope = uses[0].scope
        given = set(map(own_name, self.space.owns(scope)))
        given.update(name for use in uses if use.card for name in use.card.spec.params)
        names = []
        for name in sorted(self.changing[scope]):
            value = scope.formulas.get(name, (None,))[0]
            if name in given or not isinstance(value, Formula) or name in value.template.names:
                names.append(name)
        return names + [TEMPERATURE] * (TEMPERATURE in self.space.box.ranges)

    def formulas(self, use: Instance, names: Sequence[str]) -> dict[str, Expr]:
        """Each of these, in this instance, as a formula of the user's parameters."""
        params = self._twins.get(_place(use), use).params
        return {x: Var(x) if x == TEMPERATURE else formula(params[x]) for x in names}

    def params_at(self, use: Instance, point: Point) -> dict[str, float]:
        params = self._twins.get(_place(use), use).params
        return {name: value_at(value, point) for name, value in params.items()}

    def ranges(self, uses: Sequence[Instance]) -> dict[str, tuple[float, float]]:
        """Of the leaves, over all these instances."""
        names, ranges = self.leaves(uses), {}
        formulas = [self.formulas(use, names) for use in uses]
        for name in names:
            values = [use.params[name] for use in uses if name in use.params]
            for each in {x[name] for x in formulas}:
                values += np.ravel(evaluate(each, self._points)).tolist()
            ranges[name] = min(values), max(values)
        return ranges

    @cached_property
    def _points(self) -> dict[str, np.ndarray]:
        return columns_of(self.space.box.covering(_SAMPLES, np.random.default_rng(0)))


def _place(instance: Instance) -> tuple[Scope, str]:
    root = instance
    while root.parent is not None:
        root = root.parent
    return root.scope, instance.path
