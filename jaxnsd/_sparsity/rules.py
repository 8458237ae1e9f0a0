"""What each output element may depend on: `rule(op, *operands)`, with `Sets` for the operands.

A comparison, a rounding or an index passes dependence on like anything else, since a jump has a
Dirac term for its derivative. An empty set means an exact zero, so a rule must call `nonzero`
unless its operation takes zeros to zero.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxnsd._program import Op, applies_function, data_positions, is_float, places
from jaxnsd._sparsity.budget import spend
from jaxnsd._sparsity.sets import Sets, end_to_end, union

# These give zero if all their operands are zero.
_KEEP_ZERO = {"add", "add_any", "sub", "neg", "abs", "square", "convert_element_type", "total"}
_KEEP_ZERO |= {"real", "imag", "complex"}


def everything(op: Op, *args: Sets) -> list[Sets]:
    """Every result depends on all of every operand: the rule for an operation that has none."""
    whole = union([x.united() for x in args], ()).nonzero()
    return [whole.broadcast(out.shape) for out in op.outputs]


def elementwise(op: Op, *args: Sets) -> Sets:
    result = union(args, op.outputs[0].shape)
    if op.name == "mul":
        return result.only(args[0].is_nonzero & args[1].is_nonzero)
    if op.name == "div" and is_float(op.outputs[0]):
        return result.only(args[0].is_nonzero)
    return result if op.name in _KEEP_ZERO else result.nonzero()


def along(axes: Sequence[int], op: Op, *args: Sets) -> list[Sets]:
    """Each output element depends on a whole line of the operands."""
    lines = union(args, args[0].shape).united(axes)
    lines = lines if op.name == "reduce_sum" else lines.nonzero()
    is_reduced = len(op.outputs[0].shape) < len(lines.shape)
    return [(lines.reshape if is_reduced else lines.broadcast)(out.shape) for out in op.outputs]


def _cumulative(op: Op, x: Sets) -> Sets:
    """Each element depends on all up to it. The reach doubles, so there are `log n` unions."""
    axis, reach = op.params["axis"], 1
    while reach < x.shape[axis]:
        earlier = np.full(x.shape, -1)
        source, target = (np.moveaxis(a, axis, 0) for a in (x.labels, earlier))
        if op.params["reverse"]:
            source, target = source[::-1], target[::-1]
        target[reach:] = source[:-reach]
        x, reach = x | x.take(earlier), 2 * reach
    return x if op.name == "cumsum" else x.nonzero()


def _dot_general(op: Op, a: Sets, b: Sets) -> Sets:
    """Each factor counts in the terms whose other factor is not zero."""
    left, right = places.as_matrices(op, a.labels, b.labels)
    shape = op.outputs[0].shape
    targets = places.labels((*left.shape[:2], right.shape[2]))

    def part(x: Sets, own: np.ndarray, is_term: np.ndarray, targets: np.ndarray) -> Sets:
        spend(np.count_nonzero(is_term) * own.shape[1])
        batch, k, j = np.nonzero(is_term)
        return x.send(targets[batch, :, j], own[batch, :, k], shape)

    from_a = lambda: part(a, left, b.is_nonzero.ravel()[right], targets)
    from_b = lambda: part(b, right.mT, a.is_nonzero.ravel()[left.mT], targets.mT)
    return from_b() if a.is_constant else from_a() if b.is_constant else from_a() | from_b()


def _convolution(op: Op, image: Sets, kernel: Sets) -> Sets:
    result = image.take(np.full(op.outputs[0].shape, -1))
    for i, k in places.convolution_terms(op):
        a, b = image.take(i), kernel.take(k)
        result |= (a | b).only(a.is_nonzero & b.is_nonzero)
    return result


def sparse_product(op: Op, data: Sets, indices: Sequence[np.ndarray], x: Sets) -> Sets:
    """A BCOO or BCSR matrix times a dense array. Each stored entry counts, even if it is zero."""
    ((*summed,), (*axes,)), _ = op.params["dimension_numbers"]
    if len(summed) != 1 or len(data.shape) != 1 or len(op.params["lhs_spinfo"].shape) != 2:
        return everything(op, data, x)[0]
    if op.name == "bcoo_dot_general":
        where = indices[0].T
    else:
        rows = np.searchsorted(indices[1], np.arange(len(indices[0])), "right") - 1
        where = np.stack([rows, indices[0]])
    # Padding has indices out of range.
    [stored] = np.nonzero(np.all(np.array(op.params["lhs_spinfo"].shape) > where.T, axis=1))
    shape = op.outputs[0].shape
    targets = places.labels(shape)[where[1 - summed[0], stored]].T
    sources = np.moveaxis(x.labels, axes[0], 0)[where[summed[0], stored]].T
    return x.send(targets, sources, shape) | data.send(targets, stored, shape)


def move(op: Op, *args: Any) -> list[Sets]:
    """A `MOVEMENT` operation at known indices."""
    pool = end_to_end([args[i] for i in data_positions(op)])
    results = [pool.take(sources) for sources in places.sources(op, args)]
    return [x.nonzero() for x in results] if op.name == "gather" else results


def scatter(op: Op, x: Sets, indices: Any, updates: Sets) -> Sets:
    """Each place depends on the updates sent to it, or on all if the indices are not known."""
    if isinstance(indices, Sets):
        return x | everything(op, indices, updates)[0]
    targets = places.destinations(op, indices)
    sent = updates.send(targets, updates.labels, x.shape)
    if op.name != "scatter":
        return x | sent
    if not applies_function(op):  # Of updates that collide, any may win.
        return x.only(~np.isin(x.labels, targets)) | sent
    return (x | sent).nonzero()


def look_up(op: Op, x: Sets, *indices: Any) -> Sets:
    """A gather or a dynamic slice, which may read anywhere along an axis of unknown index."""
    shape, unknown = op.outputs[0].shape, [i for i in indices if isinstance(i, Sets)]
    if op.name == "gather":
        numbers, [index] = op.params["dimension_numbers"], unknown
        axes = numbers.start_index_map
        steering = index.united([len(index.shape) - 1])
        steering = steering.reshape(
            tuple(1 if i in numbers.offset_dims else n for i, n in enumerate(shape))
        )
    else:
        axes = [axis for axis, i in enumerate(indices) if isinstance(i, Sets)]
        steering = union(unknown, ())
    axes = [axis for axis in axes if op.params["slice_sizes"][axis] < x.shape[axis]]
    lines, pairs = x.united(axes), zip(op.inputs[1:], indices, strict=True)
    anywhere = [np.zeros(a.shape, a.dtype) if isinstance(i, Sets) else i for a, i in pairs]
    [sources] = places.move(op, [np.broadcast_to(lines.labels, x.shape), *anywhere])
    return union([lines.take(sources), steering], shape).nonzero()


def _axes(key: str) -> Callable[..., list[Sets]]:
    return lambda op, *args: along(np.ravel(op.params[key]).tolist(), op, *args)


def _named(names: str, rule: Callable[..., Any]) -> dict[str, Callable[..., Any]]:
    return dict.fromkeys(names.split(), rule)


RULES: dict[str, Callable[..., Any]] = {
    **_named("reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or", _axes("axes")),
    **_named("argmax argmin", _axes("axes")),
    **_named("cumsum cumprod cummax cummin cumlogsumexp", _cumulative),
    "sort": _axes("dimension"),
    "top_k": _axes("axis"),
    "dot_general": _dot_general,
    "conv_general_dilated": _convolution,
    "dynamic_update_slice": lambda op, x, *others: x | everything(op, *others)[0],
}
"""Where the indices, if there are any, are not known."""
