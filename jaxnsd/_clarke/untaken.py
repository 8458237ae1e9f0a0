"""Keeping the NaNs of a branch that is not taken out of a derivative.

JAX sends a zero cotangent into such a branch, and 0 * NaN is NaN. Here a zero cotangent stays zero.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxnsd._clarke.calls import is_plain_call
from jaxnsd._clarke.markers import blind
from jaxnsd._clarke.surrogates import POOLING_DERIVATIVES
from jaxnsd._program import (
    MOVEMENT,
    Atom,
    Constant,
    Flow,
    Interpreter,
    Op,
    Program,
    Values,
    all_edges,
    is_inexact,
)
from jaxnsd._program.flow import Edge

_SOLVES = {"triangular_solve", "custom_linear_solve"}


def _linear_edges(op: Op) -> Iterator[Edge]:
    pairs = (
        zip(op.inputs, op.outputs, strict=True)
        if op.name == "optimization_barrier"
        else all_edges(op)
    )
    return ((a, b) for a, b in pairs if is_inexact(a) and is_inexact(b))


def _copy_edges(op: Op) -> Iterator[Edge]:
    copies = len(op.inputs) == 1 and (op.name in MOVEMENT or op.name == "convert_element_type")
    return all_edges(op) if copies else iter(())


class Untaken(Interpreter):
    """Evaluates a derivative program that is linear in the inputs at `linear`.

    Matrix products are guarded only if `discards`, since that costs a pass over an operand, and
    never against the point of differentiation, at `moved`, which is taken to be finite. The
    program's last output then says whether f's value is finite, and is consumed here.
    Checkpoints and the derivatives of pooling are spelt out on the way.
    """

    transform = "clarke_grad"

    def __init__(
        self, program: Program, linear: Sequence[int], moved: Sequence[int], discards: bool
    ) -> None:
        self._program = program.inline(lambda op: not is_plain_call(op))
        inputs = program.inputs
        self._linear = Flow(self._program, _linear_edges).downstream(inputs[i] for i in linear)
        self._point = Flow(self._program, _copy_edges).downstream(inputs[i] for i in moved)
        self._discards = discards
        self._value_is_finite: Any = False

    def __call__(self, *args: Any) -> Values:
        outputs = self.run(self._program, args)
        return outputs[:-1] if self._discards else outputs

    def step(self, op: Op, args: Values) -> Values:
        outputs = super().step(op, args)
        if self._discards and self._program.outputs[-1] in op.outputs:
            [self._value_is_finite] = outputs
        return outputs

    def intercepts(self, op: Op, args: Values) -> bool:
        return any(self._rewrites(inner) for inner in op.all_ops())

    def _rewrites(self, op: Op) -> bool:
        if op.name == "call":
            return op.params["kind"] == "checkpoint"
        return op.name in POOLING_DERIVATIVES or self._cotangent(op) is not None

    def _cotangent(self, op: Op) -> int | None:
        """The position of the cotangent, if `op` multiplies it by what may not be finite."""
        product = op.name in ("dot_general", "conv_general_dilated") or op.name in _SOLVES
        if op.name not in ("mul", "div") and not (product and self._discards):
            return None
        linear = [i for i, x in enumerate(op.inputs) if x in self._linear]
        if len(linear) != 1 or (op.name == "div" and linear != [0]):
            return None
        others = [x for x in op.inputs if x not in self._linear]
        return (
            None
            if all(_is_regular(x) or (product and x in self._point) for x in others)
            else linear[0]
        )

    def call(self, op: Op, args: Values) -> Values:
        if op.params["kind"] != "checkpoint":
            return op.bind(*args)
        if op.params["differentiated"] and np.any(op.params["prevent_cse"]):
            args = lax.optimization_barrier(args)  # As JAX lowers it.
        return self.run(op.bodies[0], args)

    def apply(self, op: Op, args: Values) -> Values:
        if op.name in POOLING_DERIVATIVES:
            return [POOLING_DERIVATIVES[op.name](op, *args)]
        position = self._cotangent(op)
        assert position is not None
        if op.name in _SOLVES:
            return _solve(op, args, position)
        guard = {"mul": _guard_product, "div": _guard_quotient}.get(
            op.name, self._guard_contraction
        )
        pair = guard(args[position], args[1 - position])
        return op.bind(*(pair[::-1] if position else pair))

    def _guard_contraction(self, ct: Any, other: Any) -> tuple[Any, Any]:
        """If f is finite, an operand that is not was discarded, and meets only zero cotangents."""
        return ct, jnp.where(self._value_is_finite & ~jnp.isfinite(other), 0, other)


def _is_regular(x: Atom) -> bool:
    return isinstance(x, Constant) and bool(np.all(np.isfinite(x.value) & (x.value != 0)))


def _guard_product(ct: Any, factor: Any) -> tuple[Any, Any]:
    """Zero wins over an infinite cotangent too, as in sqrt(0 * x)."""
    c, f = blind(ct), blind(factor)
    void = ((c == 0) & ~jnp.isfinite(f)) | ((f == 0) & jnp.isinf(c))
    return jnp.where(void, 0, ct), jnp.where(void, 0, factor)


def _guard_quotient(ct: Any, divisor: Any) -> tuple[Any, Any]:
    return ct, jnp.where((blind(ct) == 0) & ~(abs(blind(divisor)) > 0), 1, divisor)


def _solve(op: Op, args: Values, position: int) -> Values:
    """A system whose right-hand side is zero has the solution zero, however bad its matrix."""
    axes = (-2, -1) if op.name == "triangular_solve" else None
    unused = jnp.all(blind(args[position]) == 0, axes, keepdims=axes is not None)
    void = lambda x: jnp.where(unused & ~jnp.isfinite(x), 0, x) if is_inexact(x) else x
    return [*map(void, op.bind(*args))]
