"""Taking constraints into account to second order, by a linear model of each box.

Near a minimum on a constraint, the function's own range over a box is too low by a term of the
order of the box's width. That of `f + multipliers . g` is too low only by its square.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnsd._interval.arithmetic import basic, rounding
from jaxnsd._interval.type import Interval
from jaxnsd._search import linear


class Estimate(NamedTuple):
    """Guesses, on which no proof rests.

    Attributes:
        multipliers: One for each constraint, never negative.
        move: From the centre to a point just inside the constraints that cross the box.
        noise: What it costs in the function's value to stay inside them despite rounding.
    """

    multipliers: Array
    move: Array
    noise: Array


def estimate(
    centre: Array, at_centre: Interval, jacobian: Interval, is_active: Array, scale: Array
) -> Estimate:
    """Row 0 is the function, and the others constraints. Sides of a large `scale` move first."""
    if not len(is_active):
        return Estimate(at_centre.lo[1:], jnp.zeros_like(centre), jnp.zeros_like(centre[0]))
    slopes = linear.centre(jacobian)
    gradient, normals = linear.tidy(slopes[0]), jnp.where(is_active[:, None], slopes[1:], 0)
    inverse, pivots, _ = linear.preconditioner(normals, scale)
    # The inverse of the active normals, on the sides that they were solved for.
    solver = jnp.where(pivots[:, None], inverse[:, :, None], 0).sum(0)
    solver = jnp.where(is_active[:, None], solver, 0)
    solve = lambda excess: -(solver * linear.tidy(excess)[:, None]).sum(0)
    multipliers = jnp.maximum(linear.tidy(-(solver * gradient[None]).sum(1)), 0)
    g, error = at_centre[1:], basic.sub(jacobian[1:], jacobian[1:]).hi
    rounding_error = 2 * (g.hi - g.lo) + 2 * rounding.eps(centre) * abs(normals * centre[None]).sum(
        1
    )
    curvature = (error * abs(solve(g.hi))[None]).sum(1)
    move = linear.tidy(solve(g.hi + rounding_error + curvature))
    return Estimate(multipliers, move, linear.tidy(multipliers * rounding_error).sum(0))
