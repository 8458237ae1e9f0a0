"""Steering XLA's fusion."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxnsd._program.families import ELEMENTWISE, MOVEMENT, is_float
from jaxnsd._program.ir import Atom, Program

_LONGEST_CHAIN = 12


def computed_once(x: Array) -> Array:
    """`x`, kept in memory.

    XLA repeats what it thinks cheap, even a sine, in every loop that needs it. But it never repeats
    a division, here by a 1 that it cannot see.
    """
    return x / jnp.where(jnp.isnan(x), 2, jnp.ones_like(x))


def chain_ends(program: Program) -> set[Atom]:
    """Floats to keep in memory, so that no chain of elementwise operations is long.

    A transform gives each step several users. XLA would repeat the whole chain for each, and the
    time to compile would grow with the square of its length, or faster.
    """
    ends: set[Atom] = set()
    lengths: dict[Atom, int] = {}
    for op in program.all_ops():
        if op.name in ELEMENTWISE or op.name in MOVEMENT or op.name == "call":
            length = max((lengths.get(x, 0) for x in op.inputs), default=0)
            length += op.name in ELEMENTWISE or op.name == "call"
            for var in op.outputs:
                if length >= _LONGEST_CHAIN and is_float(var):
                    ends.add(var)
                else:
                    lengths[var] = length
    return ends
