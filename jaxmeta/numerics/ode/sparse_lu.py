"""LU factors of a batch of sparse matrices with one pattern, held along the last axis.

The elimination is planned once, on NumPy, in an order of minimum degree and with no exchange of
rows. What is compiled is a short loop over that plan, whatever its length. The Jacobian comes from
one derivative for each group of columns that share no row (Curtis, Powell & Reid 1974).
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.numerics.ode.system import State
from jaxmeta.numerics.tolerances import stepping as limits

Marks = Bool[np.ndarray, "n n"]
Instructions = Int[np.ndarray, "instruction operand"]
"""A row (t, d, a1, b1, a2, b2...) sets x[t] to (x[t] - m[a1] x[b1] - m[a2] x[b2] ...) / m[d]."""


class Plan(NamedTuple):
    """The factors are a list of entries that ends in a zero and a one.

    `sources` are the entries' places among the compressed columns, past whose end is a zero.
    """

    seeds: Bool[np.ndarray, "colour n"]
    sources: Int[np.ndarray, " entry"]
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
    graph = marks | marks.T
    left = list(range(len(marks)))
    order = []
    while left:
        node = left.pop(int(graph[np.ix_(left, left)].sum(axis=1).argmin()))
        graph = graph | np.outer(graph[node], graph[node])
        order.append(node)
    return order


def _colours(marks: Marks) -> Int[np.ndarray, " n"]:
    """The first colour that each column can take."""
    conflicts = marks.T.astype(int) @ marks > 0
    colours = np.full(len(marks), -1)
    for j in range(len(marks)):
        colours[j] = min(set(range(len(marks))) - set(colours[conflicts[j]]))
    return colours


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
            yield [target, divisor if first + width >= len(terms) else one, *np.ravel(part)]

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

    colours = _colours(marks)
    seeds = colours == np.arange(colours.max() + 1)[:, None]
    sources = np.where(marks[rows, columns], colours[columns] * n + rows, seeds.size)
    return Plan(
        seeds,
        np.r_[sources, seeds.size, seeds.size],
        np.r_[rows == columns, False, True],
        np.array(factorisation, np.int32),
        np.array(forwards + backwards, np.int32),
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

    return jax.lax.scan(one, x, instructions)[0] if len(instructions) else x


def solver(pattern: Pattern, apply: Callable[[State], State], y: State) -> Callable[[State], State]:
    """The map from b to (I - A)^-1 b, where A is linear in states like `y` and can be applied."""
    plan = _plan(pattern)
    seeds = jnp.broadcast_to(plan.seeds[..., None], (len(plan.seeds), *y.shape)).astype(y.dtype)
    compressed = jax.lax.optimization_barrier(jax.vmap(apply)(seeds)).reshape(-1, y.shape[-1])
    entries = compressed.at[plan.sources].get(mode="fill", fill_value=0)
    factors = _carry_out(plan.factorisation, plan.identity[:, None].astype(y.dtype) - entries)
    return lambda b: _carry_out(plan.substitution, b, factors)
