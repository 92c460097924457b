"""A reduction as Verilog-A: one module for each block."""

from __future__ import annotations

import logging
from collections.abc import Iterator

from adapters.veriloga.module import Module, add_system
from adapters.veriloga.sources import add_source
from adapters.veriloga.syntax import PREAMBLE, Namespace
from mor_plugins.errors import UnsupportedError
from mor_plugins.flow.header import describe
from mor_plugins.flow.split import Split
from mor_plugins.results import BlockResult, Reduction
from mor_plugins.systems.base import System
from mor_plugins.systems.multiport import Multiport
from netlist.analyses import Tran
from netlist.deck import Scope

log = logging.getLogger(__name__)

_NO_ANALYSIS = Tran(step=1e-12, stop=1e3)


def text(reduction: Reduction) -> str:
    lines = []
    for module, result, caption in _modules(reduction):
        comments = [] if result.reason else [line[1:] for line in describe(result)]
        lines += ["", *(f"//{line}" for line in (*comments, f" {caption}")), *module.lines()]
    if not lines:
        raise UnsupportedError("this result has no model to write as Verilog-A")
    return "\n".join([PREAMBLE, *lines, ""])


def _modules(reduction: Reduction) -> Iterator[tuple[Module, BlockResult, str]]:
    names = Namespace()
    split = reduction.split
    if not isinstance(split, Split):
        for result in reduction.blocks:
            if result.model is not None:
                yield (
                    of_multiport(names.add(result.name), result.model),
                    result,
                    _caption(result.model),
                )
            elif result.system is not None:
                caption = "The ports u sense voltages and draw no current. The ports y are driven."
                yield of_system(names.add(result.name), result.system), result, caption
        return
    analyses = split.bench.analyses if split.bench else ()
    tran = next((analysis for analysis in analyses if isinstance(analysis, Tran)), _NO_ANALYSIS)
    for block, result in zip(split.blocks, reduction.blocks, strict=True):
        model = block.model if result.reason or result.model is None else result.model
        if model is block.model and split.names.keeps_noise:
            log.warning("%s is not reduced, and its module has no noise", block.name)
        caption = _caption(model)
        if result.reason:
            caption += f" It is not reduced: {' '.join(result.reason.split())}"
        if not block.whole:
            log.warning(
                "%s is only part of a circuit, and its module has only that part", block.name
            )
        scope = block.scope if block.whole else Scope()
        yield of_multiport(names.add(block.name), model, scope, tran), result, caption


def _caption(model: Multiport) -> str:
    driven = " Probed nodes come last, as driven outputs." if model.taps else ""
    return f"The ports are terminals, which load their neighbours.{driven}"


def of_multiport(
    name: str, model: Multiport, scope: Scope | None = None, tran: Tran = _NO_ANALYSIS
) -> Module:
    """The ports are the pins of `scope`, in order, then the model's other pins and its taps."""
    scope = scope or Scope()
    others = [pin for pin in (*model.pins, *model.taps) if pin not in scope.pins]
    module = Module(name, [*scope.typed_pins, *others])
    ports = dict(zip([*scope.pins, *others], module.ports, strict=True))
    inputs = [add_source(module, source, tran) for source in model.sources]
    pins, taps = ([ports[node] for node in nodes] for nodes in (model.pins, model.taps))
    add_system(module, model.system, pins, inputs, taps)
    return module


def of_system(name: str, system: System) -> Module:
    inputs = [f"u{k + 1}" for k in range(system.inputs)]
    outputs = [f"y{k + 1}" for k in range(system.outputs)]
    module = Module(name, inputs + outputs)
    add_system(module, system.lower(), (), [f"V({u})" for u in inputs], outputs)
    return module
