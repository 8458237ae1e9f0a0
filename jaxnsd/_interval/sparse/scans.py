"""The dependences of a long scan, from one pass through its body.

On sets a step is linear: `carry' = A carry + drive`. So the steps combine by doubling.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from jaxnsd._interval.sparse.sets import Matrix, Sets, end_to_end
from jaxnsd._program import Atom, Op
from jaxnsd._program.places import labels

RunBody = Callable[[int, list[Any]], list[Sets]]
"""The body's outputs, given the number of columns and its operands."""


def at_once(op: Op, consts: Sequence[Any], moving: Sequence[Sets], run: RunBody) -> list[Sets]:
    """`moving` holds the first carry, and then what is scanned over."""
    m, length, [body] = op.params["num_carry"], op.params["length"], op.bodies
    order = slice(None, None, -1 if op.params["reverse"] else 1)
    width = moving[0].matrix.shape[1]
    starts = _starts(body.inputs[len(consts) :], width)
    widened = lambda x: Sets(_resized(x.matrix, starts[-1]), x.shape) if isinstance(x, Sets) else x
    own = [
        Sets.variables(a.shape, i, starts[-1])
        for a, i in zip(body.inputs[len(consts) :], starts, strict=False)
    ]
    step = end_to_end(run(starts[-1], [*map(widened, consts), *own])).matrix
    size, given = starts[m] - width, end_to_end(moving)
    per_step = [
        labels(x.shape, i).reshape(length, -1)
        for x, i in zip(moving[m:], _starts(moving[m:], size), strict=False)
    ]
    xs = given.take(np.concatenate([np.zeros((length, 0), int), *per_step], 1)[order]).matrix

    def drive(rows: Matrix) -> Matrix:
        fixed = rows[:, :width][np.tile(np.arange(rows.shape[0]), length)]
        return fixed + _in_blocks(length, rows[:, starts[m] :]) @ xs

    advance, observe = step[:size, width : starts[m]], step[size:, width : starts[m]]
    sources = sparse.vstack([given.matrix[:size], drive(step[:size])], "csr")
    carry = Sets(_last(advance, sources, length + 1), (size,))
    ys = Sets(
        drive(step[size:]) + _observed(advance, observe, sources, length),
        (length, observe.shape[0]),
    )
    results = [
        carry.take(labels(a.shape, i))
        for a, i in zip(op.outputs[:m], _starts(op.outputs[:m]), strict=False)
    ]
    spans = itertools.pairwise(_starts(body.outputs[m:]))
    for out, (a, b) in zip(op.outputs[m:], spans, strict=True):
        results.append(ys.take(ys.labels[order, a:b].reshape(out.shape)))
    return [x.nonzero() for x in results]


def _starts(arrays: Sequence[Atom | Sets], first: int = 0) -> list[int]:
    return list(itertools.accumulate((math.prod(x.shape) for x in arrays), initial=first))


def _resized(matrix: Matrix, width: int) -> Matrix:
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))


def _in_blocks(count: int, block: Matrix, delay: int = 0) -> Matrix:
    """`block`, applied to each of `count` steps, `delay` steps later."""
    return sparse.kron(sparse.eye_array(count, k=-delay, dtype=bool), block, "csr").astype(bool)


def _last(advance: Matrix, sources: Matrix, count: int) -> Matrix:
    """The last carry, by a tree: the others could together be quadratic in size."""
    size = advance.shape[0]
    while count > 1:
        rows = labels((count, size))
        first, earlier, later = rows[: count % 2], rows[count % 2 :: 2], rows[count % 2 + 1 :: 2]
        pairs = _in_blocks(count // 2, advance) @ sources[earlier.ravel()] + sources[later.ravel()]
        sources = sparse.vstack([sources[first.ravel()], pairs], "csr")
        advance, count = advance @ advance, (count + 1) // 2
    return sources


def _observed(advance: Matrix, observe: Matrix, sources: Matrix, length: int) -> Matrix:
    """What the outputs of each step take from the carry."""
    seen = np.unique(observe.indices)
    while len(more := np.union1d(seen, advance[seen].indices)) > len(seen):
        seen = more
    carries = sources[labels((length, advance.shape[0]))[:, seen].ravel()]
    advance, delay = advance[seen][:, seen], 1
    while delay < length and advance.nnz:
        carries = carries + _in_blocks(length, advance, delay) @ carries
        advance, delay = advance @ advance, 2 * delay
    return _in_blocks(length, observe[:, seen]) @ carries
