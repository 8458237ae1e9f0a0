"""Scales for the rows and columns of a matrix, from the sizes of its products.

Sinkhorn's iteration divides the rows by their sizes, then the columns by theirs, and so on. Its
limit does not depend on the units of the equations or of the unknowns. That is not so for a scaling
by the largest entries, which may leave two rows with their only large entries in the same column.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsd._abs_normal import dot, transposed
from jaxnsd._program import generic

Product = Callable[[Array], Array]
Sizes = Callable[[Array, Any], Array]
"""The sizes along one axis, from weights along the other and the number of the round."""

_PROBES = 16


class _Effort(NamedTuple):
    """Columns whose sizes are within a factor `tolerated` of 1 are left alone.

    Otherwise they are brought within the factor `sought`, in at most so many `rounds`.
    """

    tolerated: float
    sought: float
    rounds: int


# Iterations need better scales than factors do. But each round of theirs is dear, so the sqrt(n)
# of a dense column must not set them off.
_FOR_FACTORS, _FOR_ITERATIONS = _Effort(32, 2, 32), _Effort(1000, 1.3, 200)


class Scales(NamedTuple):
    """The scaled matrix has the entries `A[i, j] * columns[j] / rows[i]`, and rows of size 1."""

    rows: Array
    columns: Array

    @staticmethod
    def ones(like: Array, num_rows: int | None = None) -> "Scales":
        return Scales(jnp.ones_like(like, shape=num_rows), jnp.ones_like(like))


def equilibrated(
    row_sizes: Sizes, column_sizes: Sizes, ones: Scales, effort: _Effort = _FOR_FACTORS
) -> Scales:
    widest = float(jnp.finfo(ones.rows.dtype).max) ** 0.4
    or_one = lambda sizes: jnp.where(sizes > 0, sizes, 1)

    def improve(state: tuple[int, Scales, Array]) -> tuple[int, Scales, Array]:
        rounds, scales, sizes = state
        columns = lax.clamp(1 / widest, scales.columns / sizes, widest)
        rows = or_one(row_sizes(columns, rounds))
        return rounds + 1, Scales(rows, columns), or_one(columns * column_sizes(1 / rows, rounds))

    def goes_on(state: tuple[int, Scales, Array]) -> Array:
        rounds, _, sizes = state
        spread = jnp.max(jnp.maximum(sizes, 1 / sizes), initial=1)
        is_wide = (spread > effort.tolerated) | ((spread > effort.sought) & (rounds > 1))
        return (rounds == 0) | (is_wide & (rounds < effort.rounds))

    return lax.while_loop(goes_on, improve, (0, ones, ones.columns))[1]


def of_matrix(matrix: Array, beside: Any = 0, has_say: Any = True) -> Scales:
    """`beside` is a further column, which is not scaled. Rows that `has_say` shape the columns."""
    sizes, (m, n) = jnp.abs(matrix), matrix.shape
    ones = Scales(jnp.ones(m, matrix.dtype), jnp.ones(n, matrix.dtype))
    row_sizes = lambda weights, _: dot(sizes, weights) + abs(beside)
    return equilibrated(row_sizes, lambda weights, _: dot(_kept(has_say, weights), sizes), ones)


def _kept(has_say: Any, weights: Array) -> Array:
    return weights if has_say is True else jnp.where(has_say, weights, 0)


def probed(
    product: Product, like: Array, is_transposable: bool, beside: Any = 0, has_say: Any = True
) -> Scales:
    """Like `of_matrix`, by products alone. The columns are scaled only if it is transposable."""
    ones = Scales.ones(like, np.size(beside) if np.ndim(beside) else None)
    row_sizes = lambda weights, i: _lengths(product, weights, i, beside * ones.rows)
    if not is_transposable:
        return equilibrated(row_sizes, lambda *_: jnp.zeros_like(like), ones)
    adjoint = transposed(product, like.size, like.dtype)
    column_sizes = lambda w, i: _lengths(adjoint, _kept(has_say, w), i, jnp.zeros_like(like))
    return equilibrated(row_sizes, column_sizes, ones, _FOR_ITERATIONS)


def _lengths(product: Product, weights: Array, seed: Any, beside: Array) -> Array:
    """Rough lengths of the rows, once the columns are multiplied by `weights`.

    For a vector s of random signs, (row . s)^2 has the mean |row|^2. The entries used are near +-1
    but not equal in size, so that a row such as (1, -1) cannot cancel.
    """

    def add(i: Array, total: Array) -> Array:
        direction = generic(weights.shape, weights.dtype, seed * _PROBES + i)
        return jnp.hypot(total, product(weights * (direction + 7 * jnp.sign(direction)) / 8))

    return lax.fori_loop(0, _PROBES, add, jnp.abs(beside) * _PROBES**0.5) / _PROBES**0.5
