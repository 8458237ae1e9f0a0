"""The outcome of each choice for the smallest t, which then holds at every step.

Each function here is given its operands in all the lanes: at the point, and at the three steps.
Away from a tie the point decides. At a tie the slope does, and if that is zero too, the smallest
step. So a test that ties to any order is settled.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxnsd._clarke.core.perturbed import Perturbed, value_of
from jaxnsd._clarke.core.singular import rounding_of
from jaxnsd._clarke.extrapolation.origin import limit_of
from jaxnsd._clarke.extrapolation.richardson import RATIO, extrapolated, significant_limit
from jaxnsd._clarke.extrapolation.wide import bind_as_typed, widened
from jaxnsd._clarke.limit.choices import TIE_BREAKERS
from jaxnsd._clarke.limit.rankings import top_of
from jaxnsd._program import Op, Values, is_inexact

NOISE = 1e4 * float(np.finfo("float64").eps)
"""A difference below this share of its terms has too few digits for its sign to be trusted."""


def side(op: Op, u: Any, v: Any) -> tuple[Any, Any, Any]:
    """A number with the sign of `u - v` for small t, and where the tie is faint, and stuck.

    It is *faint* if the gap is lost in rounding. Then it is *stuck*, unless the two values move and
    stay exactly equal, as a maximum and its winner do.
    """
    gap, size = u - v, abs(u[-1]) + abs(v[-1])
    here = limit_of(gap)
    here = jnp.where(abs(here) < rounding_of(op.inputs[0]) * (abs(u[0]) + abs(v[0])), 0, here)
    # The sign of an infinity that comes from dividing by zero means nothing.
    here = jnp.where(jnp.isinf(here), gap[-1] - gap[1], here)
    here = jnp.where(jnp.isfinite(gap[-1]), here, gap[-1])
    slope = significant_limit([RATIO**k * step for k, step in enumerate(gap[1:])])
    is_faint = (here == 0) & (abs(gap[-1]) < NOISE * size)
    is_stuck = is_faint & ((abs(u[1] - u[-1]) < NOISE * size) | (gap[1] != 0))
    sign = jnp.where(here != 0, here, jnp.where(slope != 0, slope, gap[-1]))
    return jnp.where(is_faint | (u[-1] == v[-1]) & jnp.isinf(size), 0, sign), is_faint, is_stuck


def _perturbed(lanes: Any) -> Any:
    """The limit, and the move from it as a tangent.

    An extrapolated limit has errors, which would break its ties. A little of the move is larger.
    """
    if not is_inexact(lanes):
        return lanes[-1]
    near, guess = lanes[-1], extrapolated([*lanes[1:]])
    is_steady = guess[1] < 0.01 * abs(lanes[1] - near)
    nearer = jnp.where(is_steady, guess[0] + 1e-3 * (near - guess[0]), near)
    limit = jnp.where(jnp.isfinite(lanes[0]), lanes[0], nearer)
    return Perturbed(limit, (near - limit,))


def locked(op: Op, args: Values, lanes: Sequence[Any]) -> Values:
    """The outputs of a choice other than a comparison. `args` are its operands in this lane."""
    follow, operands = TIE_BREAKERS[op.name].follow, [*map(_perturbed, lanes)]
    if op.name == "sort":
        axis = op.params["dimension"]
        positions = lax.broadcasted_iota("int32", args[0].shape, axis)
        order = value_of(
            follow(op, *operands, positions + jnp.zeros_like(lanes[0][0], "int32"))[-1]
        )
        return [jnp.take_along_axis(x, order, axis) for x in args]
    if op.name in ("top_k", "approx_top_k"):
        order = follow(op, *operands)[1]
        return [jnp.take_along_axis(args[0], order, top_of(op)[0]), order]
    if op.name == "rem":
        x, y = map(value_of, operands)
        return [args[0] - jnp.round((x - value_of(follow(op, *operands)[0])) / y) * args[1]]
    if op.name == "bitcast_convert_type":  # Only the sign is a choice. The other bits must move.
        sign, *_ = side(op, lanes[0], jnp.zeros_like(lanes[0]))
        return bind_as_typed(op, [jnp.where(sign == 0, args[0], jnp.copysign(args[0], sign))])
    return [widened(value_of(y)) for y in follow(op, *operands)]
