"""The compile cache: never stale, yet compiling once, and holding on to nothing."""

import dataclasses
import gc
import itertools
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jax.scipy import special

import jaxnsd
from jaxnsd import Interval
from jaxnsd._interval import hooks
from jaxnsd._program import Keyed, cache, compiled, key_of, trace

pytestmark = pytest.mark.usefixtures("always_compiled")


@pytest.fixture(autouse=True, scope="module")
def _quick_collections():
    """What earlier tests have left is no concern of these."""
    gc.freeze()
    yield
    gc.unfreeze()


def evaluate(program, *args):
    return program(*args)[0]


def differentiate(program, *args):
    return jax.grad(lambda x: program(*args[:-1], x)[0])(args[-1])


def through(fn, f):
    def call(x):
        program, consts, _ = trace(f, x)
        return compiled(fn, program)(*consts, x)

    return call


def by_jvp(read):
    f = jax.custom_jvp(lambda x: x)
    f.defjvp(lambda xs, ts: (f(*xs), read() * ts[0]))
    return f


def by_vjp(read):
    f = jax.custom_vjp(lambda x: x)
    f.defvjp(lambda x: (x, None), lambda _, g: (read() * g,))
    return f


def round_relu(read):
    f = jax.custom_jvp(jax.nn.relu.fun)  # Nothing but the rule tells it from `jax.nn.relu`.
    f.defjvps(lambda t, y, x: read() * t)
    return f


def in_loop(read):
    f = by_jvp(read)
    step = lambda c: (jax.checkpoint(lambda v: f(v))(c), None)
    return lambda x: lax.scan(lambda c, _: step(c), x, length=1)[0]


def in_root(read):
    solve = lambda x: lambda *_: x
    return lambda x: lax.custom_root(lambda y: y - x, x, solve(x), lambda _, b: read() * b)


# Each is the identity near 1, with the derivative `read()`.
RULES = [by_jvp, by_vjp, round_relu, in_loop, in_root]
GRADIENTS = {
    "inside": lambda f: through(differentiate, f),
    "outside": lambda f: jax.grad(through(evaluate, f)),
    "outside jit": lambda f: jax.grad(jax.jit(through(evaluate, f))),
    "outside vmap": lambda f: jax.grad(lambda x: jax.vmap(through(evaluate, f))(x[None])[0]),
}


@pytest.mark.parametrize("gradient", GRADIENTS.values(), ids=GRADIENTS)
@pytest.mark.parametrize("rule", RULES)
def test_a_rule_is_read_afresh(rule, gradient):
    state, x = {}, jnp.float32(1)
    f = rule(lambda: state["k"])
    for state["k"] in (2.0, 5.0, 7.0):
        assert through(evaluate, f)(x) == 1
        assert gradient(f)(x) == state["k"]


def test_a_rule_inside_a_rule_is_read_afresh():
    def second_derivative(k):
        f = jax.custom_jvp(lambda x: x * x / 2)
        f.defjvp(lambda xs, ts: (f(*xs), by_jvp(lambda: k)(*xs) * ts[0]))
        return jax.grad(jax.grad(through(evaluate, f)))(1.0)

    assert [second_derivative(k) for k in (2.0, 5.0)] == [2, 5]


def test_a_staged_call_keeps_its_own_rule():
    staged = [jax.jit(through(evaluate, by_jvp(lambda k=k: k))) for k in (2.0, 5.0)]
    assert [f(1.0) for f in staged] == [1, 1]
    assert [jax.grad(f)(1.0) for f in staged] == [2, 5]


TRANSFORMS = {
    "newton": lambda g: jax.grad(lambda c: jaxnsd.newton(lambda x: x - g(c), 0.0).value),
    "abs_linearize": lambda g: jax.grad(lambda c: jaxnsd.abs_linearize(lambda x: x + g(c), 0.0)[0]),
    "kink": lambda g: jax.grad(jaxnsd.abs_linearize(jaxnsd.kink(g), 1.0)[1]),
    "clarke_grad": jaxnsd.clarke_grad,
}


@pytest.mark.parametrize(
    ("transform", "rule"),
    [
        ("newton", by_jvp),
        ("newton", by_vjp),
        ("kink", by_vjp),
        *itertools.product(["abs_linearize", "clarke_grad"], [by_vjp, round_relu]),
    ],
)
def test_transforms_use_the_rule_that_they_are_given(transform, rule):
    assert [TRANSFORMS[transform](rule(lambda k=k: k))(0.5) for k in (2.0, 5.0)] == [2, 5]


def test_the_context_of_an_equation_counts():
    def draw(partitionable):
        def f(x):
            with jax.threefry_partitionable(partitionable):
                return x + jax.random.bits(jax.random.key(0), (4,)).astype("float32")

        np.testing.assert_array_equal(through(evaluate, f)(0.0), expected := f(0.0))
        return expected

    assert (draw(True) != draw(False)).all()


def test_the_settings_of_jax_count():
    def mixed(program, x):
        return program(x)[0] + jnp.ones(2, "int32")

    for k in (2.0, 3.0):  # The second shares an executable.
        call = through(mixed, lambda x, k=k: k * x)
        np.testing.assert_array_equal(call(jnp.float32(1)), [k + 1] * 2)
        with jax.numpy_dtype_promotion("strict"), pytest.raises(ValueError, match="promotion"):
            call(jnp.float32(1))


class Scale:
    factor = 1.0


def test_a_mutable_parameter_is_read_afresh():
    scaled, scale = Primitive("scaled"), Scale()
    scaled.def_abstract_eval(lambda x, by: x)
    mlir.register_lowering(scaled, mlir.lower_fun(lambda x, by: x * by.factor, False))
    for scale.factor in (2.0, 5.0, 7.0):
        assert through(evaluate, lambda x: scaled.bind(x, by=scale))(1.0) == scale.factor


def test_the_rule_of_a_primitive_is_read_afresh(compilations):
    same, scale, counts = Primitive("same"), Scale(), []
    same.def_abstract_eval(lambda x: x)
    mlir.register_lowering(same, lambda _, x: [x])
    ad.defjvp(same, lambda t, x: scale.factor * t)
    for scale.factor in (2.0, 5.0, 7.0):
        assert float(through(differentiate, same.bind)(POINT)) == scale.factor
        counts.append(len(compilations))
    assert counts[1] == counts[2]


def test_a_batching_rule_is_read_afresh():
    def batched(k):
        f = jax.custom_batching.custom_vmap(lambda x: x)
        f.def_vmap(lambda size, is_batched, x: (k * x, True))
        return jax.vmap(through(evaluate, f))(jnp.ones(1))[0]

    assert [batched(k) for k in (2.0, 5.0, 7.0)] == [2, 5, 7]


def test_a_numpy_array_that_is_changed_in_place():
    table = np.ones(3, "float32")
    call = through(evaluate, lambda x: jax.jit(lambda v: v * table)(x))
    for table[0] in (2, 5, 2):
        np.testing.assert_array_equal(call(1.0), table)
    table[0] = 9
    again = through(evaluate, lambda x: jax.jit(lambda v: v * np.float32([2, 1, 1]))(x))
    np.testing.assert_array_equal(jax.vmap(again)(jnp.ones(1))[0], [2, 1, 1])


ORDINARY = {
    "activations": lambda x: jax.nn.relu(x) + jax.nn.softplus(x) + jax.nn.gelu(x) + jax.nn.relu6(x),
    "mapped": jax.vmap(jax.nn.relu),
    "softmax": lambda x: jax.nn.softmax(x) + jax.nn.logsumexp(x) + jax.nn.log_softmax(x),
    "special": lambda x: jnp.sinc(x) + special.log_ndtr(x) + special.xlogy(x, x),
    "tables": lambda x: jnp.interp(x, x, x) + jnp.ldexp(x, 2) + jnp.sort(x) + x.at[0].add(1),
    "algebra": lambda x: jnp.linalg.solve(jnp.diag(x), x) + jnp.linalg.det(jnp.diag(x)),
    "windows": lambda x: jnp.convolve(x, x, "same") + jnp.fft.fft(x).real + jnp.cumsum(x),
    "random": lambda x: x + jax.random.normal(jax.random.key(0), x.shape),
    "loops": lambda x: lax.fori_loop(0, 2, lambda _, v: lax.cond(v[0] > 0, abs, jnp.sin, v), x),
    "checkpoint": jax.checkpoint(jnp.sin, policy=jax.checkpoint_policies.dots_saveable),
    "callback": lambda x: jax.pure_callback(np.sin, x, x),
}


@pytest.mark.parametrize("f", ORDINARY.values(), ids=ORDINARY)
def test_ordinary_functions_are_recognised(f):
    first = Keyed(trace(f, jnp.ones(3)).program)
    jax.clear_caches()
    assert Keyed(trace(f, jnp.ones(3)).program) == first


def test_programs_that_cannot_be_compared_are_unequal():
    programs = [trace(by_jvp(lambda: 2.0), 1.0).program for _ in range(2)]
    assert key_of(programs[0]).hides_rules
    assert Keyed(programs[0]) == Keyed(programs[0]) != Keyed(programs[1])


BOX, POINT = Interval(1.0, 2.0), jnp.float32(1)
# Each gives k for the function k * x.
EAGER = {
    "interval": lambda f: jaxnsd.interval(f)(BOX).lo,
    "interval_grad": lambda f: jaxnsd.interval_grad(f)(BOX).lo,
    "clarke_grad": lambda f: jaxnsd.clarke_grad(f)(POINT),
    "abs_linearize": lambda f: jaxnsd.abs_linearize(f, POINT)[1](POINT),
    "abs_normal_form": lambda f: jaxnsd.abs_normal_form(f, POINT)(POINT),
    "newton": lambda f: 1 / np.asarray(jaxnsd.newton(lambda x: f(x) - 1, POINT).value),
}


@pytest.mark.parametrize("call", EAGER.values(), ids=EAGER)
def test_a_changing_float_stops_compiling(call, compilations):
    counts = []
    for k in (1.3, 1.7, 2.3, 2.9, 1.3):
        assert float(call(lambda x, k=k: k * jax.nn.relu(x))) == pytest.approx(k, rel=1e-5)
        counts.append(len(compilations))
    assert 0 < counts[1] == counts[-1]


@pytest.mark.parametrize("name", ["interval", "clarke_grad", "abs_linearize"])
def test_a_function_with_a_rule_of_its_own_compiles_once(name, compilations):
    counts = []
    for _ in range(3):
        assert float(EAGER[name](by_jvp(lambda: 1.0))) == pytest.approx(1)
        counts.append(len(compilations))
    assert counts[0] == counts[-1]


def test_constants_change_in_every_kind_of_body(compilations):
    def f(x, a, b):
        x = lax.scan(lambda c, _: (c * a + b, None), x, length=2)[0]
        x = lax.while_loop(lambda c: c < 100 * a, lambda c: 2 * c, x)
        return lax.cond(x > 0, jax.jit(lambda v: v - b), lambda v: a, x)

    values = [(3.0, 3.0), (5.0, 5.0), (6.0, 6.0), (7.0, 8.0), (9.0, 9.0), (11.0, -1.0)]
    expected = [float(f(1.0, *pair)) for pair in values]
    found, counts = [], [len(compilations)]
    for a, b in values:
        found.append(float(through(evaluate, lambda x, a=a, b=b: f(x, a, b))(1.0)))
        counts.append(len(compilations))
    assert found == expected
    assert np.diff(counts).tolist() == [1, 1, 0, 1, 0, 0]  # Again when a and b first differ.


def test_what_a_transform_reads_from_a_constant_is_not_lost():
    for c, d in [(0.5, 0.5), (0.75, 0.75), (0.25, 0.25), (0.25, 0.375)]:
        f = lambda x, c=c, d=d: jnp.where(x > c, x, d)
        y = jaxnsd.interval(f)(Interval(0.0, 1.0))
        assert (float(y.lo), float(y.hi), bool(y.is_continuous)) == (c, 1, c == d)


def test_constants_stay_in_jitted_code():
    for k in (1.25, 1.5, 1.75):
        call = through(evaluate, lambda x, k=k: k * x)
        assert call(1.0) == k
    assert "1.75" in jax.jit(call).lower(1.0).as_text()


CLOSURES = {
    "plain": lambda w: lambda x: jax.nn.relu(x * w).sum(),
    "jit": lambda w: jax.jit(lambda x: jax.nn.relu(x * w).sum()),
    "rule": lambda w: by_jvp(lambda: w[0]),
}


@pytest.mark.parametrize("closure", CLOSURES.values(), ids=CLOSURES)
@pytest.mark.parametrize("name", ["interval", "clarke_grad", "abs_linearize"])
def test_no_array_is_kept_alive(name, closure):
    w = jnp.ones(3)
    assert float(EAGER[name](closure(w))) >= 0.99
    alive = weakref.ref(w)
    del w
    gc.collect()
    assert alive() is None


def test_the_copy_of_a_large_array_goes_with_it(compilations):
    copies = []

    def note(program, x):
        copies.extend(weakref.ref(c.value) for c in key_of(program).constants)
        return program(x)[0]

    counts = []
    for k in (1, 2, 3):
        w = jax.device_put(np.full(10_000, k, "float32"))
        assert float(through(note, jax.jit(lambda x, w=w: (x * w).max()))(1.0)) == k
        counts.append(len(compilations))
    del w
    gc.collect(), gc.collect()
    assert [copy() for copy in copies] == [None] * 3
    assert counts[1] == counts[2]


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(cache, "_FAMILIES", cache._Recent(3))
    programs = []

    def note(program, x):
        programs.append(weakref.ref(program))
        return program(x)[0]

    def count():
        gc.collect(), gc.collect()
        return sum(program() is not None for program in programs)

    for k in range(20):
        through(note, lambda x, k=k: x * (k + 0.5))(1.0)
    assert count() == cache._MOST_MEMBERS
    for n in range(2, 8):
        through(note, lambda x, n=n: x**n)(1.0)
    assert count() == 3


@dataclasses.dataclass
class Times:
    """Mutable, and so without a hash."""

    factor: float

    def __call__(self, x):
        return x * self.factor


def test_unhashable_and_mutable_interval_rules(monkeypatch, compilations):
    monkeypatch.setattr(hooks, "USER_RULES", {})
    times, rule = Primitive("times"), Times(2.0)
    times.def_abstract_eval(lambda x: x)
    jaxnsd.register_interval_rule(times, rule)
    assert float(jaxnsd.interval(jnp.negative)(BOX).lo) == -2
    counts = []
    for rule.factor in (2.0, 3.0, 5.0):
        for f in (times.bind, jaxnsd.monotone(rule)):
            assert float(jaxnsd.interval(f)(BOX).lo) == pytest.approx(rule.factor, rel=1e-5)
        counts.append(len(compilations))
    assert counts[1] == counts[2]
