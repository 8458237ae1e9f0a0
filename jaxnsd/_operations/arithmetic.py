"""Sums, products, powers and roots."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsd._floats import rounding
from jaxnsd._operations import kernels
from jaxnsd._operations.kernels import Kernel, most_accurate, opaque
from jaxnsd._operations.record import (
    NOT_NEGATIVE,
    ORIGIN,
    POSITIVE,
    REALS,
    Kind,
    Pole,
    decreasing,
    family,
    increasing,
    inf,
    smooth,
)
from jaxnsd._program import Op


def _cbrt(x: Array) -> Array:
    """With a Newton step. In a small loop, JAX 0.10 takes `x ** (1/3)`, which is off by 60 eps."""
    y = most_accurate(lax.cbrt)(x)
    return jnp.where((y == 0) | jnp.isinf(y), y, y - (y - x / (y * y)) / 3)


def _is_square_of(x: Array, root: Array) -> Array:
    root = opaque(root)  # Or XLA may take sqrt(x) * sqrt(x) for x.
    return rounding.fit_in(rounding.precision(x) // 2, root) & (root * root == x)


def _power_by_base(_: Array, x: Array, n: Array) -> Array:
    n = n.astype(x.dtype)
    return n * lax.pow(x, n - 1)


def _horner(op: Op, x: Array, *coefficients: Array) -> Array:
    total = functools.reduce(lambda total, c: total * x + c, coefficients[::-1])
    return jnp.broadcast_to(total, op.outputs[0].shape)


_AT_ZERO = Pole(0, 0.0)

RECORDS = [
    *family(
        "add add_any sub neg convert_element_type", Kind.LINEAR, is_elementwise=True, domain=REALS
    ),
    *family("complex conj imag real reduce_precision", Kind.LINEAR, is_elementwise=True),
    smooth("mul", lambda y, x, z: z, lambda y, x, z: x, domain=REALS),
    smooth("div", lambda y, x, z: 1 / z, lambda y, x, z: -y / z, pole=Pole(1, 0.0)),
    smooth("square", lambda y, x: 2 * x, domain=REALS),
    smooth("one_minus_square", lambda y, x: -2 * x, domain=REALS),
    smooth("fma", domain=REALS, formula=lambda op, x, y, z: x * y + z),
    smooth("fmuladd", domain=REALS, formula=lambda op, x, y, z: x * y + z),
    smooth("polynomial", domain=REALS, formula=_horner),
    smooth("integer_pow", pole=_AT_ZERO),  # For a negative exponent: see `record_of`.
    smooth(
        "pow",
        _power_by_base,
        lambda y, x, n: lax.log(x) * y,
        pole=_AT_ZERO,
        kernel=Kernel(lax.pow, 4, np.power, lowest=0),
    ),
    increasing(
        "sqrt",
        lambda y, x: 0.5 / y,
        NOT_NEGATIVE,
        image=(0, inf),
        pole=_AT_ZERO,
        kernel=Kernel(kernels.sqrt, 1, np.sqrt, is_exact=_is_square_of),
        inverse=lax.square,
    ),
    decreasing(
        "rsqrt",
        lambda y, x: -0.5 * y**3,
        POSITIVE,
        image=(0, inf),
        through=(1, 1),
        pole=_AT_ZERO,
        kernel=Kernel(most_accurate(lax.rsqrt), 4, lambda x: 1 / np.sqrt(x)),
        inverse=lambda y: y**-2,
        arb="rsqrt",
    ),
    increasing(
        "cbrt",
        lambda y, x: y**-2 / 3,
        REALS,
        through=ORIGIN,
        pole=_AT_ZERO,
        kernel=Kernel(kernels.in_place_of(lax.cbrt, _cbrt), 6, np.cbrt),
        inverse=lambda y: y**3,
    ),
]
