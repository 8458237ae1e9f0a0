"""Which operations are smooth, and which jump."""

from collections.abc import Mapping

import numpy as np

from jaxnsd._abs_normal.kinks import KINKS
from jaxnsd._kinks.rewriter import literal, unstretched
from jaxnsd._program import COMPARISONS, ELEMENTWISE, MOVEMENT, Atom, Op, is_inexact, is_jax_file
from jaxnsd._program.compat import to_program

_STEPS = frozenset({"ceil", "floor", "rem", "round", "sign"})

_SMOOTH = (
    (ELEMENTWISE - _STEPS - set(KINKS) - {"nextafter", "bessel_i0e"})  # `i0e` has a kink.
    | MOVEMENT
    | frozenset(
        """
    bcoo_dot_general bcoo_todense bcsr_dot_general bcsr_todense
    cholesky conv_general_dilated cumlogsumexp cumprod cumsum dot_general fft ppermute psum
    psum_invariant ragged_dot_general reduce_prod reduce_scatter reduce_sum reduce_window_sum
    scatter-add scatter-mul scatter-sub triangular_solve tridiagonal_solve
    """.split()  # noqa: SIM905
    )
)

# Smooth functions of JAX's that pivot or choose among formulas on the way.
_SMOOTH_CALLS = frozenset({"det", "expm", "inv", "log_ndtr", "slogdet", "solve"})


def is_smooth_call(op: Op) -> bool:
    return op.params["function"].lstrip("_") in _SMOOTH_CALLS and is_jax_file(op.params["file"])


def is_smooth(op: Op) -> bool:
    """Whether JAX's derivative of an operation without bodies holds on a whole neighbourhood."""
    if op.name == "custom_linear_solve":
        product = to_program(op.params["jaxprs"].matvec).inline()
        return all(inner.name == "iota" or is_smooth(inner) for inner in product.ops)
    return op.name in _SMOOTH


def jumping_outputs(op: Op, producer: Mapping[Atom, Op]) -> list[Atom]:
    """The outputs that are piecewise constant in a floating-point input, or reordered by one."""
    if op.name == "is_finite" or (op.name in COMPARISONS and _tests_finiteness(op, producer)):
        return []
    if op.name == "sort":
        return list(op.outputs[1:])
    return [out for out in op.outputs if op.name in _STEPS or not is_inexact(out)]


def _tests_finiteness(op: Op, producer: Mapping[Atom, Op]) -> bool:
    return op.inputs[0] is op.inputs[1] or compares_with_infinity(op, producer)


def compares_with_infinity(op: Op, producer: Mapping[Atom, Op]) -> bool:
    """Whether one of the first two operands is infinite, so that no finite step can reach it."""
    values = [literal(unstretched(producer, atom)) for atom in op.inputs[:2]]
    return any(value is not None and np.isinf(value) for value in values)
