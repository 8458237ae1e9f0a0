"""Stand-ins for `jax.jit`, for tests whose time would be mostly compilation."""

import functools
from unittest import mock

import jax

from jaxnsd._program import Rolls, host
from jaxnsd._program.rolled import choice

OPTIONS = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    OPTIONS["xla_cpu_use_fusion_emitters"] = False
    # These copy the body of a loop again and again, to look for a counter.
    OPTIONS["xla_disable_hlo_passes"] = (
        "simplify-while-loops,while-loop-invariant-code-motion,while-loop-trip-count-annotator"
    )

quick_jit = functools.partial(jax.jit, compiler_options=OPTIONS)
"""XLA, asked to take less trouble."""


def on_host(f):
    """NumPy, as for a small eager call, with seconds more to spend. Past that, it is compiled."""
    in_numpy, compiled, account = host.OnHost(f), quick_jit(f), host.Account(spent=-3)
    return lambda *args: (in_numpy.attempt(account, *args) or [compiled(*args)])[0]


def always_rolled(f):
    """Rolled, whether or not that pays. It fails if any of it would run as the plain program."""

    def plain(*args):
        raise AssertionError("It was not rolled.")

    def rolled(*args):
        limits = dict.fromkeys(("COMPILED", "INSTRUCTIONS", "ELEMENTS"), 10**6)
        with mock.patch.multiple(choice, FEWEST=0, **limits):
            return choice.Roller(plain, host.OnHost(f), Rolls.SMALL_BATCHES)(*args)

    return jax.jit(rolled)
