"""From a point that nearly meets the constraints to a proof that some point meets them.

A machine number rarely meets an equality `h = 0` exactly. So as many sides as there are equalities
get a radius `r` about the point `c`, and the others stay fixed. If `J` encloses the Jacobian of `h`
on that box, and for some matrix `Y`

    |Y h(c)| + |I - Y J| r < r,

then `x - Y h(x)` maps the box into itself and `Y` is regular, so by Brouwer's theorem the box holds
a solution (Krawczyk's form of the interval Newton test). The inequalities are then checked, and the
function is bounded, on the whole box.
"""

from typing import NamedTuple

import numpy as np

from jaxnsd._search import boxes as bx
from jaxnsd._search.batches import Batches
from jaxnsd._search.errors import ball, ends, error, outward
from jaxnsd._search.minimum.repair import Repairer, Tangents, Trial
from jaxnsd._search.minimum.state import Best
from jaxnsd._search.steps import first_order_step

_STEPS = 8


class _Enclosure(NamedTuple):
    """The endpoints of the functions and their Jacobian on one box. NaN where they may jump."""

    values: np.ndarray
    jacobian: np.ndarray

    @property
    def tangents(self) -> Tangents:
        return Tangents(*ball(self.values), self.jacobian.mean(0))


class Prover:
    """Of the `rows` functions, the last are `equalities` and their negations."""

    def __init__(self, batches: Batches, domain: np.ndarray, rows: int, equalities: int) -> None:
        self._batches, self._domain, self._equalities = batches, domain[..., 0], equalities
        first = rows - 2 * equalities
        self._g, self._h = slice(1, first), slice(first, first + equalities)
        self._repairer = Repairer(self._domain, self._g, self._h)

    def improved(self, best: Best, points: np.ndarray, gain: float) -> Best:
        """The best of `best` and what can be proved near the points.

        A point is given up once it seems unlikely to `gain` so much.
        """
        trials = list(map(self._repairer.trial, [*points.T, self._repairer.rounded(points[:, 0])]))
        for step in range(_STEPS):
            points_at, boxes = [np.stack([x.point] * 2) for x in trials], [x.box for x in trials]
            found, tried, trials = self._enclosed(points_at + boxes), trials, []
            for trial, at, around in zip(tried, found, found[len(tried) :], strict=False):
                best = best.or_better(proof := self._proof(trial, at, around))
                moved = proof.point is None and self._repairer.moved(trial, at.tangents)
                if moved and (not step or _hope(trial, moved, at.tangents) < best.upper - gain):
                    trials.append(moved)
            if not trials:
                break
        return best

    def multipliers(self, point: np.ndarray) -> np.ndarray:
        [at] = self._enclosed([np.stack([point] * 2)])
        return self._repairer.multipliers(point, at.tangents)

    def _enclosed(self, boxes: list[np.ndarray]) -> list[_Enclosure]:
        values, jacobian = self._batches(first_order_step, np.stack(boxes, -1))
        known = np.where(values.is_continuous, ends(values), np.nan)
        return list(map(_Enclosure, np.moveaxis(known, -1, 0), np.moveaxis(ends(jacobian), -1, 0)))

    def _proof(self, trial: Trial, at: _Enclosure, around: _Enclosure) -> Best:
        point, box = trial.point, trial.box
        if (at.values[1, 1:] <= 0).all():
            box, highest = np.stack([point] * 2), at.values[1]
        else:
            distances = abs(box - point.astype(float))
            highest = _highest(at, around, distances.max(0))
            is_met = bx.is_within(box, self._domain) and (highest[self._g] <= 0).all()
            if not is_met or not self._has_solution(at, around, distances):
                return Best()
        if not highest[0] < np.inf:
            return Best()
        upper = float(outward(np.stack([highest[:1]] * 2), point.dtype)[1, 0])
        feasible = box[..., None] if self._equalities else None
        return Best(point, upper, float(upper - at.values[0, 0]), feasible)

    def _has_solution(self, at: _Enclosure, around: _Enclosure, distances: np.ndarray) -> bool:
        """The test above, for the equalities that are not exactly zero on the whole box."""
        values = around.values[:, self._h]
        rows, sides = (values != 0).any(0), distances.any(0)
        jacobian = around.jacobian[:, self._h][:, rows][..., sides]
        if (
            not 0 < rows.sum() == sides.sum()
            or not np.isfinite([*values.flat, *jacobian.flat]).all()
        ):
            return False
        image = _image(at.values[:, self._h][:, rows], jacobian, distances.max(0)[sides])
        return bool((image < distances.min(0)[sides]).all())


def _hope(trial: Trial, moved: Trial, at: Tangents) -> float:
    """A low estimate of the function at the moved point."""
    return at.values[0] + 2 * min(np.nan_to_num(at.jacobian[0] @ (moved.point - trial.point)), 0)


def _highest(at: _Enclosure, around: _Enclosure, radius: np.ndarray) -> np.ndarray:
    """An upper bound on each function in the box, also by the mean value theorem; or NaN."""
    change = abs(around.jacobian[..., radius > 0]).max(0) @ radius[radius > 0]
    total = at.values[1] + change + error(abs(at.values[1]) + change, len(radius) + 2)
    return np.minimum(around.values[1], np.where(change < np.inf, total, np.inf))


def _image(h: np.ndarray, jacobian: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """An upper bound on the left side of the test, with room for the rounding of both radii."""
    (h, h_doubt), (mid, doubt), n = ball(h), ball(jacobian), len(radius)
    y = np.linalg.pinv(mid, rcond=0)
    rest = abs(np.eye(n) - y @ mid) + abs(y) @ doubt + error(abs(y) @ abs(mid) + np.eye(n), n + 1)
    image = abs(y @ h) + abs(y) @ h_doubt + error(abs(y) @ abs(h), n) + rest @ radius
    return image + error(image, 2 * n + 6)
