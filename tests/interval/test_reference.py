"""Cases with known answers: Kubica's, and others of the same kinds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn

from jaxnsd import Interval, intersect, interval, interval_grad, interval_hessian, interval_jacobian
from tests.interval.sampling import assert_bounds

inf = np.inf
cubic = lambda x: x**3 - 7 * x**2 + 2
hinge = lambda x: jnp.maximum(0, x - 1)
two_forms = lambda x, y: intersect(x * (1 + y) + y, x + (x + 1) * y)
heaviside = lambda x: jnp.where(x > 0, 1.0, 0.0)
guarded_root = lambda x: jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)
huber = lambda x: jnp.where(abs(x) < 1, x**2 / 2, abs(x) - 0.5)


@jax.custom_jvp
def straight_through(x):
    return jnp.clip(x, -1, 1)


straight_through.defjvp(lambda xs, ts: (straight_through(*xs), ts[0]))

VALUES = [
    (cubic, (-1, 2), (-27, 10), True),
    (lambda x: jnp.where(x < 0, x, -x), (-1, 2), (-2, 0), True),
    (lambda x: jnp.where(x == 0, 5.0, 0.0), (-1, 2), (0, 5), False),
    (lambda x: x * (1 / x), (0, 4), (0, inf), False),
    (lambda x: x * x, (-1, 2), (0, 4), True),
    (jnp.sqrt, (-1, 4), (0, 2), False),
    (guarded_root, (-1, 4), (0, 2), True),
    (lambda x: jnp.where(x > 0, jnp.log(x), 3), (-2, -1), (3, 3), True),
    (huber, (-3, 0.5), (0, 2.5), True),
    (lambda x: lax.cond(x > 1, lambda: x - 1, lambda: 1 - x), (0, 3), (0, 2), True),
    (lambda x: jnp.fmax(jnp.sqrt(x), -1.0), (-1, 4), (-1, 2), False),
    (lambda x: jnp.fmin(x, 1.0), (-1, 4), (-1, 1), True),
    (lambda x: jnp.nan_to_num(x), (1, 2), (1, 2), True),
]
GRADIENTS = [
    (cubic, (-1, 2), (-28, 26)),
    (hinge, (-1, 0.5), (0, 0)),
    (hinge, (2, 3), (1, 1)),
    (hinge, (1, 1), (0, 1)),
    (hinge, (0, 1), (0, 1)),
    (lambda x: jnp.maximum(x, -x), (-1, 2), (-1, 1)),
    (lambda x: jnp.maximum(x, 2 * x), (-1, 2), (1, 2)),
    (jnp.abs, (0, 0), (-1, 1)),
    (lambda x: x * lax.stop_gradient(x), (1, 2), (2, 4)),
    (straight_through, (2, 3), (0, 0)),
    (lambda x: nn.leaky_relu(x, 0.25), (0, 1), (0.25, 1)),
    (lambda x: (x > 0) * x, (0, 0), (0, 1)),
    (lambda x: jnp.where(x == 0, 0, 3 * x), (0, 0), (3, 3)),
    (huber, (-3, 0.5), (-1, 0.5)),
    (nn.sigmoid, (-inf, 1), (0, 0.25)),
    (nn.softplus, (0, inf), (0.5, 1)),
    (jnp.log, (0, 2), (0.5, inf)),
    (lambda x: jnp.where(x > 0, jnp.sqrt(x), 0), (-2, -1), (0, 0)),
    (heaviside, (0, 1), (0, inf)),
    (heaviside, (0.5, 1), (0, 0)),
    (lambda x: x - jnp.floor(x), (0.5, 1), (-inf, 1)),
    (lambda x: jnp.where(x == 0, 5.0, 0.0), (-1, 2), (-inf, inf)),
]
HESSIANS = [
    (cubic, (-1, 2), (-20, -2)),
    (hinge, (-1, 0.5), (0, 0)),
    (hinge, (2, 3), (0, 0)),
    (hinge, (1, 1), (0, inf)),
    (hinge, (0, 1), (0, inf)),
    (lambda x: x**2 - 3 * abs(x), (-1, 1), (-inf, 2)),
    (nn.leaky_relu, (-1, 1), (0, inf)),
    (nn.elu, (-inf, 1), (0, 1)),
    (nn.hard_tanh, (0, 2), (-inf, 0)),
    (huber, (-2, 2), (0, 1)),
    (nn.softplus, (-inf, inf), (0, 0.25)),
    (heaviside, (-1, 1), (-inf, inf)),
]


@pytest.mark.parametrize(("f", "box", "expected", "is_continuous"), VALUES)
def test_value(f, box, expected, is_continuous, strict):
    result = interval(f)(Interval(*box))
    assert_bounds(result, *expected)
    assert result.is_continuous == is_continuous


@pytest.mark.parametrize(("f", "box", "expected"), GRADIENTS)
def test_gradient(f, box, expected):
    assert_bounds(interval_grad(f)(Interval(*box)), *expected)


@pytest.mark.parametrize(("f", "box", "expected"), HESSIANS)
def test_hessian(f, box, expected, x64):
    assert_bounds(interval_hessian(f)(Interval(*box)), *expected, rtol=1e-13, atol=1e-13)


def test_intersect(dtype):
    x, y = Interval(-1, 2), Interval(-5, -1)
    assert_bounds(interval(two_forms)(x, y), -13, 2)
    assert two_forms(1.0, 2.0) == 5
    assert jax.grad(two_forms)(1.0, 2.0) == 3
    both = lambda x: intersect(x * (1 - x**2), x - x**3).sum()
    assert_bounds(interval_grad(both)(Interval([-1, 1], [1, 1])), -2, [1, -2])


def test_a_sum_inside_a_branch_sees_the_true_value():
    f = lambda x: jnp.where(x > 0, x * x.sum(), 0)
    assert_bounds(interval(f)(Interval([1, -3], [1, -3])), [-2, 0], [-2, 0])


def test_the_subdifferential_of_a_norm_holds_the_unit_ball():
    gradient = interval_grad(jnp.linalg.norm)(Interval([0, -1], [0, 1]))
    assert gradient.contains(Interval([-1, -1], [1, 1])).all()


def test_an_unused_undefined_element_leaves_the_gradient_alone():
    f = lambda x: (jnp.log(x) * x)[0]
    assert_bounds(interval_grad(f)(Interval([1, -2], [1, -1])), [1, 0], [1, 0])


def test_the_derivative_is_empty_where_the_function_is():
    result = interval_jacobian(jnp.log)(Interval([1, -2], [2, -1]))
    assert result.is_empty.tolist() == [[False, False], [True, True]]


def test_a_clear_winner_takes_the_whole_gradient():
    box = Interval([0, 1, 5, -9], [10, 2, 6, -8])
    assert_bounds(interval_grad(jnp.max)(box), 0, [1, 0, 1, 0])
    segments = lambda x: jax.ops.segment_max(x, np.array([0, 1, 1, 0]), 2).sum()
    assert_bounds(interval_grad(segments)(box), [1, 0, 1, 0], [1, 0, 1, 0])
    middle = lambda x: jnp.sort(x)[0]
    assert_bounds(interval_grad(middle)(box), [0, 0, 0, 1], [0, 0, 0, 1])


def test_interp_takes_in_the_knots_between():
    f = lambda x: jnp.interp(x, jnp.linspace(0, 3, 4), jnp.array([0.0, 4, -2, 1]))
    box = Interval([0.5, -5, 1.25, 3.5], [2.5, 0.25, 1.5, inf])
    assert_bounds(interval(f)(box), [-2, 0, 1, 1], [4, 1, 2.5, 1], atol=1e-5)
    assert_bounds(interval_grad(lambda x: f(x).sum())(box), [-6, 0, -6, 0], [4, 4, -6, 0])


def test_interp_with_values_outside():
    f = lambda x: jnp.interp(x, jnp.arange(3.0), jnp.array([0.0, 1, 4]), right=7.0)
    result = interval(f)(Interval([-1, 1.5], [1.5, 3]))
    assert_bounds(result, [0, 2.5], [2.5, 7])
    assert result.is_continuous.tolist() == [True, False]


def test_solve():
    solve = interval(jnp.linalg.solve)
    assert_bounds(solve(Interval([[1]], [[2]]), jnp.ones(1)), 0.5, 1)
    singular = solve(Interval([[1, 0], [0, -1]], [[1, 0], [0, 1]]), jnp.ones(2))
    assert_bounds(singular, -inf, inf)
    assert not singular.is_continuous.any()


def test_a_loop_that_may_never_end_gives_everything():
    f = lambda x: lax.while_loop(lambda t: t < 10, lambda t: 2 * t, x)
    assert_bounds(interval(f)(Interval(3, 4)), 12, 16)
    assert interval(f)(Interval(1, 3)).contains(Interval(10, 20))
    assert_bounds(interval(f)(Interval(0, 1)), -inf, inf)


def test_softmax_keeps_its_accuracy_far_out():
    box = Interval([1000, 980, -inf], [1000, 980, -inf])
    small = 1 / (1 + np.exp(20))
    assert_bounds(
        interval(nn.softmax)(box),
        [1 - small, small, 0],
        [1 - small, small, 0],
        atol=1e-30,
        rtol=1e-4,
    )
    assert_bounds(interval(nn.softmax)(Interval([-inf, 0], [inf, 0])), 0, 1)
