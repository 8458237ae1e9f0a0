"""Every elementwise rule for floats against mpmath, on both tiers and in a rolled program."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxnsd import Interval, interval
from jaxnsd._interval.arithmetic.activations import ACTIVATIONS
from jaxnsd._interval.arithmetic.table import ELEMENTWISE_RULES
from jaxnsd._interval.type import empty

from ..quick import always_rolled
from .exact import EXACT, cases
from .oracle import assert_encloses, boxes, rounded_value
from .test_integers import ONLY_FOR_INTEGERS

# They are no functions of real numbers: test_rounding.py checks them against the float grid.
ON_THE_GRID = {"convert_element_type", "reduce_precision", "nextafter"}
RULES = ELEMENTWISE_RULES | ACTIVATIONS
COUNT = 180


def rule_of(name):
    key, *parameter = name.split()
    if not parameter:
        return RULES[key]
    n = int(*parameter)
    return {
        "integer_pow": lambda x: RULES[key](x, y=n),
        "round": lambda x: RULES[key](x, rounding_method=lax.RoundingMethod(n)),
        "polygamma": lambda x: RULES[key](Interval(n, n, dtype=x.dtype), x),
    }[key]


def check(name, rule, dtype, count=COUNT):
    arity, exact = EXACT[name]
    rng = np.random.default_rng(list(name.encode()))
    args, members = zip(*(boxes(dtype, count, rng) for _ in range(arity)), strict=True)
    result = rule(*args)
    is_test = name.removesuffix("_to") in ("eq", "ne", "lt", "le", "gt", "ge", "is_finite")
    assert result.dtype == (bool if is_test else dtype)
    values = assert_encloses(result, exact, members)

    # Thin boxes of moderate size give thin results.
    lo, hi, eps = np.asarray(result.lo, float), np.asarray(result.hi, float), jnp.finfo(dtype).eps
    moderate = np.all([(abs(m[0]) > 0.01) & (abs(m[0]) < 10) for m in members], axis=0)
    for i in np.flatnonzero(
        moderate[: count // 3] & np.asarray(result.is_continuous)[: count // 3]
    ):
        if abs(values[i]) < 1e3:
            assert hi[i] - lo[i] <= 2e3 * float(eps) * (abs(values[i]) + 1), [
                m[0, i] for m in members
            ]

    for k in range(arity):
        nothing = rule(*args[:k], empty((count,), dtype), *args[k + 1 :])
        assert not nothing.is_continuous.any()
        if is_test:
            assert not nothing.lo.any() and nothing.hi.all()
        elif name not in ("leaky_relu", "elu", "celu") or k == 0:
            assert np.isnan(np.array([nothing.lo, nothing.hi], float)).all()


@functools.cache
def on_a_grid(name):
    """Wide boxes with ends on a grid that holds every kink, and the extreme values on that grid."""
    arity, exact = EXACT[name]
    rng, step = np.random.default_rng(0), 1 / 32 if arity == 1 else 1 / 4
    lo = rng.integers(-12, 12, (COUNT, arity)) / 4
    hi = lo + rng.integers(0, 7 if arity < 3 else 3, lo.shape) / 4
    at = functools.cache(functools.partial(rounded_value, exact))
    grid = lambda a, b: itertools.product(*map(np.arange, a, b + step / 2, [step] * arity))
    values = [[at(*x) for x in grid(a, b)] for a, b in zip(lo, hi, strict=True)]
    return lo.T, hi.T, np.array([[np.min(ys), np.max(ys)] for ys in values]).T


# Where a rule gives the exact range, if not everywhere. Elsewhere an operand occurs twice.
SHARP = {
    **dict.fromkeys(("lgamma", "digamma", "polygamma 0", "polygamma 1"), lambda lo, hi: lo[0] > 0),
    **dict.fromkeys(("celu", "squareplus"), lambda lo, hi: (lo[1] == hi[1]) & (lo[1] > 0)),
}


def check_range(name, rule, dtype):
    lo, hi, (least, most) = on_a_grid(name)
    result = rule(*map(Interval, lo.astype(dtype), hi.astype(dtype)))
    below, above = np.asarray(result.lo, float), np.asarray(result.hi, float)
    is_defined = abs(least) + abs(most) < 1e30
    assert ((below <= least) & (most <= above))[is_defined].all()
    # Across a pole, the grid misses the extremes. It passes a smooth one within 1/64.
    is_sharp = np.asarray(result.is_continuous) | (above - below < np.inf) & (len(lo) == 1)
    is_sharp &= is_defined & SHARP.get(name, lambda *_: True)(lo, hi)
    room = 2e3 * np.finfo(dtype).eps * (1 + abs(least) + abs(most))
    room += 2e-4 * (name in ("sin", "cos", "silu", "mish", "lgamma", "bessel_i1e"))
    is_wide = is_sharp & ~((least - below <= room) & (above - most <= room))
    assert is_sharp.sum() >= 5
    assert not is_wide.any(), [
        x[..., is_wide.argmax()] for x in (lo, hi, below, above, least, most)
    ]


NAMES = cases(RULES.keys() - ONLY_FOR_INTEGERS - ON_THE_GRID, EXACT)


@pytest.mark.parametrize("name", NAMES)
def test_encloses_the_exact_value(name, dtype, strict, jit):
    rule = jit(rule_of(name))
    check(name, rule, dtype)
    check_range(name, rule, dtype)


@pytest.mark.parametrize("part", range(8))
def test_every_rule_in_a_rolled_program(part, dtype):
    """XLA compiles a loop's elementary functions by another route. The others have loops inside."""
    names = [name for name in NAMES if not name.startswith(("igamma", "log_ndtr", "ndtri"))][
        part::8
    ]
    every = lambda *xs: {name: rule_of(name)(*xs[: EXACT[name][0]]) for name in names}
    loop = jax.jit(jax.vmap(always_rolled(every)))
    for name in names:
        rule = lambda *xs, name=name: loop(*xs, *xs[:1] * (3 - len(xs)))[name]
        check(name, rule, dtype)
        check_range(name, rule, dtype)


def test_a_cube_root_in_a_small_scan(dtype):
    x, members = boxes(dtype, COUNT, np.random.default_rng(0))
    found = jax.jit(interval(lambda x: lax.map(jnp.cbrt, x)))(x)
    assert_encloses(found, EXACT["cbrt"][1], [members])


def test_products_with_literals_and_masks(dtype, jit):
    info = np.finfo(dtype)
    factors = np.array([1, -2, 0.5, 3, -0.1, 2.0**100, 2.0**-100, info.tiny, -info.max], dtype)
    x, members = boxes(dtype, COUNT, np.random.default_rng(0))
    f = lambda x, *tests: [*(x * c for c in factors), *(x * t.astype(dtype) for t in tests)]
    results = jit(interval(f))(x, np.True_, np.False_)
    for c, result in zip([*factors.tolist(), 1, 0], results, strict=True):
        assert_encloses(result, lambda x, c=c: x * c, [members])
    for c, result in zip(factors[:3], jit(interval(f))(Interval(3, 5, dtype=dtype)), strict=False):
        assert [result.lo, result.hi] == sorted([3 * c, 5 * c])


@pytest.mark.parametrize("half", [jnp.float16, jnp.bfloat16])
@pytest.mark.parametrize("name", ["add", "mul", "div", "exp", "log", "sin", "cosh", "pow", "silu"])
def test_half_precision(name, half, strict):
    check(name, jax.jit(rule_of(name)), np.dtype(half))
