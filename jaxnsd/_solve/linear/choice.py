"""Which way a system is solved."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax.numpy as jnp
import lineax as lx
from jax import Array

from jaxnsd._abs_normal import to_matrix
from jaxnsd._solve.linear.dense import Dense
from jaxnsd._solve.linear.matrix_free import ByLineax, MatrixFree
from jaxnsd._solve.linear.scaling import Product
from jaxnsd._solve.linear.sparse import Sparse
from jaxnsd._solve.linear.structure import Structure
from jaxnsd._solve.linear.system import System

LinearSolver = Literal["direct", "iterative"] | lx.AbstractLinearSolver
Method = LinearSolver | Structure

MAX_DIRECT = 1024
"""The largest system that is factored as a dense one by default."""


def choose(solver: Any, is_small: bool, name: str = "linear_solver") -> LinearSolver:
    """The solver that the user named, checked, or else the default for the size."""
    if solver is None:
        return "direct" if is_small else "iterative"
    if not (isinstance(solver, lx.AbstractLinearSolver) or solver in ("direct", "iterative")):
        raise ValueError(
            f'`{name}` must be "direct", "iterative" or a Lineax solver, got {solver!r}.'
        )
    return solver


def is_dense(method: Method) -> bool:
    return isinstance(method, str) and method == "direct"


def impatient(method: Method, is_factored: Array) -> Method:
    """The method that goes straight to the factors, if they were needed for a system like this."""
    if not isinstance(method, Structure):
        return method
    return dataclasses.replace(method, patience=jnp.where(is_factored, 0, method.patience))


def system_of(
    product: Product,
    like: Array,
    method: Method,
    is_transposable: bool = True,
    matrix: Callable[[], Array] | None = None,
    is_flipped: bool = False,
) -> System:
    """The system of `product`, of which `like` is a vector.

    `matrix` is a faster way to its dense form. If `is_flipped`, a structure is its transpose's.
    """
    if isinstance(method, lx.AbstractLinearSolver):
        return ByLineax(product, like, is_transposable, method)
    if isinstance(method, Structure):
        if is_transposable or not method.long_rows.size:
            return Sparse(product, like, is_transposable, method, is_flipped)
    elif method == "direct":
        return Dense(matrix() if matrix else to_matrix(product, like.size, like.dtype), like)
    return MatrixFree(product, like, is_transposable)
