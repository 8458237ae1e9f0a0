"""The values at the point itself, which tell what is singular there from what is only small.

A pole whose operand is 1e-12 bends within 1e-12, and the steps must be shorter than that. One whose
operand is 0 is what the steps are taken for. But rounding turns such a zero into a small number, as
in `1 - c**2` for a cosine c. So at the point, a result that is no larger than its own rounding
error is taken for 0.

A value that is NaN at the point is unknown there. Its limit is then extrapolated from the steps.
"""

import math
from typing import Any

import jax.numpy as jnp

from jaxnsd._clarke.core.singular import EDGES, SPECTRA, rounding_of, spectral_gap
from jaxnsd._clarke.extrapolation.richardson import significant_limit
from jaxnsd._clarke.extrapolation.wide import bind_wide
from jaxnsd._program import Op, Values

SUMS = frozenset({"add", "add_any", "sub"})
# A longer sum seldom cancels, and the test would cost another matrix product.
_MOST_TERMS = 64


def limit_of(lanes: Any) -> Any:
    """The limit of a value, given it at the point and at the steps. An infinite one has no sign."""
    here, a, b, c = lanes
    diverges = (abs(c - b) > 0.9 * abs(b - a)) & (abs(c) > abs(a) + 1e-3 * abs(c))
    return jnp.where(
        jnp.isnan(here), jnp.where(diverges, jnp.inf, significant_limit([a, b, c])), here
    )


def can_cancel(op: Op) -> bool:
    if op.name == "dot_general":
        (axes, _), _ = op.params["dimension_numbers"]
        return math.prod(op.inputs[0].shape[axis] for axis in axes) <= _MOST_TERMS
    return op.name in {*SUMS, *EDGES, "reduce_sum", "one_minus_square", "sin", "cos", "tan", "log"}


def cleaned(op: Op, args: Values, result: Any) -> Any:
    """The `result` at the point of an operation that `can_cancel`, without its rounding noise."""
    rounding, x = rounding_of(op.outputs[0]), args[0]
    if op.name in EDGES:
        return jnp.where(abs(abs(x) - 1) <= rounding, bind_wide(op, [jnp.sign(x)])[0], result)
    return jnp.where(abs(result) < rounding * size_of_terms(op, args), 0, result)


def size_of_terms(op: Op, args: Values) -> Any:
    """The number to which the rounding error of an operation that `can_cancel` is relative."""
    if op.name in SUMS:
        return abs(args[0]) + abs(args[1])
    if op.name in ("reduce_sum", "dot_general"):
        return bind_wide(op, [abs(x).astype(x.dtype) for x in args])[0].real
    return 1 if op.name in ("log", "one_minus_square", *EDGES) else abs(args[0])


def cleaned_spectrum(op: Op, values: Any) -> Any:
    """Eigenvalues or singular values, equal or zero where they are so to rounding."""
    close = spectral_gap(values, op.outputs[SPECTRA[op.name]])
    # No step could be short enough for a smaller gap.
    close = jnp.maximum(close, 1e-12 * abs(values).max(-1, keepdims=True))
    is_same = abs(values[..., None] - values[..., None, :]) <= close[..., None]
    values = jnp.take_along_axis(values, jnp.argmax(is_same, -1), -1)
    return jnp.where(abs(values) <= close, 0, values)


def if_continuous(lanes: Any) -> Any:
    """The value at the point, or NaN if the steps do not lead to it, as eigenvectors may not."""
    here, far, _, near = lanes
    return jnp.where(abs(here - near) <= abs(far - near) + 1e-12 * abs(near), here, jnp.nan)
