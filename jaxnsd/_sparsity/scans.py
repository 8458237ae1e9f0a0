"""The dependences of a long scan, from one pass through its body.

Sets of variables are rows of a boolean matrix, in which a sum is a union. On those, a step is
linear:

    carry[t + 1] = advance @ carry[t] + drive[t]
    y[t]         = observe @ carry[t] + (a drive of its own)

`drive[t]` is what the step takes from the constants and from the scanned inputs. Running the body
once, with a fresh variable for each element of its carry and inputs, gives the matrices. Two steps
are then one step with `advance @ advance`, so `n` steps take `log n` rounds of products.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from jaxnsd._program import Op, labels, scan_order, starts
from jaxnsd._sparsity.budget import spend
from jaxnsd._sparsity.sets import Matrix, Sets, end_to_end, product, rows_of

RunBody = Callable[[int, list[Any]], list[Sets]]
"""The body's outputs, given the number of columns and its operands."""


def at_once(
    op: Op, consts: Sequence[Any], init: Sequence[Sets], scanned: Sequence[Sets], run: RunBody
) -> list[Sets]:
    """The results of the scan `op` on these operands."""
    m, length, [body], order = len(init), op.params["length"], op.bodies, scan_order(op)
    moving = [*init, *scanned]
    width = moving[0].matrix.shape[1]
    columns = starts(body.inputs[len(consts) :], width)
    widened = lambda x: Sets(_resized(x.matrix, columns[-1]), x.shape) if isinstance(x, Sets) else x
    own = [
        Sets.variables(a.shape, i, columns[-1])
        for a, i in zip(body.inputs[len(consts) :], columns, strict=False)
    ]
    step = end_to_end(run(columns[-1], [*map(widened, consts), *own])).matrix
    size, given = columns[m] - width, end_to_end(moving)
    per_step = [
        labels(x.shape, i).reshape(length, -1)
        for x, i in zip(scanned, starts(scanned, size), strict=False)
    ]
    xs = given.take(np.concatenate([np.zeros((length, 0), int), *per_step], 1)[order]).matrix

    def drive(rows: Matrix) -> Matrix:
        fixed = rows_of(rows[:, :width], np.tile(np.arange(rows.shape[0]), length))
        return fixed + product(_in_blocks(length, rows[:, columns[m] :]), xs)

    advance, observe = step[:size, width : columns[m]], step[size:, width : columns[m]]
    sources = sparse.vstack([given.matrix[:size], drive(step[:size])], "csr")
    carry = Sets(_last(advance, sources, length + 1), (size,))
    ys = Sets(
        drive(step[size:]) + _observed(advance, observe, sources, length),
        (length, observe.shape[0]),
    )
    results = [
        carry.take(labels(a.shape, i))
        for a, i in zip(op.outputs[:m], starts(op.outputs[:m]), strict=False)
    ]
    spans = itertools.pairwise(starts(body.outputs[m:]))
    for out, (a, b) in zip(op.outputs[m:], spans, strict=True):
        results.append(ys.take(ys.labels[order, a:b].reshape(out.shape)))
    return [x.nonzero() for x in results]


def _resized(matrix: Matrix, width: int) -> Matrix:
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))


def _in_blocks(count: int, block: Matrix, delay: int = 0) -> Matrix:
    """`block`, applied to each of `count` steps, `delay` steps later."""
    spend(count * block.nnz)
    return sparse.kron(sparse.eye_array(count, k=-delay, dtype=bool), block, "csr").astype(bool)


def _last(advance: Matrix, sources: Matrix, count: int) -> Matrix:
    """The last carry, from the `count` blocks of `sources`: the first carry, and then each drive.

    Neighbouring blocks are combined in pairs, as in a tree. That skips the carries in between,
    whose sets could together be quadratic in size.
    """
    size = advance.shape[0]
    while count > 1:
        rows = labels((count, size))
        first, earlier, later = rows[: count % 2], rows[count % 2 :: 2], rows[count % 2 + 1 :: 2]
        advanced = product(_in_blocks(count // 2, advance), sources[earlier.ravel()])
        pairs = advanced + sources[later.ravel()]
        sources = sparse.vstack([sources[first.ravel()], pairs], "csr")
        advance, count = product(advance, advance), (count + 1) // 2
    return sources


def _observed(advance: Matrix, observe: Matrix, sources: Matrix, length: int) -> Matrix:
    """`observe @ carry[t]` for every step, by a prefix sum whose reach doubles.

    Only the elements of the carry that can ever reach an output are followed.
    """
    seen = np.unique(observe.indices)
    while len(more := np.union1d(seen, advance[seen].indices)) > len(seen):
        seen = more
    carries = sources[labels((length, advance.shape[0]))[:, seen].ravel()]
    advance, delay = advance[seen][:, seen], 1
    while delay < length and advance.nnz:
        carries = carries + product(_in_blocks(length, advance, delay), carries)
        advance, delay = product(advance, advance), 2 * delay
    return product(_in_blocks(length, observe[:, seen]), carries)
