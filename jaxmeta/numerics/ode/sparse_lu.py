"""LU factors of a batch of sparse matrices with one pattern, held along the last axis.

The elimination is planned once, on NumPy, in an order of minimum degree and with no exchange of
rows. What is compiled is a short loop over that plan, whatever its length.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.numerics.ode.colouring import Colouring, Marks
from jaxmeta.numerics.ode.system import State
from jaxmeta.numerics.tolerances import stepping as limits

Instructions = Int[np.ndarray, "instruction operand"]
"""A row (t, d, a1, b1, a2, b2...) sets x[t] to (x[t] - m[a1] x[b1] - m[a2] x[b2] ...) / m[d]."""


class Plan(NamedTuple):
    """The factors are a list of entries that ends in a zero and a one."""

    colouring: Colouring
    identity: Bool[np.ndarray, " entry"]
    factorisation: Instructions
    substitution: Instructions


@dataclasses.dataclass(frozen=True)
class Pattern:
    """The entries of a Jacobian that may not be zero."""

    size: int
    marks: bytes

    @classmethod
    def if_sparse(cls, marks: Marks) -> "Pattern | None":
        """None unless sparse factors are the quicker."""
        n = len(marks)
        if marks.mean() > limits.DENSEST_PATTERN:
            return None
        pattern = cls(n, (marks | np.eye(n, dtype=bool)).tobytes())
        return (
            pattern if len(_plan(pattern).factorisation) < n**3 / limits.INSTRUCTION_COST else None
        )


def _minimum_degree(marks: Marks) -> list[int]:
    """Of equals, the one that waits for the fewest others, so that the CPU can overlap them."""
    graph = marks | marks.T
    depths = np.zeros(len(marks), int)
    left = list(range(len(marks)))
    order = []
    while left:
        degrees = graph[np.ix_(left, left)].sum(axis=1)
        node = left.pop(int(np.lexsort((depths[left], degrees))[0]))
        depths = np.where(graph[node], np.maximum(depths, depths[node] + 1), depths)
        graph = graph | np.outer(graph[node], graph[node])
        order.append(node)
    return order


def _scheduled(
    instructions: Sequence[list[int]], reads: Callable[[list[int]], list[int]]
) -> Instructions:
    """In an order that puts independent ones side by side. None writes what another has read."""
    ready: dict[int, int] = {}
    levels = []
    for row in instructions:
        levels.append(1 + max(ready.get(x, 0) for x in reads(row)))
        ready[row[0]] = levels[-1]
    table = np.array(instructions, np.int32).reshape(-1, 2 + 2 * limits.INSTRUCTION_TERMS)
    return table[np.argsort(levels, kind="stable")]


@functools.lru_cache(limits.PLANS_KEPT)
def _plan(pattern: Pattern) -> Plan:
    n = pattern.size
    marks = np.frombuffer(pattern.marks, bool).reshape(n, n)
    order = _minimum_degree(marks)
    rank = np.argsort(order)
    filled = marks.copy()
    for k in order:
        later = rank > rank[k]
        filled |= np.outer(filled[:, k] & later, filled[k] & later)
    rows, columns = np.nonzero(filled)
    zero = len(rows)
    one = zero + 1
    place = np.zeros((n, n), int)
    place[rows, columns] = range(zero)

    def update(target: int, divisor: int, terms: Sequence[tuple[int, int]]) -> Iterator[list[int]]:
        width = limits.INSTRUCTION_TERMS
        for first in range(0, max(len(terms), int(divisor != one)), width):
            part = [*terms[first : first + width], *[(zero, target)] * width][:width]
            yield [
                target,
                divisor if first + width >= len(terms) else one,
                *np.ravel(part).tolist(),
            ]

    factorisation = []
    forwards = []
    backwards = []
    for i in order:
        entries = [j for j in order if filled[i, j]]
        lower = [j for j in entries if rank[j] < rank[i]]
        for j in entries:
            terms = [
                (place[i, k], place[k, j]) for k in lower if rank[k] < rank[j] and filled[k, j]
            ]
            factorisation += update(place[i, j], place[j, j] if j in lower else one, terms)
        forwards += update(i, one, [(place[i, j], j) for j in lower])
        upper = [(place[i, j], j) for j in entries if rank[j] > rank[i]]
        backwards[:0] = update(i, place[i, i], upper)

    seeds, sources = Colouring.of(marks)
    sweeps = [_scheduled(x, lambda row: [row[0], *row[3::2]]) for x in (forwards, backwards)]
    return Plan(
        Colouring(seeds, np.r_[sources[rows, columns], seeds.size, seeds.size]),
        np.r_[rows == columns, False, True],
        _scheduled(factorisation, lambda row: row),
        np.concatenate(sweeps),
    )


def _carry_out(
    instructions: Instructions, x: Float[Array, "entry lanes"], factors: Array | None = None
) -> Array:
    """Without `factors`, these are `x` itself."""

    def entry(array: Array, index: Int[Array, ""]) -> Array:
        return jax.lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)

    def one(x: Array, operands: Int[Array, " operand"]) -> tuple[Array, None]:
        m = x if factors is None else factors
        target, divisor, *pairs = operands
        value = entry(x, target)
        for a, b in zip(pairs[::2], pairs[1::2], strict=True):
            value -= entry(m, a) * entry(x, b)
        # Fused with the update, the reads would make XLA copy the whole array.
        value = jax.lax.optimization_barrier(value / entry(m, divisor))
        return jax.lax.dynamic_update_index_in_dim(
            x, value, target, 0, allow_negative_indices=False
        ), None

    # XLA clamps each index, which takes half as long if it has no sign.
    table = jnp.asarray(instructions, jnp.uint32)
    return jax.lax.scan(one, x, table)[0] if len(table) else x


def solver(pattern: Pattern, apply: Callable[[State], State], y: State) -> Callable[[State], State]:
    """The map from b to (I - A)^-1 b, where A is linear in states like `y` and can be applied."""
    plan = _plan(pattern)
    entries = plan.colouring.entries(apply, y)
    factors = _carry_out(plan.factorisation, jnp.asarray(plan.identity[:, None], y.dtype) - entries)
    return lambda b: _carry_out(plan.substitution, b, factors)
