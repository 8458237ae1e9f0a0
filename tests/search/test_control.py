"""Limits, resuming, devices, output and bad input."""

import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnsd import Interval, find_minimum, find_roots
from jaxnsd._search import loop
from jaxnsd._search.batches import Batches
from jaxnsd._search.minimum.bounds import bound_step
from jaxnsd._search.problem import pose
from jaxnsd._search.roots.newton import newton_step
from jaxnsd._search.shaving import shave_step
from tests.search.checks import assert_all_verified, assert_sound, holders, is_covered

BOX = Interval(0.25, 300.25)
ROOTS = [k * np.pi for k in range(1, 96)]
LOWEST = [(2 * k + 1.5) * np.pi for k in range(48)]


def wave(x, phase=0.0):
    return jnp.sin(x + phase)


def roots(**options):
    return find_roots(wave, BOX, args=(0.0,), **options)


def minimum(**options):
    return find_minimum(wave, BOX, args=(0.0,), **options)


def assert_holds_minimum(result):
    assert -1 in result.value and all(holders(result.boxes, x) for x in LOWEST)


@pytest.mark.parametrize("limit", [{"max_boxes": 1}, {"max_boxes": 40}, {"max_seconds": 0}])
def test_a_search_cut_short_loses_nothing_and_resumes(limit):
    partial = roots(**limit)
    assert not partial.complete and partial.stats.stopped_by in limit
    assert len(partial.verified) + len(partial.possible) <= limit.get("max_boxes", 1)
    assert "resume=" in repr(partial)
    assert_sound(partial, ROOTS)
    assert_all_verified(roots(resume=pickle.loads(pickle.dumps(partial))), ROOTS)


@pytest.mark.parametrize("limit", [{"max_boxes": 1}, {"max_seconds": 0}])
def test_a_minimum_cut_short_is_enclosed_and_resumes(limit):
    partial = minimum(**limit)
    assert not partial.complete and partial.stats.stopped_by in limit
    assert_holds_minimum(partial)
    result = minimum(resume=partial)
    assert result.complete and result.value.width <= 1e-5 and len(result.boxes) == len(LOWEST)
    assert_holds_minimum(result)


def test_ctrl_c_at_any_step_loses_nothing(monkeypatch):
    original, calls = Batches.__call__, []

    def interrupted(*args):
        calls.append(None)
        if len(calls) == moment:
            raise KeyboardInterrupt
        return original(*args)

    monkeypatch.setattr(Batches, "__call__", interrupted)
    moment = 0
    roots()
    outcomes = set()
    for moment in range(1, len(calls) + 1, 2):  # noqa: B007
        calls.clear()
        partial = roots()
        outcomes.add((partial.complete, partial.stats.stopped_by))
        assert all(holders(partial.verified, x) + holders(partial.possible, x) for x in ROOTS[::9])
        assert len(roots(resume=partial).verified) == len(ROOTS)
    assert outcomes == {(False, "Ctrl-C"), (True, None)}


def test_resuming_with_a_finer_tolerance():
    coarse = roots(tol=50.0)
    assert coarse.complete and len(coarse.verified) < len(ROOTS)
    assert_all_verified(roots(tol=1e-4, resume=coarse), ROOTS)
    assert minimum(tol=1e-5, resume=minimum(tol=0.5)).value.width <= 1e-5


def test_only_the_same_search_resumes():
    earlier = roots(max_seconds=0)
    for f, box, phase in (wave, BOX, 1.0), (wave, Interval(0, 1), 0.0), (jnp.add, BOX, 0.0):
        with pytest.raises(ValueError, match="another search"):
            find_roots(f, box, args=(phase,), resume=earlier)
    with pytest.raises(TypeError, match="takes a MinimumResult"):
        minimum(resume=earlier)


def test_a_second_search_compiles_nothing(caplog):
    roots(), minimum()
    box = Interval(0, 7)
    with jax.log_compiles():
        result = find_roots(lambda x, p: jnp.sin(x + p), box, args=(1.0,), tol=1e-3)
        find_minimum(wave, box, args=(1.0,), max_boxes=999)
    assert "Compiling" not in caplog.text
    assert_all_verified(result, [np.pi - 1, 2 * np.pi - 1])


def test_progress_shows_only_when_watched(capsys, monkeypatch):
    monkeypatch.setattr(loop, "_QUIET_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    roots()
    assert capsys.readouterr() == ("", "")
    roots(progress=True)
    assert "find_roots" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    minimum()
    assert "find_minimum" in capsys.readouterr().err
    minimum(progress=False)
    assert capsys.readouterr() == ("", "")


def test_results_print_briefly():
    lines = str(roots()).splitlines()
    assert lines[0] == "RootsResult: 95 verified, 0 possible, complete" and len(lines) == 6
    assert str(minimum()).startswith("MinimumResult: minimum in [-1, ")


def test_boxes_spread_over_devices():
    assert len(jax.devices()) == 4
    assert_all_verified(roots(devices=jax.devices(), batch_size=10), ROOTS)
    result = minimum(devices=jax.make_mesh((2, 2), ("a", "b")), batch_size=10)
    assert result.complete
    assert_holds_minimum(result)
    batches = Batches(pose("test", [wave], BOX, (0.0,)), 12, jax.devices())
    seen = []
    step = lambda *args: seen.append(shave_step(*args)) or seen[0]
    batches(step, np.ones((2, 1, 5), np.float32), 1, np.zeros((2, 1), np.float32))
    assert [shard.data.shape for shard in seen[0].addressable_shards] == [(2, 1, 3)] * 4


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_steps_lower_for_accelerators(platform):
    f, g = lambda x: abs(x).sum(), lambda x: x[:2] - x[1:] ** 2
    problem = pose("test", [f, g], Interval([0, 0, 0], [1, 1, 1]), ())
    batches = Batches(problem, None, None)

    def steps(boxes):
        boxes = shave_step(batches, boxes, 3, np.zeros((2, 3), np.float32))
        bounds = bound_step(batches, boxes, problem.domain, np.float32(1), True)
        return bounds, newton_step(batches, boxes, np.ones((3, 1), bool))

    traced = jax.jit(steps).trace(np.repeat(problem.domain, 64, -1))
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert "callback" not in text and products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("search", [find_roots, find_minimum])
@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"tol": 1e-12}, ValueError, "jax_enable_x64"),
        ({"tol": 0}, ValueError, "positive"),
        ({"tol": np.nan}, ValueError, "positive"),
        ({"max_boxes": 0}, ValueError, "max_boxes"),
        ({"max_seconds": -1}, ValueError, "max_seconds"),
        ({"batch_size": 1.5}, ValueError, "batch_size"),
        ({"devices": 4}, TypeError, "jax.devices"),
        ({"args": 0.0}, TypeError, "tuple"),
        ({"f": 3}, TypeError, "takes a function"),
        ({"f": lambda x, _: x > 0}, TypeError, "real floats"),
        ({"f": lambda x, _: ()}, (TypeError, ValueError), "returns"),
        ({"box": (0, 1)}, TypeError, "Interval"),
        ({"box": Interval(0, 1, dtype="int32")}, TypeError, "floats"),
    ],
)
def test_bad_input(search, changes, error, message):
    with pytest.raises(error, match=message):
        search(**{"f": wave, "box": BOX, "args": (0.0,)} | changes)


def test_a_search_under_jit_is_refused():
    with pytest.raises(TypeError, match="cannot run under `jit`"):
        jax.jit(lambda p: find_roots(wave, BOX, args=(p,)))(1.0)


def test_resuming_with_narrower_pieces():
    f, box = lambda x: x[0] - x[1] / 2, Interval([-1, -1], [1, 1])
    coarse = find_roots(f, box)
    fine = find_roots(f, box, max_width=0.1, resume=coarse)
    assert coarse.verified.width.max() > 1 and fine.complete and fine.verified.width.max() <= 0.1
    assert is_covered(fine, np.linspace([-0.5, -1], [0.5, 1], 257)).all()


def test_a_tolerance_for_roots_that_is_lost_in_rounding_is_reported():
    with pytest.warns(RuntimeWarning, match="more than `tol`"):
        result = find_roots(wave, Interval(-1, 1), args=(Interval(-1e-3, 1.6),), tol=1e-6)
    assert holders(result.possible, 0) and holders(result.possible, -1)
