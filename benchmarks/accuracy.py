"""Measure the error of each floating-point function that intervals trust.

    python -m benchmarks.accuracy [--stride 1] [--samples N] [--numpy | --loop] [function ...]

float32 is swept through its bit patterns: stride 1 tries every number. Both dtypes are also
sampled. Each row is printed as soon as it is complete, and the progress within a function goes to
standard error, so a run can be stopped and then continued with the functions that are left.
The exit status is 1 if a bound is under twice the worst error.
"""

import argparse
import contextlib
import functools
import sys

import jax
import numpy as np
from tqdm import tqdm

from jaxnsd._operations.table import KERNELS
from jaxnsd._selfcheck.functions import BINARY, relied_on, sample, worst_error
from jaxnsd._selfcheck.measure import in_a_loop, on_the_host

CHUNK = 2**16
MARGIN = 2


def pattern_ranges(name, stride):
    """The bit patterns of every `stride`-th normal float32 in the domain of a function."""
    (lowest, highest), info = relied_on(name), np.finfo(np.float32)
    pattern = lambda x: int(np.float32(x).view(np.uint32))
    for sign, end in ((1, highest), (-1, lowest)):
        if sign * end > 0:
            first = max(sign * (lowest if sign > 0 else highest), info.tiny)
            last = min(sign * end, info.max)
            yield range(pattern(sign * first), pattern(sign * last) + 1, stride)


def worst_swept(name, stride):
    ranges, worst = list(pattern_ranges(name, stride)), 0.0
    total = sum(map(len, ranges))
    with tqdm(desc=name, total=total, unit_scale=True, mininterval=5, leave=False) as progress:
        for part in (r[i : i + CHUNK] for r in ranges for i in range(0, len(r), CHUNK)):
            x = np.arange(part.start, part.stop, stride, dtype=np.uint32).view(np.float32)
            worst = max(worst, worst_error(name, x if x.size == CHUNK else np.resize(x, CHUNK)))
            progress.set_postfix_str(f"worst {worst:.2f}", refresh=False)
            progress.update(x.size)
    return worst


def worst_sampled(name, dtype, count):
    seeds = range(-(-count // CHUNK))
    return max(worst_error(name, *sample(name, dtype, CHUNK, seed)) for seed in seeds)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("functions", nargs="*", default=list(KERNELS))
    parser.add_argument("--stride", type=int, default=101)
    parser.add_argument("--samples", type=int, default=2**20)
    route = functools.partial(parser.add_argument, dest="route", action="store_const")
    route("--numpy", const=on_the_host, help="the tier of small eager calls")
    route("--loop", const=in_a_loop, help="inside a small loop, as in a rolled program")
    parser.set_defaults(route=contextlib.nullcontext)
    options = parser.parse_args()
    if unknown := set(options.functions) - set(KERNELS):
        parser.error(f"{', '.join(sorted(unknown))}: choose from {', '.join(KERNELS)}")
    if min(options.stride, options.samples) < 1:
        parser.error("--stride and --samples must be positive")
    print(f"JAX {jax.__version__}, {jax.default_backend()}; errors in units of eps")
    print("| function | bound | float32 | float64 |\n| --- | --- | --- | --- |")
    is_safe = True
    for name in options.functions:
        with options.route():
            single, double = (worst_sampled(name, t, options.samples) for t in ("f4", "f8"))
            if name not in BINARY:
                single = max(single, worst_swept(name, options.stride))
        print(f"| {name} | {KERNELS[name].error:g} | {single:.2f} | {double:.2f} |", flush=True)
        is_safe &= MARGIN * max(single, double) <= KERNELS[name].error
    return 0 if is_safe else 1


if __name__ == "__main__":
    sys.exit(main())
