"""Estimate from a traced program, without compiling it, the most memory that it holds at once."""

import math

from jax.extend.core import Jaxpr, Literal, Var

from smcjax.runtime.jaxpr.traces import Program, inner_programs, opened, without_dead


def peak_bytes(program: Program) -> int:
    """Beyond its inputs, if equations run in order and none are fused. XLA mostly needs less."""
    return _peak(opened(program), {})


def _peak(program: Jaxpr, known: dict[int, int]) -> int:
    if id(program) in known:
        return known[id(program)]
    equations = without_dead(program).eqns
    last = {v: k for k, own in enumerate(equations) for v in own.invars if isinstance(v, Var)}
    last |= {v: len(equations) for v in program.outvars if isinstance(v, Var)}
    freed, live, peak = [0] * (len(equations) + 1), 0, 0
    for place, equation in enumerate(equations):
        before = live
        for output in equation.outvars:
            live += (size := _n_bytes(output))
            freed[last.get(output, place)] += size
        inner = max((_peak(body, known) for body in inner_programs(equation)), default=0)
        # A loop's outputs exist while its body runs. A call's outputs are those of its body.
        is_loop = equation.primitive.name in ("scan", "while")
        peak = max(peak, live + inner if is_loop else max(live, before + inner))
        live -= freed[place]
    known[id(program)] = peak
    return peak


def _n_bytes(atom: Var | Literal) -> int:
    # A token has neither.
    shape, dtype = getattr(atom.aval, "shape", ()), getattr(atom.aval, "dtype", None)
    return math.prod(shape) * getattr(dtype, "itemsize", 0)
