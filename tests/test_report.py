"""The report is read back as a person reads it: curves against the labels of their axes."""

import html
import re

import numpy as np
import pytest

import mor_plugins as mor
from adapters.report.charts import Curve, chart
from mor_plugins.results import Row
from netlist.spice import parse_deck

PREFIXES = dict(zip("fpnumkMGT", 10.0 ** np.r_[-15:0:3, 3:13:3], strict=True))


def value(label):
    number, _, unit = label.partition(" ")
    return float(number) * (PREFIXES.get(unit[0], 1) if len(unit) > 1 else 1)


class Plot:
    def __init__(self, markup):
        self.markup = markup
        self.titles = tuple(re.search(f'class="{x}">([^<]*)', markup)[1] for x in ("across", "up"))

    def ticks(self, axis):
        return re.findall(rf'class="{axis}" style="\w+:([-\d.]+)%">([^<]*)', self.markup)

    def curve(self, style, log=""):
        path = re.search(f'<path class="{style}" d="([^"]*)', self.markup)[1]
        points = np.array(re.findall(r"[ML]([-\d.]+) ([-\d.]+)", path), dtype=float)
        found = []
        for axis, places in zip("xy", points.T / 10, strict=True):
            at, values = np.array([(float(p), value(text)) for p, text in self.ticks(axis)]).T
            line = np.polyfit(at, np.log(values) if axis in log else values, 1)
            found.append(
                np.exp(np.polyval(line, places)) if axis in log else np.polyval(line, places)
            )
        return found


def plots(markup):
    return [Plot(part) for part in markup.split('<div class="legend">')[1:]]


def sections(page):
    return dict(part.split("</h2>") for part in page.split("<h2>")[1:])


def written(result, folder):
    return html.unescape(mor.write(result, folder / "page.html").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def dividers(tmp_path_factory):
    """The model's gain is 2% too high, at the same time constant of 1 ms."""
    cards = (
        "rc\nV1 in 0 pwl(0 0 1n 2) ac 1\nR1 in a 1k\nC1 a 0 1u\nE1 out 0 a 0 {}\n.tran 10u 5m\n"
        ".ac dec 10 1 100k\n.dc V1 -1 3 1\n.print tran v(out)\n.print ac v(out)\n.print dc v(out)\n"
    )
    decks = parse_deck(cards.format(1), "big.cir"), parse_deck(cards.format(1.02), "small.cir")
    return written(mor.verify(*decks), tmp_path_factory.mktemp("report"))


def figure_of(page, analysis):
    return next(part for part in page.split("<figure>") if f"<small>{analysis}<" in part)


def test_a_transient_and_its_error_are_drawn_to_scale(dividers):
    figure = figure_of(dividers, ".tran")
    both, gap = plots(figure)
    for plot, style, volts in (
        (both, "original", 2),
        (both, "model", 2.04),
        (gap, "difference", 0.04),
    ):
        t, v = plot.curve(style)
        assert np.allclose(v, volts * (1 - np.exp(-t / 1e-3)), rtol=0, atol=0.004 * volts)
    assert both.titles == ("time", "voltage") and "error 2.00e-02" in figure


def test_a_sweep_is_drawn_on_logarithmic_axes(dividers):
    both, gap = plots(figure_of(dividers, ".ac"))
    for plot, style, gain in (both, "original", 1), (gap, "difference", 0.02):
        f, size = plot.curve(style, log="xy")
        assert np.allclose(size, gain / abs(1 + 2e-3j * np.pi * f), rtol=0.03)
    assert both.titles == ("frequency", "voltage") and f[-1] == pytest.approx(1e5, rel=0.02)


def test_a_dc_sweep_names_its_source(dividers):
    both, _ = plots(figure_of(dividers, ".dc"))
    assert both.titles == ("voltage of v1", "voltage")
    assert np.allclose(both.curve("original"), [[-1, 0, 1, 2, 3]] * 2, atol=0.01)


def test_the_verdict_names_the_files_and_the_error(dividers):
    header = dividers.partition("<header>")[2].partition("</header>")[0]
    assert "small.cir against big.cir" in header and "<title>small.cir against big.cir" in dividers
    assert "Tolerance not met" in header and "2.00e-02, BEYOND the tolerance 0.001" in header


def test_the_bench_comes_first_and_every_axis_has_a_title_and_a_scale(tmp_path):
    def overlay(name, error, probe="v(out)", slack=1.0):
        t = np.linspace(0, 1, 9)
        runs = (
            mor.Waveforms("tran", "time", t, {probe: t + x * np.sin(6 * t)}) for x in (0, error)
        )
        return mor.Overlay(name, *runs, {probe: error}, slack)

    block = mor.BlockResult("b", 9, "bt", 2, 7e-4, facts={"singular_values": [8, 0.8, 0.008]})
    overlays = [
        overlay(".tran with other loads", 7e-4, "i(at[a])", 2),
        overlay("the bench's .tran", 1.3e-5),
    ]
    page = written(mor.Reduction(None, [block], 3.5e-4, 1e-3, overlays=overlays), tmp_path)
    own, further, decay, _ = (found := sections(page)).values()
    assert list(found)[:2] == ["Waveforms in your bench", "Waveforms in further tests"]
    assert "1.30e-05" in own and "7.00e-04, which counts as 3.50e-04" in further
    assert "the current out of pin a" in further
    assert np.allclose(plots(decay)[0].curve("dots", "y"), [[1, 2, 3], [1, 0.1, 1e-3]], rtol=0.02)
    for plot in plots(page):
        assert all(plot.titles) and min(len(plot.ticks(axis)) for axis in "xy") >= 2


def test_s_parameters_are_in_decibels(tmp_path):
    data = [
        mor.SParameters([0, 1e9, 2e9], np.reshape([1, 0.1, x], (3, 1, 1))) for x in (0.01, 0.02)
    ]
    both, _ = plots(written(mor.verify(*data), tmp_path))
    assert both.titles == ("frequency", "magnitude in dB")
    assert np.allclose(both.curve("original")[1], [0, -20, -40], atol=0.1)


def test_the_comparison_names_its_file_its_winners_and_each_cell(tmp_path):
    rows = [Row("fine", 9, 2e-5, 1.0, 0.5), Row("quick", 3, 4e-3, 2.0, 0.04), Row("no", reason="x")]
    page = written(mor.Comparison(rows, 100, 2.0, "big.cir"), tmp_path)
    assert "<h1>Compared 3 methods on big.cir" in page
    assert "fine: 2.00e-05 at order 9" in page and "quick: 50.0x, with an error of 4.00e-03" in page
    assert '<td data-label="run">40 ms</td>' in page


def test_a_spike_among_many_points_is_not_lost():
    x, y = np.linspace(0, 1, 100_001), np.zeros(100_001)
    y[31_415] = 7.0
    (plot,) = plots(chart([Curve("a", x, y, "model")]))
    t, v = plot.curve("model")
    assert len(t) < 1000 and (t[v.argmax()], v.max()) == pytest.approx((0.314, 7), abs=0.01)
