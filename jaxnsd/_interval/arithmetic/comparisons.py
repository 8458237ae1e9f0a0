"""Comparisons, of any dtype. One that is undecided is [False, True], and may jump."""

import jax.numpy as jnp
from jax import Array

from jaxnsd._interval.arithmetic.lifting import operation
from jaxnsd._interval.type import Interval

Verdict = tuple[Array, Array, Array]


def _verdict(always: Array, never: Array, *operands: Interval) -> Verdict:
    for x in operands:
        always, never = always & ~x.is_empty, never & ~x.is_empty
    return always, ~never, always | never


def _is_same_point(x: Interval, y: Interval) -> Array:
    return (x.lo == y.hi) & (x.hi == y.lo)


def _is_apart(x: Interval, y: Interval) -> Array:
    return (x.hi < y.lo) | (y.hi < x.lo)


@operation
def lt(x: Interval, y: Interval) -> Verdict:
    return _verdict(x.hi < y.lo, x.lo >= y.hi, x, y)


@operation
def le(x: Interval, y: Interval) -> Verdict:
    return _verdict(x.hi <= y.lo, x.lo > y.hi, x, y)


def gt(x: Interval, y: Interval) -> Interval:
    return lt(y, x)


def ge(x: Interval, y: Interval) -> Interval:
    return le(y, x)


@operation
def eq(x: Interval, y: Interval) -> Verdict:
    return _verdict(_is_same_point(x, y), _is_apart(x, y), x, y)


@operation
def ne(x: Interval, y: Interval) -> Verdict:
    return _verdict(_is_apart(x, y), _is_same_point(x, y), x, y)


@operation
def is_finite(x: Interval) -> Verdict:
    """Undecided on an unbounded interval, which may stand for a stored infinity."""
    return _verdict(jnp.isfinite(x.lo) & jnp.isfinite(x.hi), jnp.zeros(x.shape, bool))
