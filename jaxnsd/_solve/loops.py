"""Norms and small loops that the solvers share."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from jaxnsd._abs_normal import dot
from jaxnsd._program import host

T = TypeVar("T")

_HALVINGS = 50

# For small functions that a solver uses many times.
traced_once = functools.partial(jax.jit, inline=True)


@traced_once
def largest(v: Array) -> Array:
    """The largest magnitude. It is infinite if there is a NaN, so that it can be compared."""
    return jnp.max(jnp.where(jnp.isnan(v), jnp.inf, jnp.abs(v)), initial=0)


@traced_once
def norm(v: Array) -> Array:
    """The Euclidean length, with no overflow or underflow on the way. Infinite for a NaN."""
    top = largest(v)
    is_scaled = (top > 0) & (top < jnp.inf)
    return jnp.where(is_scaled, top * jnp.sqrt(jnp.sum(jnp.square(v / top))), top)


def inner(u: Array, v: Array) -> Array:
    """As a product of matrices, which XLA's CPU backend does without waking its other threads."""
    return dot(u[None, :], v[:, None])[0, 0]


def only_if(condition: Any, update: Callable[[T], T], value: T) -> T:
    """Like `lax.cond`, but under `vmap` the update still runs only if some lane needs it.

    On the host that is a loop of at most one step. XLA may move the work out of such a loop.
    """
    condition = jnp.asarray(condition)
    if host.is_tracing():
        step = lambda state: (jnp.array(False), update(state[1]))
        return lax.while_loop(lambda state: state[0], step, (condition, value))[1]
    return lax.cond(
        unvmap_any(condition), lambda: either(condition, update(value), value), lambda: value
    )


def backtrack(size_at: Callable[[Array], Array], size: Array, wanted: Any) -> tuple[Array, Array]:
    """The first of t = 1, 1/2, 1/4... with `size_at(t)` enough below `size`, and that size.

    Enough is Armijo's condition, `size_at(t) < (1 - 1e-4 t) size`. If there is no such t, or none
    is `wanted`, the result is 0 and `size`.
    """
    smallest = max(2.0**-_HALVINGS, float(jnp.finfo(size.dtype).tiny))
    is_enough = lambda t, new: new < (1 - 1e-4 * t) * size
    searching = lambda state: wanted & ~is_enough(*state) & (state[0] > smallest)
    halve = lambda state: (state[0] / 2, size_at(state[0] / 2))
    t, new = lax.while_loop(searching, halve, (jnp.full_like(size, 2), size))
    return jnp.where(is_enough(t, new), t, 0), jnp.where(is_enough(t, new), new, size)


@traced_once
def either(condition: Array, this: T, that: T) -> T:
    return jax.tree.map(lambda u, v: jnp.where(condition, u, v), this, that)


class SavedSigns(NamedTuple):
    """Brent's detection of cycles: compare with the state saved at the last power of two.

    Once that power exceeds both the length of a cycle and the steps before it, the saved state is
    on the cycle and comes round again before it is replaced.
    """

    signs: Array
    size: Array

    def is_repeated(self, signs: Array, size: Array) -> Array:
        """Returning to the same signs with a smaller residual is refinement, not a cycle."""
        return jnp.all(signs == self.signs) & (size >= self.size / 2)

    def after(self, step: Array, signs: Array, size: Array) -> "SavedSigns":
        due = step & (step - 1) == 0
        return SavedSigns(jnp.where(due, signs, self.signs), jnp.where(due, size, self.size))
