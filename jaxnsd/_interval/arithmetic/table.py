"""The interval rule of each elementwise primitive, by name."""

from collections.abc import Callable

from jaxnsd._interval.arithmetic import basic
from jaxnsd._interval.type import Interval

ELEMENTWISE: dict[str, Callable[..., Interval]] = {
    name: lambda *operands, _name=name, **_: getattr(basic, _name)(*operands)
    for name in ("add", "sub", "neg", "mul", "div", "square")
}
