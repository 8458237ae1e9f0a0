"""Recognising JAX's own functions, whose formulas hide what is known about them.

A name proves nothing: a user may reuse it, and so does JAX, for the pieces of a derivative. It only
says which formula to compare the body with.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxnsd._kinks.rewriter import literal
from jaxnsd._operations import RECORDS, names, small_det
from jaxnsd._program import Atom, Keyed, Op, Program, is_float, trace

# For the functions of arrays, the least rank of each argument.
_RANKS = {"interp": (0, 1, 1), "solve": (2, 1), "det": (2,), "slogdet": (2,)}
_IGNORING_NAN = {"fmax": jnp.maximum, "fmin": jnp.minimum}
_SPREADS = ("broadcast_in_dim",)

KNOWN = names(lambda record: record.function)
"""The functions that `normalise` can keep whole."""

_ELEMENTWISE = KNOWN & names(lambda record: record.is_elementwise)

Map = tuple[tuple[int | None, ...], int]
"""The `in_axes` and `out_axes` of a `vmap`."""


@dataclasses.dataclass(frozen=True, eq=False)
class Known(Op):
    """A call of the function of `jax.nn`, `jax.numpy` or its `linalg` that is named `function`.

    The inputs are its leading positional arguments, so `elu` has one or two. The softmax family
    also has `axes`, which `logsumexp` drops. `bind` applies the function with JAX's own
    derivative rule; the body is its formula.
    """

    function: str
    axes: tuple[int, ...] = ()
    maps: tuple[Map, ...] = ()

    @property
    def key(self) -> str:
        return self.function

    @property
    def is_elementwise(self) -> bool:
        return self.function in _ELEMENTWISE

    def mapped(self, rule: Callable[..., Any]) -> Callable[..., Any]:
        """`rule`, under the `vmap`s that this call of a function of arrays was traced under."""
        return _mapped(rule, self.maps)


def name_of(call: Op) -> str:
    """The function that `call` may be of, less the affixes that JAX gives to its inner parts."""
    return call.params["function"].lstrip("_").removesuffix("_impl").removesuffix("_real")


def recognise(call: Op) -> Known | None:
    """`call` as a `Known`, if it computes one of these functions."""
    name = name_of(call)
    if len(call.outputs) != 1 + (name == "slogdet") or not any(map(is_float, call.inputs)):
        return None
    if name in ("det", "slogdet") and not _factorises(call):
        return None  # For a small matrix JAX has a formula, which every transform can read.
    if name in _RANKS:
        maps = _maps(_function(name), _RANKS[name], call) if is_float(call.outputs[0]) else None
    else:
        maps = () if _is_elementwise(name, call) else None
    fields = {field.name: getattr(call, field.name) for field in dataclasses.fields(Op)}
    return None if maps is None else Known(**fields, function=name, maps=maps)


def with_nan_tests(call: Op) -> Callable[..., Any] | None:
    """If `call` is `fmax` or `fmin`, the same without relying on how NaN compares."""
    name = call.params["function"]
    if name not in _IGNORING_NAN or len(call.outputs) != 1 or not is_float(call.outputs[0]):
        return None

    def formula(x: Any, y: Any) -> Any:
        return jnp.where(x != x, y, jnp.where(y != y, x, _IGNORING_NAN[name](x, y)))

    return formula if _is_elementwise(name, call) else None


def _factorises(call: Op) -> bool:
    return any(op.name == "lu" for op in call.all_ops())


def as_polynomial(call: Op) -> Callable[..., Any] | None:
    """If `call` is a small determinant, its polynomial. JAX's formula may pivot, or take a log."""
    if call.params["function"] not in ("_det", "_det_2x2", "_det_3x3") or _factorises(call):
        return None
    is_real = len(call.outputs) == 1 and is_float(call.outputs[0])
    maps = _maps(jnp.linalg.det, (2,), call) if is_real else None
    return None if maps is None else _mapped(small_det, maps)


def interp_with_ends(call: Op) -> Callable[..., Any] | None:
    """If `call` is `jnp.interp` with `left` or `right`, the same in terms of a plain `interp`."""
    if call.params["function"] != "_interp" or not is_float(call.outputs[0]):
        return None
    for ends in (("left",), ("right",), ("left", "right")):
        theirs, ours = (functools.partial(_named, f, ends) for f in (jnp.interp, _interp_within))
        if (maps := _maps(theirs, (0, 1, 1, *[0] * len(ends)), call)) is not None:
            return _mapped(ours, maps)
    return None


def _named(function: Callable[..., Any], keys: Sequence[str], *args: Any) -> Any:
    return function(*args[:3], **dict(zip(keys, args[3:], strict=True)))


def _interp_within(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    y = jnp.interp(x, xp, fp)
    y = y if left is None else jnp.where(x < xp[0], left, y)
    return y if right is None else jnp.where(x > xp[-1], right, y)


def _function(name: str) -> Any:
    return RECORDS[name].function if name in RECORDS else getattr(jnp, name)


def _is_elementwise(name: str, call: Op) -> bool:
    if name not in (*_ELEMENTWISE, *_IGNORING_NAN) or len(call.inputs) > 2:
        return False
    if {(), *(atom.shape for atom in call.inputs)} != {(), call.outputs[0].shape}:
        return False
    return has_formula(_function(name), call)


def has_formula(function: Callable[..., Any], call: Op, moves: Collection[str] = _SPREADS) -> bool:
    """Whether `call` does to each element what `function` does, apart from these `moves`."""
    [body] = call.bodies
    types = tuple((var.dtype, var.aval.weak_type) for var in body.inputs)
    return _formula(body, moves) == _reference(function, types, jax.enable_x64.value)


@functools.cache
def _reference(function: Any, types: tuple[tuple[Any, bool], ...], x64: bool) -> Hashable:
    scalars = [jax.ShapeDtypeStruct((), dtype, weak_type=weak) for dtype, weak in types]
    try:
        with jax.numpy_dtype_promotion("standard"):
            return _formula(trace(function, *scalars).program)
    except (TypeError, ValueError):  # JAX's function takes no such arguments.
        return None


def _formula(program: Program, moves: Collection[str] = _SPREADS) -> Hashable:
    """What a program does to each element: the same for every shape, and under `vmap`."""
    program = program.inline().prune()
    terms: dict[Atom, Hashable] = {var: i for i, var in enumerate(program.inputs)}
    read = lambda atom: terms[atom] if atom in terms else (atom.dtype, repr(literal(atom)))
    steps = []
    for op in program.ops:
        keeps_type = op.name == "convert_element_type" and op.inputs[0].dtype == op.outputs[0].dtype
        if op.name in moves or keeps_type:
            terms[op.outputs[0]] = read(op.inputs[0])
        else:
            terms.update((var, ("step", len(steps), i)) for i, var in enumerate(op.outputs))
            types = tuple(var.dtype for var in op.outputs)
            steps.append((op.name, tuple(map(read, op.inputs)), op.params.get("y"), types))
    return tuple(steps), tuple(map(read, program.outputs))


def _maps(function: Callable[..., Any], ranks: Sequence[int], call: Op) -> tuple[Map, ...] | None:
    """The `vmap`s that turn JAX's function into `call`, if a few simple ones do."""
    [body] = call.bodies
    if len(body.inputs) != len(ranks):
        return None
    key = Keyed(body.inline().prune())
    for maps in _likely_maps([len(x.shape) for x in body.inputs], ranks):
        try:
            with call.eqn.ctx.manager:
                program = trace(_mapped(function, maps), *(x.aval for x in body.inputs)).program
        except (TypeError, ValueError):  # The shapes do not fit these maps.
            continue
        if Keyed(program.inline().prune()) == key:
            return maps
    return None


def _likely_maps(found: Sequence[int], least: Sequence[int]) -> Iterator[tuple[Map, ...]]:
    """For arguments of the ranks `found`: none, then a few `vmap`s over leading axes.

    With a single argument there are few enough to try every axis.
    """
    yield ()
    choices = [(0, None) if n > r else (None,) for n, r in zip(found, least, strict=True)]
    singles = [(axes, out) for axes in itertools.product(*choices) if 0 in axes for out in (0, 1)]
    yield from ((single,) * depth for depth in (1, 2) for single in singles)
    if len(found) == 1:
        for depth in range(1, min(found[0] - least[0], 3) + 1):
            for axes in itertools.product(*(range(found[0] - i) for i in reversed(range(depth)))):
                yield tuple(((axis,), 0) for axis in axes)


def _mapped(function: Callable[..., Any], maps: tuple[Map, ...]) -> Callable[..., Any]:
    return functools.reduce(lambda f, axes: jax.vmap(f, *axes), maps, function)
