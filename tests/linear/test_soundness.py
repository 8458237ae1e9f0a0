"""Affine bounds hold, rounding included, on both tiers."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax, nn

from jaxnsd import Interval, bound, interval, linear_bounds
from jaxnsd._interval import Geometry
from jaxnsd._linear import blocks
from jaxnsd._linear.phases import by_phases
from tests.interval import test_models as models
from tests.interval import test_random_programs as programs
from tests.linear.oracle import check, exact_network, fractions, network, random_network
from tests.quick import on_host, quick_jit
from tests.slopes.functions import GROUPS, _joined, _weights, kinks


@pytest.mark.parametrize("f", GROUPS)
def test_families_of_functions(f):
    check(f)


def alternatives(v):
    hidden = _weights(4, 3) @ v
    return _weights(2, 16) @ _joined(
        jnp.tanh(hidden), hidden * hidden[::-1], hidden**2, abs(hidden)
    )


@pytest.mark.parametrize("f", [kinks, alternatives])
def test_tuned_planes(f):
    check(f, steps=3)


def recurrent(v):
    cell = lambda h, x: (jnp.tanh(_weights(3, 3) @ h / 2 + x * v), h.sum())
    last, sums = lax.scan(cell, jnp.zeros(3), jnp.outer(np.arange(16) / 16, v), reverse=True)
    return _joined(last, sums)


def counted(v):
    """The carry has an exact integer, a number that starts exact, and a test."""
    step = lambda c, _: ((c[0] + 1, c[1] / 2 + v[c[0] % 3], c[2] | (c[1] > 1)), None)
    (_, total, has_passed), _ = lax.scan(step, (0, 0.0, False), length=30)
    return _joined(total, jnp.where(has_passed, total, v[0]))


def passed_through(v):
    """The body returns what it closes over, which is used again after the loop."""
    h = _weights(3, 3) @ nn.relu(_weights(3, 3) @ v)
    last, same = lax.scan(lambda c, _: ((h, nn.relu(c[0] - c[1]) / 2), h), (v, v), length=30)
    return _joined(*last, same[-1], _weights(2, 3) @ h)


def partly_defined(v):
    """A relaxation of the case that is not taken must not count where that is undefined."""
    x, y, z = v
    root = jnp.sqrt(x) + jnp.log(y)
    return _joined(jnp.where(x * y > z * z, root, z), jnp.where(x > y, np.nan, z) + z, root - x)


def unbounded(v):
    masked = jnp.where(np.array([True, False, True]), v, -np.inf)
    return _joined(
        nn.softmax(masked), masked.max(), nn.relu(1 / v) - v, _weights(2, 3) @ jnp.tan(v)
    )


def convolutions(v):
    image = (_weights(32, 3) @ v).reshape(1, 2, 4, 4)
    kernel = _weights(2, 2, 2, 2).astype(v.dtype)
    up = lax.conv_transpose(nn.relu(image), kernel, (2, 2), "SAME", None, ("NCHW", "OIHW", "NCHW"))
    grouped = lax.conv_general_dilated(up, kernel[:, :1], (3, 2), "VALID", feature_group_count=2)
    return _joined(grouped, lax.conv(image, image[..., :3, :3], (1, 1), "VALID"))


@pytest.mark.parametrize("f", [recurrent, counted, passed_through, partly_defined, unbounded])
def test_structures(f):
    check(f)


@pytest.mark.optimised
def test_convolutions():
    check(convolutions)


@pytest.mark.parametrize("seed", range(8))
def test_phases_give_the_same_convolution(seed):
    rng = np.random.default_rng(seed)
    rank, whole = 1 + seed % 3, lambda *ends: tuple(rng.integers(*ends).tolist())
    numbers = lax.ConvDimensionNumbers(*(tuple(rng.permutation(rank + 2).tolist()) for _ in "xwy"))
    shapes = (2, 3, *whole(4, 7, rank)), (4, 3, *whole(1, 5, rank))
    x, w = (
        np.float32(rng.integers(-4, 5, shape)).transpose(np.argsort(axes))
        for shape, axes in zip(shapes, numbers, strict=False)
    )
    padding = tuple((*whole(-1, 5, 1), *whole(1, 5, 1)) for _ in range(rank))
    geometry = Geometry((1,) * rank, padding, whole(1, 5, rank), (1,) * rank, numbers)
    expected = lax.conv_general_dilated(x, w, **geometry._asdict())
    found = quick_jit(lambda x, w: by_phases(geometry, expected.shape, x, w))(x, w)
    np.testing.assert_array_equal(found, expected)


def cancelling(seed, dtype):
    """Each hidden unit has a twin, and the next layer takes a huge multiple of their difference."""
    rng, params = np.random.default_rng(seed), random_network([3, 6, 6, 2], seed, dtype)
    for i in range(2):
        (w, b), (after, bias) = params[i : i + 2]
        twin = w * (1 + np.finfo(dtype).eps * rng.integers(-2, 3, w.shape)).astype(dtype)
        large = (rng.normal(size=after.shape) * 10.0 ** rng.integers(2, 7)).astype(dtype)
        params[i] = np.concatenate([w, twin]), np.concatenate([b, b])
        params[i + 1] = np.concatenate([after + large, -large], 1), bias
    return params


def scaled(seed, dtype):
    """Coefficients underflow on their way, or come near to overflow, and weights are subnormal."""
    tiny = float(np.finfo(dtype).tiny)
    powers = [(-0.6, 0.3, 0.75), (0.55, 0.5, -0.9), (-0.95, 1.02, 0), (0.9, -0.5, -0.48)][seed % 4]
    layers = zip(random_network([3, 12, 12, 2], seed, dtype), powers, strict=True)
    return [((w * tiny**k).astype(dtype), 0 * b) for (w, b), k in layers]


@pytest.mark.parametrize("steps", [0, 2])
def test_networks_against_exact_arithmetic(steps, dtype, jit):
    run = jit(jax.vmap(linear_bounds(network, steps=steps), (0, None)))
    rng = np.random.default_rng(0)
    centers = rng.normal(size=(8, 3)).astype(dtype)
    box = Interval.around(centers, np.repeat([0, 1e-6, 1e-2, 1], 2)[:, None].astype(dtype))
    lo, hi, finite = np.asarray(box.lo), np.asarray(box.hi), 0
    for params in [make(seed, dtype) for make in (cancelling, scaled) for seed in range(4)]:
        found = jax.device_get(run(box, params))
        for i in range(len(lo)):
            for x in np.where(rng.random((3, 3)) < 0.5, lo[i], hi[i]):
                y = exact_network(x, params)
                assert (np.float64(found.range.lo[i]) <= y).all()
                assert (y <= np.float64(found.range.hi[i])).all()
                rest = lambda side: y - fractions(side.weights[i]) @ fractions(x)  # noqa: B023
                assert (np.float64(found.lower.offset[i]) <= rest(found.lower)).all()
                assert (rest(found.upper) <= np.float64(found.upper.offset[i])).all()
            finite += np.isfinite(found.lower.offset[i]).all()
    assert finite > 48


@pytest.mark.parametrize("seed", range(5))
def test_random_programs_against_mpmath(seed, dtype):
    run, (boxes, points) = programs.random_program(seed), programs.random_boxes(dtype)
    f = lambda x: jnp.stack(list(run(programs.JAX, x)))
    found, checked = jax.device_get(on_host(jax.vmap(linear_bounds(f)))(boxes)), 0
    exact = np.vectorize(lambda t: mpmath.mpf(float(t)), [object])
    with mpmath.workprec(2400):
        for i, x in enumerate(map(exact, points)):
            below, above = (
                exact(s.weights[i]) @ x + exact(s.offset[i]) for s in (found.lower, found.upper)
            )
            slack = mpmath.ldexp(1, -2000)
            for k, value in enumerate(programs.defined_values(run, x)):
                assert below[k] - slack <= value <= above[k] + slack, (i, k)
                assert programs.holds((found.range.lo[i, k], found.range.hi[i, k]), value, slack)
                checked += found.lower.weights[i, k].any()
    assert checked > len(points) / 2


@pytest.mark.parametrize("name", ["equinox_mlp", "equinox_attention", "flax_cnn"])
def test_models_as_written(name):
    f, shape = getattr(models, name)()
    box, inside = models.around(shape, 2e-3)
    found, plain = on_host(bound(f, "linear"))(box), on_host(interval(f))(box)
    models.assert_encloses(found, on_host(jax.vmap(f))(inside))
    assert found.width.sum() < 0.8 * plain.width.sum()


def test_blocks_change_no_bound(monkeypatch):
    params, box = random_network([4, 24, 24, 24, 9]), Interval.around(np.eye(3, 4), 0.1)
    bounds = lambda f: jax.vmap(bound(f, "linear"), (0, None))
    whole = on_host(bounds(network))(box, params)
    monkeypatch.setattr(blocks, "MOST_COEFFICIENTS", 1000)
    in_blocks = bounds(lambda x, params: -network(x, params))
    assert "cond" in str(jax.make_jaxpr(in_blocks)(box, params))
    parts = on_host(in_blocks)(box, params)
    np.testing.assert_allclose([-parts.hi, -parts.lo], [whole.lo, whole.hi], atol=2e-3)


@pytest.mark.parametrize("narrow", ["float16", "bfloat16"])
def test_a_narrowing_cast_holds_both_values(narrow):
    x = np.linspace(0.3, 0.9, 50, dtype=np.float32)
    f = lambda x: x.astype(narrow).astype(np.float32) - x
    found = bound(f, "linear")(Interval(x, x + 0.25))
    assert found.contains(x.astype(narrow).astype(np.float32) - x).all() and 0 in found
    assert found.width.max() < 0.05
