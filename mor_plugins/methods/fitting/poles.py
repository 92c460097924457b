"""Poles for S-parameters, by scikit-rf's vector fitting (Gustavsen and Semlyen, 1999)."""

from __future__ import annotations

import warnings

import numpy as np

from mor_plugins.errors import BreakdownError, UnsupportedError

_RELOCATIONS = 10  # Poles settle in about five. Those that only follow noise never do.
_START_DAMPING = 0.01  # of their frequencies, as the method's authors advise
_LEAST_DAMPING = 1e-10  # of its frequency: a pole on the axis would have no bounded response
# The work grows with the entries and the points. Random mixtures of the entries have the same poles
# as they, and so a 3 x 3 matrix of those serves for any number of ports.
_MOST_PORTS, _ENOUGH_POINTS, _POINTS_PER_POLE = 3, 600, 5
_PLAINLY_ACTIVE = 1e3  # as the peak of the mixtures, which spares scikit-rf a test of passivity


def fitted_poles(hertz: np.ndarray, S: np.ndarray, count: int) -> np.ndarray:
    """`count` stable poles in radians per second. Of a pair, only the upper one is given."""
    try:
        import skrf
        from skrf.vectorFitting import VectorFitting
    except ImportError as error:
        cause = "fitting needs scikit-rf: pip install 'mor-plugins[touchstone]'"
        raise UnsupportedError(cause) from error

    if not count or not S.any():
        return np.zeros(0, dtype=complex)
    mixed = _mixed(S)
    kept = _telling_points(mixed, max(_ENOUGH_POINTS, _POINTS_PER_POLE * count))
    omegas = 2 * np.pi * hertz[kept][hertz[kept] > 0]
    spread = np.quantile(omegas, np.linspace(0, 1, count + 2)[1:-1:2][: count // 2])
    start = np.append(np.full(count % 2, -np.median(omegas)), (1j - _START_DAMPING) * spread)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # Whether it has converged shows in the error.
        sweep = skrf.Frequency.from_f(hertz[kept], unit="Hz")
        fit = VectorFitting(skrf.Network(frequency=sweep, s=mixed[kept]))
        fit.poles, fit.max_iterations = start, _RELOCATIONS
        try:
            fit.vector_fit(init_pole_spacing="custom", enforce_dc=False)
        except np.linalg.LinAlgError as error:
            raise BreakdownError(f"the fit with {count} poles broke down: {error}") from error
    poles = np.asarray(fit.poles, dtype=complex)
    least = _LEAST_DAMPING * np.maximum(abs(poles), omegas[0])
    return np.asarray(np.minimum(poles.real, -least) + 1j * poles.imag)


def _mixed(S: np.ndarray) -> np.ndarray:
    ports = min(S.shape[1], _MOST_PORTS)
    draws = np.random.default_rng(0).normal(size=(S[0].size, ports**2))
    mixed = (S.reshape(len(S), -1) @ np.linalg.qr(draws)[0]).reshape(-1, ports, ports)
    return np.asarray(_PLAINLY_ACTIVE * mixed / abs(mixed).max())


def _telling_points(S: np.ndarray, most: int) -> np.ndarray:
    """Half of them are evenly spread, and half lie where the response moves fastest."""
    if len(S) <= most:
        return np.arange(len(S))
    moves = np.linalg.norm(np.diff(S, axis=0), axis=(1, 2))
    path = np.append(0, np.cumsum(moves + (moves.mean() or 1.0)))
    return np.unique(np.searchsorted(path, np.linspace(0, path[-1], most)))
