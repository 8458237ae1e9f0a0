import subprocess
import sys

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import jaxnsd
from jaxnsd import Interval, plot

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


@pytest.fixture
def ax():
    return FigureCanvasAgg(Figure()).figure.subplots()


def corners(collection):
    """Rows of (left, bottom, right, top)."""
    return np.array([path.get_extents().extents for path in collection.get_paths()])


def line(ax, label):
    (found,) = [x for x in ax.lines if x.get_label() == label]
    return found.get_xydata().T


def labels(ax):
    return ax.get_legend_handles_labels()[1]


def is_painted(ax, x, y):
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    column, row = ax.transData.transform((x, y)).astype(int)
    return bool((pixels[row, column, :3] < 250).any())


def test_boxes_are_projected_through_a_pytree(ax):
    lo = np.arange(8.0).reshape(2, 2, 2)
    rows = {"a": Interval([10, 20], [11, 22]), "b": Interval(lo, lo + 0.5), "c": None}
    assert plot.boxes(rows, (-1, 0), ax=ax, label="mine") is ax
    assert corners(ax.collections[0]).tolist() == [[3, 10, 3.5, 11], [7, 20, 7.5, 22]]
    assert ax.dataLim.extents.tolist() == [3, 10, 7.5, 22]
    assert labels(ax) == ["mine"]


def test_a_tiny_box_is_a_dot_until_it_can_be_seen(ax):
    plot.boxes(Interval.around([[0, 0]], 1e-6), ax=ax)
    ax.set(xlim=(-1, 1), ylim=(-1, 1))
    assert is_painted(ax, 0, 0) and not is_painted(ax, 0.1, 0)
    assert ax.lines[0].get_markevery() == [0]
    ax.set(xlim=(-2e-6, 2e-6), ylim=(-2e-6, 2e-6))
    assert is_painted(ax, 5e-7, 5e-7) and ax.lines[0].get_markevery() == []


def test_an_unbounded_box_runs_off_the_picture(ax):
    plot.boxes(Interval([[0, 0], [2, -np.inf]], [[1, 1], [np.inf, 0.5]]), ax=ax)
    assert ax.dataLim.extents.tolist() == [0, 0, 2, 1]
    ax.set(xlim=(0, 50), ylim=(-50, 5))
    assert is_painted(ax, 45, -45) and not is_painted(ax, 45, 3)


def test_empty_boxes_are_left_out(ax):
    rows = jaxnsd.interval(jnp.sqrt)(Interval([[1, 1, -2], [0, 0, 0]], [[4, 4, -1], [1, 1, 1]]))
    plot.boxes(rows[:0], ax=ax)
    plot.boxes(rows[:1], ax=ax)
    assert not ax.collections
    plot.boxes(rows, ax=ax)
    np.testing.assert_allclose(corners(ax.collections[0]), [[0, 0, 1, 1]], atol=1e-5)


def test_the_boxes_of_a_root_search(ax):
    """A simple root at (1, 0), and one at (-1, 0) whose kink leaves it unproved."""
    f = lambda x: jnp.array([jnp.minimum(abs(x[0] + 1), 1 - x[0]), x[1]])
    plot.boxes(jaxnsd.find_roots(f, Interval([-2, -2], [2, 2])), ax=ax)
    assert labels(ax) == ["verified", "possible"]
    for collection, x in zip(ax.collections, (1, -1), strict=True):
        np.testing.assert_allclose(corners(collection), [[x, 0, x, 0]], atol=1e-3)


def test_the_boxes_of_a_minimum_search(ax):
    f = lambda x: abs(x - jnp.array([1, -0.5])).sum()
    plot.boxes(jaxnsd.find_minimum(f, Interval([-2, -2], [2, 2])), ax=ax)
    assert labels(ax) == ["minimisers"]
    np.testing.assert_allclose(corners(ax.collections[0]), [[1, -0.5, 1, -0.5]], atol=1e-2)


def test_enclosures_by_two_methods(ax, strict):
    f = lambda x, c: x * (c - x)
    for method in "interval", "slope1":
        assert plot.enclosure(f, Interval(0, 2), method, args=(2.0,), pieces=2, ax=ax) is ax
    assert labels(ax) == ["interval", "f", "slope1"]
    plain, sloped = ax.collections
    np.testing.assert_allclose(corners(plain), [[0, 0, 1, 2], [1, 0, 2, 2]], atol=1e-5)
    np.testing.assert_allclose(corners(sloped), [[0, 0, 1, 1.5], [1, 0, 2, 1.5]], atol=1e-5)
    assert (plain.get_edgecolor() != sloped.get_edgecolor()).any()
    x, y = line(ax, "f")
    np.testing.assert_allclose(y, x * (2 - x), atol=1e-6)


def test_a_pole_is_not_bridged_and_does_not_set_the_scale(ax):
    plot.enclosure(lambda x: 1 / x, Interval(-3, 3), pieces=3, ax=ax)
    x, y = line(ax, "f")
    assert np.isnan(y[abs(x) < 1]).all() and np.isfinite(y[abs(x) >= 1]).all()
    assert max(map(abs, ax.get_ylim())) < 1.5
    assert is_painted(ax, 0.3, 0.9) and is_painted(ax, 0.3, -0.9) and not is_painted(ax, 2, -0.5)


def test_nothing_is_drawn_outside_the_domain(ax):
    plot.enclosure(jnp.sqrt, Interval(-6, 3), pieces=3, ax=ax)
    assert corners(ax.collections[0])[:, 0].min() >= -3


def test_an_enclosure_of_integers(ax):
    plot.enclosure(lambda x: (x > 0.5).astype(int), Interval(-1, 1), pieces=2, ax=ax)
    assert corners(ax.collections[0]).tolist() == [[-1, 0, 0, 0], [0, 0, 1, 1]]


def test_the_model_and_the_tangent(ax, dtype, strict):
    f = lambda x, c: abs(x * x - c)[None]
    assert plot.model(f, 2, Interval(0, 3), args=(1.0,), ax=ax) is ax
    x, y = line(ax, "abs-linear model")
    assert (x[0], x[-1]) == (0, 3)
    np.testing.assert_allclose(y, abs(4 * x - 5), atol=1e-5)
    np.testing.assert_allclose(line(ax, "tangent")[1], 4 * x - 5, atol=1e-5)
    np.testing.assert_allclose(line(ax, "f")[1], abs(x * x - 1), atol=1e-5)
    assert ax.get_ylim()[0] > -1


def test_the_current_axes_are_the_default():
    figure, ax = plt.subplots()
    assert plot.model(abs, 1, Interval(-1, 1), tangent=False) is ax
    assert labels(ax) == ["f", "abs-linear model"]
    plt.close(figure)


@pytest.mark.parametrize(
    ("draw", "error", "message"),
    [
        (lambda: plot.boxes(np.zeros((3, 2))), TypeError, "draws Intervals"),
        (lambda: plot.boxes(Interval(0, 1)), ValueError, "leading axis"),
        (lambda: plot.boxes(Interval([0, 0], 1)), ValueError, r"box\[None\]"),
        (lambda: plot.boxes(Interval([[0, 0]], 1), (0, 2)), ValueError, "2 coordinates"),
        (lambda: plot.boxes(Interval([[0, 0]], 1), 0), ValueError, "must name two"),
        (lambda: plot.enclosure(abs, (0, 1)), TypeError, "must be an Interval"),
        (lambda: plot.enclosure(abs, Interval(0, np.inf)), ValueError, "bounded"),
        (lambda: plot.enclosure(abs, Interval([0, 0], 1)), ValueError, "one bounded"),
        (lambda: plot.enclosure(abs, Interval(0, 1), pieces=0), ValueError, "at least 1"),
        (lambda: plot.enclosure(abs, Interval(0, 1), "exact"), ValueError, "no method"),
        (lambda: plot.enclosure(lambda x: [x, x], Interval(0, 1)), TypeError, "one real number"),
        (lambda: plot.model(abs, [0, 0], Interval(0, 1)), ValueError, "must be a scalar"),
    ],
)
def test_bad_input_opens_no_figure(draw, error, message):
    before = plt.get_fignums()
    with pytest.raises(error, match=message):
        draw()
    assert plt.get_fignums() == before


def test_only_plot_needs_matplotlib():
    hide = "import sys; sys.modules['matplotlib'] = None"
    code = f"{hide}; import jaxnsd; print('fine'); import jaxnsd.plot"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout == "fine\n"
    assert "`jaxnsd.plot` needs matplotlib" in result.stderr
