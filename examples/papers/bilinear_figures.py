"""What the bilinear examples share: the ladder, simulation from rest, and the plots."""

import argparse
import tempfile
from pathlib import Path

import matplotlib
import numpy as np
import scipy.linalg as la

import mor_plugins as mor
from mor_plugins import circuits
from mor_plugins.simulation.transient import respond

matplotlib.use("Agg")
import matplotlib.pyplot as plt

# Each input as a SPICE expression and as a function.
DECAY = "exp(-time)", lambda t: np.exp(-t)
COSINE = "(cos(0.6283185307179586*time)+1)/2", lambda t: (np.cos(0.2 * np.pi * t) + 1) / 2


def arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the plots")
    parser.add_argument("--quick", action="store_true", help="a smaller or shorter case")
    return parser.parse_args()


def model_of(source, method, **options):
    return mor.reduce(source, method, **options).blocks[0].system


def response(system, u, times, rtol=1e-6):
    """The first output, from rest. Infinite once an unstable model has left every scale."""
    is_model = isinstance(getattr(system, "A", None), np.ndarray)
    pole = largest_pole(system) if is_model else 0
    early = times[: max(2, np.count_nonzero(times * pole < 30))]
    run = respond(system, u, early, rtol=rtol)
    y = system.lower().output(run.states, run.inputs)[0]
    return np.append(y, np.full(len(times) - len(y), np.inf))


def largest_pole(model):
    """The largest real part among the poles."""
    poles = la.eigvals(model.A, model.E)
    return poles[np.isfinite(poles)].real.max()


class Ladder:
    """The nonlinear RC ladder of Chen and White, from its netlist."""

    # The fastest time constant is 6 ms, and a model errs most just after the input has jumped.
    times = np.union1d(np.linspace(0, 10, 1001), np.geomspace(1e-4, 1, 400))

    def __init__(self, nodes):
        self._folder = tempfile.TemporaryDirectory()
        self.deck = circuits.write("ladder", self._folder.name, nodes)

    def model(self, method, **options):
        return model_of(self.deck, method, **options)

    def exact(self, expression):
        deck = self.deck.with_name("driven.cir")
        lines = ["ladder from rest", ".include ladder.sub", "X1 in ladder"]
        lines += [f"B1 0 in I={expression}", ".options reltol=1e-6", ".tran 2m 10 uic", ".end"]
        deck.write_text("\n".join(lines) + "\n")
        waves = mor.simulate(deck)[0]
        return np.interp(self.times, waves["time"], waves["v(in)"])

    def compare(self, path, inputs, models):
        panels = {}
        for title, (expression, u) in inputs.items():
            curves = {name: response(model, u, self.times) for name, model in models.items()}
            panels[title] = self.exact(expression), curves
        figure(path, self.times, panels, "t (s)", "v1 (V)")


def figure(path, times, panels, xlabel, ylabel):
    """Plots each panel's outputs and errors, and prints each peak error over the swing."""
    sheet, rows = plt.subplots(len(panels), 2, figsize=(11, 3.8 * len(panels)), squeeze=False)
    for (left, right), (title, (exact, curves)) in zip(rows, panels.items(), strict=True):
        print(title)
        swing = np.ptp(exact)
        left.plot(times, exact, "k", lw=2, label="original")
        for name, y in curves.items():
            error = np.abs(y - exact) / swing
            print(f"  {name:44} {error.max():.2e}")
            left.plot(times, y, "--", lw=1.2, label=name)
            right.semilogy(times, np.clip(error, 1e-7, 1e2), lw=1.2)
        left.set(title=title, xlabel=xlabel, ylabel=ylabel)
        left.set_ylim(exact.min() - 0.15 * swing, exact.max() + 0.5 * swing)
        right.set(title="error over the swing", xlabel=xlabel)
        left.legend(fontsize=8)
    path.parent.mkdir(parents=True, exist_ok=True)
    sheet.tight_layout()
    sheet.savefig(path, dpi=110)
    plt.close(sheet)
    print(f"wrote {path}")
