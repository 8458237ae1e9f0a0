"""Finding the structure of an equation's Jacobian, on all its pieces at once.

The pattern is read from the program, with the matrices and indices whose values are known. Under an
outer `jit` those may be tracers. Then the pattern is guessed when the solve runs: a few columns
show which diagonals are filled, and every system checks that it has no other entries.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxnsd._program import Flow, Program, Values, is_inexact, key_of, size
from jaxnsd._solve.linear.callback import on_cpu
from jaxnsd._solve.linear.choice import MAX_DIRECT
from jaxnsd._solve.linear.scaling import Product
from jaxnsd._solve.linear.structure import Structure, structure_of
from jaxnsd._sparsity import OverBudget, incidence, index_operands, limited_to, pattern

_SMALL = 300  # Up to this size dense factors are quick, and less is to be compiled.
_GUESSED_COLOURS = 16
# Where the columns that are sampled lie, between the first and the last.
_SAMPLES = np.array([0, 0.118, 0.271, 0.414, 0.577, 0.732, 0.866, 1])


@dataclasses.dataclass(frozen=True)
class _Question:
    """A program and what is known of its operands, which compare by a `key` alone."""

    key: Hashable
    data: list[Any] = dataclasses.field(compare=False)


def detect(program: Program, params: Values) -> tuple[Structure | None, bool]:
    """The structure of `program(*params, x)` if it is sparse, and if not, whether to `guess`.

    Dense factors are given up only for sparse ones, and so not on an accelerator, nor for a guess.
    """
    *inputs, unknowns = program.inputs
    is_large = unknowns.shape[0] > MAX_DIRECT
    if not is_large and (unknowns.shape[0] <= _SMALL or jax.default_backend() != "cpu"):
        return None, False
    shaping = _shaping(program)
    pairs = zip(inputs, params, strict=True)
    known = [_fact(var, x) if var in shaping else None for var, x in pairs]
    key = key_of(program)
    question = _Question((key.structure, key.values, *map(_digest, known)), [program, known])
    structure = _answer(question)
    question.data.clear()  # The cache keeps the question, but must not keep the arrays.
    hidden = {var for var, x in zip(inputs, known, strict=True) if x is None and var.shape}
    return structure, structure is None and is_large and bool(hidden & shaping)


def _shaping(program: Program) -> set[Any]:
    """What the pattern may rest on: indices, and the factors of products and convolutions."""
    ops = list(program.all_ops())
    products = (op for op in ops if op.name in ("dot_general", "conv_general_dilated"))
    factors = [atom for op in products for atom in op.inputs]
    return Flow(program).upstream([*factors, *(atom for op in ops for atom in index_operands(op))])


def _fact(var: Any, value: Any) -> np.ndarray | None:
    """The integers of an operand, or the mask of its non-zeros, unless they are not known."""
    is_concrete = not isinstance(value, Tracer) and getattr(value, "is_fully_addressable", True)
    if not (is_concrete and isinstance(var.dtype, np.dtype)):
        return None
    return np.asarray(np.asarray(value) != 0 if is_inexact(var) else value)


def _digest(fact: np.ndarray | None) -> bytes | None:
    if fact is None:
        return None
    return hashlib.blake2b((np.packbits(fact) if fact.dtype == bool else fact).tobytes()).digest()


@functools.lru_cache(maxsize=16)
def _answer(question: _Question) -> Structure | None:
    program, known = question.data
    *others, x = program.inputs
    entries = 2**20 + 160 * size(program.outputs)
    try:
        with limited_to(entries, 50 * entries):
            matrix = pattern(program.slice([x, *others], program.outputs).inline(), known)
    except OverBudget:
        return None
    return structure_of(matrix, size(program.inputs))


def guess(product: Product, like: Array, operands: int) -> Structure:
    """A structure with the diagonals that some columns of `product` show, if they are few."""
    n = like.size
    column = lambda j: product((jnp.arange(n, dtype=jnp.int32) == j).astype(like.dtype)) != 0
    samples = (_SAMPLES * (n - 1)).astype(np.int32)

    def from_columns(columns: np.ndarray) -> tuple[np.ndarray, ...]:
        which, rows = np.nonzero(columns)
        return _with_diagonals(n, tuple(np.unique((samples[which] - rows) % n)), operands)

    empty = jax.tree.map(jnp.asarray, _with_diagonals(n, (), 0))
    colours, columns, patience = on_cpu(from_columns, empty, True, jax.vmap(column)(samples))
    return Structure(colours, columns, np.zeros(0, np.int32), patience, is_guess=True)


@functools.lru_cache(maxsize=16)
def _with_diagonals(n: int, offsets: tuple[int, ...], operands: int) -> tuple[np.ndarray, ...]:
    """The colours, columns and patience for diagonals that wrap round, or else for no entries."""
    columns, rows = np.full((_GUESSED_COLOURS, n), -1, np.int32), np.arange(n)[:, None]
    if 0 < len(offsets) <= _GUESSED_COLOURS:
        found = structure_of(incidence(rows, (rows + offsets) % n, (n, n)), operands)
        if found and len(found.columns) <= _GUESSED_COLOURS:
            columns[: len(found.columns)] = found.columns
            return found.colours, columns, found.patience
    return np.full(n, -1, np.int32), columns, np.zeros((), np.int32)
