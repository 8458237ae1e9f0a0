"""`clarke_report`: whether a subgradient is guaranteed, and if not, where it fails."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from jaxnsd._clarke.api import ones, wraps
from jaxnsd._clarke.audit import Audit, Site
from jaxnsd._clarke.calls import has_foreign_rule, see_through
from jaxnsd._clarke.direction import Direction
from jaxnsd._clarke.doubt import doubt_of, overall
from jaxnsd._clarke.dual import Dual, all_finite, count_levels
from jaxnsd._clarke.explicit import Explicit
from jaxnsd._clarke.problem import Argnums, Problem, Transform
from jaxnsd._clarke.roles import Roles, moving_atoms
from jaxnsd._program import Program, Values, compiled, trace

_FAULTS = {
    "jump": "a jump: the branches are not seen to meet",
    "flat": "a tie that the direction could not settle",
    "chance": "a tie that the direction left tied by chance: try another key",
    "loop": "a jump: the number of iterations changes",
    "singular": "a singular point",
}


class ClarkeReport(eqx.Module):
    """What `clarke_report` found. Print it for the source lines.

    Attributes:
        guaranteed: Whether the result of `clarke_grad` is certain to be a Clarke subgradient.
        num_ties: The number of ties met on the way to the function's result.
    """

    guaranteed: Bool[Array, ""]
    num_ties: Int[Array, ""]
    _counts: dict[Site, Int[Array, ""]]
    _finite: Bool[Array, ""]
    _rules: tuple[str, ...] = eqx.field(static=True)

    def _lines(self) -> Iterator[str]:
        verdict = "guaranteed" if self.guaranteed else "NOT guaranteed"
        yield f"Clarke subgradient: {verdict}, {_counted(self.num_ties, 'tie')}"
        for site, count in sorted(self._counts.items(), key=_reading_order):
            if count:
                what = _counted(count, "tie") if site.event == "tie" else _FAULTS[site.event]
                yield f"  {site.line}: {what}"
        if not self._finite:
            yield "  the value or the gradient is not finite"
        for rule in self._rules:
            yield f"  {rule}"

    def __repr__(self) -> str:
        if isinstance(self.guaranteed, Tracer) or jnp.ndim(self.guaranteed):
            return f"ClarkeReport(guaranteed={self.guaranteed}, num_ties={self.num_ties})"
        return "\n".join(self._lines())


def _reading_order(item: tuple[Site, Any]) -> tuple[Any, ...]:
    site, _ = item
    return re.sub(r"\d+", lambda digits: digits[0].zfill(9), site.line), site.event != "tie"


def _counted(count: Any, noun: str) -> str:
    return f"{count} {noun}{'s' * int(count != 1)}"


def clarke_report(
    f: Callable[..., Any],
    argnums: Argnums = 0,
    has_aux: bool = False,
    *,
    key: PRNGKeyArray | None = None,
    direction: PyTree | None = None,
) -> Callable[..., ClarkeReport]:
    """Says whether `clarke_grad`, with the same arguments, is certain to give a subgradient.

    `.guaranteed` is false at a jump, at a singular point, and at a tie that the direction could not
    settle, if the result depends on it. A tie in an operation that can jump (`where`, `sign`,
    `floor`) counts as a jump unless its branches are seen to meet, so a continuous function may go
    unguaranteed. Custom rules are taken at their word, and listed. `f` may be vector-valued, as for
    `clarke_jacobian`. A report costs several gradients.

    Returns:
        A function with `f`'s arguments. Its result has `.guaranteed` and `.num_ties`, and prints
        the ties and faults by source line.

    >>> import jax
    >>> def staircase(x):
    ...     return jnp.floor(x) + jax.nn.relu(x - 1)
    >>> print(clarke_report(staircase)(1.0))
    Clarke subgradient: NOT guaranteed, 2 ties
      ...:2 (in `staircase`): 2 ties
      ...:2 (in `staircase`): a jump: the branches are not seen to meet
    """
    transform = Transform("clarke_report", f, argnums, has_aux, key, direction)

    @wraps(f)
    def function(*args: Any, **kwargs: Any) -> ClarkeReport:
        problem = transform.problem(args, kwargs)
        problem.require_real_outputs()
        return _report(problem)

    return function


def _report(problem: Problem) -> ClarkeReport:
    program = problem.program
    program = program.slice(program.inputs, [program.outputs[i] for i in problem.outputs])
    # Equal programs may come from different lines, so the lines are part of the cache's key.
    lines = tuple(str(op.source) for op in program.all_ops())
    counts, finite = compiled(_audit, program, problem.moved, lines)(
        problem.args, problem.direction
    )
    gradient = problem.derivative([ones(x.aval) for x in program.outputs])
    finite &= all_finite(gradient)
    total = lambda ties: sum(
        (n for site, n in counts.items() if (site.event == "tie") == ties), jnp.int32(0)
    )
    return ClarkeReport(
        finite & (total(False) == 0),
        jnp.asarray(total(True)),
        counts,
        finite,
        _rules(program, problem.moved),
    )


def _rules(program: Program, moved: tuple[int, ...]) -> tuple[str, ...]:
    moving = moving_atoms(program, [program.inputs[i] for i in moved])
    calls = [
        op for op in program.all_ops() if has_foreign_rule(op) and not moving.isdisjoint(op.inputs)
    ]
    return tuple(
        dict.fromkeys(
            f"{op.source}: relies on the custom rule of `{op.params['function']}`" for op in calls
        )
    )


def _audit(
    program: Program, moved: tuple[int, ...], lines: Any, args: Values, direction: Direction
) -> tuple[dict[Site, Any], Any]:
    """The ties, the faults that reach the result, and whether the result is finite."""
    explicit, consts, _ = trace(Explicit(program, moved), *args)
    explicit = see_through(explicit)
    point = [args[i] for i in moved]
    probe = direction.probe(point)
    duals = [
        Dual(x.value, (*x.slopes, p)) for x, p in zip(direction.attach(point), probe, strict=True)
    ]
    inputs = [*consts, *args[: len(args) - len(moved)], *duals]
    roles = Roles(
        explicit, explicit.inputs[len(inputs) - len(moved) :], sloped_outputs=explicit.outputs
    )
    audit = Audit(explicit, roles, count_levels(duals))
    outputs = audit.run(explicit, inputs)

    doubt = overall([*map(doubt_of, outputs)])
    reached = {"jump": doubt.jumps, "flat": doubt.jumps, "singular": doubt.singular}
    counts = dict(audit.tally)
    for site in audit.sites:
        if site.event == "jump":
            counts[site] -= audit.tally[site._replace(event="flat")]
        if site.event in reached:
            counts[site] = jnp.where(reached[site.event] & audit.bits[site.line], counts[site], 0)
    return counts, all_finite(outputs)
