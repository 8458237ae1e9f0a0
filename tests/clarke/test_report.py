import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import pytest
from jax import lax
from jax.nn import relu
from jax.scipy.ndimage import map_coordinates

from jaxnsd import clarke, clarke_report
from jaxnsd._clarke.limit import direction
from tests.quick import quick_jit

from .test_reference import straight_vjp

ZEROS = [0.0, 0.0]


def pool(x):
    return lax.reduce_window(x, -jnp.inf, lax.max, (2,), (2,), "VALID")


def activations(x):
    names = ["relu", "relu6", "leaky_relu", "elu", "selu", "hard_tanh", "hard_swish", "sparse_plus"]
    return sum(getattr(jax.nn, name)(x).sum() for name in names)


def network(x):
    hidden = jax.nn.leaky_relu(jnp.outer(x, jnp.arange(4.0)).sum(0))
    return jax.nn.logsumexp(jnp.sort(pool(relu(hidden)))) + jnp.median(hidden) + jnp.std(hidden)


KNOTS = np.arange(3.0)
POINTS = np.random.default_rng(0).normal(size=(6, 3))


def squared_distances(x):
    squares = jnp.sum(x * x, 1)
    return squares[:, None] + squares - 2 * x @ x.T


def with_rule(f):
    wrapped = jax.custom_jvp(f)
    wrapped.defjvps(lambda t, y, x: t.sum())
    return wrapped


def adaptive(x):
    """A loop that measures its error as Diffrax does, with a norm that has a custom rule."""
    go_on = lambda state: (optx.two_norm(x * state) < 1) & (state < 3)
    return x.sum() * lax.while_loop(go_on, lambda state: state + 1, 1)


GUARANTEED = {
    "network": (network, ZEROS),
    "activations": (activations, [0.0, 1.0, -1.0, 3.0, 6.0]),
    "mask": (lambda x: (x > 0) * x + jnp.sign(x) * jnp.log1p(abs(x)), 0.0),
    "equality": (lambda x: jnp.where(x == 0, 0, 3 * x), 0.0),
    "norm": (jnp.linalg.norm, ZEROS),
    "argmax lookup": (lambda x: x[jnp.argmax(x)] + x[jnp.argsort(x)] @ jnp.arange(2.0), ZEROS),
    "top_k": (lambda x: lax.top_k(x, 1)[0].sum(), ZEROS),
    "cond": (lambda x: lax.cond(x > 0, lambda: x, lambda: -2 * x), 0.0),
    "scan": (lambda x: lax.scan(lambda c, v: (jax.nn.elu(c + v), None), 0.0, x)[0], ZEROS),
    "untaken faults": (lambda x: abs(x) + jnp.where(x > 1, jnp.floor(x) + jnp.sqrt(x), 0), 0.0),
    "held jump": (lambda x: abs(x) * lax.stop_gradient(jnp.floor(x)), 0.0),
    "vector-valued": (relu, ZEROS),
    "interp": (lambda x: jnp.interp(x[:3], KNOTS * x[3], x[1:] ** 2).sum(), [0.0, 1.0, 2.0, 1.0]),
    "bilinear": (lambda x: map_coordinates(POINTS * x[0], [x[0], x[1]], 1), [1.0, 1.0]),
    "simplex": (optax.projections.projection_simplex, [1.0, 0.0, 0.0]),
    "adaptive": (adaptive, ZEROS),
    "rounded diagonal": (lambda x: jnp.maximum(squared_distances(x), 0).sum(), POINTS),
    "rounded symmetry": (lambda x: abs(x @ x.T - (x @ x.T).T).sum(), POINTS),
    "tested diagonal": (
        lambda x: jnp.where(jnp.linalg.norm(x[:, None] - x, axis=-1) > 0, x.sum(), 0),
        POINTS,
    ),
    "dead unit": (lambda x: jnp.where(relu(x) > 0, 1, x), -1.0),
}

FAULTS = {
    "floor": (jnp.floor, 1.0, "jump"),
    "step": (lambda x: jnp.where(x > 0, x + 1, x), 0.0, "jump"),
    "quadrant": (lambda x: 1.0 * (x[0] > 0) * (x[1] > 0), ZEROS, "jump"),
    "meets only at the point": (lambda x: jnp.where(x[0] > 0, x[1], 0), ZEROS, "jump"),
    "mask of another": (lambda x: (x[0] > 0) * x[1], ZEROS, "jump"),
    "lookup in another": (lambda x: (x * jnp.array([1.0, 2.0]))[jnp.argmax(x)], [1.0, 1.0], "jump"),
    "cond": (lambda x: lax.cond(x > 0, lambda: x, lambda: x + 1), 0.0, "jump"),
    "in a scan": (
        lambda x: lax.scan(lambda c, v: (c + jnp.sign(v), None), 0.0, x)[0],
        ZEROS,
        "jump",
    ),
    "trip count": (
        lambda x: x * lax.while_loop(lambda n: n < x, lambda n: n + 1.0, 0.0),
        2.0,
        "iterations",
    ),
    "jump of second order": (lambda x: jnp.where(x * x > 0, x, 1), 0.0, "jump"),
    "flat quadrant": (lambda x: 1.0 * (x[0] ** 3 > 0) * (x[1] ** 3 > 0), ZEROS, "not settle"),
    "cut in degrees": (lambda x: jnp.angle(lax.complex(*x), deg=True), [-1.0, 0.0], "jump"),
    "cusp": (lambda x: jnp.cbrt(x**5), 0.0, "singular"),
    "no norm": (lambda x: jnp.sqrt(x[0] ** 2 * x[1] ** 2), [0.0, 1.0], "singular"),
    "lost rank": (lambda x: jnp.linalg.pinv(jnp.diag(x)).sum(), [1.0, 0.0], "singular"),
    "end of interp": (lambda x: jnp.interp(x[0], KNOTS, KNOTS + x[1], left=0.0), ZEROS, "jump"),
    "repeated knot": (
        lambda x: jnp.interp(x, np.array([0.0, 1, 1, 2]), np.arange(4.0)),
        1.0,
        "jump",
    ),
    "nearest": (lambda x: map_coordinates(POINTS, [x[0], x[1]], 0), [0.5, 0.5], "jump"),
    "jump under a rule": (with_rule(jnp.sign), 0.0, "jump"),
    "hinge under a rule": (with_rule(lambda x: (x[0] > 0) * x[1]), ZEROS, "jump"),
    "test of a unit at its kink": (lambda x: jnp.where(relu(x) > 0, 1, x), 0.0, "NOT"),
    "overflow": (jnp.exp, 1000.0, "not finite"),
}


def reports(f, x, **options):
    keys = jax.random.split(jax.random.key(0), 8)
    return quick_jit(jax.vmap(lambda key: clarke_report(f, key=key, **options)(jnp.array(x))))(keys)


@pytest.mark.parametrize("f, x", GUARANTEED.values(), ids=GUARANTEED)
def test_continuous_ties_are_guaranteed(f, x):
    report = reports(f, x)
    assert report.guaranteed.all(), jax.tree.map(lambda x: x[report.guaranteed.argmin()], report)
    assert (report.num_ties > 0).all()


@pytest.mark.parametrize("f, x, cause", FAULTS.values(), ids=FAULTS)
def test_faults_are_named_for_every_key(f, x, cause):
    report = reports(f, x)
    assert not report.guaranteed.any()
    assert cause in str(jax.tree.map(lambda x: x[0], report))


SETTLED = {
    "second order": (lambda x: jnp.where(x * x > 0, x, 0), 0.0, "could not settle"),
    "guard": (lambda x: jnp.where(x == 0, 1, jnp.sqrt(x) ** 2 / x), 0.0, "singular"),
    "repeated eigenvalue": (lambda x: jnp.linalg.eigvalsh(jnp.diag(x))[0], [1.0, 1.0], "singular"),
    "det that stays singular": (
        lambda x: jnp.linalg.det(np.diag([0, 1, 2, 3]) * x),
        1.0,
        "singular",
    ),
    "singular det": (lambda x: jnp.linalg.det(jnp.diag(x)), [0.0, 1.0, 1.0, 1.0], "singular"),
}


@pytest.mark.parametrize("f, x, cause", SETTLED.values(), ids=SETTLED)
def test_these_are_faults_only_without_extrapolation(f, x, cause):
    report = reports(f, x, extrapolate=False)
    assert not report.guaranteed.any() and cause in str(jax.tree.map(lambda x: x[0], report))
    assert reports(f, x).guaranteed.all()


def test_lines_counts_and_rules():
    def loss(x):
        hidden = relu(x)
        return straight_vjp(hidden + 5).sum(), jnp.floor(x)

    line = loss.__code__.co_firstlineno
    assert str(clarke_report(loss, has_aux=True)(jnp.array([0.0, 2.0, 0.0]))).splitlines() == [
        "Clarke subgradient: guaranteed, 2 ties",
        f"  test_report.py:{line + 1} (in `loss`): 2 ties",
        f"  test_report.py:{line + 2} (in `loss`): relies on the custom rule of `straight_vjp`",
    ]


@pytest.mark.parametrize(
    "f",
    [lambda x: relu(x[0] - x[1]), jnp.max, lambda x: jnp.sort(x)[0]],
    ids=["relu", "max", "sort"],
)
def test_a_tie_left_by_chance_is_noticed(f, monkeypatch):
    lucky = direction._normal
    unlucky = lambda seed, stream, size: lucky(seed, stream, size) if stream else jnp.ones(size)
    monkeypatch.setattr(direction, "_normal", unlucky)
    jax.clear_caches()
    report = clarke_report(f)(jnp.zeros(2))
    jax.clear_caches()
    assert not report.guaranteed and "by chance" in str(report)


def test_a_finite_result_is_not_called_infinite():
    text = str(clarke_report(lambda x: x * jnp.sqrt(x))(0.0))
    assert "singular" in text and "not finite" not in text


@pytest.mark.parametrize("f", [jnp.linalg.det, lambda a: jnp.linalg.det(a)], ids=["bare", "called"])
def test_a_function_of_jax_is_blamed_on_the_line_that_uses_it(f):
    assert "test_report.py:" in str(clarke_report(f)(jnp.diag(jnp.arange(4.0))))


def test_an_equinox_model_is_taken_as_it_is():
    model = eqx.nn.MLP(2, "scalar", 4, 1, use_bias=False, key=jax.random.key(0))
    report = clarke_report(lambda model, x: model(x))(model, jnp.zeros(2))
    assert report.guaranteed and report.num_ties == 4


def test_an_nnx_model_is_taken_as_it_is_and_keeps_its_state(nnx):
    rngs = nnx.Rngs(0)
    layers = nnx.BatchNorm(2, rngs=rngs), jnp.floor, nnx.Dropout(0.5, rngs=rngs)
    model, x = nnx.Sequential(*layers), jnp.ones((8, 2))
    loss = lambda model, x: model(x).sum()
    report = clarke_report(loss)(model, x)
    assert not report.guaranteed and report.num_ties == 16
    assert layers[0].mean[0] == 0 and layers[2].rngs.count[...] == 0
    nnx.grad(clarke(loss))(model, x)
    assert layers[0].mean[0] > 0
    assert clarke_report(loss, argnums=1)(model, x + jnp.arange(8.0)[:, None]).guaranteed


def test_a_factorisation_is_doubted_only_if_its_conventions_show():
    """At a diagonal matrix, LAPACK's QR changes the signs of its columns."""
    matrix = jnp.diag(jnp.array([1.0, 2.0, 3.0]))
    report = clarke_report(lambda a: jnp.linalg.qr(a)[1][0, 0])(matrix)
    assert not report.guaranteed and "pivots of a factorisation" in str(report)
    assert clarke_report(lambda a: jnp.linalg.qr(a)[1][0, 0] ** 2)(matrix).guaranteed

    def logarithm(a):
        w, v = jnp.linalg.eigh(a)
        return (v * jnp.log(w)) @ v.T

    assert clarke_report(logarithm)(matrix).guaranteed


def test_clipping_by_the_global_norm_is_guaranteed_on_its_boundary():
    clip = lambda x: optax.clip_by_global_norm(1.0).update(x, None)[0]
    assert clarke_report(clip)(jnp.array([1.0, 0.0])).guaranteed
