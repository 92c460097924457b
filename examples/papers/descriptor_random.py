"""Goyal, Ahmad and Benner, section 5.1: a random bilinear system of index 1, at order 4."""

import numpy as np
from bilinear_figures import arguments, figure, largest_pole, model_of, response

import mor_plugins as mor


def random_system(seed, n=100, algebraic=10):
    """Uniform entries. The diagonal of A makes it stable, and N is small enough for D_k to fall."""
    rng = np.random.default_rng(seed)
    E = np.eye(n) + rng.random((n, n)) / n
    E[-algebraic:] = 0
    A = rng.random((n, n)) / n - np.diag(rng.uniform(2, 10, n))
    N = 4 * rng.random((n, n)) / n
    return mor.BilinearSystem(A, N, rng.random(n) / 2, rng.random(n) / 2, E=E)


def u(t):
    return np.exp(-10 * t)


VARIANTS = {
    "classical, two-sided": ("bilinear-descriptor", "two-sided", {"classical": True}),
    "corrected, two-sided": ("bilinear-descriptor", "two-sided", {}),
    "corrected, two-sided, closed series": (
        "bilinear-descriptor",
        "two-sided",
        {"series": "closed"},
    ),
    "corrected, left points 5 and 50": (
        "bilinear-descriptor",
        "two-sided",
        {"left_points": [5, 50]},
    ),
    "classical, one-sided": ("bilinear-descriptor", "one-sided", {"classical": True}),
    "corrected, one-sided": ("bilinear-descriptor", "one-sided", {}),
    "algebraic states kept": ("bilinear-krylov", "one-sided", {}),
}

args = arguments(__doc__)
times, errors = np.linspace(0, 1, 501), {name: [] for name in VARIANTS}
for seed in range(1 if args.quick else 10):
    system, models = random_system(seed), {}
    for name, (method, projection, more) in VARIANTS.items():
        options = {"points": [0, 0.5], "q1": 1, "projection": projection, **more}
        models[name] = model_of(system, method, **options)
    # The first instant is left out: the algebraic states jump there, as u(0) = 1.
    exact = response(system, u, times)[1:]
    curves = {name: response(model, u, times)[1:] for name, model in models.items()}
    for name, model in models.items():
        if largest_pole(model) < 0:
            errors[name].append(np.abs(curves[name] - exact).max() / np.ptp(exact))
    if not seed:
        model = models["corrected, two-sided"]
        print("D_k =", ", ".join(f"{Dk.item():.3g}" for Dk in (model.D, *model.series)))
        panels = {"u = exp(-10 t), the first system": (exact, curves)}
        figure(args.out / "descriptor_random.png", times[1:], panels, "t (s)", "y")

for name, found in errors.items():
    median = f", with a median error of {np.median(found):.2e}" if found else ""
    print(f"{name}, order {models[name].order}: {len(found)} of {seed + 1} are stable{median}")
