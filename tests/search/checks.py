"""Comparing returned boxes with known points, exactly."""

from fractions import Fraction

import numpy as np


def holders(boxes, point):
    """How many rows of `boxes` hold the point, whose coordinates may be Fractions."""
    point = np.ravel(np.array(point, object))
    ends = (np.asarray(end, float).reshape(len(boxes), len(point)) for end in (boxes.lo, boxes.hi))
    inside = lambda lo, hi: all(
        float(a) <= x <= float(b) for a, x, b in zip(lo, point, hi, strict=True)
    )
    return sum(map(inside, *ends))


def assert_sound(result, roots):
    """Given all the distinct roots: none is lost, and each verified box has one of its own."""
    for root in roots:
        assert holders(result.verified, root) + holders(result.possible, root) >= 1, root
        assert holders(result.verified, root) <= 1, root
    for i in range(len(result.verified)):
        assert sum(holders(result.verified[i : i + 1], root) for root in roots) == 1


def assert_all_verified(result, roots):
    assert_sound(result, roots)
    assert (len(result.verified), len(result.possible), result.complete) == (len(roots), 0, True)


def is_covered(result, points, slack=0.0):
    """For each of many float points, whether a returned box holds it."""
    lo = np.concatenate([result.verified.lo, result.possible.lo])
    hi = np.concatenate([result.verified.hi, result.possible.hi])
    return np.array([((lo - slack <= p) & (p <= hi + slack)).all(1).any() for p in points])


def solve_exactly(matrix, right):
    """A 2 x 2 system."""
    (a, b), (c, d) = ([Fraction(float(x)) for x in row] for row in matrix)
    u, v = (Fraction(float(x)) for x in right)
    return (d * u - b * v) / (a * d - b * c), (a * v - c * u) / (a * d - b * c)
