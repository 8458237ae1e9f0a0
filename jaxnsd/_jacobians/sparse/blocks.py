"""Sparse derivatives of a traced call, with a `SparseInterval` for each block."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnsd._interval import Boxed, Interval, empty, evaluate, flagged, is_concrete, is_interval
from jaxnsd._interval.arithmetic import cast, select
from jaxnsd._jacobians.sparse.compression import compress
from jaxnsd._jacobians.sparse.type import SparseInterval
from jaxnsd._program import Atom, Flow, Program, Var, closed_program, is_inexact, spans, unpacked
from jaxnsd._sparsity import index_operands


class Fact(NamedTuple):
    """An operand's integers, or the mask of its non-zeros, as bytes that can key a compilation."""

    data: bytes
    dtype: np.dtype


def facts(boxed: Boxed) -> tuple[tuple[int, Fact], ...]:
    """The known operands that the pattern may rest on, with their positions.

    They are the arrays that the function closes over, and the arguments that it uses as indices.
    """
    program, found = boxed.program, {}
    indices = Flow(program).upstream(a for op in program.all_ops() for a in index_operands(op))
    for i, (var, x) in enumerate(zip(program.inputs, boxed.operands, strict=True)):
        is_wanted = i < boxed.num_consts or (var in indices and not is_inexact(var))
        if is_wanted and not is_interval(x) and is_concrete(x) and isinstance(var.dtype, np.dtype):
            array = np.asarray(np.asarray(x) != 0 if is_inexact(var) else x)
            found[i] = Fact(array.tobytes(), array.dtype)
    return tuple(found.items())


def sparse_blocks(
    program: Program,
    rules: Any,
    name: str,
    order: int,
    moving: range,
    known: Sequence[tuple[int, Fact]],
    is_paired: bool,
    *args: Any,
) -> list[SparseInterval]:
    """The sparse derivative of this order, as a block for each output and each choice of inputs.

    A second derivative is the sparse Jacobian of the vector of the first one's non-zeros. `places`
    holds each entry's flat index along the output, and then along each differentiation.
    """
    flat = last = _flattened(program, moving)
    stored = {i: np.frombuffer(*fact).reshape(program.inputs[i].shape) for i, fact in known}
    values = [stored.get(i) for i in range(len(args)) if i not in moving]
    places = [np.arange(flat.outputs[0].shape[0])]
    for _ in range(order):
        rows, columns, last = compress(name, last, values, is_paired)
        places = [*(axis[rows] for axis in places), columns]

    def both(*points: Any) -> list[Array]:
        x = _joined(points[moving.start : moving.stop])
        operands = x, *points[: moving.start], *points[moving.stop :]
        return [flat(*operands)[0][places[0]], *last(*operands)]

    y, entries = evaluate(closed_program(both, program.inputs), rules, *args)
    entries = flagged(entries, entries.is_continuous & y.is_continuous)
    entries = select(y.is_empty, empty(y.shape, y.dtype), entries)
    axes = [program.outputs, *[program.inputs[moving.start : moving.stop]] * order]
    parts = (zip(atoms, spans(atoms), strict=True) for atoms in axes)
    return [_block(block, places, entries) for block in itertools.product(*parts)]


def _joined(arrays: Sequence[Any]) -> Array:
    dtype = _widest(arrays)
    return jnp.concatenate([jnp.ravel(jnp.asarray(x, dtype)) for x in arrays] or [jnp.zeros(0)])


def _widest(arrays: Sequence[Any]) -> np.dtype:
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(float, *(jax.typeof(x).dtype for x in arrays))


def _flattened(program: Program, moving: range) -> Program:
    """From a vector of the moving inputs, and then the others, to a vector of all the outputs."""
    inputs = program.inputs[moving.start : moving.stop]

    def flat(x: Array, *others: Any) -> list[Array]:
        parts = [y.astype(var.dtype) for y, var in zip(unpacked(x, inputs), inputs, strict=True)]
        return [_joined(program(*others[: moving.start], *parts, *others[moving.start :]))]

    vector = Var(closed_program(lambda *xs: _joined(xs), inputs).outputs[0].aval)
    others = (*program.inputs[: moving.start], *program.inputs[moving.stop :])
    return closed_program(flat, [vector, *others])


def _block(
    axes: Sequence[tuple[Atom, slice]], places: Sequence[np.ndarray], entries: Interval
) -> SparseInterval:
    pairs = list(zip(axes, places, strict=True))
    is_inside = np.all([(s.start <= place) & (place < s.stop) for (_, s), place in pairs], axis=0)
    columns = [
        column
        for (var, span), place in pairs
        if var.shape
        for column in np.unravel_index(place[is_inside] - span.start, var.shape)
    ]
    indices = np.array(columns, np.int32).reshape(len(columns), is_inside.sum()).T
    values = entries if is_inside.all() else entries[np.flatnonzero(is_inside)]
    shape = tuple(n for var, _ in axes for n in var.shape)
    return SparseInterval(jnp.asarray(indices), cast(values, axes[0][0].dtype), shape)
