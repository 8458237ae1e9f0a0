"""The form in which a program is run along a direction: calls inlined, and linear solves opened.

The program is only evaluated from here on, so a call with a custom rule can be inlined like any
other. Those whose tangents come from their rule (see `core.calls`) become single operations.

A linear solve must use the locked program's matrix, which can differ from the plain one: the
Jacobian in an implicit derivative jumps at a tie. Two things would prevent that. The comparisons
that define the matrix may lie inside the solve, which is then replaced by the code of its solver.
Or the matrix is factorised behind a `stop_gradient`, which holds the plain value. That one only
saves work and is no constant of the user's, so it is made to pass on the locked value.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from jaxnsd._clarke.core.calls import is_hypot, is_opaque, is_smooth
from jaxnsd._clarke.core.linear_map import is_limit
from jaxnsd._clarke.core.markers import carried_p, solver_stop_p
from jaxnsd._clarke.limit.choices import TIE_BREAKERS
from jaxnsd._program import (
    COMPARISONS,
    Atom,
    Flow,
    Op,
    Program,
    Values,
    all_edges,
    closed_program,
    is_inexact,
    to_program,
)


def inline_calls(
    program: Program, linear: Sequence[Atom] = (), keep: Callable[[Op], bool] = lambda op: False
) -> Program:
    """Inline every call but those to `keep`. Those known by their rule lose their bodies instead.

    `linear` are the inputs that are tangents or cotangents.
    """
    program = open_solves(mark_lineax(program.replaced(_sealed)), linear)
    return program.inline(lambda op: not op.bodies or keep(op))


def _sealed(op: Op) -> Op:
    if op.name != "call" or not op.bodies or not (is_smooth(op) or is_opaque(op) or is_hypot(op)):
        return op
    return _opened_limit(op) if is_limit(op) and not op.has_effects else _without_body(op)


def _without_body(op: Op) -> Op:
    return dataclasses.replace(op, bodies=())


def _opened_limit(call: Op) -> Op:
    """A subgradient within f. It extrapolates, so only its rule can give its tangents.

    But it jumps at the ties that its own direction leaves, so its value comes from its body.
    """

    def both(*args: Any) -> Values:
        pairs = zip(call.bodies[0](*args), call.bind(*args), strict=True)
        return [carried_p.bind(x, y)[0] if is_inexact(y) else x for x, y in pairs]

    body = closed_program(both, call.inputs)
    carrier = [*filter(is_limit, body.ops)][-1]
    return as_call(call, body.replaced(lambda op: _without_body(op) if op is carrier else op))


def mark_lineax(program: Program) -> Program:
    """`program`, with the `stop_gradient`s of `lineax.linear_solve` replaced by `solver_stop`.

    They are known only by the call that holds them, so do this before that call is inlined.
    """
    if not any(op.name == "linear_solve" for op in program.all_ops()):
        return program
    stops: set[Op] = set()
    for call in program.all_ops():
        if call.name == "call" and call.params.get("name") == "linear_solve":
            [body] = call.bodies
            solved = [x for op in body.ops if op.name == "linear_solve" for x in op.inputs]
            ends = {*body.inputs, *body.outputs, *solved}
            own = (op for op in body.ops if op.name == "stop_gradient")
            stops.update(op for op in own if not ends.isdisjoint([*op.inputs, *op.outputs]))
    marked = lambda op: as_call(op, closed_program(solver_stop_p.bind, op.inputs))
    return program.replaced(lambda op: marked(op) if op in stops else op)


def open_solves(program: Program, linear: Sequence[Atom]) -> Program:
    """`program`, rewritten for evaluation alone. `linear` are its tangents or cotangents.

    The result has plain calls, to be inlined.
    """
    ops = [*program.all_ops()]
    solves = [op for op in ops if op.name == "custom_linear_solve"]
    stops = [op for op in ops if op.name == "stop_gradient"]
    changes = _in_lineax(program, [op for op in ops if op.name == "solver_stop"])
    if solves:
        changes |= {op: _by_value(op) for op in _before_factorisations(program, solves, stops)}
    if hiding := [*filter(_hides_comparisons, solves)]:
        derived = Flow(program).downstream(linear)
        changes |= {op: solver_of(op) for op in hiding if not derived.isdisjoint(op.inputs)}
    return program.replaced(lambda op: changes.get(op, op)) if changes else program


def _before_factorisations(program: Program, solves: list[Op], stops: list[Op]) -> Iterable[Op]:
    """The `stop_gradient`s that feed the solver of a `custom_linear_solve`, not its equation."""
    flow = Flow(program, lambda op: () if op.name == "custom_linear_solve" else all_edges(op))
    for solve in solves:
        matvec, vecmat, solver, transposed = solve.params["const_lengths"]
        start, end = matvec + vecmat, matvec + vecmat + solver + transposed
        equation = flow.upstream([*solve.inputs[:start], *solve.inputs[end:]])
        prepared = flow.upstream(solve.inputs[start:end]) - equation
        yield from (op for op in stops if op.outputs[0] in prepared)


def _in_lineax(program: Program, stops: list[Op]) -> dict[Op, Op]:
    """Replacements for the `solver_stop`s: with tangents if a choice needs them, or else without.

    Lineax stops the operator, makes its matrix, and stops that. The comparisons lie in between.
    """
    if not stops:
        return {}
    ends = {*stops, *(op for op in program.all_ops() if op.name == "linear_solve")}
    tested = (x for op in program.all_ops() if op.name in TIE_BREAKERS for x in op.inputs)
    needed = Flow(program, lambda op: () if op in ends else all_edges(op)).upstream(tested)
    identity = lambda op: as_call(op, closed_program(lambda x: [x], op.inputs))
    return {op: identity(op) if op.outputs[0] in needed else _by_value(op) for op in stops}


def _hides_comparisons(solve: Op) -> bool:
    ops = to_program(solve.params["jaxprs"].matvec).all_ops()
    return any(op.name in COMPARISONS and is_inexact(op.inputs[0]) for op in ops)


def solver_of(solve: Op) -> Op:
    """A call of the solver's own code, in place of `solve`."""
    run = lambda *args: solve.primitive.impl(*args, **solve.params)
    body = closed_program(run, solve.inputs)
    return as_call(solve, open_solves(body, body.inputs))


def _by_value(stop: Op) -> Op:
    """Passes on the locked value, without a tangent."""
    return dataclasses.replace(stop, name="by_value")


def as_call(op: Op, body: Program) -> Op:
    params = {"kind": "jit", "function": op.name, "file": ""}
    return dataclasses.replace(op, name="call", params=params, bodies=(body,))
