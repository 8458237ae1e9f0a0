"""Writes the pages that come from the code: `python docs/generate.py`. A test keeps them true."""

import ast
import doctest
import inspect
import itertools
import pathlib
import re
import textwrap

import jaxnsd
import jaxnsd.plot
from jaxnsd._clarke.core.selections import AS_SELECTION, POOLING_DERIVATIVES
from jaxnsd._clarke.limit.choices import TIE_BREAKERS
from jaxnsd._contract import arrays, preimages
from jaxnsd._derivatives import table as derivatives
from jaxnsd._derivatives.table import DIFFERENTIABLE_FORMS
from jaxnsd._interval.complex import lowering
from jaxnsd._interval.rules.table import EXPANSIONS, FUNCTIONS, RULES
from jaxnsd._operations.table import OURS, RECORDS, names
from jaxnsd._precise import arrays as ball_arrays
from jaxnsd._precise import elementwise as ball_functions
from jaxnsd._precise import ranks
from jaxnsd._program import COMPARISONS

HERE = pathlib.Path(__file__).parent
NOTICE = "<!-- Written by docs/generate.py. Edit the code, and run that. -->"

SECTIONS = {
    "Subgradients": """clarke_grad clarke_value_and_grad clarke_jacobian clarke_vjp
        filter_clarke_grad filter_clarke_value_and_grad clarke directional_derivative
        clarke_report ClarkeReport""",
    "Intervals": """Interval interval interval_grad interval_jacobian interval_hessian
        SparseInterval intersect contract with_precision monotone register_interval_rule selfcheck""",
    "Slopes": "bound slope Slope",
    "Networks": "linear_bounds LinearBounds verify VerifyResult",
    "Abs-linearization": "abs_linearize AbsLinearModel abs_normal_form AbsNormalForm kink",
    "Local minima": "minimize",
    "Equations": "newton solve_complementarity solve_abs_normal Solution RESULTS",
    "Searches": "find_roots RootsResult find_minimum MinimumResult",
    "Errors": "UnsupportedPrimitiveError",
}


def definition(value):
    """The syntax tree of a function or class, with the values of defaults in place of their names.

    Annotations are read from the source because their objects print differently in each Python.
    """
    tree, scope = ast.parse(inspect.getsource(value)).body[0], vars(inspect.getmodule(value))

    def known(node):
        is_named = isinstance(node, ast.Name | ast.Attribute)
        return ast.Name(repr(eval(ast.unparse(node), scope))) if is_named else node

    for node in ast.walk(tree):
        if isinstance(node, ast.arguments):
            node.defaults = list(map(known, node.defaults))
            node.kw_defaults = list(map(known, node.kw_defaults))
    return tree


def annotation(node):
    return node.value if isinstance(getattr(node, "value", None), str) else ast.unparse(node)


def signature(name, node, width=None):
    """`name(parameters) -> result`, with a line for each parameter if it is wider than `width`."""
    given = node.args

    def parameter(arg, default=None, stars=""):
        text = stars + arg.arg + (f": {annotation(arg.annotation)}" if arg.annotation else "")
        return f"{text} = {ast.unparse(default)}" if default else text

    positional = given.posonlyargs + given.args
    defaults = [None] * (len(positional) - len(given.defaults)) + given.defaults
    parts = list(map(parameter, positional, defaults))
    if given.posonlyargs:
        parts.insert(len(given.posonlyargs), "/")
    if given.vararg or given.kwonlyargs:
        parts.append(parameter(given.vararg, stars="*") if given.vararg else "*")
    parts += map(parameter, given.kwonlyargs, given.kw_defaults)
    parts += [parameter(given.kwarg, stars="**")] if given.kwarg else []
    parts = [part for part in parts if part not in ("self", "cls")]
    result = "" if node.name == "__init__" else f" -> {annotation(node.returns)}"
    line = f"{name}({', '.join(parts)}){result}"
    if width is None or len(line) <= width:
        return line
    return "\n".join([f"{name}(", *(f"    {part}," for part in parts), f"){result}"])


def markdown(docstring):
    """A docstring, with its lists of arguments as bullets and its examples as blocks of code."""
    pieces = doctest.DocTestParser().parse(docstring or "")
    pieces = [piece for piece in pieces if not isinstance(piece, str) or piece.strip()]
    blocks = []
    for is_text, group in itertools.groupby(pieces, lambda piece: isinstance(piece, str)):
        if is_text:
            blocks.append(prose("".join(group).strip()))
        else:
            blocks.append(f"```python\n{''.join(map(transcript, group))}```")
    return "\n\n".join(blocks)


def transcript(example):
    return ">>> " + "\n... ".join(example.source.splitlines()) + "\n" + example.want


def prose(text):
    lines, in_section = [], False
    for line in text.splitlines():
        if re.fullmatch(r"(Args|Returns|Raises|Attributes):", line):
            in_section = True
            lines += [f"**{line[:-1]}**", ""]
        elif in_section and line.startswith("    "):
            entry = re.sub(r"^    ([*\w, ]{1,32}): ", r"- `\1`: ", line)
            lines.append("  " + line.strip() if line.startswith("     ") else entry.strip())
        else:
            in_section = False
            lines.append(line)
    return "\n".join(lines)


def methods(node):
    return {child.name: child for child in node.body if isinstance(child, ast.FunctionDef)}


def members(node):
    """A bullet for each public property and method of a class, and for calling it."""
    for name, method in methods(node).items():
        if name.startswith("_") and name != "__call__":
            continue
        if "property" in map(ast.unparse, method.decorator_list):
            head = f".{name}: {annotation(method.returns)}"
        else:
            head = signature(f".{name}", method)
        text = textwrap.indent(markdown(ast.get_docstring(method)), "  ").lstrip()
        yield f"- `{head}`" + (f": {text}" if text else "")


def with_field_types(text, node):
    """Adds each field's type to its bullet under "Attributes"."""
    fields = (child for child in node.body if isinstance(child, ast.AnnAssign))
    types = {field.target.id: annotation(field.annotation) for field in fields}
    typed = lambda m: f"- `{m[1]}: {types[m[1]]}`" if m[1] in types else m[0]
    before, title, attributes = text.partition("**Attributes**")
    return before + title + re.sub(r"^- `(\w+)`", typed, attributes, flags=re.M)


def entry(name, value):
    title, node, text = f"### `{name}`", definition(value), markdown(inspect.getdoc(value))
    block = lambda function: f"```text\n{signature(name, function, width=100)}\n```"
    if name == "RESULTS":
        return [title, "How a solver ended: see [the solvers](solvers.md#success-and-failure)."]
    if not inspect.isclass(value):
        return [title, block(node), text]
    constructor = block(methods(node)["__init__"]) if "**Args**" in text else ""
    return [title, constructor, with_field_types(text, node), "\n".join(members(node))]


PREFACE = """\
Every public name. The examples assume `import jax`, `import jax.numpy as jnp` and
`from jaxnsd import *`. In the types, `Array` and `ArrayLike` are JAX's, `PyTree` and those with a shape,
such as `Bool[Array, '']`, are jaxtyping's, and `lx` is Lineax. `Argnums` is an `int` or a sequence of them,
and `LinearSolver` is `"direct"`, `"iterative"` or a Lineax solver. Subgradients and the subdifferential
are [Clarke's](subgradients.md#the-clarke-subdifferential)."""


def api():
    parts = [NOTICE, "# API reference", PREFACE]
    for title, listed in SECTIONS.items():
        parts.append(f"## {title}")
        parts += [part for name in listed.split() for part in entry(name, getattr(jaxnsd, name))]
    parts.append("## Pictures")
    for name in jaxnsd.plot.__all__:
        parts += entry(f"plot.{name}", getattr(jaxnsd.plot, name))
    return "\n\n".join(filter(None, parts)) + "\n"


OPERATIONS = """\
# Supported operations

The names are JAX's primitives, as `jax.make_jaxpr` prints them. Some exist only in newer versions.
Calls, `scan`, `cond` and `while` are walked by every transform, within the limits on its own page.
What a transform cannot handle raises `UnsupportedPrimitiveError`, with the line that called it.

## Subgradients

Every smooth primitive that `jax.grad` handles works without a rule of ours. These follow the
direction at a tie, as do the roots that make a norm:

{choices}

## Intervals, slopes and abs-linearization

| Column | Meaning |
| --- | --- |
| Bounds | `interval` has a rule. `slope`, `bound`, `linear_bounds`, `contract` and the searches take it too. |
| Derivatives | `interval_grad` and its kin have a rule. A result that is not a float needs none. |
| Preimage | `contract` inverts it directly. [Contraction](contraction.md) lists what else narrows. |
| Complex | It has a rule for complex boxes. |
| Arb | `with_precision` has a rule for real balls. Integers and booleans use the interval rules. |
| Abs-linear | It is smooth, or a kink with switches. Comparisons count only inside a continuous `where`. |

{primitives}

These functions of JAX's are recognised whole, and get a tighter bound than their formulas would:

{functions}
"""


def operations():
    ours = {*OURS, "finite_branch", "norm_ray", "ratio", "removable", "restore_guard", "winner"}
    ours |= {"log_beta", "projectors"}
    bounded = {*RULES, *EXPANSIONS, "iota"} - ours
    columns = {
        "Bounds": bounded,
        "Derivatives": {*derivatives.ANY_TYPE, *derivatives.FLOAT, *DIFFERENTIABLE_FORMS},
        "Preimage": {*preimages.PREIMAGES, *arrays.MOVES},
        "Complex": {*lowering._RULES, *lowering._FORMS},
        "Arb": {
            *(*ball_functions.FUNCTIONS, *ball_functions.TESTS, *ball_arrays.RULES),
            *(*ranks.ORDER_ONLY, *DIFFERENTIABLE_FORMS, "convert_element_type", "iota"),
            *("scatter-add", "scatter-sub", "reduce_window_sum"),
        },
    }
    modelled = {
        name: "smooth" if RECORDS[name].is_smooth else "kink"
        for name in names(lambda r: not r.function and (r.is_smooth or r.decomposition))
        - {"trigamma"}
    }
    groups = {}
    for name in sorted((bounded | columns["Complex"] | set(modelled)) - ours):
        marks = ["yes" if name in column else "" for column in columns.values()]
        is_test = name in {*COMPARISONS, "and", "or", "xor", "not", "is_finite"}
        groups.setdefault((*marks, "" if is_test else modelled.get(name, "")), []).append(name)
    quoted = lambda keys: " ".join(f"`{name}`" for name in sorted(keys))
    rows = [["Primitives", *columns, "Abs-linear"], ["---"] * (len(columns) + 2)]
    rows += [[quoted(groups[marks]), *marks] for marks in sorted(groups, reverse=True)]
    text = OPERATIONS.format(
        choices=quoted({*TIE_BREAKERS, *AS_SELECTION, *POOLING_DERIVATIVES} - ours),
        primitives="\n".join(f"| {' | '.join(row)} |" for row in rows),
        functions=quoted(FUNCTIONS),
    )
    return f"{NOTICE}\n\n{text}"


PAGES = {"api.md": api, "operations.md": operations}

if __name__ == "__main__":
    for page, write in PAGES.items():
        (HERE / page).write_text(write())
