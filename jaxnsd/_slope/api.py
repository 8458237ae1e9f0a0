"""`slope` and `bound`."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxnsd._interval import endpoints
from jaxnsd._interval.arithmetic.basic import select
from jaxnsd._interval.arithmetic.casts import cast
from jaxnsd._interval.methods import as_interval
from jaxnsd._interval.rules.values import broadcast, flagged
from jaxnsd._interval.transform import Boxed, evaluate, is_interval, user_rules
from jaxnsd._interval.type import Interval, entire
from jaxnsd._program import Program, compiled, is_float
from jaxnsd._slope.batching import spans
from jaxnsd._slope.forms import symmetric
from jaxnsd._slope.methods import METHODS, enclose_range, slopes_of
from jaxnsd._slope.sweeps import Problem


class Slope(eqx.Module):
    """The expansion of `f` on a box about its centre `z`. For each `x` there, with `h = x - z`,

        f(x) = v + s @ h = v + g @ h + h @ S @ h

    for some `v` in `value`, `s` in `first`, `g` in `gradient` and `S` in `second`.

    Attributes:
        center: `z`, as thin Intervals in the structure of the box.
        value: `f(z)`, in the structure of the result of `f`.
        first: Laid out as by `jax.jacobian`. It is flagged `is_continuous` for outputs that were
            proved defined and continuous on the box, and is the whole line for the others.
        gradient: Like `first`: the derivative at `z`, but a slope where a kink is in reach.
        second: Laid out as by `jax.hessian`, and symmetric. On a small box it is near half the
            Hessian. It and `gradient` are None at order 1.
    """

    center: Any
    value: Any
    first: Any
    gradient: Any = None
    second: Any = None


def slope(
    f: Callable[..., Any], order: int = 1, *, componentwise: bool = False
) -> Callable[..., Slope]:
    """A function that encloses the slopes of `f` between a centre and every point of a box.

    Args:
        f: A function of the box and of any other arguments, which returns a pytree of floats.
        order: 1 or 2. With `n` inputs, order 2 takes `n * n` times the memory of `f`.
        componentwise: Whether to move one coordinate at a time (Hansen). The first-order slopes are
            then often narrower, and `second` is diagonal. It costs `n` evaluations.

    Returns:
        A function `(box, *args, center=None, **kwargs)` that gives a `Slope`. The variables are
        the float Intervals in the pytree `box`. `center` has its structure, may lie outside it, and
        is by default its midpoint. Intervals in `args` are parameters: the result holds for each of
        their values.

    >>> import jax.numpy as jnp
    >>> slope(jnp.abs)(Interval(-1, 3), center=1).first
    Interval([0, 1])
    >>> result = slope(lambda x: x**2, order=2)(Interval(0, 2))
    >>> print(result.value, result.first, result.gradient, result.second)
    [1, 1] [1, 3] [2, 2] [1, 1]
    """
    _check_function("slope", f)
    if isinstance(order, bool) or order not in (1, 2):
        raise ValueError(f"`slope` has order 1 or 2, not {order!r}.")

    @functools.wraps(f, updated=())
    def expanded(box: Any, /, *args: Any, center: Any = None, **kwargs: Any) -> Slope:
        call = _Call.trace("slope", f, box, args, kwargs, center)
        outputs = call.boxed.program.outputs
        results = call.boxed.unflatten(outputs)
        if len(jax.tree.leaves(results)) != len(outputs) or not all(map(is_float, outputs)):
            found = jax.tree.map(lambda x: getattr(x, "aval", x), results)
            raise TypeError(f"`slope` needs a function whose results are real floats, not {found}.")
        center, *parts = call.run(_expand, int(order), bool(componentwise))
        nest = lambda blocks, depth: (
            call.layout.unflatten([nest(x, depth - 1) for x in blocks]) if depth else blocks
        )
        depths = zip(parts, (0, 1, 1, 2), strict=False)
        return Slope(
            nest(center, 1),
            *(call.boxed.unflatten([nest(y, d) for y in part]) for part, d in depths),
        )

    return expanded


def bound(
    f: Callable[..., Any], method: str = "best", *, componentwise: bool = False
) -> Callable[..., Any]:
    """A function that bounds the range of `f` on a box, as a rule more tightly than `interval`.

    The promise is that of `interval`. Where `f` is not proved defined and continuous on the box, so
    is the result. It composes with `jit`, `vmap` and `grad`.

    Args:
        f: A function of the box and of any other arguments.
        method: With `h = x - z`,
            "interval": `interval(f)`;
            "taylor1": `f(z) + f'(box) @ h`, with the weak derivative;
            "slope1" and "slope2": the two forms that `Slope` describes;
            "slope2*": the second, with the exact range of each coordinate's parabola;
            "best": the intersection of all that it can afford, narrowed further by monotonicity.
        componentwise: Whether slopes move one coordinate at a time. "best" then tries both ways.

    Returns:
        A function `(box, *args, center=None, **kwargs)`, whose arguments are as for `slope`. It
        gives the result of `f`, with an Interval for each float.

    >>> f, box = lambda x: x * (2 - x), Interval(0, 2)
    >>> for method in "interval", "taylor1", "slope1", "best":
    ...     print(f"{bound(f, method)(box):.2}")
    [0, 4]
    [-1.1, 3.1]
    [0, 2]
    [0, 1]
    """
    _check_function("bound", f)
    if method not in METHODS:
        raise ValueError(
            f"`bound` has no method {method!r}. Choose from {', '.join(map(repr, METHODS))}."
        )
    if componentwise and method in ("interval", "taylor1"):
        raise ValueError(f"`componentwise` is a way to compute slopes, and {method!r} has none.")

    @functools.wraps(f, updated=())
    def bounded(box: Any, /, *args: Any, center: Any = None, **kwargs: Any) -> Any:
        call = _Call.trace("bound", f, box, args, kwargs, center)
        return call.boxed.unflatten(call.run(_bound, method, bool(componentwise)))

    return bounded


def _check_function(name: str, f: Any) -> None:
    if not callable(f):
        raise TypeError(f"`{name}` takes a function, not {f!r}.")


class _Call(NamedTuple):
    """A traced call, whose last operands are the variables. `layout` puts them back in the box."""

    boxed: Boxed
    layout: Any
    center: list[Interval] | None

    @staticmethod
    def trace(
        name: str, f: Callable[..., Any], box: Any, args: Any, kwargs: Any, center: Any
    ) -> "_Call":
        leaves, structure = jax.tree.flatten(box, is_interval)
        is_variable = lambda x: is_interval(x) and is_float(x)
        if not any(map(is_variable, leaves)):
            raise TypeError(
                f"`{name}` needs an Interval of real floats in its first argument, and got {box!r}."
            )
        variables, others = eqx.partition(box, is_variable, is_leaf=is_interval)

        def g(others: Any, args: Any, kwargs: Any, variables: Any) -> Any:
            return f(eqx.combine(variables, others), *args, **kwargs)

        if center is not None:
            pairs = zip(_matched(structure, center), leaves, strict=True)
            center = [_center(z, x) for z, x in pairs if is_variable(x)]
        boxed = Boxed.trace(g, (others, args, kwargs, variables), {})
        return _Call(boxed, jax.tree.structure(variables, is_interval), center)

    def run(self, function: Callable[..., Any], *static: Hashable) -> Any:
        operands, count = self.boxed.operands, self.layout.num_leaves
        solve = compiled(_solve, self.boxed.program, user_rules(), function, static)
        return solve(operands[:-count], operands[-count:], self.center)


def _matched(structure: Any, center: Any) -> list[Any]:
    try:
        return structure.flatten_up_to(center)
    except (TypeError, ValueError):
        raise ValueError(f"`center` must have the structure of the box, {structure}.") from None


def _center(z: Any, x: Interval) -> Interval:
    """A number that the dtype cannot hold becomes the thinnest Interval around it."""
    array = endpoints.as_array(z.lo if is_interval(z) else z)
    if array.shape not in ((), x.shape):
        raise ValueError(f"`center` has shape {array.shape} where the box has shape {x.shape}.")
    if endpoints.is_concrete(array) and not np.isfinite(np.asarray(array, float)).all():
        raise ValueError(f"`center` must be finite, not {z}.")
    return broadcast(as_interval(z, x.dtype), x.shape)


def _solve(
    program: Program,
    rules: Hashable,
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    fixed: Sequence[Any],
    box: Sequence[Interval],
    center: Sequence[Interval] | None,
) -> Any:
    return function(Problem(program, fixed, box, center), *static)


def _bound(problem: Problem, method: str, componentwise: bool) -> list[Any]:
    outputs = problem.program.outputs
    floats = [out for out in outputs if is_float(out)]
    if method == "interval" or len(floats) < len(outputs) or not floats:
        results = evaluate(problem.program, user_rules(), *problem.fixed, *problem.box)
    if method == "interval" or not floats:
        return results
    program = problem.program.slice(problem.program.inputs, floats)
    flat = enclose_range(_afresh(problem, program), method, componentwise)
    flat = flagged(flat, flat.is_continuous & problem.flat(problem.box).is_continuous.all())
    bounds = iter(_split(flat, floats))
    return [next(bounds) if is_float(out) else results[i] for i, out in enumerate(outputs)]


def _afresh(problem: Problem, program: Program) -> Problem:
    """A box is a set of numbers, whatever the function that gave it."""
    box = [flagged(x, ~x.is_empty) for x in problem.box]
    return dataclasses.replace(problem, program=program, box=box)


def _split(flat: Interval, outputs: Sequence[Any]) -> list[Interval]:
    """Undo the flattening of the first axis."""
    pairs = zip(outputs, spans(outputs), strict=True)
    return [cast(flat[span].reshape(y.shape + flat.shape[1:]), y.dtype) for y, span in pairs]


def _expand(problem: Problem, order: int, componentwise: bool) -> list[Any]:
    """The fields of a `Slope`, as lists over the outputs of nested lists over the variables."""
    n, m, outputs = problem.num_inputs, problem.num_outputs, problem.program.outputs
    problem = _afresh(problem, problem.program)
    _, value, slopes, _ = slopes_of(problem, order, componentwise and n > 0)
    is_valid = slopes.range.is_continuous if slopes else jnp.zeros(m, bool)

    def checked(x: Interval | None, *last: int) -> Interval:
        anything = entire((m, *last), problem.dtype)
        if x is None:
            return anything
        return select(
            is_valid.reshape(m, *[1] * len(last)) & ~x.is_empty, flagged(x, True), anything
        )

    def blocks(x: Interval, depth: int) -> Any:
        if not depth:
            return x
        axis = x.ndim - depth
        block = lambda leaf, span: x[(slice(None),) * axis + (span,)].reshape(
            x.shape[:axis] + leaf.shape + x.shape[axis + 1 :]
        )
        return [
            blocks(block(*pair), depth - 1)
            for pair in zip(problem.box, spans(problem.box), strict=True)
        ]

    split = lambda x: [blocks(y, x.ndim - 1) for y in _split(x, outputs)]
    value = select(is_valid, slopes.value, value) if slopes else value
    parts = [value, checked(slopes and slopes.firsts[0], n)]
    if order == 2:
        parts += [
            checked(slopes and slopes.gradient, n),
            checked(slopes and symmetric(slopes.second), n, n),
        ]
    return [list(problem.center), *map(split, parts)]
