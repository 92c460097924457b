"""The public functions. A `source` is a path, what `read` returned, or another library's model."""

from __future__ import annotations

import inspect
import logging
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from mor_plugins import registry
from mor_plugins.errors import InputError, Location, ToleranceError, UnsupportedError, unknown
from mor_plugins.files import atomic
from mor_plugins.flow.arguments import Number, positive, request_of, with_method
from mor_plugins.flow.request import MEAS, Request
from mor_plugins.options import checked, options_of
from mor_plugins.present import outputs
from mor_plugins.results import BlockResult, Comparison, Reduction, Verification, Waveforms
from mor_plugins.simulation.choice import runnable_by, with_fallback
from mor_plugins.simulation.user_setup import Files, using_setup
from mor_plugins.sources import for_bench, in_bench, name_of, remember, runnable
from mor_plugins.sources import inputs_of as inputs_of
from mor_plugins.sources import read as read
from mor_plugins.sources import read_bench as read_bench
from mor_plugins.systems.base import System
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.parametric import ParametricSystem, at_nominal
from mor_plugins.systems.scattering import SParameters
from netlist.deck import Deck

log = logging.getLogger(__name__)


def assemble(
    source: Any,
    *,
    subckt: str | None = None,
    as_: str | None = None,
    ports: str | None = None,
    z0: Number | None = None,
    inputs: Sequence[str] = (),
    probes: Sequence[str] = (),
    bias: Mapping[str, Number] | None = None,
) -> System:
    """Give the equations of a circuit, with names and units for its inputs, outputs and states.

    source  A deck, whose inputs are its sources and whose outputs are its probes, or a library with
            one subcircuit, whose inputs and outputs are at its pins. A `Reduction`, a `Multiport`
            or a `System` gives its model in the form that is asked for.
    subckt  The subcircuit to take, in place of the whole deck.
    as_     "linear", "bilinear" for the Carleman form, or "quadratic-bilinear". By default a
            nonlinear circuit keeps its devices.
    ports   How pins are driven: "impedance", "admittance" or "scattering". The default is the first
            of these that exists.
    z0      The reference impedance of "scattering", in ohms. The default is 50.
    inputs  The sources that are inputs. The default is all those of a deck, and none of those
            inside a subcircuit.
    probes  The outputs, such as "v(out)", in place of a deck's probes or after the pins.
    bias    A source's or a pin's input at the operating point, by name. The default is the DC value
            of a source, and zero for a pin.

    Returns a `System`. If the circuit is nonlinear, each signal counts from the operating point.
    """
    from mor_plugins.flow import assembly

    names = [[each] if isinstance(each, str) else each for each in (inputs, probes)]
    inputs, probes = ([name.lower() for name in each] for each in names)
    levels = {k.lower(): checked(v, float, f"the bias of {k}") for k, v in (bias or {}).items()}
    ohms, source = positive(z0, "the reference impedance"), read(source)
    with _few_threads():
        system = assembly.assemble(
            source, assembly.Wanted(subckt, as_, ports, ohms, inputs, probes, levels)
        )
    remember(system, inputs_of(source))
    return system


def reduce(
    source: Any,
    method: str = "auto",
    *,
    order: int | None = None,
    tol: Number | None = None,
    fmax: Number | None = None,
    ranges: Mapping[str, tuple[Number, Number]] | None = None,
    bench: Any = None,
    subckt: str | None = None,
    keep: Sequence[str] = (),
    simulator: str | None = "builtin",
    timeout: Number | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    options: Mapping[str, Any] | None = None,
    osdi: Files = (),
    judge: str = "waveform",
    noise: bool | None = None,
    params: Mapping[str, tuple[Number, Number]] | None = None,
    **more_options: Any,
) -> Reduction:
    """Make a smaller model of a circuit or a system, and measure its error.

    A number may also be text with a SPICE suffix, as in `fmax="5G"`.

    source        A path, what `read` returned, or another library's model.
    method        The method's name, as `mor plugins` lists it.
    order         The number of states to keep in each block, pins aside.
    tol           The largest deviation of a signal, as a share of its swing. It is 1e-3 by default,
                  unless `order` or an option sets the size.
    fmax          The highest frequency that matters, in hertz.
    ranges        The lowest and the highest voltage of pins, as in `{"in": (0, 1.8)}`.
    bench         A deck that exercises `source`, and so gives the amplitudes, band and loads.
    subckt        The name of the only definition to reduce.
    keep          Nodes that must survive, such as "out" or "x1.n5".
    simulator     The simulator that runs the bench. A bench with transistors goes to ngspice unless
                  another outside simulator is named.
    timeout       The limit on one simulation, in seconds. By default a bench with transistors is
                  examined as far as 40 s allow.
    seed          Seeds the random stimuli of the training and the exam.
    jobs          The number of worker processes. By default the work is done in this one.
    scheduler     The address of a Dask scheduler, to use in place of `jobs`.
    options       The method's options by name, for those that clash with these keywords.
    osdi          Compiled device libraries for ngspice to load.
    judge         "waveform" if `tol` bounds every point, or "meas" if it bounds the results of the
                  bench's measurements.
    noise         Whether the models keep the noise at their pins. By default they do if the bench
                  has a noise analysis.
    params        The range of each parameter that the model follows, as in `{"tim": (0.3, 3)}`.
                  "temp" is the temperature. Those that the bench sweeps are added by themselves.
    more_options  The method's options, as in `q1=6`.

    Returns a `Reduction`. One that misses `tol` comes with a warning and with `met` false, and
    `write` refuses it.
    """
    from mor_plugins.flow.tasks import executor

    start, given = time.perf_counter(), {**(options or {}), **more_options}
    # A plugin's own option keeps its name.
    newer: dict[str, Any] = {"noise": noise, "params": params}
    for name in options_of(registry.reducer(method)).keys() & newer:
        value = newer.pop(name)
        if value is not None and (not isinstance(value, dict) or value):
            given[name] = value
    request = request_of(
        order, tol, fmax, ranges, subckt, keep, simulator, timeout, seed, judge, **newer
    )
    request = with_method(request, method, given, tol is not None)
    source = for_bench(runnable(source), bench)
    with _few_threads(), executor(jobs, scheduler) as workers:
        request = replace(request, bench=read_bench(bench, source), executor=workers)
        with using_setup(osdi, request.bench, source):
            reduction = _reduce(source, request)
    reduction = replace(reduction, seconds=time.perf_counter() - start)
    remember(reduction, inputs_of(source, request.bench))
    if not reduction.met:
        log.warning("the error %.2e exceeds the tolerance %g", reduction.error, reduction.tol)
    return reduction


def simulate(
    source: Any, *, simulator: str | None = None, timeout: Number | None = None, osdi: Files = ()
) -> list[Waveforms]:
    """Run the analyses of a deck.

    source     A deck or its path, or a `Reduction`, which stands for the deck that it would write.
    simulator  The simulator's name. By default it is the built-in one, or ngspice for a deck that
               the built-in one cannot run.
    timeout    The limit on one simulation, in seconds.
    osdi       Compiled device libraries for ngspice to load.

    Returns one `Waveforms` for each analysis. The runs of `.step` follow each other in it.
    """
    from mor_plugins.simulation.repeated import run_steps
    from netlist.spice.control import saved_probes

    deck, limit = runnable(source), positive(timeout, "the time limit")
    if isinstance(deck, SParameters):
        raise UnsupportedError(
            "S-parameters cannot be run: 'mor reduce' makes a subcircuit of them"
        )
    if not isinstance(deck, Deck):
        raise UnsupportedError(f"only a SPICE deck can be simulated, not a {type(deck).__name__}")
    if not deck.analyses:
        nothing = InputError("there is no .op, .dc, .ac or .tran to run", Location(str(deck.path)))
        raise next(iter(deck.unsupported), nothing)
    if not deck.probes and (saved := saved_probes(deck)):
        deck = replace(deck, probes=saved)

    def run(name: str) -> list[Waveforms]:
        return run_steps(runnable_by(name, deck), lambda x: registry.simulator(name).run(x, limit))

    with _few_threads(), using_setup(osdi, deck):
        results = with_fallback([deck], simulator, run, iter)
    for result in results:
        remember(result, deck.paths)
    return results


def verify(
    full: Any,
    reduced: Any,
    *,
    tol: Number | None = None,
    simulator: str | None = None,
    timeout: Number | None = None,
    bench: Any = None,
    fmax: Number | None = None,
    osdi: Files = (),
    judge: str = "waveform",
) -> Verification:
    """Run an original and its model, and compare their results and their run times.

    Two decks run the analyses of the first. Two systems are compared by their responses, and two
    files of parasitics net by net. Touchstone data is compared with a model's S-parameters.

    full       The original: a path, or what `read` returned.
    reduced    The model: the same, or a `Reduction`.
    tol        The largest deviation of a signal, as a share of its swing. The default is 1e-3.
    simulator  The simulator's name, with the same default as in `simulate`.
    timeout    The limit on one simulation, in seconds.
    bench      The deck in which to run two libraries.
    fmax       The highest frequency at which systems or parasitics are compared, in hertz.
    osdi       Compiled device libraries for ngspice to load.
    judge      "waveform" or "meas", as in `reduce`.

    Returns a `Verification`. A miss raises no error, but makes its `met` false.
    """
    from mor_plugins.flow.verify import as_run, verify_sources

    request = request_of(tol=tol, fmax=fmax, timeout=timeout, judge=judge)
    names = name_of(full), name_of(reduced)
    full, reduced = (for_bench(runnable(each), bench) for each in (full, reduced))
    request = replace(request, bench=read_bench(bench, full))
    with _few_threads(), using_setup(osdi, request.bench, full, reduced):
        verification = with_fallback(
            (in_bench(each, request.bench) for each in as_run(full, reduced)),
            simulator,
            lambda name: verify_sources(full, reduced, replace(request, simulator=name)),
            lambda result: (overlay.full for overlay in result.overlays),
        )
    verification = replace(verification, names=names)
    remember(verification, inputs_of(full, reduced, request.bench))
    return verification


def compare(
    source: Any,
    methods: Sequence[str] = (),
    *,
    bench: Any = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    osdi: Files = (),
    **settings: Any,
) -> Comparison:
    """Reduce one input with several methods, and put their results side by side.

    source                        A path, what `read` returned, or another library's model.
    methods                       The methods' names. By default every method is tried.
    bench, jobs, scheduler, osdi  As in `reduce`.
    settings                      Further keywords of `reduce`, such as `tol` or `order`, but no
                                  method's options.

    Returns a `Comparison` with a row for each method. One that fails has the reason in its row.
    """
    from mor_plugins.flow.compare import compare as compare_methods
    from mor_plugins.flow.tasks import executor

    methods = methods.split(",") if isinstance(methods, str) else methods
    known = inspect.signature(request_of).parameters
    if strange := sorted(settings.keys() - known):
        raise unknown("keyword", strange[0], known)
    request = request_of(**settings)
    for method in methods:
        registry.reducer(method)
    name, source = name_of(source), runnable(source)
    with _few_threads(), executor(jobs, scheduler) as workers:
        request = replace(request, bench=read_bench(bench, source), executor=workers)
        names = list(dict.fromkeys(methods))
        with using_setup(osdi, request.bench, source):
            comparison = compare_methods(source, names, request, _reduce, runnable)
    comparison = replace(comparison, name=name)
    remember(comparison, inputs_of(source, request.bench))
    return comparison


def write(result: Any, path: Path | str, *, format: str | None = None, force: bool = False) -> Path:
    """Write a result to a file, whole or not at all, and never over one of its inputs.

    result  A `Reduction`, a `System`, a `Multiport`, or `Waveforms`. A `Deck` can be written
            as its matrices, and a `Verification` or a `Comparison` only as a report.
    path    The file. Its suffix picks the format: ".html" gives the report, and an unknown suffix
            means SPICE, or CSV for `Waveforms`.
    format  The format's name, as `mor plugins` lists it, to override the suffix.
    force   Write a model that misses its tolerance, which is otherwise a `ToleranceError`.

    Returns the path that was written.
    """
    path = Path(path)
    if isinstance(result, Waveforms):
        writer = outputs.waveform_writer(path, format)
        with atomic(path, inputs_of(result)) as scratch:
            writer(result, scratch)
        return path
    exporter = outputs.model_format(path, format)
    inputs = inputs_of(result)
    if isinstance(result, Deck) and exporter.holds_equations:
        result = assemble(result)
    if isinstance(result, System | Multiport):
        form: dict[str, Any] = {"system" if isinstance(result, System) else "model": result}
        block = BlockResult(path.stem, result.order, order=result.order, **form)
        result = Reduction(result, [block], 0.0, None)
    if exporter.name != "html":
        if not isinstance(result, Reduction):
            raise InputError(f"a {type(result).__name__} cannot be written as {exporter.name}")
        if not result.met and not force:
            cause = f"the error {result.error:.2e} exceeds the tolerance {result.tol:g}"
            raise ToleranceError(f"{cause}: {path} was not written (--force writes it)")
    with _few_threads(), atomic(path, inputs) as scratch:
        exporter.write(result, scratch)
    return path


def check_format(source: Any, path: Path, format: str | None, settings: Mapping[str, Any]) -> None:
    """Refuse an output that could not hold what `reduce` would give with these keywords."""
    from mor_plugins.flow.outlook import outlook

    known = {name: settings[name] for name in ("method", "order", "subckt", "keep", "bench")}
    request = Request(**known)
    source = for_bench(runnable(source), request.bench)
    outputs.model_format(path, format, outlook(source, request))


def convert(result: Any, to: str, *, force: bool = False) -> Any:
    """Hand a model to another library.

    result  A `Reduction`, a `System`, a `Multiport`, or a `Deck`, which is assembled.
    to      "scipy", "control", "pymor", "pyspice", "pyspice-circuit", "inspice",
            "inspice-circuit", or a plugin's target.
    force   Convert a model that misses its tolerance, which is otherwise a `ToleranceError`.

    Returns that library's object.
    """
    result = read(result)
    if isinstance(result, Reduction) and not result.met and not force:
        raise ToleranceError(f"the error {result.error:.2e} exceeds the tolerance {result.tol:g}")
    return registry.convert(result, to)


def cost(model: Multiport | System) -> float:
    """Estimate how fast a model simulates, in the form in which it would be exported.

    model  A `Multiport` or a `System`.

    Returns the seconds that ngspice would spend on it in each time step. Use that only to compare
    models, since the figures behind it were measured on one machine.
    """
    from mor_plugins.synthesis.cost import cost as seconds
    from mor_plugins.synthesis.realize import realized

    if isinstance(model, System):
        model = Multiport.around(model)
    if not isinstance(model, Multiport):
        raise InputError(f"cost takes a Multiport or a System, not a {type(model).__name__}")
    return seconds(realized(model))


def _reduce(source: Any, request: Request) -> Reduction:
    if isinstance(source, Deck):
        from mor_plugins.flow.decks import reduce_deck

        return reduce_deck(source, request)
    if request.judge == MEAS:
        raise InputError("--judge meas needs a SPICE deck with a test bench")
    if request.noise:
        raise InputError("--noise needs a SPICE netlist")
    if request.params:
        raise InputError("--param needs a SPICE netlist, whose parameters it names")
    if isinstance(source, ParametricSystem):
        source = at_nominal(source)
    if isinstance(source, System):
        from mor_plugins.flow.matrices import reduce_system

        return reduce_system(source, request)
    if isinstance(source, SParameters):
        from mor_plugins.flow.fitting.reduction import reduce_data

        return reduce_data(source, request)
    if type(source).__module__.startswith("netlist."):
        from mor_plugins.flow.parasitics import reduce_parasitics

        return reduce_parasitics(source, request)
    raise UnsupportedError(f"a {type(source).__name__} cannot be reduced")


@contextmanager
def _few_threads() -> Iterator[None]:
    """Most matrices here are small, and BLAS threads that spin on busy cores slow them tenfold."""
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be limited.

    chosen = any(f"{name}_NUM_THREADS" in os.environ for name in ("OMP", "OPENBLAS", "MKL"))
    with threadpool_limits(None if chosen else min(4, max(1, (os.cpu_count() or 1) // 4)), "blas"):
        yield
