"""The interval rule of each operation on arrays. arithmetic/test_enclosure.py has the others."""

import functools

import numpy as np
import pytest

from jaxnsd import interval
from jaxnsd._interval.arithmetic.activations import ACTIVATIONS
from jaxnsd._interval.arithmetic.table import ELEMENTWISE_RULES
from jaxnsd._interval.complex import rectangles
from jaxnsd._interval.interpreter import prepare
from jaxnsd._interval.rules.table import EXPANSIONS, FUNCTIONS, RULES
from jaxnsd._program import trace
from tests.arithmetic.exact import EXACT
from tests.interval.sampling import assert_holds, ends
from tests.tables.arrays import ARRAYS
from tests.tables.rows import (
    NARROW,
    RADIUS,
    THIN,
    assert_all,
    box,
    case_of,
    in_batches,
    on_each,
    points,
    rows,
    values,
)

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("name", EXACT | ARRAYS)
def test_a_case_uses_the_operation_that_it_is_named_after(name):
    case = case_of(name)
    program = trace(case.f, np.zeros(case.size)).program
    ops = [*program.all_ops(), *prepare(program).all_ops()]
    assert name.split()[0] in {op.key for op in ops}


# Their range is overestimated, or is not reached at a corner.
INEXACT = rows(
    {"complex", "conv_general_dilated", "interp", "solve", "triangular_solve", "step"},
    {"cholesky", "det", "slogdet", "eigvalsh", "svdvals", "projectors"},
    {"gather", "dynamic_slice", "scatter", "select_and_gather_add"},
)


@functools.cache
def with_values(name):
    case = case_of(name)
    return case, values(case, points(case, 64))


@pytest.mark.parametrize(
    "name",
    in_batches(
        rows(
            RULES.keys() - ELEMENTWISE_RULES,
            FUNCTIONS.keys() - ACTIVATIONS,
            EXPANSIONS,
            rectangles.RULES,
        )
    ),
)
def test_values(name, quick):
    case, exact = with_values(name)
    bounds = on_each(interval(case.f), box(case), jit=quick)
    assert_holds(bounds, exact, slack=0)
    lo, hi = ends(bounds)
    excess = np.maximum(exact.min(1) - lo, hi - exact.max(1))
    assert_all(excess[THIN] < 1e-12, lo, hi)
    assert bounds.is_continuous[THIN].all()
    assert_all(excess[NARROW] < RADIUS, excess[NARROW])
    if name not in INEXACT:
        assert_all(excess < 1e-12, lo, hi, excess)
