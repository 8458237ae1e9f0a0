"""Functions of `jax.scipy.special` as users call them, against SciPy."""

import jax
import jax.numpy as jnp
import jax.scipy.special as jsp
import numpy as np
import pytest
import scipy.special

from jaxnsd import Interval, abs_linearize, interval, interval_grad

POINTS = {
    "i0": [-30, -0.5, 0, 2],
    "i1": [-30, -0.5, 0, 2],
    "gamma": [-3.5, -0.25, 0.5, 1.5, 20],
    "log_ndtr": [-200, -30, -1, 0, 9],
    "ndtri": [2.0**-100, 0.125, 0.5, 0.875],
}


@pytest.mark.parametrize("name", POINTS)
def test_a_thin_box_gives_a_thin_bound(name):
    x = np.array(POINTS[name], float)
    found, exact = interval(getattr(jsp, name))(Interval(x, x)), getattr(scipy.special, name)(x)
    assert found.contains(exact).all() and found.is_continuous.all()
    assert (found.width <= 2e-3 * abs(exact) + 1e-30).all()


def test_monotone_functions_have_their_exact_range():
    for f, ends in ((jnp.i0, (1, 4.880793)), (jsp.log_ndtr, (-1.841022, -0.00135081))):
        found = interval(f)(Interval(-1, 3))
        np.testing.assert_allclose([found.lo, found.hi], ends, rtol=1e-4)


def test_gamma_across_a_pole_and_its_derivative():
    assert not interval(jsp.gamma)(Interval(-1.5, -0.5)).is_continuous
    found = interval_grad(jsp.gamma)(Interval(-1.5, -1.5))
    assert scipy.special.gamma(-1.5) * scipy.special.digamma(-1.5) in found and found.width < 1e-2


def test_the_incomplete_gamma_function_in_both_tails(x64):
    a, x = np.array([[0.5, 3, 3, 500, 500, 0.125], [0.25, 2.0**-20, 300, 490, 800, 60]])
    for name in ("gammainc", "gammaincc"):
        found = interval(getattr(jsp, name))(Interval(a, a), Interval(x, x))
        exact = getattr(scipy.special, name)(a, x)
        np.testing.assert_allclose([found.lo, found.hi], [exact, exact], rtol=1e-9)


@pytest.mark.parametrize("name", ["gamma", "xlogy", "entr", "log_ndtr", "ndtri"])
def test_the_abs_linear_model_is_of_second_order(name, x64):
    def through(module):
        g = getattr(module, name)
        return lambda x: g(*[x + 1] * (name == "xlogy"), 0.25 + abs(x))

    x, steps = 2.0**-14, [2.0**-12, -(2.0**-12)]
    _, model = abs_linearize(through(jsp), x)
    exact = through(scipy.special)
    for dx in steps:
        assert float(model(dx)) == pytest.approx(exact(x + dx) - exact(x), abs=100 * dx**2)


def test_ndtri_is_told_from_its_derivative_and_from_its_neighbours():
    def f(p):
        derivative = jax.jvp(jsp.ndtri, (p,), (jnp.ones_like(p),))[1]
        return jsp.ndtri(p), jax.vmap(jsp.ndtri)(p / 2), derivative

    p = np.array([0.25, 0.75])
    x = scipy.special.ndtri(p)
    exact = x, scipy.special.ndtri(p / 2), np.sqrt(2 * np.pi) * np.exp(x**2 / 2)
    for found, y in zip(interval(f)(Interval(p, p)), exact, strict=True):
        np.testing.assert_allclose([found.lo, found.hi], [y, y], rtol=1e-3)


LAYOUTS = {
    "broadcast": lambda f: lambda a, b: f(a[0], b[:, :1]),
    "scalar": lambda f: lambda a, b: f(a[0, 1], b),
    "transposed": lambda f: jax.vmap(f, (1, 0)),
    "pairs": lambda f: lambda a, b: jax.vmap(jax.vmap(f, (0, None)), (None, 0))(a[0], b[1]),
    "rows": lambda f: lambda a, b: jax.vmap(f, (0, None))(a[0], b[1]),
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_betaln_however_it_is_mapped(layout, x64):
    a, b = np.random.default_rng(0).uniform(0.25, 7, (2, 3, 3))
    found = interval(layout(jsp.betaln))(Interval.around(a, 1e-9), Interval.around(b, 1e-9))
    left, right = layout(lambda x, y: x + 0 * y), layout(lambda x, y: y + 0 * x)
    exact = scipy.special.betaln(np.asarray(left(a, b)), np.asarray(right(a, b)))
    assert exact in found and found.width.max() < 1e-6


def test_the_model_of_betaln_keeps_its_digits():
    """`digamma(a) - digamma(a + b)` would have none in float32."""
    value, model = abs_linearize(lambda a: jax.jit(jsp.betaln)(a, 0.5), 1e6)
    np.testing.assert_allclose([value, model(1.0)], [scipy.special.betaln(1e6, 0.5), -5e-7], 1e-4)


def test_betaln_of_an_integer():
    found = interval(lambda a: jax.jit(jsp.betaln)(a, 2))(Interval(3, 3))
    assert np.log(1 / 12) in found and found.width < 1e-3
