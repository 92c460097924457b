"""Third-party plugins, sound and broken, and the conformance of our own."""

import importlib
import json
import runpy
import subprocess
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import exam_cases
import numpy as np
import pytest

import mor_plugins as mor
from mor_plugins import circuits, registry, testing
from mor_plugins.cli import run
from mor_plugins.options import typed_options
from mor_plugins.testing.samples import line, matrices

EXAMPLE = Path(__file__).parents[1] / "examples" / "modal_plugin" / "mor_modal.py"
OUTSIDE = EXAMPLE.parents[1] / "ngspice_plugin" / "mor_plain_ngspice.py"
MODAL = runpy.run_path(str(EXAMPLE))["modal"]


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """A registry that the test may spoil, and an empty working folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(registry.FILES_VARIABLE, "")
    registry._registry.cache_clear()
    yield
    registry._registry.cache_clear()


@pytest.mark.parametrize("name", registry.offers("mor_reducers"))
def test_our_reducers_conform(name, tmp_path):
    # Node elimination aims at low frequencies, and the sample of matrices is judged at all.
    source = None
    if name == "pod-nodal":  # The samples' devices are in series, which it refuses.
        cells = exam_cases.line("n", "a", "b", 30, 100, 1e-9, "B{k} {node} 0 I=1m*sinh(V({node}))")
        bench = "V1 s 0 SIN(0 1 2meg)\nRs s a 50\n.tran 5n 1u\n.print tran v(b)"
        source = exam_cases.Case(tmp_path, "a b", cells).bench(bench)
    testing.check_reducer(name, source=source, error=0.3 if name == "ticer" else 0.1)


@pytest.mark.parametrize("name", registry.offers("mor_simulators"))
def test_our_simulators_conform(name, request):
    if name in ("ngspice", "pyspice"):
        request.getfixturevalue("ngspice")
    try:
        testing.check_simulator(name)
    except (AssertionError, mor.MorError) as failure:
        if " install " not in str(failure):
            raise
        pytest.skip(str(failure))


PARASITICS = {
    "spef": '*SPEF "IEEE 1481-1998"\n*DESIGN "d"\n*DIVIDER /\n*DELIMITER :\n*BUS_DELIMITER []\n'
    "*T_UNIT 1 NS\n*C_UNIT 1 FF\n*R_UNIT 1 OHM\n*L_UNIT 1 HENRY\n*D_NET a 1\n*CONN\n*I u:Y O\n"
    "*I v:A I\n*CAP\n1 a:1 1\n*RES\n1 u:Y a:1 1\n2 a:1 v:A 1\n*END\n",
    "dspf": "*|DSPF 1.3\n.SUBCKT d a b\n*|GROUND_NET 0\n*|NET a 1f\n*|P (a I 0 0 0)\n"
    "*|P (b O 0 0 0)\n*|S (a:1 0 0)\nR1 a a:1 1\nR2 a:1 b 1\nC1 a:1 0 1f\n.ENDS\n",
}


@pytest.mark.parametrize("name", registry.offers("mor_exporters"))
def test_our_exporters_conform(name, tmp_path):
    reduction = None
    if name in PARASITICS:
        (tmp_path / f"d.{name}").write_text(PARASITICS[name])
        reduction = mor.reduce(tmp_path / f"d.{name}", fmax=1e9)
    testing.check_exporter(name, reduction=reduction)


def test_a_plugin_file_works_in_every_command(fresh, capsys):
    def command(line):
        assert run([*line.split(), "--plugin", str(EXAMPLE), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    command("example thermal_stack --size 3")
    assert "modal" in [method["name"] for method in command("plugins")["methods"]]
    result = command("reduce thermal_stack.cir --method modal -O sweeps=5 --order 9 -o small.cir")
    assert result["method"] == "modal"
    assert command("verify thermal_stack.cir small.cir --tol 0.1")["error"] < 2 * result["error"]
    rows = command("compare thermal_stack.cir --methods modal,prima --order 6")["rows"]
    assert [row["reason"] for row in rows] == ["", ""]
    testing.check_reducer("modal")


HEAD = "import mor_plugins as mor\n"
OFFER = HEAD + "@mor.hookimpl\ndef {}():\n    return {}\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("import absent_module", "failed to import: ModuleNotFoundError"),
        ("def broken(:", "failed to import: SyntaxError"),
        ("raise SystemExit(4)", "failed to import: SystemExit"),
        (OFFER.format("mor_reducer", "[]"), "did you mean 'mor_reducers'"),
        (HEAD + "def mor_reducers(): return []", "lacks the decorator"),
        (OFFER.format("mor_reducers", "1 / 0"), "ZeroDivisionError"),
        (OFFER.format("mor_reducers", "[print]"), "not a Reducer"),
        (OFFER.format("mor_reducers", "[mor.Reducer('prima', mor.System, id)]"), "is taken by"),
    ],
)
def test_a_broken_plugin_is_named_and_the_rest_keep_working(fresh, capsys, text, message):
    Path("faulty.py").write_text(text)
    assert run(["plugins", "--plugin", "faulty.py", "--plugin", str(EXAMPLE)]) == 0
    output = capsys.readouterr()
    assert "faulty.py" in output.err
    assert message in output.err
    assert "modal" in output.out
    assert mor.reduce(matrices(), "prima", order=4).order <= 4
    with pytest.raises(mor.PluginError, match=r"faulty\.py"):
        mor.register("faulty.py")


def test_a_hook_that_raises_is_named(fresh):
    class Eager:
        @mor.hookimpl
        def mor_adopt(self, source):
            return source.matrices

    mor.register(Eager())
    assert mor.reduce(matrices(), "prima", order=4).met
    with pytest.raises(mor.PluginError, match="plugin Eager raised AttributeError"):
        mor.reduce(object())


def raises(system, goal):
    """Fails."""
    return {}["key"]


def returns_nan(system, goal):
    """Divides by zero."""
    return system.project(np.full((system.order, 2), np.nan))


def drops_an_input(system, goal):
    """Forgets."""
    return mor.LinearSystem(system.A, system.B[:, :1], system.C)


def returns_a_tuple(system, goal):
    """Misreads the contract."""
    return system.A, system.B


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (raises, "raised KeyError"),
        (returns_nan, "NaN"),
        (drops_an_input, "1 inputs"),
        (returns_a_tuple, "returned tuple"),
    ],
)
def test_a_faulty_reducer_is_named(fresh, method, message):
    reducer = mor.Reducer("faulty", mor.LinearSystem, method)
    with pytest.raises(AssertionError, match=message):
        testing.check_reducer(reducer)
    mor.register(reducer)
    with pytest.raises(mor.PluginError, match=f"'faulty'.*{message}"):
        mor.reduce(matrices(), "faulty", order=2)
    rows = mor.compare(matrices(), ["faulty", "prima"], order=4).rows
    assert [bool(row.reason) for row in rows] == [True, False]


def is_random(system, goal):
    """Has no seed."""
    model = MODAL(system, goal).model
    return mor.LinearSystem(
        model.A * (1 + np.random.rand() / 1e3), model.B, model.C, model.D, model.E
    )


def changes_its_input(system, goal):
    """Works in place."""
    system.B *= 1.01
    return MODAL(system, goal)


@pytest.mark.parametrize(
    ("method", "message"), [(is_random, "second run"), (changes_its_input, "changed the system")]
)
def test_the_kit_finds_subtler_faults(method, message):
    with pytest.raises(AssertionError, match=message):
        testing.check_reducer(mor.Reducer("subtle", mor.LinearSystem, method))


def test_the_kit_rejects_faulty_simulators_and_exporters():
    def backwards(deck, timeout):
        return mor.simulate(deck)[::-1]

    def litters(reduction, path):
        path.write_text("model")
        path.with_suffix(".log").touch()

    with pytest.raises(AssertionError, match="returned the analyses"):
        testing.check_simulator(mor.Simulator("backwards", backwards))
    with pytest.raises(AssertionError, match="also wrote"):
        testing.check_exporter(mor.Exporter("litters", (".txt",), litters))
    with pytest.raises(AssertionError, match="wrote nothing"):
        testing.check_exporter(mor.Exporter("idle", (".txt",), lambda *_: None))


def test_options_are_typed_by_the_signature():
    def method(
        system: "Undefined",  # noqa: F821
        goal,
        *,
        count: int | None = None,
        points: tuple[float, ...] = (),
        side: Literal["left", "right"] = "left",
        exact: bool = False,
        shift=0.5,
        name: str = "",
    ):
        pass

    given = {"count": "2k", "points": "1g,2.5meg", "side": "Right", "exact": "yes", "shift": "3m"}
    assert typed_options(mor.Reducer("m", mor.System, method), given | {"name": "1k"}) == {
        "count": 2000,
        "points": (1e9, 2.5e6),
        "side": "right",
        "exact": True,
        "shift": 3e-3,
        "name": "1k",
    }
    for wrong in {"count": 1.5}, {"side": "up"}, {"exact": "2"}, {"shift": float("nan")}:
        with pytest.raises(mor.InputError, match="must be"):
            typed_options(mor.Reducer("m", mor.System, method), wrong)


def test_hertz_means_hertz_in_every_method(capsys):
    assert run(["plugins", "--json"]) == 0
    seen = set()
    for method in json.loads(capsys.readouterr().out)["methods"]:
        for option in method["options"]:
            if option["name"] in ("point", "points"):
                given = typed_options(registry.reducer(method["name"]), {"hertz": "1k"})
                expected = {"Hz": 1000, "rad/s": 6283.185307}[option["unit"]]
                assert np.ravel(given[option["name"]]) == pytest.approx([expected])
                seen.add(option["unit"])
    assert seen == {"Hz", "rad/s"}
    assert typed_options(registry.reducer("bilinear-krylov"), {"hertz": "inf"})["points"] == (
        np.inf,
    )
    with pytest.raises(mor.InputError, match="not both"):
        mor.reduce(matrices(), "prima", order=4, points=1, hertz=1)


def test_a_model_matches_at_the_frequency_given_in_hertz():
    model = mor.reduce(matrices(), "linearized", order=2, hertz=0.1).blocks[0].system
    assert model.transfer(0.2 * np.pi) == pytest.approx(matrices().transfer(0.2 * np.pi), abs=1e-10)


def test_a_method_keeps_its_own_option_hertz():
    def method(system, goal, *, s: Annotated[float, mor.RADIANS_PER_SECOND] = 0, hertz: float = 0):
        pass

    given = {"s": 1, "hertz": 2}
    assert typed_options(mor.Reducer("m", mor.System, method), given) == given


def test_an_option_given_as_its_default_is_absent():
    plain = mor.reduce(matrices(), "bai-skoogh", tol=1e-2)
    spelled = mor.reduce(matrices(), "bai-skoogh", tol=1e-2, q1=None, kernels=2, hertz=None)
    assert spelled.met and spelled.order == plain.order


@pytest.mark.parametrize("fault", ["singular", "nan"])
def test_a_search_skips_an_order_that_breaks_down(fresh, fault):
    def fragile(system, goal):
        if goal.order != 2:
            return MODAL(system, goal)
        return returns_nan(system, goal) if fault == "nan" else np.linalg.inv(np.zeros((2, 2)))

    mor.register(mor.Reducer("fragile", mor.LinearSystem, fragile))
    assert mor.reduce(matrices(), "fragile", tol=1e-2).met
    with pytest.raises(mor.BreakdownError, match="fragile"):
        mor.reduce(matrices(), "fragile", order=2)


def test_a_message_names_only_the_innermost_method(fresh):
    def outer(system, goal):
        return registry.reducer("irka").run(system, goal, iterations=0)

    mor.register(mor.Reducer("outer", mor.LinearSystem, outer))
    with pytest.raises(mor.InputError, match=r"^method 'irka': irka needs"):
        mor.reduce(matrices(), "outer", order=2)


def test_a_simulator_that_gives_up_has_stalled(ngspice):
    for simulator in "builtin", "ngspice":
        with pytest.raises(mor.StalledError):
            hopeless = testing.samples.deck("B1 a 0 I=1+V(a)*V(a)", "R1 a 0 1k", ".tran 1 2")
            mor.simulate(hopeless, simulator=simulator)


@pytest.mark.parametrize(("marks", "wins"), [({}, False), ({"tryfirst": True}, True)])
def test_only_tryfirst_goes_before_our_hooks(fresh, marks, wins):
    class Rival:
        @mor.hookimpl(**marks)
        def mor_render(self):
            return ["mine"]

        @mor.hookimpl(**marks)
        def mor_readers(self):
            return [mor.Reader("mine", (".cir",), print)]

    model = mor.reduce(line(False), "prima", order=4).blocks[0].model
    mor.register(Rival())
    assert (registry.render(model, "m") == ["mine"]) == wins
    assert (registry.reader_for(Path("a.cir")).name == "mine") == wins


def test_wrappers_of_both_styles_see_every_hook(fresh):
    seen = set()

    class Watcher:
        @mor.hookimpl(wrapper=True)
        def mor_adopt(self):
            seen.add("adopt")
            return (yield)

        @mor.hookimpl(hookwrapper=True)
        def mor_convert(self):
            (yield).force_result("converted")

        @mor.hookimpl(wrapper=True)
        def mor_render(self):
            return [*(yield), "* seen"]

        @mor.hookimpl(wrapper=True)
        def mor_reducers(self):
            return [[each for each in found if each.name != "irka"] for found in (yield)]

    mor.register(Watcher())
    result = mor.reduce(line(False), "prima", order=6)
    assert mor.verify(line(False), result, tol=0.1).met and seen == {"adopt"}
    assert mor.convert(result, "anything") == "converted"
    assert registry.render(result.blocks[0].model, "m")[-1] == "* seen"
    with pytest.raises(mor.InputError, match="unknown method"):
        mor.reduce(matrices(), "irka")


VERSION = """
import numpy as np, mor_plugins as mor
reducer = mor.Reducer("mine", mor.LinearSystem, lambda s, _: s.project(np.eye(s.order, {})))
@mor.hookimpl
def mor_reducers():
    return [reducer]
class Mine:
    mor_reducers = staticmethod(mor_reducers)
"""


@pytest.mark.parametrize("form", ["reducer", "class", "module", "file"])
def test_registering_again_replaces(fresh, monkeypatch, form):
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    for order in 2, 3:
        Path(f"my_{form}.py").write_text(VERSION.format(order))
        module = importlib.reload(importlib.import_module(f"my_{form}"))
        forms = {"reducer": module.reducer, "class": module.Mine(), "module": module}
        mor.register(forms.get(form, "my_file.py"))
        assert mor.reduce(matrices(), "mine", order=1).order == order
    Path("other.py").write_text(VERSION.format(4))
    for rival in "other.py", replace(module.reducer, name="prima"):
        with pytest.raises(mor.PluginError, match="is taken by"):
            mor.register(rival)


def test_a_broken_edit_leaves_the_earlier_version(fresh):
    Path("edited.py").write_text(VERSION.format(2))
    mor.register("edited.py")
    Path("edited.py").write_text(VERSION.format(3).replace("[reducer]", "1 / 0"))
    with pytest.raises(mor.PluginError, match="ZeroDivisionError"):
        mor.register("edited.py")
    mor.register(EXAMPLE)
    assert mor.reduce(matrices(), "mine", order=1).order == 2


def test_the_text_of_a_deck_stands_alone(ngspice, tmp_path):
    (tmp_path / "part.inc").write_text("R1 in out 1k\nR2 out 0 3k\n.control\nquit\n.endc\n")
    (tmp_path / "a.cir").write_text("Divider\nV1 in 0 2\n.include part.inc\n.tran 1 2\n.end\n")
    asked = testing.samples.deck("V1 out 0 1", ".op", ".save v(out)")
    text = replace(
        mor.read(tmp_path / "a.cir"), analyses=asked.analyses, probes=asked.probes
    ).text()
    (tmp_path / "part.inc").unlink()
    assert "Divider" in text.splitlines()[0] and ".tran" not in text and "quit" not in text
    done = subprocess.run([ngspice, "-b"], input=text, cwd=tmp_path, capture_output=True, text=True)
    assert "1.500000e+00" in done.stdout


def test_the_example_simulator_tells_a_poor_model(fresh, ngspice):
    mor.register(OUTSIDE)
    testing.check_simulator("plain-ngspice")
    poor = mor.reduce(line(False), "prima", order=1)
    found = mor.verify(line(False), poor, simulator="plain-ngspice").error
    assert found == pytest.approx(mor.verify(line(False), poor).error, rel=0.1)


def test_the_kit_names_a_simulator_that_runs_the_original_file(fresh):
    def by_path(deck, timeout):
        return mor.simulate(replace(mor.read(deck.path), probes=deck.probes))

    mor.register(mor.Simulator("by-path", by_path))
    deck = circuits.write("thermal_stack", ".", size=3)
    poor = mor.reduce(deck, "prima", order=1)
    assert mor.verify(deck, poor).error > 0.01
    assert mor.verify(deck, poor, simulator="by-path").error < 1e-12
    with pytest.raises(AssertionError, match=r"deck\.path.*deck\.text\(\)"):
        testing.check_simulator("by-path")


def test_a_larger_model_costs_more():
    small, large = (mor.reduce(line(False), "prima", order=n).blocks[0].model for n in (2, 8))
    assert 0 < mor.cost(small) < mor.cost(large) < 1e-3
    assert 0 < mor.cost(matrices(10)) < mor.cost(matrices(40))


def test_every_public_name_is_there_and_documented():
    for name in mor.__all__:
        assert getattr(mor, name).__doc__, name
