"""A system solved by the LU factors of its dense matrix."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from jaxnsd._abs_normal import dot
from jaxnsd._solve.linear.scaling import Scales, of_matrix
from jaxnsd._solve.linear.system import Solved, System
from jaxnsd._solve.loops import traced_once


class Dense(System):
    """Factored once, for any number of solves."""

    def __init__(self, matrix: Array, like: Array) -> None:
        super().__init__(lambda x: dot(matrix, x), like)
        self._matrix = matrix.astype(self._dtype)
        self.scales, self._balanced, self._factors = _factored(self._matrix)

    def _scaled(self, x: Array) -> Array:
        return dot(self._balanced, x)

    def _solve(self, b: Array, rtol: Array, is_wary: bool) -> Solved:
        x, y = lu_solve(self._factors, self._beside_generic(b)).T
        return Solved(x, self._trusts_factors(x, b, dot(jnp.abs(self._balanced), jnp.abs(y))))

    def _fit(self, b: Array, damping: Any) -> Array:
        return _fit(self._matrix, b, damping, self._eps)


@traced_once
def _factored(matrix: Array) -> tuple[Scales, Array, Any]:
    scales = of_matrix(matrix)
    balanced = matrix * scales.columns[None, :] / scales.rows[:, None]
    return scales, balanced, lu_factor(balanced)


@traced_once
def _fit(matrix: Array, b: Array, damping: Array, eps: float) -> Array:
    # LAPACK may not return from a matrix that is not finite.
    u, values, vt = jnp.linalg.svd(jnp.where(jnp.isfinite(matrix).all(), matrix, 0))
    # A singular value s contributes s / (s^2 + damping), or nothing if it is rounding.
    gains = 1 / (values + damping / values)
    gains = jnp.where(values > 4 * eps * values[0], gains, 0)
    return dot(gains * dot(b, u), vt)
