"""`with_precision`, against mpmath."""

import sys

import flint
import jax
import jax.numpy as jnp
import jax.scipy.special as special
import mpmath as mp
import numpy as np
import pytest
from flint import acb, arb
from jax import lax

from jaxnsd import Interval, UnsupportedPrimitiveError, with_precision

pytestmark = pytest.mark.usefixtures("x64")


def exactly(x):
    mantissa, exponent = x.man_exp()
    return mp.ldexp(int(mantissa), int(exponent))


def assert_precise(ball, exact, digits=50):
    """`exact` is a function, to be called at mpmath's higher precision."""
    with mp.workprec(600):
        value = mp.mpc(exact())
        for part, truth in ((ball.real, value.real), (ball.imag, value.imag)):
            assert part.is_finite() and part.rad() < 10.0**-digits
            assert abs(exactly(part.mid()) - truth) <= exactly(part.rad()) + mp.ldexp(1, -500)


NAMES = "exp expm1 log log1p sqrt cbrt sin cos tan asin acos atan sinh cosh tanh asinh atanh"
FUNCTIONS = {
    **{name: (getattr(jnp, name), getattr(mp, name)) for name in NAMES.split()},
    "erf": (special.erf, mp.erf),
    "erf_inv": (special.erfinv, mp.erfinv),
    "lgamma": (lambda x: lax.lgamma(-x), lambda x: mp.log(abs(mp.gamma(-x)))),
    "polygamma": (lambda x: lax.polygamma(2.0, x), lambda x: mp.psi(2, x)),
    "igamma": (lambda x: lax.igamma(2.5, x), lambda x: mp.gammainc(2.5, 0, x, regularized=True)),
    "zeta": (lambda x: lax.zeta(2.5, x), lambda x: mp.zeta(2.5, x)),
    "beta": (
        lambda x: lax.betainc(2.0, 3.5, x),
        lambda x: mp.betainc(2, 3.5, 0, x, regularized=True),
    ),
    "bessel": (lambda x: special.i1e(-x), lambda x: mp.besseli(1, -x) * mp.exp(-x)),
    "powers": (lambda x: x**x + x**-3 + (-x) ** 2.0, lambda x: x**x + x**-3 + x**2),
    "softplus": (jax.nn.softplus, lambda x: mp.log1p(mp.exp(x))),
    "elu": (lambda x: jax.nn.elu(-x), lambda x: mp.expm1(-x)),
    "remainder": (lambda x: (-10 * x) % 2 + jnp.round(x + 2), lambda x: (-10 * x) % 2 + 2),
    "angle": (
        lambda x: jnp.arctan2(x, -1) * jnp.hypot(x, 1),
        lambda x: mp.atan2(x, -1) * mp.hypot(x, 1),
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions(name):
    f, exact = FUNCTIONS[name]
    assert_precise(with_precision(f, 200)(0.3), lambda: exact(mp.mpf(0.3)))


def test_rumps_example():
    def f(a, b):
        inner = 11 * a**2 * b**2 - b**6 - 121 * b**4 - 2
        return 333.75 * b**6 + a**2 * inner + 5.5 * b**8 + a / (2 * b)

    assert_precise(with_precision(f, 300)(77617.0, 33096.0), lambda: mp.mpf(-54767) / 66192)


def test_derivatives():
    f = lambda x: jnp.sum(jnp.tanh(x[1:] * x[:-1])) + jax.nn.logsumexp(x) + jax.nn.relu(x).prod()
    g = lambda a, b, c: (
        mp.tanh(a * b) + mp.tanh(b * c) + mp.log(sum(map(mp.exp, (a, b, c)))) + a * b * c
    )
    x = np.array([0.5, 0.25, 2.0])
    gradient, hessian = with_precision(lambda x: (jax.grad(f)(x), jax.hessian(f)(x)), 200)(x)
    assert gradient.dtype == object and hessian.shape == (3, 3)
    assert_precise(gradient[1], lambda: mp.diff(g, x.tolist(), (0, 1, 0)))
    assert_precise(hessian[1, 2], lambda: mp.diff(g, x.tolist(), (0, 1, 1)))


def test_the_derivative_of_erf_has_jaxs_rounded_constant():
    slope = with_precision(jax.grad(lax.erf), 200)(0.5)
    assert_precise(slope, lambda: float(2 / np.sqrt(np.pi)) * mp.exp(-0.25))


def test_complex():
    f = lambda z: jnp.sqrt(z) * jnp.exp(1j * z) / (z**2 + 1)
    g = lambda z: mp.sqrt(z) * mp.exp(1j * z) / (z**2 + 1)
    for z in (-2 + 0j, -2 - 0.1j):
        assert_precise(with_precision(f, 200)(acb(z)), lambda z=z: g(mp.mpc(z)))
    slope = with_precision(jax.grad(f, holomorphic=True), 200)(1 + 2j)
    assert isinstance(slope, acb)
    assert_precise(slope, lambda: mp.diff(g, 1 + 2j))
    across = with_precision(jnp.log, 100)(Interval(-2 - 0.1j, -1 + 0.1j))
    assert across.imag.contains(3.14) and across.imag.contains(-3.14)


def test_array_operations_agree_with_jax():
    x = np.random.default_rng(0).normal(size=(3, 3))

    def f(x):
        v = x.ravel()
        return [
            jnp.einsum("ij,kj->ki", x, x[::-1]),
            jnp.linalg.solve(x, x[0] ** 2),
            jax.vmap(jnp.linalg.solve, (None, 0))(x, x),
            jnp.convolve(v, x[1]),
            jnp.sort(x, 0) + jnp.argsort(x) + x.argmax(),
            v.at[jnp.array([0, 0, 99])].add(x[2]).at[1].set(v.min()).cumsum(),
            v.at[jnp.array([2, 99])].get(mode="fill", fill_value=7),
            jnp.interp(x[0], jnp.array([-1.0, 0.5, 2]), x[1]),
            lax.scan(lambda c, t: (c * t + 1, c), 1.0, v, reverse=True)[1],
            jax.vmap(lambda t: lax.while_loop(lambda s: s < 9, lambda s: 2 * s, abs(t)))(x[0]),
            lax.cond(v[0] > 0, jnp.sin, jnp.cos, x) + (5 * x).astype(int),
        ]

    for balls, plain in zip(with_precision(f, 100)(x), jax.jit(f)(x), strict=True):
        np.testing.assert_allclose(balls.astype(float), plain, rtol=1e-11)
        assert max(ball.rad() for ball in balls.flat) < 1e-20


def test_undecided_choices_hold_every_outcome():
    table = jnp.array([5.0, -7.0, 9.0])

    def f(x):
        return [
            jnp.where(x > 1, x + 3, -x),
            lax.cond(x > 1, lambda: x + 3, lambda: -x),
            table[x.astype(int)],
            jnp.sort(jnp.stack([x, 1.0, 2 - x]))[0],
            ((x > 1) & (x < 1.25)) * 3.0,
            jnp.round(x) + jnp.sqrt(x - 0.5) + x**2,
            jnp.where(jnp.isnan(jnp.sqrt(x - 1)), 50, x),
            lax.while_loop(lambda s: s < 4, lambda s: 2 * s, x),
        ]

    results = with_precision(f, 100)(Interval(0.5, 1.5))
    for x in (0.5, 0.75, 1.0, 1.125, 1.5):
        assert all(ball.contains(float(y)) for ball, y in zip(results, jax.jit(f)(x), strict=True))
    assert all(ball.is_finite() for ball in results[:-1])


def test_balls_pass_unrounded():
    with flint.ctx.workprec(300):
        third = arb(1) / 3
    result = with_precision(lambda p: 3 * p["x"] + p["y"], 250)(
        {"x": third, "y": np.array([arb(1)])}
    )
    assert_precise(result[0], lambda: 2, digits=70)


def test_a_narrowing_cast_holds_both_values():
    ball = with_precision(lambda x: x.astype("float32"), 100)(np.float64(0.1))
    assert ball.contains(0.1) and ball.contains(float(np.float32(0.1)))


def test_refusals_leave_the_precision_as_it_was(monkeypatch):
    before = flint.ctx.prec
    with pytest.raises(UnsupportedPrimitiveError, match=r"with_precision.*eigh"):
        with_precision(jnp.linalg.eigvalsh, 999)(np.eye(2))
    assert flint.ctx.prec == before
    with pytest.raises(TypeError, match="host"):
        jax.jit(with_precision(jnp.sin, 99))(1.0)
    with pytest.raises(ValueError, match="bits"):
        with_precision(jnp.sin, 0.5)
    monkeypatch.setitem(sys.modules, "flint", None)
    with pytest.raises(ImportError, match=r"pip install python-flint.*\[precise\]"):
        with_precision(jnp.sin, 99)
