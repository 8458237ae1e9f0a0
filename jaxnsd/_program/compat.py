"""From jaxprs to programs. All that differs between JAX versions is in this file."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxnsd._program.ir import Atom, Constant, Op, Program, Var
from jaxnsd._program.source import Source, is_jax_file

# primitive: (kind of call, the parameter that holds the body)
_CALLS = {
    "jit": ("jit", "jaxpr"),
    "closed_call": ("jit", "call_jaxpr"),
    "eval_jaxpr": ("jit", "call_jaxpr"),
    "call": ("jit", "call_jaxpr"),
    "custom_jvp_call": ("custom_jvp", "call_jaxpr"),
    "custom_vjp_call": ("custom_vjp", "call_jaxpr"),
    "remat2": ("checkpoint", "jaxpr"),
    "composite": ("composite", "jaxpr"),
    "custom_vmap_call": ("composite", "call"),
}


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def varying_axes(x: Any) -> frozenset[str]:
    """The `shard_map` axes along which `x` differs between devices."""
    return jax.typeof(x).manual_axis_type.varying


def checkpoint_options(op: Op) -> dict[str, Any]:
    """The keywords with which `jax.checkpoint` rebuilds a call of kind "checkpoint"."""
    return {"prevent_cse": bool(np.any(op.params["prevent_cse"])), "policy": op.params["policy"]}


def _open(jaxpr: Any) -> Any:
    return jaxpr.jaxpr if isinstance(jaxpr, core.ClosedJaxpr) else jaxpr


def to_program(
    jaxpr: Any,
    *,
    consts_as_inputs: bool = False,
    caller: Source | None = None,
    in_jax: bool = False,
) -> Program:
    """Convert a jaxpr. `in_jax` says that it is the body of one of JAX's own functions."""
    consts, jaxpr = getattr(jaxpr, "consts", ()), _open(jaxpr)
    atoms: dict[Any, Atom] = {}

    def define(variables: Any) -> tuple[Var, ...]:
        fresh = tuple(Var(v.aval) for v in variables)
        atoms.update(zip(variables, fresh, strict=True))
        return fresh

    def read(operands: Any) -> tuple[Atom, ...]:
        literal = core.Literal
        return tuple(
            Constant(v.aval, v.val) if isinstance(v, literal) else atoms[v] for v in operands
        )

    if consts_as_inputs or not consts:
        inputs = define([*jaxpr.constvars, *jaxpr.invars])
    else:
        atoms.update((v, Constant(v.aval, c)) for v, c in zip(jaxpr.constvars, consts, strict=True))
        inputs = define(jaxpr.invars)
    ops = []
    for eqn in jaxpr.eqns:
        # JAX caches the traces of its own functions, with the line of whoever called them first.
        source = caller if in_jax and caller else Source(eqn.source_info.traceback, caller)
        name, params, jaxprs = _normalise(eqn)
        inside = name == "call" and params["kind"] != "checkpoint" and is_jax_file(params["file"])
        bodies = tuple(to_program(j, caller=source, in_jax=in_jax or inside) for j in jaxprs)
        ops.append(Op(name, read(eqn.invars), define(eqn.outvars), params, bodies, source, eqn))
    return Program(inputs, tuple(ops), read(jaxpr.outvars))


def _normalise(eqn: Any) -> tuple[str, Mapping[str, Any], tuple[Any, ...]]:
    """An equation's name, parameters and bodies, as `Op` documents them."""
    name, params = eqn.primitive.name, eqn.params
    if name in _CALLS:
        kind, key = _CALLS[name]
        body = params[key] if key in params else params["jaxpr"]
        function, file = _definition(_open(body))
        callee = {"kind": kind, "function": function, "file": file}
        if kind == "custom_jvp":
            callee["rule_file"] = _definition(params["jvp_jaxpr_fun"])[1]
        return "call", {**_without_jaxprs(params), **callee}, (body,)
    if name == "call_hi_primitive":
        return _expand(eqn)
    if name == "scan":
        return name, _scan_params(params), (params["jaxpr"],)
    if name == "while":
        return name, _without_jaxprs(params), (params["cond_jaxpr"], params["body_jaxpr"])
    if name == "cond":
        return name, {k: v for k, v in params.items() if k != "branches"}, params["branches"]
    if name == "shard_map":
        keywords = {k: params[k] for k in ("mesh", "in_specs", "out_specs", "check_vma")}
        return name, {**keywords, "axis_names": params["newly_manual_axes"]}, (params["jaxpr"],)
    return name, params, ()


def _definition(traced: Any) -> tuple[str, str]:
    """The name and file of the Python function behind a jaxpr or a rule."""
    function, _, place = (traced.debug_info.func_src_info or "").partition(" at ")
    return function, place.rpartition(":")[0]


def _without_jaxprs(params: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in params.items() if not is_jaxpr(value)}


def _scan_params(params: Mapping[str, Any]) -> dict[str, Any]:
    if "ft_in" in params:
        num_consts, num_carry, _ = map(len, params["ft_in"].unpack())
    else:
        num_consts, num_carry = params["num_consts"], params["num_carry"]
    shared = {key: params[key] for key in ("length", "reverse", "unroll")}
    return {**shared, "num_consts": num_consts, "num_carry": num_carry}


def _expand(eqn: Any) -> tuple[str, Mapping[str, Any], tuple[Any, ...]]:
    """A "hi" primitive (`searchsorted`, `custom_root`...) is a call of its expansion."""
    with eqn.ctx.manager:
        expansion = lambda *args: eqn.primitive.to_lojax(*args, **eqn.params)
        body = jax.make_jaxpr(expansion)(*(v.aval for v in eqn.invars))
    cls = type(eqn.params["_prim"])
    file = cls.expand.__code__.co_filename
    return "call", {"kind": "composite", "function": cls.__name__, "file": file}, (body,)
