"""From a point that nearly meets the constraints to a proof that some point meets them.

Newton steps move the point onto the equalities `h = 0`, and just inside the inequalities and the
faces. A machine number rarely meets an equality exactly. So as many sides as there are equalities
get a radius `r` about the point `c`, and the others stay fixed. If `J` encloses the Jacobian of `h`
on that box, and for some matrix `Y`

    |Y h(c)| + |I - Y J| r < r,

then `x - Y h(x)` maps the box into itself and `Y` is regular, so by Brouwer's theorem the box holds
a solution (Krawczyk's form of the interval Newton test). The inequalities are then checked, and the
function is bounded, on the whole box.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from jaxnsd._search import boxes as bx
from jaxnsd._search.batches import Batches
from jaxnsd._search.errors import ball, ends, error, outward
from jaxnsd._search.minimum.state import Best
from jaxnsd._search.steps import first_order_step

_STEPS = 8


class _Enclosure(NamedTuple):
    """The endpoints of the functions and their Jacobian on one box. NaN where they may jump."""

    values: np.ndarray
    jacobian: np.ndarray


class _Trial(NamedTuple):
    """A point; a radius for each side; and a factor on all allowances for rounding."""

    point: np.ndarray
    radius: np.ndarray
    caution: float = 1.0

    @property
    def box(self) -> np.ndarray:
        point = self.point.astype(float)
        return outward(np.stack([point - self.radius, point + self.radius]), self.point.dtype)


class Prover:
    """Of the `rows` functions, the last are `equalities` and their negations."""

    def __init__(self, batches: Batches, domain: np.ndarray, rows: int, equalities: int) -> None:
        self._batches, self._domain = batches, domain[..., 0]
        first = rows - 2 * equalities
        self._g, self._h = slice(1, first), slice(first, first + equalities)
        self._equalities, self._eps = equalities, float(np.finfo(domain.dtype).eps)

    def improved(self, best: Best, points: np.ndarray, gain: float) -> Best:
        """The best of `best` and what can be proved near the points.

        A point is given up once it seems unlikely to `gain` so much.
        """
        trials = [self._trial(x) for x in points.T]
        trials += [self._trial(self._rounded(x)) for x in points.T[:1]]
        for step in range(_STEPS):
            if not trials:
                break
            boxes = [x for trial in trials for x in (np.stack([trial.point] * 2), trial.box)]
            found = iter(self._enclosed(boxes))
            pairs = [(trial, next(found), next(found)) for trial in trials]
            proofs = [self._proof(*pair) for pair in pairs]
            for proof in proofs:
                best = best.or_better(proof)
            left = (x for x, proof in zip(pairs, proofs, strict=True) if proof.point is None)
            moved = (self._moved(x, at, best.upper - gain, step) for x, at, _ in left)
            trials = [trial for trial in moved if trial]
        return best

    def multipliers(self, point: np.ndarray) -> np.ndarray:
        """Those of the constraints near a point, which with the faces best cancel the gradient."""
        [at], scale = self._enclosed([np.stack([point] * 2)]), self._scale(point)
        values, jacobian = at.values.mean(0), at.jacobian.mean(0) * scale
        near, sizes = self._eps ** (1 / 3), abs(jacobian).sum(1)
        is_active = (values >= -near * sizes) & (sizes > 0) & (sizes < np.inf)
        is_active[0] = False
        is_on_face = abs(self._domain - point) <= near * scale
        unit = np.eye(len(point))
        normals = jacobian[is_active] / sizes[is_active, None]
        normals = np.concatenate([normals, -unit[is_on_face[0]], unit[is_on_face[1]]])
        found = np.zeros(len(values))
        if is_active.any() and (weights := _non_negative(normals.T, -jacobian[0])) is not None:
            found[is_active] = weights[: is_active.sum()] / sizes[is_active]
        return bx.normal(np.nan_to_num(found[1:].astype(point.dtype), posinf=0))

    def _trial(self, point: np.ndarray) -> _Trial:
        inside = np.clip(bx.normal(np.nan_to_num(point).astype(self._domain.dtype)), *self._domain)
        return _Trial(inside, np.zeros(len(point)))

    def _scale(self, point: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(abs(point), 1), bx.widths(self._domain)).astype(float)

    def _rounded(self, point: np.ndarray) -> np.ndarray:
        """With few digits, a point may meet the constraints exactly, even where they are tied."""
        grid = 2.0 ** np.round(np.log2(self._eps**0.6 * max(self._scale(point).max(), 1e-30)))
        return np.round(point / grid) * grid

    def _enclosed(self, boxes: list[np.ndarray]) -> list[_Enclosure]:
        values, jacobian = self._batches(first_order_step, np.stack(boxes, -1))
        known = np.where(values.is_continuous, ends(values), np.nan)
        return list(map(_Enclosure, np.moveaxis(known, -1, 0), np.moveaxis(ends(jacobian), -1, 0)))

    def _proof(self, trial: _Trial, at: _Enclosure, around: _Enclosure) -> Best:
        point, box = trial.point, trial.box
        if (at.values[1, 1:] <= 0).all() and at.values[1, 0] < np.inf:
            feasible = np.stack([point] * 2)[..., None] if self._equalities else None
            return Best(point, at.values[1, 0], np.ptp(at.values[:, 0]), feasible)
        if not 0 < (trial.radius > 0).sum() == self._equalities or not bx.is_within(
            box, self._domain
        ):
            return Best()
        radius = abs(box - point.astype(float)).max(0) * (1 + 1e-15)
        change = abs(around.jacobian[..., radius > 0]).max(0) @ radius[radius > 0]
        by_mean_value = at.values[1] + change + error(abs(at.values[1]) + change, len(point))
        highest = np.minimum(around.values[1], np.where(change < np.inf, by_mean_value, np.inf))
        inner = abs(box - point.astype(float)).min(0) * (1 - 1e-15)
        h, jacobian = at.values[:, self._h], around.jacobian[:, self._h][..., trial.radius > 0]
        if np.isnan(highest).any() or (highest[self._g] > 0).any():
            return Best()
        if not (_image(h, jacobian, radius[trial.radius > 0]) < inner[trial.radius > 0]).all():
            return Best()
        upper = float(outward(np.stack([highest[:1]] * 2), point.dtype)[1, 0])
        return Best(point, upper, upper - at.values[0, 0], box[..., None])

    def _moved(self, trial: _Trial, at: _Enclosure, wanted: float, step: int) -> _Trial | None:
        """After one Newton step. None if it fails, or if the function will be above `wanted`."""
        x, scale = trial.point.astype(float), self._scale(trial.point)
        (values, doubt), jacobian = ball(at.values), at.jacobian.mean(0)
        if not np.isfinite(values).all() or not np.isfinite(jacobian[1:]).all():
            return None
        noise = trial.caution * (doubt + self._eps / 2 * abs(jacobian) @ abs(x))
        dependent = self._dependent(x, jacobian[self._h] * scale, scale)
        is_regular, radius = len(dependent) == self._equalities, np.zeros(len(x))
        inverse = np.linalg.pinv(jacobian[self._h][:, dependent], rcond=0)
        if is_regular:
            least = self._eps * np.maximum(abs(x), self._eps * scale)[dependent]
            radius[dependent] = 1.25 * abs(inverse) @ noise[self._h] + least
        rows, unit = jacobian[self._g], np.eye(len(x))
        clearance = radius + self._eps * abs(x) * (radius > 0)
        room = [
            -values[self._g] - is_regular * (noise[self._g] + abs(rows) @ clearance),
            x - self._domain[0] - clearance,
            self._domain[1] - x - clearance,
        ]
        normals = np.concatenate([rows, -unit, unit]) * scale
        move = _shortest(jacobian[self._h] * scale, -values[self._h], normals, np.concatenate(room))
        if move is None:
            return None
        move *= scale
        if step and values[0] + 2 * min(np.nan_to_num(jacobian[0] @ move), 0) >= wanted:
            return None
        if not is_regular:
            exact = self._rounded(x + move)
            exact[dependent] -= inverse @ (values[self._h] + jacobian[self._h] @ (exact - x))
            return self._trial(self._rounded(exact))
        has_stalled = (
            trial.radius.any() == radius.any()
            and (abs(move) <= 4 * clearance + 4 * self._eps * abs(x)).all()
        )
        caution = trial.caution * (4 if has_stalled else 1)
        return _Trial(self._trial(x + move).point, radius, caution)

    def _dependent(self, x: np.ndarray, jacobian: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The sides to solve the equalities for, as many as their rank. Those at a face go last."""
        if not self._equalities:
            return np.arange(0)
        rows = jacobian / np.maximum(abs(jacobian).max(1, keepdims=True), 1e-300)
        rank = np.linalg.matrix_rank(rows, 16 * self._eps)
        is_at_face = abs(self._domain - x).min(0) <= self._eps**0.5 * scale
        *_, order = scipy.linalg.qr(rows * np.where(is_at_face, 1e-3, 1), pivoting=True)
        return np.asarray(order[:rank])


def _image(h: np.ndarray, jacobian: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """An upper bound on the left side of the test, or NaN."""
    (h, h_doubt), (mid, doubt), n = ball(h), ball(jacobian), len(radius)
    if not np.isfinite(mid).all():
        return radius * np.nan
    y = np.linalg.pinv(mid, rcond=0)
    rest = abs(np.eye(n) - y @ mid) + abs(y) @ doubt + error(abs(y) @ abs(mid) + np.eye(n), n + 1)
    image = abs(y @ h) + abs(y) @ h_doubt + error(abs(y) @ abs(h), n) + rest @ radius
    return image + error(image, 2 * n + 4)


def _shortest(
    equal: np.ndarray, targets: np.ndarray, normals: np.ndarray, room: np.ndarray
) -> np.ndarray | None:
    """The shortest `d` with `equal @ d = targets` and `normals @ d <= room`, if there is one.

    In the null space of the equalities this is Lawson and Hanson's least distance problem.
    """
    sizes = np.maximum(abs(equal).sum(1), 1e-300)
    left, singular, right = np.linalg.svd(equal / sizes[:, None])
    rank = (singular > 1e-12).sum()
    start = right[:rank].T @ (left[:, :rank].T @ (targets / sizes) / singular[:rank])
    sizes = np.maximum(abs(normals).sum(1), 1e-300)
    excess, normals = (normals @ start - room) / sizes, normals @ right[rank:].T / sizes[:, None]
    if (worst := excess.max()) <= 0:
        return start
    is_near = excess > -1e6 * worst
    matrix = np.concatenate([-normals[is_near].T, excess[None, is_near] / worst])
    target = np.eye(len(matrix))[-1]
    if (weights := _non_negative(matrix, target)) is None:
        return None
    residual = matrix @ weights - target
    if residual[-1] > -1e-12:
        return None
    return start - worst * right[rank:].T @ residual[:-1] / residual[-1]


def _non_negative(matrix: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    """The least-squares solution that is not negative, or None if SciPy finds none."""
    try:
        return scipy.optimize.nnls(matrix, target)[0]
    except (RuntimeError, ValueError):
        return None
