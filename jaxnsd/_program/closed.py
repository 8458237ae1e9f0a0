"""Programs made from our own JAX code, which holds no tracer."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxnsd._program.compat import to_program
from jaxnsd._program.ir import Atom, Program


def closed_program(function: Callable[..., Any], like: Sequence[Atom]) -> Program:
    """The program of `function` on operands like these. Arrays it closes over become constants."""
    return to_program(jax.make_jaxpr(lambda *args: function(*args))(*(x.aval for x in like)))
