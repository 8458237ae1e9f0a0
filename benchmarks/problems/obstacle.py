"""Bosse's obstacle problem on a square grid, in JAX and in SciPy."""

import jax.numpy as jnp
import numpy as np
from scipy import sparse


def data(size):
    """The obstacle and the load."""
    w = np.linspace(0, 1, size)
    inside = (w >= 0.25) & (w <= 0.75)
    wave = np.sin(np.pi * w)
    return np.where(np.outer(inside, inside), -0.02, -1.0), -np.outer(wave, wave)


def residual(x, floor, load, stiffness):
    p = jnp.pad(x, 1)
    laplacian = p[:-2, 1:-1] + p[2:, 1:-1] + p[1:-1, :-2] + p[1:-1, 2:] - 4 * x
    return jnp.minimum(x - floor, -stiffness * laplacian - load)


def active_set(matrix, load, floor, x):
    """The loop that one would write with SciPy, for `min(x - floor, matrix @ x - load) = 0`."""
    from scipy.sparse.linalg import spsolve

    contact = None
    while not np.array_equal(contact, contact := x - floor < matrix @ x - load):
        x, free = np.where(contact, floor, 0), ~contact
        x[free] = spsolve(matrix[free][:, free].tocsc(), (load - matrix @ x)[free])
    return x


def active_set_solver(floor, load, stiffness):
    """The matrix is assembled beforehand."""
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=floor.shape)
    matrix, start = (stiffness * sparse.kronsum(line, line)).tocsr(), np.zeros(floor.size)
    return lambda: active_set(matrix, load.ravel(), floor.ravel(), start).reshape(floor.shape)
