"""Exact values by mpmath, and boxes that are hard on rounding."""

import functools

import jax.numpy as jnp
import mpmath as mp
import numpy as np

from jaxnsd import Interval


def numbers(dtype, count, rng):
    """Floats near zero, the subnormals, overflow and the whole numbers, and ordinary ones."""
    info = jnp.finfo(dtype)
    tiny, huge, eps = float(info.tiny), float(info.max), float(info.eps)
    special = [0, 0, 1, 1, 2, 3, 0.5, tiny, tiny * eps, tiny / 2, huge, 1 + eps, 1 - eps, np.pi / 2]
    pools = [
        rng.choice(special, count),
        rng.uniform(0, 1, count),
        rng.uniform(0, 10, count),
        rng.integers(0, 6, count),
        2.0 ** rng.uniform(-12, 10, count),
        np.exp(rng.uniform(np.log(tiny), np.log(huge), count)),
        rng.choice([tiny * 2, huge / 2, tiny**0.5, huge**0.5], count) * rng.uniform(0.1, 2, count),
    ]
    chosen = np.choose(rng.integers(0, len(pools), count), pools) * rng.choice([-1, 1], count)
    return chosen.astype(dtype).astype(np.float64)


def boxes(dtype, count, rng):
    """An Interval (the first third thin, some unbounded), and three finite members of each box."""
    huge = float(jnp.finfo(dtype).max)
    a, b, third = numbers(dtype, count, rng), numbers(dtype, count, rng), count // 3
    b[:third] = a[:third]
    b[third : 2 * third] = np.clip(a + rng.exponential(1, count), -huge, huge)[third : 2 * third]
    lo, hi = (end.astype(dtype).astype(np.float64) for end in (np.minimum(a, b), np.maximum(a, b)))
    t = rng.uniform(0, 1, count)
    inside = np.where(t < 0.3, np.round(lo / 2 + hi / 2), lo * t + hi * (1 - t))
    members = np.array([lo, hi, np.clip(inside, lo, hi)])
    lo[-count // 20 :], hi[-count // 15 : -count // 60] = -np.inf, np.inf
    return Interval(lo.astype(dtype), hi.astype(dtype)), members


def value(function, *args):
    """The exact value, or None where there is no real one."""
    try:
        result = mp.mpmathify(function(*map(mp.mpf, args)))
    except (ZeroDivisionError, ValueError):
        return None
    return result if isinstance(result, mp.mpf) and mp.isfinite(result) else None


def rounded_value(function, *args):
    """The exact value rounded to float64, which keeps its order with every float; or NaN."""
    with mp.workprec(80):
        result = value(function, *args)
        return np.nan if result is None else float(result)


@functools.lru_cache(2**16)
def _remembered(precision, function, *args):
    """Each tier is checked at the same points."""
    with mp.workprec(precision):
        return value(function, *args)


def assert_encloses(result, function, members, precision=120):
    """Check every box at its members. Returns the exact values at the first member."""
    lo, hi = (np.asarray(end).astype(np.float64) for end in (result.lo, result.hi))
    flag, first = np.asarray(result.is_continuous), []
    assert (np.isnan(lo) == np.isnan(hi)).all() and not (lo > hi).any()
    assert not (lo == np.inf).any() and not (hi == -np.inf).any()
    assert not (np.isnan(lo) & flag).any()
    with mp.workprec(precision):
        for i in range(lo.size):
            points = [
                [m[(j + k * (j > 0) * i) % 3, i] for k, m in enumerate(members)] for j in range(3)
            ]
            values = [_remembered(precision, function, *args) for args in points]
            for args, y in zip(points, values, strict=True):
                holds = not flag[i] if y is None else mp.mpf(lo[i]) <= y <= mp.mpf(hi[i])
                assert holds, f"at {args}: {y} against [{lo[i]!r}, {hi[i]!r}], flag {flag[i]}"
            first.append(values[0])
    return first
