"""The minimum is enclosed, and so is every minimiser."""

import itertools

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from jaxnsd import Interval, find_minimum
from tests.search.checks import holders


def assert_minimum(result, value, minimisers, width):
    assert result.complete and result.value.width <= width
    assert float(result.value.lo) <= value <= float(result.value.hi)
    assert all(holders(result.boxes, x) for x in minimisers)


def on_a_line(slope, least, lo=0, hi=1):
    f, g = lambda x, slope, _: slope * x, lambda x, _, least: least - x
    return find_minimum(f, Interval(lo, hi), args=(slope, least), constraints=g)


def test_monotonicity_keeps_constraints_and_faces(strict):
    result = on_a_line(1.0, 0.5)
    assert_minimum(result, 0.5, [0.5], 1e-5)
    assert 0.5 <= result.point <= result.value.hi and result.boxes.width.max() < 1e-4
    assert_minimum(on_a_line(-1.0, 0.5), -1, [1], 1e-5)
    assert_minimum(on_a_line(1.0, -3.0), 0, [0], 1e-5)
    assert_minimum(on_a_line(1.0, 1.0), 1, [1], 1e-5)
    assert_minimum(on_a_line(0.0, 0.5), 0, [0.5, 0.75, 1], 1e-5)
    assert_minimum(on_a_line(1.0, -2.0, -np.inf, np.inf), -2, [-2], 1e-4)


def test_no_feasible_point():
    result = on_a_line(1.0, 1.5)
    assert result.complete and result.value.is_empty and result.point is None
    assert len(result.boxes) == 0 and "no feasible point" in repr(result)


def test_monotonicity_stops_at_a_jump_and_at_the_edge_of_the_domain():
    f = lambda x, edge, drop: x + 0 * jnp.sqrt(x - edge) - jnp.where(x >= 0.75, drop, 0)
    assert_minimum(find_minimum(f, Interval(-1, 1), args=(-2.0, 3.0)), -2.25, [0.75], 1e-4)
    assert_minimum(find_minimum(f, Interval(-1, 1), args=(0.125, 0.0)), 0.125, [0.125], 1e-5)


def test_an_equality_gives_no_upper_bound():
    with pytest.warns(RuntimeWarning, match="proved feasible"):
        result = find_minimum(lambda x: x, Interval(0, 2), constraints=lambda x: abs(x * x - 2))
    assert not result.complete and result.point is None and result.value.hi == np.inf
    assert 1.414 < result.value.lo <= 2**0.5


def test_a_tolerance_lost_in_rounding_is_reported():
    with pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        result = find_minimum(
            lambda x: (x - 0.3) ** 2 + 1e4 / 3 * jnp.exp(x * 0 + 1), Interval(0, 1), tol=1e-6
        )
    assert not result.complete and result.value.width < 0.1


def test_a_curved_constraint_costs_few_boxes(x64):
    direction = np.array([1.0, 2, 2, 4])
    box = Interval([-2] * 4, [2] * 4)
    result = find_minimum(lambda x: x @ direction, box, constraints=[lambda x: x @ x - 1], tol=1e-9)
    assert_minimum(result, -5, [-direction / 5], 1e-9)
    assert (
        result.stats.boxes < 20_000 and sum(mpmath.mpf(x) ** 2 for x in result.point.tolist()) <= 1
    )


def test_all_minimisers_come_back_one_box_each(x64):
    f = lambda p: (p["x"] ** 2 - 1) ** 2 + abs(p["y"] ** 2 - 4) + p["x"] * p["x"] - p["x"] ** 2
    result = find_minimum(f, {"x": Interval(-3, 4), "y": Interval(-3, 4)})
    assert result.complete and 0 in result.value and len(result.boxes["x"]) == 4
    for x, y in itertools.product([-1, 1], [-2, 2]):
        assert (result.boxes["x"].contains(x) & result.boxes["y"].contains(y)).any()


def network(x, w, b, v):
    return jnp.maximum(w @ x + b, 0) @ v


def test_relu_networks_against_their_vertices(x64):
    rng = np.random.default_rng(0)
    for _ in range(10):
        w, b, v = rng.normal(size=(12, 2)), rng.normal(size=12) / 2, rng.normal(size=12) + 0.4
        normals, offsets = np.vstack([w, np.eye(2), np.eye(2)]), np.append(-b, [1, 1, -1, -1])
        pairs = [[i, j] for i in range(16) for j in range(i) if np.linalg.det(normals[[i, j]])]
        corners = np.clip([np.linalg.solve(normals[p], offsets[p]) for p in pairs], -1, 1)
        least = (np.maximum(corners @ w.T + b, 0) @ v).min()
        result = find_minimum(network, Interval([-1, -1], [1, 1]), args=(w, b, v), tol=1e-6)
        assert result.complete and result.value.width <= 1e-6
        assert result.value.lo - 1e-13 <= least <= result.value.hi + 1e-13
        assert network(result.point, w, b, v) <= result.value.hi
