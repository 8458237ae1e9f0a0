"""The non-zeros of a Jacobian, as an ordinary program."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnsd._derivatives import WeakDerivative
from jaxnsd._interval import prepare
from jaxnsd._program import Program, closed_program
from jaxnsd._sparsity import Matrix, colours, incidence, long_rows, pattern


class Compressed(NamedTuple):
    """`program` has the function's inputs, and gives the entries at `rows` and `columns`."""

    rows: np.ndarray
    columns: np.ndarray
    program: Program


def compress(
    name: str, program: Program, known: Sequence[np.ndarray | None], is_paired: bool
) -> Compressed:
    """The sparse Jacobian of a program from its first input to its one output, both vectors.

    `known` is as for `pattern`. If `is_paired`, the two halves of the output are real and imaginary
    parts, and get the same pattern.
    """
    matrix: Matrix = pattern(prepare(program), known)
    if is_paired:
        half = matrix.shape[0] // 2
        matrix = (matrix[:half] + matrix[half:])[np.tile(np.arange(half), 2)]
    matrix.sort_indices()
    rows, columns = matrix.nonzero()

    def entries(x: Array, *others: Any) -> list[Array]:
        derivative = WeakDerivative.of(lambda x: program(x, *others), [x], name)
        return [_entries(derivative, matrix, rows, columns)]

    return Compressed(rows, columns, closed_program(entries, program.inputs))


def _entries(
    derivative: WeakDerivative, matrix: Matrix, rows: np.ndarray, columns: np.ndarray
) -> Array:
    """The entries at `rows` and `columns`: long rows by reverse sweeps, and the rest by forward."""
    [x], [y] = derivative.primals, derivative.program.outputs
    is_pulled = long_rows(matrix)[rows] & derivative.has_transpose
    parts = [jnp.zeros(0, y.dtype)]
    if not is_pulled.all():
        push = lambda seed: derivative.jvp([seed])[1][0]
        parts.append(_swept(push, x, columns[~is_pulled], rows[~is_pulled], y))
    if is_pulled.any():
        pull = derivative.vjp()[1]
        parts.append(
            _swept(lambda seed: pull([seed])[0], y, rows[is_pulled], columns[is_pulled], x)
        )
    values = jnp.concatenate([part.astype(y.dtype) for part in parts])
    return values[is_pulled.argsort(kind="stable").argsort()] if len(parts) > 2 else values


def _swept(
    linear: Callable[[Array], Array], source: Any, starts: np.ndarray, ends: np.ndarray, target: Any
) -> Array:
    """The entries of a linear map from elements `starts` of `source` to `ends` of `target`.

    Each sweep is seeded with all the elements of one colour. No two of them reach the same end, so
    an entry is the result of its start's colour, at its end.
    """
    groups = colours(incidence(starts, ends, (*source.shape, *target.shape)))
    sweep = lambda colour: linear((jnp.asarray(groups) == colour).astype(source.dtype))
    return jax.vmap(sweep)(jnp.arange(groups.max() + 1, dtype=np.int32))[groups[starts], ends]
