"""What a result keeps for `resume`, and the check that it is resumed on the same problem."""

from typing import Any, NamedTuple

import numpy as np

from jaxnsd._interval import hooks
from jaxnsd._search import boxes as bx
from jaxnsd._search.batches import Batches
from jaxnsd._search.digest import digest
from jaxnsd._search.digest_1 import digest_1
from jaxnsd._search.problem import Problem
from jaxnsd._search.steps import values_step

_PROBES = 16


class Identity(NamedTuple):
    """Which problem a search belongs to. Resuming another problem's boxes could lose solutions.

    Attributes:
        digest: The hash of the program and its data.
        probes: Enclosures of the functions at fixed points, as `(2, results, points)`, if the
            digest cannot see everything, as with a callback or a registered rule. Two enclosures of
            one value overlap however they were computed, so disjoint ones prove a change.
    """

    digest: str
    probes: np.ndarray | None

    @staticmethod
    def of(problem: Problem, batches: Batches) -> "Identity":
        text, is_whole = digest(problem.program, _data(problem))
        if is_whole and not any(op.name in hooks.USER_RULES for op in problem.program.all_ops()):
            return Identity(text, None)
        values = batches(values_step, _points(problem.domain))
        return Identity(text, np.stack([values.lo, values.hi]))

    def matches(self, other: "Identity") -> bool:
        if self.digest != other.digest or self.probes is None or other.probes is None:
            return self.digest == other.digest
        lo, hi = bx.meet(self.probes, other.probes)
        return not (lo > hi).any()


def _data(problem: Problem) -> Any:
    """Without equalities their number is no leaf, and so no part of a digest."""
    return problem.consts, problem.args, problem.domain, problem.equalities or None


def _points(domain: np.ndarray) -> np.ndarray:
    """Points of the box, spread by the multiples of the golden ratio modulo 1."""
    size = domain.shape[1]
    shares = np.arange(1, size * _PROBES + 1).reshape(size, _PROBES) * 0.6180339887498949 % 1
    return np.stack([bx.points(domain, shares)] * 2)


class Checkpoint:
    """A search's state and tolerance, and which problem they belong to."""

    # In format 1 there is no identity, but a digest of another kind.
    identity: Identity | None = None
    _digest: str

    def __init__(self, identity: Identity, state: Any, tol: Any) -> None:
        self.identity, self.state, self.tol = identity, state, tol

    @staticmethod
    def to_resume(
        result: Any, kind: type, problem: Problem, identity: Identity
    ) -> "Checkpoint | None":
        """The checkpoint of `result`, or None for none. It must be of this kind and problem."""
        if result is None:
            return None
        if not isinstance(result, kind):
            raise TypeError(f"`resume` takes a {kind.__name__}, not {type(result).__name__}.")
        earlier: Checkpoint = result._checkpoint
        if earlier.identity is not None and identity.matches(earlier.identity):
            return earlier
        if earlier.identity is None and earlier._digest == digest_1(
            problem.program, _data(problem)
        ):
            return earlier
        places = "" if earlier.identity else ", or with JAX or the function's file in another place"
        raise ValueError(
            "`resume` got the result of another search: the functions, the box and `args` must be "
            f"the same as before. A function may also look different under another JAX{places}."
        )
