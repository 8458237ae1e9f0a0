"""The discrete choices: when each one ties, and its outcome for small t > 0.

Away from a tie the outcome is the plain one. At a tie it depends on s, the sign of the tangent:

    u > v         at u == v        s(u - v) > 0
    sign(u)       at 0             s
    floor(u)      at an integer    u + min(s, 0)
    round(u)      at a half        u + s / 2

If s is 0, the plain outcome stands. The markers of `core.markers` get their locked meanings here
too.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxnsd._clarke.core.markers import by_value
from jaxnsd._clarke.core.perturbed import (
    Perturbed,
    count_levels,
    plain_of,
    settled,
    side,
    tangents_of,
    value_of,
)
from jaxnsd._clarke.core.singular import ANGLES
from jaxnsd._clarke.limit import rankings
from jaxnsd._clarke.limit.rays import follow_ray
from jaxnsd._program import Atom, Constant, Op, Values, is_float, is_inexact


@dataclasses.dataclass(frozen=True)
class TieBreaker:
    """How one primitive follows the direction.

    Attributes:
        ties: `ties(op, *arrays)` says where it ties.
        follow: `follow(op, *perturbed)` gives its locked outputs.
        tested: `tested(op)` are the operands whose tangents it reads. There are none if this use of
            the primitive cannot tie, as a comparison of integers cannot.
    """

    ties: Callable[..., Any]
    follow: Callable[..., Values]
    tested: Callable[[Op], Sequence[Atom]] = lambda op: op.inputs


def _equal(op: Op, x: Any, y: Any) -> Any:
    """Infinities do not tie: no step along the direction moves them."""
    has_constant = any(isinstance(atom, Constant) and not atom.shape for atom in op.inputs)
    return x == y if has_constant else (x == y) & jnp.isfinite(x)


def _compared(op: Op) -> Sequence[Atom]:
    x, y = op.inputs
    infinite = (isinstance(a, Constant) and not np.isfinite(a.value).any() for a in op.inputs)
    return () if x is y or not is_inexact(x) or any(infinite) else op.inputs


def _compare(relation: Callable[[Any, Any], Any], op: Op, x: Any, y: Any) -> Values:
    """Complex numbers have no order: they differ for small t if any of their tangents do."""
    [plain], is_tied = op.bind(value_of(x), value_of(y)), _equal(op, value_of(x), value_of(y))
    if is_float(op.inputs[0]):
        return [settled(relation, x, y, is_tied, plain)]
    levels = count_levels([x, y])
    differ = map(jnp.not_equal, tangents_of(x, levels), tangents_of(y, levels))
    return [jnp.where(is_tied & functools.reduce(jnp.logical_or, differ), relation(1, 0), plain)]


def _step(ties: Callable[..., Any], beyond: Callable[..., Any], **fields: Any) -> TieBreaker:
    """A function that is constant between its ties, where `beyond(x, sign)` is its limit."""

    def follow(op: Op, x: Any) -> Values:
        value, sign = value_of(x), side(x)
        limit = beyond(value, sign.astype(value.dtype)).astype(op.outputs[0].dtype)
        return [jnp.where(ties(op, value) & (sign != 0), limit, op.bind(value)[0])]

    return TieBreaker(ties, follow, **({"tested": _real_operands} | fields))


def _real_operands(op: Op) -> Sequence[Atom]:
    return op.inputs if is_float(op.inputs[0]) else ()


def _is_zero(op: Op, x: Any) -> Any:
    return x == 0


def _is_whole(op: Op, x: Any) -> Any:
    return x - jnp.floor(x) == 0


def _cast_ties(op: Op, x: Any) -> Any:
    """A cast to an integer truncates, and so does not jump at 0. A cast to a boolean only does."""
    return x == 0 if op.outputs[0].dtype == bool else _is_whole(op, x) & (x != 0)


def _cast_limit(x: Any, sign: Any) -> Any:
    """Truncation falls back when x moves toward zero. At zero, only a boolean changes."""
    return jnp.where(x == 0, 1, jnp.where(x * sign < 0, x + sign, x))


def _to_discrete(op: Op) -> Sequence[Atom]:
    same_shape = op.inputs[0].shape == op.outputs[0].shape
    return _real_operands(op) if same_shape and not is_inexact(op.outputs[0]) else ()


def _sign_zeros(op: Op, x: Any, *others: Any) -> Values:
    """For operations that read the sign of a zero: `signbit`, and `atan2` on its cut."""
    value, sign = value_of(x), side(x)
    signed = jnp.copysign(value, sign.astype(value.dtype))
    return op.bind(jnp.where((value == 0) & (sign != 0), signed, value), *map(value_of, others))


def _remainder_ties(op: Op, x: Any, y: Any) -> Any:
    return (lax.rem(x, y) == 0) & (x != 0)


def _remainder(op: Op, x: Any, y: Any) -> Values:
    """`rem(x, y) = x - q y` has the sign of x. Where it would lose it, q moves one toward zero."""
    a, b, levels = value_of(x), value_of(y), count_levels([x, y])
    [rest] = op.bind(a, b)
    pairs = [*zip(tangents_of(x, levels), tangents_of(y, levels), strict=True)]
    tangents = lambda q: tuple(dx - q.astype(dx.dtype) * dy for dx, dy in pairs)
    quotient = jnp.round((a - rest) / b)
    sign = side(Perturbed(rest, tangents(quotient))).astype(a.dtype)
    back = jnp.where(_remainder_ties(op, a, b) & (a * sign < 0), jnp.sign(quotient), 0)
    return [Perturbed(rest + back * b, tangents(quotient - back))]


def _never(op: Op, *args: Any) -> Any:
    return jnp.array(False)


def _finite_branch(op: Op, predicate: Any, *cases: Any) -> Values:
    """The locked predicate, or the plain one where the case that it picks is not finite."""
    levels = count_levels(cases)
    parts = [[value_of(case), *tangents_of(case, levels)] for case in cases]
    finite = [functools.reduce(jnp.logical_and, map(jnp.isfinite, part)) for part in parts]
    locked = value_of(predicate)
    return [jnp.where(jnp.where(locked, finite[1], finite[0]), locked, plain_of(predicate))]


def _restore_guard(op: Op, x: Any) -> Values:
    """Where the direction undid a guard such as `where(x == 0, 1, x)`, restore it.

    The NaN tangent tells a `finite_branch` further on that the result is not the limit.
    """
    pole, plain = op.params["pole"], plain_of(x)
    unknown = tuple(
        jnp.full_like(tangent, jnp.nan) for tangent in tangents_of(x, count_levels([x]))
    )
    return [(value_of(x) == pole) & (plain != pole), Perturbed(plain, unknown)]


def _ratio(op: Op, x: Any, y: Any) -> Values:
    """The limit of x / y by l'Hôpital's rule: the first values or tangents not both zero."""
    levels = count_levels([x, y])
    pairs = zip(*([value_of(v), *tangents_of(v, levels)] for v in (x, y)), strict=True)
    limit = jnp.nan
    for a, b in reversed([*pairs]):
        limit = jnp.where((by_value(a) == 0) & (by_value(b) == 0), limit, a / b)
    return [jnp.asarray(limit).astype(op.outputs[0].dtype)]


RELATIONS = {
    **{"lt": jnp.less, "le": jnp.less_equal, "gt": jnp.greater, "ge": jnp.greater_equal},
    **{"eq": jnp.equal, "ne": jnp.not_equal},
    **{"lt_to": jnp.less, "le_to": jnp.less_equal, "eq_to": jnp.equal},
}

TIE_BREAKERS: dict[str, TieBreaker] = {
    **{
        name: TieBreaker(_equal, functools.partial(_compare, relation), _compared)
        for name, relation in RELATIONS.items()
    },
    "sign": _step(_is_zero, lambda x, sign: sign),
    "floor": _step(_is_whole, lambda x, sign: x + jnp.minimum(sign, 0)),
    "ceil": _step(_is_whole, lambda x, sign: x + jnp.maximum(sign, 0)),
    "round": _step(lambda op, x: x - jnp.floor(x) == 0.5, lambda x, sign: x + sign / 2),
    "convert_element_type": _step(_cast_ties, _cast_limit, tested=_to_discrete),
    "bitcast_convert_type": TieBreaker(_is_zero, _sign_zeros, _to_discrete),
    **dict.fromkeys(
        ANGLES,
        TieBreaker(
            lambda op, y, x: (y == 0) & (x < 0), _sign_zeros, lambda op: _real_operands(op)[:1]
        ),
    ),
    "rem": TieBreaker(_remainder_ties, _remainder),
    "argmax": TieBreaker(rankings.extremum_ties, rankings.follow_extremum),
    "argmin": TieBreaker(rankings.extremum_ties, rankings.follow_extremum),
    "sort": TieBreaker(
        rankings.sort_ties, rankings.follow_sort, lambda op: op.inputs[: op.params["num_keys"]]
    ),
    "top_k": TieBreaker(rankings.top_ties, rankings.follow_top),
    "approx_top_k": TieBreaker(rankings.top_ties, rankings.follow_top),
    "winner": TieBreaker(rankings.winner_ties, rankings.follow_winner),
    "norm_ray": TieBreaker(lambda op, zero, *operands: zero, follow_ray),
    "finite_branch": TieBreaker(_never, _finite_branch),
    "restore_guard": TieBreaker(_never, _restore_guard),
    "removable": TieBreaker(lambda op, vanish, x: vanish, lambda op, vanish, x: [value_of(vanish)]),
    "ratio": TieBreaker(lambda op, x, y: y == 0, _ratio),
}
