"""Taint analysis: which faults may have reached each element of a value.

A choice that ties taints its result with a jump, and a pole taints its result as singular. A result
takes the taints of the elements that it is computed from, so a branch that is not taken passes on
none.

A jump is cleared where it is seen to do no harm. Take `where(s > 0, a, b)` at s = 0. It is
continuous if a = b on the surface s = 0. To first order, that says that a = b at the point, and
that the gradient of a - b is parallel to that of s. The gradients are not at hand, but their
products with two random directions are: the tangents. Almost surely the gradients are parallel just
if

    (a - b)'[1] * s'[2] == (a - b)'[2] * s'[1].

So a taint carries the two tangents of s, its *normal*. The same test, with b = 0, clears
`(s > 0) * a`.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxnsd._clarke.core.perturbed import as_perturbed, count_levels, tangents_of, value_of
from jaxnsd._clarke.zeros.constancy import CONSTANT, VARYING
from jaxnsd._operations import ELEMENTWISE
from jaxnsd._program import (
    IDENTITIES,
    REARRANGEMENTS,
    Op,
    is_inexact,
    manual_axes,
    placed_like,
    sum_over_devices,
)

# Relative error allowed in tangents that are equal in exact arithmetic.
_NOISE = 1e-5

PROBE_MULTIPLE = 0.7310586
"""A report follows the subgradient's own directions, then a second random one, the *probe*, and
then this multiple of the probe. A true tangent scales by the same factor. One that is only the
rounding error of a cancellation does not, which tells the two apart."""


def generic(tangents: Sequence[Any]) -> Sequence[Any]:
    """The tangents along two independent random directions: the subgradient's, and the probe."""
    return tangents[-3:-1]


class Taint(NamedTuple):
    """The faults that may have reached each element.

    Attributes:
        jumps: A bit for each source line whose jump may have.
        singular: The same, for singular points and for ties inside a rule.
        normal: The `generic` tangents of the test that jumps. Zeros if no single surface is known.
    """

    jumps: Any
    singular: Any
    normal: tuple[Any, Any]


def new_taint(
    like: Any, jumps: Any = 0, singular: Any = 0, normal: Sequence[Any] = (0, 0)
) -> Taint:
    like = jnp.asarray(like)
    full = lambda x, dtype: placed_like(
        jnp.broadcast_to(jnp.asarray(x).astype(dtype), like.shape), like
    )
    first, second = (full(jnp.real(tangent), "float32") for tangent in normal)
    return Taint(full(jumps, "uint32"), full(singular, "uint32"), (first, second))


def taint_of(x: Any) -> Taint:
    return as_perturbed(x).taint or new_taint(value_of(x))


def variation_of(x: Any) -> Any:
    x = as_perturbed(x)
    if x.variation is None:
        return VARYING if x.tangents else CONSTANT
    return x.variation


def all_bits(bits: Any) -> Any:
    return lax.reduce_or(bits, range(bits.ndim))


def _parallel(a: Sequence[Any], size: Sequence[Any], normal: Sequence[Any]) -> Any:
    """Whether `a` is a multiple of `normal`, allowing for rounding in terms of the given size."""
    crossed = abs(a[0] * normal[1] - a[1] * normal[0])
    aligned = crossed <= _NOISE * (size[0] * abs(normal[1]) + size[1] * abs(normal[0]))
    vanishes = (abs(a[0]) <= _NOISE * size[0]) & (abs(a[1]) <= _NOISE * size[1])
    return jnp.where((normal[0] == 0) & (normal[1] == 0), vanishes, aligned)


def union(a: Taint, b: Taint) -> Taint:
    """Both taints. The normal stays known only if they jump across the same surface."""
    same = _parallel(a.normal, [*map(abs, a.normal)], b.normal)
    pick = lambda p, q: jnp.where(
        b.jumps == 0, p, jnp.where(a.jumps == 0, q, jnp.where(same, p, 0))
    )
    normal = (pick(a.normal[0], b.normal[0]), pick(a.normal[1], b.normal[1]))
    return Taint(a.jumps | b.jumps, a.singular | b.singular, normal)


def are_close(a: Any, b: Any, size: Any = 0) -> Any:
    """Whether a and b are equal but for rounding, in terms of themselves or of a given `size`."""
    a, b = jnp.asarray(a), jnp.asarray(b)
    if not is_inexact(a):
        return a == b
    scale = jnp.maximum(jnp.minimum(abs(a), abs(b)), size)
    return (a == b) | (abs(a - b) <= 4 * jnp.finfo(a.dtype).eps * scale)


def _meet(x: Any, y: Any, normal: Sequence[Any]) -> Any:
    """Whether x and y agree on the surface with this normal, in value and to first order."""
    a, close = jnp.asarray(value_of(x)), are_close(value_of(x), value_of(y))
    if not is_inexact(a):
        return close
    levels = max(3, count_levels([x, y]))
    pairs = generic([*zip(tangents_of(x, levels), tangents_of(y, levels), strict=True)])
    for part in (jnp.real, jnp.imag) if jnp.iscomplexobj(a) else (jnp.real,):
        gap = [part(p - q).astype("float32") for p, q in pairs]
        close &= _parallel(gap, [(abs(p) + abs(q)).astype("float32") for p, q in pairs], normal)
    return close


def _cleared(taint: Taint, where: Any) -> Taint:
    return taint._replace(jumps=jnp.where(where, 0, taint.jumps))


def across(x: Any, mirrored: Any, plain: Any, is_vouched_for: Any) -> Taint:
    """The taint of a function's result `x`, which is `mirrored` along the opposite directions.

    If it jumps across one surface, the opposite directions lead to the other side, and the two
    sides must meet. Several surfaces make more than two pieces, so two of them prove nothing. But
    if the function `is_vouched_for` as continuous, it is enough that its value is not seen to jump.
    """
    taint, value = taint_of(x), jnp.asarray(value_of(x))
    size = jnp.max(abs(value), where=jnp.isfinite(value), initial=0) if is_inexact(value) else 0
    steady = are_close(value, value_of(mirrored), size) & are_close(value, plain, size)
    is_single = (taint.normal[0] != 0) | (taint.normal[1] != 0)
    mirrored = dataclasses.replace(as_perturbed(mirrored), value=value)
    return _cleared(
        taint, steady & jnp.where(is_single, _meet(x, mirrored, taint.normal), is_vouched_for)
    )


def selected(predicate: Any, taken: Taint, cases: Sequence[Any]) -> Taint:
    """The taint of a choice among `cases`. A tie is harmless where they all meet."""
    own = taint_of(predicate)
    meet = functools.reduce(jnp.logical_and, (_meet(cases[0], x, own.normal) for x in cases[1:]))
    either = functools.reduce(union, map(taint_of, cases))
    return union(
        _cleared(own, meet),
        jax.tree.map(functools.partial(jnp.where, own.jumps != 0), either, taken),
    )


def _product(x: Any, y: Any) -> Taint:
    """A jump is harmless when multiplied by what vanishes on its surface, as in `(x > 0) * x`.

    Anything is harmless when multiplied by a constant zero, such as a mask.
    """
    zero = jnp.zeros((), jnp.result_type(value_of(x)))

    def damped(a: Any, b: Any) -> Taint:
        is_sure = taint_of(b).jumps == 0
        taint = _cleared(taint_of(a), is_sure & _meet(b, zero, taint_of(a).normal))
        masked = is_sure & (value_of(b) == 0) & (variation_of(b) != VARYING)
        return taint._replace(singular=jnp.where(masked, 0, taint.singular))

    return union(damped(x, y), damped(y, x))


def _connective(decisive: bool, x: Any, y: Any) -> Taint:
    """An operand that is sure to be `decisive` settles an `and` or an `or` alone."""
    a, b = taint_of(x), taint_of(y)
    settles = lambda v, taint: (value_of(v) == decisive) & ((taint.jumps | taint.singular) == 0)
    is_settled, taint = settles(x, a) | settles(y, b), union(a, b)
    return _cleared(taint, is_settled)._replace(singular=jnp.where(is_settled, 0, taint.singular))


def inherited(op: Op, args: Sequence[Any], outputs: Sequence[Any]) -> list[Taint | None]:
    """The taint that the outputs of `op` take from its operands."""
    taints = [as_perturbed(x).taint for x in args if as_perturbed(x).taint]
    if not taints:
        return [None] * len(outputs)
    if op.name == "select_n":
        taken = jax.tree.map(
            lambda *xs: lax.select_n(value_of(args[0]), *xs), *map(taint_of, args[1:])
        )
        taint = selected(args[0], taken, args[1:]) if as_perturbed(args[0]).taint else taken
    elif op.name == "mul":
        taint = _product(*args)
    elif op.name in ("and", "or") and op.outputs[0].dtype == bool:
        taint = _connective(op.name == "or", *args)
    elif op.name in ("gather", "dynamic_slice"):
        taint = _looked_up(op, args)
    elif op.name == "norm_ray":  # It plays no part unless the norm is zero.
        taint = jax.tree.map(lambda x: jnp.where(jnp.any(value_of(args[0])), x, 0), overall(taints))
    elif op.name == "finite_branch":
        taint = taint_of(args[0])
    elif op.name in ELEMENTWISE or op.name in ("by_value", "carried", "restore_guard", "removable"):
        taint = functools.reduce(union, taints)
    elif op.name in IDENTITIES or op.name in REARRANGEMENTS:
        moved = jax.tree.map(lambda *xs: op.bind(*xs), *map(taint_of, args))
        return [
            jax.tree.map(lambda xs, i=i: xs[i], moved, is_leaf=lambda x: isinstance(x, list))
            for i in range(len(outputs))
        ]
    else:
        taint = _across_devices(op, overall(taints))
    return [new_taint(value_of(y), *taint) for y in outputs]


def _looked_up(op: Op, args: Sequence[Any]) -> Taint:
    """Each element has the taint of the one that was read, and that of its index."""
    table, *indices = map(taint_of, args)
    options = {"fill_value": 0} if op.name == "gather" else {}
    found = jax.tree.map(lambda x: op.bind(x, *map(value_of, args[1:]), **options)[0], table)
    if op.name == "gather":
        [index], window = indices, op.params["dimension_numbers"].offset_dims
        columns = range(op.inputs[1].shape[-1])
        column = lambda k: jax.tree.map(lambda x: lax.expand_dims(x[..., k], window), index)
        indices = [*map(column, columns)]
    return functools.reduce(union, indices, found)


def _across_devices(op: Op, taint: Taint) -> Taint:
    """After a collective, any device's taint is every device's."""
    names = op.params.get("axis_name", op.params.get("axes", ()))
    axes = [axis for axis in manual_axes() if axis in jax.tree.leaves(names)]
    if not axes:
        return taint
    powers = np.uint32(1) << np.arange(32, dtype="uint32")
    merge = lambda bits: jnp.sum(
        powers * jnp.sign(sum_over_devices(jnp.sign(bits & powers), axes)), dtype="uint32"
    )
    return Taint(merge(taint.jumps), merge(taint.singular), taint.normal)


def overall(taints: Sequence[Taint]) -> Taint:
    """One scalar taint that covers every element of `taints`."""
    merge = lambda masks: functools.reduce(jnp.bitwise_or, map(all_bits, masks), np.uint32(0))
    return Taint(merge(d.jumps for d in taints), merge(d.singular for d in taints), (0.0, 0.0))
