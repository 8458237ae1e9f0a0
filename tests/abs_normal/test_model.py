"""How `abs_linearize` and `kink` compose, and what they refuse."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxnsd import (
    UnsupportedPrimitiveError,
    abs_linearize,
    abs_normal_form,
    clarke_grad,
    kink,
)

from ..quick import quick_jit
from .cases import PIECEWISE_LINEAR, PIECEWISE_SMOOTH, huber, recurrent


def increment(f, x, dx):
    return quick_jit(lambda x, dx: abs_linearize(f, x)[1](dx))(x, dx)


def test_pytrees_several_arguments_and_auxiliary_results():
    def f(tree, u):
        y = jnp.maximum(tree["a"] * tree["n"], u)
        return {"y": y, "best": jnp.argmax(y), "name": tree["name"]}, jnp.floor(y)

    tree = {"a": np.array([1.0, -1.0]), "n": 2, "name": "kept"}
    y, model, aux = abs_linearize(f, tree, 0.5, has_aux=True)
    assert (y["best"], y["name"], aux.tolist()) == (0, "kept", [2, 0])
    dy = model({"a": np.array([-1.0, 2.0]), "n": None, "name": None}, 0.25)
    assert (dy["y"].tolist(), dy["best"], dy["name"]) == ([-1.25, 1.5], None, None)
    with pytest.raises(ValueError, match="must have the structure"):
        model(tree)


def test_a_module_as_the_base_point():
    net, x = eqx.nn.MLP(2, 2, 4, 1, key=jax.random.key(0)), jnp.ones(2)
    change = jax.tree.map(jnp.zeros_like, eqx.filter(net, eqx.is_array))
    change = eqx.tree_at(lambda n: n.layers[0].bias, change, jnp.array([3.0, -3.0, 3.0, -3.0]))
    _, model = abs_linearize(lambda net: net(x), net)
    np.testing.assert_allclose(model(change), eqx.apply_updates(net, change)(x) - net(x), atol=1e-6)


@pytest.mark.parametrize("dtype", ["bfloat16", "float32"])
def test_types_are_kept_under_strict_promotion(dtype, strict):
    cases = {**PIECEWISE_LINEAR, **PIECEWISE_SMOOTH}
    for name in ("network", "elu", "huber", "sort", "segments", "scan", "softplus", "pooling"):

        def evaluate(x, f=cases[name][0]):
            form = abs_normal_form(f, x, max_switches=2)
            return abs_linearize(f, x)[1](x), form(x), form.a, form.L.as_matrix()

        outputs = jax.eval_shape(evaluate, jnp.ones(6, dtype))
        assert {leaf.dtype for leaf in jax.tree.leaves(outputs)} == {jnp.dtype(dtype)}


def test_the_model_repeats_nothing_of_the_base_point():
    f = lambda x: lax.scan(lambda c, u: (jnp.abs(jnp.sin(c) - jnp.exp(u)), None), 0.0, x)[0]
    text = str(jax.make_jaxpr(abs_linearize(f, jnp.ones(3))[1])(jnp.ones(3)))
    assert "scan" in text and not any(f"= {name} " in text for name in ("sin", "cos", "exp"))


def test_the_model_can_be_differentiated():
    # model(dx) = |c x^2 - 1 + 2 c x dx| - |c x^2 - 1|
    dy = lambda c, x, dx: abs_linearize(lambda x: jnp.abs(c * x * x - 1), x)[1](dx)
    np.testing.assert_allclose(quick_jit(jax.grad(dy, (0, 1, 2)))(1.0, 2.0, -1.0), [-4, -6, -4])


def test_eager_calls_see_new_values_without_recompiling(caplog):
    level = [jnp.array(1.0)]
    f = lambda x: jnp.maximum(x, level[0])
    assert abs_linearize(f, 0.0)[1](3.0) == abs_normal_form(f, 0.0)(3.0) == 2
    level[0] = jnp.array(2.0)
    with jax.log_compiles(), caplog.at_level("WARNING"):
        results = abs_linearize(f, 0.5)[1](3.0), abs_normal_form(f, 0.5)(3.0)
    assert "Compiling" not in caplog.text
    assert results == (1.5, 1.5)


def test_the_trace_does_not_grow_with_a_scan():
    f = lambda x: lax.scan(lambda c, u: (jnp.maximum(c, u), None), 0.0, x)[0]
    text = lambda n: str(jax.make_jaxpr(lambda x: abs_normal_form(f, x).a)(jnp.ones(n)))
    assert text(10).count(" = ") == text(10_000).count(" = ")


def test_a_while_loop_has_a_model_but_no_form():
    def f(x):
        return lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, jnp.abs(s[1]) - 1), (0, x))[
            1
        ]

    assert increment(f, 5.0, -4.75) == f(0.25) - f(5.0)
    with pytest.raises(UnsupportedPrimitiveError, match="`while` with kinks inside"):
        abs_normal_form(f, 5.0)


JUMPS = [
    lambda x: jnp.floor(x),
    lambda x: jnp.sign(x),
    lambda x: x % 1,
    lambda x: x.astype(int) * 1.0,
    lambda x: x[jnp.argmax(x)],
    lambda x: jnp.where(x > 0, x + 1e-3, x),
    lambda x: jnp.where(x == 0, 5.0, x),
    lambda x: jnp.where(x[0] > 0, x[1], 0.0),
    lambda x: jnp.where(x > 0, x, x[::-1]),
    lambda x: lax.sort((x, x[::-1]), num_keys=1)[1],
    lambda x: lax.cond(x[0] > 0, lambda: x.sum(), lambda: x.prod()),
    lambda x: lax.while_loop(lambda u: u[0] < 9, lambda u: u + 1, x),
    lambda x: lax.scan(lambda c, u: (c + jnp.round(u), None), 0.0, x)[0],
]


@pytest.mark.parametrize("f", JUMPS)
def test_a_jump_is_refused_unless_it_is_a_black_box(f):
    x, dx = jnp.zeros(2), jnp.array([1.75, -0.5])
    message = r"at test_model.py:\d+ .* may jump, and a jump has no abs-normal form"
    for transform, g in [(abs_linearize, f), (abs_normal_form, kink(f))]:
        with pytest.raises(UnsupportedPrimitiveError, match=message):
            jax.eval_shape(lambda x, transform=transform, g=g: transform(g, x), x)
    both = lambda x: (abs_linearize(kink(f), x)[1](dx), f(x + dx) - f(x))
    np.testing.assert_allclose(*quick_jit(both)(x))


def test_a_jump_that_depends_on_data_is_found_when_running():
    f = lambda x, slope, offset: jnp.where(x > 1, slope * x + offset, x)
    dy = quick_jit(lambda *line: abs_linearize(lambda x: f(x, *line), 0.0)[1](3.0))
    assert dy(2.0, -1.0) == 5
    with pytest.raises(Exception, match=r"test_model.py:\d+ .* may jump"):
        dy(2.0, -0.5).block_until_ready()


def test_what_is_not_known_to_be_smooth_is_refused():
    with pytest.raises(UnsupportedPrimitiveError, match=r"no rule for `eigh`(.|\n)*kink"):
        abs_linearize(jnp.linalg.eigvalsh, jnp.eye(2))
    with pytest.raises(UnsupportedPrimitiveError, match="no rule for `bessel_i0e`"):
        abs_linearize(jax.lax.bessel_i0e, 0.0)
    with pytest.raises(TypeError, match="no floating-point"):
        abs_linearize(jnp.abs, jnp.arange(3))
    with pytest.raises(TypeError, match="complex"):
        abs_linearize(jnp.abs, 1j)


def test_an_untaken_branch_gives_no_nan():
    f = lambda x: jnp.where(x > 0, jnp.sqrt(x), 0) + jnp.where(x > 1, jnp.log(x), x - 1)
    np.testing.assert_allclose(increment(f, jnp.array([-1.0, 4.0]), jnp.full(2, 0.5)), [0.5, 0.25])


def test_a_black_box_takes_the_true_difference_of_linearized_arguments():
    def f(x):
        @kink
        def box(u, *, mode):
            return {"value": jnp.where(u > x[1], u**3, 0.0), "mode": mode}

        step = lambda total, scale: (total + box(scale * x[0] ** 2, mode="cube")["value"], None)
        return lax.scan(step, 0.0, jnp.array([1.0, 0.25]))[0]

    # x0^2 goes from 1 to 3 in the model, and the level that `box` closes over from 2 to 0.5.
    assert increment(f, jnp.array([1.0, 2.0]), jnp.array([1.0, -1.5])) == 3**3 + 0.75**3


def test_a_black_box_is_the_plain_function_elsewhere():
    identity = kink(lambda x: jax.nn.relu(x) - jax.nn.relu(-x))
    assert identity(2.0) == jax.jit(identity)(2.0) == 2
    assert jax.grad(identity)(0.0) == jax.jit(jax.grad(identity))(0.0) == 0
    assert clarke_grad(identity)(0.0) == 1
    assert jax.grad(kink(lambda x: x * x if x > 0 else x))(3.0) == 6
    assert increment(jax.vmap(kink(jnp.floor)), jnp.zeros(2), jnp.array([1.5, 0.5])).tolist() == [
        1,
        0,
    ]


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators(platform):
    def evaluate(x, level):
        f = lambda x: (recurrent(jnp.sort(x)), huber(x, level), jnp.where(x > 1, x * level, 2.0))
        form = abs_normal_form(f, x, max_switches=4)
        return abs_linearize(f, x)[1](x), form(x), form.L.as_matrix()

    lowered = jax.jit(evaluate).trace(jnp.ones(6), 2.0).lower(lowering_platforms=(platform,))
    assert "callback" not in lowered.as_text()
