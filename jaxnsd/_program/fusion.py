"""Steering XLA's fusion."""

import jax.numpy as jnp
from jaxtyping import Array


def computed_once(x: Array) -> Array:
    """`x`, kept in memory.

    XLA repeats what it thinks cheap, even a sine, in every loop that needs it. But it never repeats
    a division, here by a 1 that it cannot see.
    """
    return x / jnp.where(jnp.isnan(x), 2, jnp.ones_like(x))
