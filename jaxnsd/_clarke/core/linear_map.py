"""A custom derivative with both a forward and a reverse rule.

`custom_vjp` has no forward mode, and with `custom_jvp` JAX gets the reverse mode by transposing.
That will not do here: to decide `0 * inf`, a derivative replaces a factor where the vector it is
applied to is zero, and JAX cannot transpose such a test. So the forward rule binds one linear
primitive, which holds two functions, the map and its transpose. Each is traced only if it is used.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxnsd._program import Op, Values, is_inexact, substituted

DerivativeMap = Callable[[tuple[int, ...], bool, Values, Any, Values], Values]
"""`derivative(chosen, reverse, args, extra, linear)`: the derivative of the outputs at `chosen`,
applied to `linear`, which holds their cotangents if `reverse`, or else the tangents."""


def with_derivative(
    function: Callable[[Values, Any], Values],
    derivative_by: Callable[[tuple[int, ...]], DerivativeMap],
) -> Callable[[Values, Any], Values]:
    """`function(args, extra)`, with forward and reverse derivatives that are computed separately.

    `derivative_by` is called with the positions of the differentiated `args`, once they are known.
    `extra` is a pytree without a derivative.
    """

    @jax.custom_jvp
    def clarke_limit(args: Values, extra: Any) -> Values:
        return [*map(jnp.asarray, function(args, extra))]

    def rule(primals: Any, changes: Any) -> tuple[Values, Values]:
        outputs, tangents = clarke_limit(*primals), changes[0]
        moved = tuple(i for i, dx in enumerate(tangents) if not isinstance(dx, SymbolicZero))
        floating = tuple(i for i, y in enumerate(outputs) if is_inexact(y) and moved)
        fixed, tree = jax.tree.flatten(primals)
        derivative = derivative_by(moved)

        def forward(fixed: Values, tangents: Values) -> Values:
            args, extra = tree.unflatten(fixed)
            return derivative(floating, False, args, extra, tangents)

        def backward(fixed: Values, cotangents: Values) -> Values:
            used = {i: ct for i, ct in zip(floating, cotangents, strict=True) if ct is not None}
            args, extra = tree.unflatten(fixed)
            return derivative(tuple(used), True, args, extra, [*used.values()])

        like, dxs = [outputs[i] for i in floating], [tangents[i] for i in moved]
        images = LinearMap(forward, backward)(fixed, like, dxs) if floating else []
        found = dict(zip(floating, images, strict=True))
        return outputs, [
            found[i] if i in found else zero_from_primal(y) for i, y in enumerate(outputs)
        ]

    clarke_limit.defjvp(rule, symbolic_zeros=True)
    return clarke_limit


def is_limit(op: Op) -> bool:
    """Whether `op` calls a function that `with_derivative` made."""
    return op.name == "call" and op.params["file"] == __file__


@dataclasses.dataclass(frozen=True)
class LinearMap:
    """`forward(fixed, tangents)` and `backward(fixed, cotangents)`. A zero cotangent is None.

    It cannot be a tuple: JAX's caches take a weak reference to a callable parameter.
    """

    forward: Callable[[Values, Values], Values]
    backward: Callable[[Values, Values], Values]

    def __call__(self, fixed: Values, like: Values, tangents: Values) -> Values:
        """The image of `tangents`, whose types are those of `like`."""
        return _map_p.bind(*fixed, *like, *tangents, linear=self, sizes=(len(fixed), len(like)))


def is_linear_map(op: Op) -> bool:
    return op.primitive is _map_p


def _split(args: Sequence[Any], sizes: tuple[int, int]) -> tuple[Values, Values, Values]:
    """The operands of the primitive: `fixed`, `like` and `tangents`."""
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
        return _apply(*substituted(primals, moved, xs), **params)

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
    mapped = LinearMap(over(linear.forward), over(linear.backward))
    outputs = _map_p.bind(*args[:n], *front, linear=mapped, sizes=sizes)
    return outputs, [0] * len(outputs)


_map_p = Primitive("clarke_derivative")
_map_p.multiple_results = True
_map_p.def_impl(_apply)
_map_p.def_abstract_eval(lambda *avals, linear, sizes: _split(avals, sizes)[1])
mlir.register_lowering(_map_p, mlir.lower_fun(_apply))
ad.primitive_transposes[_map_p] = _transpose
ad.primitive_jvps[_map_p] = _jvp
batching.primitive_batchers[_map_p] = _batch
