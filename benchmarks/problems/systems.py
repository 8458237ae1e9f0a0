"""The systems of Kubica's ADHC paper, Brown's and Eco9, and three whose roots rounding hides.

Each system is written once, for any kind of number: JAX's arrays, or a peer's symbols.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple


class System(NamedTuple):
    """`equations(x, lib)` lists the residuals, where `lib` has `sin`, `cos`, `exp` and `maximum`.

    `paper` is the number of verified boxes, of possible boxes and of bisections that Kubica reports
    in his Tables 4-6.
    """

    equations: Callable
    lo: list[float]
    hi: list[float]
    tol: float | None
    paper: tuple[int, int, int] | None


def puma(x, lib):
    x1, x2, x3, x4, _, x6, x7, x8 = (x[i] for i in range(8))
    return [
        *(x[i] ** 2 + x[i + 1] ** 2 - 1 for i in range(0, 8, 2)),
        0.004731 * x1 * x3
        - 0.3578 * x2 * x3
        - 0.1238 * x1
        - 0.001637 * x2
        - 0.9338 * x4
        + x7
        - 0.3571,
        0.2238 * x1 * x3 + 0.7623 * x2 * x3 + 0.2638 * x1 - 0.07745 * x2 - 0.6734 * x4 - 0.6022,
        x6 * x8 + 0.3578 * x1 + 0.004731 * x2,
        -0.7623 * x1 + 0.2238 * x2 + 0.3461,
    ]


def brent(n):
    def equations(x, lib):
        y = [0.0, *(x[i] for i in range(n)), 20.0]
        triples = zip(y, y[1:], y[2:], strict=False)
        return [3 * b * (c - 2 * b + a) + (c - a) ** 2 / 4 for a, b, c in triples]

    return System(equations, [-1e8] * n, [1e8] * n, 1e-11, (815, 413, 48_650) if n == 10 else None)


def brown(n):
    def equations(x, lib):
        y = [x[i] for i in range(n)]
        return [*(a + sum(y) - (n + 1) for a in y[:-1]), math.prod(y[1:], start=y[0]) - 1]

    return System(equations, [-1e8] * n, [1e8] * n, 1e-8, None)


def eco9(x, lib):
    lagged = lambda k: sum(x[i] * x[i + k] for i in range(8 - k))
    rows = [x[k - 1] + lagged(k) - k / 8 * x[7] for k in range(1, 8)]
    return [*rows, sum(x[i] for i in range(8)) + 1]


def near_triple(x, lib):
    """The real and imaginary parts of a quintic in `x[0] + i x[1]`, by Horner's rule."""
    re, im = x[0] - 5, x[1]
    for c in (-15.11, 65.33, -70.33, 24.109999999999996):
        re, im = re * x[0] - im * x[1] + c, re * x[1] + im * x[0]
    return [re, im]


def hippopede(x, lib):
    return [x[0] ** 2 + x[1] ** 2 - x[2], x[1] ** 2 + x[2] ** 2 - 1.1 * x[2]]


def arm_by_angles(x, lib):
    angles = list(itertools.accumulate(x[i] for i in range(5)))
    return [sum(map(lib.cos, angles)) - 1, sum(map(lib.sin, angles)) - 1, angles[-1] - math.pi / 2]


def arm(x, lib):
    c, s = [x[i] for i in range(4)], [x[i] for i in range(4, 8)]
    return [sum(c) - 1, sum(s), *(a**2 + b**2 - 1 for a, b in zip(c, s, strict=True))]


_PATTERNS = [[1] * 8, [1] * 4 + [-1] * 4, [1] * 6 + [-1] * 2]
HEBB = [[sum(p[i] * p[j] for p in _PATTERNS) * (i != j) for j in range(8)] for i in range(8)]


def hopfield(activation, paper):
    def equations(x, lib):
        inputs = [sum(float(w) * x[j] for j, w in enumerate(row) if w) for row in HEBB]
        return [x[i] - activation(t, lib) for i, t in enumerate(inputs)]

    return System(equations, [-1] * 8, [1] * 8, 1e-6, paper)


def close_pair(x, lib):
    """Two roots 2e-10 apart."""
    return [x[0] * x[0] - 2 * x[0] + 1 - 1e-20]


def nearly_tangent(x, lib):
    """A circle, and a line that cuts it in two points 2e-10 apart."""
    return [x[0] ** 2 + x[1] ** 2 - 25 - 1e-20, 3 * x[0] + 4 * x[1] - 25]


SYSTEMS = {
    "Puma": System(puma, [-1] * 8, [1] * 8, 1e-7, (4, 26, 45)),
    "Brent-5": brent(5),
    "Brent-10": brent(10),
    "Brown-7": brown(7),
    "Eco9": System(eco9, [-100] * 8, [100] * 8, 1e-8, None),
    "Near-triple root": System(near_triple, [-10] * 2, [10] * 2, None, None),
    "Hippopede": System(hippopede, [-1.5, -1, 0], [1.5, 1, 4], 1e-7, (20_494, 170_412, 369_359)),
    "Arm (20)": System(arm_by_angles, [-math.pi / 2] * 5, [math.pi / 2] * 5, 0.02, None),
    "Arm (21)": System(arm, [-1] * 8, [1] * 8, 1 / 64, (2_699, 1_721_914, 2_715_977)),
    "Hopfield, sigmoid": hopfield(lambda t, lib: 1 / (1 + lib.exp(-t)), (1, 2, 28_738)),
    "Hopfield, ReLU": hopfield(lambda t, lib: lib.maximum(t, 0.0), (0, 9, 274)),
    "Hopfield, leaky ReLU": hopfield(lambda t, lib: lib.maximum(t, 0.01 * t), (0, 9, 280)),
}
