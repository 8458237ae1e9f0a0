"""A system solved by products alone: by BiCGStab, or by a Lineax solver."""

from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
from jax import Array

from jaxnsd._program import generic
from jaxnsd._solve.linear import krylov
from jaxnsd._solve.linear.scaling import Product, Scales, probed
from jaxnsd._solve.linear.system import Solved, System, precision
from jaxnsd._solve.loops import norm, only_if


class MatrixFree(System):
    """A solve takes at most `max_iterations`. The `scales` are estimated unless they are given."""

    def __init__(
        self,
        product: Product,
        like: Array,
        is_transposable: bool,
        scales: Scales | None = None,
        max_iterations: Any = None,
    ) -> None:
        super().__init__(product, like)
        self._is_transposable = is_transposable
        self.scales = scales or probed(self._product, self._like, is_transposable)
        self._limit = krylov.max_iterations(like.size) if max_iterations is None else max_iterations
        self._tolerance = self._eps**0.5

    def _iterate(self, b: Array, rtol: Array) -> Array:
        return krylov.bicgstab(self._scaled, b, self.scales.rows, rtol, self._limit)

    def _solve(self, b: Array, rtol: Array, is_wary: bool) -> Solved:
        x = self._iterate(b, rtol)
        is_solved = self._is_solved(x, b, rtol)
        if not is_wary:
            return Solved(x, is_solved)
        is_large = self._noise(x) > self._eps**0.5 / 8 * norm(b)
        return Solved(x, only_if(is_solved & is_large, lambda _: self._is_regular(), is_solved))

    def _fit(self, b: Array, damping: Any) -> Array:
        rtol = jnp.array(precision(self._dtype), self._dtype)
        if self._is_transposable:
            return krylov.least_squares(self._product, b, damping, rtol)
        return self.scales.columns * self._iterate(b / self.scales.rows, rtol)

    def _noise(self, x: Array) -> Array:
        """What rounding `x` does to the residual."""
        return self._eps * norm(self._scaled(x * generic(x.shape, self._dtype)))

    def _is_solved(self, x: Array, b: Array, rtol: Array) -> Array:
        error, size, noise = norm(self._scaled(x) - b), norm(b), self._noise(x)
        wanted = jnp.maximum(100 * rtol, self._tolerance)
        return (error <= wanted * size + 16 * noise) & (error + noise <= size / 2)

    def _is_regular(self) -> Array:
        """Whether a solve with a generic right side of size 1 means anything."""
        b = generic(self._like.shape, self._dtype)
        x = self._iterate(b, jnp.array(0.01 / b.size**0.5, self._dtype))
        return norm(self._scaled(x) - b) + 4 * self._noise(x) < 0.05 + 0.01 * norm(b)


class ByLineax(MatrixFree):
    def __init__(
        self, product: Product, like: Array, is_transposable: bool, solver: lx.AbstractLinearSolver
    ) -> None:
        super().__init__(product, like, is_transposable)
        structure = jax.ShapeDtypeStruct(like.shape, self._dtype)
        self._operator = lx.FunctionLinearOperator(self._scaled, structure)
        self._solver, self._state = solver, solver.init(self._operator, {})
        self._tolerance = 1e-2  # The solver has tolerances of its own.

    def _iterate(self, b: Array, rtol: Array) -> Array:
        options = {"state": self._state, "throw": False}
        return lx.linear_solve(self._operator, b, self._solver, **options).value
