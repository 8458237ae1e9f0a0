"""An interpreter that keeps counts as it goes, inside control flow too.

The counts are traced values, which cannot leave a loop or a branch through an attribute. So each
body is wrapped to take them as one more operand, and to return them as one more result.
"""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from jaxnsd._program.devices import manual_axes, sum_over_devices, vary
from jaxnsd._program.interpreter import Interpreter, Values, run_by
from jaxnsd._program.ir import Op, Program, Var
from jaxnsd._program.loops import scan_operands, while_operands


class Tallying(Interpreter):
    """Carries `self.tally`, a dictionary of integer scalars, through every body that it enters.

    With no counters it is a plain `Interpreter`.
    """

    def __init__(self, counters: Iterable[Hashable] = ()) -> None:
        self.tally: dict[Any, Any] = dict.fromkeys(counters)
        self._reset()

    def count(self, counter: Hashable, events: Any) -> None:
        """Add the number of true elements of `events`."""
        self.tally = {**self.tally, counter: self.tally[counter] + jnp.sum(events, dtype="int32")}

    def cond(self, op: Op, args: Values) -> Values:
        bodies = tuple(self._passing(body, len(body.inputs)) for body in op.bodies)
        op = dataclasses.replace(op, bodies=bodies, outputs=(Var(None), *op.outputs))
        self.tally, *outputs = super().cond(op, [*args, self.tally])
        return outputs

    def scan(self, op: Op, args: Values) -> Values:
        consts, init, xs = scan_operands(op, args)
        params = {**op.params, "num_carry": op.params["num_carry"] + 1}
        op = dataclasses.replace(
            op, bodies=(self._passing(op.bodies[0], len(consts)),), params=params
        )
        self.tally, *outputs = super().scan(op, [*consts, self.tally, *init, *xs])
        return outputs

    def while_loop(self, op: Op, args: Values) -> Values:
        test, body = op.bodies
        test_consts, consts, init = while_operands(op, args)

        def uncounted_test(values: Values) -> Values:
            self.tally = values.pop(len(test_consts))
            return self.run(test, values)

        def test_and_body(values: Values) -> Values:
            # A test can return nothing but its verdict, so it is counted in a second run.
            self.tally = values.pop(len(consts))
            self.run(test, [*test_consts, *values[len(consts) :]])
            outputs = self.run(body, values)
            return [self.tally, *outputs]

        if not self.tally:
            return super().while_loop(op, args)
        bodies = (run_by(test, uncounted_test), run_by(body, test_and_body))
        op = dataclasses.replace(op, bodies=bodies)
        self.tally, *outputs = super().while_loop(op, [*test_consts, *consts, self.tally, *init])
        self.run(test, [*test_consts, *outputs])
        return outputs

    def shard_map(self, op: Op, args: Values) -> Values:
        def body(shards: Values) -> Values:
            self._reset()
            outputs = self.run(op.bodies[0], shards)
            total = lambda count: sum_over_devices(count, op.params["axis_names"])
            return [jax.tree.map(total, self.tally), *outputs]

        before = self.tally
        params = {**op.params, "out_specs": (PartitionSpec(), *op.params["out_specs"])}
        inner = dataclasses.replace(op, bodies=(run_by(op.bodies[0], body),), params=params)
        inside, *outputs = super().shard_map(inner, args)
        self.tally = jax.tree.map(jnp.add, before, inside)
        return outputs

    def _reset(self) -> None:
        self.tally = {key: vary(jnp.zeros((), "int32"), manual_axes()) for key in self.tally}

    def _passing(self, body: Program, position: int) -> Program:
        """`body`, taking the tally at `position` and returning it first."""

        def function(values: Values) -> Values:
            self.tally = values.pop(position)
            outputs = self.run(body, values)
            return [self.tally, *outputs]

        return run_by(body, function)
