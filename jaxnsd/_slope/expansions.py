"""Operations whose slopes come from a formula in simpler ones: functions of `(op, *operands)`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxnsd._interval.derivatives.interpreter import DIFFERENTIABLE_FORMS
from jaxnsd._interval.rules.sums import flattened
from jaxnsd._interval.type import Interval, point
from jaxnsd._kinks import Known
from jaxnsd._program import Op


def _tournament(choose: Callable[[Array, Array], Array]) -> Callable[[Op, Array], Array]:
    """An extremum by choices between two, so that the weights of the contenders add up to 1."""

    def winner(op: Op, x: Array) -> Array:
        x = flattened(x, op.params["axes"])
        if not x.size:
            return op.bind(jnp.zeros(op.inputs[0].shape, x.dtype))[0]
        while half := x.shape[-1] // 2:
            one, other, bye = jnp.split(x, [half, 2 * half], -1)
            x = jnp.concatenate([choose(one, other), bye], -1) if bye.size else choose(one, other)
        return x[..., 0]

    return winner


def _log_total(op: Known, shifted: Array) -> Array:
    return jnp.log(jnp.exp(shifted).sum(op.axes, keepdims=True))


def _softmax(op: Known, x: Array, shift: Array) -> Array:
    terms = jnp.exp(x - shift)
    return terms / terms.sum(op.axes, keepdims=True)


EXPANSIONS: dict[str, Callable[..., Any]] = {
    **DIFFERENTIABLE_FORMS,
    "reduce_max": _tournament(lax.max),
    "reduce_min": _tournament(lax.min),
}

# These take a constant `shift` too, which changes nothing but keeps the exponentials in range.
SHIFTED: dict[str, Callable[..., Array]] = {
    "softmax": _softmax,
    "log_softmax": lambda op, x, shift: x - shift - _log_total(op, x - shift),
    "logsumexp": lambda op, x, shift: (shift + _log_total(op, x - shift)).squeeze(op.axes),
}


def pinned(x: Interval) -> list[Interval]:
    """One finite number near `x`."""
    return [point(lax.stop_gradient(jnp.nan_to_num(x.mid)))]
