"""Settings for the tests and the doctests: float32 by default, on four CPU devices."""

import gc
import pathlib
import zlib

import jax
import numpy as np
import pytest
from jax._src import compiler

from jaxnsd._program import host
from jaxnsd._program.host import meter
from tests.quick import OPTIONS, on_host, quick_jit

jax.config.update("jax_num_cpu_devices", 4)
# Lowering is quicker without pytest's deep stack in the location of every instruction.
jax.config.update("jax_traceback_in_locations_limit", 0)
# Tracing makes millions of objects, and few cycles.
gc.set_threshold(200_000, 20, 20)

# These test how JAX's programs, rules and kernels are read, which changes with its version.
_IN_BOTH_SHARES = (
    "tests/arithmetic/test_enclosure.py",
    "tests/clarke/test_api.py",
    "tests/clarke/test_eager.py",
    "tests/clarke/test_libraries.py::test_nnx",
    "tests/clarke/test_report.py::test_an_nnx",
    "tests/clarke/test_rules.py",
    "tests/clarke/test_singular.py",
    "tests/kinks/",
    "tests/program/",
    "tests/released/",
)


# These test what XLA's optimisations do to rounding, so they always get them.
_OPTIMISED = (
    "tests/arithmetic/",
    "tests/program/test_host.py",
    "tests/program/test_rolled.py",
)

_MAPPINGS = pathlib.Path("/proc/self/maps")


def _tests_rounding(item):
    return item.nodeid.startswith(_OPTIMISED)


def pytest_addoption(parser):
    parser.addoption(
        "--optimise",
        action="store_true",
        help="compile in every test as users do, as CI does, and not with XLA's least effort",
    )
    parser.addoption(
        "--share",
        type=int,
        choices=(0, 1),
        help="run one of two shares that together hold all tests, as CI does on each JAX version",
    )


def pytest_collection_modifyitems(config, items):
    if (share := config.getoption("share")) is None:
        return
    is_kept = lambda name: (
        name.startswith(_IN_BOTH_SHARES) or zlib.crc32(name.encode()) % 2 == share
    )
    config.hook.pytest_deselected(items=[item for item in items if not is_kept(item.nodeid)])
    items[:] = [item for item in items if is_kept(item.nodeid)]


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


@pytest.fixture
def nnx():
    """Flax 0.12.12 cannot import it on JAX 0.12.2. So its tests are in both shares."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(params=["compiled", "host"])
def jit(request):
    """`jax.jit`, and what runs the same function on the host: a bound must hold on both tiers."""
    return jax.jit if request.param == "compiled" else host.OnHost


@pytest.fixture
def quick(jit):
    """The same, with less time spent on compiling."""
    return quick_jit if jit is jax.jit else on_host


@pytest.fixture(params=["compiled", "host"])
def tier(request, monkeypatch):
    """Holds every eager call to one tier."""
    monkeypatch.setattr(meter, "SHARE", 0 if request.param == "compiled" else np.inf)


@pytest.fixture
def never_compiled(monkeypatch):
    monkeypatch.setattr(meter, "SHARE", np.inf)


@pytest.fixture
def always_compiled(monkeypatch):
    monkeypatch.setattr(meter, "SHARE", 0)


@pytest.fixture
def compilations():
    """Those from now on. What an earlier test compiled must not hide one."""
    jax.clear_caches()
    events = []
    record = lambda name, *_, **__: events.append(name) if "backend_compile" in name else None
    jax.monitoring.register_event_duration_secs_listener(record)
    yield events
    jax.monitoring.unregister_event_duration_listener(record)


@pytest.fixture(autouse=True)
def _new_accounts():
    """Else the tier of a call would depend on which tests ran before."""
    host.account_for.cache_clear()


@pytest.fixture(autouse=True)
def _quick_compiler(request, monkeypatch):
    """JAX has no public way to give options to every compilation, an eager call's included."""
    original = compiler.get_compile_options

    def with_options(*args, env_options_overrides=None, **kwargs):
        options = OPTIONS | (env_options_overrides or {})
        return original(*args, env_options_overrides=options, **kwargs)

    is_optimised = request.config.getoption("optimise") or "optimised" in request.keywords
    if not (is_optimised or _tests_rounding(request.node)):
        monkeypatch.setattr(compiler, "get_compile_options", with_options)


def pytest_runtest_teardown(item, nextitem):
    """Tests share JAX's caches, unless the next must not get a quick compilation from them.

    On Linux, a process that keeps every executable runs out of its 65,000 memory mappings.
    """
    is_due = zlib.crc32(item.nodeid.encode()) % 8 == 0 and _MAPPINGS.exists()
    is_full = is_due and _MAPPINGS.read_bytes().count(b"\n") > 20_000
    if is_full or (nextitem and _tests_rounding(nextitem) and not _tests_rounding(item)):
        jax.clear_caches()


def pytest_sessionfinish():
    """A worker that frees all this only as it exits takes so long that xdist interrupts it."""
    jax.clear_caches()
