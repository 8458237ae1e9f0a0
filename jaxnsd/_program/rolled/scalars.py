"""Taking a trace for the host apart into single numbers.

An array is here an array of node numbers. So an operation that moves data is done at once, by the
host's own function for it, and one that computes adds a node for each element.
"""

import functools
import itertools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsd._program.compat import to_program
from jaxnsd._program.families import data_positions
from jaxnsd._program.host import arithmetic, moves
from jaxnsd._program.host.meter import NeedsCompiler
from jaxnsd._program.host.routine import as_numpy, changes_nothing, is_real
from jaxnsd._program.indexing import computes_updates
from jaxnsd._program.ir import Atom, Constant, Op, Program
from jaxnsd._program.rolled.graph import Graph, Operation

Numbers = np.ndarray
Recipe = Callable[[Graph, Sequence[int]], int]

_ELEMENTWISE = {*arithmetic.ELEMENTWISE, "reduce_precision", "nextafter", "step", "impulse"}
# XLA may take the terms in any order, so the rules allow for each.
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_SCATTERS = {"scatter-add": lax.add, "scatter-max": lax.max, "scatter-min": lax.min}


def _position(extreme: Any, x: Array, axes: tuple[int], index_dtype: Any) -> Array:
    """The first of the extreme elements, or the first NaN."""
    places = lax.broadcasted_iota(index_dtype, x.shape, *axes)
    is_extreme = (x == extreme(x, axes, keepdims=True)) | (x != x)
    return jnp.where(is_extreme, places, places.max()).min(axes)


def _running(combine: Any, x: Array, axis: int, reverse: bool) -> Array:
    step = -1 if reverse else 1
    return jnp.stack([*itertools.accumulate(lax.unstack(x, axis)[::step], combine)][::step], axis)


# These are written in the operations that are taken apart.
_SPELT_OUT: dict[str, Callable[..., Array]] = {
    "argmax": functools.partial(_position, jnp.max),
    "argmin": functools.partial(_position, jnp.min),
    "cumsum": functools.partial(_running, lax.add),
    "cummax": functools.partial(_running, lax.max),
    "cummin": functools.partial(_running, lax.min),
}


def taken_apart(
    jaxpr: Any, values: Sequence[Any], most: float = math.inf
) -> tuple[Graph, list[Numbers]]:
    """A graph, and its nodes for each output. `values` has a constant or None for each input.

    The first nodes are the elements of the inputs that have None.
    Raises `NeedsCompiler` for an operation that has no such form, or past the `most` elements.
    """
    program, builder = to_program(jaxpr), _Builder(most)
    pairs = [*zip(program.inputs, values, strict=True)]
    free = {var: builder.input(var) for var, x in pairs if x is None}
    inputs = [free[var] if x is None else builder.constants(x, var) for var, x in pairs]
    return builder.graph, builder.run(program, inputs)


class _Builder:
    """With no limit, it is given a rule for scalars, in which every operation is elementwise."""

    def __init__(self, most: float) -> None:
        self.graph, self._left, self._is_rule = Graph(), most, most == math.inf

    def input(self, var: Atom) -> Numbers:
        self._check(var)
        return self._each(lambda _: self.graph.input(var.dtype), np.empty(var.shape))

    def run(self, program: Program, args: Sequence[Any]) -> list[Numbers]:
        step = lambda op, operands: self._step(op, self._read(op.inputs, operands))
        return self._read(program.outputs, program.run(args, step))

    def _read(self, atoms: Sequence[Atom], values: Sequence[Any]) -> list[Numbers]:
        pairs = zip(atoms, values, strict=True)
        return [self.constants(x, a) if isinstance(a, Constant) else x for a, x in pairs]

    def constants(self, value: Any, like: Atom) -> Numbers:
        self._check(like)
        array = as_numpy(value, like.aval)
        self._spend(array.size)
        numbers = [self.graph.constant(np.asarray(x)) for x in array.flat]
        return np.array(numbers, np.intp).reshape(array.shape)

    def _values(self, numbers: Numbers, like: Atom) -> np.ndarray:
        """Those of nodes that must be constant, as indices must."""
        values = [self.graph.nodes[i].value for i in np.ravel(numbers)]
        if any(x is None for x in values):
            raise NeedsCompiler
        return np.array(values, like.dtype).reshape(like.shape)

    def _check(self, atom: Atom) -> None:
        if not is_real(atom.aval) or math.prod(atom.shape) > self._left:
            raise NeedsCompiler

    def _spend(self, elements: int) -> None:
        self._left -= elements
        if self._left < 0:
            raise NeedsCompiler

    def _each(self, function: Callable[..., int], *args: Numbers) -> Numbers:
        whole = np.broadcast(*args)
        self._spend(whole.size)
        rows = zip(*(moves.filled(whole.shape, x).ravel().tolist() for x in args), strict=True)
        return np.array([function(*row) for row in rows], np.intp).reshape(whole.shape)

    def _applied(self, operation: Operation, *args: Numbers) -> Numbers:
        return self._each(functools.partial(self.graph.apply, operation), *args)

    def _step(self, op: Op, args: list[Numbers]) -> Sequence[Numbers]:
        if changes_nothing(op.name, op.eqn):
            return args
        if op.name == "call":
            return self.run(op.bodies[0], args)
        for var in op.outputs:
            self._check(var)
        if op.name == "elementwise" and self._is_rule:
            return self.run(to_program(op.params["rule"].jaxpr), args)
        if op.name == "elementwise":
            apply = lambda recipe: self._each(lambda *xs: recipe(self.graph, xs), *args)
            return list(map(apply, _recipes(op.params["rule"])))
        if op.name in moves.MOVES and not (op.name == "scatter" and computes_updates(op.params)):
            found = self._moved(op, args)
            return [np.asarray(y) for y in (found if op.primitive.multiple_results else [found])]
        if op.bodies or op.primitive.multiple_results:
            raise NeedsCompiler
        return [self._computed(op, args)]

    def _moved(self, op: Op, args: list[Numbers]) -> Any:
        data, params = data_positions(op), dict(op.params)
        if params.get("fill_value") is not None:
            params["fill_value"] = self.graph.constant(
                np.asarray(params["fill_value"], op.outputs[0].dtype)
            )
        read = lambda i: args[i] if i in data else self._values(args[i], op.inputs[i])
        return moves.MOVES[op.name](**params)(*map(read, range(len(args))))

    def _computed(self, op: Op, args: list[Numbers]) -> Numbers:
        [out] = op.outputs
        if op.name == "iota":
            return self.constants(arithmetic.iota(**op.params)(), out)
        if op.name in _REDUCTIONS and not args[0].size:
            neutral = arithmetic.ON_ARRAYS[op.name](out.dtype, **op.params)
            return self.constants(neutral and neutral(self._values(args[0], op.inputs[0])), out)
        if op.name in _SPELT_OUT and args[0].size:
            function = functools.partial(_SPELT_OUT[op.name], **op.params)
            return self.run(to_program(jax.make_jaxpr(function)(op.inputs[0].aval)), args)[0]
        if op.name in _SCATTERS and (op.name, out.dtype.kind) != ("scatter-add", "b"):
            indices = self._values(args[1], op.inputs[1])
            update = functools.partial(self._update, _binary(_SCATTERS[op.name], out.dtype))
            return moves.scatter(update, **op.params)(args[0], indices, args[2])
        if op.name in _REDUCTIONS:
            return self._reduced(_REDUCTIONS[op.name], args[0], op.params["axes"], out)
        if op.name == "dot_general" and all(x.dtype == out.dtype != bool for x in op.inputs):
            return self._dot(args[0], args[1], op.params["dimension_numbers"], out)
        if args and (self._is_rule or op.name in _ELEMENTWISE):
            return self._applied(_operation(op), *args)
        raise NeedsCompiler

    def _update(self, combine: Operation, flat: Numbers, places: Any, updates: Numbers) -> None:
        self._spend(updates.size)
        for place, update in zip(places.tolist(), updates.tolist(), strict=True):
            flat[place] = self.graph.apply(combine, int(flat[place]), update)

    def _reduced(self, combine: Any, x: Numbers, axes: Sequence[int], out: Atom) -> Numbers:
        if not x.size:
            raise NeedsCompiler
        terms = np.moveaxis(x, axes, range(len(axes))).reshape(-1, *out.shape)
        add = functools.partial(self._applied, _binary(combine, out.dtype))
        return np.asarray(functools.reduce(add, terms))

    def _dot(self, a: Numbers, b: Numbers, axes: Any, out: Atom) -> Numbers:
        """The factors get the axes: summed, batch, the others of `a`, and the others of `b`."""
        summed, batch = axes
        shared = len(summed[0]) + len(batch[0])
        a = np.moveaxis(a, (*summed[0], *batch[0]), range(shared))
        b = np.moveaxis(b, (*summed[1], *batch[1]), range(shared))
        a, b = (
            np.expand_dims(a, tuple(range(a.ndim, a.ndim + b.ndim - shared))),
            np.expand_dims(b, tuple(range(shared, a.ndim))),
        )
        products = self._applied(_binary(lax.mul, out.dtype), a, b)
        return self._reduced(lax.add, products, range(len(summed[0])), out)


def _operation(op: Op) -> Operation:
    params = {**op.params, "weak_type": False} if "weak_type" in op.params else op.params
    takes = tuple(x.dtype for x in op.inputs)
    return Operation(op.primitive, tuple(params.items()), takes, op.outputs[0].dtype)


@functools.cache
def _binary(function: Any, dtype: np.dtype) -> Operation:
    scalar = jax.ShapeDtypeStruct((), dtype)
    [op] = to_program(jax.make_jaxpr(function)(scalar, scalar)).ops
    return _operation(op)


_RECIPES: weakref.WeakKeyDictionary[Any, list[Recipe]] = weakref.WeakKeyDictionary()


def _recipes(rule: Any) -> list[Recipe]:
    """For each result of a rule, a function that adds it to a graph, given the operands there."""
    if rule not in _RECIPES:
        graph, outputs = taken_apart(rule.jaxpr, [None] * len(rule.jaxpr.in_avals))
        _RECIPES[rule] = [_recipe(graph, y.item()) for y in outputs]
    return _RECIPES[rule]


def _recipe(source: Graph, number: int) -> Recipe:
    """A result is one formula. But a conjunction, or a lone operation, is left for the graph."""
    _, function, operands, value = source.nodes[number]
    if value is not None:
        return lambda graph, _: graph.constant(value)
    if not isinstance(function, Operation):
        return lambda _, args: args[number]
    is_lone = not any(source.nodes[i].function for i in operands)
    if is_lone or (function.primitive is lax.and_p and function.gives.kind == "b"):
        parts = [_recipe(source, i) for i in operands]
        return lambda graph, args: graph.apply(function, *(part(graph, args) for part in parts))
    formula, inputs = source.formula(number)
    if not inputs:
        raise NeedsCompiler
    return lambda graph, args: graph.apply(formula, *(args[i] for i in inputs))
