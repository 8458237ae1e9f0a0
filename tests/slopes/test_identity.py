"""The defining identities and the bounds hold at sampled points, on boxes of every kind."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn

from jaxnsd import Interval, bound, slope
from tests.slopes import functions
from tests.slopes.oracle import (
    assert_between,
    boxes,
    check_bound,
    check_slopes,
    ends,
    on_each,
    points,
    run,
)


@pytest.mark.parametrize("f", functions.GROUPS)
def test_identities(f, strict):
    lo, hi, center = boxes(3)
    result = on_each(slope(f, order=1 if f is functions.layers else 2), lo, hi, center)
    check_slopes(f, result, lo, hi, center)
    # The whole line would pass that check.
    share = np.isfinite(result.first.width).all(-1).mean(0)
    assert share.min() > (0.3 if f in (functions.edges, functions.loops) else 0.7)


def _mixed(v):
    x, y, z = v
    return jnp.stack([abs(x * y - z) * (x - y), jnp.floor(x) - x, x / (y * y - y + 1)])


@pytest.mark.parametrize("method", ["best", "slope2"])
def test_bounds(method, strict):
    lo, hi, center = boxes(3)
    check_bound(_mixed, on_each(bound(_mixed, method), lo, hi, center), lo, hi)


def test_componentwise(strict):
    lo, hi, center = boxes(3)
    result = on_each(slope(_mixed, 2, componentwise=True), lo, hi, center)
    check_slopes(_mixed, result, lo, hi, center)
    assert np.isfinite(result.first.width[:, 0]).mean() > 0.9


def test_reverse(strict):
    def f(v):
        step = lambda total, row: (jnp.maximum(total * row[0], row[1]), None)
        last, _ = lax.scan(step, v[0], v[:6].reshape(3, 2))
        return jnp.stack([last, nn.relu(v[1:] * v[:-1]).sum() / (1 + v[0] ** 2)])

    lo, hi, center = boxes(16)
    result = on_each(slope(f), lo, hi, center)
    check_slopes(f, result, lo, hi, center)
    assert np.isfinite(result.first.width).mean() > 0.9


@pytest.mark.parametrize("method", ["taylor1", "slope1"])
def test_a_narrowing_cast_holds_the_rounded_value_too(method):
    f = lambda x: lax.reduce_precision(x, 8, 3) - x
    lo, hi = np.float32([[0.9]]), np.float32([[1.1]])
    least, greatest = ends(run(bound(f, method), Interval(lo[0], hi[0])))
    errors = np.asarray(f(np.float32(points(lo, hi))))
    assert abs(errors).max() > 0.03
    assert_between(least, errors, greatest)


def test_branches_that_meet_only_on_a_surface():
    """The operands of the `where` are related, and the segment between two values leaves it."""

    def f(v):
        product = v * v[::-1]
        return jnp.where(product - 1 > 0, product, 1) + jnp.where(v**2 > v[::-1], v**2, v[::-1])

    lo, hi, center = boxes(2)
    check_slopes(f, on_each(slope(f), lo, hi, center), lo, hi, center)
