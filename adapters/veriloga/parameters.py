"""A model's live parameters as those of its module."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from adapters.veriloga.syntax import expression
from mor_plugins.systems.nonlinear import NonlinearSystem
from mor_plugins.systems.parametric import ParametricSystem, Term, follows
from netlist.devices import Devices
from netlist.expr import ONE, Const
from netlist.expr.live import TEMPERATURE, Live, formula
from netlist.mna.junction import KELVIN, junction_parameters

if TYPE_CHECKING:
    from adapters.veriloga.module import Module


class Parameters:
    """Declares them, with their ranges. The temperature is the simulator's own."""

    def __init__(self, module: Module, system: NonlinearSystem) -> None:
        self.module, self.system = module, system
        self._names = {TEMPERATURE: f"($temperature - {KELVIN})"}
        if not isinstance(system, ParametricSystem):
            return
        for name in sorted(system.ranges, key=lambda name: name in system.derived):
            if name != TEMPERATURE:
                self._names[name] = module.names.add(name)
                default = system.derived.get(name, Const(system.nominal[name]))
                value = expression(default, self._names)
                low, high = map(self.text, system.ranges[name])
                module.parameters[self._names[name]] = f"{value} from [{low}:{high}]"

    def text(self, value: float) -> str:
        return expression(formula(value), self._names)

    def terms(self) -> Iterator[tuple[str, Term]]:
        """Each share of the linear part, and the variable that weighs it, or "" if none does."""
        system = self.system
        if not isinstance(system, ParametricSystem):
            yield "", Term(ONE, system.E, system.A, system.c)
            return
        for k, term in enumerate(system.terms):
            weight = expression(term.weight, self._names)
            is_constant = term.weight == ONE
            yield "" if is_constant else self.module.variable(f"weight{k}", weight), term

    def of_device(self, group: Devices, j: int, prefix: str) -> dict[str, str]:
        """A variable for each parameter of one device's law that is live."""
        system = self.system
        if not isinstance(system, ParametricSystem) or not follows(group, system.ranges):
            return {}
        values = {name: column[j] for name, column in group.live.items()}
        if group.cards:
            climate = system.climate
            if TEMPERATURE in system.ranges:
                climate = climate._replace(celsius=Live.named(TEMPERATURE, climate.celsius))
            values = junction_parameters(group.cards[j], *climate)[1]
        return {
            name: self.module.variable(f"{prefix}_{name}", self.text(value))
            for name, value in values.items()
            if isinstance(value, Live)
        }
