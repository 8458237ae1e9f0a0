"""Steering XLA's fusion."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def computed_once(x: Array) -> Array:
    """`x`, kept in memory.

    XLA repeats what it thinks cheap, even a sine, in every loop that needs it. But it never repeats
    a division, here by a 1 that it cannot see.
    """
    return x / jnp.where(jnp.isnan(x), np.nan, jnp.ones_like(x))
