"""Complex roots, and roots that take more than float64."""

import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from jaxnsd import Interval, find_roots

pytestmark = pytest.mark.usefixtures("x64")


def assert_each_once(boxes, roots):
    lo, hi = np.asarray(boxes.lo, complex).tolist(), np.asarray(boxes.hi, complex).tolist()
    assert len(lo) == len(roots)
    for z in map(mp.mpc, roots):
        holds = lambda a, b, z=z: a.real <= z.real <= b.real and a.imag <= z.imag <= b.imag
        assert sum(map(holds, lo, hi)) == 1


def test_the_complex_roots_of_a_polynomial():
    coefficients = [1, 0, 1j, 0, -1, 2]
    f = lambda z: jnp.polyval(jnp.array(coefficients), z)
    result = find_roots(f, Interval(-2 - 2j, 2 + 2j))
    assert result.complete and not len(result.possible)
    with mp.workprec(200):
        exact = lambda z: sum(c * z**k for k, c in enumerate(coefficients[::-1]))
        roots = [mp.findroot(exact, complex(z)) for z in np.roots(coefficients)]
        assert_each_once(result.verified, roots)


def close_pair(x, gap):
    return x * x - 2 * x + 1 - gap


def test_precision_verifies_and_discards_what_float64_cannot():
    search = lambda gap, **kw: find_roots(close_pair, Interval(0, 3), args=(gap,), tol=1e-8, **kw)
    plain = search(1e-20)
    assert not len(plain.verified) and len(plain.possible)
    precise = search(1e-20, precision=128)
    assert precise.complete and not len(precise.possible)
    with mp.workprec(200):
        assert_each_once(precise.verified, [1 - mp.sqrt(1e-20), 1 + mp.sqrt(1e-20)])
    assert len(search(-1e-20).possible) and not len(search(-1e-20, precision=128).possible)
    double = search(0.0, precision=128)
    assert not len(double.verified) and double.possible.contains(1).tolist() == [True]


def test_precision_verifies_no_jump_and_no_hole():
    def f(x):
        y = x + 1e-3 * jnp.where(x > 0.3, 1, -1) - 0.3
        return jnp.where(x < 0.5, y, x - 0.75 + 0 / (x - 0.75))

    result = find_roots(f, Interval(0, 1), precision=100)
    assert not len(result.verified)


def test_precision_keeps_a_curve_covered():
    f = lambda x: x[0] * x[1]
    result = find_roots(f, Interval([-1, -1], [1, 1]), tol=1e-2, precision=100)
    for point in ([0, 0], [0, 1e-3], [-0.7, 0], [0, 1]):
        assert any(x.contains(point).all(-1).any() for x in (result.verified, result.possible))
