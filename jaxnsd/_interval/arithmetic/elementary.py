"""Monotone functions, as a table of facts, and those that follow from them."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxnsd._interval.arithmetic import rounding
from jaxnsd._interval.arithmetic.basic import absolute, div, mul
from jaxnsd._interval.arithmetic.kernels import KERNELS
from jaxnsd._interval.arithmetic.lifting import (
    Bounds,
    empty_where,
    operation,
    rounded,
    with_slopes_of,
)
from jaxnsd._interval.arithmetic.rounding import at_least, at_most
from jaxnsd._interval.type import Interval

inf = math.inf
Pair = tuple[float, float]


def monotone(
    name: str,
    *,
    increasing: bool = True,
    domain: Pair = (-inf, inf),
    is_open: bool = False,
    image: Pair = (-inf, inf),
    through: Pair | None = None,
    is_exact: Callable[[Array, Array], Array] | None = None,
) -> Callable[[Interval], Interval]:
    """The interval version of a kernel that is continuous and monotone on its domain.

    Args:
        name: The key of the kernel.
        increasing: False for a decreasing function.
        domain: Where the function is defined.
        is_open: Whether the finite ends of the domain are outside it.
        image: Bounds on all its values.
        through: A point `(x, y)` of its graph, which is kept exact.
        is_exact: Recognizes other exact results, from an argument and its computed value.
    """
    kernel = KERNELS[name]

    @with_slopes_of(lambda t: (kernel.compute(t),) * 2)
    def at(t: Array) -> Bounds:
        value = kernel.compute(t)
        lo, hi = kernel.pad(value)
        if is_exact is not None:
            lo, hi = (jnp.where(is_exact(t, value), value, end) for end in (lo, hi))
        if through is not None:
            x, y = through
            is_above, is_below = (t >= x, t <= x) if increasing else (t <= x, t >= x)
            lo, hi = jnp.where(is_above & (lo < y), y, lo), jnp.where(is_below & (hi > y), y, hi)
        lo = at_least(lo, image[0]) if image[0] > -inf else lo
        return lo, at_most(hi, image[1]) if image[1] < inf else hi

    def formula(x: Interval) -> tuple[Array, ...]:
        if domain == (-inf, inf):
            return over(x.lo, x.hi)
        start, stop = domain
        before = jnp.less_equal if is_open else jnp.less
        # The tie turns -0 into +0.
        ends = (jnp.where(end <= start, start, at_most(end, stop)) for end in (x.lo, x.hi))
        misses, leaves = before(x.hi, start), before(x.lo, start)
        if stop < inf:
            misses, leaves = misses | before(stop, x.lo), leaves | before(stop, x.hi)
        return *empty_where(misses, *over(*ends)), ~leaves

    def over(lo: Array, hi: Array) -> Bounds:
        return (at(lo)[0], at(hi)[1]) if increasing else (at(hi)[0], at(lo)[1])

    formula.__name__ = name
    return operation(formula)


def _is_square_of(x: Array, root: Array) -> Array:
    root = at_most(root, rounding.huge(root))  # Or XLA may take sqrt(x) * sqrt(x) for x.
    return rounding.fit_in(rounding.precision(x) // 2, root) & (root * root == x)


POSITIVE, UNIT, ORIGIN = (0, inf), (-1, 1), (0, 0)

sqrt = monotone("sqrt", domain=POSITIVE, image=POSITIVE, is_exact=_is_square_of)
rsqrt = monotone(
    "rsqrt", increasing=False, domain=POSITIVE, is_open=True, image=POSITIVE, through=(1, 1)
)
cbrt = monotone("cbrt", through=ORIGIN)
exp = monotone("exp", image=POSITIVE, through=(0, 1))
exp2 = monotone("exp2", image=POSITIVE, through=(0, 1))
expm1 = monotone("expm1", image=(-1, inf), through=ORIGIN)
log = monotone("log", domain=POSITIVE, is_open=True, through=(1, 0))
log1p = monotone("log1p", domain=(-1, inf), is_open=True, through=ORIGIN)
asin = monotone("asin", domain=UNIT, through=ORIGIN)
acos = monotone("acos", increasing=False, domain=UNIT, through=(1, 0))
atan = monotone("atan", through=ORIGIN)
sinh = monotone("sinh", through=ORIGIN)
tanh = monotone("tanh", image=UNIT, through=ORIGIN)
asinh = monotone("asinh", through=ORIGIN)
acosh = monotone("acosh", domain=(1, inf), through=(1, 0))
atanh = monotone("atanh", domain=UNIT, is_open=True, through=ORIGIN)
logistic = monotone("logistic", image=(0, 1), through=(0, 0.5))
softplus = monotone("softplus", image=POSITIVE)
erf = monotone("erf", image=UNIT, through=ORIGIN)
erfc = monotone("erfc", increasing=False, image=(0, 2), through=(0, 1))
erf_inv = monotone("erf_inv", domain=UNIT, is_open=True, through=ORIGIN)
_cosh_of_size = monotone("cosh", through=(0, 1))


def cosh(x: Interval) -> Interval:
    return _cosh_of_size(absolute(x))


def in_units_of(unit: float, function: Callable[..., Interval]) -> Callable[..., Interval]:
    """`function(x) / unit`."""
    return operation(lambda *xs: div(function(*xs), rounded(unit, xs[0])))


log2 = in_units_of(math.log(2), log)
log2p1 = in_units_of(math.log(2), log1p)


@operation
def exp2m1(x: Interval) -> Interval:
    return expm1(mul(x, rounded(math.log(2), x)))
