"""Calling NumPy code from a compiled program, on the CPU alone, and not in an exported one."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

Flat = Callable[..., list[Any]]


def on_cpu(function: Callable[..., Any], default: Any, is_wanted: Any, *args: Any) -> Any:
    """`function(*args)` if it `is_wanted`, or else `default`, a pytree that also gives its types.

    An accelerator gets `default`, and no callback. `jax.pure_callback` would not do: it passes its
    operands through JAX again, on a thread that may not share the caller's `enable_x64`.
    """

    def fill(_: Any, outputs: Any, *leaves: Any) -> None:
        defaults, (is_wanted, *args) = leaves[: len(outputs)], leaves[len(outputs) :]
        with np.errstate(all="ignore"):
            found = function(*map(np.asarray, args)) if np.asarray(is_wanted) else defaults
            for output, value in zip(outputs, jax.tree.leaves(found), strict=True):
                np.asarray(output)[...] = np.asarray(value)

    leaves, structure = jax.tree.flatten(default)
    likes = [jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype) for x in leaves]
    call = buffer_callback(fill, likes, vmap_method="sequential")
    return structure.unflatten(_if_possible(call, leaves, is_wanted, *args))


def is_cpu() -> Any:
    """Whether `on_cpu` calls its function."""
    return _if_possible(lambda _: [np.True_], [np.False_])[0]


def _if_possible(call: Flat, defaults: list[Any], *args: Any) -> list[Any]:
    """`call(*defaults, *args)` on a CPU, unless the program is being exported."""
    here = lambda: _unless_exported.bind(*defaults, *args, call=call, count=len(defaults))
    return lax.platform_dependent(cpu=here, default=lambda: defaults)


def _lowered(ctx: Any, *args: Any, call: Flat, count: int) -> Any:
    if ctx.module_context.lowering_parameters.for_export:
        return args[:count]
    return mlir.lower_fun(call)(ctx, *args)


def _batched(args: Any, axes: Any, call: Flat, count: int) -> tuple[list[Any], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    lanes = map(functools.partial(batching.bdim_at_front, size=size), args, axes)
    return _unless_exported.bind(*lanes, call=jax.vmap(call), count=count), [0] * count


_unless_exported = Primitive("unless_exported")
_unless_exported.multiple_results = True
_unless_exported.def_impl(lambda *args, call, count: jax.jit(call)(*args))
_unless_exported.def_abstract_eval(
    lambda *avals, call, count: [x.update(weak_type=False) for x in avals[:count]]
)
batching.primitive_batchers[_unless_exported] = _batched
mlir.register_lowering(_unless_exported, _lowered)
