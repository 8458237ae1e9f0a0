"""Linear programs against SciPy's HiGHS, and planes and curvatures against exact arithmetic."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.optimize import linprog

from jaxnsd import Interval
from jaxnsd._program import host
from jaxnsd._search import polytope
from jaxnsd._search.errors import outward
from jaxnsd._search.listing import listed
from jaxnsd._search.minimum.curvature import _least_curvatures
from jaxnsd._search.model import Model
from jaxnsd._search.problem import pose

exact = np.vectorize(lambda x: Fraction(float(x)), otypes=[object])


@pytest.fixture(autouse=True)
def _quietly():
    with np.errstate(all="ignore"):
        yield


def hulls(boxes, weights, offsets):
    ends = np.ones(boxes.shape[:2], bool)
    return polytope.narrowed(boxes, polytope.Cuts(weights, offsets), ends).narrowed


def test_a_box_is_narrowed_to_the_hull_of_its_polytope():
    rng, (m, n, count) = np.random.default_rng(0), (7, 3, 40)
    weights = rng.normal(size=(m, n, count)) * (rng.random((m, n, count)) < 0.7)
    offsets = rng.normal(-0.5, 0.6, (m, count))
    boxes = np.stack([-rng.random((n, count)), rng.random((n, count))]) * 3
    found, empties = hulls(boxes, weights, offsets), 0
    for i in range(count):
        solve = lambda c, i=i: linprog(c, weights[..., i], -offsets[:, i], bounds=boxes[..., i].T)
        if solve(np.zeros(n)).status == 2:
            empties += 1
            assert np.isnan(found[..., i]).all()
        else:
            expected = [[sign * solve(sign * c).fun for c in np.eye(n)] for sign in (1, -1)]
            np.testing.assert_allclose(found[..., i], expected, atol=1e-7)
    assert 5 < empties < 35


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_point_on_all_the_cuts_survives_at_any_scale(dtype):
    rng, (m, n, count) = np.random.default_rng(1), (5, 4, 300)
    units = 2.0 ** rng.integers(-30, 30, (n, count))
    points = rng.integers(-99, 99, (n, count)) * units
    weights = rng.integers(-99, 99, (m, n, count)) / units * 2.0 ** rng.integers(-20, 20, (m, 1, 1))
    offsets = -(weights * points).sum(1)  # Exact, as the terms are small integers times one power.
    reach = units * 10 ** rng.uniform(-4, 6, (2, n, count))
    boxes = np.stack([points - reach[0], points + reach[1]]).astype(dtype)
    lo, hi = hulls(boxes, np.concatenate([weights, -weights]), np.concatenate([offsets, -offsets]))
    assert ((lo <= points) & (points <= hi)).all() and np.median((hi - lo) / units) < 1e-4


def test_endpoints_are_rounded_outward_and_are_never_subnormal():
    x = np.array([0.1, -0.1, 1e-42, -1e-42, 1e39, -1e39, 0, 0.5])
    lo, hi = outward(np.stack([x, x]), np.dtype("float32"))
    assert ((lo <= x) & (x <= hi)).all() and (lo[-2:] == hi[-2:]).all()
    assert lo[2:6].tolist() == [0, -(2.0**-126), float(np.finfo("float32").max), -np.inf]


def test_the_least_curvatures_lie_below_every_quadratic_form():
    rng, (n, count) = np.random.default_rng(2), (4, 60)
    roots = rng.integers(-3, 4, (n, 3, count)).astype(float)
    singular = np.einsum("ikb,jkb->ijb", roots, roots)
    mid = singular + np.eye(n)[..., None] * rng.integers(-1, 2, count)
    radius = rng.random((n, n, count)) * rng.choice([0, 0.1], count)
    mu = _least_curvatures(
        np.stack([mid - radius, mid + radius]), 10 ** rng.uniform(-1, 1, (n, count))
    )
    for i in range(count):
        for d in (np.linalg.eigh(mid[..., i] - np.diag(mu[:, i]))[1][:, 0], rng.normal(size=n)):
            worst = mid[..., i] - radius[..., i] * np.sign(np.outer(d, d))
            assert exact(d) @ exact(worst) @ exact(d) >= exact(mu[:, i]) @ exact(d) ** 2
    is_definite = (np.linalg.eigvalsh(mid.T)[:, 0] > 0.5) & ~radius.any((0, 1))
    assert is_definite.any() and (mu[:, is_definite] > 0).all()


def formulas(x, p, lib, total):
    a, b, c = x[0], x[1], x[2]
    shared = a * b - p
    return [
        shared * shared - 3 * (c + c - a) + lib.exp(b / 4) * p + total(x * x[::-1]),
        abs(a - c) * b - x @ x + (b - b) + total(x) / (c * c + 1),
        2 * a - c + 1,
    ]


@pytest.mark.parametrize("is_listed", [True, False])
def test_planes_and_hessians_hold_against_mpmath(is_listed, never_compiled):
    f = lambda x, p: formulas(x, p, jnp, jnp.sum)
    problem = pose("test", [f], Interval([0] * 3, [1] * 3), (0.5,))
    listing = listed(problem.program, np.dtype("float32")) if is_listed else None
    assert bool(listing) == is_listed
    model = Model(problem.program, problem.consts, problem.args, listing)
    rng, count = np.random.default_rng(3), 40
    points = rng.uniform(-2, 2, (3, count)).astype(np.float32)
    reach = (10 ** rng.uniform(-7, 0.3, (2, 3, count))).astype(np.float32)
    boxes = np.stack([points - reach[0], points + reach[1] * (np.arange(count) % 2)])
    step = lambda x: (model.planes(x, (1, -1)), model.hessian(x, np.eye(3, dtype="float32")))
    (weights, offsets), hessian = jax.device_get(host.OnHost(step)(boxes.astype("float32")))
    oracle = lambda *x: formulas(np.array(x, object), 0.5, mpmath, sum)
    gaps = []
    for i, point in enumerate(points.T.tolist()):
        with mpmath.workdps(40):
            y = np.array(oracle(*map(mpmath.mpf, point)))
            x = np.array(list(map(mpmath.mpf, point)))
            below = weights[..., i].astype(float) @ x + offsets[..., i].astype(float)
            gaps.append(np.array([y, -y])[..., None] - below)
            second = float(mpmath.diff(lambda *x: oracle(*x)[0], point, (1, 1, 0)))
        assert hessian.lo[0, 0, 1, i] <= second <= hessian.hi[0, 1, 0, i]
    gaps = np.array(gaps, float)
    assert gaps.min() >= 0 and np.median(gaps) < 1e-2 and gaps[:, :, 2].max() < 1e-4
    assert not hessian.lo[2].any() and not hessian.hi[2].any()
