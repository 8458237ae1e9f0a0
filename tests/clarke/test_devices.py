"""Several devices must give the one-device subgradient at a point full of ties."""

import functools
import json
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxnsd import clarke_grad, clarke_report

from .test_api import assert_trees_close

RNG = np.random.default_rng(0)
PARAMS = [RNG.integers(-1, 2, shape).astype("float32") for shape in [(4, 8), (8,), (8, 4)]]
# Only the last device's rows meet a tie in the first layer.
DATA = np.concatenate([RNG.normal(size=(6, 4)), np.zeros((2, 4))]).astype("float32")


def loss(params, x):
    hidden = jax.nn.leaky_relu(x @ params[0] + params[1])
    active = jnp.maximum(hidden, 0)
    y = jnp.einsum("bi,ij->bj", active, params[2])
    return jnp.sum(jnp.sin(y.max(1)) + jnp.linalg.norm(y, axis=1) + jnp.where(y > 0, y, 0).sum(1))


def mesh_of(axis_type=AxisType.Auto):
    return jax.make_mesh((4,), ("i",), axis_types=(axis_type,))


@functools.cache
def one_device():
    return jax.device_get(jax.jit(clarke_grad(loss))(PARAMS, DATA))


def test_the_point_is_one_where_jax_differs():
    assert not np.allclose(jax.grad(loss)(PARAMS, DATA)[1], one_device()[1], atol=1e-2)


@pytest.mark.parametrize(
    "axis_type, specs",
    [
        (AxisType.Auto, ([P(), P(), P()], P("i"))),
        (AxisType.Auto, ([P(None, "i"), P("i"), P("i")], P())),
        (AxisType.Explicit, ([P(), P(), P()], P("i"))),
        (AxisType.Explicit, ([P(), P(), P(None, "i")], P())),
    ],
    ids=["data", "parameters", "explicit data", "explicit parameters"],
)
def test_sharded_jit(axis_type, specs):
    mesh, expected = mesh_of(axis_type), one_device()
    args = jax.device_put((PARAMS, DATA), jax.tree.map(lambda s: NamedSharding(mesh, s), specs))
    with jax.set_mesh(mesh):
        assert_trees_close(jax.jit(clarke_grad(loss))(*args), expected, atol=1e-5)


@pytest.mark.parametrize("check_vma", [True, False])
def test_gradient_of_a_shard_map(check_vma):
    total = lambda params, x: lax.psum(loss(params, x), "i")
    mapped = jax.shard_map(
        total, mesh=mesh_of(), in_specs=(P(), P("i")), out_specs=P(), check_vma=check_vma
    )
    assert_trees_close(jax.jit(clarke_grad(mapped))(PARAMS, DATA), one_device(), atol=1e-5)
    if check_vma:
        assert jax.jit(clarke_report(mapped))(PARAMS, DATA).guaranteed


@pytest.mark.parametrize("check_vma", [True, False])
def test_data_parallel_gradient_inside_shard_map(check_vma):
    def step(params, x):
        gradient = clarke_grad(loss)(params, x)
        return gradient if check_vma else lax.psum(gradient, "i")

    mapped = jax.shard_map(
        step, mesh=mesh_of(), in_specs=(P(), P("i")), out_specs=P(), check_vma=check_vma
    )
    assert_trees_close(jax.jit(mapped)(PARAMS, DATA), one_device(), atol=1e-5)


@pytest.mark.parametrize("check_vma", [True, False])
def test_ties_between_shards_are_settled_with_a_collective_on_every_device(check_vma):
    def f(x):
        gap = x - 2 * lax.ppermute(x, "i", [(0, 1), (1, 0), (2, 3), (3, 2)]) + x
        sign = lax.axis_index("i") + 1
        return jnp.sum(sign * (jax.nn.relu(gap) - jax.nn.relu(-gap)))

    mapped = jax.shard_map(
        clarke_grad(f), mesh=mesh_of(), in_specs=P("i"), out_specs=P("i"), check_vma=check_vma
    )
    np.testing.assert_array_equal(jax.jit(mapped)(jnp.array([1.0, 1.0, 2.0, 3.0])), [-2, 2, -2, 2])


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [
        sys.executable,
        "examples/multi_host.py",
        "--coordinator",
        address,
        "--processes",
        "2",
    ]
    # Processes that share one persistent compilation cache can hang in JAX.
    env = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    workers = [
        subprocess.Popen([*command, "--rank", rank], stdout=subprocess.PIPE, text=True, env=env)
        for rank in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=240)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    from examples import multi_host

    expected = clarke_grad(multi_host.loss)(*multi_host.problem())
    assert np.any(expected)
    for output in outputs:
        np.testing.assert_allclose(json.loads(output.splitlines()[-1]), expected, atol=1e-5)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_missing_data_that_a_shard_discards(axis_type):
    x = np.random.default_rng(0).normal(size=(4, 3, 4)).astype("float32")
    x[:, 2] = np.nan
    total = lambda w, x: jnp.tanh(x @ w)[:, :2].sum()
    expected = jax.grad(total)(PARAMS[0], x[:, :2])
    with jax.set_mesh(mesh_of(axis_type)):
        on_each = lambda w, x: lax.psum(total(w, x), "i")
        f = jax.shard_map(on_each, in_specs=(P(), P("i")), out_specs=P())
        found = jax.jit(clarke_grad(f))(*jax.device_put((PARAMS[0], x), (P(), P("i"))))
    np.testing.assert_allclose(found, expected, atol=1e-5)
