"""Rules for calls, branches and loops."""

import math
from typing import Any

import jax
import numpy as np

from .rules import Function, Site, is_native, rule

_FREE = {"kinds": None, "overhead": 0.5, "pace": math.inf}


def _call(name: str, program: str, idle: str) -> None:
    """The parameters in `idle` matter only to a transformation or a compiler."""
    known = {program, *idle.split()}

    @rule(name, None, is_call=True)
    def _(site: Site, **params: Any) -> Any:
        return params.get(program) if params.keys() <= known else None


_call(
    "jit",
    "jaxpr",
    "name inline keep_unused donated_invars compiler_options_kvs "
    "in_shardings out_shardings in_layouts out_layouts ctx_mesh",
)
_call("remat2", "jaxpr", "prevent_cse differentiated policy")
_call("custom_jvp_call", "call_jaxpr", "jvp_jaxpr_fun num_consts symbolic_zeros")
_call("custom_vjp_call", "call_jaxpr", "fwd_jaxpr_thunk num_consts bwd out_trees symbolic_zeros")
_call("custom_vmap_call", "call", "rule in_tree out_tree")


rule("copy stop_gradient trjax_cpu_barrier", **_FREE)(lambda site: lambda x: x)
rule("optimization_barrier", **_FREE)(lambda site: lambda *xs: xs)


@rule("device_put", **_FREE)
def _device_put(site: Site, devices: Any, srcs: Any, copy_semantics: Any) -> Function | None:
    return (lambda *xs: xs) if all(device is None for device in devices) else None


@rule("call_hi_primitive", None, is_call=True)
def _expand(site: Site, _prim: Any) -> Any:
    return site.traced(lambda *xs: jax.tree.leaves(_prim.expand(*_prim.in_tree.unflatten(xs))))


@rule("custom_linear_solve", **_FREE)
def _linear_solve(site: Site, const_lengths: Any, jaxprs: Any) -> Function:
    solve, first = site.program(jaxprs.solve), const_lengths.matvec + const_lengths.vecmat
    return lambda *xs: solve(*xs[first : first + const_lengths.solve], *xs[sum(const_lengths) :])


def _on_cpu(platforms: Any) -> int:
    """Which of the branches for these platforms is the CPU's. None stands for all the rest."""
    own = [k for k, names in enumerate(platforms) if names and "cpu" in names]
    return own[0] if own else platforms.index(None)


def programs_in(equation: Any) -> list[Any]:
    """Those that a CPU would compile."""
    if platforms := equation.params.get("branches_platforms"):
        return [equation.params["branches"][_on_cpu(platforms)]]
    groups = (param if isinstance(param, tuple) else [param] for param in equation.params.values())
    return [each for group in groups for each in group if hasattr(each, "eqns")]


rule("platform_index")(lambda site, platforms: lambda: site.out.dtype.type(_on_cpu(platforms)))


@rule("cond", **_FREE)
def _cond(site: Site, branches: Any, branches_platforms: Any = None) -> Function:
    programs = [site.program(branch) for branch in branches]
    if branches_platforms is not None:
        return lambda _, *xs: programs[_on_cpu(branches_platforms)](*xs)
    return lambda which, *xs: programs[min(max(int(which), 0), len(programs) - 1)](*xs)


@rule("while", **_FREE)
def _while(
    site: Site, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
) -> Function | None:
    test, body = map(site.program, (cond_jaxpr, body_jaxpr))
    lanes, fixed = cond_jaxpr.out_avals[0].shape, cond_nconsts + body_nconsts
    if lanes and not all(map(is_native, site.outputs)):
        return None
    widths = [(*lanes, *[1] * (aval.ndim - len(lanes))) for aval in site.outputs]

    def loop(account: Any, *xs: Any) -> Any:
        tested, given, carry = xs[:cond_nconsts], xs[cond_nconsts:fixed], xs[fixed:]
        while True:
            (goes_on,) = test(*tested, *carry)
            if not (goes_on.any() if lanes else goes_on):
                return carry
            if account.is_due():
                return account.compiled(*tested, *given, *carry)
            old, carry = carry, body(*given, *carry)
            if lanes:
                carry = list(map(np.where, map(goes_on.reshape, widths), carry, old))

    return loop


@rule("scan", **_FREE)
def _scan(site: Site, jaxpr: Any, length: int, reverse: bool, **layout: Any) -> Function | None:
    """The layout's parameters vary with JAX's version, so it is read from the shapes."""
    known = {"num_consts", "num_carry", "ft_in", "ft_out", "linear", "unroll", "_split_transpose"}
    sides = (site.inputs, jaxpr.in_avals), (site.outputs, jaxpr.out_avals)
    if not layout.keys() <= known or any(len(outer) != len(inner) for outer, inner in sides):
        return None
    whole, carried = (sum(a.ndim == b.ndim for a, b in zip(*side, strict=True)) for side in sides)
    body, fixed, stacked = site.program(jaxpr), whole - carried, site.outputs[carried:]
    if not all(map(is_native, [*site.inputs[whole:], *stacked])):
        return None

    def loop(account: Any, *xs: Any) -> Any:
        given, carry, rows = xs[:fixed], xs[fixed:whole], xs[whole:]
        results = [np.empty(aval.shape, aval.dtype) for aval in stacked]
        if account.is_due(length * body.work):
            return account.compiled(*xs)
        for turn in reversed(range(length)) if reverse else range(length):
            found = body(*given, *carry, *[row[turn] for row in rows])
            carry = found[:carried]
            for result, row in zip(results, found[carried:], strict=True):
                result[turn] = row
        return [*carry, *results]

    return loop
