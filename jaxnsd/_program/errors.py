"""The error for an operation that a transform cannot handle."""

from jaxnsd._program.ir import Op

_WAY_OUT = (
    "Compute it outside the function if it does not depend on the transformed arguments, "
    "or add a rule: see docs/extending.md."
)


class UnsupportedPrimitiveError(NotImplementedError):
    """A transform met an operation for which it has no trustworthy rule.

    Raised while tracing. The message names the transform, the operation, the line that called it
    and a way out.
    """


def unsupported(
    transform: str, op: Op, advice: str = _WAY_OUT, *, case: str = ""
) -> UnsupportedPrimitiveError:
    """The error to raise for `op`. `case` narrows it, as in "with an undecided trip count"."""
    name = op.params.get("function") or op.name if op.name == "call" else op.name
    what = f"`{name}` {case}".rstrip()
    return UnsupportedPrimitiveError(
        f"`{transform}` has no rule for {what}, called at {op.source}.\n{advice}"
    )
