"""`interval`: from a function to its interval extension."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax.core import Tracer

from jaxnsd._floats import as_stored, device_checked, is_narrow
from jaxnsd._interval import hooks
from jaxnsd._interval.complex.lowering import is_complex
from jaxnsd._interval.interpreter import IntervalInterpreter, prepare
from jaxnsd._interval.rules.values import lift
from jaxnsd._interval.type import Interval
from jaxnsd._program import (
    Program,
    Rolls,
    check_function,
    compiled,
    is_dynamic,
    is_float,
    is_inexact,
    trace_call,
)


def is_interval(x: Any) -> bool:
    return isinstance(x, Interval)


def is_variable(x: Any) -> bool:
    return is_interval(x) and is_float(x)


class Boxed(NamedTuple):
    """A call with Intervals among its arguments, as a program and the values of its inputs."""

    program: Program
    operands: list[Any]
    num_consts: int
    unflatten: Callable[[Sequence[Any]], Any]

    @staticmethod
    def trace(f: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]) -> "Boxed":
        is_data = lambda leaf: is_interval(leaf) or is_dynamic(leaf)
        stand_in = lambda x: x.lo if is_interval(x) else x
        (program, consts, unflatten), leaves = trace_call(f, args, kwargs, is_data, stand_in)
        return Boxed(program, list(map(_entered, [*consts, *leaves])), len(consts), unflatten)

    @staticmethod
    def over(
        name: str, f: Callable[..., Any], box: Any, args: Any, kwargs: Any
    ) -> tuple["Boxed", Any]:
        """`f(box, *args, **kwargs)`, and the tree structure of its variables.

        Those are the float Intervals of the box, and come last among the operands.
        """
        if not any(map(is_variable, jax.tree.leaves(box, is_interval))):
            raise TypeError(
                f"`{name}` needs an Interval of real floats in its first argument, and got {box!r}."
            )
        variables, others = eqx.partition(box, is_variable, is_leaf=is_interval)

        def g(others: Any, args: Any, kwargs: Any, variables: Any) -> Any:
            return f(eqx.combine(variables, others), *args, **kwargs)

        boxed = Boxed.trace(g, (others, args, kwargs, variables), {})
        if any(map(is_complex, boxed.program.outputs)):
            raise TypeError(f"`{name}` needs real results: return the real and imaginary parts.")
        return boxed, jax.tree.structure(variables, is_interval)

    def check_floats(self, name: str) -> None:
        outputs = self.program.outputs
        results = self.unflatten(outputs)
        if len(jax.tree.leaves(results)) != len(outputs) or not all(map(is_float, outputs)):
            found = jax.tree.map(lambda x: getattr(x, "aval", x), results)
            raise TypeError(
                f"`{name}` needs a function whose results are real floats, not {found}."
            )


def _entered(operand: Any) -> Any:
    """An operand, with its half-precision tracers fixed at their stored values: see `as_stored`.

    Only what an enclosing `jit` computes can have excess precision. A concrete array has none.
    """
    is_computed = lambda x: isinstance(x, Tracer) and isinstance(x, jax.Array) and is_narrow(x)
    return jax.tree.map(lambda x: as_stored(x) if is_computed(x) else x, operand)


def interval(f: Callable[..., Any]) -> Callable[..., Any]:
    """A function that bounds `f` on boxes, rigorously.

    The result holds the exact real value of `f`, with its constants as stored, at every point of
    the box where it is defined. It composes with `jit`, `vmap` and `grad`.

    Args:
        f: A function that `jax.jit` could trace.

    Returns:
        A function with the arguments of `f`, any leaf of which may be an `Interval`. Each float
        result comes back as an Interval, and so does each integer or boolean that the box, or
        rounding, could change.

    >>> import jax.numpy as jnp
    >>> interval(lambda x: jnp.where(x < 0, x, -x))(Interval(-1, 2))
    Interval([-2, 0])
    >>> interval(jnp.sqrt)(Interval(-1, 4))
    Interval([0, 2], is_continuous=False)
    """
    check_function("interval", f, "To make a box, use `Interval`.")

    @functools.wraps(f, updated=())
    def bounded(*args: Any, **kwargs: Any) -> Any:
        boxed = Boxed.trace(f, args, kwargs)
        run = compiled(
            evaluate, boxed.program, user_rules(), on_host=True, rolls=Rolls.SMALL_BATCHES
        )
        return boxed.unflatten(run(*boxed.operands))

    return bounded


def user_rules() -> Hashable:
    """Part of the key under which anything is compiled, so that a new rule takes effect."""
    return tuple(hooks.USER_RULES.items())


def evaluate(program: Program, rules: Hashable, *args: Any) -> list[Any]:
    """The outputs of a program on Intervals and plain arrays. Each float is an Interval."""
    program = prepare(program)
    results = IntervalInterpreter().run(program, args)
    pairs = zip(program.outputs, results, strict=True)
    return [jax.tree.map(device_checked, lift(x)) if is_inexact(atom) else x for atom, x in pairs]
