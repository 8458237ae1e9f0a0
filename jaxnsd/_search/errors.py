"""Rigorous bounds from NumPy's float64 arithmetic, for the small proofs that the host makes.

A formula of sums and products, computed in any order, is in error by at most `depth * eps / 2`, to
first order, times its *size*: the same formula on absolute values, with each difference a sum.
`depth` is the most roundings that one term passes through.
"""

import numpy as np

from jaxnsd._interval import Interval

_INFO = np.finfo(float)


def error(size: np.ndarray | float, depth: int) -> np.ndarray:
    """Twice that bound. The rest pays for underflow, and for rounding the bound and its use."""
    return (depth + 4) * (_INFO.eps * np.asarray(size) + _INFO.tiny)


def ends(x: Interval) -> np.ndarray:
    """The endpoints of what a step gave, in float64."""
    return np.array([x.lo, x.hi], float)


def ball(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A midpoint, and a radius that reaches both endpoints. It is 0 only if they are equal."""
    lo, hi = ends.astype(float)
    mid = np.clip(lo / 2 + hi / 2, lo, hi)
    return mid, np.maximum(hi - mid, mid - lo) * (1 + 2 * _INFO.eps)


def outward(ends: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Endpoints in `dtype`, none subnormal, that hold these. A NaN is no bound."""
    tiny, signs = np.finfo(dtype).tiny, np.array([-1, 1]).reshape(2, *[1] * (ends.ndim - 1))
    exact = np.where(np.isnan(ends), np.inf, ends * signs)
    up = exact.astype(dtype)
    up = np.where(up < exact, np.nextafter(up, np.array(np.inf, dtype)), up)
    return (np.where(abs(up) < tiny, tiny * (up > 0), up) * signs).astype(dtype)
