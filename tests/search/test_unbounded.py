"""Unbounded boxes: what lies far out is found, and what cannot be settled is reported."""

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from benchmarks.problems.objectives import six_hump_camel
from jaxnsd import Interval, find_minimum, find_roots
from tests.search.checks import assert_all_verified, holders

pytestmark = pytest.mark.usefixtures("never_compiled")


def everywhere(*shape):
    return Interval(jnp.full(shape, -np.inf), np.inf)


@pytest.mark.parametrize(
    ("f", "guesses"),
    [
        (lambda x, lib: 1 / x, []),
        (lambda x, lib: x * lib.exp(-x), [0]),
        (lambda x, lib: x / (1 + x * x), [0]),
        (lambda x, lib: lib.exp(x) - x - 2, [-2, 1]),
        (lambda x, lib: x - lib.log(x) - 2, [0.15, 3]),
        (lambda x, lib: x**4 - 2.0**20 * x**3 + 1, [1e-2, 2.0**20]),
        (lambda x, lib: lib.exp(x / 2**12) - x**2, [-1, 1, 93770]),
        (lambda x, lib: lib.sqrt(x) - 2**10 * lib.log(x), [1, 4.1e8]),
    ],
)
def test_roots_on_the_line(dtype, f, guesses):
    with mpmath.workdps(100):
        roots = [mpmath.findroot(lambda x: f(x, mpmath), x, solver="newton") for x in guesses]
    assert_all_verified(find_roots(lambda x: f(x, jnp), everywhere()), roots)


def test_random_polynomials_lose_no_far_root(x64):
    rng = np.random.default_rng(0)
    f = lambda x, c: sum(c[k] * x ** (4 - k) for k in range(5))
    for _ in range(8):
        c = rng.normal(size=5) * 10 ** rng.uniform(-6, 6, 5)
        with mpmath.workdps(60):
            roots = mpmath.polyroots(c[::-1].tolist(), asc=True, maxsteps=2000, extraprec=400)
        assert_all_verified(
            find_roots(f, everywhere(), args=(c,)), [x.real for x in roots if not x.imag]
        )


def test_a_linear_system_in_the_plane():
    f = lambda x: np.array([[2.0, 1], [1, 3]]) @ x - np.array([4096.0, -512])
    assert_all_verified(find_roots(f, everywhere(2)), [[2560, -1024]])


@pytest.mark.parametrize("f", [jnp.sin, lambda x: x / 1e30 - 1e30])
def test_roots_that_are_endless_or_beyond_the_floats_are_refused(f):
    with pytest.raises(ValueError, match="unbounded"):
        find_roots(f, Interval(0, np.inf))


def test_minima_on_the_line_and_the_plane(x64):
    assert -0.5 in find_minimum(lambda x: x / (1 + x * x), everywhere()).value
    result = find_minimum(jnp.exp, everywhere())
    assert result.complete and 0 in result.value
    result = find_minimum(six_hump_camel, everywhere(2))
    assert result.complete and abs(result.value.mid + 1.0316284535) < 1e-7
    assert holders(result.boxes + Interval(-1e-4, 1e-4), [0.0898, -0.7126]) == 1


def test_a_function_without_a_least_value_is_reported():
    with pytest.warns(RuntimeWarning, match="The box is unbounded"):
        result = find_minimum(lambda x: -jnp.log1p(abs(x)), everywhere())
    assert not result.complete and result.value.lo == -np.inf
