"""`clarke_grad` of each function of JAX and Optax, at generic points and at ties.

One function in eight is tried, by a hash of its name. JAXNSD_SWEEP=1 tries them all.
"""

import os
import zlib

import jax
import numpy as np
import pytest

from jaxnsd import clarke_grad, clarke_report
from tests.quick import quick_jit

from .sweep import SIZE, functions, scalar_function

pytestmark = pytest.mark.usefixtures("x64")

FUNCTIONS = functions()
STRIDE = int(os.environ.get("JAXNSD_SWEEP", 8))
NAMES = [name for name in FUNCTIONS if zlib.crc32(name.encode()) % STRIDE == 0]

# JAX's own rule is wrong where the bounds cross.
ORACLES = {"jax.lax.clamp": lambda low, x, high: jax.lax.min(jax.lax.max(x, low), high)}

rng = np.random.default_rng(0)
GENERIC = [rng.uniform(0.1, 0.9, SIZE), rng.uniform(1.1, 3, SIZE), rng.normal(size=SIZE)]
TIED = [np.full(SIZE, c) for c in (0.0, 1.0, -1.0, 0.5, 2.0)]
TIED += [rng.integers(-1, 3, SIZE).astype(float) for _ in range(4)]
DIRECTIONS = rng.normal(size=(len(TIED), SIZE))


def close(a, b, tolerance):
    return np.allclose(a, b, rtol=tolerance, atol=tolerance)


def test_introspection_finds_the_functions():
    expected = """jax.numpy.where jax.nn.relu jax.lax.clamp jax.nn.logsumexp
    optax.losses.huber_loss optax.projections.projection_simplex optax.clip_by_global_norm"""
    assert all(scalar_function(FUNCTIONS[name]) for name in expected.split())


@pytest.mark.parametrize("name", NAMES)
def test_function(name):
    if not (f := scalar_function(FUNCTIONS[name])):
        pytest.skip("JAX differentiates none of the calls that we try")
    theirs = quick_jit(jax.value_and_grad(scalar_function(ORACLES[name]) if name in ORACLES else f))
    ours = quick_jit(lambda x, d: clarke_grad(f, direction=d)(x))
    report = quick_jit(lambda x, d: clarke_report(f, direction=d)(x))
    try:
        theirs(GENERIC[0])
    except (NotImplementedError, ValueError):
        pytest.skip("JAX cannot compile it")

    for x in GENERIC:
        value, expected = theirs(x)
        if np.isfinite(value) and np.isfinite(expected).all():
            np.testing.assert_allclose(ours(x, DIRECTIONS[0]), expected, rtol=1e-7, atol=1e-9)

    for x, d in zip(TIED, DIRECTIONS, strict=True):
        (value, here), (_, near), (_, nearer) = (theirs(x + t * d) for t in (0, 1e-6, 1e-7))
        found, has_limit = ours(x, d), close(near, nearer, 1e-4)
        if not np.isfinite(value) or not has_limit or close(found, nearer, 1e-3):
            continue
        if name.endswith("amsgrad"):  # Its ties round away from zero, each to a side of its own.
            sides = np.stack([nearer, theirs(x - 1e-7 * d)[1]])
            assert np.isclose(found, sides, atol=1e-5).any(0).all()
            continue
        # The limit was missed. That must show, in the result or at least in the report.
        if np.isfinite(found).all():
            assert np.isfinite(here).all(), f"a NaN is hidden at {x}: {found} for {nearer}"
        assert not report(x, d).guaranteed, f"wrong at {x}: {found} for {nearer}"
