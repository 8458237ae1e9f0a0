"""Operations written in terms of simpler ones, as ordinary JAX functions of `(op, *operands)`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsd._interval.rules.sums import SHORT, flattened, unstacked
from jaxnsd._program import Op


def _reduce_prod(op: Op, x: Array) -> Array:
    """A balanced tree of products."""
    if 0 < math.prod(x.shape[i] for i in op.params["axes"]) <= SHORT:
        factors = unstacked(x, op.params["axes"])
        while len(factors) > 1:
            factors = [*factors[2:], factors[0] * factors[1]]
        return factors[0]
    x = flattened(x, op.params["axes"])
    if not x.shape[-1]:
        return jnp.ones(x.shape[:-1], x.dtype)
    odd_ones = []
    while (size := x.shape[-1]) > 1:
        odd_ones += [x[..., -1]] * (size % 2)
        x = x[..., : size // 2] * x[..., size // 2 : size // 2 * 2]
    return functools.reduce(lax.mul, odd_ones, x[..., 0])


def cumulative(combine: Callable[[Array, Array], Array]) -> Callable[[Op, Array], Array]:
    return lambda op, x: lax.associative_scan(combine, x, op.params["reverse"], op.params["axis"])


def windows(op: Op, x: Array, fill: float) -> Array:
    """The elements of each window of a pooling operation, along a new last axis."""
    ones = (1,) * x.ndim
    gaps, dilation = (op.params.get(key) or ones for key in ("base_dilation", "window_dilation"))
    sizes, strides = op.params["window_dimensions"], op.params["window_strides"]
    padding = [(*ends, gap - 1) for ends, gap in zip(op.params["padding"], gaps, strict=True)]
    x = lax.pad(x, np.asarray(fill, x.dtype), padding)[..., None]
    for axis, size in enumerate(sizes):
        reach = (size - 1) * dilation[axis]
        length = max(x.shape[axis] - reach, 0)
        starts = (min(k * dilation[axis], x.shape[axis]) for k in range(size))
        parts = [lax.slice_in_dim(x, i, i + length, strides[axis], axis) for i in starts]
        x = jnp.stack(parts, -1).reshape(*parts[0].shape[:-1], x.shape[-1] * size)
    return x


def _pick_in_windows(op: Op, values: Array, keys: Array) -> Array:
    """In each window, the value at the first extreme key: the derivative of pooling."""
    is_max = op.params["select_prim"].name == "ge"
    keys = windows(op, keys if is_max else -keys, -np.inf)
    index = lax.broadcasted_iota(np.int32, keys.shape, keys.ndim - 1)
    is_picked = index == lax.argmax(keys, keys.ndim - 1, np.int32)[..., None]
    return jnp.where(is_picked, windows(op, values, 0), 0).sum(-1)


def _select_and_scatter_add(op: Op, source: Array, keys: Array) -> Array:
    return jax.vjp(lambda values: _pick_in_windows(op, values, keys), keys)[1](source)[0]


def _triangular_solve(op: Op, a: Array, b: Array) -> Array:
    is_unit = int(op.params["unit_diagonal"])
    a = jnp.tril(a, -is_unit) if op.params["lower"] else jnp.triu(a, is_unit)
    a = a + jnp.broadcast_to(is_unit * jnp.eye(a.shape[-1], dtype=a.dtype), a.shape)
    a = a.mT if op.params["transpose_a"] else a
    return jnp.linalg.solve(a, b) if op.params["left_side"] else jnp.linalg.solve(a.mT, b.mT).mT


def _scatter_mul(op: Op, operand: Array, indices: Array, updates: Array) -> Array:
    """Updates that may collide take turns."""
    numbers, mode = op.params["dimension_numbers"], op.params["mode"]
    ones = jnp.ones_like(operand)
    if op.params["unique_indices"]:
        return operand * lax.scatter(
            ones, indices, updates, numbers, unique_indices=True, mode=mode
        )

    def multiply(product: Array, k: Array) -> tuple[Array, None]:
        is_turn = jnp.arange(updates.size).reshape(updates.shape) == k
        send = lambda x: lax.scatter_add(
            0 * ones, indices, jnp.where(is_turn, x, 0), numbers, mode=mode
        )
        return product * (send(updates) + (1 - send(jnp.ones_like(updates)))), None

    return lax.scan(multiply, operand, jnp.arange(updates.size))[0]


EXPANSIONS: dict[str, Callable[..., Any]] = {
    "reduce_prod": _reduce_prod,
    "cumprod": cumulative(lax.mul),
    "cumlogsumexp": cumulative(jnp.logaddexp),
    "select_and_gather_add": _pick_in_windows,
    "select_and_scatter_add": _select_and_scatter_add,
    "triangular_solve": _triangular_solve,
    "scatter-mul": _scatter_mul,
}


def _polynomial(op: Op, x: Array, *coefficients: Array) -> Array:
    horner = functools.reduce(lambda total, c: total * x + c, coefficients[::-1])
    return jnp.broadcast_to(horner, op.outputs[0].shape)


# These have interval rules of their own, and are expanded only for other purposes.
POLYNOMIALS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("fma", "fmuladd"), lambda op, x, y, z: x * y + z),
    "polynomial": _polynomial,
}
