"""Running a program on another kind of number, through calls and control flow."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

import jax
from jax import lax

from jaxnsd._program.ir import Op, Program
from jaxnsd._program.loops import scan_operands, scan_options, scan_results, while_operands

Values = list[Any]


@dataclasses.dataclass(frozen=True, eq=False)
class _RunBy(Program):
    function: Callable[[Values], Values]


def run_by(body: Program, function: Callable[[Values], Values]) -> Program:
    """A body that `Interpreter.run` hands to `function`, which may take and give other values."""
    return _RunBy(body.inputs, body.ops, body.outputs, function)


class _MoreLifted(Exception):
    """Aborts the tracing of a body that turned out to need more of its values lifted."""


class _Slots:
    """The carry of a loop, or the results of a `cond`, and which of them are lifted.

    JAX needs one structure for a carry at every step, and for a result in every branch. But a value
    that starts as an ordinary array may come out of a body as the transform's own kind of number.
    Then `fit` marks it and aborts the trace, and `settle` traces again with it lifted throughout.
    Marks are only ever added, so this ends.
    """

    def __init__(self, interpreter: "Interpreter", lifted: Iterable[bool]) -> None:
        self._interpreter = interpreter
        self._lifted = list(lifted)

    def fit(self, values: Sequence[Any]) -> Values:
        owns, lift = self._interpreter.owns, self._interpreter.lift
        lifted = [was or owns(v) for was, v in zip(self._lifted, values, strict=True)]
        if lifted != self._lifted:
            self._lifted = lifted
            raise _MoreLifted(self)
        return [lift(v) if flag else v for flag, v in zip(lifted, values, strict=True)]

    def settle(self, build: Callable[[], Values]) -> Values:
        while True:
            try:
                return build()
            except _MoreLifted as signal:
                if signal.args[0] is not self:
                    raise


class Interpreter(abc.ABC):
    """A transform's walk over a program. Each value is an ordinary array or one that it `owns`.

    A subclass gives `apply`, and `owns` and `lift` if it has numbers of its own. An operation with
    no owned operand just runs, unless `intercepts` says otherwise. The control-flow methods need an
    ordinary predicate: to handle an owned one, override them.
    """

    transform: ClassVar[str]
    """The public name to put in error messages."""

    def owns(self, value: Any) -> bool:
        """Whether `value` is this transform's kind of number."""
        return False

    def lift(self, value: Any) -> Any:
        """`value`, ordinary or owned, as an owned value that can cross control flow.

        That is a pytree whose structure depends on the value's type alone, and whose leaves have
        the value's axes first: `scan` slices and stacks them.
        """
        return value

    @abc.abstractmethod
    def apply(self, op: Op, args: Values) -> Values:
        """The outputs of an operation without bodies."""

    def intercepts(self, op: Op, args: Values) -> bool:
        return any(map(self.owns, args))

    def run(self, program: Program, args: Sequence[Any]) -> Values:
        if isinstance(program, _RunBy):
            return program.function(list(args))
        return program.run(args, self.step)

    def step(self, op: Op, args: Values) -> Values:
        if not self.intercepts(op, args):
            return op.bind(*args)
        if not op.bodies:
            return self.apply(op, args)
        return getattr(self, "while_loop" if op.name == "while" else op.name)(op, args)

    def call(self, op: Op, args: Values) -> Values:
        """Runs the body as computed: a custom derivative rule plays no part."""
        return self.run(op.bodies[0], args)

    def cond(self, op: Op, args: Values) -> Values:
        index, *operands = args
        results = _Slots(self, [False] * len(op.outputs))
        run = lambda body: results.fit(self.run(body, operands))
        branches = lambda: [functools.partial(run, body) for body in op.bodies]
        if platforms := op.params.get("branches_platforms"):
            return results.settle(lambda: _by_platform(platforms, branches()))
        return results.settle(lambda: lax.switch(index, branches()))

    def scan(self, op: Op, args: Values) -> Values:
        consts, init, xs = scan_operands(op, args)
        slots, xs = _Slots(self, map(self.owns, init)), self._lift_owned(xs)

        def body(carry: Values, x: Values) -> tuple[Values, Values]:
            carry, y = scan_results(op, self.run(op.bodies[0], [*consts, *carry, *x]))
            return slots.fit(carry), self._lift_owned(y)

        def build() -> Values:
            # A new function object each time, or JAX could reuse its trace of the body.
            carry, ys = lax.scan(functools.partial(body), slots.fit(init), xs, **scan_options(op))
            return [*carry, *ys]

        return slots.settle(build)

    def while_loop(self, op: Op, args: Values) -> Values:
        test_consts, consts, init = while_operands(op, args)
        slots = _Slots(self, map(self.owns, init))
        test = lambda carry: self.go_on(op, *self.run(op.bodies[0], [*test_consts, *carry]))
        body = lambda carry: slots.fit(self.run(op.bodies[1], [*consts, *carry]))
        return slots.settle(lambda: _while_loop(op, test, body, slots.fit(init)))

    def go_on(self, op: Op, predicate: Any) -> Any:
        """The ordinary boolean that keeps the `while` loop `op` running."""
        return predicate

    def shard_map(self, op: Op, args: Values) -> Values:
        body = lambda *shards: tuple(self._lift_owned(self.run(op.bodies[0], shards)))
        return list(jax.shard_map(body, **op.params)(*self._lift_owned(args)))

    def _lift_owned(self, values: Sequence[Any]) -> Values:
        return [self.lift(v) if self.owns(v) else v for v in values]


def _by_platform(platforms: Sequence[Any], branches: Sequence[Callable[[], Values]]) -> Values:
    pairs = zip(platforms, branches, strict=True)
    return lax.platform_dependent(**{p: f for names, f in pairs for p in names or ["default"]})


def _while_loop(op: Op, test: Callable[..., Any], body: Callable[..., Any], init: Values) -> Values:
    """`lax.while_loop`. Under `vmap` the test is an array, and a finished lane keeps its carry."""
    if not op.bodies[0].outputs[0].shape:
        return lax.while_loop(functools.partial(test), functools.partial(body), init)

    def masked(carry: Values) -> Values:
        running = test(carry)

        def update(new: Any, old: Any) -> Any:
            if new.ndim < running.ndim:  # A tally, which all lanes share.
                return new
            return lax.select(
                lax.broadcast_in_dim(running, new.shape, range(running.ndim)), new, old
            )

        return jax.tree.map(update, body(carry), carry)

    return lax.while_loop(lambda carry: test(carry).any(), masked, init)
