"""Many small linear programs at once, by the dual simplex method. No proof rests on its accuracy.

A library's solver takes a millisecond for each call, and a search needs thousands a second. Here
all programs pivot together, so that each call of NumPy serves them all.

A basis is `n` of the constraints, the faces of the cube included. Its vertex is where they hold
with equality, and its multipliers, never negative, cancel the cost. So they give a valid bound
after every pivot. A pivot brings in the constraint that the vertex violates most.
"""

from typing import NamedTuple

import numpy as np

_VIOLATION, _PIVOT = 1e-12, 1e-10
# Costs are moved by about this much, so that no two pivots tie and none cycles.
_NUDGE = 1e-10


class Optimum(NamedTuple):
    """For each polytope and each of its costs.

    Attributes:
        point: The last vertex.
        multipliers: One for each row. They are those of a contradiction where `is_infeasible`.
    """

    point: np.ndarray
    multipliers: np.ndarray
    is_infeasible: np.ndarray


def solve(rows: np.ndarray, limits: np.ndarray, costs: np.ndarray) -> Optimum:
    """Minimise each `cost @ u` with `rows @ u <= limits` and `|u| <= 1`.

    The first axis of each array is that of the polytopes. Rows and costs have a length near 1.
    """
    (count, m, n), k = rows.shape, costs.shape[1]
    faces = np.broadcast_to(np.concatenate([np.eye(n), -np.eye(n)]), (count, 2 * n, n))
    rows = np.concatenate([rows, faces], axis=1)
    limits = np.concatenate([limits, np.ones((count, 2 * n))], axis=1)
    bases = _Bases(costs.reshape(-1, n), m)
    points = bases.start.copy()
    multipliers, is_infeasible = np.zeros((count * k, m + 2 * n)), np.zeros(count * k, bool)
    columns = np.ascontiguousarray(rows.swapaxes(1, 2))
    for left in reversed(range(20 + 6 * n)):
        owners = bases.index // k
        excess = (points.reshape(count, k, n) @ columns).reshape(count * k, -1)[bases.index]
        excess -= limits[owners]
        entering = excess.argmax(1)
        excess = excess[np.arange(len(excess)), entering]
        shares = np.einsum("pij,pj->pi", bases.inverse, rows[owners, entering])
        is_violated = excess > _VIOLATION
        is_blocked = is_violated & ~(shares > _PIVOT).any(1)
        if is_blocked.any():
            is_infeasible[bases.index[is_blocked]] = True
            multipliers[bases.index[is_blocked], entering[is_blocked]] = 1
            bases.weights[is_blocked] = -shares[is_blocked]
            is_violated &= ~is_infeasible.reshape(count, k)[owners].any(1)
        if not (goes_on := is_violated & (left > 0)).all():
            ended = ~goes_on
            multipliers[bases.index[ended, None], bases.members[ended]] += bases.weights[ended]
            if not goes_on.any():
                break
            bases.keep(goes_on)
            entering, excess, shares = entering[goes_on], excess[goes_on], shares[goes_on]
        points[bases.index] -= excess[:, None] * bases.pivot(entering, shares)
    found = points, np.fmax(multipliers[:, :m], 0), is_infeasible
    return Optimum(*(x.reshape(count, k, *x.shape[1:]) for x in found))


class _Bases:
    """Those of the programs that are still being solved.

    Attributes:
        index: Which programs these are.
        members: The constraints of each basis, and `weights` their multipliers.
        inverse: Row `i` is the edge along which member `i` grows by 1, and no other changes.
    """

    def __init__(self, costs: np.ndarray, first_face: int) -> None:
        count, n = costs.shape
        costs = costs + _NUDGE * np.sin(np.arange(1, n + 1) * 2.4 + np.arange(count)[:, None] % 7)
        self.start = np.where(costs > 0, -1.0, 1.0)
        self.index, self.weights = np.arange(count), abs(costs)
        self.members = first_face + np.arange(n) + n * (costs > 0)
        self.inverse = self.start[:, :, None] * np.eye(n)

    def keep(self, mask: np.ndarray) -> None:
        self.index, self.weights = self.index[mask], self.weights[mask]
        self.members, self.inverse = self.members[mask], self.inverse[mask]

    def pivot(self, entering: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Bring in a row that is `shares @ members`. Returns its edge."""
        ratios = np.where(shares > _PIVOT, (self.weights + _NUDGE * 1e-3) / shares, np.inf)
        leaving = np.arange(len(shares)), ratios.argmin(1)
        step = self.weights[leaving] / shares[leaving]
        edge = self.inverse[leaving] / shares[leaving][:, None]
        self.weights = np.maximum(self.weights - step[:, None] * shares, 0)
        self.inverse -= np.einsum("pi,pj->pij", shares, edge)
        self.weights[leaving], self.inverse[leaving], self.members[leaving] = step, edge, entering
        return edge
