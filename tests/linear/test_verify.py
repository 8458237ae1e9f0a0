"""`verify`, against linear programs over all sign patterns, and against verdicts known by hand."""

import itertools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from scipy.optimize import linprog

from benchmarks.problems import acasxu
from jaxnsd import Interval, find_roots, verify
from tests.linear.oracle import exact_network, network, random_network


def least_maximum(params, lo, hi):
    """The least value on the box of the greatest output: one linear program for each pattern."""
    n, least = len(lo), np.inf
    layers = [tuple(map(np.float64, layer)) for layer in params]
    for signs in itertools.product(
        *(itertools.product((0, 1), repeat=len(b)) for _, b in layers[:-1])
    ):
        a, c, rows = np.eye(n), np.zeros(n), []
        for (w, b), on in zip(layers, map(np.array, signs), strict=False):
            a, c = w @ a, w @ c + b
            rows.append((1 - 2 * on)[:, None] * np.c_[a, 0 * c, c])
            a, c = on[:, None] * a, on * c
        w, b = layers[-1]
        rows = np.concatenate([*rows, np.c_[w @ a, -np.ones(len(b)), w @ c + b]])
        sides = [*zip(lo, hi, strict=True), (None, None)]
        found = linprog(np.eye(n + 1)[n], rows[:, :-1], -rows[:, -1], bounds=sides)
        least = min(least, found.fun) if found.status == 0 else least
    return least


def some_above(x, params, level):
    return (network(x, params) > level).any()


@pytest.mark.parametrize("inputs", [3, 20], ids=["by sides", "by kinks"])
def test_verdicts_agree_with_brute_force(inputs):
    box, branched = Interval(-np.ones(inputs), np.ones(inputs)), 0
    for seed in range(3):
        params = random_network([inputs, 4, 3, 2], seed)
        least = least_maximum(params, *np.float64([box.lo, box.hi]))
        for shift in (-0.02, 0.02):
            level = np.float32(least + shift)
            found = verify(some_above, box, args=(params, level), max_boxes=2000, batch_size=8)
            assert found.holds is (shift < 0) and not len(found.undecided)
            branched += found.stats.bisections
            if shift > 0:
                assert box.contains(found.counterexample).all()
                assert exact_network(found.counterexample, params).max() <= np.float64(level)
    assert branched > 3


def scores(x):
    return jnp.stack([x, 1 - x, 0.75 + 0 * x])


LINE, LOW, HIGH = Interval(0, 1), Interval(0, 0.2), Interval(0.8, 1)

VERDICTS = {
    "closed": (lambda x: (x >= 0) & ~(x > 1), LINE, True),
    "open": (lambda x: x > 0, LINE, False),
    "negated tie": (lambda x: ~(x >= 1), LINE, False),
    "overlap": (lambda x: (x < 0.6) | (x > 0.4), LINE, True),
    "narrow gap": (lambda x: (x < 0.7) | (x > 0.70001), LINE, False),
    "xor": (lambda x: (x < 0.5) ^ (x > 0.1), HIGH, True),
    "equal booleans": (lambda x: (x < 0.5) == (x < 0.6), LINE, False),
    "where": (lambda x: jnp.where(x < 0.5, x < 0.6, x > 0.4), LINE, True),
    "argmax": (lambda x: scores(x).argmax() == 1, LOW, True),
    "argmax changes": (lambda x: scores(x).argmax() != 2, LINE, False),
    "argmin": (lambda x: nn.softmax(scores(x)).argmin() == 1, HIGH, True),
    "either class": (lambda x: ((k := scores(x).argmax()) == 1) | (k == 2), Interval(0, 0.7), True),
    "allowed": (lambda x: jnp.isin(scores(x).argmax(), np.array([0, 2])), LINE, False),
    "by a table": (lambda x: jnp.array([1, 0, 1])[scores(x).argmax()] > 0, Interval(0.3, 1), True),
    "first of a tie": (lambda x: jnp.stack([x, 0.0]).argmax() == 0, LINE, True),
    "second of a tie": (lambda x: jnp.stack([0.0, x]).argmax() == 1, LINE, False),
    "no such label": (lambda x: (-scores(x)).argmax() == 3, LOW, False),
    "computed label": (lambda x: scores(jnp.sin(0.1)).argmax() == scores(x).argmax(), LOW, True),
    "maximum": (lambda x: (scores(x).max() > 0.7) & (abs(scores(x)).min() < 0.6), LINE, True),
    "own maximum": (lambda x: (y := scores(x))[1] >= y.max(), LOW, True),
    "above itself": (lambda x: ((y := scores(x))[jnp.array([1])] > y).all(), LOW, False),
    "masked": (lambda x: (y := scores(x))[1] > y.at[1].set(-np.inf).max(), LOW, True),
    "count": (lambda x: (scores(x) > 0.4).sum() >= 2, LINE, True),
    "of nothing": (lambda x: (scores(x)[:0] > 5).all() & ~(scores(x)[:0] < 5).any(), LINE, True),
    "constant": (lambda x: False, LINE, False),
    "guarded": (lambda x: (x < 0.1) | (jnp.log(x) > -3), Interval(-1, 1), True),
    "whole line": (lambda x: jnp.tanh(x) < 2, Interval(-np.inf, np.inf), True),
    "loop": (lambda x: lax.while_loop(lambda t: t < 4, lambda t: t + 1, x) < 4.9, LINE, False),
}


@pytest.mark.parametrize("name", VERDICTS)
def test_spellings(name):
    claim, box, holds = VERDICTS[name]
    found = verify(claim, box, max_boxes=200)
    assert found.holds is holds and bool(found) is holds
    assert holds or (found.counterexample in box and not claim(found.counterexample))


UNDECIDED = {
    "undefined": lambda x: ~(jnp.sqrt(x - 0.5) < -1),
    "undefined in a maximum": lambda x: jnp.maximum(x + 1, jnp.log(x - 0.5)) > 0,
    "undefined beside itself": lambda x: ((y := jnp.log(scores(x) - 0.1))[0] >= y).any(),
    "false only in floats": lambda x: (x + 1e8) - 1e8 >= x,
    "true only in floats": lambda x: (1 + (x + 1) * 1e-10) + x * x <= 1 + x * x,
}


@pytest.mark.parametrize("name", UNDECIDED)
def test_what_rounding_or_a_domain_hides_is_not_decided(name):
    found = verify(UNDECIDED[name], LINE, max_boxes=8)
    assert found.holds is None and found.counterexample is None and len(found.undecided)
    with pytest.raises(ValueError, match="undecided on"):
        bool(found)


def test_a_box_on_which_the_property_is_undefined_is_not_cut():
    found = verify(lambda x: jnp.log(x) > 0, Interval(-2, -1))
    assert found.holds is None and found.stats.boxes == 1 and "or undefined" in repr(found)


def test_splits_resume_unless_the_kinks_are_numbered_anew(monkeypatch):
    params, box = random_network([20, 4, 3, 2], 9), Interval(-np.ones(20), np.ones(20))
    args = params, np.float32(least_maximum(params, -np.ones(20), np.ones(20)) - 0.02)
    run = lambda **options: verify(some_above, box, args=args, batch_size=8, **options)
    first = pickle.loads(pickle.dumps(run(max_boxes=2)))
    assert first.holds is None and len(first.undecided) and run(resume=first)
    held = lambda: run(resume=first, max_seconds=0)._checkpoint.state.splits.any()
    assert held()
    monkeypatch.setattr("jaxnsd._search.property.claim._NUMBERING", 2)
    assert not held() and run(resume=first)


def test_kinks_are_split_round_a_long_loop():
    def f(x):
        h = nn.relu(x[:2] + x[2:].sum() / 20)
        return lax.scan(lambda c, _: (abs(c) / 2 + h / 2, h), h, length=20)[0].sum() < 3.9

    assert verify(f, Interval(-np.ones(20), np.ones(20)), batch_size=1)


def hump(x, height):
    return x["a"] * (2 - x["a"]) + jnp.sin(x["b"]).prod() < height


HUMP = {"a": Interval(0, 3), "b": Interval([0, 0], [3, 3]), "name": "kept"}


def test_a_saved_search_resumes_and_its_boxes_hold_the_hard_point():
    first = verify(hump, HUMP, args=(2.001,), max_boxes=4)
    boxes = first.undecided
    assert (boxes["a"].contains(1) & boxes["b"].contains(np.pi / 2).all(1)).any()
    assert "undecided on" in repr(first) and first.stats.stopped_by == "max_boxes"
    done = verify(hump, HUMP, args=(2.001,), resume=pickle.loads(pickle.dumps(first)))
    assert repr(done) == "VerifyResult: holds" and done.stats.boxes > first.stats.boxes
    with pytest.raises(ValueError, match="another search"):
        verify(hump, HUMP, args=(1.9,), resume=first)
    assert verify(hump, HUMP, args=(2.001,), max_seconds=0).holds is None


def test_a_verdict_holds_for_each_value_of_an_interval_in_args(dtype, strict):
    claim = lambda x, height: x * (2 - x) < height
    box = Interval(0, 3, dtype=dtype)
    verdict = lambda *ends: verify(claim, box, args=(Interval(*ends),), max_boxes=8).holds
    assert [verdict(1.5, 2), verdict(0.5, 0.9), verdict(0.5, 2)] == [True, False, None]


def test_another_network_compiles_nothing_on_several_devices(always_compiled, compilations):
    claim = lambda x, model, label: nn.log_softmax(model(x)).argmax() == label
    box, verdicts = Interval.around(np.ones(2), 1e-3), []
    for seed, label in itertools.product(range(2), range(2)):
        model = eqx.nn.MLP(2, 2, 3, 1, key=jax.random.key(seed))
        expected = bool(model(jnp.ones(2)).argmax() == label)
        compilations.clear()
        found = verify(claim, box, args=(model, jnp.int32(label)), devices=jax.devices()[:2])
        verdicts.append((found.holds is expected, seed == 0 or not compilations))
    assert verdicts == [(True, True)] * 4


def test_bad_input():
    with pytest.raises(TypeError, match=r"not bool\[3\]. Join them with `.all\(\)`"):
        verify(lambda x: scores(x) > 0, LINE)
    with pytest.raises(TypeError, match=r"not float32.*Compare it"):
        verify(jnp.sin, LINE)
    with pytest.raises(TypeError, match="one boolean, not None"):
        verify(lambda x: None, LINE)
    with pytest.raises(TypeError, match="takes a VerifyResult"):
        verify(lambda x: x > 0, LINE, resume=find_roots(lambda x: x, LINE))
    with pytest.raises(ValueError, match="unbounded box"):
        verify(lambda x: jnp.sin(x) + jnp.cos(x) < 1.5, Interval(0, np.inf))


@pytest.mark.skipif(not acasxu.data(), reason="ACASXU_DIR is not set")
@pytest.mark.optimised
def test_acas_xu_as_published():
    for p, i in itertools.product((3, 4), range(1, 45, 3)):
        found = verify(acasxu.PROPERTIES[p], acasxu.box(p), args=(acasxu.weights(i),))
        assert found.holds == acasxu.data()["holds"][i, p - 1]
