"""Tangents of the operations that are known only by their derivative rules.

The tangent is J v, where J is the operation's Jacobian and v holds the tangents of its operands. It
comes from the first of these that works:

1. A forward rule gives it directly.
2. A backward rule `w -> J^T w` is linear, so its transpose is `v -> J v`.
3. If JAX cannot transpose that rule, it is run on each unit vector: `(J v)[i] = (J^T e_i) . v`.
4. If that would take too many runs, a difference quotient estimates it, and the report says so.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxnsd._clarke.core.autodiff import jvp_along, partial_function, widen
from jaxnsd._clarke.core.calls import NO_DERIVATIVE, has_custom_rule
from jaxnsd._clarke.limit.tangents import no_tangent
from jaxnsd._program import Op, Values, is_inexact

# A backward rule that JAX cannot transpose is run once for each output element, up to this many.
_MOST_PULLBACKS = 4096

OperandTangents = dict[int, Any]
"""A tangent for each operand that has one, by position."""


def rule_tangents(op: Op, values: Sequence[Any], tangents: OperandTangents) -> Values:
    """The derivative of `op` along `tangents`. An output that is not floating gets a placeholder.

    Where the rule cannot give it, it is estimated: see `is_estimated`.
    """
    values = [jnp.asarray(x) for x in values]
    tangents = {i: tangent.astype(values[i].dtype) for i, tangent in tangents.items()}
    try:
        found = iter(_by_rule(op, values, tangents))
    except NO_DERIVATIVE as error:
        if not has_custom_rule(op) or op.has_effects:
            raise no_tangent(op) from error
        found = iter(_by_difference(floating_outputs(op), values, tangents))
    return [next(found) if is_inexact(var) else jnp.zeros(var.shape, bool) for var in op.outputs]


def is_estimated(op: Op, moved: Sequence[int]) -> bool:
    """Whether `rule_tangents` can only take a difference quotient, as for a large GPU kernel."""
    exact = lambda values: _by_rule(op, values, {i: values[i] for i in moved})
    try:
        jax.eval_shape(exact, [x.aval for x in op.inputs])
    except NO_DERIVATIVE:
        return True
    return False


def floating_outputs(op: Op) -> Callable[..., Values]:
    return lambda *args: [x for x in op.bind(*args) if is_inexact(x)]


def _by_rule(op: Op, values: Values, tangents: OperandTangents) -> Values:
    backward_only = op.name == "call" and op.params["kind"] == "custom_vjp"
    return (_from_pullback if backward_only else jvp_along)(floating_outputs(op), values, tangents)


def _from_pullback(function: Any, values: Values, tangents: OperandTangents) -> Values:
    partial = partial_function(function, values, tangents)
    outputs, pullback = jax.vjp(partial, [values[i] for i in tangents])
    try:
        transpose = jax.linear_transpose(lambda cotangents: pullback(cotangents)[0], outputs)
        return transpose([*tangents.values()])[0]
    except NO_DERIVATIVE:
        flat, unravel = ravel_pytree(outputs)
        if flat.size > _MOST_PULLBACKS:
            raise NotImplementedError("The backward rule cannot be transposed.") from None

    def element(index: Any) -> Any:
        [row] = pullback(unravel(jnp.zeros_like(flat).at[index].set(1)))
        pairs = zip(row, tangents.values(), strict=True)
        return sum(jnp.sum(ct * tangent).astype(flat.dtype) for ct, tangent in pairs)

    return unravel(lax.map(element, jnp.arange(flat.size)))


def nudged(
    values: Values, tangents: OperandTangents, fraction: Callable[[float], float], least: float = 0
) -> tuple[Values, Any]:
    """The operands a short way along `tangents`, and the multiple of `tangents` that was added.

    The largest move is `fraction(eps)` of the largest finite operand or of `least`, or of 1 if all
    are zero.
    """
    largest = lambda arrays: jnp.max(
        jnp.stack([jnp.max(abs(widen(x)), where=jnp.isfinite(x), initial=0) for x in arrays])
    )
    eps = max(float(jnp.finfo(values[i].dtype).eps) for i in tangents)
    size, speed = largest(values[i] for i in tangents), largest(tangents.values())
    t = (
        fraction(eps)
        * jnp.where(size > 0, jnp.maximum(size, least), 1)
        / jnp.where(speed > 0, speed, 1)
    )
    move = lambda x, tangent: (widen(x) + t.astype(widen(x).dtype) * widen(tangent)).astype(x.dtype)
    return [move(x, tangents[i]) if i in tangents else x for i, x in enumerate(values)], t


def _by_difference(
    function: Callable[..., Values], values: Values, tangents: OperandTangents
) -> Values:
    """A one-sided quotient. Ties need only its sign, which is right unless the tangent is tiny."""
    ahead, t = nudged(values, tangents, lambda eps: eps**0.5)
    pairs = zip(map(widen, function(*ahead)), map(widen, function(*values)), strict=True)
    return [(a - b) / t.astype(a.dtype) for a, b in pairs]


def weighted_log_tangents(op: Op, tangents: OperandTangents, x: Any, y: Any) -> Values:
    """Those of `xlogy` or `xlog1py`. Where `x` is zero only its own move counts, even at the pole.

    `op` itself finds those elements, since under `vmap` its operands may have any layout.
    """
    dx = tangents[0].astype(op.inputs[0].dtype) if 0 in tangents else jnp.zeros_like(x)
    [weights], [by_x] = op.bind(x, jnp.full_like(y, 3)), op.bind(dx, y)
    return [jnp.where(weights == 0, by_x, rule_tangents(op, [x, y], tangents)[0])]
