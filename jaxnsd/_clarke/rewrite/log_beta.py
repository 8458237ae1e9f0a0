"""`betaln` and its derivatives, each as one primitive.

JAX's long formula has no rule of its own. Each pass would multiply it, and XLA would take minutes.
So it and its derivatives are traced only when the program is lowered, in the dtype it has by then.
"""

import functools

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jax.scipy.special import betaln

from jaxnsd._clarke.limit.inlining import as_call
from jaxnsd._kinks import on_aligned_operands
from jaxnsd._operations import batch_elementwise
from jaxnsd._program import Op, Program, closed_program, is_local


def sealed_log_betas(program: Program) -> Program:
    """`program`, with a plain call of the primitive in place of each `betaln`."""
    primitive = lambda a, b: [_log_beta_p.bind(a, b, by=())]

    def seal(op: Op) -> Op:
        sealed = on_aligned_operands(op, primitive)
        can_seal = sealed and is_local(op.outputs[0].aval)
        return as_call(op, closed_program(sealed, op.inputs)) if can_seal else op

    return program.replaced(seal)


@functools.partial(jax.jit, static_argnames="by")
def _partial(a: Array, b: Array, by: tuple[int, ...]) -> Array:
    """The derivative by the operands at the positions `by`, in turn."""
    if not by:
        return betaln(a, b)
    return jax.grad(lambda a, b: _partial(a, b, by[1:]).sum(), by[0])(a, b)


def _tangent(position: int, dx: Array, a: Array, b: Array, by: tuple[int, ...]) -> Array:
    return dx * _log_beta_p.bind(a, b, by=(position, *by))


_log_beta_p = Primitive("log_beta")
_log_beta_p.def_impl(_partial)
_log_beta_p.def_abstract_eval(lambda a, b, by: a.update(weak_type=a.weak_type and b.weak_type))
mlir.register_lowering(_log_beta_p, mlir.lower_fun(_partial, multiple_results=False))
batch_elementwise(_log_beta_p)
ad.defjvp(_log_beta_p, *(functools.partial(_tangent, i) for i in (0, 1)))
