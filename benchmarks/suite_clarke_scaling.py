"""How the cost of `clarke_grad` grows: with size, under `vmap`, eagerly, with program length."""

import time

import jax
import jax.numpy as jnp
from jax import lax

from jaxnsd import clarke_grad

from . import models
from .harness import Row, compare, compile_call
from .suite_clarke import measure


def chain(length):
    """A program of about `length` equations, a quarter of them kinks."""

    def f(x):
        for k in range(length // 4):
            x = jnp.maximum(jnp.sin(x) * 1.5 - 1 / (k + 2), 0)
        return x.sum()

    return f


def trace_seconds(gradient):
    start = time.process_time()
    jax.make_jaxpr(gradient)(jnp.ones(8))
    return time.process_time() - start


def run(quick):
    seconds = 0.05 if quick else 1.0
    for width in [8] if quick else [70, 224, 707, 2236]:
        for ties in (False, True):
            case = f"MLP of {2 * width**2:.0e} parameters, batch 64, {'ties' if ties else 'no tie'}"
            yield measure(case, models.mlp((width, width, width, 10), 64, ties), seconds)

    loss, params, x, labels = models.mlp((8, 8, 4) if quick else (784, 128, 128, 10), 32, False)
    per_example = lambda gradient: jax.vmap(gradient, (None, 0, 0))
    yield measure(
        "vmap over 32 examples, no tie",
        (loss, params, x[:, None], labels[:, None]),
        seconds,
        per_example,
    )
    args = jax.device_put((params, x, labels))
    yield compare(
        "eager call",
        lambda: clarke_grad(loss)(*args),
        lambda: jax.grad(loss)(*args),
        "jax.grad",
        seconds,
    )

    for length in [40] if quick else [1000, 10_000]:
        ours, base = (
            trace_seconds(clarke_grad(chain(length))),
            trace_seconds(jax.grad(chain(length))),
        )
        yield Row(f"tracing {length} equations", ours, "s", details={"base_s": base})
    for steps in [10] if quick else [10, 10_000]:
        f = lambda x, steps=steps: lax.fori_loop(
            0, steps, lambda _, v: abs(jnp.sin(v) - 0.5), x
        ).sum()
        yield Row(
            f"compiling a scan of {steps} steps",
            compile_call(clarke_grad(f), jnp.ones(8)).compile_seconds,
            "s",
        )
