"""Rewriting f so that JAX's derivative of it shows every choice, and no false one."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import source_info_util

from jaxnsd._clarke.calls import (
    has_custom_rule,
    is_activation,
    is_hypot,
    is_opaque,
    is_plain_call,
    is_smooth,
)
from jaxnsd._clarke.choices import CHOICES
from jaxnsd._clarke.markers import blind, rescue_p, viable_p
from jaxnsd._clarke.norms import find_norms
from jaxnsd._clarke.roles import moving_atoms
from jaxnsd._clarke.slopes import tangents
from jaxnsd._clarke.surrogates import SURROGATES
from jaxnsd._program import (
    ELEMENTWISE,
    Atom,
    Constant,
    Flow,
    Interpreter,
    Op,
    Program,
    Values,
    is_float,
    is_inexact,
)
from jaxnsd._program.compat import checkpoint_options

# JAX's rules for these smooth primitives compare, to guard a formula. That is no kink.
_GUARDED_RULES = {"pow", "eigh", "svd", "bessel_i1e", "igamma", "igammac"}

# primitive: (operand, the value at which it is singular)
_POLES = {
    **dict.fromkeys(["sqrt", "rsqrt", "cbrt", "log", "log2", "pow", "integer_pow"], (0, 0.0)),
    **{"div": (1, 0.0), "log1p": (0, -1.0)},
}


Function = Callable[..., Values]


def _with_derivative_of(surrogate: Function, plain: Function) -> Function:
    """`plain`, differentiated as `surrogate` is."""
    source = source_info_util.current().traceback

    @jax.custom_jvp
    def function(*xs: Any) -> Values:
        return plain(*xs)

    def rule(xs: Values, dxs: Values) -> tuple[Values, Values]:
        steps = {i: dx for i, dx in enumerate(dxs) if not isinstance(dx, SymbolicZero)}
        with source_info_util.user_context(source):
            return function(*xs), tangents(surrogate, xs, steps)

    function.defjvp(rule, symbolic_zeros=True)
    return function


def _as_smooth(function: Function) -> Function:
    """`function`, with the comparisons in its derivative hidden from the direction."""
    hide = lambda x: blind(x) if is_inexact(jnp.asarray(x)) else x
    return _with_derivative_of(lambda *xs: function(*map(hide, xs)), function)


class Explicit(Interpreter):
    """Evaluates a program with the same values, and with a derivative fit for `limit`."""

    transform = "clarke_grad"

    def __init__(self, program: Program, moved: Sequence[int]) -> None:
        calls = [op for op in program.all_ops() if op.name == "call"]
        self._activations = {
            inner.outputs[0] for op in calls if is_activation(op) for inner in op.all_ops()
        }
        self._program = program.inline(lambda op: not is_plain_call(op) or is_hypot(op))
        self._moving = moving_atoms(self._program, [program.inputs[i] for i in moved])
        self._norms = find_norms(self._program, self._moving)
        self._guarded = self._guarded_atoms()
        self._values: dict[Atom, Any] = {}

    def __call__(self, *args: Any) -> Values:
        try:
            return self.run(self._program, args)
        finally:
            self._values = {}

    @property
    def discards(self) -> bool:
        """Whether a `where` may leave out values that are not finite."""
        return any(map(self._is_where, self._program.all_ops()))

    def intercepts(self, op: Op, args: Values) -> bool:
        return any(x in self._moving for inner in op.all_ops() for x in inner.outputs)

    def run(self, program: Program, args: Sequence[Any]) -> Values:
        self._values.update(zip(program.inputs, args, strict=True))
        return super().run(program, args)

    def step(self, op: Op, args: Values) -> Values:
        if norm := self._norms.get(op):
            read = lambda x: x.value if isinstance(x, Constant) else self._values[x]
            root = _as_smooth(lambda x, y: [jnp.hypot(x, y)]) if is_hypot(op) else op.bind
            outputs = [norm.evaluate(root, args, [jnp.asarray(read(x)) for x in norm.operands])]
        else:
            outputs = super().step(op, args)
        self._values.update(zip(op.outputs, outputs, strict=True))
        return outputs

    def call(self, op: Op, args: Values) -> Values:
        if op.params["kind"] == "checkpoint":
            body = lambda *xs: self.run(op.bodies[0], xs)
            return jax.checkpoint(body, **checkpoint_options(op))(*args)
        if is_smooth(op) or is_hypot(op):
            return _as_smooth(op.bind)(*args)
        if is_opaque(op) and has_custom_rule(op):
            # Differentiation inlines the rule. The wrapper keeps the call, for its slopes.
            return _with_derivative_of(op.bind, op.bind)(*args)
        return op.bind(*args)

    def apply(self, op: Op, args: Values) -> Values:
        if op.name in SURROGATES and op.name != "abs" and is_float(op.outputs[0]):
            return _with_derivative_of(lambda *xs: [SURROGATES[op.name](op, *xs)], op.bind)(*args)
        if self._is_where(op) and op.inputs[0] in self._chosen:
            return op.bind(*viable_p.bind(*args), *args[1:])
        args = self._rescued(op, args)
        return _as_smooth(op.bind)(*args) if op.name in _GUARDED_RULES else op.bind(*args)

    def _is_where(self, op: Op) -> bool:
        """A user's `where` on moving values. The branches of an activation are always finite."""
        if op.name != "select_n" or op.inputs[0].dtype != bool:
            return False
        return op.outputs[0] in self._moving and op.outputs[0] not in self._activations

    @functools.cached_property
    def _chosen(self) -> set[Atom]:
        """The atoms that depend on a choice."""
        ops = (op for op in self._program.all_ops() if op.name in CHOICES)
        choices = [op for op in ops if any(x in self._moving for x in CHOICES[op.name].tested(op))]
        return Flow(self._program).downstream(x for op in choices for x in op.outputs)

    def _guarded_atoms(self) -> set[Atom]:
        """Atoms made elementwise from a test, as are `where(x == 0, 1, x)` and `x + (x == 0)`."""
        guarded: set[Atom] = set()
        for op in self._program.all_ops():
            if op.name in ELEMENTWISE or op.name in ("broadcast_in_dim", "reshape"):
                tests = (
                    op.name in ("select_n", "convert_element_type") and op.inputs[0].dtype == bool
                )
                if any(x in guarded for x in op.inputs) or (
                    tests
                    and op.inputs[0] in self._chosen
                    and op.outputs[0] not in self._activations
                ):
                    guarded.update(op.outputs)
        return guarded & self._moving

    def _rescued(self, op: Op, args: Values) -> Values:
        position, pole = _POLES.get(op.name, (0, None))
        if pole is None or op.inputs[position] not in self._guarded:
            return args
        if op.name == "integer_pow" and op.params["y"] >= 0:
            return args
        undone, plain = rescue_p.bind(args[position], pole=pole)
        return [*args[:position], lax.select(undone, plain, args[position]), *args[position + 1 :]]
