import jax
import jax.numpy as jnp
import pytest
from jax import lax
from jax.nn import relu

from jaxnsd import clarke_report
from jaxnsd._clarke import direction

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
    "second order": (lambda x: jnp.where(x * x > 0, x, 0), 0.0, "could not settle"),
    "removable": (lambda x: jnp.where(x == 0, 1, jnp.expm1(x) / x), 0.0, "singular"),
    "cusp": (lambda x: jnp.cbrt(x**5), 0.0, "singular"),
    "no norm": (lambda x: jnp.sqrt(x[0] ** 2 * x[1] ** 2), [0.0, 1.0], "singular"),
    "repeated eigenvalue": (lambda x: jnp.linalg.eigvalsh(jnp.diag(x))[0], [1.0, 1.0], "singular"),
    "lost rank": (lambda x: jnp.linalg.pinv(jnp.diag(x)).sum(), [1.0, 0.0], "singular"),
    "singular det": (lambda x: jnp.linalg.det(jnp.diag(x)), [0.0, 1.0, 1.0, 1.0], "singular"),
    "overflow": (jnp.exp, 1000.0, "not finite"),
}


def reports(f, x):
    keys = jax.random.split(jax.random.key(0), 8)
    return jax.jit(jax.vmap(lambda key: clarke_report(f, key=key)(jnp.array(x))))(keys)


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
