"""`clarke_grad` over `jax.grad`, both jitted: time per step, compile time and temporary memory."""

import jax

from jaxnsd import clarke_grad

from . import models
from .harness import compare, compile_call

MLP = (784, 512, 512, 512, 10)


def measure(case, problem, seconds, wrap=lambda gradient: gradient):
    loss, *args = problem
    jax.clear_caches()
    baseline = compile_call(wrap(jax.grad(loss)), *args)
    jax.clear_caches()
    ours = compile_call(wrap(clarke_grad(loss)), *args)
    costs = {
        "compile_ratio": ours.compile_seconds / baseline.compile_seconds,
        "memory_ratio": ours.temporary_bytes / max(baseline.temporary_bytes, 1),
    }
    return compare(case, ours, baseline, "jax.grad", seconds, **costs)


def cases(quick):
    label = lambda ties: "ties" if ties else "no tie"
    if quick:
        yield "MLP 8-8-4, batch 4, ties", models.mlp((8, 8, 4), 4, True)
        yield "transformer block, width 8", models.transformer(2, 4, 8, True)
        return
    for ties in (False, True):
        for batch in (16, 128):
            yield (
                f"MLP 784-512-512-512-10, batch {batch}, {label(ties)}",
                models.mlp(MLP, batch, ties),
            )
    yield "CNN with max-pooling, batch 32, ties", models.cnn(32)
    for ties in (False, True):
        yield (
            f"transformer block, 8 x 128 x 256, {label(ties)}",
            models.transformer(8, 128, 256, ties),
        )


def run(quick):
    seconds = 0.05 if quick else 1.5
    compile_call(jax.grad(lambda x: jax.numpy.sin(x @ x).sum()), jax.numpy.eye(2))  # Starts XLA.
    for case, problem in cases(quick):
        yield measure(case, problem, seconds)
