"""What all the ways of solving a system share.

A piece of a piecewise-linear map is often singular: a ReLU that is off gives a row of zeros. So
each solve also says whether its x is a solution. A small residual does not show that. In rounded
arithmetic a singular system seldom fails, but has a huge x, and rounding that x changes the
residual by about eps |A| |x|, as much as b itself. A solution therefore needs both its residual and
this noise well below |b|. Where that fails, the least-squares fit is still a useful step.

Systems are solved and judged with their rows and columns scaled, so that units play no part.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnsd._program import generic
from jaxnsd._solve.linear.scaling import Product, Scales
from jaxnsd._solve.loops import largest, norm, only_if


def precision(dtype: Any) -> float:
    """The relative accuracy to ask of a solver: three quarters of the digits."""
    return float(jnp.finfo(dtype).eps) ** 0.75


class Solved(NamedTuple):
    x: Array
    is_solved: Array
    is_factored: Any = False  # Whether sparse factors gave it, to the last digits.


class System(abc.ABC):
    """The matrix of `product`. `like` is a vector of it. A subclass sets the `scales`."""

    scales: Scales

    def __init__(self, product: Product, like: Array) -> None:
        self._dtype = like.dtype if like.dtype.itemsize >= 4 else jnp.dtype("float32")
        self._eps, self._like = float(jnp.finfo(like.dtype).eps), like.astype(self._dtype)
        self._product = lambda x: product(x.astype(like.dtype)).astype(self._dtype)

    @abc.abstractmethod
    def _solve(self, b: Array, rtol: Array, is_wary: bool) -> Solved:
        """`solve` for the scaled matrix. If `is_wary`, a large x needs a regular matrix."""

    @abc.abstractmethod
    def _fit(self, b: Array, damping: Any) -> Array:
        """`damped`, for a `b` of size 1."""

    def _is_solved(self, x: Array, b: Array, rtol: Array) -> Array:
        """Whether a fit is a solution for the scaled matrix. After failed factors it is not."""
        return jnp.array(False)

    def solve(self, b: Array, rtol: Any = 0.0, is_wary: bool = False) -> Solved:
        """x, and whether it is a solution: to `rtol`, or nearly as well as rounding allows."""
        rtol = jnp.maximum(jnp.asarray(rtol, self._dtype), precision(self._dtype))
        unit, restore = self._normalised(b.astype(self._dtype) / self.scales.rows)
        found = self._solve(unit, rtol, is_wary)
        return found._replace(x=(self.scales.columns * restore(found.x)).astype(b.dtype))

    def solve_or_fit(self, b: Array, rtol: Any = 0.0) -> Solved:
        """Like `solve`, but where that fails, x is the least-squares fit of least length."""
        x, is_solved, is_factored = self.solve(b, rtol, is_wary=True)

        def fit(_: Any) -> tuple[Array, Array]:
            x, (rows, columns) = self.damped(b, 0.0), self.scales
            scaled = x.astype(self._dtype) / columns, b.astype(self._dtype) / rows
            return x, self._is_solved(*scaled, jnp.asarray(rtol, self._dtype))

        return Solved(
            *only_if(~is_solved & jnp.isfinite(b).all(), fit, (x, is_solved)), is_factored
        )

    def damped(self, b: Array, damping: Any) -> Array:
        """The x that minimises |A x - b|^2 + damping |x|^2."""
        unit, restore = self._normalised(b.astype(self._dtype))
        return restore(self._fit(unit, jnp.asarray(damping, self._dtype))).astype(b.dtype)

    def _normalised(self, b: Array) -> tuple[Array, Callable[[Array], Array]]:
        """`b` scaled to a largest entry of 1, against overflow, and the way back for x."""
        top = largest(b)
        scale = jnp.where(top > 0, top, 1)
        return b / scale, lambda x: x * scale

    def _scaled(self, x: Array) -> Array:
        return self._product(self.scales.columns * x) / self.scales.rows

    def _beside_generic(self, b: Array) -> Array:
        return jnp.stack([b, generic(b.shape, b.dtype)], axis=1)

    def _trusts_factors(self, x: Array, b: Array, terms: Array) -> Array:
        """Whether x is a solution. `terms` is |A| |y|, where y solves a generic system of size 1.

        Such a solve means something if eps |A| |y| is well below 1.
        """
        return (norm(self._scaled(x) - b) <= norm(b) / 2) & (self._eps * largest(terms) < 0.05)
