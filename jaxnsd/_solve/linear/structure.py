"""How to get the entries of a sparse matrix from its products, and whether to factor it."""

from typing import Any

import equinox as eqx
import numpy as np
from scipy import sparse

from jaxnsd._sparsity import Matrix, colours

_MOST_SWEEPS = 128
_MOST_ENTRIES = 2**25
_WIDEST = 2000  # The factors of a 3-D grid with a larger cross-section take gigabytes.


class Structure(eqx.Module):
    """The pattern of a square matrix, as arrays: another one of the same shapes shares the code.

    The product with all the columns of one colour has, in each row, one entry of the matrix.

    Attributes:
        colours: For each column.
        columns: For each colour and row, the column of that entry, or -1 if there is none.
        long_rows: Those that are left out of the above. Each takes a product from the left.
        patience: How many iterations to try before factoring. They cost as much as the factors.
        chain: If the matrix is tridiagonal in some order, the place of each row and of each column.
        is_guess: Whether the pattern may miss entries, and so must be checked.
    """

    colours: Any
    columns: Any
    long_rows: Any
    patience: Any
    chain: Any = None
    is_guess: bool = eqx.field(static=True, default=False)


def structure_of(matrix: Matrix, operands: int = 0) -> Structure | None:
    """None if factors would not pay. A product reads so many `operands` besides the entries."""
    n = matrix.shape[0]
    is_long = _is_long(np.diff(matrix.indptr))
    short = _only(matrix, ~is_long)
    most = min(_MOST_SWEEPS, _MOST_ENTRIES // n) - is_long.sum()
    if not 0 < np.diff(short.indptr).max() <= most:
        return None
    by_column = sparse.csr_array(short.T)
    width, chain = _narrowest(_only(by_column, ~_is_long(np.diff(by_column.indptr))).T)
    if width > _WIDEST or (groups := colours(by_column)).max() >= most:
        return None
    columns = np.full((groups.max() + 1, n), -1, np.int32)
    i, j = short.nonzero()
    columns[groups[j], i] = j
    return Structure(
        groups,
        columns,
        np.flatnonzero(is_long).astype(np.int32),
        np.int32(_patience(n, max(width, 1), matrix.nnz + operands / 2)),
        chain if _width(matrix, chain) <= 1 else None,
    )


def _is_long(lengths: np.ndarray) -> np.ndarray:
    return lengths > max(16, 8 * np.median(lengths))


def _only(matrix: Matrix, is_kept: np.ndarray) -> Matrix:
    """With the other rows empty."""
    return sparse.csr_array(sparse.diags_array(is_kept, dtype=bool) @ matrix)


def _width(matrix: Matrix, places: np.ndarray) -> int:
    i, j = matrix.nonzero()
    return int(np.abs(places[0, i] - places[1, j]).max(initial=0))


def _narrowest(matrix: Matrix) -> tuple[int, np.ndarray]:
    """The half-width of a band, and the places of the rows and of the columns that give it.

    Equations need not come in the order of their unknowns, so the last candidate orders each apart.
    """
    n = matrix.shape[0]
    if _width(matrix, given := np.indices((2, n), np.int32)[1]) <= 1:
        return 1, given
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # It takes long to import.

    ordered = lambda graph: reverse_cuthill_mckee(sparse.csr_array(graph), symmetric_mode=True)
    both = ordered(sparse.block_array([[None, matrix], [matrix.T, None]]))
    orders = [np.arange(n)] * 2, [ordered(matrix + matrix.T)] * 2, [both[both < n], both[both >= n]]
    candidates = (np.argsort(order).astype(np.int32) for order in orders)
    return min(((_width(matrix, places), places) for places in candidates), key=lambda x: x[0])


def _patience(n: int, width: int, work: float) -> float:
    """The cost of the factors in iterations, or 0 if so few could not cross the graph.

    The unit of `work` is an entry of the matrix in one iteration. Ordered by nested dissection, the
    factors take a fixed time for each row, and that of dense ones for separators of this `width`.
    """
    iterations = (1500 * n + 12 * width * max(n, width**2)) / work
    return min(iterations, 2**30) if iterations > n / width else 0
