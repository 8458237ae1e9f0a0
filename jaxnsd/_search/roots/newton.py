"""The interval Newton step: preconditioned Gauss-Seidel, after Hansen and Sengupta."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsd._interval.arithmetic import basic
from jaxnsd._interval.contraction.preimages import factor
from jaxnsd._interval.rules.products import dot
from jaxnsd._interval.rules.sums import sum_over
from jaxnsd._interval.rules.values import each
from jaxnsd._interval.type import Interval, point
from jaxnsd._search import linear
from jaxnsd._search.batches import Batches
from jaxnsd._search.model import Model
from jaxnsd._search.smear import shares


class Newton(NamedTuple):
    """What one step found on each box. On the host these are NumPy arrays.

    Attributes:
        narrowed: The part of the box that may hold roots.
        image: The same before it was cut to the box: where to look for a proof next.
        is_dependent: The sides that the equations were solved for. The others are parameters.
        is_proved: For each value of the parameters, the box holds exactly one root.
        is_promising: The step contracts, so a proof may only lack room.
        is_root: The centre of the box is exactly a root.
        scores: How much a cut across each side would help.
    """

    narrowed: np.ndarray
    image: np.ndarray
    is_dependent: np.ndarray
    is_proved: np.ndarray
    is_promising: np.ndarray
    is_root: np.ndarray
    scores: np.ndarray


def newton_step(batches: Batches, boxes: Array, is_free: Array) -> Newton:
    """`is_free` marks the sides that have any width in the whole search box."""
    centres = batches.run(linear.centres, boxes)
    values, at_centre = (batches.apply(Model.values, x) for x in (boxes, centres))
    jacobian = batches.apply(Model.jacobian, boxes)
    return batches.run(_solve, (boxes, centres, values, at_centre, jacobian), is_free)


def _solve(batch: tuple[Array, Array, Interval, Interval, Interval], is_free: Array) -> Newton:
    boxes, centres, values, at_centre, jacobian = batch
    box, centre = linear.as_intervals(boxes), linear.as_intervals(centres)
    m, n, _ = jacobian.shape
    # The mean value theorem needs continuity. An equation without it is replaced by 0 = 0.
    is_usable = (
        values.is_continuous & linear.is_finite(at_centre) & linear.is_finite(jacobian).all(1)
    )
    system = each(lambda a, b: jnp.concatenate([a, b[:, None]], axis=1), jacobian, at_centre)
    system = basic.select(is_usable[:, None], system, point(jnp.zeros((), box.dtype)))
    width = linear.tidy(box.hi - box.lo)
    scale = linear.relative_widths(box)
    inverse, pivots, is_regular = linear.preconditioner(
        linear.centre(system[:, :n]), scale if m >= n else jnp.where(is_free, scale, 0)
    )
    system = _times(inverse, system)
    offset = basic.sub(box, centre)
    narrowed, image, is_inside = _gauss_seidel(system, pivots, offset)
    narrowed, image = basic.meet(box, basic.add(centre, narrowed)), basic.add(centre, image)
    is_dependent = pivots.any(0)
    is_solvable = is_usable.all(0) & is_regular & (m <= n)
    is_inside &= ((box.lo < image.lo) & (image.hi < box.hi) | ~is_dependent).all(0)
    is_excluded = ~((values.lo <= 0) & (values.hi >= 0)).all(0) | narrowed.is_empty.any(0)
    found = (
        jnp.where(is_excluded[None, None], np.nan, linear.as_boxes(narrowed)),
        linear.as_boxes(basic.select(is_dependent, image, box)),
        is_dependent,
        is_solvable & is_inside & ~is_excluded,
        is_solvable & _contracts(system[:, :n], pivots, jnp.where(is_dependent, width, 0)),
        ((at_centre.lo == 0) & (at_centre.hi == 0) & at_centre.is_continuous).all(0),
        shares(box, jacobian, at_centre, values.is_continuous).sum(0),
    )
    return Newton(*found)  # pyright: ignore[reportArgumentType]


def _times(matrix: Array, system: Interval) -> Interval:
    product = dot(matrix, system, (((1,), (0,)), ((2,), (2,))))
    return each(lambda part: jnp.moveaxis(part, 0, -1), product)


def _gauss_seidel(
    system: Interval, pivots: Array, offset: Interval
) -> tuple[Interval, Interval, Array]:
    """Solve each row of `A offset + b = 0` for its pivot, where `system` is `[A b]`.

    Returns the narrowed offsets, the quotients before they met the offsets, and whether no pivot
    holds zero. A row without a pivot can only refute.
    """
    ones = point(jnp.ones_like(offset.lo[:1]))
    zero = point(jnp.zeros((), offset.dtype))

    def solve(state: tuple[Interval, Interval], row: tuple[Interval, Array]) -> tuple:
        (offset, image), (coefficients, is_pivot) = state, row
        pick = lambda x: each(lambda part: jnp.where(is_pivot, part, 0).sum(0, part.dtype), x)
        others = each(
            lambda a, b: jnp.concatenate([a, b]), basic.select(is_pivot, zero, offset), ones
        )
        rest = basic.neg(sum_over(basic.mul(coefficients, others), [0]))
        pivot = pick(coefficients[:-1])
        solved = factor(rest, pivot, pick(offset))
        offset = basic.select(is_pivot | solved.is_empty[None], solved[None], offset)
        image = basic.select(is_pivot, basic.div(rest, pivot)[None], image)
        return (offset, image), (pivot.lo > 0) | (pivot.hi < 0)

    (offset, image), is_nonzero = lax.scan(solve, (offset, offset), (system, pivots))
    return offset, image, is_nonzero.all(0)


def _contracts(matrix: Interval, pivots: Array, width: Array) -> Array:
    unit = pivots.astype(width.dtype)
    spread = (basic.magnitude(matrix.lo - unit, matrix.hi - unit) * width[None]).sum(1)
    return spread.max(0) <= 0.4 * width.max(0)
