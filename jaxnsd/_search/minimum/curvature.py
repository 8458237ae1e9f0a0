"""What second derivatives prove: a quadratic below the function, and Newton's step on its gradient.

Without them, the boxes round a smooth minimum stay as many at each size, and their number grows
exponentially with the sides. Let `L = f + m @ g` be the Lagrangian, `H` enclose its weak Hessian on
a box, and `c` be a point of the box. For `d = x - c`,

    L(x) lies in L(c) + L'(c) @ d + d @ H @ d / 2,        L'(x) lies in L'(c) + H @ d.

If `d @ H @ d >= sum(mu * d**2)`, the first gives a sum of parabolas below `f`. With the best point
for `c`, and its multipliers, that settles a convex problem at once. Where no constraint is near,
the second gives cuts, since the gradient vanishes at a minimiser that is on no face.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxnsd._interval import Interval
from jaxnsd._search import boxes as bx
from jaxnsd._search import polytope
from jaxnsd._search.batches import Batches, occasional
from jaxnsd._search.errors import ball, ends, error, outward
from jaxnsd._search.minimum.bounds import probes
from jaxnsd._search.polytope import Cuts
from jaxnsd._search.steps import first_order_step, hessian_step, values_step

_MOST_NEWTON_SIDES = 40


class Curved(NamedTuple):
    """For each box: what is left of it, with the value as its last side; and a point to try."""

    narrowed: np.ndarray
    point: np.ndarray


class _Expansion(NamedTuple):
    """The endpoints of `L(c)`, `L'(c)` and `H`, in float64."""

    centre: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray


def curved(
    batches: Batches,
    boxes: np.ndarray,
    domain: np.ndarray,
    anchor: np.ndarray | None,
    multipliers: np.ndarray,
) -> Curved:
    """`boxes` are bounded but for their last side, the value. Those near `anchor` expand there."""
    sides, weights = boxes[:, :-1], np.insert(multipliers, 0, 1).astype(boxes.dtype)
    centres = bx.points(sides, np.array(0.5))
    if anchor is not None:
        nearest = np.clip(anchor[:, None], *sides)
        is_near = (abs(nearest - anchor[:, None]) <= bx.widths(sides) / 2).all(0)
        centres = np.where(is_near, nearest, centres)
    values, at_centre, jacobian, hessian = batches(
        _step, (sides, np.stack([centres] * 2)), domain, weights[None]
    )
    is_valid = values.is_continuous[weights > 0].all(0)
    value, gradient = (_weighted(ends(x), weights) for x in (at_centre, jacobian))
    hessian = np.where(is_valid, ends(hessian)[:, 0], np.nan)
    expansion = _Expansion(centres.astype(float), value, gradient, hessian)
    narrowed = bx.meet(boxes, outward(_under_parabolas(boxes, expansion), boxes.dtype))
    is_free = (values.is_continuous[1:] & (values.hi[1:] < 0)).all(0) & ~multipliers.any()
    index = np.flatnonzero(is_free & is_valid & bx.is_occupied(narrowed))
    if len(index) and len(centres) <= _MOST_NEWTON_SIDES:
        found = _stationary(narrowed[:, :-1][..., index], domain, bx.select(index, expansion))
        narrowed[:, :-1][..., index] = found
    return Curved(narrowed, _newton_point(sides, expansion))


@occasional
def _step(
    batches: Batches, batch: tuple[Array, Array], domain: Array, weights: Array
) -> tuple[Interval, ...]:
    (around, _), centres = batches.run(probes, batch[0], domain), batch[1]
    hessian = hessian_step(batches, around, weights)
    return values_step(batches, around), *first_order_step(batches, centres), hessian


def _weighted(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The endpoints of `weights @ x`, for weights that are not negative."""
    if not weights[1:].any():
        return x[:, 0]
    x, weights = np.moveaxis(x[:, weights > 0], 1, -1), weights[weights > 0].astype(float)
    (lo, hi), doubt = x @ weights, error(abs(x).max(0) @ weights, len(weights))
    return np.stack([lo - doubt, hi + doubt])


def _least_curvatures(hessian: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """`mu`, with `d @ H @ d >= sum(mu * d**2)` for each `H` in the enclosure. NaN if there is none.

    Scaled to rows of size 1, `H` is near `V E V' + theta I` with `E >= 0`. That is at least
    `theta I` whatever `V` is, and the rest is bounded by the sums of its rows (Gershgorin).
    """
    n = len(widths)
    is_diagonal = np.eye(n, dtype=bool)[..., None]
    mid, radius = ball(np.where(is_diagonal, hessian[0], hessian))
    size = abs(mid) + radius
    # A side without width, or without curvature, has no part in the form.
    is_used = (widths > 0) & ~((size == 0).all(0) & (size == 0).all(1))
    is_pair = is_used[:, None] & is_used[None]
    mid, radius, size = (np.where(is_pair, x, 0) for x in (mid, radius, size))
    sums = ((size + size.swapaxes(0, 1)) * widths[None]).sum(1)
    scale = np.where(is_used, np.sqrt(widths / sums), 1)
    is_valid = ((scale > 1e-100) & (scale < 1e100)).all(0)
    scaled = lambda x: np.where(is_valid, x * (scale[:, None] * scale[None]), 0).transpose(2, 0, 1)
    mid, radius = scaled(mid + (is_diagonal & ~is_used[None])), scaled(radius)
    eigenvalues, vectors = np.linalg.eigh((mid + mid.swapaxes(1, 2)) / 2)
    theta = eigenvalues[:, :1]
    roots = vectors * np.sqrt(np.maximum(eigenvalues - theta, 0))[:, None]
    shift = theta[..., None] * np.eye(n)
    size = abs(mid) + radius + abs(roots) @ abs(roots).swapaxes(1, 2) + abs(shift)
    rest = mid - roots @ roots.swapaxes(1, 2) - shift
    rest = abs(rest + rest.swapaxes(1, 2)) / 2 + (radius + radius.swapaxes(1, 2)) / 2
    rest += error(size + size.swapaxes(1, 2), 2 * n + 12)
    least = (theta - rest.sum(2)).T / scale**2
    return np.where(is_valid, np.where(is_used, least - error(abs(least), 3), 0), np.nan)


def _under_parabolas(boxes: np.ndarray, expansion: _Expansion) -> np.ndarray:
    """Bounds on each side and on the value, or NaN, from `g d + mu d**2 / 2` for each side.

    Each direction along a side is taken by itself: a distance `r >= 0` with the slope `slopes`.
    """
    sides, (centre, value, gradient, hessian) = boxes[:, :-1].astype(float), expansion
    mu = _least_curvatures(hessian, bx.widths(sides))
    reach = abs(sides - centre) * (1 + 2 * np.finfo(float).eps)
    slopes = np.stack([-gradient[1], gradient[0]])
    at_end = reach * (slopes + mu * reach / 2)
    at_end -= error(reach * (abs(slopes) + abs(mu) * reach), 4) + error(0, 0) * reach
    at_vertex = -slopes * (slopes / mu) / 2
    at_vertex -= error(abs(at_vertex), 4) + error(0, 0) * abs(slopes)
    turns = (mu > 0) & (slopes < 0) & (-slopes <= 1.001 * mu * reach + error(0, 0))
    terms = np.minimum(np.where(turns, at_vertex, at_end), 0).min(0)
    lower = value[0] + terms.sum(0) - error(abs(value[0]) + abs(terms).sum(0), len(terms))
    # No term exceeds its least by more than the best value exceeds the bound.
    top = boxes[1, -1].astype(float)
    most = np.maximum(top - lower + terms + error(abs(top) + abs(lower) + abs(terms), 2), 1e-100)
    root = np.sqrt(slopes**2 + 2 * mu * most)
    limit = np.where(slopes > 0, 2 * most / (root + slopes), (root - slopes) / mu) * (1 + 1e-12)
    limit = np.where((mu > 1e-100) & (root < 1e100), limit, np.nan)
    limit += error(limit + abs(centre), 1)
    bounds = np.stack([centre - limit[0], centre + limit[1]])
    return np.concatenate([bounds, np.stack([lower, top])[:, None]], axis=1)


def _stationary(boxes: np.ndarray, domain: np.ndarray, expansion: _Expansion) -> np.ndarray:
    """The boxes, narrowed to where no small step along a side, within `domain`, would go down."""
    (mid, radius), centre = ball(expansion.hessian), expansion.centre
    reach = abs(boxes - centre).max(0)
    is_known = np.isfinite(mid + radius).all(1)
    spread, shift = (radius * reach[None]).sum(1), (mid * centre[None]).sum(1)
    size = abs(expansion.gradient).max(0) + spread + (abs(mid) * abs(centre[None])).sum(1)
    spread += error(size, len(centre) + 4)
    # A minimiser has room to step down a side unless it is on the lower face. So the function
    # does not rise along that side.
    offsets = np.stack([expansion.gradient[0] - shift, shift - expansion.gradient[1]]) - spread
    has_room = np.stack([boxes[0] > domain[0], boxes[1] < domain[1]])
    offsets = np.where(has_room & is_known, offsets, -np.inf)
    cuts = Cuts(np.concatenate([mid, -mid]), np.concatenate(offsets))
    return polytope.narrowed(boxes, cuts, np.ones(boxes.shape[:2], bool)).narrowed


def _newton_point(boxes: np.ndarray, expansion: _Expansion) -> np.ndarray:
    hessian = np.nan_to_num(expansion.hessian.mean(0), posinf=0, neginf=0).transpose(2, 0, 1)
    eigenvalues, vectors = np.linalg.eigh(hessian)
    along = np.einsum("bij,ib->bj", vectors, expansion.gradient.mean(0)) / abs(eigenvalues)
    move = np.einsum("bij,bj->ib", vectors, np.nan_to_num(along, posinf=0, neginf=0))
    return np.clip(expansion.centre - move, *boxes)
