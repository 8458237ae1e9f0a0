"""`slope` and `bound`."""

import dataclasses
import functools
import textwrap
from collections.abc import Callable
from typing import Any

import equinox as eqx

from jaxnsd._linear import check_steps
from jaxnsd._program import Rolls, check_function
from jaxnsd._slope.call import Call
from jaxnsd._slope.methods import METHODS
from jaxnsd._slope.results import bounds, expansion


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

    def __repr__(self) -> str:
        fields = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))
        lines = (f"{name}={x!r},\n" for name, x in fields if x is not None)
        return f"Slope(\n{textwrap.indent(''.join(lines), '  ')})"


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
    >>> from jaxnsd import Interval
    >>> slope(jnp.abs)(Interval(-1, 3), center=1).first
    Interval([0, 1])
    >>> result = slope(lambda x: x**2, order=2)(Interval(0, 2))
    >>> print(result.value, result.first, result.gradient, result.second)
    [1, 1] [1, 3] [2, 2] [1, 1]
    """
    check_function("slope", f)
    if isinstance(order, bool) or order not in (1, 2):
        raise ValueError(f"`slope` has order 1 or 2, not {order!r}.")

    @functools.wraps(f, updated=())
    def expanded(box: Any, /, *args: Any, center: Any = None, **kwargs: Any) -> Slope:
        call = Call.trace("slope", f, box, args, kwargs, center)
        call.boxed.check_floats("slope")
        center, *parts = call.run(expansion, int(order), bool(componentwise))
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
    f: Callable[..., Any], method: str = "best", *, componentwise: bool = False, steps: int = 0
) -> Callable[..., Any]:
    """A function that bounds the range of `f` on a box, as a rule more tightly than `interval`.

    The promise is that of `interval`, on which it falls back where `f` is not proved defined and
    continuous on the box. It composes with `jit`, `vmap` and `grad`.

    Args:
        f: A function of the box and of any other arguments.
        method: With `h = x - z`,
            "interval": `interval(f)`;
            "taylor1": `f(z) + f'(box) @ h`, with the weak derivative;
            "slope1" and "slope2": the two forms that `Slope` describes;
            "slope2*": the second, with the exact range of each coordinate's parabola;
            "linear": the range that `linear_bounds` gives, which suits networks;
            "best": the intersection of all that it can afford, narrowed further by monotonicity.
        componentwise: Whether slopes move one coordinate at a time. "best" then tries both ways.
        steps: As for `linear_bounds`. With any, "best" uses "linear" whatever it costs.

    Returns:
        A function `(box, *args, center=None, **kwargs)`, whose arguments are as for `slope`. It
        gives the result of `f`, with an Interval for each float.

    >>> from jaxnsd import Interval
    >>> f, box = lambda x: x * (2 - x), Interval(0, 2)
    >>> print(bound(f, "interval")(box), f"{bound(f, 'slope1')(box):.2}")
    [0, 4] [0, 2]
    """
    check_function("bound", f)
    if method not in METHODS:
        raise ValueError(
            f"`bound` has no method {method!r}. Choose from {', '.join(map(repr, METHODS))}."
        )
    if componentwise and method in ("interval", "taylor1", "linear"):
        raise ValueError(f"`componentwise` is a way to compute slopes, and {method!r} has none.")
    if (steps := check_steps(steps)) and method not in ("linear", "best"):
        raise ValueError(f"`steps` improve a linear relaxation, and {method!r} has none.")

    options = method, bool(componentwise), steps
    rolls = Rolls.SMALL_BATCHES if method == "interval" else Rolls.ALL_BATCHES

    @functools.wraps(f, updated=())
    def bounded(box: Any, /, *args: Any, center: Any = None, **kwargs: Any) -> Any:
        call = Call.trace("bound", f, box, args, kwargs, center)
        return call.boxed.unflatten(call.run(bounds, *options, rolls=rolls))

    return bounded
