"""An American put by implicit finite differences, in JAX and in SciPy.

The strike is 100, the volatility 0.2 and the interest rate 0.05. Prices run from 0 to 400.
"""

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from benchmarks.problems.obstacle import active_set


def data(nodes, dt):
    """The three diagonals of one step of length `dt`, the payoff, and the boundary's term."""
    i = np.arange(1.0, nodes + 1)
    diffusion, drift = dt * 0.02 * i**2, dt * 0.025 * i
    bands = np.stack([drift - diffusion, 1 + 2 * diffusion + 0.05 * dt, -drift - diffusion])
    return bands, np.maximum(100 - 400 * i / (nodes + 1), 0), -100 * bands[0] * (i == 1)


def defect(x, bands, known):
    """What is complementary to the value less the payoff."""
    p = jnp.pad(x, 1)
    return bands[0] * p[:-2] + bands[1] * x + bands[2] * p[2:] - known


def active_set_solver(bands, payoff, edge, steps):
    """Each step starts from the value after the last. The matrix is assembled beforehand."""
    matrix = sparse.diags([bands[0, 1:], bands[1], bands[2, :-1]], [-1, 0, 1]).tocsr()

    def solve():
        value = payoff
        for _ in range(steps):
            value = active_set(matrix, value + edge, payoff, value)
        return value

    return solve
