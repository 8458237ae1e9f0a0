"""Enclosures far from the origin, where intervals alone give `inf - inf`.

Let `t >= 2**level` measure how far out a point is. Each value is written
`factor * t**degree`, with an interval for the factor. Products add their degrees. In a sum, a term
of lower degree is scaled by a power of `1 / t`, which is small. So `x**3 - 9 * x` has the degree 3
and a factor near 1. An operation without a rule here gives its range, with the degree 0.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnsd._floats import computed_once, rounding
from jaxnsd._interval import (
    USER_RULES,
    Interval,
    IntervalInterpreter,
    flagged,
    lift,
    prepare,
    stored,
    unchecked,
)
from jaxnsd._interval.arithmetic import basic
from jaxnsd._program import REARRANGEMENTS, Op, Program, Values

# Degrees are kept to multiples of `1 / _GRID` below `_HIGHEST`, so that their arithmetic is exact.
_GRID, _HIGHEST = 256, 4096
# The highest degree of an exponential, and that of a logarithm.
_EXPONENTIAL, _LOG = 64, 1 / 16


class Growth(NamedTuple):
    """A value that lies in `range`, and also in `factor * t**degree`.

    One that tends to zero has zero in its range, though it may be known that it `is_nonzero`.
    """

    range: Interval
    factor: Interval
    degree: Array
    is_nonzero: Array


class Growths:
    """Runs a program for one `level`, which is at least 1."""

    def __init__(self, level: Array) -> None:
        self._level, self._intervals = level, IntervalInterpreter()

    def run(self, program: Program, args: Sequence[Any]) -> list[Growth]:
        program = prepare(program)
        return list(map(self._lifted, stored(program.outputs, program.run(args, self._step))))

    def value(self, whole: Interval, factor: Interval, degree: Array) -> Growth:
        """The value that lies in both, in its most useful form."""
        degree = jnp.broadcast_to(degree, whole.shape)
        is_exact = (abs(degree) < _HIGHEST) & (degree * _GRID % 1 == 0)
        narrow = flagged(basic.meet(whole, self._times(factor, degree)), whole.is_continuous)
        whole = basic.select(is_exact, narrow, whole)
        is_kept = is_exact & ((degree < 0) | (basic.magnitude(whole.lo, whole.hi) == np.inf))
        is_kept = computed_once((is_kept & (degree != 0)).astype(degree.dtype)) > 0
        factor = basic.select(is_kept, factor, whole)
        return Growth(whole, factor, jnp.where(is_kept, degree, 0), _lacks_zero(factor))

    def _times(self, x: Interval, degree: Array) -> Interval:
        """`x * t**degree`."""
        at_start = jnp.clip(jnp.exp2(degree * self._level), 2 * rounding.tiny(degree), 2.0**120)
        lo = jnp.where(degree > 0, 0.99 * at_start, degree == 0)
        hi = jnp.where(degree < 0, 1.01 * at_start, jnp.where(degree > 0, np.inf, 1))
        return basic.mul(x, unchecked(lo, hi))

    def _lifted(self, x: Any) -> Growth:
        if isinstance(x, Growth):
            return x
        x = lift(x)
        return Growth(x, x, jnp.zeros(x.shape, self._level.dtype), _lacks_zero(x))

    def _step(self, op: Op, args: Values) -> Values:
        args = stored(op.inputs, args)
        ranges = self._intervals.step(op, [x.range if isinstance(x, Growth) else x for x in args])
        is_uniform = all(x.dtype == self._level.dtype for x in (*op.inputs, *op.outputs))
        has_rule = is_uniform and op.name in _RULES and op.name not in USER_RULES
        if not has_rule or not any(isinstance(x, Growth) for x in args):
            return ranges
        args = list(map(self._lifted, args))
        pairs = zip(ranges, _RULES[op.name](self, op, *args), strict=True)
        results = [self.value(lift(whole), *x) for whole, x in pairs]
        pairs = zip(results, _keeps_nonzero(op, args), strict=False)
        # A value that is continuous is finite, so that no `exp(-inf)` or `1 / inf` is behind it.
        kept = [y._replace(is_nonzero=y.is_nonzero | (x & y.range.is_continuous)) for y, x in pairs]
        return kept or results

    def _on_factors(self, op: Op, *factors: Interval) -> Interval:
        return self._intervals.step(op, list(factors))[0]

    def _at(self, x: Growth, degree: Array) -> Interval:
        """The factor for a degree that is not lower."""
        return self._times(x.factor, x.degree - degree)

    def _moved(self, op: Op, *args: Growth) -> "Found":
        factors = self._intervals.step(op, [x.factor for x in args])
        return list(zip(factors, op.bind(*(x.degree for x in args)), strict=True))

    def _aligned(self, op: Op, x: Growth, y: Growth) -> "Found":
        """An operation that commutes with a positive scale on both operands."""
        degree = jnp.maximum(_leading(x), _leading(y))
        return [(self._on_factors(op, self._at(x, degree), self._at(y, degree)), degree)]

    def _sum(self, op: Op, x: Growth) -> "Found":
        degree = _leading(x).max(op.params["axes"], keepdims=True, initial=1 - _HIGHEST)
        return [(self._on_factors(op, self._at(x, degree)), degree.squeeze(op.params["axes"]))]

    def _dot(self, op: Op, x: Growth, y: Growth) -> "Found":
        degrees = [_leading(z).max(initial=1 - _HIGHEST) for z in (x, y)]
        return [
            (self._on_factors(op, *map(self._at, (x, y), degrees)), sum(degrees[1:], degrees[0]))
        ]

    def _exp(self, op: Op, x: Growth) -> "Found":
        """`exp(m t**k) >= t**d` if that holds at the first `t`, and the left side grows faster."""
        whole = self._times(x.factor, x.degree)
        start = basic.mignitude(whole.lo, whole.hi)
        degree = 0.99 * start * jnp.minimum(x.degree, 1 / (self._level * float(np.log(2))))
        degree = computed_once(jnp.floor(jnp.clip(jnp.nan_to_num(degree), 0, _EXPONENTIAL)))
        grows = x.factor.lo > 0
        factor = unchecked(
            grows.astype(degree.dtype), jnp.where(grows, np.inf, jnp.ones_like(degree))
        )
        return [(factor, jnp.where(degree > 0, jnp.where(grows, degree, -degree), np.nan))]

    def _log(self, op: Op, x: Growth) -> "Found":
        """For `u >= 1`, `0 <= log(u) <= p * u**(1 / p)`. Here `p` is the degree over `_LOG`."""
        most = 1.01 / _LOG * jnp.maximum(x.degree, _LOG) * jnp.maximum(x.factor.hi, 1)
        degree = jnp.where(x.range.lo >= 1, _LOG, most * np.nan)
        return [(unchecked(jnp.zeros_like(most), most), degree)]


Found = list[tuple[Interval, Array]]
"""The factor and the degree of each result. A degree of NaN says that nothing is known."""


def _lacks_zero(x: Interval) -> Array:
    return (x.lo > 0) | (x.hi < 0)


def _keeps_nonzero(op: Op, args: Sequence[Growth]) -> list[Array]:
    """For each result, or for none, where it is not zero on account of the operands."""
    if op.name in REARRANGEMENTS:
        return op.bind(*(x.is_nonzero for x in args))
    if op.name == "exp":
        return [args[0].range.is_continuous]
    if op.name in ("mul", "div", "neg", "abs", "square", "sqrt", "integer_pow"):
        return [args[0].is_nonzero & args[-1].is_nonzero]
    return []


def _leading(x: Growth) -> Array:
    """The degree, or a very low one for zero."""
    return jnp.where((x.factor.lo == 0) & (x.factor.hi == 0), 1 - _HIGHEST, x.degree)


def _homogeneous(degree: Callable[..., Array]) -> Callable[..., Found]:
    """The rule of an operation that acts on the factors, with `degree(op, *degrees)`."""

    def rule(self: Growths, op: Op, *args: Growth) -> Found:
        factor = self._on_factors(op, *(x.factor for x in args))
        return [(factor, degree(op, *(x.degree for x in args)))]

    return rule


_RULES: dict[str, Callable[..., Found]] = {
    **{name: Growths._moved for name in REARRANGEMENTS if not name.startswith("all_")},
    **dict.fromkeys(("add", "add_any", "sub", "max", "min"), Growths._aligned),
    **dict.fromkeys(("neg", "abs", "convert_element_type"), _homogeneous(lambda _, k: k)),
    "mul": _homogeneous(lambda _, k, j: k + j),
    "div": _homogeneous(lambda _, k, j: k - j),
    "square": _homogeneous(lambda _, k: 2 * k),
    "sqrt": _homogeneous(lambda _, k: k / 2),
    "integer_pow": _homogeneous(lambda op, k: op.params["y"] * k),
    "reduce_prod": _homogeneous(lambda op, k: k.sum(op.params["axes"])),
    "reduce_sum": Growths._sum,
    "dot_general": Growths._dot,
    "exp": Growths._exp,
    "log": Growths._log,
}
