"""All that differs between JAX versions: the layout of jaxprs, and where its functions live."""

import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.core import ShapedArray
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
    """The `shard_map` axes along which an array, or one of this type, differs between devices."""
    return (x if isinstance(x, ShapedArray) else jax.typeof(x)).manual_axis_type.varying


def active_traces() -> list[str]:
    """The class of each JAX trace round the current call, from the innermost out."""
    with core.take_current_trace() as trace:
        names = []
        while trace is not None and (name := type(trace).__name__) != "EvalTrace":
            names.append(name)
            trace = getattr(trace, "parent_trace", None)
    return names


def is_eager() -> bool:
    """Whether the current call is run at once, under no transform but `vmap`."""
    return all(name == "BatchTrace" for name in active_traces())


def is_for_one_device(context: Any) -> bool:
    """Whether the program of a lowering rule's context is neither partitioned nor mapped."""
    return getattr(context.module_context.axis_context, "num_devices", None) == 1


def checkpoint_options(op: Op) -> dict[str, Any]:
    """The keywords with which `jax.checkpoint` rebuilds a call of kind "checkpoint"."""
    return {"prevent_cse": bool(np.any(op.params["prevent_cse"])), "policy": op.params["policy"]}


def open_jaxpr(jaxpr: Any) -> Any:
    return jaxpr.jaxpr if isinstance(jaxpr, core.ClosedJaxpr) else jaxpr


def to_program(
    jaxpr: Any,
    *,
    consts_as_inputs: bool = False,
    caller: Source | None = None,
    in_jax: bool = False,
) -> Program:
    """Convert a jaxpr. `in_jax` says that it is the body of one of JAX's own functions."""
    consts, jaxpr = getattr(jaxpr, "consts", ()), open_jaxpr(jaxpr)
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
        name, params, jaxprs = read_equation(eqn)
        inside = name == "call" and params["kind"] != "checkpoint" and is_jax_file(params["file"])
        bodies = tuple(to_program(j, caller=source, in_jax=in_jax or inside) for j in jaxprs)
        ops.append(Op(name, read(eqn.invars), define(eqn.outvars), params, bodies, source, eqn))
    return Program(inputs, tuple(ops), read(jaxpr.outvars))


def read_equation(eqn: Any) -> tuple[str, Mapping[str, Any], tuple[Any, ...]]:
    """An equation's name, parameters and bodies, as `Op` documents them."""
    name, params = eqn.primitive.name, eqn.params
    if name in _CALLS:
        kind, key = _CALLS[name]
        body = params[key] if key in params else params["jaxpr"]
        function, file = _definition(open_jaxpr(body))
        callee = {"kind": kind, "function": function, "file": file}
        if kind == "custom_jvp":
            callee["rule_file"] = _definition(params["jvp_jaxpr_fun"])[1]
        return "call", {**_without_jaxprs(params), **callee}, (body,)
    if name == "call_hi_primitive":
        return _expand(eqn)
    if name == "rolled":
        body = params["call"].expansion(*(v.aval for v in eqn.invars))
        return "call", {"kind": "composite", "function": name, "file": __file__}, (body,)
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


# JAX's own functions that a transform must know, by their files under `jax/_src` and their names.
# "*" stands for any. A name alone proves nothing, since a user may reuse it.
_JAX_FUNCTIONS: dict[str, dict[str, str]] = {
    # With a derivative rule of their own, and analytic wherever they are finite, whatever their
    # formulas compare.
    "smooth": {
        "/lax/erf.py": "exp_neg_sq exp_neg_half_sq _ndtr _log_ndtr _log_ndtr_grad_and_shift "
        "erf_inv_jvp_scale",
        "/lax/lax.py": "_tanh_sech2",
        "/lax/other.py": "logaddexp logaddexp2",
        "/nn/functions.py": "_softmax log1mexp",
        "/numpy/lax_numpy.py": "_i0 i0_impl _i1 _i1_maclaurin",
        "/numpy/linalg.py": "_slogdet_small _slogdet_lu _slogdet_qr",
        "/numpy/ufuncs.py": "_sinc_maclaurin Ldexp",
        "/ops/special.py": "_softmax",
        "/scipy/bessel.py": "_jn _yn _iv _kn",
        "/scipy/gamma.py": "gamma_real",
        "/scipy/special.py": "_betaincinv _cosm1 _dawsn _erfcinv _erfcinv_grad _erfcx _erfcx_grad "
        "_gammaincinv _logit _ndtri _ndtri_exp _ndtri_exp_grad_and_shift _ndtri_grad _owens_t_impl "
        "_wofz _xlogx expi log_ndtr logit poch sici xlog1py xlogy zeta",
        "/third_party/scipy/special.py": "fresnel _fresnel _sincospisquaredhalf",
    },
    # The same, but for some points at which they are not analytic, or JAX's rule is wrong.
    "smooth almost everywhere": {
        "/numpy/linalg.py": "_det _det_2x2 _det_3x3 _pinv",
        "/numpy/ufuncs.py": "_frexp Frexp",
        "/scipy/special.py": "_rel_entr",
    },
    # Smooth, though they pivot or choose among formulas on the way.
    "smooth as a whole": {"*": "det _det expm inv log_ndtr _log_ndtr slogdet solve _solve"},
    "log-beta": {"/scipy/betaln.py": "_betaln"},
    "weighted logarithm": {"/scipy/special.py": "xlog1py xlogy"},
    "polar": {"/lax/lax.py": "hypot"},
    "gaussian": {"*": "exp_neg_sq exp_neg_half_sq"},
    "neural": {"/nn/functions.py": "*"},
    "lookup": {"*": "_interp _map_coordinates"},
    "implicit": {"/lax/control_flow/solves.py": "_custom_root CustomRoot"},
    "sampler": {"/random": "*"},
    "any": {"*": "*"},
}


def calls_jax(op: Op, group: str = "any") -> bool:
    """Whether `op` calls one of JAX's own functions, of a `group` in `_JAX_FUNCTIONS`."""
    if op.name != "call" or not is_jax_file(op.params["file"]):
        return False
    place = op.params["file"].replace(os.sep, "/").rpartition("/_src")[2]
    return any(
        (file == "*" or place.startswith(file))
        and (names == "*" or op.params["function"] in names.split())
        for file, names in _JAX_FUNCTIONS[group].items()
    )


def is_written_in(op: Op, function: str) -> bool:
    """Whether a Python function of JAX's with this name was running when `op` was traced."""
    traceback = op.eqn.source_info.traceback
    frames = traceback.frames if traceback else ()
    return any(f.function_name == function and is_jax_file(f.file_name) for f in frames)


def has_jvps(op: Op) -> bool:
    """Whether a `custom_jvp` got its rule from `defjvps`, whose wrapper hides who wrote that."""
    return op.params["rule_file"].endswith("custom_derivatives.py")
