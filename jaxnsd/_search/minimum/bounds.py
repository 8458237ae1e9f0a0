"""The compiled step of branch and bound: a lower bound, a narrower box and a point to try.

For any multipliers `m >= 0`, the Lagrangian `L = f + m @ g` is at most `f` wherever the constraints
`g <= 0` hold. On a box `X` with centre `c`, the mean value theorem therefore gives

    f(x) >= L(x) >= the lower end of L(c) + L'(X) @ (X - c)

at every feasible `x`. The lower bound is the best of this, the plain enclosure and a slope form.

The box is narrowed in two ways: to where this inequality lets `f` be as low as the best value so
far, and by the monotonicity test. Upper bounds come from enclosing `f` at two points, if they are
proved feasible: the centre, and a point moved to just inside the constraints.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnsd._contract import factor, up_to
from jaxnsd._floats import computed_once, rounding
from jaxnsd._interval import Interval, point, sum_over, unchecked
from jaxnsd._interval.arithmetic import basic
from jaxnsd._search import linear
from jaxnsd._search.batches import Batches
from jaxnsd._search.minimum.lagrangian import estimate
from jaxnsd._search.model import Model
from jaxnsd._search.smear import shares


class Bounds(NamedTuple):
    """What one step found on each box. On the host these are NumPy arrays.

    Attributes:
        narrowed: The part of the box that may hold a global minimiser.
        lower: No feasible point of the box has a lower value.
        point: A point of the search box.
        upper: The function is no larger than this at `point`; infinite unless that is feasible.
        noise: How much of `upper` is due to rounding.
        scores: How much a cut across each side would help.
        highest: The function is no larger than this on the box.
        bends: For each function and side, the width of its derivative times that of the side.
    """

    narrowed: np.ndarray
    lower: np.ndarray
    point: np.ndarray
    upper: np.ndarray
    noise: np.ndarray
    scores: np.ndarray
    highest: np.ndarray
    bends: np.ndarray


class _Enclosures(NamedTuple):
    """What is known of each box. Row 0 is the function, and the other rows are the constraints.

    Attributes:
        values, jacobian: Enclosures on the slightly wider box from `probes`.
        lower: In row 0, another lower bound on the function.
    """

    boxes: Array
    centres: Array
    values: Interval
    jacobian: Interval
    at_centre: Interval
    lower: Array


def bound_step(
    batches: Batches, boxes: Array, domain: Array, best: Array, uses_slopes: bool
) -> Bounds:
    """`best` is an upper bound on the minimum."""
    around, centres = batches.run(probes, boxes, domain)
    values, at_centre = (batches.apply(Model.values, x) for x in (around, centres))
    jacobian = batches.apply(Model.jacobian, around)
    lower = batches.apply(Model.lower_bound, boxes) if uses_slopes else values.lo
    enclosures = _Enclosures(boxes, centres, values, jacobian, at_centre, lower)
    bounds, moved = batches.run(_bounds, enclosures, domain, best)
    return batches.run(
        _with_better_point, (bounds, moved, at_centre, batches.apply(Model.values, moved))
    )


def probes(boxes: Array, domain: Array) -> tuple[Array, Array]:
    """Each box widened by a rounding step within the search box, and its centre.

    The monotonicity test discards a point because a neighbour is lower. For a point on a face that
    neighbour lies outside the box, so the enclosures must reach it.
    """
    around = unchecked(rounding.down(boxes[0]), rounding.up(boxes[1]))
    return linear.as_boxes(basic.meet(around, linear.as_intervals(domain))), linear.centres(boxes)


def _bounds(enclosures: _Enclosures, domain: Array, best: Array) -> tuple[Bounds, Array]:
    """The bounds, with no `upper` yet, and for each box a second point to try."""
    boxes, (centre, _), values, jacobian, at_centre, known = enclosures
    box, whole = linear.as_intervals(boxes), linear.as_intervals(domain)
    is_met = (values.hi < 0) & values.is_continuous
    is_usable = values.is_continuous & linear.is_finite(at_centre)
    is_usable &= linear.is_finite(jacobian).all(1)
    is_on_face = (box.lo == whole.lo) | (box.hi == whole.hi)
    # A side on a face of the search box may have no room to move, so it is solved for last.
    scale = linear.relative_widths(box) * jnp.where(is_on_face, 1e-3, 1).astype(box.dtype)
    guess = estimate(centre, at_centre, jacobian, (is_usable & ~is_met)[1:], scale)

    # Stored, because `L(c)` and `L'(X)` must use the very same multipliers, and XLA could round two
    # copies of their computation differently.
    weights = jnp.concatenate([jnp.ones_like(centre[:1]), computed_once(guess.multipliers)])
    lower, narrowed = _mean_value(box, centre, at_centre, jacobian, weights, best)
    narrowed = basic.select(is_usable[:1], narrowed, box)
    lower = jnp.fmax(jnp.where(is_usable[0], lower, -np.inf), jnp.fmax(known[0], values.lo[0]))
    is_free = values.is_continuous[0] & is_met[1:].all(0)
    narrowed = basic.meet(narrowed, _downhill(box, whole, jacobian[0], is_free))
    is_excluded = narrowed.is_empty.any(0) | values.is_empty.any(0) | (values.lo[1:] > 0).any(0)

    inner = jnp.where(is_free[None] & ~is_excluded[None], linear.centre(narrowed), centre)
    moved = computed_once(jnp.clip(linear.tidy(inner + guess.move), whole.lo, whole.hi))
    share = shares(box, jacobian, at_centre, values.is_continuous)
    found = (
        jnp.where(is_excluded[None, None], np.nan, linear.as_boxes(narrowed)),
        lower,
        centre,
        jnp.full_like(lower, np.inf),
        guess.noise,
        share[0] + jnp.where(is_met[1:, None], 0, share[1:]).sum(0),
        values.hi[0],
        (jacobian.hi - jacobian.lo) * (box.hi - box.lo)[None],
    )
    return Bounds(*found), jnp.stack([moved, moved])  # pyright: ignore[reportArgumentType]


def _with_better_point(batch: tuple[Bounds, Array, Interval, Interval]) -> Bounds:
    """The bounds, with `point` and `upper` from the better of the centre and the moved point."""
    bounds, moved, at_centre, at_moved = batch
    (first, first_noise), (second, second_noise) = _upper(at_centre), _upper(at_moved)
    return bounds._replace(
        point=jnp.where((first <= second)[None], bounds.point, moved[0]),
        upper=jnp.minimum(first, second),
        noise=jnp.where(first <= second, first_noise, second_noise) + bounds.noise,
    )


def _mean_value(
    box: Interval,
    centre: Array,
    at_centre: Interval,
    jacobian: Interval,
    weights: Array,
    best: Array,
) -> tuple[Array, Interval]:
    """The mean value bound on `L = weights @ rows`, and the part of the box where `L <= best`.

    The bound adds up the least value of each term `L'[j] (x[j] - c[j])`. If `L(x) <= best`, no term
    can exceed its own least value by more than `best - lower`, and that confines `x[j]`.
    """
    zero = point(jnp.zeros((), box.dtype))

    def weighted(x: Interval, weights: Array) -> Interval:
        if len(x) == 1:
            return x[0]
        return sum_over(basic.select(weights > 0, basic.mul(point(weights), x), zero), [0])

    gradient, offset = weighted(jacobian, weights[:, None]), basic.sub(box, point(centre))
    terms = basic.mul(gradient, offset)
    lower = basic.add(weighted(at_centre, weights), sum_over(terms, [0])).lo
    slack = basic.sub(point(best), point(lower))
    most = basic.add(point(terms.lo), slack[None])
    most = jnp.where((lower > -np.inf)[None], most.hi, np.inf)
    allowed = factor(up_to(unchecked(most, most)), gradient, offset)
    return lower, basic.meet(box, basic.add(point(centre), allowed))


def _downhill(box: Interval, whole: Interval, gradient: Interval, is_free: Array) -> Interval:
    """The monotonicity test, where `is_free` says that all around is feasible and continuous.

    If the function rises along a side, a small step down that side lowers it. So a minimiser can
    only lie on the search box's lower face, and a box that does not reach that face becomes empty.
    Likewise for the upper face, if it falls.
    """
    rises = is_free[None] & (gradient.lo > 0) & (whole.lo > -np.inf)
    falls = is_free[None] & (gradient.hi < 0) & (whole.hi < np.inf)
    return unchecked(jnp.where(falls, whole.hi, box.lo), jnp.where(rises, whole.lo, box.hi))


def _upper(values: Interval) -> tuple[Array, Array]:
    """The function's upper bound at a point, if that is proved feasible, and its rounding error."""
    is_feasible = values.is_continuous.all(0) & (values.hi[1:] <= 0).all(0)
    return jnp.where(is_feasible, values.hi[0], np.inf), linear.tidy(values.hi[0] - values.lo[0])
