"""Draw the README's picture, docs/overview.png, with `jaxnsd.plot`."""

from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxnsd
from jaxnsd import Interval, plot


def zigzag(x):
    return jnp.minimum(jnp.abs(jnp.exp(x) - 1), jnp.cos(x))


def wave(x):
    return jnp.abs(x**2 - 1) - x**2 + jnp.abs(x) + jnp.sin(3 * x) / 4


def heart(point):
    x, y = point
    return x**2 + (1.25 * y - 0.8 * jnp.abs(x)) ** 2 - 1


def main():
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10.5, 3.2), layout="constrained")

    plot.model(zigzag, 0.2, Interval(-0.4, 1), ax=left).set_title("A model that keeps the kinks")

    span = Interval(-1.6, 1.6)
    plot.enclosure(wave, span, "interval", pieces=14, ax=middle, color="C1", label="interval(f)")
    plot.enclosure(wave, span, "best", pieces=14, ax=middle, color="C0", label="bound(f)")
    middle.set(title="Bounds that are proved", ylim=(-1, 1.7))

    curve = jaxnsd.find_roots(heart, Interval([-2, -2], [2, 2]), tol=1e-2, max_width=0.15)
    plot.boxes(curve, ax=right).set_title("Every solution of an equation")

    for ax, place in (left, "upper left"), (middle, "lower center"), (right, "center"):
        ax.legend(loc=place, frameon=False)
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(Path(__file__).resolve().parents[1] / "docs" / "overview.png", dpi=100)


if __name__ == "__main__":
    main()
