"""The commands. Each imports the library only when it runs."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import mor_plugins
from mor_plugins.cli import parameters as shared
from mor_plugins.cli.parameters import PATH, WHOLE, Outcome, command
from mor_plugins.errors import InputError, Location, unknown
from mor_plugins.files import check_output

if TYPE_CHECKING:
    from mor_plugins.results import Waveforms

log = logging.getLogger(__name__)

NOT_MET = 3
_KINDS = ("tran", "dc", "ac", "noise", "op")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.commands and not ctx.resilient_parsing:
            raise unknown("command", cmd_name, self.commands)
        return self.commands.get(cmd_name)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Numbers take SPICE suffixes. Exit status: 0 done, 1 failed, 2 bad input or usage,"
    " 3 tolerance not met.",
)
@click.version_option(mor_plugins.__version__)
def mor() -> None:
    """Model order reduction for SPICE netlists: a faster deck with a measured error.

    \b
      mor example ladder
      mor reduce ladder.cir -o small.cir --tol 1e-3
      mor verify ladder.cir small.cir
    """


def _read(
    paths: Sequence[Path],
    outputs: Sequence[Path | None],
    given: dict[str, Any],
    report: Path | None = None,
) -> list[Any]:
    """Read the inputs and the bench, and refuse a bad output before any long work."""
    from mor_plugins import api
    from mor_plugins.present.outputs import check_report

    settings = {name: given.pop(name) for name in ("dialect", "max_elements")}
    wanted = [path for path in (*outputs, report) if path]
    for k, output in enumerate(wanted):
        check_output(output, [*paths, *wanted[:k]])
    sources = [api.read(path, **settings) for path in paths]
    if given.get("bench"):
        given["bench"] = api.read_bench(given["bench"], sources[0], **settings)
    for output in wanted:
        check_output(output, api.inputs_of(*sources, given.get("bench")))
    if report:
        check_report(report)
    return sources


def _outcome(result: Any, report: Path | None, status: int = 0, **files: Path | None) -> Outcome:
    from mor_plugins import api

    if report:
        api.write(result, report, format="html")
    files["report"] = report
    summary = result.summary()
    if written := ", ".join(str(path) for path in files.values() if path):
        summary.facts["wrote"] = written
    return Outcome(summary.text(), lambda: result.as_dict() | files, status)


@mor.command()
@command
@click.argument("source", type=PATH)
@click.option("-o", "--output", type=PATH, metavar="FILE", help="Its suffix picks the format.")
@click.option(
    "--method", default="auto", show_default=True, metavar="NAME", help="See 'mor plugins'."
)
@click.option(
    "-O",
    "--option",
    "options",
    multiple=True,
    callback=shared.assignments,
    metavar="NAME=VALUE",
    help="An option of the method. Repeatable.",
)
@shared.reducing
@click.option("--format", metavar="NAME", help="The output format, whatever the suffix.")
@click.option("--force", is_flag=True, help="Write the model even if it misses the tolerance.")
def reduce(
    source: Path,
    output: Path | None,
    format: str | None,
    force: bool,
    report: Path | None,
    **given: Any,
) -> Outcome:
    """Reduce a deck, a subcircuit, parasitics or matrices."""
    from mor_plugins import api, registry

    if format:
        registry.exporter(format)
    (found,) = _read([source], [output], given, report)
    if output:
        api.check_format(found, output, format, given)
    reduction = api.reduce(found, **given)
    if not output:
        log.warning("nothing was written: -o FILE names the output")
    elif reduction.met or force:
        api.write(reduction, output, format=format, force=force)
    else:
        log.warning("%s was not written: --force writes it", output)
        output = None
    return _outcome(reduction, report, 0 if reduction.met else NOT_MET, output=output)


@mor.command()
@command
@click.argument("deck", type=PATH)
@click.option(
    "-o",
    "--output",
    type=PATH,
    metavar="FILE",
    help="A .csv, .mat or .npz file.  [default: standard output]",
)
@click.option("--analysis", type=click.Choice(_KINDS), help="Run only the analyses of this kind.")
@shared.simulating
@shared.reading
def sim(deck: Path, output: Path | None, analysis: str | None, **given: Any) -> Outcome:
    """Simulate a deck and write its probes, by default as CSV.

    Of several analyses, the first of .tran, .dc, .ac, .noise and .op goes to the output, and each
    of the others to a file beside it, such as out.op.csv.
    """
    from mor_plugins import api
    from mor_plugins.present.csv_text import csv_lines
    from mor_plugins.present.outputs import waveform_writer

    (source,) = _read([deck], [output], given)
    if output:
        waveform_writer(output)
    if analysis and hasattr(source, "analyses"):
        source = replace(source, analyses=[a for a in source.analyses if a.kind == analysis])
        if not source.analyses:
            raise InputError(f"there is no .{analysis} to run", Location(str(deck)))
    results = api.simulate(source, **given)
    for note in source.notes:
        log.warning("%s", note)
    main = min(results, key=lambda result: _KINDS.index(result.kind))
    if output is None:
        if len(results) > 1:
            log.warning("CSV on standard output holds only .%s: see -o and --analysis", main.kind)
        return Outcome(csv_lines(main), lambda: {"analyses": [r.as_dict() for r in results]})
    files = _csv_names(results, main, output)
    for path in files.values():
        check_output(path, api.inputs_of(source))
    written = [
        {
            "kind": r.kind,
            "points": len(r.axis),
            "probes": [*r.columns],
            "output": api.write(r, path),
        }
        for r, path in files.items()
    ]
    text = "\n".join(f"{result!r}\n  wrote {path}" for result, path in files.items())
    return Outcome(text, lambda: {"analyses": written})


def _csv_names(
    results: Sequence[Waveforms], main: Waveforms, output: Path
) -> dict[Waveforms, Path]:
    names, seen = {}, Counter[str]()
    for result in results:
        seen[result.kind] += 1
        tag = result.kind + (str(seen[result.kind]) if seen[result.kind] > 1 else "")
        names[result] = output if result is main else output.with_suffix(f".{tag}{output.suffix}")
    return names


@mor.command()
@command
@click.argument("full", type=PATH)
@click.argument("reduced", type=PATH)
@shared.tol
@shared.judge
@shared.bench
@shared.fmax
@shared.simulating
@shared.reading
@shared.report
def verify(full: Path, reduced: Path, report: Path | None, **given: Any) -> Outcome:
    """Run both decks, and print each probe's error and the speed-up."""
    from mor_plugins import api

    verification = api.verify(*_read([full, reduced], [], given, report), **given)
    return _outcome(verification, report, 0 if verification.met else NOT_MET)


@mor.command()
@command
@click.argument("source", type=PATH)
@click.option("--methods", default="", metavar="A,B,C", help="[default: all]")
@shared.reducing
def compare(source: Path, methods: str, report: Path | None, **given: Any) -> Outcome:
    """Try several methods on one circuit."""
    from mor_plugins import api

    names = [name.strip() for name in methods.split(",") if name.strip()]
    (found,) = _read([source], [], given, report)
    return _outcome(api.compare(found, names, **given), report)


@mor.command()
@command
@click.argument("source", type=PATH)
@click.option("-o", "--output", type=PATH, metavar="FILE", help="A .mat, .mtx or .npz file.")
@click.option("--subckt", metavar="NAME", help="This subcircuit at its pins, not the whole deck.")
@click.option(
    "--as",
    "as_",
    metavar="linear|bilinear|quadratic-bilinear",
    help="The form of a nonlinear circuit.  [default: with its devices]",
)
@click.option(
    "--ports",
    metavar="impedance|admittance|scattering",
    help="How pins are driven.  [default: the first that exists]",
)
@click.option("--z0", type=shared.NUMBER, metavar="OHMS", help="For scattering.  [default: 50]")
@click.option(
    "--input", "inputs", multiple=True, metavar="SOURCE", help="Only these sources. Repeatable."
)
@click.option(
    "--probe", "probes", multiple=True, metavar="SIGNAL", help="An output, as v(out). Repeatable."
)
@click.option(
    "--bias",
    multiple=True,
    callback=shared.assignments,
    metavar="NAME=VALUE",
    help="A source's or a pin's input at the operating point. Repeatable.",
)
@click.option("--format", metavar="NAME", help="The output format, whatever the suffix.")
@shared.reading
def assemble(source: Path, output: Path | None, format: str | None, **given: Any) -> Outcome:
    """Write a circuit's equations as matrices, with names and units."""
    from mor_plugins import api
    from mor_plugins.contracts import Outlook
    from mor_plugins.present.outputs import model_format
    from mor_plugins.present.systems import system_record, system_summary

    (found,) = _read([source], [output], given)
    # What is written is a system, whose kind only the assembly shows.
    if output and model_format(output, format, Outlook(None, tuple)).name == "html":
        raise InputError("a report needs a model: write .mat, .mtx or .npz", Location(str(output)))
    system = api.assemble(found, **given)
    summary = system_summary(source.name, system)
    if output:
        summary.facts["wrote"] = str(api.write(system, output, format=format))
    else:
        log.warning("nothing was written: -o FILE names the output")
    return Outcome(summary.text(), lambda: system_record(system) | {"output": output})


@mor.command()
@command
@click.argument("source", type=PATH)
@shared.choosing
@shared.reading
def info(source: Path, **given: Any) -> Outcome:
    """Show counts, blocks, index, and what would be reduced."""
    from mor_plugins.flow.info import describe
    from mor_plugins.present.listings import info_summary

    facts = describe(*_read([source], [], given), **given)
    return Outcome(info_summary(source.name, facts).text(), lambda: facts)


@mor.command()
@command
def plugins() -> Outcome:
    """List methods, their options, simulators and formats."""
    from mor_plugins.present.listings import plugin_listing, plugin_text

    listing = plugin_listing()
    return Outcome(plugin_text(listing), lambda: listing)


@mor.command()
@command
@click.argument("name", required=False)
@click.option(
    "-o", "--output", "folder", type=PATH, default=".", metavar="FOLDER", help="[default: here]"
)
@click.option("--size", type=WHOLE, help="Nodes in a line, or the side of a mesh.")
@click.option("--force", is_flag=True, help="Replace files of the same names.")
def example(name: str | None, folder: Path, size: int | None, force: bool) -> Outcome:
    """Write a bundled circuit as NAME.cir and NAME.sub, or list them."""
    from mor_plugins import circuits
    from mor_plugins.circuits import routed
    from mor_plugins.results.layout import Table

    if name == routed.NAME:
        spef = routed.write(folder, size, force=force)
        return Outcome(f"wrote {spef}", lambda: {"files": [spef]})
    if name is None:
        captions = {name: circuits.caption(name) for name in circuits.NAMES}
        captions[routed.NAME] = routed.CAPTION
        table = Table(("example", "circuit"), list(captions.items()))
        return Outcome("\n".join(table.text()), lambda: {"examples": captions})
    deck = circuits.write(name, folder, size, force=force)
    files = [deck, deck.with_suffix(".sub")]
    return Outcome(f"wrote {files[0]} and {files[1]}", lambda: {"files": files})
