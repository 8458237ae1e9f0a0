"""Large sparse equations, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO, BCSR
from jax.scipy.signal import convolve2d
from scipy import sparse
from scipy.sparse.linalg import spsolve

from benchmarks.problems import put
from benchmarks.problems.obstacle import active_set
from jaxnsd import RESULTS, newton, solve_complementarity
from jaxnsd._program import trace
from jaxnsd._solve.linear import detect, guess, system_of

from ..quick import on_host, quick_jit

SIDE = 20
N = SIDE**2
ORDER = np.random.default_rng(0).permutation(N)
LINE = sparse.diags([-1.0, 3.0, -1.5], [-1, 0, 1], shape=(SIDE, SIDE))
GRID = sparse.kronsum(LINE, LINE).tocsr()
STENCIL = np.array([[0, -1.5, 0], [-1, 6, -2], [0, -1, 0]], np.float32)


def stored(kind):
    with jax.ensure_compile_time_eval():
        return kind.from_scipy_sparse(GRID)


def chain(x):
    p = jnp.pad(x, 1)
    return 3 * x - p[:-2] - 1.5 * p[2:]


# A linear function, the most products that its entries may take, and whether it is a chain.
PATTERNS = {
    "slices": (chain, 3, True),
    "rows and columns in two orders": (lambda x: chain(x[ORDER])[::-1], 5, True),
    "periodic": (lambda x: 3 * x - jnp.roll(x, 1) - 1.5 * jnp.roll(x, -1), 5, False),
    "convolution": (lambda x: convolve2d(x.reshape(SIDE, -1), STENCIL, "same").ravel(), 7, False),
    "a dense row and column": (lambda x: (chain(x) + x[7] / 9).at[0].add(x.mean()), 6, False),
    "dense storage": (lambda x: GRID.toarray().astype(x.dtype) @ x, 7, False),
    "BCOO": (lambda x: x @ stored(BCOO), 7, False),
    "BCSR": (lambda x: stored(BCSR) @ x, 7, False),
}


def structure_of(f, x):
    program, consts, _ = trace(f, x)
    return detect(program, consts)


@pytest.mark.parametrize("name", PATTERNS)
def test_patterns_are_found_and_factored(name):
    (f, sweeps, is_chain), b = PATTERNS[name], np.cos(np.arange(N, dtype=np.float32))
    structure, _ = structure_of(f, b)
    assert len(structure.columns) + len(structure.long_rows) <= sweeps
    assert (structure.chain is not None) == is_chain

    def solve(structure, b):
        return system_of(f, b, structure).solve(b), jax.jacfwd(f)(b)

    structure = jax.tree.map(lambda x: x if x.ndim else 0 * x, structure)  # With no patience.
    (x, is_solved, is_factored), matrix = on_host(solve)(structure, b)
    assert is_solved and is_factored
    np.testing.assert_allclose(x, np.linalg.solve(matrix, b), atol=1e-5)


@pytest.mark.parametrize(
    "f", [jnp.cumsum, lambda x: x - x.mean(), lambda x: jnp.abs(x[:, None] - x).sum(0), jnp.sort]
)
def test_a_dense_pattern_is_given_up_before_it_fills_the_memory(f):
    assert structure_of(f, np.zeros(50_000, np.float32)) == (None, False)


def test_a_wrong_guess_is_noticed():
    @quick_jit
    def solve(A, b):
        product = lambda x: A @ x
        structure = guess(product, b, 10**9)
        return system_of(product, b, structure).solve(b)

    A, b = GRID.toarray().astype(np.float32), np.ones(N, np.float32)
    for entry in (0, 1):
        A[100, 300] = entry
        x, is_solved, is_factored = solve(A, b)
        assert is_solved and is_factored == (not entry)
        np.testing.assert_allclose(x, np.linalg.solve(A, b), rtol=1e-3)


def test_american_put_in_time(dtype):
    data = put.data(1999, 0.25)
    bands, payoff, edge = (x.astype(dtype) for x in data)

    def step(value, _):
        args = bands, value + edge
        solution = solve_complementarity(put.defect, value, lower=payoff, args=args, throw=False)
        return solution.value, solution

    value, solutions = quick_jit(lambda x: lax.scan(step, x, length=4))(payoff)
    assert solutions.success.all() and value.dtype == dtype
    exact = put.active_set_solver(*data, 4)()
    np.testing.assert_allclose(value, exact, atol=100 * np.finfo(dtype).eps ** 0.75)


def test_a_traced_matrix_under_vmap_and_grad(x64, strict):
    n, rng = 1100, np.random.default_rng(0)
    ring = sparse.diags([-1.0, -1.01, 2.0101, -1.0, -1.01], [1 - n, -1, 0, 1, n - 1], shape=(n, n))
    ring, weights = ring.tocsr(), rng.normal(size=n)
    loads = np.sin(np.outer([1, 2], np.arange(n)) * 2 * np.pi / n) - 0.3

    def total(load, A):
        x = solve_complementarity(lambda x: A @ x - load, 0 * load, throw=False).value
        return weights @ x, x

    solve = quick_jit(jax.vmap(jax.grad(total, has_aux=True), (0, None)))
    for load, gradient, x in zip(loads, *solve(loads, BCOO.from_scipy_sparse(ring)), strict=True):
        exact, slope = active_set(ring, load, 0 * load, 0 * load), np.zeros(n)
        free = exact > 0
        slope[free] = spsolve(ring[free][:, free].T, weights[free])
        np.testing.assert_allclose(x, exact, rtol=1e-9, atol=1e-9)
        np.testing.assert_allclose(gradient, slope, rtol=1e-8, atol=1e-8)


def test_singular_pieces(x64):
    def solve(load, slope):
        def f(x):
            p = jnp.pad(x["u"], 1, "edge")
            return 2 * x["u"] - p[:-2] - p[2:] - load, slope * x["v"] + jax.nn.relu(x["v"]) - 1

        return newton(f, {"u": 0 * load, "v": -jnp.ones(3)}, throw=False)

    solve, load = on_host(solve), np.cos(np.arange(N) * 2 * np.pi / N)
    solution = solve(load, 0.0)
    assert solution.success and np.allclose(solution.value["v"], 1)
    np.testing.assert_allclose(np.diff(solution.value["u"]), -np.cumsum(load)[:-1], atol=1e-7)
    assert solve(load + 1, 1.0).result == RESULTS.singular


@pytest.mark.parametrize("name", ["slices", "periodic"])
def test_accelerators_get_no_callback(name):
    solve = lambda x: newton(lambda x: PATTERNS[name][0](x) - 1, x, throw=False)
    traced = jax.jit(solve).trace(jnp.ones(2000))
    for platform in ("cuda", "tpu"):
        assert "callback" not in traced.lower(lowering_platforms=(platform,)).as_text()


def test_an_exported_solve_needs_no_callback():
    def f(u):
        p = jnp.pad(u, 1)
        around = p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2]
        return jnp.minimum(u + 0.05, 4 * u - around + 0.01)

    solve = jax.jit(lambda start: newton(f, start, throw=False).value)
    start = jnp.zeros((20, 20), "float32")
    assert abs(f(jax.export.export(solve)(start).call(start))).max() < 1e-6
