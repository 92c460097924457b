"""Refuses a format of equations before the work, where the model will not fit into it."""

from __future__ import annotations

import logging
from collections.abc import Sequence

from mor_plugins.contracts import Expected, Outlook
from mor_plugins.errors import UnsupportedError
from netlist.errors import listed

log = logging.getLogger(__name__)


def require_equations(outlook: Outlook, target: str) -> None:
    from mor_plugins.flow.parasitics.verify import Parasitics

    if isinstance(outlook.source, Parasitics):
        advice = "write them as they came, or as SPICE"
        raise UnsupportedError(f"reduced parasitics are nets, which {target} cannot hold: {advice}")


def one_model(outlook: Outlook, target: str, kinds: tuple[type, ...]) -> Sequence[Expected]:
    """The models of which one may be written, in a format that holds one of these `kinds`."""
    from netlist.deck import Deck

    require_equations(outlook, target)
    models = outlook.models()
    if not models and isinstance(outlook.source, Deck):
        advice = "'mor assemble' writes a circuit's own equations"
        raise UnsupportedError(
            f"there is no block to reduce, and so no model for {target}: {advice}"
        )
    if len(sure := [model for model in models if model.is_sure]) > 1:
        names = listed(model.name for model in sure)
        raise UnsupportedError(f"{target} holds one model, not {names}: pick one with --subckt")
    fitting = [x for x in models if x.kind is None or issubclass(x.kind, kinds)]
    if models and not fitting:
        methods = "linearized" if len(kinds) == 1 else "linearized, bai-skoogh or qb-krylov"
        raise UnsupportedError(
            f"the model of {models[0].name} will be nonlinear in a way that {target} cannot hold: "
            f"write .npz or SPICE, or use --method {methods}"
        )
    if len(models) > 1:
        cause = "%s holds one model, so it is written only if all but one of %s are left alone"
        log.warning(f"{cause}: --subckt picks one", target, listed(x.name for x in models))
    return fitting
