"""A jaxpr as a list of NumPy calls.

Building one inlines calls, folds constants and merges equal operations, since our rules are written
for a compiler that does so. The body of a loop or of a branch is built when it first runs, so what
is never reached costs nothing.

A primitive that has no NumPy version here is run by XLA, alone. So a special function keeps the
kernel whose error was measured.
"""

import functools
import math
import operator
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from jax.core import ShapedArray
from jax.extend import core

from jaxnsd._program.compat import open_jaxpr, read_equation
from jaxnsd._program.families import IDENTITIES
from jaxnsd._program.host import arithmetic, control, meter
from jaxnsd._program.host.moves import MOVES, Function, filled
from jaxnsd._program.host.steps import Step, simplified
from jaxnsd._program.indexing import computes_updates

# On a CPU, those of `_floats/platforms.py` are identities too, as on arrays are some of our own.
_UNCHANGED = IDENTITIES | {"is_cpu", "computed_once", "device_checked"}
_UNCHANGED |= {"total", "positive", "nearby"}
_PLACEMENTS = {"device_put", "reshard", "sharding_constraint", "shard_map"}
# Of arrays with one element, these give that element.
_RESHAPES = {"reshape", "squeeze", "transpose", "broadcast_in_dim", "slice", "rev", "unstack"}
_RESHAPES |= {"reduce_sum", "reduce_and", "reduce_or", "split"}
# All the values of a routine are held until it ends.
_MOST_ELEMENTS = 2**24
_REAL = {np.dtype(code) for code in "?bhilqBHILQfd"}
_HELD = _REAL | {np.dtype(code) for code in "FD"}

Slots = Sequence[int]


class Routine:
    """Computes a jaxpr on NumPy arrays. Values are numbered, and the inputs come first.

    If `is_elementwise`, the jaxpr was traced for scalars, and the routine takes arrays that
    broadcast. One that could not do so raises `NeedsCompiler`.
    """

    def __init__(self, jaxpr: Any, is_elementwise: bool = False) -> None:
        builder = _Builder(self, is_elementwise)
        self.num_inputs = len(open_jaxpr(jaxpr).invars)
        self.values: list[Any] = [None] * self.num_inputs  # Only the constants are filled in.
        self.outputs = builder.add_jaxpr(jaxpr)
        self.steps = simplified(builder.steps, self.outputs, self.values, is_elementwise)
        self.price = sum(step.price or 0 for step in self.steps)
        self._calls = [(f, _reader(inputs), output) for f, inputs, output, _ in self.steps]

    def __call__(self, *args: Any) -> list[Any]:
        meter.charge(self.price)
        return self._run(args)

    def spread(self, shape: tuple[int, ...], *args: Any) -> list[Any]:
        """The results of an elementwise routine, all of this shape. The caller pays."""
        return [y if y.shape == shape else filled(shape, y) for y in self._run(args)]

    def _run(self, args: Sequence[Any]) -> list[Any]:
        values = [*args, *self.values[self.num_inputs :]]
        for function, read, output in self._calls:
            values[output] = function(*read(values))
        return [values[slot] for slot in self.outputs]


def _reader(slots: Slots) -> Callable[[list[Any]], Any]:
    if len(slots) > 1:
        return operator.itemgetter(*slots)
    return operator.itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))


_ROUTINES = {is_elementwise: weakref.WeakKeyDictionary[Any, Routine]() for is_elementwise in (0, 1)}


def routine_of(jaxpr: Any, is_elementwise: bool = False) -> Routine:
    """Built once for each jaxpr. JAX shares the jaxpr of a jitted function among its calls."""
    known = _ROUTINES[is_elementwise]
    return known.get(jaxpr) or known.setdefault(jaxpr, Routine(jaxpr, is_elementwise))


_item = functools.cache(operator.itemgetter)


class _Builder:
    def __init__(self, routine: Routine, is_elementwise: bool) -> None:
        self.steps: list[Step] = []
        self._routine, self._is_elementwise = routine, is_elementwise
        self._known: dict[Hashable, int] = {}
        self._elements = 0

    def add_jaxpr(self, jaxpr: Any) -> list[int]:
        consts, jaxpr = getattr(jaxpr, "consts", ()), open_jaxpr(jaxpr)
        slots = {var: i for i, var in enumerate(jaxpr.invars)}
        constant = lambda value, var: self._constant(as_numpy(value, var.aval))
        slots.update(zip(jaxpr.constvars, map(constant, consts, jaxpr.constvars), strict=True))
        read = lambda x: constant(x.val, x) if isinstance(x, core.Literal) else slots[x]
        for eqn in jaxpr.eqns:
            results = self._equation(eqn, [*map(read, eqn.invars)])
            slots.update(zip(eqn.outvars, results, strict=True))
        return [*map(read, jaxpr.outvars)]

    def _equation(self, eqn: Any, args: Slots) -> Slots:
        name, params, bodies = read_equation(eqn)
        if changes_nothing(name, eqn):
            return args
        if name == "call":
            return self._splice(routine_of(bodies[0], self._is_elementwise), args)
        size = _work(name, eqn)
        self._elements += size
        is_held = all(_is_held(x.aval) for x in eqn.outvars)
        if self._elements > _MOST_ELEMENTS or not is_held:
            raise meter.NeedsCompiler
        if self._is_elementwise:
            if name == "elementwise":
                return self._splice(params["rule"].routine, args)
            if name in _RESHAPES and size == 1:
                return args
            if bodies or any(x.aval.size != 1 for x in (*eqn.invars, *eqn.outvars)):
                raise meter.NeedsCompiler
        if name == "elementwise":
            routine = params["rule"].routine
            function = functools.partial(routine.spread, eqn.outvars[0].aval.shape)
            return self._call(function, args, eqn, meter.price(len(routine.steps), size))
        if name == "in_numpy":
            return self._call(params["function"], args, eqn, None)
        if bodies:
            routines = [functools.cache(functools.partial(routine_of, body)) for body in bodies]
            return self._call(control.FLOWS[name](eqn, params, *routines), args, eqn, None)
        function = _in_numpy(name, eqn, self._is_elementwise)
        if function is None:
            return self._call(_by_xla(eqn, self._is_elementwise), args, eqn, None)
        results = self._call(function, args, eqn, meter.price(1, size))
        dtype = eqn.outvars[0].aval.dtype
        if name in MOVES or not arithmetic.rounds(name, dtype):
            return results
        flushed = self._add(arithmetic.flush(dtype), (results[0],), meter.price(3, size))
        return [flushed, *results[1:]]

    def _call(self, function: Function, args: Slots, eqn: Any, price: float | None) -> Slots:
        result = self._add(function, tuple(args), price)
        if not eqn.primitive.multiple_results:
            return [result]
        return [self._add(_item(i), (result,), 0) for i in range(len(eqn.outvars))]

    def _splice(self, routine: Routine, args: Slots) -> Slots:
        slots: dict[int, int] = dict(enumerate(args))
        read = lambda i: slots[i] if i in slots else self._constant(routine.values[i])
        for function, inputs, output, price in routine.steps:
            slots[output] = self._add(function, tuple(map(read, inputs)), price)
        return [*map(read, routine.outputs)]

    def _add(self, function: Function, inputs: tuple[int, ...], price: float | None) -> int:
        if (slot := self._known.get((function, inputs))) is None:
            operands = [self._routine.values[i] for i in inputs]
            if price is not None and all(x is not None for x in operands):
                with np.errstate(all="ignore"):
                    slot = self._constant(function(*operands))
            else:
                slot = self._slot(None)
                self.steps.append(Step(function, inputs, slot, price))
            self._known[function, inputs] = slot
        return slot

    def _constant(self, value: Any) -> int:
        if isinstance(value, list) or value.ndim:
            return self._slot(value)
        key = value.dtype, value.tobytes()
        if key not in self._known:
            self._known[key] = self._slot(np.asarray(value))
        return self._known[key]

    def _slot(self, value: Any) -> int:
        self._routine.values.append(value)
        return len(self._routine.values) - 1


def _is_held(aval: Any) -> bool:
    """Half precision is left to XLA, and so are random numbers, which must be the ones it draws."""
    return isinstance(aval, ShapedArray) and aval.dtype in _HELD


def is_real(aval: Any) -> bool:
    """Whether the host holds arrays of this type, and computes with them itself."""
    return _is_held(aval) and aval.dtype in _REAL


def as_numpy(value: Any, aval: Any) -> np.ndarray:
    if not _is_held(aval):
        raise meter.NeedsCompiler
    with np.errstate(over="ignore"):
        return np.asarray(value).astype(aval.dtype, copy=False)


def changes_nothing(name: str, eqn: Any) -> bool:
    """Whether the results are the operands. Raises `NeedsCompiler` if it chooses their devices."""
    if name in _PLACEMENTS and (name != "device_put" or any(eqn.params["devices"])):
        raise meter.NeedsCompiler
    is_cast = name == "convert_element_type"
    return name in _UNCHANGED or (is_cast and eqn.invars[0].aval.dtype == eqn.params["new_dtype"])


def _work(name: str, eqn: Any) -> int:
    """The number of elements that an operation touches, or of products that it takes."""
    sizes = [getattr(x.aval, "size", 0) for x in (*eqn.invars, *eqn.outvars)]
    return math.isqrt(math.prod(sizes)) if name == "dot_general" else max(sizes, default=0)


def _in_numpy(name: str, eqn: Any, is_elementwise: bool) -> Function | None:
    params, dtypes = eqn.params, [x.aval.dtype for x in (*eqn.invars, *eqn.outvars)]
    if is_elementwise and name not in arithmetic.ELEMENTWISE:
        return None
    is_apply = name == "scatter" and computes_updates(params)
    if is_apply or (name == "dot_general" and len(set(dtypes)) > 1):
        return None
    if name in MOVES:
        return MOVES[name](**params)
    if name == "platform_index":
        index = next(i for i, x in enumerate(params["platforms"]) if x is None or "cpu" in x)
        return lambda: np.asarray(index, dtypes[0])
    if not all(dtype in _REAL for dtype in dtypes):
        return None
    if name == "iota":
        return arithmetic.iota(**params)
    rule = arithmetic.ELEMENTWISE.get(name) or arithmetic.ON_ARRAYS.get(name)
    return rule and rule(dtypes[0], **params)


def _by_xla(eqn: Any, is_elementwise: bool) -> Function:
    primitive, seen = eqn.primitive, set()

    def function(*args: Any) -> Any:
        args = np.broadcast_arrays(*args) if is_elementwise else args
        if (shapes := tuple(x.shape for x in args)) not in seen:
            meter.charge(meter.COMPILING_ALONE)
            seen.add(shapes)
        meter.charge(meter.price(100, 0))
        with eqn.ctx.manager:
            found = primitive.bind(*map(np.asarray, args), **primitive.get_bind_params(eqn.params))
        if not primitive.multiple_results:
            return as_numpy(found, eqn.outvars[0].aval)
        return [as_numpy(y, var.aval) for y, var in zip(found, eqn.outvars, strict=True)]

    return function
