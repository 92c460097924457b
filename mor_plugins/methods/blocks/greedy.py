"""One basis for a linear block at every point of its parameters' ranges."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from mor_plugins.contracts import Band
from mor_plugins.linalg.factor import Factor, dense
from mor_plugins.linalg.krylov import extend, orthonormal
from mor_plugins.linalg.pod import pod
from mor_plugins.measure.reference import Reference
from mor_plugins.methods.blocks.congruence import Family
from mor_plugins.systems import loading
from mor_plugins.systems.box import in_words
from mor_plugins.systems.multiport import Multiport, block_at
from mor_plugins.systems.parametric import ParametricSystem, box_of
from netlist.expr.live import Point

log = logging.getLogger(__name__)

_CANDIDATES = 256  # points, among which each next sample is chosen
_FREQUENCIES, _SKETCH = 5, 12  # at which an error is estimated, and the random rows that see it
_MOST_SAMPLES, _MOST_MODES = 60, 400
_MOST_SNAPSHOTS = 60  # frequencies of one sample
# Modes are kept down to this share of the tolerance, in the norm of the states. The error at the
# pins is smaller still, so the order that is needed lies well within them.
_DEPTH = 0.3
_QUIET = 2  # samples in a row that must bring nothing new


class Greedy:
    """POD-greedy (Haasdonk and Ohlberger, 2008), on frequency responses behind loads.

    Each sample is the candidate at which the projection so far leaves the largest residual. That
    is seen through a random sketch (Balabanov and Nouy, 2019), so a candidate costs no work of the
    block's size, and eight parameters are little dearer than one.
    """

    def __init__(self, block: Multiport, band: Band, tol: float) -> None:
        self.block, self.band, self.accuracy = block, band, _DEPTH * tol
        self.reference = Reference(block, band)
        full = self.reference.surrogate.full
        self._rate = float(np.sqrt(np.prod(self.reference.band)))
        energy = sp.csr_array(self._rate * full.E - full.A)
        energy = (energy + energy.T) / 2
        self._energy = energy + sp.diags_array(1e-9 * abs(energy.diagonal()) + 1e-14)
        self._modes, self.singular_values = np.zeros((full.order, 0)), np.zeros(0)
        self.points: list[Point] = [{}]
        self._take(self.reference)
        if isinstance(block.system, ParametricSystem):
            self._explore(block.system)

    @property
    def family(self) -> Family:
        """It starts with the nominal DC solutions, so a floating block stays floating."""
        static = orthonormal(self.reference.surrogate.static)
        V = static
        for mode in self._modes.T:
            V = extend(V, mode)
        return Family.spanned_by(self.reference, V, static.shape[1])

    def _explore(self, system: ParametricSystem) -> None:
        candidates = box_of(system).covering(_CANDIDATES, np.random.default_rng(0))
        estimate, quiet = _Residuals(self.reference, system, candidates), 0
        taken: list[int] = []
        while quiet < _QUIET and len(taken) < _MOST_SAMPLES:
            errors = estimate(orthonormal(self._modes))
            errors[taken] = -1.0
            taken.append(int(errors.argmax()))
            self.points.append(point := candidates[taken[-1]])
            news = self._take(Reference(block_at(self.block, point), self.band))
            log.info("sampled at %s: %.1e of its response was new", in_words(point), news)
            quiet = quiet + 1 if news < np.sqrt(self.accuracy) / 3 else 0

    def _take(self, sample: Reference) -> float:
        """Add a point's responses. Returns the largest share of one that the modes had missed."""
        X = self._snapshots(sample)
        inside = self._modes.T @ (self._energy @ X)
        missed = np.einsum("ij,ij->j", X, self._energy @ X) - (inside**2).sum(axis=0)
        rank = min(2 * len(self.singular_values) + X.shape[1], _MOST_MODES)
        modes, values = pod(np.hstack([self._modes * self.singular_values, X]), rank, self._energy)
        kept = values > self.accuracy
        self._modes, self.singular_values = modes[:, kept], values[kept]
        return float(np.sqrt(missed.max(initial=0.0)))

    def _snapshots(self, sample: Reference) -> np.ndarray:
        """The states for each input under each load, at unit size, in the nominal scaling."""
        sample.refine(self.accuracy)
        surrogate, (omega, Z) = sample.surrogate, sample.sweep
        order = np.argsort(omega)[1:]
        if not sample.surrogate.oscillates:
            order = order[:: len(order) // _MOST_SNAPSHOTS + 1]
        X = surrogate.resolvent(1j * omega[order])
        basis = dense(surrogate.basis) * (surrogate.scale / self.reference.surrogate.scale)[:, None]
        gram, columns = basis.T @ (self._energy @ basis), []
        for conductances, limit in sample.loads:
            within = omega[order] <= limit * (1 + 1e-9)
            mix = loading.reloading(Z[order][within], sample.present, conductances)
            columns += list(X[within] @ mix)
        Y = np.hstack(columns)
        sizes = np.sqrt(np.einsum("ij,ij->j", Y.conj(), gram @ Y).real)
        Y = np.ascontiguousarray(Y / np.where(sizes > 0, sizes, 1.0)).view(float)
        # The triangle spans the same with the same weights, in far fewer columns.
        triangle = np.transpose(np.linalg.qr(Y.T, mode="r")) / np.sqrt(len(sample.loads))
        return np.asarray(basis @ triangle)


class _Residuals:
    """The relative error of a projection's states at each candidate, roughly."""

    def __init__(
        self, nominal: Reference, system: ParametricSystem, points: Sequence[Point]
    ) -> None:
        surrogate, rng = nominal.surrogate, np.random.default_rng(0)
        self.full, scale = surrogate.full, sp.diags_array(surrogate.scale)
        self.terms = [(scale @ x.E @ scale, scale @ x.A @ scale) for x in system.terms[1:]]
        weights = np.array([system.weights(point)[1:] for point in points])
        self.changes = weights - system.weights(system.nominal)[1:]
        self.rates = np.geomspace(*nominal.band, _FREQUENCIES) * 1j
        # The nominal inverse turns a residual into an error, so it goes into the sketch.
        sketch = rng.standard_normal((self.full.order, _SKETCH))
        self.sketches = [
            Factor((s * self.full.E - self.full.A).T).solve(sketch).T for s in self.rates
        ]

    def __call__(self, V: np.ndarray) -> np.ndarray:
        full, worst = self.full, np.zeros(len(self.changes))
        moved = [(full.E @ V, full.A @ V), *((E @ V, A @ V) for E, A in self.terms)]
        small = [(V.T @ E, V.T @ A) for E, A in moved]
        weights = np.column_stack([np.ones(len(self.changes)), self.changes])
        B = dense(full.B)
        for s, sketch in zip(self.rates, self.sketches, strict=True):
            K = np.array([s * E - A for E, A in small])
            seen = np.array([sketch @ (s * E - A) for E, A in moved])
            drive, target = V.T @ B, sketch @ B
            for k, row in enumerate(weights):
                try:
                    Y = np.linalg.solve(np.tensordot(row, K, 1), drive)
                except np.linalg.LinAlgError:
                    worst[k] = np.inf
                    continue
                missed = np.linalg.norm(np.tensordot(row, seen, 1) @ Y - target, axis=0)
                worst[k] = max(worst[k], (missed / (np.linalg.norm(Y, axis=0) + 1e-300)).max())
        return worst
