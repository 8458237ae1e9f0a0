"""Every float rule against mpmath, under jit."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from jaxnsd import Interval
from jaxnsd._interval.arithmetic.activations import ACTIVATIONS
from jaxnsd._interval.arithmetic.table import ELEMENTWISE
from jaxnsd._interval.type import empty

from .oracle import assert_encloses, boxes

add = functools.partial(mp.fadd, exact=True)
capped = lambda f, cap: lambda x: f(max(min(x, cap), -cap))
exp, expm1 = capped(mp.exp, 1e4), capped(mp.expm1, 1e4)
softplus = lambda x: max(x, 0) + mp.log1p(exp(-abs(x)))
logistic = lambda x: 1 / (1 + exp(-x))


def remainder(x, y):
    with mp.workprec(2200):
        return x - mp.sign(x) * mp.floor(abs(x / y)) * abs(y)


def power(x, y):
    if x < 0:
        return power(-x, y) * (-1) ** int(y) if mp.isint(y) else mp.nan
    return x**y if x == 0 or abs(y * mp.log(x)) < 1e4 else exp(y * mp.log(x))


def gamma_like(f, reflect):
    """mpmath is slow far to the left."""
    return lambda x: mp.nan if x <= 0 and mp.isint(x) else f(x) if x > -20 else reflect(x, f(1 - x))


UNARY = {
    **{
        name: getattr(mp, name)
        for name in """sqrt log log1p sin cos tan asin acos atan asinh acosh atanh sinpi cospi sign
        floor ceil""".split()  # noqa: SIM905
    },
    **{name: capped(getattr(mp, name), 1e3) for name in ("sinh", "cosh", "tanh", "erf", "erfc")},
    "neg": lambda x: -x,
    "abs": abs,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: add(1, -x * x),
    "rsqrt": lambda x: 1 / mp.sqrt(x),
    "cbrt": lambda x: mp.sign(x) * mp.cbrt(abs(x)),
    "exp": exp,
    "expm1": expm1,
    "exp2": lambda x: power(mp.mpf(2), x),
    "exp2m1": lambda x: expm1(x * mp.ln2),
    "log2": lambda x: mp.log(x) / mp.ln2,
    "log2p1": lambda x: mp.log1p(x) / mp.ln2,
    "logistic": logistic,
    "erf_inv": lambda x: mp.erfinv(x) if abs(x) > 1e-20 else x * mp.sqrt(mp.pi) / 2,
    "tanpi": lambda x: mp.sinpi(x) / mp.cospi(x),
    "asinpi": lambda x: mp.asin(x) / mp.pi,
    "acospi": lambda x: mp.acos(x) / mp.pi,
    "atanpi": lambda x: mp.atan(x) / mp.pi,
    "lgamma": gamma_like(
        lambda x: mp.loggamma(x).real, lambda x, y: mp.log(mp.pi / abs(mp.sinpi(x))) - y
    ),
    "digamma": gamma_like(mp.digamma, lambda x, y: y - mp.pi * mp.cospi(x) / mp.sinpi(x)),
    "trigamma": gamma_like(lambda x: mp.psi(1, x), lambda x, y: (mp.pi / mp.sinpi(x)) ** 2 - y),
    **{f"power {n}": lambda x, n=n: x**n for n in (-3, -2, 0, 3, 6, 41)},
    "softplus": softplus,
    "log_sigmoid": lambda x: -softplus(-x),
    "soft_sign": lambda x: x / (1 + abs(x)),
    "log1mexp": lambda x: mp.log(-expm1(-x)) if x < 1 else mp.log1p(-exp(-x)),
    "silu": lambda x: x * logistic(x),
    "mish": lambda x: x * capped(mp.tanh, 1e3)(softplus(x)),
    "hard_silu": lambda x: x * min(max(x + 3, 0), 6) / 6,
}
BINARY = {
    "add": add,
    "sub": lambda x, y: add(x, -y),
    "mul": lambda x, y: x * y,
    "div": lambda x, y: x / y,
    "rem": remainder,
    "pow": power,
    "max": max,
    "min": min,
    "atan2": mp.atan2,
    "atan2pi": lambda y, x: mp.atan2(y, x) / mp.pi,
    "hypot": mp.hypot,
    "logaddexp": lambda x, y: max(x, y) + softplus(-abs(x - y)),
    "logaddexp2": lambda x, y: max(x, y) + softplus(-abs(x - y) * mp.ln2) / mp.ln2,
    "leaky_relu": lambda x, a: x if x >= 0 else a * x,
    "elu": lambda x, a: x if x >= 0 else a * expm1(x),
    "celu": lambda x, a: x if x >= 0 else a * expm1(x / a),
    "squareplus": lambda x, b: (
        (x + mp.sqrt(x * x + b)) / 2 if x >= 0 else b / (2 * (mp.sqrt(x * x + b) - x))
    ),
}
TERNARY = {
    "fma": lambda x, y, z: add(x * y, z),
    "polynomial": lambda x, a, b: add(x * b, a),
    "clamp": lambda a, x, b: min(max(x, a), b),
}
CASES = {
    name: (arity, exact)
    for arity, table in enumerate([UNARY, BINARY, TERNARY], start=1)
    for name, exact in table.items()
}
RULES = {
    **ELEMENTWISE,
    **ACTIVATIONS,
    **{name: lambda x, n=int(name[6:]): x**n for name in UNARY if name.startswith("power ")},
    "trigamma": lambda x: ELEMENTWISE["polygamma"](Interval(1, 1, dtype=x.dtype), x),
}


def check(name, dtype, count=180):
    arity, exact = CASES[name]
    rng = np.random.default_rng(list(name.encode()))
    args, members = zip(*(boxes(dtype, count, rng) for _ in range(arity)), strict=True)
    result = jax.jit(RULES[name])(*args)
    assert result.dtype == dtype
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
        nothing = jax.jit(RULES[name])(*args[:k], empty((count,), dtype), *args[k + 1 :])
        assert not nothing.is_continuous.any()
        if name not in ("leaky_relu", "elu", "celu") or k == 0:
            assert np.isnan(np.array([nothing.lo, nothing.hi], float)).all()


@pytest.mark.parametrize("name", CASES)
def test_encloses_the_exact_value(name, dtype, strict):
    check(name, dtype)


@pytest.mark.parametrize("half", [jnp.float16, jnp.bfloat16])
@pytest.mark.parametrize("name", ["add", "mul", "div", "exp", "log", "sin", "cosh", "pow", "silu"])
def test_half_precision(name, half, strict):
    check(name, np.dtype(half))
