"""Long searches as the first call in a fresh process: the time on the clock, compiling included."""

import json
import sys
import time

import jax
import jax.numpy as jnp

from benchmarks.harness import Row, run_peer
from benchmarks.problems.programs import PROGRAMS, arguments
from benchmarks.problems.systems import SYSTEMS
from benchmarks.suites.search import against_ibex
from jaxnsd import Interval, find_minimum, find_roots

CASES = ["Brent-10", "Brown-7", "Eco9", "Near-triple root", *PROGRAMS]


def search(name):
    if system := SYSTEMS.get(name):
        f, box = lambda x: system.equations(x, jnp), Interval(system.lo, system.hi)
        return find_roots(f, box, tol=system.tol, progress=False)
    f, options = arguments(program := PROGRAMS[name], jnp)
    return find_minimum(f, Interval(program.lo, program.hi), tol=1e-6, progress=False, **options)


def run(quick):
    for name in ["ex2_1_1"] if quick else CASES:
        found = run_peer([sys.executable, "-m", __name__, name], 300)
        yield Row(name, seconds := found.pop("seconds"), "s", None, found)
        if name == "Brent-10":
            yield against_ibex(name, SYSTEMS[name].tol, seconds)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    start = time.perf_counter()
    result = search(sys.argv[1])
    seconds = time.perf_counter() - start
    print(
        json.dumps({"seconds": seconds, "complete": result.complete, "boxes": result.stats.boxes})
    )
