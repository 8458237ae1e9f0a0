"""Badly scaled equations and unknowns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from benchmarks.problems import put
from jaxnsd import newton, solve_complementarity

from ..quick import on_host, quick_jit
from .problems import klee_minty, linear_program

SOLVERS = {
    "bounds": lambda M, q: solve_complementarity(lambda z: M @ z + q, 0 * q, throw=False),
    "minimum": lambda M, q: newton(lambda z: jnp.minimum(z, M @ z + q), 0 * q, throw=False),
}


@pytest.mark.parametrize("form", SOLVERS)
def test_linear_programs(form, x64):
    solve, rng = quick_jit(SOLVERS[form]), np.random.default_rng(0)
    solution = solve(*klee_minty(20))
    assert solution.success
    np.testing.assert_allclose(solution.value[:20], 5.0**20 * (np.arange(20) == 19), 1e-13, 1e-10)
    for _ in range(3):
        A, b, c = rng.uniform(size=(15, 25)), rng.uniform(1, 2, 15), rng.uniform(size=25)
        (M, q), (rows, columns) = linear_program(A, b, c), 10 ** rng.uniform(-6, 6, (2, 40))
        solution = solve(rows[:, None] * M * columns, rows * q)
        assert solution.success
        np.testing.assert_allclose((columns * solution.value)[:25], linprog(-c, A, b).x, atol=1e-7)
    # With no upper limit on x, there is no optimum.
    M, q = linear_program(-A, b, c)
    assert not solve(rows[:, None] * M * columns, rows * q).success


@pytest.mark.parametrize(("n", "linear_solver"), [(30, None), (30, "iterative"), (500, None)])
def test_roots_and_derivatives_do_not_depend_on_units(n, linear_solver, x64):
    bands, known, _ = put.data(n, 0.1)
    rows, columns = 10 ** np.random.default_rng(0).uniform(-8, 8, (2, n))

    def root(factor):
        f = lambda x: rows * put.defect(columns * x, bands, factor * known)
        return columns * newton(f, np.zeros(n), linear_solver=linear_solver, throw=False).value

    matrix = np.diag(bands[0, 1:], -1) + np.diag(bands[1]) + np.diag(bands[2, :-1], 1)
    for found in on_host(lambda t: jax.jvp(root, (t,), (t,)))(np.float64(1)):
        np.testing.assert_allclose(found, np.linalg.solve(matrix, known), atol=1e-7)


def test_a_tiny_equation_in_a_tiny_unknown_is_not_taken_for_solved(x64):
    f = lambda x: jnp.stack([1e-14 * ((1e14 * x[0]) ** 2 - 4), x[1] ** 2 - 2])
    solution = on_host(lambda x: newton(f, x, throw=False))(np.array([1e-12, 1.0]))
    assert solution.success
    np.testing.assert_allclose(solution.value, [2e-14, 2**0.5], rtol=1e-4)


@pytest.mark.parametrize("tol", [None, 1e-3])
def test_a_curved_valley_between_unequal_equations(tol, x64):
    """Powell's badly scaled function, in worse units."""
    rows = np.array([1e9, 1e2])
    g = lambda x: jnp.stack([1e4 * x[0] * x[1] - 1, jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001])
    solve = lambda x: newton(lambda x: rows * g(x), x, tol=tol, max_steps=50, throw=False)
    solution = on_host(solve)(np.array([0.0, 1.0]))
    assert solution.success and solution.stats["residual"] <= 1e-3
    np.testing.assert_allclose(solution.value, [1.098159e-5, 9.106146], rtol=2e-2 if tol else 1e-6)
