"""Rolled programs: each operation against XLA's own, and the transforms against the host."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxnsd
from benchmarks.problems.objectives import barnes, chained_crescent, six_hump_camel
from jaxnsd import Interval, bound, interval, interval_hessian
from jaxnsd._program import host
from jaxnsd._program.rolled import choice

from ..quick import always_rolled, quick_jit
from .test_host import FLOATS, INTEGERS, on_floats, on_integers, pairs


def is_rolled(f, *args):
    return "xla_cpu_small_call" in jax.jit(f).lower(*args).as_text()


def boxes(*batch, n=2):
    lo = np.random.default_rng(0).uniform(0.5, 2, (*batch, n)).astype("float32")
    return Interval(lo, lo + np.float32(0.25))


def chain(x, length=30):
    for i in range(length):
        x = jnp.maximum(x * x * 0.3, 0.1 * i - x) - 0.2
    return x.sum()


@pytest.mark.parametrize("dtype", ["float32", "float64", "int32"])
def test_each_primitive_computes_what_it_does_alone(dtype, x64):
    f, values = (on_integers, INTEGERS) if dtype == "int32" else (on_floats, FLOATS)
    x, y = pairs(values, dtype).reshape(2, -1)
    ours, theirs = jax.vmap(always_rolled(host.elementwise(f)))(x, y), quick_jit(f)(x, y)
    chex.assert_trees_all_equal_shapes_and_dtypes(ours, theirs)
    for i, (found, expected) in enumerate(zip(ours, theirs, strict=True)):
        rtol = 100 * np.finfo(found.dtype).eps if found.dtype.kind == "f" else 0
        np.testing.assert_allclose(found, expected, rtol, equal_nan=True, err_msg=f"result {i}")


def on_arrays(x):
    i, tests = np.int32([1, 1, 7, -9]), x > 0
    return [
        *(f(x, (0, 2)) for f in (jnp.sum, jnp.max, jnp.min)),
        *(x[0, :2].prod(0), tests.all(1), tests.any(), tests[0] & tests[1] & tests[0] | False),
        *(x[1:, ::2], x[::-1].T, lax.reshape(x, (24,), (2, 0, 1)), jnp.tile(x, (2, 1, 2))),
        *(jnp.unstack(jnp.stack([x, -x], 2), axis=1), jnp.split(x, [1, 3], 2), lax.neg(-x[:1]) * x),
        lax.pad(x, x[0, 0, 0], [(1, -1, 0), (-1, 2, 1), (0, 0, 2)]),
        *(lax.dynamic_slice(x, (1, 9, 1), (1, 2, 2)), x.at[1, 1:].set(x[0, :2]), x[:0]),
        *(x.at[:, i].get(mode="clip"), x.at[:, :, i].get(mode="fill", fill_value=5)),
        *(x.at[:, :, i[1:]].set(0.0), jnp.where(jnp.arange(4) > 1, x, 2), jnp.eye(2) + 1),
        *(f(x, 2) for f in (jnp.argmax, jnp.argmin, lax.cumsum, lax.cummax, lax.cummin)),
        *(jnp.argmax(jnp.where(tests, np.nan, x), 1), lax.cumsum(x, 1, reverse=True)),
        *(x.at[:, i].add(x[:, :1], mode=mode) for mode in ("clip", "drop")),
        *(x.at[i, 0].max(x[0].T[:, :1]), x.at[i].min(0), tests.at[:, :, i].max(tests)),
        *(x[:0].sum(0), x[:, :0].prod(), tests[:0].all(), lax.reduce_max(x[:0], (0,))),
        *(jnp.einsum("bij,bkj->bki", x, x), jnp.einsum("ibj,jb->ib", x, x[0].T), x[0] @ x[1, 0]),
    ]


def test_arrays_are_taken_apart_and_put_together():
    """Small whole numbers, whose sums are exact in any order."""
    x = np.random.default_rng(0).integers(-4, 5, (2, 3, 4)).astype("float32")
    chex.assert_trees_all_equal(always_rolled(on_arrays)(x), quick_jit(on_arrays)(x), strict=True)


def test_the_bits_of_an_input_arrive_whole(x64):
    x = np.float32([1e-40, -1e-45, -0.0]), np.float64([1e-310, -5e-324, -0.0])
    found = always_rolled(lambda a, b: (-a, -b, a, b))(*x)
    assert [np.asarray(y).tobytes() for y in found] == [y.tobytes() for y in (-x[0], -x[1], *x)]


def test_constants_are_folded_outward(dtype):
    f = lambda x: x + jnp.exp(jnp.asarray(0.5, dtype)) / 3 * np.finfo(dtype).tiny.item() * 0.1
    y = always_rolled(interval(f))(Interval(0, 0, dtype=dtype))
    assert y.lo == 0 and np.finfo(dtype).tiny <= y.hi < 4 * np.finfo(dtype).tiny


ROLLED = {
    "an index array": lambda x: x[np.array([1, 0, 1])],
    "a scatter": lambda x: x.at[np.array([1, 1])].add(x).at[np.array([0])].set(0.5),
    "softmax": jax.nn.softmax,
    "cumsum": jnp.cumsum,
    "a small matrix": lambda x: np.float32([[1, 2], [3, -4]]) @ x,
}


@pytest.mark.parametrize("g", ROLLED.values(), ids=ROLLED)
def test_common_operations_are_rolled(g):
    gradient = jaxnsd.interval_grad(lambda x: chain(g(x), 4))
    assert is_rolled(gradient, boxes())
    ours, theirs = (tier(gradient)(boxes()) for tier in (quick_jit, host.OnHost))
    chex.assert_trees_all_close(ours, theirs, rtol=1e-5, atol=1e-30)


def test_indices_that_were_compiled_in_do_not_go_stale(always_compiled, compilations):
    f = lambda x, i: chain(x[i], 12)
    for i in np.int32([[0, 0], [1, 1], [0, 1]]):
        staged = quick_jit(lambda x, i=i: interval(f)(x, i))
        chex.assert_trees_all_close(
            staged(boxes()), host.OnHost(interval(f))(boxes(), i), rtol=1e-5
        )
        compilations.clear()
        interval(f)(boxes(), i)
    assert not compilations


UNROLLED = {
    "an index that moves": lambda x: x[jnp.argmax(x) % 2],
    "a sort": jnp.sort,
    "half precision": lambda x: x.astype("float16"),
    "a random number": lambda x: x + jax.random.normal(jax.random.key(0)),
}


@pytest.mark.parametrize("g", UNROLLED.values(), ids=UNROLLED)
def test_what_cannot_be_rolled_is_compiled_plainly(g):
    f = lambda x: chain(g(x).astype(x.dtype), 12)
    assert is_rolled(interval(lambda x: chain(x, 12)), boxes())
    assert not is_rolled(interval(f), boxes())
    assert f(boxes().mid) in quick_jit(interval(f))(boxes())


@pytest.mark.parametrize("transform", [bound, interval_hessian, jaxnsd.slope])
@pytest.mark.parametrize("f", [barnes, chained_crescent])
def test_a_transform_gives_what_the_host_does(transform, f, x64):
    lo = [[29, 39], [-1, -2], [0, 1e-310], [-np.inf, 0], [1, 1], [1, 1]]
    hi = [[31, 41], [1, 0], [1e-310, 1], [0, 1e300], [1, 1], [2, 2]]
    x = Interval(np.array(lo, float), np.array(hi, float))
    x = jax.tree.map(lambda a, b: a.at[-1].set(b[0]), x, jaxnsd.interval(jnp.sqrt)(-x[-1:]))
    g = jax.vmap(transform(f))
    assert is_rolled(g, x)
    ours, theirs = (jax.tree.leaves(tier(g)(x)) for tier in (jax.jit, host.OnHost))
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, expected, 1e-9, 1e-300, equal_nan=True, strict=True)


def test_what_xla_is_given_does_not_grow_with_the_formula():
    lines = lambda n: jax.jit(interval(lambda x: chain(x, n))).lower(boxes()).as_text().count("\n")
    assert lines(200) == lines(20)


def test_a_call_that_has_earned_it_is_rolled(always_compiled, monkeypatch):
    tables = []
    tabulated = choice.tabulated
    monkeypatch.setattr(choice, "tabulated", lambda *xs: tables.append(xs) or tabulated(*xs))
    assert chain(boxes(n=3).mid) in interval(chain)(boxes(n=3)) and len(tables) == 1


def with_weights(x, w):
    return chain(x * w, 12)


@pytest.mark.parametrize("count", [0, 1, 301])
def test_batches_of_any_size_and_axis(count):
    x, w = boxes(3, count), np.float32([[1, -1, 0.5], [0.1, 0.2, 0.3]])
    g = jax.vmap(jax.vmap(interval(with_weights), (0, 1)), (1, None), 1)
    assert is_rolled(g, x, w) == bool(count)
    chex.assert_trees_all_close(quick_jit(g)(x, w), host.OnHost(g)(x, w), rtol=1e-5)


@pytest.mark.parametrize("count", [32, 100])
def test_more_results_than_xla_leaves_to_one_thread(count, x64):
    x = np.random.default_rng(0).normal(size=(count, 80))
    found = jax.vmap(always_rolled(lambda x: x[:, None] - x))(x)
    np.testing.assert_array_equal(found, x[:, :, None] - x[:, None])


@pytest.mark.parametrize("cores", [2, 64])
def test_a_large_batch_goes_where_it_is_faster(cores, monkeypatch):
    monkeypatch.setattr(choice.os, "cpu_count", lambda: cores)
    jax.clear_caches()
    x = boxes(5000)
    assert not is_rolled(jax.vmap(interval(lambda x: chain(x, 12))), x)
    assert is_rolled(jax.vmap(interval_hessian(six_hump_camel)), x) == (cores == 2)


def test_inside_the_control_flow_of_a_caller():
    g, x = interval(lambda x: chain(x, 12)), boxes(4)
    under_cond = lambda x: lax.cond(x.lo[0] > 0, g, lambda x: x[0], x)
    found = jax.jit(lambda: (lax.map(under_cond, x), g(x[0])))()
    expected = host.OnHost(jax.vmap(g))(x)
    chex.assert_trees_all_close(found, (expected, expected[0]), rtol=1e-5)


def test_derivatives_are_those_of_the_plain_program(x64):
    """The call is traced for its value first, and only then differentiated."""
    upper = jax.jit(lambda w: interval(with_weights)(Interval([0.5, 1], [0.75, 1.5]), w).hi)
    w, steps = np.array([1.0, -0.5]), 1e-6 * np.eye(2)
    assert is_rolled(upper, w)
    expected = [(upper(w + h) - upper(w - h)) / 2e-6 for h in steps]
    assert np.abs(expected).min() > 1e-6
    np.testing.assert_allclose(quick_jit(jax.grad(upper))(w), expected, rtol=1e-4)


def test_a_tie_beyond_a_rolled_call_is_settled(monkeypatch):
    """A direction could not pass through the loop's registers, which hold integers."""
    monkeypatch.setattr(choice, "FEWEST", 0)
    monkeypatch.setattr(choice, "COMPILED", 10)
    upper = jax.jit(lambda c: interval(lambda x, c: x + c)(Interval(1, 2), c).hi)
    assert is_rolled(upper, 1.0)
    f = lambda c: jax.nn.relu(upper(c) - 3) - jax.nn.relu(3 - upper(c))
    assert jaxnsd.clarke_grad(f)(1.0) == 1


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit, AxisType.Manual])
def test_several_devices_get_the_plain_program(kind):
    g, x = jax.jit(jax.vmap(interval(lambda x: chain(x, 12)))), boxes(8)
    types = (AxisType.Explicit if kind is AxisType.Manual else kind,)
    rows = NamedSharding(jax.make_mesh((4,), ("i",), types), P("i"))
    spread = jax.shard_map(g, mesh=rows.mesh, in_specs=P("i"), out_specs=P("i"))
    found = quick_jit(spread if kind is AxisType.Manual else g)(jax.device_put(x, rows))
    assert found.lo.sharding.is_equivalent_to(rows, 1)
    chex.assert_trees_all_close(jax.device_get(found), host.OnHost(g)(x), rtol=1e-5)


def test_an_accelerator_gets_the_plain_program_and_an_export_runs():
    g = jax.jit(interval(lambda x: chain(x, 12)))
    assert "while" not in g.trace(boxes()).lower(lowering_platforms=("cuda",)).as_text()
    ends = jax.jit(lambda lo, hi: g(Interval(lo, hi)).hi)
    exported = jax.export.export(ends, platforms=("cpu", "cuda"))(boxes().lo, boxes().hi)
    np.testing.assert_allclose(exported.call(boxes().lo, boxes().hi), g(boxes()).hi, 1e-5)
