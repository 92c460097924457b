"""Each method matches the multimoments that its theorem promises, and not the next one."""

from itertools import product

import numpy as np
import pytest
import scipy.linalg as la
from bilinear_cases import mismatch, moment, random_bilinear, run

from mor_plugins.errors import InputError, UnsupportedError
from mor_plugins.systems.bilinear import BilinearSystem

MATCHED, MISSED = 1e-9, 1e-7


def upto(*counts):
    return list(product(*(range(1, count + 1) for count in counts)))


def worst(system, model, moments, points=0.0):
    return max(mismatch(system, model, powers, points) for powers in moments)


@pytest.mark.parametrize(("m", "p"), [(1, 1), (2, 3)])
def test_bai_skoogh_matches_q1_and_p2_by_q2(m, p):
    system = random_bilinear(m=m, p=p)
    model = run("bai-skoogh", system, q1=4, p2=2, q2=3).model
    assert model.order == 4 * m + 6 * m * m
    assert worst(system, model, upto(4) + upto(2, 3)) < MATCHED
    assert min(mismatch(system, model, powers) for powers in [(5,), (3, 1), (1, 4)]) > MISSED


def test_bai_skoogh_is_the_papers_formula():
    full = random_bilinear()
    A, N, b, c = full.A, full.N[0], full.B, full.C
    inverse = la.inv(A)
    first = np.hstack([np.linalg.matrix_power(inverse, k) @ b for k in (1, 2, 3)])
    V = la.orth(np.hstack([first, inverse @ N @ first[:, :2]]))
    Ar = la.inv(V.T @ inverse @ V)
    paper = BilinearSystem(Ar, Ar @ V.T @ inverse @ N @ V, Ar @ V.T @ inverse @ b, c @ V)
    model = run("bai-skoogh", BilinearSystem(A, N, b, c), q1=3, p2=2, q2=1).model
    np.testing.assert_allclose(model.transfer(1j, 2, 3j), paper.transfer(1j, 2, 3j), rtol=1e-8)


def test_any_number_of_kernels():
    system = random_bilinear()
    model = run("bai-skoogh", system, q1=2, p2=2, q2=2, p3=4, q3=2).model
    assert model.order == 2 + 4 + 8
    assert worst(system, model, upto(2) + upto(2, 2) + upto(2, 2, 2)) < MATCHED
    model = run("bai-skoogh", system, q1=1, kernels=5).model
    assert model.order == 5
    assert worst(system, model, [(1,) * k for k in range(1, 6)]) < MATCHED


@pytest.mark.parametrize("method", ["bai-skoogh", "phillips", "two-sided", "bilinear-krylov"])
def test_dependent_vectors_deflate(method):
    base = random_bilinear()
    twice = BilinearSystem(base.A, base.N * 2, base.B @ [[1, -3]], base.C, E=base.E)
    assert run(method, twice, q1=3, p2=2, q2=1).model.order == 5
    tiny = random_bilinear(n=4)
    model = run(method, tiny, q1=9, p2=3, q2=3).model
    assert model.order == 4
    np.testing.assert_allclose(model.transfer(1j, 2j, 5), tiny.transfer(1j, 2j, 5), rtol=1e-8)


def test_phillips_matches_mixed_moments():
    system = random_bilinear()
    model = run("phillips", system, q1=4, p2=3, q2=3).model
    assert worst(system, model, upto(3) + upto(2, 2)) < MATCHED
    assert mismatch(system, model, (1, 1), np.inf) < MATCHED
    assert mismatch(system, model, (2, 1), (0, np.inf)) < MATCHED
    assert mismatch(system, model, (1, 3)) > MISSED


def test_two_sided_of_order_11_matches_13_and_40_and_16():
    system = random_bilinear()
    model = run("two-sided", system, q1=7, p2=4, q2=1).model
    second = [powers for powers in upto(7, 7) if min(powers) <= 4]
    third = upto(4, 1, 4)
    assert (model.order, len(second), len(third)) == (11, 40, 16)
    assert worst(system, model, upto(13) + second + third) < MATCHED
    assert mismatch(system, model, (1, 3, 1)) > MISSED


@pytest.mark.parametrize(("m", "p", "order"), [(2, 1, 8), (1, 3, 9)])
def test_two_sided_with_unequal_inputs_and_outputs(m, p, order):
    system = random_bilinear(m=m, p=p)
    model = run("two-sided", system, q1=2, p2=1, q2=1).model
    assert model.order == order
    assert worst(system, model, upto(4) + upto(2, 2) + upto(1, 2, 1)) < MATCHED


def test_two_sided_survives_states_that_the_output_cannot_see():
    half = random_bilinear(n=20).linear
    A, B, E = (la.block_diag(M, M) for M in (half.A, half.B, half.E))
    twins = BilinearSystem(A, [0 * A] * 2, B, np.hstack([half.C] * 2), E=E)
    model = run("two-sided", twins, q1=3).model
    assert la.eigvals(model.A, model.E).real.max() < 0
    assert worst(twins, model, upto(6)) < 1e-7


@pytest.mark.parametrize("projection", ["one-sided", "two-sided"])
def test_points_at_zero_infinity_and_between(projection):
    system, points = random_bilinear(), (0.0, 3.0, 1 + 4j, np.inf)
    options = {"q1": 2, "p2": 2, "q2": 1, "projection": projection}
    model = run("bilinear-krylov", system, points=points, **options).model
    assert model.order == 20
    moments = upto(2) + upto(2, 1) if projection == "one-sided" else upto(4) + upto(2, 2)
    for s in (*points, 1 - 4j):
        assert worst(system, model, moments, s) < MATCHED


def test_mixed_points():
    system, points = random_bilinear(), (0.0, 5.0, np.inf)
    model = run("bilinear-krylov", system, points=points, q1=1, mixed=True).model
    assert max(mismatch(system, model, (1, 1), s) for s in product(points, points)) < MATCHED


@pytest.mark.parametrize("method", ["bai-skoogh", "two-sided", "bilinear-krylov"])
@pytest.mark.parametrize("coupled", [False, True])
def test_algebraic_states_keep_their_moments_and_their_limit(method, coupled):
    system = random_bilinear(m=2, p=2, algebraic=20, coupled=coupled)
    model = run(method, system, q1=3, p2=2, q2=1).model
    assert worst(system, model, upto(3) + upto(2, 1)) < MATCHED
    if method == "two-sided":
        assert worst(system, model, upto(6) + upto(2, 1, 2)) < 10 * MATCHED
    assert worst(system, model, [(1,), (1, 1)][: 1 + coupled], 1e9) < 1e-6
    assert coupled or model.order == 14


@pytest.mark.parametrize("projection", ["one-sided", "two-sided"])
@pytest.mark.parametrize("m", [1, 2])
def test_descriptor_model_interpolates_and_keeps_the_polynomial_parts(m, projection):
    system, points = random_bilinear(m=m, p=m, algebraic=10), (0.0, 0.5)
    options = {"points": points, "q1": 2 if m == 1 else 1, "projection": projection}
    model = run("bilinear-descriptor", system, **options).model
    assert np.linalg.matrix_rank(model.E) == model.order == 12
    q = options["q1"]
    for s in points:
        assert worst(system, model, upto(q) + upto(q, q), s) < MATCHED
    assert worst(system, model, [(1,) * k for k in (1, 2, 3, 4)], 1e10) < 1e-5
    classical = run("bilinear-descriptor", system, classical=True, **options).model
    assert worst(system, classical, upto(q) + upto(q, q), 0.5) < MATCHED
    assert mismatch(system, classical, (1,), 1e10) > 0.01


@pytest.mark.parametrize("mu", [0.7, 4.0])
def test_descriptor_model_is_algorithm_1(mu):
    full = random_bilinear(algebraic=10)
    (N,), s = full.N, 0.7
    K, left = s * full.E - full.A, (mu * full.E - full.A).T
    v, w = la.solve(K, full.B), la.solve(left, full.C.T)
    V, W = np.hstack([v, la.solve(K, N @ v)]), np.hstack([w, la.solve(left, N.T @ w)])
    d1, d2, d3, d4 = (moment(full, (1,) * k, 1e12).item() for k in (1, 2, 3, 4))
    d1 -= full.D.item()
    paper = BilinearSystem(
        W.T @ full.A @ V + [[d1, d2], [d2, d3]],
        W.T @ N @ V - [[d2, d3], [d3, d4]],
        W.T @ full.B - [[d1], [d2]],
        full.C @ V - [[d1, d2]],
        full.D + d1,
        W.T @ full.E @ V,
        [d2, d3, d4],
    )
    sides = {"projection": "two-sided"} if mu == s else {"left_points": (mu,)}
    model = run("bilinear-descriptor", full, points=(s,), q1=1, **sides).model
    for points in [(3j,), (1, 5j), (2, 1j, 9)]:
        np.testing.assert_allclose(model.transfer(*points), paper.transfer(*points), rtol=1e-6)
    for points in [(s,), (mu,), (s, s), (mu, mu), (s, mu)]:
        np.testing.assert_allclose(model.transfer(*points), full.transfer(*points), rtol=1e-8)


def test_left_points_need_a_second_side():
    with pytest.raises(InputError, match="two-sided"):
        options = {"points": (1,), "left_points": (2,), "projection": "one-sided"}
        run("bilinear-krylov", random_bilinear(), q1=1, **options)


@pytest.mark.parametrize("m", [1, 2])
def test_the_closed_series_has_every_term(m):
    full, u = random_bilinear(m=m, algebraic=4), np.array([1.5, -0.8])[:m]
    options = {"points": (0.5,), "q1": 1, "projection": "two-sided"}
    closed, cut = (
        run("bilinear-descriptor", full, series=series, **options).model
        for series in ("closed", "truncated")
    )

    def jump(system):
        """The output an instant after the input steps to u, but for a truncated series."""
        held = system.A + sum(ui * Ni for ui, Ni in zip(u, system.N, strict=True))
        return system.C @ la.solve(1e11 * system.E - held, system.B @ u) + system.D @ u

    assert (closed.series, closed.order) == ((), cut.order + 4)
    assert jump(closed) == pytest.approx(jump(full), rel=1e-6)
    for points in [(3j,), (1, 5j), (2, 1j, 9)]:
        np.testing.assert_allclose(closed.transfer(*points), cut.transfer(*points), rtol=1e-6)


METHODS = ["bai-skoogh", "phillips", "two-sided", "bilinear-krylov", "bilinear-descriptor"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("order", [1, 2, 7, 12])
def test_an_order_alone_is_met_exactly(method, order):
    assert run(method, random_bilinear(m=2, p=1), order).model.order == order


def test_a_pole_at_zero_moves_the_default_point_but_not_a_given_one():
    system = BilinearSystem(np.diag([0.0, -1, -2, -3]), np.eye(4, k=-1), np.ones(4))
    assert run("bai-skoogh", system, q1=2).facts["points"] != [0]
    with pytest.raises(UnsupportedError, match="pole"):
        run("bai-skoogh", system, q1=2, point=0.0)


@pytest.mark.parametrize(
    "options", [{"q1": 2, "p2": 3}, {"q1": 0}, {"q1": 2, "q2": -1}, {"q1": 2, "order": 5}, {}]
)
def test_impossible_sizes_are_refused(options):
    with pytest.raises(InputError):
        run("bai-skoogh", random_bilinear(n=5), **options)
