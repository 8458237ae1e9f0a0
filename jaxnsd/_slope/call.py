"""From the arguments of `slope` and `bound` to a compiled computation on a `Centered`."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnsd._interval import (
    Boxed,
    Interval,
    as_interval,
    broadcast,
    endpoints,
    is_interval,
    is_variable,
    user_rules,
)
from jaxnsd._program import Program, Rolls, compiled
from jaxnsd._slope.problem import Centered


class Call(NamedTuple):
    """A traced call of `slope` or `bound`.

    Attributes:
        boxed: The program and its operands. The last of those are the variables: the float
            Intervals of the box.
        layout: The tree structure of the variables.
        center: One Interval for each variable, or None for the midpoint.
    """

    boxed: Boxed
    layout: Any
    center: list[Interval] | None

    @staticmethod
    def trace(
        name: str, f: Callable[..., Any], box: Any, args: Any, kwargs: Any, center: Any
    ) -> "Call":
        boxed, layout = Boxed.over(name, f, box, args, kwargs)
        if center is not None:
            leaves, structure = jax.tree.flatten(box, is_interval)
            pairs = zip(_matched(structure, center), leaves, strict=True)
            center = [_center(z, x) for z, x in pairs if is_variable(x)]
        return Call(boxed, layout, center)

    def run(
        self, function: Callable[..., Any], *static: Hashable, rolls: Rolls = Rolls.ALL_BATCHES
    ) -> Any:
        """`function(problem, *static)` for this call's `Centered` problem, compiled and cached."""
        operands, count = self.boxed.operands, self.layout.num_leaves
        static = user_rules(), function, static
        solve = compiled(_solve, self.boxed.program, *static, on_host=True, rolls=rolls)
        return solve(operands[:-count], operands[-count:], self.center)


def _matched(structure: Any, center: Any) -> list[Any]:
    try:
        return structure.flatten_up_to(center)
    except (TypeError, ValueError):
        raise ValueError(f"`center` must have the structure of the box, {structure}.") from None


def _center(z: Any, x: Interval) -> Interval:
    """The centre of `x`. A number that its dtype cannot hold is enclosed, not rounded."""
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
    # The user's settings applied while `f` was traced. Our own arrays promote freely.
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return function(Centered(program, fixed, box, center), *static)
