"""Primitives that are trivial in plain JAX, and mean more when a direction is followed.

f is rewritten before it is differentiated, and the direction is followed afterwards. A primitive
survives in between, so it can carry an instruction from the one pass to the other. This module has
the plain meanings, and `limit.choices` the others. Only the first two have a derivative.

| Marker | Plain | Locked |
| --- | --- | --- |
| `by_value(x)` | x | x, without its tangents |
| `carried(x, y)` | x | x, with the tangents of y |
| `winner(x, groups)` | Each group's `argmax` | The same, with ties settled |
| `finite_branch(p, a, b)` | p | The locked p if its case is finite, or else the plain p |
| `restore_guard(x)` | False, x | Whether only the locked x is at a pole, and the plain x |
| `removable(vanish, x)` | False | `vanish`: where a quotient in x is a 0 / 0 with a limit |
| `norm_ray(zero, ...)` | `zero`, zeros | The ray along which a norm leaves zero |
| `ratio(x, y)` | x / y | Its limit, by l'Hôpital's rule |
| `solver_stop(x)` | x | The locked x, where a `stop_gradient` would hold the plain one |
| `varying(p, x, ...)` | p | The same, but `zeros` clears it where every x is constant nearby |
| `mixed(p)` | p | The same, but `zeros` clears it unless a derivative is by an input that d holds |
| `unknown_factor(x)` | A constant | The same, but `zeros` takes it for a pole that varies |
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxnsd._clarke.core.perturbed import tangent_dtype


def _marker(name: str, plain: Callable[..., list[Any]]) -> Primitive:
    """A primitive that computes `plain`, and has no derivative."""
    primitive = Primitive(name)
    primitive.multiple_results = True

    def abstract(*avals: Any, **params: Any) -> list[Any]:
        return jax.make_jaxpr(functools.partial(plain, **params))(*avals).out_avals

    def batched(args: Any, axes: Any, **params: Any) -> tuple[list[Any], list[int]]:
        outputs = jax.vmap(functools.partial(plain, **params), tuple(axes))(*args)
        return outputs, [0] * len(outputs)

    def jvp(primals: Any, tangents: Any, **params: Any) -> tuple[list[Any], list[Any]]:
        outputs = primitive.bind(*primals, **params)
        return outputs, [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in outputs]

    primitive.def_impl(plain)
    primitive.def_abstract_eval(abstract)
    mlir.register_lowering(primitive, mlir.lower_fun(plain))
    batching.primitive_batchers[primitive] = batched
    ad.primitive_jvps[primitive] = jvp
    return primitive


def _no_ray(zero: Any, *operands: Any, norm: Any, power: float) -> list[Any]:
    leaves = operands[: norm.num_leaves]
    return [
        zero,
        jnp.zeros_like(zero, norm.dtype),
        *(jnp.zeros_like(x, tangent_dtype(x.dtype)) for x in leaves),
    ]


def _spread(predicate: Any, case: Any) -> Any:
    """The predicate in the shape of a case: a scalar one may be restored for some elements only."""
    return predicate | jnp.zeros_like(case, bool)


def group_winners(keys: list[Any], groups: Any, num_groups: int) -> Any:
    """In each group, the index of the first entry whose keys are lexicographically largest.

    The first `num_groups` entries are one of each group.
    """
    leading = groups < num_groups
    for key in keys:
        key = jnp.where(leading, key, -jnp.inf)
        best = key[:num_groups].at[groups].max(key, mode="drop")
        leading &= ~(key < best[groups])
    index = jnp.where(leading, jnp.arange(groups.size, dtype=groups.dtype), groups.size)
    return index[:num_groups].at[groups].min(index, mode="drop")


winner_p = _marker("winner", lambda x, groups, num_groups: [group_winners([x], groups, num_groups)])
by_value_p = _marker("by_value", lambda x: [x])
finite_branch_p = _marker("finite_branch", lambda predicate, *cases: [_spread(predicate, cases[0])])
restore_guard_p = _marker("restore_guard", lambda x, pole: [jnp.zeros_like(x, bool), x])
norm_ray_p = _marker("norm_ray", _no_ray)
solver_stop_p = _marker("solver_stop", lambda x: [x])
removable_p = _marker("removable", lambda vanish, x: [jnp.zeros_like(vanish)])
ratio_p = _marker("ratio", lambda x, y: [x / y])
varying_p = _marker("varying", lambda where, *values: [where])
mixed_p = _marker("mixed", lambda where: [where])
unknown_factor_p = _marker("unknown_factor", lambda x, value: [jnp.full_like(x, value)])

by_value_p.def_abstract_eval(lambda aval: [aval])
batching.primitive_batchers[by_value_p] = lambda args, axes: (by_value_p.bind(*args), axes)
ad.primitive_jvps[by_value_p] = lambda primals, tangents: (by_value_p.bind(*primals), tangents)

carried_p = _marker("carried", lambda x, y: [x])
ad.primitive_jvps[carried_p] = lambda primals, tangents: (carried_p.bind(*primals), tangents[1:])


def by_value(x: Any) -> Any:
    """`x`, which a comparison judges by its value alone, even at a tie. JAX differentiates it."""
    return by_value_p.bind(x)[0]


def unknown_derivative(x: Any, where: Any, factor: float = np.nan) -> Any:
    """Zeros, whose derivative is `factor` times that of `x` where `where` holds.

    Adding them to a result makes its derivative NaN, unless nothing uses that derivative. A factor
    of 0 counts as a zero that varies: it gives NaN just where the derivative of `x` is not finite.
    """

    @jax.custom_jvp
    def zeros(x: Any, where: Any) -> Any:
        return jnp.zeros_like(x)

    @zeros.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
        x, where = primals
        [scale] = unknown_factor_p.bind(x, value=factor)
        return zeros(x, where), jnp.where(where, scale * tangents[0], 0)

    return zeros(x, where)
