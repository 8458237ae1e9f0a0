"""Finding `betaln`, however its operands are broadcast or mapped.

From JAX 0.12 it is a formula of 1,000 operations and 200 comparisons, which reads the bits of its
operands. No transform should look inside.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betaln

from jaxnsd._kinks.known import has_formula
from jaxnsd._program import Atom, Flow, Op, Program, calls_jax

_MOVES = ("broadcast_in_dim", "transpose")


def on_aligned_operands(call: Op, function: Callable[[Array, Array], Any]) -> Any:
    """If `call` is that `betaln`: `function`, given operands of the result's shape. Else None."""
    if not calls_jax(call, "log-beta") or (len(call.inputs), len(call.outputs)) != (2, 1):
        return None
    if not has_formula(betaln, call, _MOVES):
        return None
    body = call.bodies[0].inline()
    return lambda *args: function(*map(functools.partial(_aligned, body), body.inputs, args))


def _aligned(body: Program, operand: Atom, x: Any) -> Array:
    """`x`, moved as the `operand` is on any one of its ways to the result."""
    reached, path, [atom] = Flow(body).downstream([operand]), [], body.outputs
    while op := body.producer.get(atom):
        path.append(op)
        atom = next(filter(reached.__contains__, op.inputs))
    for op in reversed(path):
        x = op.bind(x)[0] if op.name in _MOVES else jnp.broadcast_to(x, op.outputs[0].shape)
    return x
