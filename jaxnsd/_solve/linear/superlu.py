"""Sparse LU factors from SciPy's SuperLU, for NumPy arrays. All is computed in float64.

A matrix comes as its `values`, with their `rows` and `columns`. A solve that fails gives NaN.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from jaxnsd._sparsity import Matrix

_LONG = 200  # A row or a column with more entries is eliminated last.
_FAINT = 1e-4  # A long row is scaled by this, so that it is a pivot only if no other will do.
_PIVOT = 0.1  # The diagonal is the pivot if it is this large beside the rest of its column.


def solve(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The solution for each column of `b`."""
    return _solution(_assembled(values, rows, columns, len(b)), b, _symmetric_factors)


def fit(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, b: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """The x that minimises |A x - b|^2 + |weight x|^2, without squaring the condition of A.

    With r = (b - A x) / weight, that x solves `A x + weight r = b` and `A^T r - weight x = 0`.
    """
    n, matrix = len(b), _assembled(values, rows, columns, len(b))
    shift = float(weight) * sparse.eye_array(n)
    augmented = sparse.block_array([[matrix, shift], [-shift, matrix.T]], format="csc")
    return _solution(augmented, np.pad(b, (0, n)), _factors)[:n]


def _assembled(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, n: int) -> Matrix:
    kept = np.flatnonzero(values != 0)
    data, *places = (x.ravel()[kept] for x in (values, rows, columns))
    return sparse.csc_array((data.astype(float), tuple(places)), (n, n))


def _solution(matrix: Matrix, b: np.ndarray, factors: Callable[[Matrix], Any]) -> np.ndarray:
    from scipy.sparse.csgraph import structural_rank  # It takes long to import.

    # SuperLU is not safe on a matrix that is singular by its pattern alone.
    is_matched = matrix.diagonal().all() or structural_rank(matrix) == len(b)
    if not (is_matched and np.isfinite(matrix.data).all()):
        return np.full_like(b, np.nan)
    is_long = np.maximum(np.diff(matrix.indptr), np.bincount(matrix.indices)) > _LONG
    try:
        if is_long.any():
            return _bordered(matrix, b.astype(float), is_long)
        return factors(matrix).solve(b.astype(float))
    except RuntimeError:  # A pivot is zero.
        return np.full_like(b, np.nan)


def _factors(matrix: Matrix, **options: Any) -> Any:
    from scipy.sparse.linalg import splu

    return splu(sparse.csc_array(matrix), relax=1, panel_size=2, **options)


def _symmetric_factors(matrix: Matrix) -> Any:
    """With half the fill on a stencil, if the pivots look set to stay on the diagonal."""
    tops = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
    if np.any(np.abs(matrix.diagonal()) < 3 * _PIVOT * tops):
        return _factors(matrix)
    ordering = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    return _factors(matrix, diag_pivot_thresh=_PIVOT, **ordering)


def _bordered(matrix: Matrix, b: np.ndarray, is_long: np.ndarray) -> np.ndarray:
    """Solve with the long rows and columns last.

    SuperLU's own orderings may start with a long row, which then fills all the others. SciPy has
    them only as part of a factorisation, so a regular matrix with the other entries is factored.
    """
    short = sparse.diags_array(1.0 - is_long)
    inner = short @ (matrix != 0) @ short + sparse.diags_array(np.full(len(b), 2.0 * _LONG))
    order = np.lexsort([_factors(inner).perm_c, is_long])
    weights = sparse.diags_array(np.where(is_long, _FAINT, 1))
    ordered = (weights @ matrix)[order][:, order]
    factors = _factors(ordered, permc_spec="NATURAL", diag_pivot_thresh=_PIVOT)
    return factors.solve((weights @ b)[order])[np.argsort(order)]
