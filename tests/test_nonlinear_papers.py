"""The reproductions of the papers, at small sizes."""

import re
import runpy
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples" / "papers"


@pytest.fixture
def printed(tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")

    def run(name):
        monkeypatch.syspath_prepend(EXAMPLES)
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path)])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert (tmp_path / f"{name}.png").stat().st_size
        return capsys.readouterr().out

    return run


def test_fitzhugh_nagumo_keeps_its_limit_cycle(printed):
    errors = re.findall(
        r"120 states, lifted to 180, order 26: error (\S+)", printed("fitzhugh_nagumo")
    )
    assert len(errors) == 2 and max(map(float, errors)) < 0.05


def panels(text):
    """The printed figures by heading and label, so that a label which is gone is a KeyError."""
    found = {}
    for heading, rows in re.findall(r"(?m)^(\S.*)\n((?:  .*\n)+)", text):
        pairs = re.findall(r"(?m)^  (.*\S) +([-+]?\d\S*|inf)(?<!%)$", rows)
        found.setdefault(heading, {}).update({label: float(value) for label, value in pairs})
    return found


def test_empirical_gramians_beat_krylov_at_order_3(printed):
    errors = panels(printed("empirical_gramians"))["u = exp(-t), against the unreduced series"]
    assert errors["empirical Gramians"] < errors["Krylov at s = 0"] / 3
    assert errors["empirical Gramians"] < errors["Krylov at s = 1"] / 3


def test_bai_skoogh_beats_linearization_and_phillips(printed):
    errors = panels(printed("ladder_bai_skoogh"))["u = (cos(2 pi t / 10) + 1) / 2"]
    assert errors["Bai-Skoogh 20, 1, 1"] < min(
        errors["Phillips 20, 1, 1"], errors["linearized"] / 5
    )


def test_two_sides_at_order_11_beat_linearization(printed):
    found = panels(printed("ladder_two_sided"))
    errors = found["u = sin(t)"]
    assert errors["two-sided 7, 4, 1"] < errors["linearized"] / 5
    assert found["the largest real part of a pole"]["two-sided 7, 4, 1"] < 0


def test_balancing_beats_krylov_at_order_7(printed):
    found = panels(printed("ladder_balancing"))
    for drive, gain in ("u = exp(-t)", 2), ("u = cos(t)", 1):
        errors = found[drive]
        assert errors["balanced truncation, order 7"] < errors["Bai-Skoogh 6, 1, 1"] / gain


def test_galerkin_projection_makes_up_for_poor_shifts(printed):
    text = printed("rail")
    steps = dict(re.findall(r"3 shifts in its middle, (\w+) projection +(\d+) steps", text))
    assert int(steps["with"]) < int(steps["no"]) / 2
    error, bound = map(float, re.search(r"absolute error (\S+), its bound (\S+)", text).groups())
    assert bound / 100 < error <= bound
