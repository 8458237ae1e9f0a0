"""The networks of the subgradient benchmarks. Each function gives (loss, parameters, data...)."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def _normal(rng, *shape, fan_in=1):
    return (rng.normal(size=shape) / np.sqrt(fan_in)).astype("float32")


def _cross_entropy(logits, labels):
    return -jnp.mean(jnp.take_along_axis(jax.nn.log_softmax(logits), labels[:, None], 1))


def mlp(widths, batch, ties, wrap_layer=lambda layer: layer):
    """With `ties`, the biases are zero and the first example is blank."""
    rng = np.random.default_rng(0)
    params = [
        (_normal(rng, n, m, fan_in=n / 2), _normal(rng, m) * (0 if ties else 0.1))
        for n, m in itertools.pairwise(widths)
    ]
    x = _normal(rng, batch, widths[0])
    x[0] *= not ties

    layer = wrap_layer(lambda x, w, b: jax.nn.relu(x @ w + b))

    def loss(params, x, labels):
        for w, b in params[:-1]:
            x = layer(x, w, b)
        return _cross_entropy(x @ params[-1][0] + params[-1][1], labels)

    return loss, params, x, rng.integers(widths[-1], size=batch)


def cnn(batch):
    """Two convolutions with max-pooling, on 28 x 28 images that are blank outside a patch."""
    rng = np.random.default_rng(0)
    shapes = [(3, 3, 1, 32), (3, 3, 32, 64), (7 * 7 * 64, 128), (128, 10)]
    params = [
        (_normal(rng, *s, fan_in=np.prod(s[:-1]) / 2), np.zeros(s[-1], "float32")) for s in shapes
    ]
    images = np.zeros((batch, 28, 28, 1), "float32")
    images[:, 7:21, 7:21] = rng.random((batch, 14, 14, 1))

    def loss(params, x, labels):
        for w, b in params[:2]:
            x = lax.conv_general_dilated(
                x, w, (1, 1), "SAME", dimension_numbers=("NHWC", "HWIO", "NHWC")
            )
            x = lax.reduce_window(
                jax.nn.relu(x + b), -np.inf, lax.max, (1, 2, 2, 1), (1, 2, 2, 1), "VALID"
            )
        x = jax.nn.relu(x.reshape(len(x), -1) @ params[2][0] + params[2][1])
        return _cross_entropy(x @ params[3][0] + params[3][1], labels)

    return loss, params, images, rng.integers(10, size=batch)


def transformer(batch, length, width, ties):
    """A pre-norm causal block with four heads. With `ties`, sequences start with a blank token."""
    rng = np.random.default_rng(0)
    shapes = {name: (width, width) for name in "qkvo"} | {
        "up": (width, 4 * width),
        "down": (4 * width, width),
    }
    params = {name: _normal(rng, *shape, fan_in=shape[0]) for name, shape in shapes.items()}
    params["bias"] = np.zeros(4 * width, "float32")
    tokens = _normal(rng, batch, length, width)
    tokens[:, 0] *= not ties

    def loss(p, x):
        h = jax.nn.standardize(x)
        q, k, v = ((h @ p[name]).reshape(batch, length, 4, -1) for name in "qkv")
        scores = jnp.einsum("bqhd,bkhd->bhqk", q, k) / np.sqrt(width / 4)
        weights = jax.nn.softmax(jnp.where(jnp.tri(length, dtype=bool), scores, -1e9))
        x += jnp.einsum("bhqk,bkhd->bqhd", weights, v).reshape(x.shape) @ p["o"]
        x += jax.nn.relu(jax.nn.standardize(x) @ p["up"] + p["bias"]) @ p["down"]
        return jnp.mean(x**2)

    return loss, params, tokens


def scanned_blocks(depth, batch, wrap_block):
    """Residual blocks of widths 16-512-16 under `scan`, whose memory is in their hidden layers."""
    rng = np.random.default_rng(0)
    params = _normal(rng, depth, 16, 512, fan_in=16), _normal(rng, depth, 512, 16, fan_in=512)
    block = wrap_block(lambda x, w: (x + jax.nn.relu(x @ w[0]) @ w[1], None))
    return lambda params, x: lax.scan(block, x, params)[0].sum(), params, _normal(rng, batch, 16)
