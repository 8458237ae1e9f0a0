"""Reference problems."""

import itertools

import jax.numpy as jnp
import numpy as np


def kojima_shindo(x):
    x1, x2, x3, x4 = x
    return jnp.stack(
        [
            3 * x1**2 + 2 * x1 * x2 + 2 * x2**2 + x3 + 3 * x4 - 6,
            2 * x1**2 + x1 + x2**2 + 10 * x3 + 2 * x4 - 2,
            3 * x1**2 + x1 * x2 + 2 * x2**2 + 2 * x3 + 9 * x4 - 9,
            x1**2 + 3 * x2**2 + 2 * x3 + 3 * x4 - 3,
        ]
    )


KOJIMA_SHINDO_ROOTS = np.array([[1, 0, 3, 0], [6**0.5 / 2, 0, 0, 0.5]])
KOJIMA_SHINDO_STARTS = np.array([
    [0, 0, 0, 0], [1, 1, 1, 1], [100, 100, 100, 100], [1, 0, 1, 0],
    [1, 0, 0, 0], [0, 1, 1, 0], [0, 1, 0, 1], [1.25, 0, 0, 0.5],
])  # fmt: skip


def obstacle(size):
    """The obstacle, and the function of the membrane that is complementary to the gap."""
    w = np.linspace(0, 1, size)
    inside = (w >= 0.25) & (w <= 0.75)
    floor = np.where(np.outer(inside, inside), -0.02, -1.0)
    load = -np.outer(np.sin(np.pi * w), np.sin(np.pi * w))

    def force(x):
        p = jnp.pad(x, 1)
        laplacian = p[:-2, 1:-1] + p[2:, 1:-1] + p[1:-1, :-2] + p[1:-1, 2:] - 4 * x
        return -laplacian * (size - 1) ** 2 - jnp.asarray(load, x.dtype)

    return floor, force


def dense_example(rng, n, s):
    """Bosse's first example: a, b, Z, L, J, Y."""
    draw = lambda *shape: rng.uniform(-1, 1, shape) / (shape[1] if len(shape) == 2 else 1)
    return draw(s), draw(n), draw(s, n), np.tril(draw(s, s), -1), draw(n, n) + np.eye(n), draw(n, s)


def has_root(a, b, Z, L, J, Y):
    """By trying every piece."""
    for signs in map(np.array, itertools.product([-1, 1], repeat=len(a))):
        system = np.block([[np.eye(len(a)) - L * signs, -Z], [Y * signs, J]])
        if np.all(signs * np.linalg.solve(system, np.concatenate([a, -b]))[: len(a)] >= 0):
            return True
    return False


def linear_program(A, b, c):
    """M and q of the optimality conditions of `max c @ x` with `A @ x <= b` and `x >= 0`."""
    m, n = A.shape
    return np.block([[np.zeros((n, n)), A.T], [-A, np.zeros((m, m))]]), np.concatenate([-c, b])


def klee_minty(n):
    i = np.arange(1.0, n + 1)
    return linear_program(np.tril(2 ** (i[:, None] - i + 1), -1) + np.eye(n), 5**i, 2 ** (n - i))
