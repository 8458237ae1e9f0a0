"""Carrying tangents through smooth operations.

Mostly that is `jax.jvp` of the primitive, once for each direction, in at least float32. Products
are done here, to use the form of the direction. The tangent of `x W` is `x' W + x W'`, and with
`W' = u v^T` its second term is `(x u) v^T`: a matrix-vector product in place of a matrix product.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxnsd._clarke.core.autodiff import (
    SCATTERS,
    SINGULAR,
    jvp_along,
    wide_version,
    widen,
)
from jaxnsd._clarke.core.perturbed import (
    Outer,
    Perturbed,
    as_perturbed,
    count_levels,
    tangent_dtype,
    tangents_of,
    value_of,
)
from jaxnsd._operations import record_of
from jaxnsd._program import (
    IDENTITIES,
    Op,
    UnsupportedPrimitiveError,
    Values,
    is_explicitly_sharded,
    is_inexact,
    is_jaxpr,
    placed_like,
    unsupported,
)

Tangents = list[tuple[Any, ...]]
"""For each output, its tangent along each direction."""

# `i0e` has a kink at zero; the solves hold the user's code.
_RULES_THAT_CHOOSE = {"bessel_i0e", "custom_linear_solve", "linear_solve"}


_ADVICE = (
    "A kink further on needs its forward derivative. Give it one with `jax.custom_jvp`, or apply "
    "`jax.lax.stop_gradient` to its inputs."
)


def no_tangent(op: Op) -> UnsupportedPrimitiveError:
    """The error for an operation whose tangent is needed and cannot be had."""
    return unsupported("clarke_grad", op, _ADVICE)


def is_known_by_rule(op: Op) -> bool:
    """Whether `op` has a derivative rule that may compare, and cannot be run in a wider type."""
    hides = op.name == "call" or any(map(is_jaxpr, jax.tree.leaves([*op.params.values()])))
    return (hides or op.name in _RULES_THAT_CHOOSE) and op.name not in SCATTERS


def operand_tangents(args: Sequence[Any]) -> list[dict[int, Any]]:
    """For each direction, the tangents of the operands that have any, by position."""
    levels = count_levels(args)
    tangents = {i: tangents_of(x, levels) for i, x in enumerate(args) if as_perturbed(x).tangents}
    return [{i: tangent[level] for i, tangent in tangents.items()} for level in range(levels)]


def by_output(op: Op, by_level: Sequence[Sequence[Any]]) -> Tangents:
    """Tangents listed by direction and then by output, the other way round."""
    pairs = zip(op.outputs, zip(*by_level, strict=True), strict=True)
    return [tuple(map(widen, tangents)) if is_inexact(var) else () for var, tangents in pairs]


def smooth_tangents(op: Op, args: Sequence[Any]) -> Tangents:
    """The tangents of the outputs of a smooth operation."""
    if op.name in ("dot_general", "conv_general_dilated"):
        return [_product(op, *map(as_perturbed, args))]
    if (tangents := _kept_factored(op, as_perturbed(args[0]))) is not None:
        return [tangents]
    if op.name in ("reduce_precision", "nextafter"):
        return [tangents_of(args[0], count_levels(args))]
    values, function = [widen(value_of(x)) for x in args], wide_version(op)
    if op.name == "eig" and len(op.outputs) > 1 and not op.params.get("enable_eigvec_derivs"):
        function = functools.partial(_eigenvalues_alone, op)
    by_level = []
    for tangents in operand_tangents(args):
        try:
            images = jvp_along(function, values, tangents)
        except (NotImplementedError, ValueError, RuntimeError) as error:
            raise no_tangent(op) from error
        by_level.append(_kept_still(op, images, tangents))
    return by_output(op, by_level)


def tangents_from_result(op: Op, result: Any, x: Any) -> Tangents:
    """`smooth_tangents` of a real function of `x` alone, without computing its `result` again."""
    record = record_of(op)
    assert record
    factor = record.partials[0](result, value_of(x))
    return by_output(op, [_kept_still(op, [factor * dx[0]], dx) for dx in operand_tangents([x])])


def _kept_still(op: Op, images: Values, tangents: dict[int, Any]) -> Values:
    """A zero tangent stays zero at a pole, as in sqrt(relu(-1))."""
    if op.name not in SINGULAR:
        return images
    still = functools.reduce(jnp.logical_and, (dx == 0 for dx in tangents.values()))
    return [jnp.where(still, 0, images[0])]


def _eigenvalues_alone(op: Op, matrix: Any) -> Values:
    """JAX's derivative of `eigvals` computes eigenvectors, whose own tangents stay unknown."""
    [values] = op.bind(matrix, compute_left_eigenvectors=False, compute_right_eigenvectors=False)
    unknown = jnp.broadcast_to(values[..., None] * jnp.nan, matrix.shape)
    return [values, *[unknown] * (len(op.outputs) - 1)]


def _kept_factored(op: Op, x: Perturbed) -> tuple[Any, ...] | None:
    """The tangents of a transpose or a cast, still as outer products. None for anything else.

    Layers transpose and cast their weights before they multiply by them.
    """
    if len(op.inputs) != 1 or not any(isinstance(tangent, Outer) for tangent in x.tangents):
        return None
    if op.name == "transpose":
        order = op.params["permutation"]
        turn = lambda s: (
            Outer(tuple(s.factors[i] for i in order))
            if isinstance(s, Outer)
            else s.transpose(order)
        )
        return tuple(map(turn, x.tangents))
    same_type = tangent_dtype(op.inputs[0].dtype) == tangent_dtype(op.outputs[0].dtype)
    return x.tangents if same_type and op.name in {*IDENTITIES, "convert_element_type"} else None


def _product(op: Op, x: Perturbed, y: Perturbed) -> tuple[Any, ...]:
    """The tangents of a matrix product or a convolution, by the product rule."""
    bind, values = wide_version(op), [widen(x.value), widen(y.value)]

    def term(position: int, operand: Perturbed, level: int) -> Any:
        multiply = lambda tangent: bind(*values[:position], tangent, *values[position + 1 :])[0]
        tangent = operand.tangents[level]
        free = _free_axes(op, position)
        if not isinstance(tangent, Outer) or not free or any(map(is_explicitly_sharded, values)):
            return multiply(tangents_of(operand, len(operand.tangents))[level])
        # Multiply by the factors that are contracted, and then by the others: (x u) v^T.
        core = tangent.product([axis for axis in range(len(tangent.factors)) if axis not in free])
        if op.name == "dot_general":
            # XLA compiles a kernel for each product with a vector, but none for two columns.
            axis, place = next(iter(free.items()))
            twice = placed_like(lax.concatenate([core, core], axis), values[position])
            result = lax.slice_in_dim(multiply(twice), 0, 1, axis=place)
        else:
            result = multiply(placed_like(core, values[position]))
        for axis, place in free.items():
            others = [i for i in range(result.ndim) if i != place]
            result = result * lax.expand_dims(tangent.factors[axis], others).astype(result.dtype)
        return result

    moved = [(position, operand) for position, operand in enumerate((x, y)) if operand.tangents]
    total = lambda level: functools.reduce(jnp.add, (term(*pair, level) for pair in moved))
    return tuple(map(total, range(count_levels([x, y]))))


def _free_axes(op: Op, position: int) -> dict[int, int]:
    """The axes of an operand that pass to the output alone, and their places there."""
    numbers = op.params["dimension_numbers"]
    if op.name == "conv_general_dilated":
        grouped = op.params["feature_group_count"] * op.params["batch_group_count"] > 1
        return {} if grouped else {numbers[position][0]: numbers.out_spec[position]}
    contracted, batch = numbers
    free = [
        [axis for axis in range(len(x.shape)) if axis not in (*contracted[i], *batch[i])]
        for i, x in enumerate(op.inputs)
    ]
    start = len(batch[0]) + position * len(free[0])
    return {axis: start + i for i, axis in enumerate(free[position])}
