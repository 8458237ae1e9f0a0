"""Grouping the rows and columns of a pattern, so that few sweeps give all its entries.

Inputs can share a sweep if no output depends on two of them. To find the fewest such groups is to
colour a graph, which is NP-hard, so each input just takes the first colour that is free.
"""

import itertools

import numpy as np

from jaxnsd._sparsity.sets import Matrix


def colours(matrix: Matrix) -> np.ndarray:
    """Greedy colours for the rows: two that share a column differ. An empty row gets -1."""
    result, columns = np.full(matrix.shape[0], -1, np.int32), matrix.indices.tolist()
    used = [0] * matrix.shape[1]  # For each column, a bit for each colour that it has.
    for row, (start, stop) in enumerate(itertools.pairwise(matrix.indptr.tolist())):
        taken, own = 0, columns[start:stop]
        for column in own:
            taken |= used[column]
        free = ~taken & (taken + 1)  # The lowest bit that is not set.
        for column in own:
            used[column] |= free
        if own:
            result[row] = free.bit_length() - 1
    return result


def long_rows(matrix: Matrix) -> np.ndarray:
    """A mask of the rows to leave to reverse mode.

    Forward mode needs at least as many sweeps as the longest row has entries, and reverse mode as
    many as the fullest column. So one dense row spoils the first, and one dense column the second.
    Rows above some length go to reverse mode. The length is halved in turn, to find the least sum
    of the two counts.
    """
    lengths = np.diff(matrix.indptr)

    def sweeps(is_long: np.ndarray) -> int:
        heights = np.bincount(matrix[np.flatnonzero(is_long)].indices)
        return int(lengths[~is_long].max(initial=0) + heights.max(initial=0))

    longest = int(lengths.max(initial=0))
    return min((lengths > longest >> k for k in range(longest.bit_length() + 1)), key=sweeps)
