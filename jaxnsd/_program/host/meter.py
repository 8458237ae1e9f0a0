"""The price of work on the host, and the allowance that ends it.

Prices are rough figures in seconds, but they are counted and never timed. So whether a call runs on
the host depends on the calls before it alone, and a program gives the same results at every run.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator

# One call of NumPy, and one element in it.
_CALL, _ELEMENT = 1e-6, 1e-9
# What XLA takes for each primitive of a large program, and for a program of a single one.
_COMPILING, COMPILING_ALONE = 7e-4, 0.02

SHARE = 0.3
"""With 0 every call is compiled, and with infinity none that the host can run."""


class NeedsCompiler(Exception):
    """The host cannot run this program, or has spent its allowance on it."""


def price(calls: int, elements: int) -> float:
    """Of so many calls of NumPy, each on so many elements."""
    return calls * (_CALL + elements * _ELEMENT)


@dataclasses.dataclass
class Account:
    """The work that the host has done for some programs, in all their calls.

    It is the choice between renting and buying. The host works until it has spent `SHARE` of what
    compiling would take. So a program that is used little is never compiled, and one that is used
    much loses at most that share.

    Attributes:
        sizes: The number of primitives in each program.
        is_closed: Whether the programs are now compiled.
    """

    spent: float = 0.0
    sizes: set[int] = dataclasses.field(default_factory=set)
    is_closed: bool = False
    is_unlimited: bool = False

    @property
    def allowance(self) -> float:
        return SHARE * (COMPILING_ALONE + _COMPILING * sum(self.sizes))


_OPEN: contextvars.ContextVar[Account] = contextvars.ContextVar("account")


@contextlib.contextmanager
def charging(account: Account) -> Iterator[None]:
    token = _OPEN.set(account)
    try:
        yield
    finally:
        _OPEN.reset(token)


def charge(seconds: float) -> None:
    """Pay for work before it is done."""
    if account := _OPEN.get(None):
        account.spent += seconds
        if account.spent >= account.allowance and not account.is_unlimited:
            raise NeedsCompiler
