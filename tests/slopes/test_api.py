"""Structures, dtypes, errors, and what is traced."""

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxnsd import Interval, UnsupportedPrimitiveError, bound, monotone, slope
from tests.slopes.oracle import run


def test_pytrees_nest_as_in_a_hessian(strict):
    f = lambda p, k, *, scale: {"y": scale * k * p["a"] * p["b"] + p["fixed"]}
    box = {"a": Interval([0, 1], [2, 3]), "b": Interval(1, 3), "fixed": jnp.ones(2), "name": "n"}
    result = run(lambda: slope(f, 2)(box, 2.0, scale=3))
    assert result.first["y"]["fixed"] is None
    assert result.value["y"].contains([13, 25]).all()
    assert result.gradient["y"]["a"].contains(12 * np.eye(2)).all()
    np.testing.assert_allclose(result.second["y"]["a"]["b"].mid, 3 * np.eye(2))
    assert result.second["y"]["a"]["a"].shape == (2, 2, 2)
    assert "Interval([2, 2])" in repr(result)


def test_an_interval_argument_is_a_parameter():
    result = run(bound(lambda x, p: p + (x - x), "slope1"), Interval(-1, 1), Interval(2, 3))
    np.testing.assert_allclose([result.lo, result.hi], [2, 3])


def test_outputs_that_are_not_floats_get_the_plain_enclosure():
    y, is_positive, label = bound(lambda x: (x - x, x > 0, "label"), "slope1")(Interval(-1, 1))
    assert (y.width, is_positive.lo, is_positive.hi, label) == (0, False, True, "label")


@pytest.mark.parametrize("half", [jnp.float16, jnp.bfloat16])
def test_half_precision_is_kept(half):
    result = run(bound(lambda x: x * (2 - x), "slope2*"), Interval(0, 3, dtype=half))
    assert result.dtype == half
    assert result.contains([-3, 1]).all() and result.width < 4.5


def test_an_empty_box_and_a_centre_outside_the_domain():
    f = jax.vmap(lambda x, z: bound(jnp.sqrt, "slope1")(x, center=z))
    build = lambda lo, z: f(Interval(lo, 4.0), z)
    result = run(build, np.float32([5, 1, 1]), np.float32([2, -1, np.nan]))
    np.testing.assert_array_equal([result.lo, result.hi], [[np.nan, 1, 1], [np.nan, 2, 2]])


def test_a_black_box_falls_back_on_its_interval_rule():
    like = jax.ShapeDtypeStruct((), np.float32)
    f = monotone(lambda x: jax.pure_callback(np.exp, like, x, vmap_method="sequential"), ulps=4)
    result = run(bound(f), Interval(0, 1))
    np.testing.assert_allclose([result.lo, result.hi], [1, np.e], rtol=1e-5)
    assert run(slope(f), Interval(0, 1)).first.width == np.inf


def _largest_array(f, box):
    def sizes(jaxpr):
        yield from (var.aval.size for eqn in jaxpr.eqns for var in eqn.outvars)
        for inner in jax.extend.core.subjaxprs(jaxpr):
            yield from sizes(inner)

    return max(sizes(jax.make_jaxpr(f)(box).jaxpr))


@pytest.mark.parametrize("f", [lambda x: (x[1:] * x[:-1]).sum(), lambda x: x * x[::-1]])
def test_best_needs_no_square_memory_for_many_inputs(f):
    n = 10_000
    assert _largest_array(bound(f), Interval(np.zeros(n), np.ones(n))) <= 16 * n


def test_it_lowers_for_accelerators_whatever_the_length_of_a_scan():
    def text(length, platform):
        f = lambda x: lax.scan(lambda c, _: (abs(c * x), None), x, length=length)[0]
        traced = jax.jit(bound(f, "slope1")).trace(Interval(0, 1))
        return traced.lower(lowering_platforms=(platform,)).as_text()

    assert text(3, "cuda").count("\n") == text(3000, "cuda").count("\n")
    assert "callback" not in text(3, "tpu")


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: bound(x), TypeError, "takes a function"),
        (lambda x: bound(abs, "slope3"), ValueError, "no method 'slope3'"),
        (lambda x: bound(abs, "taylor1", componentwise=True), ValueError, "componentwise"),
        (lambda x: slope(abs, 3), ValueError, "order 1 or 2"),
        (lambda x: slope(abs)(1.0), TypeError, "needs an Interval"),
        (lambda x: slope(jnp.argmax)(x), TypeError, "real floats"),
        (lambda x: slope(abs)(x, center=[1, 2, 3]), ValueError, "shape"),
        (lambda x: slope(abs)(x, center=np.nan), ValueError, "finite"),
        (lambda x: slope(sum)([x, x], center=[0]), ValueError, "structure"),
        (
            lambda x: bound(lambda v: jnp.linalg.eigh(jnp.diag(v)))(x),
            UnsupportedPrimitiveError,
            "eigh",
        ),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call(Interval([0, 0], [1, 1]))
