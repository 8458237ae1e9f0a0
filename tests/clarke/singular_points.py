"""Functions at singular points, with the limits of their gradients in closed form.

A limit is a function of the direction d. Each is worked out by hand, and shares no code with ours.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.numpy.linalg import norm

W = np.array([1.0, -2.0, 3.0])
M = np.array([[0.3, -1.2, 0.7], [0.9, 0.4, -0.5], [-0.6, 1.1, 0.2]])
ZERO = np.zeros(3)
unit = lambda v: v / np.linalg.norm(v)
safe = lambda r: jnp.where(r == 0, 1, r)


def rodrigues(v):
    angle = norm(v)
    k = jnp.cross(jnp.eye(3), v / safe(angle))
    return jnp.eye(3) + jnp.sin(angle) * k + (1 - jnp.cos(angle)) * k @ k


def left_jacobian(v):
    """Its gradient loses four powers of the step to cancellation."""
    r, k = norm(v), jnp.cross(jnp.eye(3), v)
    return jnp.eye(3) + (1 - jnp.cos(r)) / r**2 * k + (r - jnp.sin(r)) / r**3 * k @ k


def quaternion_log(q, through):
    q = q / norm(q)
    q = jnp.where(q[0] < 0, -q, q)
    size = norm(q[1:])
    angle = jnp.arccos(jnp.clip(q[0], -1, 1)) if through == "arccos" else jnp.arctan2(size, q[0])
    return 2 * angle * q[1:] / safe(size) @ W


def matrix_log(a):
    values, vectors = jnp.linalg.eigh(a)
    return (vectors * jnp.log(values)) @ vectors.T


def polar(a):
    u, _, vt = jnp.linalg.svd(a, full_matrices=False)
    return u @ vt


def hsv_and_back(rgb):
    top, spread = rgb.max(), rgb.max() - rgb.min()
    r, g, b = rgb / safe(spread)
    hue = jnp.where(top == rgb[0], g - b, jnp.where(top == rgb[1], 2 + b - r, 4 + r - g))
    hue, saturation = jnp.where(spread == 0, 0, hue / 6 % 1), spread / top
    k = (np.array([5, 3, 1]) + 6 * hue) % 6
    return top * (1 - saturation * jnp.clip(jnp.minimum(k, 4 - k), 0, 1))


def top_projector(d):
    v = np.linalg.eigh(d + d.T)[1][:, -1]
    return np.outer(v, v)


def null_block(d):
    """The nuclear norm at diag(2, 0, 0): the polar factor of d on the null space."""
    u, _, vt = np.linalg.svd(d[1:, 1:])
    return np.block([[np.ones((1, 1)), np.zeros((1, 2))], [np.zeros((2, 1)), u @ vt]])


def angle(u, v):
    return jnp.arccos(jnp.clip(u @ v / (norm(u) * norm(v)), -1, 1))


def one_at(shape, *entries):
    array = np.zeros(shape)
    for index, value in entries:
        array[index] = value
    return array


AXIAL = np.array([M[2, 1] - M[1, 2], M[0, 2] - M[2, 0], M[1, 0] - M[0, 1]])
BIG = np.cos(np.arange(64.0)).reshape(8, 8)
ONE = np.array([1.0, 0, 0, 0])

# name: (f, the point, the limit or a function of d that gives it)
LIMITS = {
    "exprel": (lambda x: jnp.where(x == 0, 1, jnp.expm1(x) / x), 0.0, 0.5),
    "exprel, unguarded": (lambda x: jnp.expm1(x) / x, 0.0, 0.5),
    "kink after a 0 / 0": (lambda x: jax.nn.relu(jnp.expm1(x) / x), 0.0, 0.5),
    "sort after a 0 / 0": (lambda x: jnp.sort(jnp.stack([2, jnp.expm1(x) / x]))[0], 0.0, 0.5),
    "guard against NaN": (lambda x: jnp.nan_to_num(jnp.expm1(x) / x, nan=1), 0.0, 0.5),
    "convolution": (lambda x: jnp.convolve(jnp.expm1(x) / x, W + x)[2], ZERO, W[::-1] / 2 + 1),
    "sign bit": (lambda x: jnp.copysign(jnp.expm1(x) - x, x) / x, 0.0, lambda d: np.sign(d) / 2),
    "second-order tie": (lambda x: jnp.where(x * x > 0, x, 0), 0.0, 1),
    "third-order tie": (lambda x: jnp.sign(x**3) * x, 0.0, np.sign),
    "tie in a cond": (lambda x: lax.cond(jnp.cos(x) < 1, jnp.sin, jnp.zeros_like, x), 0.0, 1),
    "axis": (lambda v: jnp.sin(r := norm(v)) * (v / safe(r)) @ W, ZERO, W),
    "rodrigues": (lambda v: (rodrigues(v) * M).sum(), ZERO, AXIAL),
    "left jacobian": (lambda v: (left_jacobian(v) * M).sum(), ZERO, AXIAL / 2),
    "polar coordinates": (
        lambda x: jnp.hypot(*x) * jnp.cos(jnp.arctan2(x[1], x[0])),
        [0.0, 0.0],
        [1, 0],
    ),
    "polar coordinates in degrees": (
        lambda x: jnp.hypot(*x) * jnp.sin(jnp.deg2rad(jnp.angle(lax.complex(*x), deg=True))),
        [0.0, 0.0],
        [0, 1],
    ),
    "polar coordinates by a root": (
        lambda x: jnp.sqrt(x @ x) * jnp.cos(jnp.arctan2(x[1], x[0])),
        [0.0, 0.0],
        [1, 0],
    ),
    "angle": (
        lambda x: jnp.arccos(jnp.clip(x[0] / norm(x), -1, 1)),
        [1.0, 0.0],
        lambda d: [0, np.sign(d[1])],
    ),
    "angle to itself": (
        lambda x: angle(x, W),
        W,
        lambda d: unit(d - W * (d @ W) / (W @ W)) / np.linalg.norm(W),
    ),
    **{
        f"quaternion, {through}, {sign}": (
            lambda q, through=through: quaternion_log(q, through),
            sign * ONE,
            [0, *(2 * sign * W)],
        )
        for through in ("arccos", "arctan2")
        for sign in (1, -1)
    },
    "matrix logarithm": (lambda a: matrix_log(a)[0, 1], np.eye(2), [[0, 0.5], [0.5, 0]]),
    "large matrix logarithm": (lambda a: (matrix_log(a) * BIG).sum(), np.eye(8), (BIG + BIG.T) / 2),
    "polar factor": (lambda a: polar(a)[0, 1], np.eye(2), [[0, 0.5], [-0.5, 0]]),
    "top eigenvalue": (lambda a: jnp.linalg.eigvalsh(a)[-1], np.eye(3), top_projector),
    "spectral norm": (lambda a: norm(a, 2), np.eye(3), top_projector),
    "nuclear norm": (lambda a: norm(a, "nuc"), np.diag([2.0, 0, 0]), null_block),
    "determinant": (jnp.linalg.det, np.diag([0.0, 2, 3, 1]), one_at((4, 4), ((0, 0), 6))),
    "determinant by its logarithm": (
        lambda a: (pair := jnp.linalg.slogdet(a))[0] * jnp.exp(pair[1]),
        np.diag([0.0, 2, 3, 1]),
        one_at((4, 4), ((0, 0), 6)),
    ),
    "grey pixel": (lambda x: hsv_and_back(x) @ W, np.full(3, 0.5), W),
    "cosine of a root": (lambda x: jnp.cos(jnp.sqrt(abs(x))), 0.0, lambda d: -np.sign(d) / 2),
    "half powers": (lambda x: jnp.sin(jnp.sqrt(abs(x))) ** 3 + x, 0.0, 1),
    "gimbal lock": (lambda x: jnp.arcsin(jnp.sin(x)), np.pi / 2, lambda d: -np.sign(d)),
    "error function": (lambda x: (1 + x) * jax.scipy.special.erf(x) / x, 0.0, 2 / np.sqrt(np.pi)),
    "modulus by its phase": (
        lambda x: (abs(z := lax.complex(*x)) * jnp.exp(1j * jnp.angle(z))).imag,
        [0.0, 0.0],
        [0, 1],
    ),
}
