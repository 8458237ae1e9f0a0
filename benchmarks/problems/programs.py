"""Published problems of global minimisation, each written once for JAX's arrays or SCIP's symbols.

HS is the collection of Hock and Schittkowski (1981), and `ex` the handbook of Floudas and others
(1999), as GLOBALLib numbers it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple


class Program(NamedTuple):
    """`formulas(x, lib)` gives the objective, a list that is at most 0, and a list that is 0."""

    formulas: Callable
    lo: list[float]
    hi: list[float]
    minimum: float


def rosenbrock(x, lib):
    terms = (100 * (x[i + 1] - x[i] ** 2) ** 2 + (1 - x[i]) ** 2 for i in range(len(x) - 1))
    return sum(terms), [], []


def trid(x, lib):
    n = len(x)
    return (
        sum((x[i] - 1) ** 2 for i in range(n)) - sum(x[i] * x[i + 1] for i in range(n - 1)),
        [],
        [],
    )


def styblinski_tang(x, lib):
    return sum(x[i] ** 4 - 16 * x[i] ** 2 + 5 * x[i] for i in range(len(x))) / 2, [], []


def michalewicz(x, lib):
    terms = (lib.sin(x[i]) * lib.sin((i + 1) / math.pi * x[i] ** 2) ** 20 for i in range(len(x)))
    return -sum(terms), [], []


def ex4_1_8(v, lib):
    x, y = v
    return y**2 - 7 * y - 12 * x, [], [2 - 2 * x**4 - y]


def ex4_1_9(v, lib):
    x, y = v
    first = 2 * x**4 - 8 * x**3 + 8 * x**2 + 2
    second = 4 * x**4 - 32 * x**3 + 88 * x**2 - 96 * x + 36
    return -x - y, [y - first, y - second], []


def ex2_1_1(x, lib):
    gains, costs = [42, 44, 45, 47, 47.5], [20, 12, 11, 7, 4]
    objective = sum(c * x[i] - 50 * x[i] ** 2 for i, c in enumerate(gains))
    return objective, [sum(a * x[i] for i, a in enumerate(costs)) - 40], []


def ex2_1_3(x, lib):
    objective = sum(5 * x[i] - 5 * x[i] ** 2 for i in range(4)) - sum(x[i] for i in range(4, 13))
    pairs = [2 * x[i] + 2 * x[j] + x[9 + i] + x[9 + j] - 10 for i, j in ((0, 1), (0, 2), (1, 2))]
    caps = [x[9 + i] - 8 * x[i] for i in range(3)]
    needs = [x[9 + i] - 2 * x[3 + 2 * i] - x[4 + 2 * i] for i in range(3)]
    return objective, pairs + caps + needs, []


def ex3_1_3(x, lib):
    centres, weights = [2, 2, 1, 4, 1, 4], [25, 1, 1, 1, 1, 1]
    objective = -sum(
        w * (x[i] - c) ** 2 for i, (c, w) in enumerate(zip(centres, weights, strict=True))
    )
    curved = [4 - (x[2] - 3) ** 2 - x[3], 4 - (x[4] - 3) ** 2 - x[5]]
    flat = [x[0] - 3 * x[1] - 2, x[1] - x[0] - 2, x[0] + x[1] - 6, 2 - x[0] - x[1]]
    return objective, curved + flat, []


def haverly(v, lib):
    """The pooling problem, ex5_2_2 case 1."""
    x, y, a, b, px, py, cx, cy, sulphur = v
    objective = 6 * a + 16 * b + 10 * (cx + cy) - 9 * x - 15 * y
    limits = [sulphur * px + 2 * cx - 2.5 * x, sulphur * py + 2 * cy - 1.5 * y]
    flows = [px + py - a - b, x - px - cx, y - py - cy, sulphur * (px + py) - 3 * a - b]
    return objective, limits, flows


def hs71(v, lib):
    a, b, c, d = v
    return a * d * (a + b + c) + c, [25 - a * b * c * d], [a**2 + b**2 + c**2 + d**2 - 40]


def hs78(v, lib):
    a, b, c, d, e = v
    sphere = a**2 + b**2 + c**2 + d**2 + e**2 - 10
    return a * b * c * d * e, [], [sphere, b * c - 5 * d * e, a**3 + b**3 + 1]


def hs100(v, lib):
    a, b, c, d, e, f, g = v
    objective = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    objective += 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g
    limits = [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]
    return objective, limits, []


PROGRAMS = {
    "Rosenbrock, n = 10": Program(rosenbrock, [-5] * 10, [10] * 10, 0),
    "Trid, n = 10": Program(trid, [-100] * 10, [100] * 10, -210),
    "Styblinski-Tang, n = 20": Program(styblinski_tang, [-5] * 20, [5] * 20, -783.3233141),
    "Michalewicz, n = 10": Program(michalewicz, [0] * 10, [math.pi] * 10, -9.6601517),
    "ex2_1_1": Program(ex2_1_1, [0] * 5, [1] * 5, -17),
    "ex2_1_3": Program(ex2_1_3, [0] * 13, [1] * 9 + [100] * 3 + [1], -15),
    "ex3_1_3": Program(ex3_1_3, [0, 0, 1, 0, 1, 0], [6, 6, 5, 6, 5, 10], -310),
    "ex4_1_8": Program(ex4_1_8, [0, 0], [2, 3], -16.7388932),
    "ex4_1_9": Program(ex4_1_9, [0, 0], [3, 4], -5.5080133),
    "Haverly's pool": Program(haverly, [0] * 8 + [1], [100, 200] + [500] * 6 + [3], -400),
    "HS71": Program(hs71, [1] * 4, [5] * 4, 17.0140173),
    "HS78": Program(hs78, [-2.3] * 2 + [-3.2] * 3, [2.3] * 2 + [3.2] * 3, -2.9197004),
    "HS100": Program(hs100, [-10] * 7, [10] * 7, 680.6300574),
}


def arguments(program, lib):
    """The objective, and the keywords for its constraints, as `find_minimum` takes them."""
    part = lambda i: lambda x: program.formulas(x, lib)[i]
    return part(0), {"constraints": part(1), "equalities": part(2)}
