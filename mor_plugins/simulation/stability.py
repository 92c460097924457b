"""Growth that the built-in simulator's implicit steps would hide."""

from __future__ import annotations

import numpy as np

from mor_plugins.linalg.factor import Factor
from mor_plugins.simulation.analyses import Closed

_DENSE_STATES = 400  # Up to here, eigenvalues cost less than the run that they check.


def hides_instability(closed: Closed, x: np.ndarray, times: np.ndarray, finer: int = 1) -> bool:
    """Whether a mode grows so fast that implicit steps damp it, as another simulator's may not.

    Steps that are `finer` times longer than usual must not put such a mode out of sight.
    """
    if not 0 < len(x) <= _DENSE_STATES:
        return False
    E, A = (M.toarray() for M in closed.system.jacobians(x))
    shift = 1 / np.diff(times).max()
    try:
        inverses = np.linalg.eigvals(Factor(shift * E - A).solve(shift * E))
    except np.linalg.LinAlgError:
        return False
    # Rounding scatters the infinite eigenvalues of algebraic states.
    poles = shift * (1 - 1 / inverses[abs(inverses) > 1e-5 / finer])
    return bool(np.any(poles.real > np.maximum(3 * shift, 1e-3 * abs(poles))))
