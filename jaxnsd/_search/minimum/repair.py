"""Moving a point onto the equalities, and just inside the inequalities and the faces.

These are guesses, on which no proof rests. Each step is the shortest that satisfies the linear
model of the constraints, with as much room as `feasible` will need for its proof.
"""

from typing import NamedTuple

import numpy as np

from jaxnsd._search import boxes as bx
from jaxnsd._search.errors import outward


class Trial(NamedTuple):
    """A point; a radius for each side; and a factor on all allowances for rounding."""

    point: np.ndarray
    radius: np.ndarray
    caution: float = 1.0

    @property
    def box(self) -> np.ndarray:
        point = self.point.astype(float)
        return outward(np.stack([point - self.radius, point + self.radius]), self.point.dtype)


class Tangents(NamedTuple):
    """The functions at a point: their values, the rounding errors of those, and their Jacobian."""

    values: np.ndarray
    doubt: np.ndarray
    jacobian: np.ndarray


class Repairer:
    """For one box, whose inequalities are the rows `g` of the functions, and equalities `h`."""

    def __init__(self, box: np.ndarray, g: slice, h: slice) -> None:
        self._box, self._g, self._h, self._eps = box, g, h, float(np.finfo(box.dtype).eps)

    def trial(self, point: np.ndarray) -> Trial:
        inside = np.clip(bx.normal(np.nan_to_num(point).astype(self._box.dtype)), *self._box)
        return Trial(inside, np.zeros(len(point)))

    def rounded(self, point: np.ndarray) -> np.ndarray:
        """With few digits, a point may meet the constraints exactly, even where they are tied."""
        grid = 2.0 ** np.round(np.log2(self._eps**0.6 * max(self._scale(point).max(), 1e-30)))
        return np.round(point / grid) * grid

    def moved(self, trial: Trial, at: Tangents) -> Trial | None:
        """After one step, if there is one. Failing that, the sides at a face are pinned to it."""
        x, scale = trial.point.astype(float), self._scale(trial.point)
        if not np.isfinite(at.values + abs(at.jacobian) @ (scale + abs(x)))[1:].all():
            return None
        is_at_face = self._is_at_face(x, self._eps**0.5)
        if (found := self._step(trial, x, scale, at)) or not is_at_face.any():
            return found
        pinned = np.select(list(is_at_face), list(self._box), x)
        at = at._replace(values=at.values + at.jacobian @ (pinned - x))
        return self._step(trial, pinned, scale * ~is_at_face.any(0), at)

    def multipliers(self, point: np.ndarray, at: Tangents) -> np.ndarray:
        """Those of the constraints near a point, which with the faces best cancel the gradient."""
        near, jacobian = self._eps ** (1 / 3), at.jacobian * self._scale(point)
        sizes, unit = abs(jacobian).sum(1), np.eye(len(point))
        is_active = (at.values >= -near * sizes) & (sizes > 0) & (sizes < np.inf)
        is_active[0] = False
        lower, upper = self._is_at_face(point, near)
        normals = [jacobian[is_active] / sizes[is_active, None], -unit[lower], unit[upper]]
        found = np.zeros(len(sizes))
        weights = (
            _non_negative(np.concatenate(normals).T, -jacobian[0]) if is_active.any() else None
        )
        if weights is not None:
            found[is_active] = weights[: is_active.sum()] / sizes[is_active]
        return bx.normal(np.nan_to_num(found[1:].astype(point.dtype), posinf=0))

    def _scale(self, point: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(abs(point), 1), bx.widths(self._box)).astype(float)

    def _is_at_face(self, point: np.ndarray, near: float) -> np.ndarray:
        return abs(self._box - point) <= near * self._scale(point)

    def _step(self, trial: Trial, x: np.ndarray, scale: np.ndarray, at: Tangents) -> Trial | None:
        """Only the sides with a `scale` move. An equality in the others must hold exactly."""
        jacobian = at.jacobian * (scale > 0)
        noise = trial.caution * (at.doubt + self._eps / 2 * abs(jacobian) @ abs(x))
        h = np.arange(len(noise))[self._h][jacobian[self._h].any(1)]
        dependent = self._dependent(x, jacobian[h] * scale)
        is_regular, radius = len(dependent) == len(h), np.zeros(len(x))
        inverse = np.linalg.pinv(jacobian[h][:, dependent], rcond=0)
        if is_regular:
            least = self._eps * np.maximum(abs(x), self._eps * scale)[dependent]
            radius[dependent] = 1.25 * abs(inverse) @ noise[h] + least
        rows, unit = jacobian[self._g], np.eye(len(x))
        clearance = radius + self._eps * abs(x) * (radius > 0)
        margins = is_regular * (noise[self._g] + abs(rows) @ clearance)
        room = [-at.values[self._g] - margins, *(abs(self._box - x) - clearance)]
        normals = np.concatenate([rows, -unit, unit]) * scale
        move = _shortest(jacobian[h] * scale, -at.values[h], normals, np.concatenate(room))
        if move is None:
            return None
        move *= scale
        if not is_regular:
            exact = self.rounded(x + move)
            exact[dependent] -= inverse @ (at.values[h] + jacobian[h] @ (exact - x))
            return self.trial(self.rounded(exact))
        is_short = (abs(move) <= 4 * (clearance + self._eps * abs(x))).all()
        has_stalled = is_short and trial.radius.any() == radius.any()
        return Trial(self.trial(x + move).point, radius, trial.caution * (4 if has_stalled else 1))

    def _dependent(self, x: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """The sides to solve the equalities for, as many as their rank. Those at a face go last."""
        if not len(jacobian):
            return np.arange(0)
        from scipy.linalg import qr  # It takes long to import.

        rows = jacobian / np.maximum(abs(jacobian).max(1, keepdims=True), 1e-300)
        weights = np.where(self._is_at_face(x, self._eps**0.5).any(0), 1e-3, 1)
        *_, order = qr(rows * weights, pivoting=True)
        return np.asarray(order[: np.linalg.matrix_rank(rows, 16 * self._eps)])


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
    if not worst < np.inf:
        return None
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
    from scipy.optimize import nnls  # It takes long to import.

    try:
        return nnls(matrix, target)[0]
    except (RuntimeError, ValueError):
        return None
