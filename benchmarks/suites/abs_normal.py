"""The abs-linear model against f, the dense form against ADOL-C, and `newton` against SciPy."""

import pathlib
import resource
import statistics
import subprocess
import sys
import tempfile

import jax
import numpy as np
from jax import lax

from benchmarks.harness import (
    PeerUnavailable,
    Row,
    compare,
    compile_call,
    paired_times,
    run_peer,
    seconds_per_call,
    skipped,
)
from benchmarks.problems import obstacle, put
from jaxnsd import abs_linearize, abs_normal_form, newton, solve_complementarity

ADOLC_SOURCE = pathlib.Path(__file__).parents[1] / "peers" / "adolc_abs_normal.cpp"

# The nodes, the length of a step, and the number of steps.
PUTS = [(nodes, *steps) for nodes in (3999, 19999) for steps in ((1, 1), (0.001, 100))]


def draw_layers(rng, widths, dtype):
    shapes = zip(widths[1:], widths, strict=False)
    draw = lambda *shape: rng.normal(size=shape).astype(dtype)
    return [(draw(m, n) * (2 / n) ** 0.5, draw(m) / 10) for m, n in shapes]


def network(layers, x):
    for w, b in layers[:-1]:
        x = jax.nn.relu(x @ w.T + b)
    return x @ layers[-1][0].T + layers[-1][1]


def convolutional(kernels, x):
    for kernel in kernels:
        x = lax.conv_general_dilated(
            x, kernel, (1, 1), "SAME", None, None, ("NHWC", "HWIO", "NHWC")
        )
        window = (1, 2, 2, 1)
        x = lax.reduce_window(jax.nn.relu(x), -np.inf, lax.max, window, window, "VALID")
    return x


def recurrent(w, xs):
    return lax.scan(lambda h, x: (jax.nn.relu(h @ w + x), None), xs[0], xs)[0]


def model_over_function(quick):
    rng = np.random.default_rng(0)
    draw = lambda *shape: rng.normal(size=shape).astype(np.float32)
    deep, wide = (draw_layers(rng, w, np.float32) for w in ([100] * 12, [784, 512, 512, 512, 10]))
    grid = [array.astype(np.float32) for array in obstacle.data(316)]
    cases = {
        "ReLU net, n = 100, s = 1,000": (network, deep, draw(100)),
        "MLP 784-512-512-512-10, batch 128": (network, wide, draw(128, 784)),
        "CNN, max-pooling": (
            convolutional,
            [draw(3, 3, 3, 32), draw(3, 3, 32, 64)],
            draw(16, 32, 32, 3),
        ),
        "RNN, 200 steps of scan": (recurrent, draw(128, 128) / 16, draw(200, 16, 128)),
        "obstacle, N = 316": (lambda p, x: obstacle.residual(x, *p, 315**2), grid, draw(316, 316)),
    }
    for name, (f, params, x) in list(cases.items())[: 1 if quick else None]:
        _, model = abs_linearize(lambda x, f=f, params=params: f(params, x), x)
        ours = compile_call(lambda model, dx: model(dx), model, draw(*x.shape))
        yield compare(
            f"model(dx): {name}", ours, compile_call(f, params, x), "f", 0.1 if quick else 1
        )


def adolc(layers, x):
    """ADOL-C's time, and the sums of the magnitudes in its Z, L, J and Y."""
    with tempfile.TemporaryDirectory() as folder:
        program, inputs = f"{folder}/peer", f"{folder}/inputs"
        try:
            command = ["g++", "-O2", ADOLC_SOURCE, "-o", program, "-ladolc"]
            subprocess.run(command, check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            raise PeerUnavailable("needs g++ and ADOL-C (Debian: libadolc-dev)") from None
        np.concatenate([x, *(array.ravel() for layer in layers for array in layer)]).tofile(inputs)
        return run_peer([program, inputs, str(x.size), str(len(layers) - 1)], timeout=120)


def dense_form(width, depth):
    rng = np.random.default_rng(0)
    layers, x = draw_layers(rng, [width] * (depth + 2), np.float64), rng.normal(size=width)

    def everything(layers, x):
        form = abs_normal_form(lambda x: network(layers, x), x)
        return [block.as_matrix() for block in (form.Z, form.L, form.J, form.Y)], form.a, form.b

    ours, case = (
        compile_call(everything, layers, x),
        f"dense form, n = {width}, s = {width * depth:,}",
    )
    seconds = statistics.median(paired_times([ours])[0])
    yield Row(case, 1e3 * seconds, "ms", details={"compile_s": ours.compile_seconds})
    try:
        peer = adolc(layers, x)
    except PeerUnavailable as error:
        yield skipped(f"{case}: ADOL-C", error)
        return
    np.testing.assert_allclose([np.abs(m).sum() for m in ours()[0]], peer["magnitudes"])
    yield Row(
        case,
        peer["seconds"] / seconds,
        "x faster than ADOL-C",
        None,
        {"base_ms": 1e3 * peer["seconds"]},
    )


def compiled_obstacle(size):
    args = (*obstacle.data(size), float(size - 1) ** 2)
    solve = lambda x, *args: newton(obstacle.residual, x, args=args, throw=False)
    return compile_call(solve, np.zeros((size, size)), *args), args


def obstacle_over_scipy(size):
    (ours, args), case = compiled_obstacle(size), f"newton: obstacle, N = {size}"
    try:
        theirs = obstacle.active_set_solver(*args)
    except ModuleNotFoundError as error:
        return skipped(case, error)
    solution = ours()
    assert solution.success
    np.testing.assert_allclose(solution.value, theirs(), atol=1e-10)
    return compare(
        case, ours, theirs, "SciPy active set", residual=float(solution.stats["residual"])
    )


def put_over_scipy(nodes, dt, steps):
    def march(bands, payoff, edge):
        def step(value, _):
            options = {"lower": payoff, "args": (bands, value + edge), "throw": False}
            solution = solve_complementarity(put.defect, value, **options)
            return solution.value, (solution.success, solution.stats["linear_solves"])

        return lax.scan(step, payoff, length=steps)

    args, case = put.data(nodes, dt), f"American put, {nodes:,} nodes, {steps} x {dt} years"
    ours, theirs = compile_call(march, *args), put.active_set_solver(*args, steps)
    value, (success, solves) = ours()
    assert success.all()
    np.testing.assert_allclose(value, theirs(), atol=1e-8)
    return compare(case, ours, theirs, "SciPy active set", linear_solves=int(solves.sum()))


def measure_large_obstacle(size):
    """Prints the time and the peak memory of this process, which must do nothing else."""
    with jax.enable_x64(True):
        ours, solutions = compiled_obstacle(size)[0], []
        seconds = seconds_per_call(lambda: solutions.append(jax.block_until_ready(ours())))
    assert solutions[0].success
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print([seconds, peak / (2**20 if sys.platform == "darwin" else 2**10)])


def large_obstacle(size):
    code = f"from {__name__} import measure_large_obstacle as measure; measure({size})"
    seconds, megabytes = run_peer([sys.executable, "-c", code], timeout=600)
    return Row(
        f"newton: obstacle, N = {size}", megabytes, "MB, whole process", None, {"seconds": seconds}
    )


def run(quick):
    yield from model_over_function(quick)
    with jax.enable_x64(True):
        rows = [
            *dense_form(*(10, 3) if quick else (100, 10)),
            obstacle_over_scipy(8 if quick else 100),
            *(put_over_scipy(*case) for case in ([] if quick else PUTS)),
        ]
    yield from rows
    if not quick:
        yield large_obstacle(316)
