"""CPU time to trace and compile under `jit`: `clarke_grad` over `jax.grad`, and rolled over plain.

JAX's caches are cleared each time. The two sides take turns, and a ratio is the median of rounds.
"""

import gc
import statistics
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import Row, compile_call, paired_times
from benchmarks.problems import kubica, models
from benchmarks.problems.objectives import barnes, branin, chained_crescent, six_hump_camel
from benchmarks.suites.clarke import MLP
from benchmarks.suites.growth import chain
from jaxnsd import Interval, bound, clarke_grad, interval_hessian
from jaxnsd._program import rolled

FORMULAS = {
    "bound, six-hump camel": (bound(six_hump_camel), 2),
    "bound, Branin": (bound(branin), 2),
    "bound, Barnes": (bound(barnes), 2),
    "bound, chained crescent": (bound(chained_crescent), 4),
    "Hessian, six-hump camel": (interval_hessian(six_hump_camel), 2),
    "Hessian, Barnes": (interval_hessian(barnes), 2),
    **{
        f"Hessian, Kubica's ({name})": (interval_hessian(kubica.function(name, jnp)), 10)
        for name in ("15", "16")
    },
}


def afresh(f, *args):
    """The compiled call, and the CPU seconds that it took."""
    jax.clear_caches()
    gc.collect()
    start = time.process_time()
    return compile_call(f, *args), time.process_time() - start


def ratio_row(case, unit, pairs, **details):
    ours, theirs = zip(*pairs, strict=True)
    details |= {"seconds": statistics.median(ours), "base": statistics.median(theirs)}
    return Row(case, statistics.median(a / b for a, b in pairs), unit, None, details)


def losses(quick):
    yield "chain of 200 operations", (chain(8 if quick else 200), np.ones(8, "float32"))
    if not quick:
        yield "MLP", models.mlp(MLP, 128, True)
        yield "MLP, every layer checkpointed", models.mlp(MLP, 128, True, jax.checkpoint)
        yield "transformer block", models.transformer(8, 128, 256, True)


def formula_row(case, g, box, seconds):
    ours, our_seconds = afresh(g, box)
    with mock.patch.object(rolled, "is_open", lambda: False):
        plain, plain_seconds = afresh(g, box)
    warm, plain_warm = map(statistics.median, paired_times([ours, plain], seconds))
    details = {"warm_ratio": warm / plain_warm, "warm_us": 1e6 * warm}
    return ratio_row(case, "x plain", [(our_seconds, plain_seconds)], **details)


def run(quick):
    for case, (loss, *args) in losses(quick):
        both = lambda f=loss, xs=args: [afresh(g(f), *xs)[1] for g in (clarke_grad, jax.grad)]
        yield ratio_row(case, "x jax.grad", [both() for _ in range(1 if quick else 7)])
    with jax.enable_x64(True):
        for case in ["Hessian, six-hump camel"] if quick else FORMULAS:
            g, n = FORMULAS[case]
            boxes = Interval.around(np.random.default_rng(0).uniform(0.2, 1, (256, n)), 0.1)
            yield formula_row(f"{case}, one box", g, boxes[0], 0.05 if quick else 0.5)
            if not quick:
                yield formula_row(f"{case}, 256 boxes", jax.vmap(g), boxes, 0.5)
