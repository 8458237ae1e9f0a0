"""For each element of an array, the set of variables that it may depend on.

Column 0 stands for a constant that may not be zero. So only an element that is exactly zero has an
empty set, and a product with one depends on nothing. An element's label is its index in C order.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from jaxnsd._program import labels
from jaxnsd._sparsity.budget import spend

Matrix = Any
"""A boolean `scipy.sparse.csr_array`, in which a sum is a union."""

Shape = tuple[int, ...]


def incidence(rows: Any, columns: Any, shape: tuple[int, int]) -> Matrix:
    """True at each pair of labels, unless one of the two is -1."""
    spend(np.broadcast(rows, columns).size)
    rows, columns = (x.ravel() for x in np.broadcast_arrays(rows, columns))
    is_kept = (rows >= 0) & (columns >= 0)
    entries = np.ones(is_kept.sum(), bool), (rows[is_kept], columns[is_kept])
    return sparse.csr_array(entries, shape)


def product(links: Matrix, matrix: Matrix) -> Matrix:
    """For each row of `links`, the union of the rows of `matrix` that it names."""
    spend(np.diff(matrix.indptr)[links.indices].sum())
    return links @ matrix


def rows_of(matrix: Matrix, rows: np.ndarray) -> Matrix:
    spend(np.diff(matrix.indptr)[rows].sum())
    return matrix[rows]


@dataclasses.dataclass(frozen=True, eq=False)
class Sets:
    """`matrix` has a row for each element, in C order, and a column for each variable."""

    matrix: Matrix
    shape: Shape

    @staticmethod
    def constant(is_nonzero: np.ndarray, width: int) -> "Sets":
        spend(int(np.count_nonzero(is_nonzero)))
        rows = np.flatnonzero(is_nonzero)
        return Sets(incidence(rows, 0, (is_nonzero.size, width)), is_nonzero.shape)

    @staticmethod
    def variables(shape: Shape, start: int, width: int) -> "Sets":
        return Sets(
            incidence(labels(shape), labels(shape, start), (math.prod(shape), width)), shape
        )

    @property
    def labels(self) -> np.ndarray:
        return labels(self.shape)

    @property
    def is_nonzero(self) -> np.ndarray:
        return (np.diff(self.matrix.indptr) > 0).reshape(self.shape)

    @property
    def is_constant(self) -> bool:
        return not self.matrix.indices.any()

    def __or__(self, other: "Sets") -> "Sets":
        spend(max(self.matrix.nnz, other.matrix.nnz))
        return Sets(self.matrix + other.matrix, self.shape)

    def nonzero(self) -> "Sets":
        """The same sets, but with no element taken to be zero: empty ones get the constant."""
        is_zero = ~self.is_nonzero
        return self | Sets.constant(is_zero, self.matrix.shape[1]) if is_zero.any() else self

    def take(self, sources: np.ndarray) -> "Sets":
        """The elements with these labels, and zero for -1."""
        if sources.size and sources.min() >= 0:
            return Sets(rows_of(self.matrix, sources.ravel()), sources.shape)
        return self.send(labels(sources.shape), sources, sources.shape)

    def send(self, targets: Any, sources: Any, shape: Shape) -> "Sets":
        """An array in which each element unites those that are sent to its label."""
        links = incidence(targets, sources, (math.prod(shape), self.matrix.shape[0]))
        return Sets(product(links, self.matrix), shape)

    def only(self, mask: np.ndarray) -> "Sets":
        """The same sets where `mask` is true, and exact zeros elsewhere."""
        return self if mask.all() else self.take(np.where(mask, self.labels, -1))

    def reshape(self, shape: Shape) -> "Sets":
        return Sets(self.matrix, shape)

    def broadcast(self, shape: Shape) -> "Sets":
        return self if shape == self.shape else self.take(np.broadcast_to(self.labels, shape))

    def united(self, axes: Sequence[int] | None = None) -> "Sets":
        """The union along axes, which keep the length 1. By default along all, as a scalar."""
        shape = (
            () if axes is None else tuple(1 if i in axes else n for i, n in enumerate(self.shape))
        )
        return self.send(labels(shape), self.labels, shape)


def union(parts: Sequence[Sets], shape: Shape) -> Sets:
    return functools.reduce(operator.or_, (x.broadcast(shape) for x in parts))


def end_to_end(parts: Sequence[Sets]) -> Sets:
    matrices = [x.matrix for x in parts]
    matrix: Matrix = matrices[0] if len(parts) == 1 else sparse.vstack(matrices, "csr")
    return Sets(matrix, matrix.shape[:1])


class Hubs:
    """Spare columns, each of which abbreviates a long set of variables.

    Each of the `n` elements of `x - x.mean()` depends on all of `x`, which is `n * n` entries, even
    if they are only summed next. With a hub for the mean's set, each has two.
    """

    _COUNT, _FEW, _LONG = 1024, 8, 256

    def __init__(self, start: int) -> None:
        self.start, self.width = start, start + self._COUNT
        self._meanings: Matrix = sparse.csr_array((0, self.width), dtype=bool)

    def abridged(self, x: Sets) -> Sets:
        """`x`, with a new hub for each element if it has few elements and their sets are long."""
        size, used = x.matrix.shape[0], self._meanings.shape[0]
        if size > min(self._FEW, self._COUNT - used) or x.matrix.nnz <= self._LONG * size:
            return x
        self._meanings = sparse.vstack([self._meanings, x.matrix], "csr")
        return Sets.variables(x.shape, self.start + used, self.width).only(x.is_nonzero)

    def expanded(self, matrix: Matrix) -> Matrix:
        """`matrix`, with the variables that its hubs stand for. A hub holds only earlier hubs."""
        hubs, new = slice(self.start, self.start + self._meanings.shape[0]), matrix
        while (links := new[:, hubs]).nnz:
            new = product(links, self._meanings)
            matrix = matrix + new
        return matrix
