from fractions import Fraction

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.extend.core import Primitive
from jax.interpreters import ad
from jax.sharding import PartitionSpec as P

from jaxnsd import (
    Interval,
    UnsupportedPrimitiveError,
    interval,
    interval_grad,
    interval_hessian,
    interval_jacobian,
    monotone,
    register_interval_rule,
)
from jaxnsd._interval import hooks
from tests.interval.catalogue import EVERYTHING, W
from tests.interval.sampling import assert_bounds, boxes
from tests.quick import quick_jit

BOX = Interval([1, 2], [2, 4])


def test_pytrees_keywords_and_other_leaves():
    def f(tree, n, *, scale, act):
        y = act(tree["x"][:n]) * scale + tree["shift"]
        return {"y": y, "test": y > 2, "count": jnp.arange(2), "name": "f", "constant": 1.5}

    out = interval(f)({"x": BOX, "shift": np.float32(1)}, 1, scale=Interval(1, 2), act=jnp.abs)
    assert_bounds(out["y"], 2, 5)
    assert_bounds(out["constant"], 1.5, 1.5)
    assert (out["test"].lo.item(), out["test"].hi.item()) == (False, True)
    assert out["count"].tolist() == [0, 1]
    assert out["name"] == "f"


def test_the_matmul_operator():
    for w in (np.array([[1.0, -1.0]]), jnp.array([[1.0, -1.0]])):
        assert_bounds(w @ BOX, -3, 0)
    assert_bounds((x := BOX - 3) @ x, 1, 5)


def test_derivatives_nest_as_jax_nests_them():
    f = lambda p, q: {"a": p["x"] * q, "b": (p["x"] ** 2).sum()}
    args = {"x": jnp.array([1.0, 2.0])}, 3.0
    for ours, theirs in (interval_jacobian, jax.jacobian), (interval_hessian, jax.hessian):
        expected = theirs(f, (0, 1))(*args)
        jax.tree.map(
            lambda e, x: assert_bounds(x, e, e), expected, quick_jit(ours(f, (0, 1)))(*args)
        )


def test_gradient_by_a_module():
    layer = eqx.nn.MLP(2, "scalar", 2, 0, key=jax.random.key(0))
    gradient = interval_grad(lambda model, x: model(x))(layer, BOX)
    assert_bounds(gradient.layers[0].weight, [[1, 2]], [[2, 4]])
    assert gradient.activation is None


def test_constants_are_enclosed_and_random_numbers_are_data():
    third = interval(lambda: jnp.float32(1) / 3)()
    assert Fraction(float(third.lo)) < Fraction(1, 3) < Fraction(float(third.hi))
    draw = lambda key: jax.random.normal(key, (3,))
    noise = interval(draw)(jax.random.key(0))
    np.testing.assert_array_equal(noise.lo, draw(jax.random.key(0)))
    np.testing.assert_array_equal(noise.hi, noise.lo)


def test_subnormal_data_is_not_lost():
    small, large = np.full((40, 40), 1e-39, np.float32), Interval(np.full(40, 1e30), 1e30)
    assert interval(jnp.dot)(small, large).contains(4e-8).all()
    tests = interval(lambda w: jnp.stack([w > 0, w != 0, -w < 0, w >= w[::-1]]))(small[0])
    assert tests.all()


@pytest.mark.parametrize("both", [False, True])
def test_large_products_with_zeros_infinities_and_empties(both):
    w = np.eye(20, dtype=np.float32)
    lo, hi = np.zeros(20), np.zeros(20)
    hi[:3] = np.inf, 1, 1e-30
    dot = interval(jnp.dot)
    y = dot(Interval(w, w) if both else w, Interval(lo, hi))
    assert y.contains(Interval(lo, hi)).all()
    assert_bounds(y[1:3], 0, hi[1:3], atol=1e-5)
    assert not y.width[3:].any()
    assert dot(w, interval(jnp.log)(Interval(lo - 1, lo - 1))).is_empty.all()


@pytest.mark.parametrize("both", [False, True])
def test_large_products_near_overflow(both):
    w, x = np.eye(20, dtype=np.float32) / 4, np.float32([3e38, -3e38] * 10)
    y = interval(jnp.dot)(Interval(w, w) if both else w, Interval(x, np.where(x > 0, np.inf, x)))
    assert y.contains(x / 4).all()


def test_sums_that_overflow_on_the_way():
    big = np.finfo(np.float32).max
    for x in (np.float32([big, big, -big, -big]), np.repeat(np.float32([big, -big]), 20)):
        assert interval(jnp.sum)(x).contains(0)
        assert interval(jnp.dot)(np.ones((20, len(x)), np.float32), x).contains(0).all()


def test_a_closure_is_read_afresh_and_compiled_once():
    scale = [jnp.float32(2)]
    f = interval(lambda x: scale[0] * x)
    assert_bounds(f(BOX), [2, 4], [4, 8])
    scale[0] = jnp.float32(-1)
    compilations = []
    listener = lambda event, *_, **__: compilations.append("backend_compile" in event)
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        result = f(BOX)
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert not any(compilations)
    assert_bounds(result, [-2, -4], [-1, -2])


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision(dtype, strict):
    f = lambda x, w: jnp.cumsum(nn.leaky_relu(w @ x))[:3] * nn.logsumexp(x) / 16
    x, w = jnp.linspace(-1, 1, 6).astype(dtype), jnp.asarray(W, dtype)
    exact = f(x.astype(np.float32), w.astype(np.float32))
    y = quick_jit(interval(f))(Interval(x, x), w)
    assert y.dtype == dtype
    assert y.contains(exact).all()
    assert (y.width < 0.05).all()
    assert interval_grad(lambda x: jnp.tanh(x).sum())(x).dtype == dtype


@pytest.mark.parametrize("name", ["two boxes", "convolution", "solve", "order", "write", "while"])
def test_lowers_for_accelerators(name):
    traced = jax.jit(interval(EVERYTHING[name])).trace(boxes()[0])
    text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "callback" not in text
    for line in text.splitlines():
        assert "HIGHEST" in line or ("dot_general" not in line and ".convolution" not in line)


def test_a_bound_can_be_differentiated():
    def width(w):
        f = lambda x: jnp.tanh(nn.relu(w @ x).mean())
        return interval(f)(Interval.around(jnp.linspace(-1, 1, 6), 0.125)).width

    with jax.enable_x64(True):
        w, direction = jnp.asarray(W, float), jnp.asarray(W[::-1], float)
        at = quick_jit(jax.value_and_grad(width))
        estimate = (at(w + 1e-6 * direction)[0] - at(w - 1e-6 * direction)[0]) / 2e-6
        np.testing.assert_allclose(jnp.vdot(at(w)[1], direction), estimate, rtol=1e-5)


def test_shard_map():
    mesh = jax.make_mesh((4,), ("i",), (jax.sharding.AxisType.Auto,))
    local = lambda x: lax.psum(jnp.where(x > 0, x, -2 * x).sum(), "i")
    f = jax.shard_map(local, mesh=mesh, in_specs=P("i"), out_specs=P())
    box = Interval(np.full(8, -1.0), 1)
    assert_bounds(interval(f)(box), 0, 16)
    assert_bounds(interval_grad(f)(box), -2, 1)
    assert interval(f)(Interval(np.full(8, 1), 2)).contains([8, 16]).all()


def test_tracing_does_not_grow_with_a_scan():
    def size(length):
        f = lambda x: lax.scan(lambda c, _: (nn.relu(jnp.sin(c)), None), x, length=length)[0].sum()
        return str(jax.make_jaxpr(interval_grad(f))(BOX)).count("\n")

    assert size(10**6) <= size(10) * 1.05


def test_an_invalid_traced_box_gives_no_bound():
    f = lambda lo, hi: [t(jnp.sum)(Interval(lo, hi)) for t in (interval, interval_grad)]
    assert all(x.is_empty.all() for x in jax.jit(f)(jnp.array([0.0, 2.0]), jnp.ones(2)))


@pytest.mark.parametrize("transform", [interval, interval_grad])
def test_an_unsupported_primitive_is_named_with_its_line(transform):
    def energy(x):
        return jnp.linalg.eigh(jnp.outer(x, x)).eigenvectors[0, 0]

    message = rf"`{transform.__name__}` has no rule for `eigh`.*test_api.py:\d+ \(in `energy`\)"
    with pytest.raises(UnsupportedPrimitiveError, match=message):
        transform(energy)(BOX)


def test_an_applied_scatter_is_not_taken_for_a_plain_one():
    with pytest.raises(UnsupportedPrimitiveError, match="scatter"):
        interval(lambda x: x.at[0].apply(jnp.sin))(BOX)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: interval(BOX), TypeError, "takes a function"),
        (lambda: interval_grad(jnp.sin)(BOX), TypeError, "scalar.*interval_jacobian"),
        (lambda: interval_grad(jnp.sin)(2), TypeError, "argument 0 has none"),
        (lambda: interval_grad(jnp.sum, 1)(BOX), TypeError, "argnums=1"),
        (lambda: interval_grad(jnp.sum, (0, 0))(BOX), ValueError, "twice"),
        (lambda: interval_jacobian(jnp.argmax)(BOX), TypeError, "results are floats"),
        (lambda: monotone(jnp.add, increasing=[True])(1.0, 2.0), ValueError, "1 entries"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_rule_for_a_primitive(monkeypatch):
    monkeypatch.setattr(hooks, "USER_RULES", {})
    cube = Primitive("cube")
    cube.def_abstract_eval(lambda x: x)
    ad.defjvp(cube, lambda t, x: 3 * x**2 * t)
    f = lambda x: cube.bind(x).sum()
    with pytest.raises(UnsupportedPrimitiveError):
        interval(f)(BOX)
    register_interval_rule(cube, lambda x: x**3)
    assert_bounds(interval(f)(BOX), 9, 72)
    assert_bounds(interval_grad(f)(BOX), [3, 12], [12, 48])
    register_interval_rule("cube", lambda x: x.lo)
    with pytest.raises(TypeError, match="must return Intervals"):
        interval(f)(BOX)


def test_monotone():
    share = monotone(lambda a, b: a / (a + b), increasing=(True, False))
    assert_bounds(interval(jax.vmap(share))(BOX, BOX[::-1]), [0.2, 0.5], [0.5, 0.8])
    assert jax.grad(share)(1.0, 1.0) == 0.25
    assert_bounds(interval(jax.grad(share, 1))(1.0, 1.0), -0.25, -0.25)
    assert_bounds(interval_grad(share)(1.0, 1.0), 0.25, 0.25)
    closed_over = lambda x, k: monotone(lambda t: k * t / (1 + t))(x)
    assert_bounds(interval(closed_over)(Interval(1, 3), Interval(1, 2)), 0.5, 1.5)
    assert_bounds(interval(monotone(jnp.sqrt))(Interval(-1, 4)), 0, 2)


def test_a_monotone_black_box():
    f = monotone(jax.scipy.special.i0e, increasing=False, ulps=16)
    assert_bounds(interval(f)(Interval(0, 1)), 0.4657596075936404, 1)


def test_an_explicitly_sharded_box_meets_constants():
    x = Interval(np.linspace(-2, 1, 8), np.linspace(-1, 3, 8))
    w = np.linspace(-1, 2, 8, dtype="float32")
    f = interval(lambda x: [x * 0.3, 2 * x, x / 2, x * w, w / x, x * (w > 0), 2**x, abs(x) ** w])
    with jax.set_mesh(jax.make_mesh((4,), ("i",), (jax.sharding.AxisType.Explicit,))):
        found = jax.device_get(jax.jit(f)(jax.device_put(x, jax.P("i"))))
    for ours, expected in zip(jax.tree.leaves(found), jax.tree.leaves(f(x)), strict=True):
        np.testing.assert_allclose(ours, expected, 1e-5)
