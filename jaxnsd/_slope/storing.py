"""Keeping XLA from repeating work."""

from jaxnsd._interval.arithmetic.lifting import computed_once
from jaxnsd._interval.type import Interval, unchecked
from jaxnsd._program import is_float


def stored_once(x: Interval) -> Interval:
    """`x`, which XLA will not compute again for each of its uses."""
    if not is_float(x):
        return x
    return unchecked(computed_once(x.lo), computed_once(x.hi), x.is_continuous)
