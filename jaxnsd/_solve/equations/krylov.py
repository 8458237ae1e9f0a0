"""Matrix-free linear solvers with short recurrences, so that their memory is a few vectors.

Lineax's BiCGStab gives up at a breakdown, which the rows of the identity in an active-set system
bring about at once. This one starts again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from ..._abs_normal.operators import transposed
from ..._abs_normal.stored import dot

Product = Callable[[Array], Array]


def _max_iterations(size: int) -> int:
    return min(4 * size + 20, 10_000)


def _ratio(a: Array, b: Array) -> Array:
    return jnp.where(b == 0, 0, a / b)


class _State(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    rho: Array
    error: Array
    steps: Array


def _run(product: Product, b: Array, goal: Array, steps: Array) -> tuple[Array, Array]:
    """Van der Vorst's iteration from zero, until it converges, breaks down or blows up."""
    first, eps = dot(b, b), float(jnp.finfo(b.dtype).eps)

    def goes_on(s: _State) -> Array:
        is_sound = (jnp.abs(s.rho) > eps**2 * jnp.sqrt(first * s.error)) & (
            s.error * eps**2 < first
        )
        return (s.error > goal) & is_sound & (s.steps < _max_iterations(b.size))

    def step(s: _State) -> _State:
        v = product(s.direction)
        shadow = dot(b, v)
        alpha = _ratio(s.rho, shadow)
        half = s.residual - alpha * v
        t = product(half)
        omega = _ratio(dot(t, half), dot(t, t))
        residual = half - omega * t
        rho = dot(b, residual)
        direction = residual + _ratio(rho, shadow * omega) * (s.direction - omega * v)
        x = s.x + alpha * s.direction + omega * half
        rho = jnp.where((omega == 0) | (shadow == 0), 0, rho)
        return _State(x, residual, direction, rho, dot(residual, residual), s.steps + 1)

    last = lax.while_loop(goes_on, step, _State(jnp.zeros_like(b), b, b, first, first, steps))
    return last.x, last.steps


def bicgstab(product: Product, b: Array, rtol: Any) -> Array:
    """Solve for a `b` of length about 1. Restarts from the true residual while that helps."""
    goal = jnp.square(rtol) * dot(b, b)

    def restart(state: Any) -> Any:
        x, residual, best, least, patience, steps = state
        correction, steps = _run(product, residual, goal, steps)
        x = x + correction
        residual = b - product(x)
        error = dot(residual, residual)
        patience = jnp.where(error < least / 4, 2, patience - 1)
        return (
            x,
            residual,
            jnp.where(error < least, x, best),
            jnp.fmin(error, least),
            patience,
            steps,
        )

    zero = jnp.zeros_like(b)
    start = zero, b, zero, dot(b, b), jnp.int32(2), jnp.int32(0)
    return lax.while_loop(lambda state: (state[3] > goal) & (state[4] > 0), restart, start)[2]


def least_squares(product: Product, b: Array, damping: Any, rtol: Any) -> Array:
    """The x that minimises |A x - b|^2 + damping |x|^2, by conjugate gradients."""
    adjoint = transposed(product, b.size, b.dtype)
    normal = lambda x: adjoint(product(x)) + damping * x
    return cg(normal, adjoint(b), tol=rtol, maxiter=_max_iterations(b.size))[0]
