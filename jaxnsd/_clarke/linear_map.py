"""A linear map given by two functions, itself and its transpose, each traced only if used."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxnsd._program import Values


class LinearMap(NamedTuple):
    """`forward(fixed, tangents)` and `backward(fixed, cotangents)`. A zero cotangent is None."""

    forward: Callable[[Values, Values], Values]
    backward: Callable[[Values, Values], Values]

    def __call__(self, fixed: Values, like: Values, tangents: Values) -> Values:
        """The image of `tangents`, whose types are those of `like`."""
        return _map_p.bind(*fixed, *like, *tangents, linear=self, sizes=(len(fixed), len(like)))


def _split(args: Sequence[Any], sizes: tuple[int, int]) -> tuple[Values, Values, Values]:
    n, m = sizes
    return [*args[:n]], [*args[n : n + m]], [*args[n + m :]]


def _apply(*args: Any, linear: LinearMap, sizes: tuple[int, int]) -> Values:
    fixed, _, tangents = _split(args, sizes)
    return linear.forward(fixed, tangents)


def _transpose(cotangents: Values, *args: Any, linear: LinearMap, sizes: tuple[int, int]) -> Values:
    fixed, _, tangents = _split(args, sizes)
    results = linear.backward(fixed, [None if isinstance(ct, ad.Zero) else ct for ct in cotangents])
    wanted = [
        ct if ad.is_undefined_primal(x) else None for ct, x in zip(results, tangents, strict=True)
    ]
    return [None] * sum(sizes) + wanted


def _jvp(primals: Values, changes: Values, **params: Any) -> tuple[Values, Values]:
    moved = [i for i, dx in enumerate(changes) if not isinstance(dx, ad.Zero)]

    def function(*xs: Any) -> Values:
        new = dict(zip(moved, xs, strict=True))
        return _apply(*(new.get(i, x) for i, x in enumerate(primals)), **params)

    return jax.jvp(function, [primals[i] for i in moved], [changes[i] for i in moved])


def _batch(
    args: Values, axes: Values, linear: LinearMap, sizes: tuple[int, int]
) -> tuple[Values, list[int]]:
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    n = sizes[0]
    front = [
        batching.bdim_at_front(x, axis, size) for x, axis in zip(args[n:], axes[n:], strict=True)
    ]
    over = functools.partial(jax.vmap, in_axes=([*axes[:n]], 0), axis_size=size)
    outputs = _map_p.bind(*args[:n], *front, linear=LinearMap(*map(over, linear)), sizes=sizes)
    return outputs, [0] * len(outputs)


_map_p = Primitive("clarke_derivative")
_map_p.multiple_results = True
_map_p.def_impl(_apply)
_map_p.def_abstract_eval(lambda *avals, linear, sizes: _split(avals, sizes)[1])
mlir.register_lowering(_map_p, mlir.lower_fun(_apply))
ad.primitive_transposes[_map_p] = _transpose
ad.primitive_jvps[_map_p] = _jvp
batching.primitive_batchers[_map_p] = _batch
