"""Straight-line NumPy code, and the loops and branches that run it on some of the lanes."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

Lanes = np.ndarray
"""An array with a last axis of lanes."""

_deadline = ContextVar("deadline", default=math.inf)


class OutOfTimeError(Exception):
    """A loop was still running at the end of its `time_limit`."""


@contextlib.contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Within this, loops raise `OutOfTimeError` once the process has computed for so long."""
    token = _deadline.set(time.process_time() + seconds)
    try:
        yield
    finally:
        _deadline.reset(token)


def _heed_time_limit() -> None:
    if time.process_time() > _deadline.get():
        raise OutOfTimeError


@dataclasses.dataclass(eq=False)
class Node:
    """An array of this `shape` in each lane. Unless it is `whole`, axes may await broadcasting."""

    shape: tuple[int, ...]
    whole: bool = True
    constant: Any = None


class Step(NamedTuple):
    function: Callable[..., Any]
    inputs: Sequence[Node]
    output: Node


class Block:
    """The steps that the `outputs` need. `outer` is what they read from enclosing blocks."""

    def __init__(
        self, inputs: Sequence[Node], steps: Sequence[Step], outputs: Sequence[Node]
    ) -> None:
        self.inputs = inputs
        self.outputs = outputs
        self.steps = []
        needed = dict.fromkeys(outputs)
        for step in reversed(steps):
            if step.output in needed:
                # What is read for the last time is freed, so that the next result stays in cache.
                spent = [x for x in dict.fromkeys(step.inputs) if x not in needed]
                self.steps.append((*step, spent))
                needed |= dict.fromkeys(spent)
                del needed[step.output]
        self.steps.reverse()
        self.constants = {x: x.constant for x in needed if x.constant is not None}
        self.outer = [x for x in needed if x.constant is None and x not in inputs]

    def __call__(self, arguments: Sequence[Lanes], outer: dict[Node, Lanes]) -> list[Lanes]:
        values = self.constants | outer
        values.update(zip(self.inputs, arguments, strict=True))
        read = values.__getitem__
        for function, inputs, output, spent in self.steps:
            values[output] = function(*map(read, inputs))
            for node in spent:
                del values[node]
        return [values[x] for x in self.outputs]


def lane_count(arrays: Sequence[Lanes]) -> int:
    return max(x.shape[-1] for x in arrays)


def in_lane(x: Lanes, lane: int) -> np.ndarray:
    return x[..., 0 if x.shape[-1] == 1 else lane]


def any_entry(flags: Lanes) -> Lanes:
    return flags.any(axis=tuple(range(flags.ndim - 1)))


def joined(parts: Sequence[Lanes], axis: int) -> Lanes:
    """`np.concatenate`, along any axis but the lanes."""
    shape = list(parts[0].shape)
    shape[axis] = sum(x.shape[axis] for x in parts)
    shape[-1] = lane_count(parts)
    whole = np.empty(shape, parts[0].dtype)
    start = 0
    for part in parts:
        stop = start + part.shape[axis]
        whole[(slice(None),) * axis + (slice(start, stop),)] = part
        start = stop
    return whole


def _subset(x: Lanes, lanes: np.ndarray) -> Lanes:
    return x if x.shape[-1] == 1 else x.take(lanes, axis=-1, mode="clip")


def _merged(groups: Sequence[np.ndarray], results: Sequence[Sequence[Lanes]]) -> list[Lanes]:
    """The results of groups of lanes, with each lane back in its place."""
    widths = list(map(len, groups))
    sources = np.empty(sum(widths), np.intp)
    sources[np.concatenate(groups)] = np.arange(len(sources))

    def merge(parts: Sequence[Lanes]) -> Lanes:
        pairs = zip(parts, widths, strict=True)
        spread = [x if x.shape[-1] == width else x.repeat(width, axis=-1) for x, width in pairs]
        return _subset(np.concatenate(spread, axis=-1), sources)

    return [merge(parts) for parts in zip(*results, strict=True)]


def cond(branches: Sequence[Block], index: Lanes, outer: dict[Node, Lanes]) -> list[Lanes]:
    """Each lane's own branch."""
    if (index == index[0]).all():
        return branches[index[0]]((), outer)
    groups = []
    results = []
    for number, branch in enumerate(branches):
        if len(lanes := np.flatnonzero(index == number)):
            groups.append(lanes)
            results.append(branch((), {x: _subset(outer[x], lanes) for x in branch.outer}))
    return _merged(groups, results)


def while_loop(
    condition: Block, body: Block, state: Sequence[Lanes], outer: dict[Node, Lanes]
) -> Sequence[Lanes]:
    """Each lane's state when its condition first fails."""
    groups = []
    results = []
    places = None
    while (flags := condition(state, outer)[0]).any():
        _heed_time_limit()
        going = any_entry(flags)
        if not going.all():
            places = np.arange(len(going)) if places is None else places
            done = np.flatnonzero(~going)
            groups.append(places[done])
            results.append([_subset(x, done) for x in state])
            rest = np.flatnonzero(going)
            places = places[rest]
            state = [_subset(x, rest) for x in state]
            outer = {node: _subset(x, rest) for node, x in outer.items()}
            flags = _subset(flags, rest)
        following = body(state, outer)
        # A loop that the program has put under `vmap` has a flag for each member of its batch.
        state = following if flags.ndim == 1 else _where(flags, following, state)
    return state if places is None else _merged([*groups, places], [*results, state])


def _where(flags: Lanes, new: Sequence[Lanes], old: Sequence[Lanes]) -> list[Lanes]:
    """The axes of the flags are the first of each array."""
    masks = (np.expand_dims(flags, tuple(range(flags.ndim - 1, x.ndim - 1))) for x in new)
    return list(map(np.where, masks, new, old))


def scan(
    body: Block, carried: int, order: range, arguments: Sequence[Lanes], outer: dict[Node, Lanes]
) -> list[Lanes]:
    """The first `carried` arguments are the state, and the others are taken in this `order`."""
    state = arguments[:carried]
    rows: list[Any] = [None] * len(order)
    for i in order:
        _heed_time_limit()
        outputs = body([*state, *(x[i] for x in arguments[carried:])], outer)
        state = outputs[:carried]
        rows[i] = [x[None] for x in outputs[carried:]]
    return [*state, *(joined(parts, 0) for parts in zip(*rows, strict=True))]
