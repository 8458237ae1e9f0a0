"""A system whose entries are read off a few products, and then factored.

A tridiagonal matrix goes to `lax.linalg.tridiagonal_solve`. Any other goes to SuperLU, but BiCGStab
has the first try, for as long as the factors would take: on a well-conditioned grid it is faster.
Where there are no factors, on an accelerator or after a wrong guess, it runs to the end.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnsd._abs_normal import transposed
from jaxnsd._program import generic
from jaxnsd._solve.linear import krylov, superlu
from jaxnsd._solve.linear.callback import is_cpu, on_cpu
from jaxnsd._solve.linear.matrix_free import MatrixFree
from jaxnsd._solve.linear.scaling import Product, Scales, equilibrated, probed
from jaxnsd._solve.linear.structure import Structure
from jaxnsd._solve.linear.system import Solved
from jaxnsd._solve.loops import only_if


class Entries(NamedTuple):
    """The values of a matrix and their places, as arrays of shape (sweeps, n). Padding is zero."""

    values: Array
    rows: Array
    columns: Array

    def __call__(self, x: Array) -> Array:
        terms = self.values * x.at[self.columns].get(mode="promise_in_bounds")
        return jnp.zeros_like(x).at[self.rows].add(terms, mode="promise_in_bounds")

    def __abs__(self) -> "Entries":
        return Entries(jnp.abs(self.values), self.rows, self.columns)

    @property
    def T(self) -> "Entries":
        return Entries(self.values, self.columns, self.rows)

    def scaled(self, scales: Scales) -> "Entries":
        values = self.values * scales.columns[self.columns] / scales.rows[self.rows]
        return Entries(values, self.rows, self.columns)


def entries_of(product: Product, like: Array, structure: Structure) -> Entries:
    """The matrix of `product`, if it has this structure."""
    index, columns = jnp.arange(like.size, dtype=jnp.int32), structure.columns
    sweep = lambda colour: product((structure.colours == colour).astype(like.dtype))
    values = jax.vmap(sweep)(jnp.arange(len(columns), dtype=jnp.int32))
    rows = jnp.broadcast_to(index, columns.shape)
    short = Entries(jnp.where(columns < 0, 0, values), rows, jnp.where(columns < 0, rows, columns))
    if not structure.long_rows.size:
        return short
    adjoint = transposed(product, like.size, like.dtype)
    values = jax.vmap(lambda row: adjoint((index == row).astype(like.dtype)))(structure.long_rows)
    long = values, *jnp.meshgrid(structure.long_rows, index, indexing="ij")
    return Entries(*(jnp.concatenate(pair) for pair in zip(short, long, strict=True)))


class Sparse(MatrixFree):
    """If `is_flipped`, the `structure` is that of the matrix's transpose."""

    def __init__(
        self,
        product: Product,
        like: Array,
        is_transposable: bool,
        structure: Structure,
        is_flipped: bool,
    ) -> None:
        read = transposed(product, like.size, like.dtype) if is_flipped else product
        entries = entries_of(read, like, structure)
        self._entries = entries = entries.T if is_flipped else entries
        sizes = abs(entries)
        scales = equilibrated(lambda w, _: sizes(w), lambda w, _: sizes.T(w), Scales.ones(like))
        is_exact = jnp.array(True)
        if structure.is_guess:
            is_exact = _agree(product, entries, scales)
            scales = only_if(~is_exact, lambda _: probed(product, like, is_transposable), scales)
        self._has_factors, self._chain = is_exact & is_cpu(), structure.chain
        if is_flipped and self._chain is not None:
            self._chain = self._chain[::-1]
        limit = krylov.max_iterations(like.size)
        limit = jnp.where(self._has_factors, jnp.minimum(structure.patience, limit), limit)
        super().__init__(product, like, is_transposable, scales, limit)

    def _solve(self, b: Array, rtol: Array, is_wary: bool) -> Solved:
        if self._chain is not None:
            return Solved(*self._by_factors(b, jnp.array(True)), is_factored=True)
        iterate = lambda _: MatrixFree._solve(self, b, rtol, is_wary)[:2]
        x, is_solved = only_if(self._limit > 0, iterate, (jnp.zeros_like(b), jnp.array(False)))
        is_open = ~is_solved & self._has_factors
        factor = lambda _: self._by_factors(b, is_open)
        return Solved(*only_if(is_open, factor, (x, is_solved)), is_factored=is_open)

    def _by_factors(self, b: Array, is_wanted: Array) -> tuple[Array, Array]:
        """Under `vmap`, the host skips the lanes in which it is not wanted."""
        matrix = self._entries.scaled(self.scales)
        sides = self._beside_generic(b)
        if self._chain is None:
            x, y = on_cpu(superlu.solve, sides * jnp.nan, is_wanted, *matrix, sides).T
        else:
            x, y = _along_chain(matrix, self._chain, sides).T
        return x, self._trusts_factors(x, b, abs(matrix)(jnp.abs(y)))

    def _fit(self, b: Array, damping: Any) -> Array:
        # Without damping, the rows are scaled, and a trace of it stands in for the least length.
        rows = jnp.where(damping > 0, 1, abs(self._entries)(jnp.ones_like(b)))
        rows = jnp.where(rows > 0, rows, 1)
        weight = jnp.where(damping > 0, jnp.sqrt(damping), self._eps ** (2 / 3))
        matrix = self._entries.scaled(Scales(rows, jnp.ones_like(b)))
        x = on_cpu(superlu.fit, b * jnp.nan, self._has_factors, *matrix, b / rows, weight)
        return only_if(jnp.isnan(x).any(), lambda _: MatrixFree._fit(self, b, damping), x)


def _agree(product: Product, entries: Entries, scales: Scales) -> Array:
    """Whether these are all the entries, by a generic product."""
    x = scales.columns * generic(scales.columns.shape, scales.columns.dtype)
    return jnp.all(jnp.abs(product(x) - entries(x)) <= jnp.finfo(x.dtype).eps ** 0.5 * scales.rows)


def _along_chain(matrix: Entries, places: Array, sides: Array) -> Array:
    """Solve a system that is tridiagonal once its rows and columns are in these places."""
    i, j = places[0][matrix.rows], places[1][matrix.columns]
    bands = jnp.zeros((3, len(sides)), sides.dtype).at[jnp.clip(j - i + 1, 0, 2), i]
    ordered = jnp.zeros_like(sides).at[places[0]].set(sides, unique_indices=True)
    lower, diagonal, upper = bands.add(matrix.values, mode="promise_in_bounds")
    return lax.linalg.tridiagonal_solve(lower, diagonal, upper, ordered)[places[1]]
