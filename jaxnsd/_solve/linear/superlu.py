"""Sparse LU factors from SciPy's SuperLU, for NumPy arrays. All is computed in float64.

A matrix comes as its `values`, with their `rows` and `columns`. A solve that fails gives NaN.
"""

from typing import Any

import numpy as np
from scipy import sparse

from jaxnsd._sparsity import Matrix

_LONG = 200  # With a longer row or column, the time of the minimum-degree ordering is quadratic.
_PIVOT = 0.1  # The diagonal is the pivot if it is this large beside the rest of its column.


def solve(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The solution for each column of `b`."""
    return _solution(_assembled(values, rows, columns, len(b)), b)


def fit(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, b: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """The x that minimises |A x - b|^2 + |weight x|^2, without squaring the condition of A.

    With r = (b - A x) / weight, that x solves `A x + weight r = b` and `A^T r - weight x = 0`.
    """
    n, matrix = len(b), _assembled(values, rows, columns, len(b))
    shift = float(weight) * sparse.eye_array(n)
    augmented = sparse.block_array([[matrix, shift], [-shift, matrix.T]], format="csc")
    return _solution(augmented, np.pad(b, (0, n)), may_be_symmetric=False)[:n]


def _assembled(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, n: int) -> Matrix:
    kept = np.flatnonzero(values != 0)
    data, *places = (x.ravel()[kept] for x in (values, rows, columns))
    return sparse.csc_array((data.astype(float), tuple(places)), (n, n))


def _solution(matrix: Matrix, b: np.ndarray, may_be_symmetric: bool = True) -> np.ndarray:
    # These take long to import, and most programs never need them.
    from scipy.sparse.csgraph import structural_rank
    from scipy.sparse.linalg import splu

    # SuperLU is not safe on a matrix that is singular by its pattern alone.
    is_matched = matrix.diagonal().all() or structural_rank(matrix) == len(b)
    if not (is_matched and np.isfinite(matrix.data).all()):
        return np.full_like(b, np.nan)
    ordering = _symmetric_ordering(matrix) if may_be_symmetric else {}
    try:
        return splu(matrix, relax=1, panel_size=2, **ordering).solve(b.astype(float))
    except RuntimeError:  # A pivot is zero.
        return np.full_like(b, np.nan)


def _symmetric_ordering(matrix: Matrix) -> dict[str, Any]:
    """Options that halve the fill of a stencil, if its pivots look set to stay on the diagonal."""
    longest = max(np.diff(matrix.indptr).max(), np.bincount(matrix.indices).max())
    tops = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
    if longest > _LONG or np.any(np.abs(matrix.diagonal()) < 3 * _PIVOT * tops):
        return {}
    options = {"SymmetricMode": True}
    return {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": _PIVOT, "options": options}
