"""A system's equations as one Verilog-A module, with a node for each state."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from adapters.veriloga.parameters import Parameters
from adapters.veriloga.syntax import Namespace, expression, weighted_sum, wrapped
from mor_plugins.synthesis.network import Vector, rows_of
from mor_plugins.systems.noise import factored
from mor_plugins.systems.nonlinear import NonlinearSystem
from netlist.devices import Devices, Law, argument
from netlist.expr import ZERO, Const, Expr, variables
from netlist.mna.junction import BOLTZMANN, CHARGE

Terms = list[tuple[float, str]]


class Module:
    """Declarations and statements, gathered in the order in which they must run."""

    def __init__(self, name: str, ports: Sequence[str]) -> None:
        self.name, self.names = name, Namespace()
        self.ports = [self.names.add(port) for port in ports]
        self.parameters: dict[str, str] = {}  # and the default of each
        self.statements: list[str] = []
        self._nodes: list[str] = []
        self._variables: list[str] = []
        self._functions: list[str] = []
        self._step = ""

    def node(self, wanted: str) -> str:
        self._nodes.append(self.names.add(wanted))
        return self._nodes[-1]

    def variable(self, wanted: str, value: str) -> str:
        self._variables.append(name := self.names.add(wanted))
        self.statements.append(f"{name} = {value};")
        return name

    def bound_step(self, longest: str) -> None:
        """Some compilers obey only the last `$bound_step`, so each repeats those before it."""
        longest = f"min({self._step}, {longest})" if self._step else longest
        self._step = self.variable(f"step{len(self._variables)}", longest)
        self.statements.append(f"$bound_step({self._step});")

    def function(self, wanted: str, body: Expr) -> tuple[str, list[str]]:
        """A new analog function, and the variables of `body` in the order that it takes them."""
        name, inputs = self.names.add(wanted), variables(body)
        local = Namespace()
        local.add(name)
        spelled = {variable: local.add(variable) for variable in inputs}
        listed = ", ".join(spelled.values())
        self._functions += [
            "",
            f"    analog function real {name};",
            *wrapped(f"input {listed};", 2),
            *wrapped(f"real {listed};", 2),
            *wrapped(f"{name} = {expression(body, spelled)};", 2),
            "    endfunction",
        ]
        return name, inputs

    def contribute(self, access: str, static: Terms, charge: Terms | None = None) -> None:
        rate = [(1.0, f"ddt({weighted_sum(charge)})")] if charge else []
        if static or rate or access.startswith("V"):
            self.statements.append(f"{access} <+ {weighted_sum(rate + static)};")

    def lines(self) -> list[str]:
        declared = (
            ("inout", self.ports),
            ("electrical", self.ports + self._nodes),
            ("real", self._variables),
        )
        return [
            *wrapped(f"module {self.name}({', '.join(self.ports)});", 0),
            *(
                f'    (* type="instance" *) parameter real {name} = {default};'
                for name, default in self.parameters.items()
            ),
            *(
                line
                for keyword, names in declared
                if names
                for line in wrapped(f"{keyword} {', '.join(names)};", 1)
            ),
            *self._functions,
            "",
            "    analog begin",
            *(line for statement in self.statements for line in wrapped(statement, 2)),
            "    end",
            "endmodule",
        ]


def add_system(
    module: Module,
    system: NonlinearSystem,
    terminals: Sequence[str],
    inputs: Sequence[str],
    outputs: Sequence[str],
) -> None:
    """Each equation becomes a node's current law, and the first nodes are `terminals`.

    `inputs` are expressions, and `outputs` are nodes to be driven.
    """
    inner = [module.node(f"x{k + 1}") for k in range(system.order - len(terminals))]
    nodes = [*terminals, *inner]
    states = [f"V({node})" for node in nodes]
    parameters = Parameters(module, system)
    charges: list[Terms] = [[] for _ in nodes]
    currents = [_terms(row, inputs) for row in rows_of(-system.B)]
    for weight, term in parameters.terms():
        weighted = [f"{weight}*{state}" for state in states] if weight else states
        for k, (E, G) in enumerate(zip(rows_of(term.E), rows_of(-term.A), strict=True)):
            charges[k] += _terms(E, weighted)
            currents[k] += _terms(G, weighted) + [(-term.c[k], weight)] * bool(term.c[k])
    for k, group in enumerate(system.devices):
        flows = _add_devices(module, parameters, group, f"law{k + 1}", states, currents, charges)
        if system.noise is not None and group.cards:
            _add_junction_noise(module, group, flows, currents)
    for source in rows_of(factored(system.noise).T) if system.noise is not None else ():
        _add_noise(module, f"white_noise({4 * BOLTZMANN!r}*$temperature)", source, currents)
    for node, current, charge in zip(nodes, currents, charges, strict=True):
        module.contribute(f"I({node})", current, charge)
    for node, C, D, d in zip(outputs, rows_of(system.C), rows_of(system.D), system.d, strict=True):
        module.contribute(f"V({node})", [*_terms(C, states), *_terms(D, inputs), (d, "")])


def _add_noise(module: Module, noise: str, feeds: Vector, currents: list[Terms]) -> None:
    """On a node of its own, so that it is one and the same noise in every equation."""
    node = module.node("noise")
    module.statements.append(f"I({node}) <+ V({node}) + {noise};")
    for row, weight in zip(feeds.nodes.tolist(), feeds.values.tolist(), strict=True):
        currents[row].append((weight, f"V({node})"))


def _add_junction_noise(
    module: Module, group: Devices, flows: Sequence[str], currents: list[Terms]
) -> None:
    for j, feeds in enumerate(rows_of(group.feeds.T)):
        model, count = dict(group.cards[j].model), float(group.counts[j])
        noise = f"white_noise({2 * CHARGE / count!r}*abs({flows[j]}))"
        if kf := model.get("kf"):
            power = f"{kf / count!r}*pow(abs({flows[j]}), {model.get('af', 1.0)!r})"
            noise += f" + flicker_noise({power}, 1.0)"
        _add_noise(module, noise, feeds, currents)


def _terms(row: Vector, texts: Sequence[str]) -> Terms:
    return [(w, texts[k]) for k, w in zip(row.nodes.tolist(), row.values.tolist(), strict=True)]


def _add_devices(
    module: Module,
    parameters: Parameters,
    group: Devices,
    name: str,
    states: Sequence[str],
    currents: list[Terms],
    charges: list[Terms],
) -> list[str]:
    """Returns the variables that hold the devices' currents."""
    law: Law = group.law
    flows = []
    parts = [
        (letter, expr, module.function(f"{name}_{letter}", expr) if variables(expr) else None, rows)
        for letter, expr, rows in (("i", law.current, currents), ("q", law.charge, charges))
        if expr != ZERO
    ]
    reads = [rows_of(R) for R in group.reads]
    for j, feeds in enumerate(rows_of(group.feeds.T)):
        values = {
            parameter: expression(Const(float(np.ravel(column)[j])), {})
            for parameter, column in group.params.items()
            if np.isfinite(np.ravel(column)[j])
        }
        values |= parameters.of_device(group, j, f"{name}_{j + 1}")
        values["time"] = "$abstime"
        for k, rows in enumerate(reads):
            total = [*_terms(rows[j], states), (group.bias[k, j], "")]
            values[argument(k).name] = weighted_sum(total)
        if law.junction:
            values["x0"] = _limited(module, f"{name}_v{j + 1}", values["x0"], values)
        for letter, expr, function, rows_fed in parts:
            if function:
                value = f"{function[0]}({', '.join(values.get(v, '1e300') for v in function[1])})"
            else:
                value = expression(expr, {})
            result = module.variable(f"{name}_{letter}{j + 1}", value)
            flows += [result] * (letter == "i")
            for row, weight in zip(feeds.nodes.tolist(), feeds.values.tolist(), strict=True):
                rows_fed[row].append((weight, result))
    return flows


def _limited(module: Module, name: str, voltage: str, params: dict[str, str]) -> str:
    """A junction's voltage under SPICE's step limiting, which only a node's potential can have."""

    def limit(suffix: str, value: str) -> str:
        node = module.node(f"{name}{suffix}")
        module.statements.append(f"I({node}) <+ V({node}) - ({value});")
        call = f'$limit(V({node}), "pnjlim", {params["nvt"]}, {params["vcrit"]})'
        return module.variable(f"{node}_limited", call)

    forward = limit("", voltage)
    if "bv" not in params:
        return forward
    bv = params["bv"]
    reverse = limit("_reverse", f"-{bv} - ({voltage})")
    return module.variable(f"{name}_used", f"{forward} < -0.5*{bv} ? -{bv} - {reverse} : {forward}")
