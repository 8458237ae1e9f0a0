"""The primitive that stands for a rolled program.

The loop computes values, on one CPU device. For everything else the primitive traces the plain
program: a derivative, another platform, several devices, or a transform of ours round the call.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxnsd._program.compat import is_for_one_device
from jaxnsd._program.devices import is_local
from jaxnsd._program.rolled import loop
from jaxnsd._program.rolled.table import Table


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Rolled:
    """A table, under any number of `vmap`s.

    Attributes:
        plain: The same function in ordinary JAX, batch included.
        results: The types of the outputs for one member of the batch.
        largest_batch: Beyond this, the plain program is the faster one.
        batch: The leading axes of the outputs.
        mapped: For each operand, those of the batch's axes that it has, as its leading ones.
    """

    table: Table
    plain: Callable[..., list[Any]]
    results: tuple[Any, ...]
    largest_batch: float
    batch: tuple[int, ...]
    mapped: tuple[tuple[int, ...], ...]

    def __call__(self, *args: Any) -> list[Array]:
        return _rolled.bind(*args, call=self)

    def __repr__(self) -> str:
        return f"Rolled({len(self.table.code)} instructions)"

    def expansion(self, *avals: Any) -> Any:
        """The jaxpr of the plain program."""
        return jax.make_jaxpr(self.plain)(*avals)

    def types(self, *avals: Any) -> list[Any]:
        if not all(map(is_local, avals)):
            return self.expansion(*avals).out_avals
        return [ShapedArray((*self.batch, *y.shape), y.dtype, y.weak_type) for y in self.results]

    def looped(self, *args: Array) -> list[Array]:
        count, rank = math.prod(self.batch), len(self.batch)

        def rows(x: Array, axes: tuple[int, ...]) -> Array:
            own = x.shape[len(axes) :]
            x = lax.broadcast_in_dim(x, (*self.batch, *own), (*axes, *range(rank, rank + len(own))))
            return x.reshape(count, math.prod(own))

        likes = self.types(*map(jax.typeof, args))
        return loop.run(self.table, count, [*map(rows, args, self.mapped)], likes)


def _batched(args: Sequence[Array], axes: Sequence[int | None], call: Rolled) -> Any:
    pairs = list(zip(args, axes, strict=True))
    count = next(x.shape[axis] for x, axis in pairs if axis is not None)
    mapped = tuple(
        (*[0] * (axis is not None), *(i + 1 for i in inner))
        for axis, inner in zip(axes, call.mapped, strict=True)
    )
    plain = jax.vmap(call.plain, [axis if axis is None else 0 for axis in axes])
    call = dataclasses.replace(call, plain=plain, batch=(count, *call.batch), mapped=mapped)
    results = call(*(jnp.moveaxis(x, axis, 0) if axis else x for x, axis in pairs))
    return results, [0] * len(results)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], call: Rolled) -> Any:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}
    f = lambda moved: call.plain(*(moved.get(i, x) for i, x in enumerate(primals)))
    return jax.jvp(f, ({i: primals[i] for i in moving},), (moving,))


def _lowered(context: Any, *args: Any, call: Rolled, is_cpu: bool) -> Any:
    can_loop = is_cpu and is_for_one_device(context) and all(map(is_local, context.avals_in))
    loops = can_loop and 0 < math.prod(call.batch) <= call.largest_batch
    return mlir.lower_fun(call.looped if loops else call.plain)(context, *args)


_rolled = Primitive("rolled")
_rolled.multiple_results = True
_rolled.def_impl(lambda *args, call: call.plain(*args))
_rolled.def_abstract_eval(lambda *avals, call: call.types(*avals))
batching.primitive_batchers[_rolled] = _batched
ad.primitive_jvps[_rolled] = _jvp
mlir.register_lowering(_rolled, functools.partial(_lowered, is_cpu=False))
mlir.register_lowering(_rolled, functools.partial(_lowered, is_cpu=True), platform="cpu")
