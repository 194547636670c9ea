"""How much memory a program needs, by which of its arrays are alive at once."""

from collections import defaultdict
from typing import Any

from jax.extend.core import Literal, Var, jaxprs_in_params

from jaxmeta.numerics.xla.staging import Program


def peak_bytes(jaxpr: Any) -> int:
    """The most that a jaxpr's own arrays take, as an estimate for each point of a batch.

    XLA needs less where it fuses or works in place, and more where `vmap` copies a shared input.
    """
    return _peak(jaxpr, {})


def _peak(jaxpr: Any, known: dict[int, int]) -> int:
    if id(jaxpr) in known:
        return known[id(jaxpr)]
    program = Program.of(jaxpr)
    released = _released_after(program)
    alive = 0
    peak = 0
    for i, equation in enumerate(program.equations):
        alive += sum(map(_bytes, equation.outvars))
        inner = [_peak(x, known) for x in jaxprs_in_params(equation.params)]
        peak = max(peak, alive + max(inner, default=0))
        alive -= released[i]
    known[id(jaxpr)] = peak
    return peak


def _released_after(program: Program) -> defaultdict[int, int]:
    """For each equation's number, the bytes that nothing later reads."""
    last_use: dict[Var, int] = {}
    for i, equation in enumerate(program.equations):
        read = [x for x in equation.invars if not isinstance(x, Literal) and x in last_use]
        last_use |= dict.fromkeys([*read, *equation.outvars], i)
    kept = {x for x in program.outputs if not isinstance(x, Literal)}
    released: defaultdict[int, int] = defaultdict(int)
    for variable in last_use.keys() - kept:
        released[last_use[variable]] += _bytes(variable)
    return released


def _bytes(variable: Var) -> int:
    aval: Any = variable.aval
    return aval.size * aval.dtype.itemsize if hasattr(aval, "dtype") else 0
