"""The tangent rule of each operation: `rule(op, outputs, *operands)`, linear in the tangents."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsd._interval.derivatives.duals import Dual, sum_of, surge, tangent_of, value_of
from jaxnsd._interval.derivatives.partials import PARTIALS, Partial
from jaxnsd._interval.rules.movement import per_element
from jaxnsd._interval.rules.sums import flattened
from jaxnsd._kinks import Known, impulse, intersect, is_elementwise, step, total
from jaxnsd._program import MOVEMENT, Op, data_positions, is_float

Rule = Callable[..., Any]


def _moving(args: Sequence[Any]) -> list[tuple[int, Dual]]:
    return [(i, x) for i, x in enumerate(args) if isinstance(x, Dual)]


def _chain(partials: Sequence[Partial], y: Array, args: Sequence[Any]) -> Array:
    values = [x.astype(y.dtype) for x in map(value_of, args)]
    term = lambda i, x: total(partials[i](y, *values)) * x.tangent.astype(y.dtype)
    return sum_of((term(i, x) for i, x in _moving(args)), y)


def _by_partials(op: Op, y: Array, *args: Any) -> Array:
    return _chain(PARTIALS[op.function if isinstance(op, Known) else op.name], y, args)


def _integer_pow(op: Op, y: Array, x: Dual) -> Array:
    n = op.params["y"]
    # As an integer, so that a dtype which cannot hold it gets an enclosure.
    factor = jnp.asarray(n, np.int32).astype(y.dtype) if abs(n) > 256 else n
    return _chain([lambda _, x: factor * x ** (n - 1)], y, [x]) if n else jnp.zeros_like(y)


def _signed_sum(*signs: int) -> Rule:
    return lambda op, y, *args: sum_of(
        (x.tangent if signs[i] > 0 else -x.tangent for i, x in _moving(args)), y
    )


def jumps(op: Op, y: Array, args: Sequence[Any]) -> Array:
    """A tangent that is unbounded where `y` may jump while `args` move, and zero elsewhere."""
    factor = surge(y, np.dtype("float32"))
    tangents = [x.tangent.astype(np.float32) for _, x in _moving(args)]
    if is_elementwise(op):
        return sum_of((factor * t for t in tangents), y)
    # Each term is made unbounded before the sum, in which it could otherwise cancel.
    anywhere = factor.sum()
    axes = op.params.get("axes") if op.name.startswith(("reduce_", "arg")) else None
    return sum_of((factor * (anywhere * t).sum(axes) for t in tangents), y)


def _comparison(sign: int) -> Rule:
    def rule(op: Op, y: Array, *args: Any) -> Array:
        return impulse(y, np.float32) * _signed_sum(sign, -sign)(op, y, *args)

    return rule


def _linear(op: Op, ys: Any, *args: Any) -> Any:
    """An operation that is linear in its data, at places that its other operands give."""
    is_scatter = op.name.startswith("scatter")
    data = (0, 2) if is_scatter else data_positions(op) if op.name in MOVEMENT else range(len(args))
    operands = [tangent_of(x) if i in data else value_of(x) for i, x in enumerate(args)]
    changes = {} if op.params.get("fill_value") is None else {"fill_value": 0}
    if op.name == "scatter":  # Its parameters hold a program, of the data's type.
        changes = {"update_jaxpr": None, "update_consts": ()}
    tangents = op.bind(*operands, **changes)
    if len(op.outputs) > 1:
        return tangents
    indices = [x for i, x in _moving(args) if i not in data]
    return sum_of([*tangents, *(_index_jumps(op, ys, x, args) for x in indices)], ys)


def _index_jumps(op: Op, y: Array, index: Dual, args: Sequence[Any]) -> Array:
    if op.name == "select_n" and index.value.dtype == np.bool_ and len(args) == 3 and is_float(y):
        return total(value_of(args[2]) - value_of(args[1])) * index.tangent.astype(y.dtype)
    if op.name == "gather":
        window = op.params["dimension_numbers"].offset_dims
        return per_element(index.tangent.sum(-1), y.shape, window)
    return jumps(op, y, [index])


def _extremum(op: Op, y: Array, a: Any, b: Any) -> Array:
    is_first = step(*map(value_of, (a, b) if op.name == "max" else (b, a)))
    return jnp.broadcast_to(jnp.where(is_first, tangent_of(a), tangent_of(b)), y.shape)


def _reduce_extremum(op: Op, y: Array, x: Dual) -> Array:
    """An element counts if it is at least as extreme as all the others."""
    values, tangents = (flattened(part, op.params["axes"]) for part in x)
    values, last = values if op.name == "reduce_max" else -values, values.ndim - 1
    if values.shape[-1] <= 1:
        return tangents.sum(-1)
    lowest = jnp.full_like(values[..., :1], -np.inf)
    before = jnp.concatenate([lowest, lax.cummax(values[..., :-1], last)], last)
    after = jnp.concatenate([lax.cummax(values[..., 1:], last, reverse=True), lowest], last)
    return jnp.where(step(values, lax.max(before, after)), tangents, 0).sum(-1)


def _scatter_extremum(op: Op, y: Array, operand: Any, indices: Any, updates: Any) -> Array:
    """Each place takes the tangent of its winner, whose number lies between the contenders'."""
    old, at, new = map(value_of, (operand, indices, updates))
    numbers, mode = op.params["dimension_numbers"], op.params["mode"]
    add = lambda u: lax.scatter_add(jnp.zeros_like(old), at, u, numbers, mode=mode)
    [rivals] = jax.vjp(add, jnp.zeros_like(new))[1](y)
    reaches = step if op.name == "scatter-max" else lambda a, b: step(b, a)
    labels = jnp.arange(old.size + new.size, dtype=np.int32)
    old_labels, new_labels = (
        labels[: old.size].reshape(old.shape),
        labels[old.size :].reshape(new.shape),
    )

    def winner(scatter: Callable[..., Array], nobody: int) -> Array:
        contenders = jnp.where(reaches(new, rivals), new_labels, nobody)
        return scatter(
            jnp.where(reaches(old, y), old_labels, nobody), at, contenders, numbers, mode=mode
        )

    index = intersect(winner(lax.scatter_min, labels.size - 1), winner(lax.scatter_max, 0))
    pool = jnp.concatenate([tangent_of(operand).ravel(), tangent_of(updates).ravel()])
    return sum_of(
        [pool[index], *([jumps(op, y, [indices])] if isinstance(indices, Dual) else [])], y
    )


def _ranked(x: Dual, axis: int, count: int, sign: int) -> Array:
    """The tangents of the first `count` in order. An element's rank lies in an unbroken range."""
    values, tangents = (jnp.moveaxis(part, axis, -1) for part in x)
    *batch, size = values.shape

    def rank_and_place(values: Array, tangents: Array) -> Array:
        is_other = ~jnp.eye(size, dtype=bool)
        is_earlier = jnp.tri(size, k=-1, dtype=bool)
        mine, theirs = values[:, None], values[None, :]
        precedes = jnp.where(is_earlier, theirs <= mine, theirs < mine)
        rank = jnp.where(is_other, precedes, False).sum(1, dtype=np.int32)
        return jnp.zeros(count, tangents.dtype).at[rank].add(tangents, mode="drop")

    rows = (
        part.reshape(math.prod(batch), size) for part in (values if sign > 0 else -values, tangents)
    )
    return jnp.moveaxis(jax.vmap(rank_and_place)(*rows).reshape(*batch, count), -1, axis)


def _sort(op: Op, ys: Any, *args: Any) -> Any:
    keys, axis = args[: op.params["num_keys"]], op.params["dimension"]

    def tangent(i: int, y: Array) -> Array:
        if i == 0 and isinstance(keys[0], Dual) and is_float(y):
            return _ranked(keys[0], axis, y.shape[axis], 1)
        permute = lambda x: op.bind(*map(value_of, keys), x.tangent)[-1]
        moved = [permute(x) for _, x in _moving(args[i : i + 1])]
        return sum_of([*moved, jumps(op, y, keys)], y)

    return [tangent(i, y) for i, y in enumerate(ys)] if len(args) > 1 else tangent(0, ys)


def _top_k(op: Op, ys: Sequence[Array], x: Dual) -> list[Array]:
    return [_ranked(x, op.params["axis"], op.params["k"], -1), jumps(op, ys[1], [x])]


def _bilinear(op: Op, y: Array, a: Any, b: Any) -> Array:
    terms = [op.bind(a.tangent, total(value_of(b)))[0]] if isinstance(a, Dual) else []
    return sum_of(
        terms + (op.bind(total(value_of(a)), b.tangent) if isinstance(b, Dual) else []), y
    )


def _mean_tangent(op: Known, x: Dual) -> Array:
    """The mean of the tangents, weighted by softmax."""
    return (total(jax.nn.softmax(x.value, op.axes)) * x.tangent).sum(op.axes, keepdims=True)


def _solve(op: Known, y: Array, a: Any, b: Any) -> Array:
    def tangent(a: Any, b: Any) -> Array:
        matrix, right = value_of(a), value_of(b)
        column = lambda v: v[..., None] if right.ndim == 1 else v
        change = column(tangent_of(b))
        with jax.numpy_rank_promotion("allow"):
            if isinstance(a, Dual):
                solution = column(jnp.linalg.solve(matrix, right))
                change = change - a.tangent.astype(y.dtype) @ total(solution)
            result = total(jnp.linalg.inv(matrix.astype(y.dtype))) @ change.astype(y.dtype)
        return result[..., 0] if right.ndim == 1 else result

    return op.mapped(tangent)(a, b)


def _interp(op: Known, y: Array, x: Any, xp: Any, fp: Any) -> Array:
    def tangent(x: Any, xp: Any, fp: Any) -> Array:
        t, knots, heights = (value_of(v).astype(y.dtype) for v in (x, xp, fp))
        knots = jnp.expand_dims(knots, range(t.ndim))
        piece = step(t[..., None], knots).sum(-1, dtype=np.int32)
        slope = jnp.pad(total(jnp.diff(heights) / jnp.diff(knots.ravel())), 1)[piece]
        # Knot j carries the weight of its hat function.
        hats = lambda: jax.vmap(jnp.interp, (None, None, 0))(
            t, knots.ravel(), jnp.eye(knots.size, dtype=y.dtype)
        )
        spread = lambda v: jnp.tensordot(v.tangent.astype(y.dtype), total(hats()), 1)
        terms = [slope * x.tangent.astype(y.dtype)] if isinstance(x, Dual) else []
        terms += [-slope * spread(xp)] if isinstance(xp, Dual) else []
        return sum_of(terms + ([spread(fp)] if isinstance(fp, Dual) else []), t)

    return op.mapped(tangent)(x, xp, fp) + jumps(op, y, [x, xp, fp])


def _named(names: str, rule: Rule) -> dict[str, Rule]:
    return dict.fromkeys(names.split(), rule)


# For operations of any type.
ANY_TYPE: dict[str, Rule] = {
    **dict.fromkeys(MOVEMENT | {"ppermute"}, _linear),
    **_named("gt ge step", _comparison(1)),
    **_named("lt le", _comparison(-1)),
    "sort": _sort,
}

# For operations whose first result is a float. Any other result can only jump.
FLOAT: dict[str, Rule] = {
    **dict.fromkeys(PARTIALS, _by_partials),
    **_named("add add_any", _signed_sum(1, 1)),
    **_named(
        "sub neg",
        lambda op, *rest: _signed_sum(*((1, -1) if op.name == "sub" else (-1,)))(op, *rest),
    ),
    **_named("convert_element_type reduce_precision total positive nearby", _signed_sum(1)),
    **_named("reduce_sum cumsum reduce_window_sum psum psum_invariant", _linear),
    **_named("scatter-add scatter-sub", _linear),
    **_named("max min", _extremum),
    **_named("reduce_max reduce_min", _reduce_extremum),
    **_named("scatter-max scatter-min", _scatter_extremum),
    **_named("dot_general conv_general_dilated", _bilinear),
    "integer_pow": _integer_pow,
    "impulse": lambda op, y, x: jumps(op, y, [x]),
    "intersect": lambda op, y, *args: intersect(*map(tangent_of, args)),
    "top_k": _top_k,
    "softmax": lambda op, y, x: total(y) * (x.tangent - _mean_tangent(op, x)),
    "log_softmax": lambda op, y, x: x.tangent - _mean_tangent(op, x),
    "logsumexp": lambda op, y, x: _mean_tangent(op, x).squeeze(op.axes),
    "solve": _solve,
    "interp": _interp,
}
