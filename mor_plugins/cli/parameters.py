"""The options that several commands share."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import click

from mor_plugins.cli import console
from mor_plugins.errors import InputError, PluginError

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class Outcome(NamedTuple):
    """What a command prints, for a person and for `--json`. `text` may come in pieces."""

    text: str | Iterable[str]
    document: Callable[[], Mapping[str, Any]]
    status: int = 0


class _Number(click.ParamType):
    """A number with an optional SPICE suffix."""

    def __init__(self, whole: bool = False) -> None:
        self.whole, self.name = whole, "N" if whole else "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        from netlist.numbers import parse_number

        try:
            number = parse_number(str(value))
        except InputError as error:
            self.fail(str(error), param, ctx)
        if self.whole and not number.is_integer():
            self.fail(f"{value!r} is not a whole number", param, ctx)
        doubt = f"{value} is {number:g}, since M is milli in SPICE: mega is MEG"
        if str(value).endswith("MHz"):
            self.fail(doubt, param, ctx)
        if str(value).endswith("M"):
            console.warn(doubt)
        return int(number) if self.whole else number


NUMBER, WHOLE = _Number(), _Number(whole=True)
PATH = click.Path(path_type=Path, readable=False)


def assignments(_: click.Context, param: click.Parameter, given: Sequence[str]) -> dict[str, str]:
    pairs = [text.partition("=") for text in given]
    for text, (name, _equals, value) in zip(given, pairs, strict=True):
        if not name.strip() or not value.strip():
            raise click.BadParameter(f"{text!r} is not of the form {param.metavar}")
    return {name.strip(): value.strip() for name, _equals, value in pairs}


def _ranges(context: click.Context, param: click.Parameter, given: Sequence[str]) -> dict[str, Any]:
    ranges = {}
    for pin, text in assignments(context, param, given).items():
        if text.count(":") != 1:
            raise click.BadParameter(f"'{pin}={text}' is not of the form {param.metavar}")
        ranges[pin] = tuple(NUMBER.convert(end, param, context) for end in text.split(":"))
    return ranges


def _distinct_ranges(
    context: click.Context, param: click.Parameter, given: Sequence[str]
) -> dict[str, Any]:
    names = [text.partition("=")[0].strip().lower() for text in given]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise click.BadParameter(f"{repeated[0]} has two ranges")
    return _ranges(context, param, given)


def _all(*decorators: Decorator) -> Decorator:
    return lambda f: functools.reduce(lambda g, decorate: decorate(g), reversed(decorators), f)


def _option(*names: str, help: str, **settings: Any) -> Decorator:
    return click.option(*names, help=help, **settings)


tol = _option("--tol", type=NUMBER, help="Worst deviation over swing.  [default: 1e-3]")
judge = _option(
    "--judge",
    default="waveform",
    metavar="waveform|meas",
    help="What --tol bounds: each point, or each .meas result.  [default: waveform]",
)
fmax = _option("--fmax", type=NUMBER, metavar="HZ", help="The highest frequency that matters.")
bench = _option("--bench", type=PATH, metavar="DECK", help="A deck that exercises the input.")
report = _option("--report", type=PATH, metavar="FILE.html", help="Also write a page with plots.")
reading = _all(
    _option(
        "--dialect", metavar="NAME", help="ngspice, ngspice39, ltspice, pspice, hspice or xyce."
    ),
    _option("--max-elements", type=WHOLE, help="Raise the limit on the flattened size."),
)
simulating = _all(
    _option(
        "--simulator",
        metavar="NAME",
        help="See 'mor plugins'.  [default: builtin, or ngspice where that cannot run]",
    ),
    _option(
        "--osdi",
        type=PATH,
        multiple=True,
        metavar="FILE",
        help="A compiled device library for ngspice to load. Repeatable.",
    ),
    _option("--timeout", type=NUMBER, metavar="SECONDS", help="The time limit of one simulation."),
)
choosing = _all(
    bench,
    _option("--subckt", metavar="NAME", help="Only this subcircuit."),
    _option("--keep", multiple=True, metavar="NODE", help="A node that must survive. Repeatable."),
    _option(
        "--param",
        "params",
        multiple=True,
        callback=_distinct_ranges,
        metavar="NAME=LOW:HIGH",
        help="A parameter, or temp, that the model follows over this range. Repeatable.",
    ),
)
reducing = _all(
    tol,
    judge,
    _option(
        "--order", type=WHOLE, help="States to keep. Without --tol the error is only reported."
    ),
    fmax,
    _option(
        "--range",
        "ranges",
        multiple=True,
        callback=_ranges,
        metavar="PIN=LOW:HIGH",
        help="The voltages that a pin will see. Repeatable.",
    ),
    _option(
        "--noise/--no-noise",
        default=None,
        help="Keep the noise at the pins.  [default: if the bench has a noise analysis]",
    ),
    choosing,
    simulating,
    _option("--seed", type=WHOLE, default=0, help="Seeds the training and validation stimuli."),
    _option("-j", "--jobs", type=WHOLE, help="Worker processes."),
    _option("--scheduler", metavar="ADDRESS", help="A Dask scheduler to run on instead."),
    reading,
    report,
)


def command(work: Callable[..., Outcome]) -> Callable[..., int]:
    """Give a command the options that all have, load its plugins and print its outcome."""

    @_option("--plugin", "plugins", multiple=True, metavar="FILE.py", help="Load a plugin file.")
    @_option("--json", "as_json", is_flag=True, help="Print one JSON document.")
    @_option("-q", "--quiet", is_flag=True, help="Show no progress.")
    @_option("-v", "--verbose", is_flag=True, help="Show every step.")
    @functools.wraps(work)
    def run(plugins: Sequence[str], as_json: bool, quiet: bool, verbose: bool, **given: Any) -> int:
        from mor_plugins import registry

        with console.reporting(quiet, verbose):
            for file in plugins:
                try:
                    registry.register(file)
                except PluginError as error:
                    registry.report(error)
            outcome = work(**given)
        if as_json:
            console.show("", outcome.document())
        elif isinstance(outcome.text, str):
            console.show(outcome.text)
        else:
            sys.stdout.writelines(outcome.text)
            sys.stdout.flush()
        return outcome.status

    return run
