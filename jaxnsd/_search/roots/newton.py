"""The interval Newton step: preconditioned Gauss-Seidel, after Hansen and Sengupta.

Let `f` be continuous on a box `X` with centre `c`, and let `J` enclose its Clarke Jacobian there.
By the mean value theorem, row by row, each root `x` in `X` solves

    f(c) + A (x - c) = 0        for some matrix A in J.

Multiply by any matrix `Y`, best the inverse of the midpoint of `J`, so that `M = Y J` is near the
identity. With `b = Y f(c)` and `d = X - c`, row `i` then confines one unknown:

    d[i] lies in -(b[i] + sum(M[i, j] d[j] for j != i)) / M[i, i].

Each `d[i]` is intersected with this image, and used in the rows that follow.

- No root is lost, so an empty intersection proves that `X` holds none.
- If no `M[i, i]` holds zero and the image lies strictly inside `X`, then `X` holds exactly one
  root. There is one by Brouwer's fixed-point theorem. And the strict inclusion makes every `A` in
  `J` regular, so `f(x) - f(y) = A (x - y)` rules out a second. Slopes about `c` would not do for
  this, as they say nothing of two arbitrary points.

With fewer equations than unknowns, the unknowns without a pivot are parameters, and all this holds
for each of their values. With more, a step can narrow or exclude a box, but proves no root.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsd._contract import factor
from jaxnsd._floats import computed_once, rounding
from jaxnsd._interval import Interval, dot, each, point, sum_over, unchecked
from jaxnsd._interval.arithmetic import basic, stored_once
from jaxnsd._search import linear
from jaxnsd._search.batches import Batches, occasional
from jaxnsd._search.model import Model
from jaxnsd._search.smear import shares


class Newton(NamedTuple):
    """What one step found on each box. On the host these are NumPy arrays.

    Attributes:
        narrowed: The part of the box that may hold roots.
        image: The same before it was intersected with the box: where to look for a proof next.
        is_dependent: The sides that the equations were solved for. The others are parameters.
        is_proved: For each value of the parameters, the box holds exactly one root.
        is_promising: The step contracts, so a proof may succeed on a slightly wider box.
        is_root: The centre of the box is exactly a root.
        is_blurred: Rounding hides an equation all over the box: by far, or with the others nearly
            linear. So cuts would only follow a curve of points that cannot be told from roots.
        scores: How much a cut across each side would help.
    """

    narrowed: np.ndarray
    image: np.ndarray
    is_dependent: np.ndarray
    is_proved: np.ndarray
    is_promising: np.ndarray
    is_root: np.ndarray
    is_blurred: np.ndarray
    scores: np.ndarray


def newton_step(batches: Batches, boxes: Array, is_free: Array) -> Newton:
    """One step on each box. `is_free` marks the sides that have any width in the search box."""
    return batches.run(_solve, _enclosures(batches, boxes), is_free)


@occasional
def second_order_step(batches: Batches, boxes: Array, is_free: Array) -> Newton:
    """The same, with the Jacobian narrowed by its own mean value form, `J(c) + H(X) (X - c)`.

    Near a multiple root the terms of `J` cancel, which its plain enclosure cannot see.
    """
    boxes, centres, values, at_centre, jacobian = _enclosures(batches, boxes)
    hessian = batches.apply(Model.hessian, boxes, np.eye(len(values), dtype=boxes.dtype))
    middle = batches.apply(Model.jacobian, centres)
    jacobian = batches.run(_sharpened, (boxes, centres, jacobian, middle, hessian))
    return batches.run(_solve, (boxes, centres, values, at_centre, jacobian), is_free)


def _sharpened(batch: tuple[Array, Array, Interval, Interval, Interval]) -> Interval:
    boxes, centres, jacobian, middle, hessian = batch
    offset = basic.sub(linear.as_intervals(boxes), linear.as_intervals(centres))
    form = basic.add(middle, sum_over(basic.mul(hessian, offset[None, None]), [2]))
    is_smooth = linear.is_finite(hessian).all((1, 2)) & linear.is_finite(middle).all(1)
    return basic.select(is_smooth[:, None], basic.meet(jacobian, form), jacobian)


def _enclosures(
    batches: Batches, boxes: Array
) -> tuple[Array, Array, Interval, Interval, Interval]:
    centres = batches.run(linear.centres, boxes)
    values, at_centre = (batches.apply(Model.values, x) for x in (boxes, centres))
    return boxes, centres, values, at_centre, batches.apply(Model.jacobian, boxes)


def _solve(batch: tuple[Array, Array, Interval, Interval, Interval], is_free: Array) -> Newton:
    boxes, centres, values, at_centre, jacobian = batch
    box, centre = linear.as_intervals(boxes), linear.as_intervals(centres)
    m, n, _ = jacobian.shape
    # The mean value theorem needs continuity. An equation without it is replaced by 0 = 0.
    is_usable = (
        values.is_continuous & linear.is_finite(at_centre) & linear.is_finite(jacobian).all(1)
    )
    system = each(lambda a, b: jnp.concatenate([a, b[:, None]], axis=1), jacobian, at_centre)
    system = _balanced(basic.select(is_usable[:, None], system, point(jnp.zeros((), box.dtype))))
    width = linear.tidy(box.hi - box.lo)
    scale = linear.relative_widths(box)
    inverse, pivots, is_regular = linear.preconditioner(
        linear.centre(system[:, :n]), scale if m >= n else jnp.where(is_free, scale, 0)
    )
    system = _times(inverse, system)
    offset = stored_once(basic.sub(box, centre))
    narrowed, image, is_inside = _gauss_seidel(system, pivots, offset)
    narrowed, image = (stored_once(basic.add(centre, x)) for x in (narrowed, image))
    narrowed = basic.meet(box, narrowed)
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
        is_usable.all(0) & _is_blurred(jacobian, at_centre, width),
        shares(box, jacobian, at_centre, values.is_continuous).sum(0),
    )
    return Newton(*found)  # pyright: ignore[reportArgumentType]


def _is_blurred(jacobian: Interval, at_centre: Interval, width: Array) -> Array:
    change = (basic.magnitude(jacobian.lo, jacobian.hi) * width[None]).sum(1)
    bend = ((jacobian.hi - jacobian.lo) * width[None]).sum(1)
    noise = at_centre.hi - at_centre.lo
    is_hidden = change < noise
    is_linear = (is_hidden | (bend <= change / 2)).all(0)
    return (is_hidden.any(0) & is_linear) | (change < noise / 16).any(0)


def _balanced(system: Interval) -> Interval:
    """`[J f(c)]`, with each row scaled to derivatives of about 1, which changes no solution.

    Near underflow, the products that follow would lose their accuracy.
    """
    size = basic.magnitude(system.lo, system.hi)[:, :-1].max(1, keepdims=True)
    # Stored, so that every entry of a row is scaled by the very same number.
    scale = computed_once(jnp.where(linear.tidy(1 / size) > 0, 1 / size, 1))
    lo, hi = rounding.down(system.lo * scale), rounding.up(system.hi * scale)
    return stored_once(
        unchecked(jnp.where(system.lo == 0, 0, lo), jnp.where(system.hi == 0, 0, hi))
    )


def _times(matrix: Array, system: Interval) -> Interval:
    product = dot(matrix, system, (((1,), (0,)), ((2,), (2,))))
    return each(lambda part: jnp.moveaxis(part, 0, -1), product)


def _gauss_seidel(
    system: Interval, pivots: Array, offset: Interval
) -> tuple[Interval, Interval, Array]:
    """Solve each row of `M offset + b = 0` for its pivot's unknown, where `system` is `[M b]`.

    Returns the narrowed offsets, the image before it was intersected with them, and whether no
    pivot holds zero. A row without a pivot narrows nothing, but can show that there is no solution.
    """
    zero = point(jnp.zeros((), offset.dtype))

    def solve(offset: Interval, row: tuple[Interval, Interval, Interval, Array]) -> tuple:
        coefficients, constant, pivot, is_pivot = row
        terms = stored_once(basic.mul(coefficients, offset))
        rest = stored_once(basic.neg(basic.add(constant, sum_over(terms, [0]))))
        # Unlike a division, `factor` can still narrow where the pivot holds zero.
        solved = stored_once(factor(rest, pivot, _picked(offset, is_pivot, 0)))
        offset = basic.select(is_pivot | solved.is_empty[None], solved[None], offset)
        return unchecked(offset.lo, offset.hi), rest

    diagonal = _picked(system[:, :-1], pivots, 1)
    rows = basic.select(pivots, zero, system[:, :-1]), system[:, -1], diagonal, pivots
    offset, rests = lax.scan(solve, unchecked(offset.lo, offset.hi), rows)
    image = _picked(stored_once(basic.div(rests, diagonal))[:, None], pivots, 0)
    return offset, image, ((diagonal.lo > 0) | (diagonal.hi < 0)).all(0)


def _picked(x: Interval, mask: Array, axis: int) -> Interval:
    """The one element along an axis that the mask marks, or zero."""
    return unchecked(*(jnp.where(mask, end, 0).sum(axis) for end in (x.lo, x.hi)))


def _contracts(matrix: Interval, pivots: Array, width: Array) -> Array:
    """Whether `|M - I| width` is well below `width`, so that a step shrinks the box by a factor."""
    unit = pivots.astype(width.dtype)
    spread = (basic.magnitude(matrix.lo - unit, matrix.hi - unit) * width[None]).sum(1)
    return spread.max(0) <= 0.4 * width.max(0)
