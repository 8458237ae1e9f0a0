"""Compiling a formula as a loop over a table, where XLA would make a kernel of each operation.

On a CPU, XLA takes as long to compile a kernel for one number as for a million. A formula of 30
operations has hundreds of kernels once it carries intervals and slopes, but it uses the same few
rules throughout. So the program is *rolled*: each rule is compiled once, as a branch of a loop,
and a table says which rule to apply to which registers. The time to compile then depends on the
kinds of operation, and not on their number.

The rules come from the host's trace, in which each use of one is a single primitive. So no rule is
written again, and the loop computes what the host would, with XLA's arithmetic.

- `scalars` takes that trace apart into a `graph` of single numbers. Moving data costs nothing
  there, and what is constant, repeated or unused is gone.
- `table` gives each number a register, and `loop` runs the table.
- `primitive` stages that, and keeps the plain program for derivatives and other devices.
- `choice` says when rolling pays.
"""

from jaxnsd._program.rolled.choice import Roller, Rolls, is_open, suits
from jaxnsd._program.rolled.loop import as_one_kernel

__all__ = ["Roller", "Rolls", "as_one_kernel", "is_open", "suits"]
