"""Applying a rule to each instruction of a listing in turn.

Compiled, that is a `scan` over the instructions. On the host a call costs more than its arithmetic,
so instructions of one kind that do not depend on each other go through the rule together.
"""

import functools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsd._program import host
from jaxnsd._search.listing import Listing, Opcode

Rule = Callable[..., Any]

# About how many primitives a rule has.
_RULE_SIZE = 250


def sweep(
    listing: Listing, rule: Rule, registers: Any, fixed: Any = (), *, reverse: bool = False
) -> Any:
    """The `registers`, a pytree of arrays with a row for each, after the last instruction.

    `rule(kind, old, operands, is_same)` is elementwise. It gets the rows of `registers` for the two
    operands and the result, those of `fixed` for the operands, and whether these are one register.
    It gives the result's new row or, in `reverse`, a list with the operands'. If they are one
    register, the first is what stays.
    """
    if host.is_tracing():
        run = _in_numpy(listing, rule, reverse, (registers, fixed))
        return host.in_numpy(run, registers, _RULE_SIZE * len(listing.kinds), registers, fixed)
    rules = [functools.partial(rule, kind) for kind in listing.kinds]
    if not reverse:
        rules = [lambda *xs, rule=rule: [rule(*xs)] for rule in rules]
    code = listing.code[::-1] if reverse else listing.code
    return _scan(rules, code, (1, 2) if reverse else (3,), registers, fixed)


def propagate(listing: Listing, forward: Rule, backward: Rule, registers: Any, rounds: int) -> Any:
    """So many sweeps each way, by rules that may be applied in any order.

    Compiled, they go there and back for one output after another, so that each output sees what the
    ones before it have done. That contracts more, but would leave the host nothing to group.
    """
    if host.is_tracing() or len(listing.outputs) == 1:
        both = lambda _, x: sweep(listing, backward, sweep(listing, forward, x), reverse=True)
        return lax.fori_loop(0, rounds, both, registers)
    there = lambda kind, old, *rest: [*old[:2], forward(kind, old, *rest)]
    back = lambda kind, old, *rest: [*backward(kind, old, *rest), old[2]]
    rules = [functools.partial(rule, kind) for rule in (there, back) for kind in listing.kinds]
    orders = (listing.outputs[:: (-1) ** i] for i in range(rounds))
    code = np.concatenate([_by_output(listing, order) for order in orders])
    return _scan(rules, code, (1, 2, 3), registers, ())


def _by_output(listing: Listing, outputs: np.ndarray) -> np.ndarray:
    """Each instruction forward for the first output that needs it, and backward for the last.

    The kinds of the backward ones come after all the listing's kinds.
    """
    code, size = listing.code, listing.code.max(initial=outputs.max()) + 1
    first, last, turns = np.full(size, len(outputs)), np.full(size, -1), np.arange(len(outputs))
    np.minimum.at(first, outputs, turns)
    np.maximum.at(last, outputs, turns)
    for _, *operands, result in code[::-1].tolist():
        first[operands] = np.minimum(first[operands], first[result])
        last[operands] = np.maximum(last[operands], last[result])
    backward = code[::-1] + np.array([len(listing.kinds), 0, 0, 0], code.dtype)
    times = np.concatenate([2 * first[code[:, 3]], 2 * last[backward[:, 3]] + 1])
    return np.concatenate([code, backward])[times.argsort(kind="stable")]


def _scan(
    rules: list[Rule], code: np.ndarray, written: tuple[int, ...], registers: Any, fixed: Any
) -> Any:
    """Each rule gives a list with a new row for each of the `written` columns of the code."""
    read = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    write = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)

    def step(registers: Any, row: Array) -> tuple[Any, None]:
        # All arithmetic must go in the switch. Fused with a write, it would make XLA copy the
        # registers.
        at = lambda tree, places: [jax.tree.map(lambda x, i=i: read(x, i), tree) for i in places]
        is_same = row[1] == row[2]
        found = lax.switch(row[0], rules, at(registers, row[1:]), at(fixed, row[1:3]), is_same)
        for i, new in reversed(list(zip(written, found, strict=True))):
            registers = jax.tree.map(lambda x, y, i=i: write(x, y, row[i], 0), registers, new)
        return registers, None

    return lax.scan(step, registers, jnp.asarray(code))[0]


def _in_numpy(listing: Listing, rule: Rule, reverse: bool, like: Any) -> Callable[..., Any]:
    """The sweep as a function of `(registers, fixed)`, whose structure is that of `like`."""
    groups, (of_registers, of_fixed) = (
        list(_groups(listing, reverse)),
        map(jax.tree.structure, like),
    )

    def on_lists(kind: Opcode, old: Any, operands: Any, is_same: Array) -> Any:
        """Lists are quicker than other pytrees to take apart at each call."""
        old, operands = [*map(of_registers.unflatten, old)], [*map(of_fixed.unflatten, operands)]
        found = rule(kind, old, operands, is_same)
        return (
            {i: jax.tree.leaves(found[i]) for i in kind.moving}
            if reverse
            else {2: jax.tree.leaves(found)}
        )

    rules = [host.Elementwise(functools.partial(on_lists, kind)) for kind in listing.kinds]

    def run(registers: Any, fixed: Any) -> Any:
        parts = [*map(np.array, jax.tree.leaves(registers))]
        # After the axis of instructions, all arrays must have the axes of the registers' rows.
        align = lambda x: x.reshape(len(x), *[1] * (parts[0].ndim - x.ndim), *x.shape[1:])
        given = [*map(align, jax.tree.leaves(fixed))]
        rows = lambda arrays, places: [[x.take(i, 0) for x in arrays] for i in places]
        for kind, places in groups:
            is_same = align(places[0] == places[1])
            found = rules[kind].in_numpy(rows(parts, places), rows(given, places[:2]), is_same)
            for i in sorted(found, reverse=True):
                for part, new in zip(parts, found[i], strict=True):
                    part[places[i]] = new
        return of_registers.unflatten(parts)

    return run


def _groups(listing: Listing, reverse: bool) -> Iterator[tuple[int, np.ndarray]]:
    """The instructions in groups of one kind, each as its three columns of registers.

    An instruction waits for those that give its operands or, in reverse, that use its result. No
    two in a group write to one register. The next group is of the kind that has the most ready.
    """
    code = listing.code.tolist()
    source = {result: i for i, (*_, result) in enumerate(code)}
    edges = {(source[x], i) for i, row in enumerate(code) for x in row[1:3] if x in source}
    followers, waits = defaultdict(list), Counter[int]()
    for first, then in sorted(edge[::-1] if reverse else edge for edge in edges):
        followers[first].append(then)
        waits[then] += 1
    ready = [i for i in range(len(code)) if not waits[i]]
    while ready:
        [(kind, _)] = Counter(code[i][0] for i in ready).most_common(1)
        taken, written = [], set()
        for i in (i for i in ready if code[i][0] == kind):
            targets = {code[i][1 + k] for k in listing.kinds[kind].moving if reverse}
            if written.isdisjoint(targets):
                taken.append(i)
                written |= targets
        yield kind, listing.code[taken, 1:].T
        freed = [then for i in taken for then in followers[i]]
        waits.subtract(freed)
        ready = sorted({*ready, *(i for i in freed if not waits[i])} - {*taken})
