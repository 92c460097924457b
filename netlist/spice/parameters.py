"""The values of parameters and expressions in one instance of a scope."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from netlist.circuit import GMIN
from netlist.deck import Card, Deck, Scope
from netlist.errors import InputError, Location, shortened
from netlist.expr import TIME, Call, Const, Expr, Var, functions
from netlist.expr.syntax import Apply, Formula, Syntax
from netlist.spice import limits
from netlist.spice.dialects import note_atto, note_meaning
from netlist.spice.specs import Function
from netlist.spice.words import Value

ABSOLUTE_ZERO = -273.15
TEMPERATURE_NAMES = frozenset({"temper", "temp", "vt"})
_CONSTANTS = {
    "pi": math.pi, "e": math.e, "true": 1.0, "false": 0.0, "boltz": 1.380649e-23,
    "echarge": 1.602176634e-19, "kelvin": ABSOLUTE_ZERO, "planck": 6.62607015e-34,
}  # fmt: skip
BUILT_IN_NAMES = frozenset({"time", "gmin", *TEMPERATURE_NAMES, *_CONSTANTS})


@contextmanager
def located(where: Card | Location) -> Iterator[None]:
    """Give a file and line to errors that have none yet."""
    try:
        yield
    except InputError as error:
        raise at(error, where) from None


def at(error: InputError, where: Card | Location) -> InputError:
    if error.where:
        return error
    return type(error)(error.cause, where.where if isinstance(where, Card) else where)


class Environment:
    """As in ngspice, a name that a scope does not define is looked up in its caller, `outer`.

    `given` overrides the scope's own definitions, each with the environment to evaluate it in,
    or None for this one. Parameters are evaluated when first used, so their order is free.
    """

    def __init__(
        self,
        deck: Deck,
        scope: Scope,
        outer: Environment | None = None,
        given: Mapping[str, tuple[Value, Card | None, Environment | None]] | None = None,
    ) -> None:
        self.deck = deck
        self.scope = scope
        self.outer = outer
        self._given = given or {}
        if settings := deck.settings.get(scope):
            self._given = {**self._given, **{n: (v, None, None) for n, v in settings.items()}}
        self._values: dict[str, Expr] = {}
        self._constants: dict[str, float | None] = {}  # of any owner, or None for what is none
        self.is_stand_in = False  # for an enclosing scope that no call has instantiated

    def chain(self) -> Iterator[Environment]:
        environment: Environment | None = self
        while environment is not None:
            yield environment
            environment = environment.outer

    def owner(self, name: str) -> Environment | None:
        """The environment that defines `name`."""
        return next((e for e in self.chain() if name in e._given or name in e.scope.formulas), None)

    def function(self, name: str) -> Function | None:
        return next(
            (e.scope.functions[name] for e in self.chain() if name in e.scope.functions), None
        )

    def number(self, value: Value) -> float:
        if not isinstance(value, Formula):
            return value
        return constant(Lowering(self).formula(value), value)

    def product(self, value: Value) -> float | None:
        """The value of a formula that only multiplies numbers and parameters, and else None."""
        tree = value.template.tree if isinstance(value, Formula) else None
        factors = tree.args if isinstance(tree, Apply) and tree.name == "*" else (tree,)
        total = 1.0
        for factor in factors:
            if isinstance(factor, str):
                if factor not in self._constants:
                    found = (owner := self.owner(factor)) and owner.parameter(factor)
                    self._constants[factor] = found.value if isinstance(found, Const) else None
                factor = self._constants[factor]
            if not isinstance(factor, float):
                return None
            total = total * factor
        return total

    def numbers(self, values: Mapping[str, Value]) -> dict[str, float]:
        return {name: self.number(value) for name, value in values.items()}

    def parameter(self, name: str) -> Expr:
        """A parameter that this environment owns. A stack replaces recursion: chains are long."""
        stack = [(self, name)]
        active = set()
        while stack:
            environment, wanted = entry = stack[-1]
            if wanted in environment._values:
                stack.pop()
                continue
            value, card, context = environment._definition(wanted)
            typed = environment.scope.params.get(wanted, environment.scope.defaults.get(wanted))
            note_atto(self.deck, typed or "")
            if not isinstance(value, Formula):
                environment._values[wanted] = Const(value)
                continue
            # In `w={2*w}` the second w is the caller's.
            lowering = Lowering(context or environment, hidden="" if context else wanted)
            with located(card or Location(str(self.deck.path))):
                if entry not in active:
                    active.add(entry)
                    needed = lowering.unevaluated(value)
                    if circular := [other for other in needed if other in active]:
                        raise InputError(f"the parameter {circular[0][1]} depends on itself")
                    stack += needed
                    continue
                result = lowering.formula(value)
                if isinstance(result, Const):
                    constant(result, value)
                environment._values[wanted] = result
        return self._values[name]

    def _definition(self, name: str) -> tuple[Value, Card | None, Environment | None]:
        if name in self._given:
            return self._given[name]
        value, card = self.scope.formulas[name]
        if isinstance(value, InputError):
            raise value
        return value, card, None

    def built_in(self, name: str) -> Expr:
        if name == "time":
            return TIME
        if name == "vt" and self.deck.dialect in ("pspice", "xyce"):
            return Const((self.deck.temperature - ABSOLUTE_ZERO) * 8.617333262e-5)
        if name in ("temper", "temp"):
            return Const(self.deck.temperature)
        if name == "gmin":
            return Const(option(self.deck, "gmin", GMIN))
        if name in _CONSTANTS:
            return Const(_CONSTANTS[name])
        raise InputError(f"the parameter {name} is not defined")


def option(deck: Deck, name: str, default: float) -> float:
    value = deck.options.get(name)
    return value if isinstance(value, float) else default


def constant(result: Expr, formula: Formula) -> float:
    shown = shortened(formula.text)
    if not isinstance(result, Const):
        raise InputError(f"{shown} must be a constant here")
    if not math.isfinite(result.value):
        raise InputError(f"{shown} has no finite value")
    return result.value


class Lowering:
    """Turns one formula into a tree, whose signals are `v(node)` and `i(element)`, local names.

    Each `ddt(x)` becomes a variable `ddt0`, `ddt1`, ..., and its x goes to `rates`.
    """

    def __init__(
        self, environment: Environment, behavioural: bool = False, hidden: str = ""
    ) -> None:
        self.environment = environment
        self.behavioural = behavioural
        self.hidden = hidden
        self.rates: list[Expr] = []
        self._calls: list[str] = []
        self._expanded = 0
        self._depth = 0

    def _owner(self, name: str) -> Environment | None:
        outer = self.environment.outer
        if name == self.hidden and outer and (owner := outer.owner(name)):
            return owner
        return self.environment.owner(name)

    def unevaluated(self, formula: Formula) -> list[tuple[Environment, str]]:
        """The parameters that `formula` needs, through its functions too, and that lack a value."""
        names, pending = set(formula.template.names), list(formula.template.functions)
        seen = set(pending)
        while pending:
            if function := self.environment.function(pending.pop()):
                names |= function.body.template.names - set(function.arguments)
                pending += function.body.template.functions - seen
                seen |= function.body.template.functions
        owners = ((self._owner(name), name) for name in sorted(names))
        return [(owner, name) for owner, name in owners if owner and name not in owner._values]

    def formula(
        self,
        formula: Formula,
        bound: Mapping[str, Expr] | None = None,
        signals: list[Expr] | None = None,
    ) -> Expr:
        """`bound` gives names a value, and `signals` stand in for the formula's own."""
        if signals is None:
            signals = [Var(f"{kind}({name})") for kind, name in formula.signals]
        result = self._lower(formula.template.tree, bound or {}, signals)
        if isinstance(result, Call):
            _check_extent(result)
        return result

    def _lower(self, node: Syntax, bound: Mapping[str, Expr], signals: list[Expr]) -> Expr:
        if self._calls:
            self._expanded += 1
            if self._expanded > limits.MAX_EXPANSION:
                raise InputError(f"{self._calls[0]}() expands to more operations than the limit")
        if isinstance(node, float):
            return Const(node)
        if isinstance(node, int):
            return signals[node]
        if isinstance(node, str):
            if node in bound:
                return bound[node]
            owner = self._owner(node)
            return owner.parameter(node) if owner else self.environment.built_in(node)
        self._depth += 1
        if self._depth > limits.MAX_TREE_DEPTH:
            raise _too_deep()
        args = []
        for arg in node.args:  # Not a comprehension, which would cost a frame per level.
            args.append(self._lower(arg, bound, signals))
        result = self._apply(node, args)
        self._depth -= 1
        return result

    def _apply(self, node: Apply, args: list[Expr]) -> Expr:
        function = self.environment.function(node.name)
        if function is None:
            if node.name == "ddt" and self.behavioural and len(args) == 1:
                self.rates.append(args[0])
                return Var(f"ddt{len(self.rates) - 1}")
            deck = self.environment.deck
            result = functions.apply(node.name, args, deck.dialect, self.behavioural)
            if deck.is_dialect_guessed:
                note_meaning(deck, node.name, args, self.behavioural)
            return result
        if node.name in self._calls:
            raise InputError(f"the function {node.name}() calls itself")
        if len(args) != len(function.arguments):
            count = len(function.arguments)
            raise InputError(f"{node.name}() takes {count} arguments, not {len(args)}")
        self._calls.append(node.name)
        self._depth += 1
        result = self.formula(function.body, dict(zip(function.arguments, args, strict=True)))
        self._depth -= 1
        self._calls.pop()
        return result


def _too_deep() -> InputError:
    return InputError(f"an expression nests deeper than {limits.MAX_TREE_DEPTH} levels")


def _check_extent(root: Call) -> None:
    if root.depth > limits.MAX_TREE_DEPTH:
        raise _too_deep()
    if root.size > limits.MAX_TREE_SIZE:
        raise InputError(f"an expression expands to over {limits.MAX_TREE_SIZE:,} operations")
