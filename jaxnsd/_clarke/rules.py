"""Forward derivatives of operations that are known only by their derivative rules."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxnsd._clarke.slopes import no_slope, tangents
from jaxnsd._program import Op, is_inexact

# A backward rule that JAX cannot transpose is run once for each output element, up to this many.
_MOST_PULLBACKS = 4096


def rule_tangents(op: Op, values: Sequence[Any], steps: dict[int, Any]) -> list[Any]:
    """The derivative of `op` along `steps`. An output that is not floating gets a placeholder."""
    values = [jnp.asarray(x) for x in values]
    steps = {i: step.astype(values[i].dtype) for i, step in steps.items()}
    floating = lambda *args: [x for x in op.bind(*args) if is_inexact(x)]
    backward_only = op.name == "call" and op.params["kind"] == "custom_vjp"
    try:
        found = iter((_from_pullback if backward_only else tangents)(floating, values, steps))
    except (NotImplementedError, ValueError, RuntimeError) as error:
        raise no_slope(op) from error
    return [next(found) if is_inexact(var) else jnp.zeros(var.shape, bool) for var in op.outputs]


def _from_pullback(function: Any, values: Sequence[Any], steps: dict[int, Any]) -> list[Any]:
    partial = lambda moved: function(*(moved.get(i, x) for i, x in enumerate(values)))
    outputs, pullback = jax.vjp(partial, {i: values[i] for i in steps})
    try:
        return jax.linear_transpose(lambda cotangents: pullback(cotangents)[0], outputs)(steps)[0]
    except (NotImplementedError, ValueError, AssertionError):
        flat, unravel = ravel_pytree(outputs)
        if flat.size > _MOST_PULLBACKS:
            raise NotImplementedError("The backward rule cannot be transposed.") from None

    def element(index: Any) -> Any:
        [row] = pullback(unravel(jnp.zeros_like(flat).at[index].set(1)))
        return sum(jnp.sum(row[i] * step).astype(flat.dtype) for i, step in steps.items())

    return unravel(lax.map(element, jnp.arange(flat.size)))
