"""The rewrite itself: the same values, and a derivative that shows every choice and no false one.

A kink such as `max` keeps its primitive for the value, and takes the derivative of its form in
`core.selections`. (JAX's rule for `abs` has that form already.) A smooth function whose derivative
compares, only to pick a formula, gets its operands `by_value`. The other modules of this package
find their patterns once, and are handed those operations as they come.
"""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend import source_info_util

from jaxnsd._clarke.core.autodiff import jvp_along
from jaxnsd._clarke.core.calls import (
    has_custom_rule,
    has_foreign_rule,
    is_activation,
    is_hypot,
    is_opaque,
    is_plain_call,
    is_smooth,
)
from jaxnsd._clarke.core.markers import by_value, unknown_derivative
from jaxnsd._clarke.core.selections import AS_SELECTION
from jaxnsd._clarke.core.singular import SPECTRA
from jaxnsd._clarke.limit.choices import RELATIONS, TIE_BREAKERS
from jaxnsd._clarke.limit.inlining import mark_lineax
from jaxnsd._clarke.limit.roles import moving_atoms
from jaxnsd._clarke.rewrite.degrees import find_norms
from jaxnsd._clarke.rewrite.diagonals import subtract
from jaxnsd._clarke.rewrite.doubts import COUNTERS, Doubts
from jaxnsd._clarke.rewrite.guards import Guards
from jaxnsd._clarke.rewrite.log_beta import sealed_log_betas
from jaxnsd._clarke.rewrite.norms import Norm
from jaxnsd._clarke.rewrite.platforms import differentiable_branch
from jaxnsd._clarke.rewrite.quotients import find_quotients
from jaxnsd._clarke.zeros.poles import POLES
from jaxnsd._program import (
    Atom,
    Constant,
    Op,
    Program,
    Tallying,
    Values,
    checkpoint_options,
    counts_cases,
    in_range,
    is_float,
    is_inexact,
    unpromised,
)

# JAX's rules for these smooth primitives compare, to pick a formula. That is no kink.
_RULES_THAT_COMPARE = {"pow", "eigh", "svd", "bessel_i1e", "igamma", "igammac"}

Function = Callable[..., Values]


def _with_derivative_of(differentiated: Function, plain: Function) -> Function:
    """`plain`, with the derivative of the function `differentiated`."""
    source = source_info_util.current().traceback

    @jax.custom_jvp
    def function(*xs: Any) -> Values:
        return plain(*xs)

    def rule(xs: Values, dxs: Values) -> tuple[Values, Values]:
        tangents = {i: dx for i, dx in enumerate(dxs) if not isinstance(dx, SymbolicZero)}
        with source_info_util.user_context(source):
            return function(*xs), jvp_along(differentiated, xs, tangents)

    function.defjvp(rule, symbolic_zeros=True)
    return function


def _as_smooth(function: Function) -> Function:
    """`function`, with the comparisons in its derivative hidden from the direction."""
    hide = lambda x: by_value(x) if is_inexact(jnp.asarray(x)) else x
    return _with_derivative_of(lambda *xs: function(*map(hide, xs)), function)


@jax.custom_jvp
def _pole_of_power(x: Any, p: Any) -> Any:
    """Zeros, for `x ** p`. JAX takes its derivative by x and p at `0 ** 1` for 0, not -inf."""
    return jnp.zeros_like(x * p)


_pole_of_power.defjvps(
    lambda dx, y, x, p: dx * unknown_derivative(y + p, (by_value(x) == 0) & (by_value(p) == 1)),
    None,
)


class Explicit(Tallying):
    """Evaluates the rewritten form of a program, whose inputs at `moved` will be differentiated.

    `reverse` says whether that will be in reverse mode, and is None if the result is only followed
    along the direction. `either_side` is as for `Guards`. The calls for which `keep` holds are not
    inlined.
    """

    transform = "clarke_grad"

    def __init__(
        self,
        program: Program,
        moved: Sequence[int],
        reverse: bool | None = None,
        either_side: bool = True,
        keep: Callable[[Op], bool] = lambda op: False,
    ) -> None:
        super().__init__()
        calls = [op for op in program.all_ops() if op.name == "call"]
        activations: set[Atom] = {
            inner.outputs[0] for op in calls if is_activation(op) for inner in op.all_ops()
        }
        program = sealed_log_betas(mark_lineax(program)).inline(
            lambda op: not is_plain_call(op) or is_hypot(op) or is_smooth(op) or keep(op)
        )
        self._program, self._reverse = program, reverse
        self._moving = moving_atoms(program, [program.inputs[i] for i in moved])
        self._norms = find_norms(program, self._moving)
        roots = {op.outputs[0] for op in self._norms if op.name in POLES}
        self.guards = Guards(program, self._moving, activations, roots, either_side)
        self._quotients = find_quotients(program, self._moving, self.guards.protected())
        self._activations, self._values = activations, {}
        self._doubts: Doubts | None = None
        self._is_lean = False

    def doubts(self, outputs: Sequence[int], of_norms: bool) -> Doubts:
        """Those that bear on the outputs at these positions. `of_norms` is as for `Doubts`."""
        results = [self._program.outputs[i] for i in outputs]
        roots = [op for op, norm in self._norms.items() if op is norm.root and norm.is_regular]
        return Doubts(self._program, self._moving, results, roots, self._activations, of_norms)

    def tests(self) -> dict[Op, bool]:
        """Each choice that can jump, and whether it is a test with an outcome on no open set."""
        moves = lambda op: not self._moving.isdisjoint(TIE_BREAKERS[op.name].tested(op))
        choices = (op for op in self._program.all_ops() if op.name in TIE_BREAKERS and moves(op))
        return {op: op.name in RELATIONS and self.guards.is_thin(op) for op in choices}

    def counting(self, doubts: Doubts, is_lean: bool) -> "Explicit":
        """A copy that leaves the `COUNTERS` of `doubts` in `tally`.

        If it `is_lean`, it shows the kinks, and leaves norms, quotients and guards as they are.
        """
        other = copy.copy(self)
        other._doubts, other._is_lean, other._values = doubts, is_lean, {}
        if is_lean:
            other._norms, other._quotients = {}, {}
        return other

    def __call__(self, *args: Any) -> Values:
        Tallying.__init__(self, COUNTERS if self._doubts else ())
        try:
            return self.run(self._program, args)
        finally:
            self._values = {}

    def intercepts(self, op: Op, args: Values) -> bool:
        return any(x in self._moving for inner in op.all_ops() for x in inner.outputs)

    def step(self, op: Op, args: Values) -> Values:
        self._values.update(zip(op.inputs, args, strict=True))
        if norm := self._norms.get(op):
            outputs = self._norm(op, norm, args)
        elif quotient := self._quotients.get(op):
            divide = lambda args: self._doubt(op, args, self.apply(op, args))
            outputs = [quotient.evaluate(divide, args, self._read(quotient.operands))]
        elif self._is_lean and self._doubts and op in self._doubts.guards:
            outputs = op.bind(*map(by_value, args))
        else:
            outputs = super().step(op, args)
        self._values.update(zip(op.outputs, outputs, strict=True))
        return outputs if op in self._quotients else self._doubt(op, args, outputs)

    def _doubt(self, op: Op, args: Values, outputs: Values) -> Values:
        raised = self._doubts.raised(op, args, outputs, self._is_lean) if self._doubts else ()
        for counter, where in raised if self.tally else ():
            self.count(counter, where)
        return outputs

    def _apart(self, body: Program, tally: dict[Any, Any], *args: Any) -> tuple[Values, Any]:
        """Run `body` under a trace of its own, from which `self.tally` must hold nothing."""
        outer, self.tally = self.tally, tally
        try:
            return self.run(body, args), self.tally
        finally:
            self.tally = outer

    def _read(self, atoms: Sequence[Atom]) -> Values:
        """The values of earlier atoms: a pattern needs more than its last operation's operands."""
        return [jnp.asarray(x.value if isinstance(x, Constant) else self._values[x]) for x in atoms]

    def _norm(self, op: Op, norm: Norm, args: Values) -> Values:
        """`op` is the root of `norm`, or tests its sum against zero: then test the root."""
        operands = self._read(norm.operands)
        if norm.earlier:
            return self._read([norm.earlier])
        if op is norm.root:
            root = _as_smooth(lambda x, y: [jnp.hypot(x, y)]) if is_hypot(op) else op.bind
            return [norm.evaluate(root, args, operands, self._reverse)]
        total, zero = args
        root = norm.evaluate(norm.root.bind, [total], operands, None)
        return op.bind(jnp.where(by_value(total) == 0, root, total), zero)

    def cond(self, op: Op, args: Values) -> Values:
        if op.params.get("branches_platforms"):
            moved = [i for i, x in enumerate(op.inputs[1:]) if x in self._moving]
            check = lambda body: differentiable_branch(
                op, body, args[1:], moved, self._reverse is not False
            )
            op = dataclasses.replace(op, bodies=tuple(map(check, op.bodies)))
        return super().cond(op, args)

    def call(self, op: Op, args: Values) -> Values:
        if op.params["kind"] == "checkpoint":
            body = lambda *xs: self._apart(op.bodies[0], *xs)
            outputs, self.tally = jax.checkpoint(body, **checkpoint_options(op))(self.tally, *args)
            return outputs
        if is_smooth(op) or is_hypot(op):
            return _as_smooth(op.bind)(*args)
        if has_foreign_rule(op) and not is_opaque(op) and self._has_norm(op):
            # The direction passes through the function as computed, and so through its norms.
            return _with_derivative_of(op.bind, lambda *xs: self._apart(op.bodies[0], {}, *xs)[0])(
                *args
            )
        if is_opaque(op) and has_custom_rule(op):
            # Differentiation inlines the rule. The wrapper keeps the call, for its tangents.
            return _with_derivative_of(op.bind, op.bind)(*args)
        return op.bind(*args)

    def _has_norm(self, op: Op) -> bool:
        return any(inner in self._norms for inner in op.all_ops())

    def apply(self, op: Op, args: Values) -> Values:
        if op.name in AS_SELECTION and op.name != "abs" and is_float(op.outputs[0]):
            return _with_derivative_of(lambda *xs: [AS_SELECTION[op.name](op, *xs)], op.bind)(*args)
        if op.name == "sub":
            return subtract(op, args, self._program.producer)
        if not self._is_lean and self.guards.is_guard(op):
            output, is_kept = self.guards.select(op, args)
            if self.tally:
                self.count("singular", is_kept)
            return [output]
        op, args = unpromised(op), args if self._is_lean else self.guards.restored(op, args)
        if counts_cases(op, self._program.producer):
            args = [in_range(args[0], op), *args[1:]]
        # Hiding the operand would factorise it twice. The lean form is not trusted at a tie anyway.
        is_bare = self._is_lean and op.name in SPECTRA and not op.params.get("compute_uv")
        compares = op.name in _RULES_THAT_COMPARE and not is_bare
        outputs = _as_smooth(op.bind)(*args) if compares else op.bind(*args)
        if op.name == "pow" and not self._is_lean and self._may_be_learned(op.inputs[1]):
            return [outputs[0] - _pole_of_power(*args)]  # A sum would lose the sign of -0.
        return outputs

    def _may_be_learned(self, atom: Atom) -> bool:
        return self._reverse is not None and is_float(atom) and not isinstance(atom, Constant)
