"""Good points, from `minimize`. They are guesses until `feasible` has proved them."""

import contextlib
from typing import Any

import jax
import numpy as np

from jaxnsd._interval import is_interval
from jaxnsd._search.batches import Batches
from jaxnsd._search.problem import Problem
from jaxnsd._solve import minimize

_STEPS = 200
# Each descent waits for so many times the boxes that came before it.
_PATIENCE = 4


class Descents:
    """Local searches, ever more rarely. The first comes `after` so many boxes."""

    def __init__(self, problem: Problem, batches: Batches, after: float) -> None:
        self._problem, self._batches, self._next = problem, batches, after
        self._is_traced = False

    def is_due(self, boxes: int) -> bool:
        return boxes >= self._next

    def descended(self, start: np.ndarray, domain: np.ndarray, boxes: int) -> np.ndarray:
        self._next = _PATIENCE * boxes
        is_first, self._is_traced = not self._is_traced, True
        try:
            with self._batches.compiling() if is_first else contextlib.nullcontext():
                return self._minimised(start.astype(domain.dtype), *domain[..., 0])
        except (NotImplementedError, ValueError):  # An operation has no derivative.
            self._next = np.inf
            return start

    def _minimised(self, start: np.ndarray, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        program, data = self._problem.program, (self._problem.consts, self._problem.args)
        middle = lambda x: x.mid if is_interval(x) else x

        def part(outputs: slice) -> Any:
            some = program.slice(program.inputs, program.outputs[outputs])
            return lambda x, consts, args: some(*consts, x, *args)

        with jax.numpy_dtype_promotion("standard"):
            solution = minimize(
                part(slice(1)),
                start,
                args=jax.tree.map(middle, data, is_leaf=is_interval),
                lower=lo,
                upper=hi,
                constraints=part(slice(1, None)) if sum(self._problem.sizes) > 1 else None,
                max_steps=_STEPS,
                throw=False,
            )
        return np.asarray(solution.value)
