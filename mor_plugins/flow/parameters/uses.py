"""How the parameters that each definition sees follow those of the user."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from mor_plugins.contracts import DEFAULT_TOL
from mor_plugins.flow.parameters.space import Space, own_name
from mor_plugins.systems.terms import EXACT
from netlist.deck import Deck, Scope
from netlist.expr import Expr, Var
from netlist.expr.live import TEMPERATURE, Live, Point, formula, value_at
from netlist.expr.syntax import Formula
from netlist.flatten.instances import Hierarchy, Instance

Uses = Mapping[Scope, Sequence[Instance]]

_SHARE_OF_TOL = 0.01  # leaves room for a resonance that magnifies an error in a value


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
        """The names that a model in this scope is written in: all that a call or the deck can set.

        The deck's own are among them, since a `.model` at the top level may use any of those.
        """
        scope = uses[0].scope
        given = {*map(own_name, self.space.owns(scope)), *scope.defaults}
        given.update(name for use in uses if use.card for name in use.card.spec.params)
        names = set(self.shared(uses))
        for name in self.changing[scope]:
            if name in given or not _is_derived(scope, name):
                names.add(name)
        return sorted(names) + [TEMPERATURE] * (TEMPERATURE in self.space.box.ranges)

    def shared(self, uses: Sequence[Instance]) -> list[str]:
        """The deck's own live parameters that no definition on the way hides."""
        top, found = uses[0].environment.deck.top, []
        for name in self.space.owns(top):
            if all((owner := x.environment.owner(name)) and owner.scope is top for x in uses):
                found.append(name)
        return found

    def derived(self, uses: Sequence[Instance], named: Point) -> dict[str, Expr]:
        """The leaves whose default is a formula of others. `named` has all as live numbers."""
        scope, deck = uses[0].scope, uses[0].environment.deck
        given = set(map(own_name, self.space.owns(scope)))
        given.update(name for use in uses if use.card for name in use.card.spec.params)
        names = [x for x in named if x not in given and _is_derived(scope, x)]
        others = {x: value for x, value in {**uses[0].params, **named}.items() if x not in names}
        params = Hierarchy(deck).root(scope, others).params if names else {}
        return {name: formula(params[name]) for name in names}

    def typed(self, use: Instance, names: Sequence[str]) -> dict[str, float]:
        values = {**self.space.typed, **use.params}
        return {name: values[name] for name in names}

    def formulas(self, use: Instance, names: Sequence[str]) -> dict[str, Expr]:
        """Each of these, in this instance, as a formula of the user's parameters."""
        params = self._twins.get(_place(use), use).params
        return {name: formula(params[name]) if name in params else Var(name) for name in names}

    def params_at(self, use: Instance, point: Point) -> dict[str, float]:
        params = self._twins.get(_place(use), use).params
        return {name: value_at(value, point) for name, value in params.items()}

    def ranges(self, uses: Sequence[Instance]) -> dict[str, tuple[float, float]]:
        """Of the leaves, over all these instances."""
        names, ranges = self.leaves(uses), {}
        formulas = [self.formulas(use, names) for use in uses]
        for name in names:
            values = [use.params[name] for use in uses if name in use.params]
            values += self.space.box.values(*{x[name] for x in formulas}).ravel().tolist()
            ranges[name] = min(values), max(values)
        return ranges


def _is_derived(scope: Scope, name: str) -> bool:
    """In `w={2*w}`, the second w is the caller's."""
    value = scope.formulas.get(name, (None,))[0]
    return isinstance(value, Formula) and name not in value.template.names


def _place(instance: Instance) -> tuple[Scope, str]:
    root = instance
    while root.parent is not None:
        root = root.parent
    return root.scope, instance.path
