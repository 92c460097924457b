import json

import numpy as np
import pytest

import mor_plugins as mor
from mor_plugins import circuits, registry
from mor_plugins.cli import run


@pytest.fixture
def ladder(tmp_path):
    return circuits.write("ladder", tmp_path, 20)


@pytest.fixture
def faulty_methods(monkeypatch):
    def crash(system, goal):
        raise ZeroDivisionError("on purpose")

    def decline(system, goal):
        raise mor.UnsupportedError("not for ladders")

    def grow(system, goal):
        return mor.LinearSystem([[0.1]], [[0.001]])

    for method in (crash, decline, grow):
        reducer = mor.Reducer(method.__name__, mor.LinearSystem, method)
        monkeypatch.setitem(registry._registry().offers["mor_reducers"], reducer.name, reducer)


def test_rows_are_what_reduce_gives(ladder):
    comparison = mor.compare(ladder, ["linearized", "qb-krylov", "pod-ecsw"], order=8)
    assert comparison.full_seconds > 0 and comparison.states in (19, 20)
    for row in comparison.rows:
        alone = mor.reduce(ladder, row.method, order=8)
        assert (row.order, row.stable, row.reason) == (alone.order, True, "")
        assert row.error == pytest.approx(alone.error)
        assert row.build_seconds > 0 and row.simulation_seconds > 0


def test_a_faulty_method_gets_a_row(ladder, faulty_methods):
    rows = mor.compare(ladder, ["crash", "decline", "grow", "quadratic"], order=4).rows
    assert "on purpose" in rows[0].reason and "not for ladders" in rows[1].reason
    assert [row.stable for row in rows] == [None, None, False, True]


def test_a_library_runs_in_its_bench(ladder):
    (row,) = mor.compare(ladder.with_suffix(".sub"), ["quadratic"], order=6, bench=ladder).rows
    assert row.reduction.blocks[0].facts["bench_error"] < 0.06 and row.simulation_seconds > 0


def test_matrices_have_no_run_time():
    system = mor.LinearSystem(-np.diag(np.geomspace(1, 100, 30)), np.ones(30))
    comparison = mor.compare(system, ["bt", "linearized"], order=6)
    assert (comparison.states, comparison.full_seconds) == (30, None)
    assert all(row.error < 0.02 and row.stable for row in comparison.rows)


def test_command_line(ladder, capsys):
    arguments = ["compare", str(ladder), "--methods", "linearized,quadratic", "--order", "6"]
    assert run([*arguments, "--json"]) == 0
    linear, quadratic = json.loads(capsys.readouterr().out)["rows"]
    assert quadratic["error"] < linear["error"] / 5


def test_a_useless_model_is_blamed_on_its_method(ladder, faulty_methods, caplog):
    mor.compare(ladder, ["grow"], order=4)
    assert "the model from grow errs by" in caplog.text
