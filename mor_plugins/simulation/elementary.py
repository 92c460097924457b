"""The exponential and the logarithm in plain arithmetic, so that a loop over devices is vectorized.

Both are good to a few roundings, and several times as fast as calls of the C library.
"""

from __future__ import annotations

import math

import numpy as np

from mor_plugins.jit import inlined

_LN2 = math.log(2)
_FRACTION_BITS, _BIAS = 52, 1023
_LEAST, _MOST = -700.0, 710.0  # Below, the result would underflow, which is slow. Above, it is inf.
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_E = tuple(1 / math.factorial(k) for k in range(13))  # Taylor's series, for |x| < ln(2) / 2


@inlined
def exp(x: float) -> float:
    within = x if _LEAST < x < _MOST else _MOST
    twos = np.floor(within * (1 / _LN2) + 0.5)
    r = within - twos * _LN2
    tail = _E[7] + r * (_E[8] + r * (_E[9] + r * (_E[10] + r * (_E[11] + r * _E[12]))))
    series = _E[2] + r * (_E[3] + r * (_E[4] + r * (_E[5] + r * (_E[6] + r * tail))))
    power = np.int64((np.int32(twos) + _BIAS) << _FRACTION_BITS).view(np.float64)
    result = (1 + r * (1 + r * series)) * power
    return result if x > _LEAST else 0.0 if x == x else x


@inlined
def log(x: float) -> float:
    """Only for a positive, finite x that has all its digits."""
    bits = np.float64(x).view(np.int64)
    twos = (bits - _ROOT_HALF) >> _FRACTION_BITS
    near_one = np.int64(bits - (twos << _FRACTION_BITS)).view(np.float64)
    s = (near_one - 1) / (near_one + 1)
    q = s * s
    tail = 1 / 11 + q * (1 / 13 + q * (1 / 15 + q * (1 / 17 + q * (1 / 19))))
    series = 1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9 + q * tail)))
    return np.int32(twos) * _LN2 + 2 * s * (1 + q * series)
