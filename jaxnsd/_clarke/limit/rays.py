"""The ray along which a norm leaves zero, on which its gradient is then taken.

This is the locked meaning of the marker `norm_ray`. `rewrite.norms` has the argument.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxnsd._clarke.core.autodiff import widen
from jaxnsd._clarke.core.markers import by_value
from jaxnsd._clarke.core.perturbed import count_levels, generic_like, tangents_of, value_of
from jaxnsd._program import Op, Values


def _magnified(leaf: Any, degree: float) -> Any:
    """The elements so small that their power underflows, scaled until it does not."""
    info, leaf = jnp.finfo(leaf.dtype), widen(leaf)
    small = 2.0 ** round(info.minexp / degree + 1)
    # Outside the `where`, XLA would move the scale out of the power.
    return jnp.where(abs(leaf) < small, leaf * (2.0 ** round(info.maxexp / 4 / degree) / small), 0)


def _in_range(tangent: Values, size: Any, spread: Callable[[Any], Values], degree: float) -> Values:
    """A multiple of `tangent` whose sum, now `size`, neither underflows nor overflows.

    Any positive multiple lies on the same ray.
    """
    info = jnp.finfo(size.dtype)
    for is_out, exponent in (
        (abs(size) < 2.0 ** round(0.8 * info.minexp), -0.8 * info.minexp),
        (jnp.isinf(size), -info.maxexp),
    ):
        scale = 2.0 ** round(exponent / degree)
        tangent = [jnp.where(u, x * scale, x) for u, x in zip(spread(is_out), tangent, strict=True)]
    return tangent


def _is_apex(
    form: Any, total: Callable[[Values], Any], leaves: Values, tangent: Values, moves: Any
) -> Any:
    """Whether a sum that is zero grows as it would if its leaves were zero.

    If not, its root is no norm there, and stays singular. A sum of products may be zero at other
    leaves, as `x @ L @ x` is in the kernel of L. It must not cross zero, as `x * y` can. And if the
    direction `moves` it, it must not depend to first order on a curved leaf, such as `1 - cos(x)`,
    whose change is as large as the sum's but is not in the ray. Other powers must not cancel.
    """
    crosses = jax.jvp(total, (leaves,), (tangent,))[1] != 0
    if form.degree != 2:
        return ~crosses & (total([x * generic_like(x, i) for i, x in enumerate(leaves)]) == 0)
    if len(form.straight) < form.num_leaves:
        moves &= bool(form.straight) and form.is_stationary(total, leaves, form.straight)
    return ~crosses & (moves | form.is_stationary(total, leaves))


def follow_ray(op: Op, zero: Any, *operands: Any) -> Values:
    """The ray h of a norm N(u) = S(u)^(1/p) that is zero, with S homogeneous of degree p.

    h is the tangent of u along the first direction that moves N. If N is zero only by underflow, h
    is u itself. Returns whether N is at its apex, the factor |S(h)|^(1/p - 1) / p that turns S's
    gradient into N's, and the leaves of h.
    """
    form, zero = op.params["norm"], value_of(zero)
    perturbed = operands[: form.num_leaves]
    # An enclosing subgradient must not settle the tests below by a direction of its own.
    values = [by_value(jnp.asarray(value_of(x))) for x in perturbed]
    leaves = [*map(widen, values)]
    coefficients = [value_of(x) for x in operands[form.num_leaves :]]
    total, opened = form.of(coefficients), form.opened(coefficients)
    if form.has_maxima:  # `max(x**2 - y**2, 0)` is zero on a region, where it grows along no ray.
        zero &= opened(leaves) == 0
    per_leaf = [tangents_of(x, max(1, count_levels(perturbed))) for x in perturbed]
    tangents = [[*map(by_value, level)] for level in zip(*per_leaf, strict=True)]
    underflowed = [_magnified(x, form.degree) for x in values]

    # An array of norms has a ray for each. `spread` takes a flag from each to its own elements.
    unequal = [1 + generic_like(x, i) / (2 * form.degree) for i, x in enumerate(leaves)]
    _, pullback = jax.vjp(opened, unequal)
    spread = lambda flags: [used != 0 for used in pullback(flags.astype(form.dtype))[0]]
    tangents = [_in_range(tangent, total(tangent), spread, form.degree) for tangent in tangents]
    ray = tangents[-1]
    if coefficients and len(tangents) > 1:  # A leaf of weight 0 bears on the derivative by that.
        ray = [*map(jnp.where, spread(zero), ray, tangents[0])]
    for tangent in reversed([underflowed, *tangents[:-1]]):
        used = spread(zero & (total(tangent) != 0))
        ray = [jnp.where(u, s, h) for u, s, h in zip(used, tangent, ray, strict=True)]

    size = total(ray)
    is_norm = _is_apex(form, total, leaves, tangents[-1], size != 0)
    gain = jnp.where(zero & (size != 0), abs(size) ** (1 / form.degree - 1) / form.degree, 0)
    ray = [jnp.where(jnp.isfinite(h), h, 0) for h in ray]
    return [zero & (is_norm | (total(underflowed) != 0)), gain, *ray]
