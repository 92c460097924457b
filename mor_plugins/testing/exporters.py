"""The contract of an exporter."""

from __future__ import annotations

import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from mor_plugins import api, registry
from mor_plugins.contracts import Exporter
from mor_plugins.errors import MorError, UnsupportedError
from mor_plugins.guards import guarded
from mor_plugins.results import Reduction
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.testing import samples
from mor_plugins.testing.samples import require
from netlist.deck import Deck


@cache
def _reductions() -> list[Reduction]:
    return [
        api.reduce(samples.line(False), "prima", order=6),
        api.reduce(samples.line(True), "pod-ecsw", order=4),
        api.reduce(samples.matrices(), "prima", order=6),
    ]


def check_exporter(exporter: Exporter | str, *, reduction: Reduction | None = None) -> None:
    """Hold an exporter to its contract, and raise an `AssertionError` that names any breach.

    exporter   An `Exporter`, or the name of a registered one.
    reduction  What to write. By default it gets three samples: the reductions of a linear deck, of
               a nonlinear deck and of matrices.

    The exporter may refuse all but one with `UnsupportedError`. It must write the file that it is
    told to and no other. A deck or a linear system that can be read again must be the same model.
    """
    __tracebackhide__ = True
    if isinstance(exporter, str):
        exporter = registry.exporter(exporter)
    who, suffixes = f"the exporter {exporter.name!r}", exporter.suffixes
    named = isinstance(suffixes, tuple) and suffixes and all(s[:1] == "." for s in suffixes)
    require(named, who, f"needs a tuple of suffixes that begin with a dot, not {suffixes!r}")
    results, refusals = _reductions() if reduction is None else [reduction], []
    for result in results:
        with tempfile.TemporaryDirectory() as folder:
            # A suffix may have to fit the model, as .s2p does.
            for path in (Path(folder, f"scratch{suffix}") for suffix in suffixes):
                try:
                    guarded(exporter).write(result, path)
                except UnsupportedError as refusal:
                    cause = str(refusal)
                    path.unlink(missing_ok=True)
                except MorError as failure:
                    raise AssertionError(str(failure)) from failure
                else:
                    _check_file(path, result, exporter.name, who)
                    break
            else:
                refusals.append(cause)
    breach = f"refused every sample, so it needs reduction=: {'; '.join(dict.fromkeys(refusals))}"
    require(len(refusals) < len(results), who, breach)


def _check_file(path: Path, result: Reduction, name: str, who: str) -> None:
    __tracebackhide__ = True
    others = [other.name for other in path.parent.iterdir() if other != path]
    require(not others, who, f"also wrote {others}, which would not be renamed")
    if name not in registry.offers("mor_readers"):
        return
    found, model = api.read(path, format=name), result.blocks[0].system
    if isinstance(found, Deck) and found.analyses:
        gap = api.verify(result.source, found).error
        require(gap <= 2 * result.error + 1e-3, who, f"wrote a deck with an error of {gap:.2g}")
    elif isinstance(found, LinearSystem) and isinstance(model, LinearSystem) and not result.split:
        same = np.allclose(found.transfer(0.3j), model.transfer(0.3j), rtol=1e-9, atol=0)
        require(same, who, "wrote a system that reads back with another response")
