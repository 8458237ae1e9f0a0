"""Matrix-free linear solvers with short recurrences, so that their memory is a few vectors.

BiCGStab divides by rho, the inner product of the residual with the first residual. It *breaks down*
if that vanishes before the residual does. The rows of the identity in an active-set system bring
this about at once: their residuals are zero after one step. Lineax's BiCGStab then gives up. This
one starts again from the point that it has reached, with the true residual.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxnsd._abs_normal import transposed
from jaxnsd._solve.linear.scaling import Product
from jaxnsd._solve.loops import either, inner, largest, norm


def max_iterations(size: int) -> int:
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


def _run(
    product: Product, b: Array, measure: Product, goal: Array, steps: Array, limit: Any
) -> tuple[Array, Array]:
    """Van der Vorst's iteration from zero, until it converges, breaks down or blows up."""
    first, eps = measure(b), float(jnp.finfo(b.dtype).eps)
    start = _State(jnp.zeros_like(b), b, b, inner(b, b), first, steps)

    def goes_on(s: _State) -> Array:
        growth = s.error / first
        is_sound = (jnp.abs(s.rho) > eps**2 * start.rho * jnp.sqrt(growth)) & (growth < eps**-2)
        return (s.error > goal) & is_sound & (s.steps < limit)

    def step(s: _State) -> _State:
        v = product(s.direction)
        shadow = inner(b, v)
        alpha = _ratio(s.rho, shadow)
        half = s.residual - alpha * v
        t = product(half)
        omega = _ratio(inner(t, half), inner(t, t))
        residual = half - omega * t
        rho = inner(b, residual)
        direction = residual + _ratio(rho, shadow * omega) * (s.direction - omega * v)
        x = s.x + alpha * s.direction + omega * half
        rho = jnp.where((omega == 0) | (shadow == 0), 0, rho)
        return _State(x, residual, direction, rho, measure(residual), s.steps + 1)

    last = lax.while_loop(goes_on, step, start)
    return last.x, last.steps


class _Restart(NamedTuple):
    x: Array
    residual: Array
    best: Array
    least: Array
    patience: Array
    steps: Array


def bicgstab(product: Product, b: Array, rows: Array, rtol: Array, limit: Any) -> Array:
    """Solve in at most `limit` iterations, restarting while that helps.

    The equations have been divided by `rows`. The residual must shrink by `rtol` both with that
    scaling and, as far as rounding allows, without.
    """
    length = jnp.where(largest(b) > 0, norm(b), 1)
    b, goal = b / length, jnp.square(rtol)
    unscaled = jnp.where(largest(b) > 0, norm(rows * b), 1)
    emphasis = jnp.clip(rows / unscaled, 1, jnp.maximum(rtol / jnp.finfo(b.dtype).eps / 16, 1))
    measure = lambda residual: inner(emphasis * residual, emphasis * residual)

    def restart(s: _Restart) -> _Restart:
        correction, steps = _run(product, s.residual, measure, goal, s.steps, limit)
        x = s.x + correction
        residual = b - product(x)
        error = measure(residual)
        best, least = either(error < s.least, (x, error), (s.best, s.least))
        patience = jnp.where(error < s.least / 4, 2, s.patience - 1)
        return _Restart(x, residual, best, least, patience, steps)

    start = _Restart(0 * b, b, 0 * b, measure(b), jnp.int32(2), jnp.int32(0))
    goes_on = lambda s: (s.least > goal) & (s.patience > 0)
    return length * lax.while_loop(goes_on, restart, start).best


def least_squares(product: Product, b: Array, damping: Any, rtol: Any) -> Array:
    """The x that minimises |A x - b|^2 + damping |x|^2, by conjugate gradients."""
    adjoint = transposed(product, b.size, b.dtype)
    normal = lambda x: adjoint(product(x)) + damping * x
    return cg(normal, adjoint(b), tol=rtol, maxiter=max_iterations(b.size))[0]
