"""Tracing for the host, where an elementwise rule is one operation, whatever its operands' shapes.

Tracing a rule of 100 primitives takes as long as running it 200 times, and JAX traces it again for
each shape and under each `vmap`. But NumPy broadcasts. So for the host a rule is traced once, for
scalars, and each use of it is a single primitive.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxnsd._program.host import meter
from jaxnsd._program.host.routine import Routine

F = TypeVar("F", bound=Callable[..., Any])

# It is part of the key of every `jit`, so a trace for one tier never serves the other.
_IS_FOR_HOST = jax.make_user_context(False)


def is_tracing() -> bool:
    """Whether what is being traced will run on the host."""
    return _IS_FOR_HOST.value


@contextlib.contextmanager
def tracing(is_for_host: bool = True) -> Iterator[None]:
    with _IS_FOR_HOST(is_for_host):
        yield


@dataclasses.dataclass(frozen=True, eq=False)
class _Rule:
    """An elementwise function of pytrees, traced for one structure and one list of dtypes."""

    function: Callable[..., Any]
    structure: Any
    jaxpr: Any
    routine: Routine
    results: Any
    dtypes: tuple[np.dtype, ...]


class Elementwise:
    """A function that acts on each element alone.

    After `num_static` hashable arguments, it takes pytrees of arrays that broadcast together, and
    gives a pytree of arrays of that common shape.
    """

    def __init__(self, function: Callable[..., Any], num_static: int = 0) -> None:
        self._function, self._num_static = function, num_static
        self._rules: dict[Hashable, _Rule | None] = {}

    def __call__(self, *args: Any) -> Any:
        if is_tracing() and jax.sharding.get_abstract_mesh().empty:
            leaves, rule = self._rule(args, lambda x: jax.typeof(x).dtype)
            if rule and all(jax.typeof(x).sharding.mesh.empty for x in leaves):
                return rule.results.unflatten(_elementwise.bind(*leaves, rule=rule))
        return self._function(*args)

    def in_numpy(self, *args: Any) -> Any:
        """The function of NumPy arrays, for code that `in_numpy` has staged."""
        leaves, rule = self._rule(args, lambda x: x.dtype)
        if rule is None:
            raise meter.NeedsCompiler
        whole = np.broadcast(*leaves)
        meter.charge(meter.price(len(rule.routine.steps) + 4 * len(leaves), whole.size))
        return rule.results.unflatten(rule.routine.spread(whole.shape, *leaves))

    def _rule(self, args: Sequence[Any], dtype_of: Any) -> tuple[list[Any], _Rule | None]:
        """None if a trace for scalars would not serve for arrays, as one with a loop would not."""
        static, (leaves, structure) = (
            args[: self._num_static],
            jax.tree.flatten(args[self._num_static :]),
        )
        dtypes = tuple(map(dtype_of, leaves))
        if (key := (static, structure, dtypes, jax.enable_x64.value)) not in self._rules:
            function = functools.partial(self._function, *static)
            scalars = structure.unflatten([jax.ShapeDtypeStruct((), dtype) for dtype in dtypes])
            with tracing():
                jaxpr, results = jax.make_jaxpr(function, return_shape=True)(*scalars)
            try:
                routine = Routine(jaxpr, is_elementwise=True)
            except meter.NeedsCompiler:
                self._rules[key] = None
            else:
                types = tuple(y.dtype for y in jaxpr.out_avals)
                self._rules[key] = _Rule(
                    function, structure, jaxpr, routine, jax.tree.structure(results), types
                )
        return leaves, self._rules[key]


def elementwise(function: F) -> F:
    """`Elementwise`, as a decorator."""
    return functools.wraps(function, updated=())(Elementwise(function))  # pyright: ignore[reportReturnType]


def _inlined(*leaves: Any, rule: _Rule) -> list[Any]:
    with tracing(False):
        return jax.tree.leaves(rule.function(*rule.structure.unflatten(leaves)))


def _types(*avals: Any, rule: _Rule) -> list[ShapedArray]:
    shape = np.broadcast_shapes(*(x.shape for x in avals))
    return [ShapedArray(shape, dtype) for dtype in rule.dtypes]


def _batched(args: Any, axes: Any, rule: _Rule) -> tuple[list[Any], list[int]]:
    rank = max(jnp.ndim(x) - (axis is not None) for x, axis in zip(args, axes, strict=True))

    def aligned(x: Any, axis: int | None) -> Any:
        if axis is None:
            return x
        x = jnp.moveaxis(x, axis, 0) if axis else x
        return lax.expand_dims(x, range(1, rank + 2 - x.ndim)) if x.ndim <= rank else x

    results = _elementwise.bind(*map(aligned, args, axes), rule=rule)
    return results, [0] * len(results)


def _jvp(primals: Any, tangents: Any, rule: _Rule) -> Any:
    tangents = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_inlined, rule=rule), tuple(primals), tangents)


_elementwise = Primitive("elementwise")
_elementwise.multiple_results = True
_elementwise.def_impl(_inlined)
_elementwise.def_abstract_eval(_types)
batching.primitive_batchers[_elementwise] = _batched
ad.primitive_jvps[_elementwise] = _jvp
mlir.register_lowering(_elementwise, mlir.lower_fun(_inlined))

_in_numpy = Primitive("in_numpy")
_in_numpy.multiple_results = True
_in_numpy.def_abstract_eval(lambda *_, function, avals, size: avals)


def in_numpy(function: Callable[..., Any], like: Any, size: int, *args: Any) -> Any:
    """Stage `function(*args)`, which is NumPy code that pays for itself. Only while `is_tracing`.

    Its results are like the pytree `like`. In JAX it would take about `size` primitives.
    """
    (leaves, structure), (likes, results) = jax.tree.flatten(args), jax.tree.flatten(like)
    flat = lambda *xs: jax.tree.leaves(function(*structure.unflatten(xs)))
    avals = tuple(map(jax.typeof, likes))
    return results.unflatten(_in_numpy.bind(*leaves, function=flat, avals=avals, size=size))
