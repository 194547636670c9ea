"""The points of a sweep: every combination of its axes, of which any may be a table."""

import difflib
import inspect
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmeta.landscape.labels import are_names, labels_of
from jaxmeta.numerics import checks, memory

MAX_POINTS = 100_000_000
Region = tuple[slice, ...]
Coordinates = dict[str, tuple[tuple[str, ...], np.ndarray]]


class Column(NamedTuple):
    """The values of one argument, along the axis with this number."""

    axis: int
    values: np.ndarray


class Points(NamedTuple):
    """`labels` are the names along the axes that are tables or hold landscapes."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    columns: dict[str, Column]
    labels: dict[str, np.ndarray]

    @classmethod
    def of(cls, axes: Any) -> "Points":
        if hasattr(axes, "columns"):
            axes = {str(axes.index.name or "row"): axes}
        if not (isinstance(axes, Mapping) and axes and all(isinstance(x, str) for x in axes)):
            raise TypeError(
                f'axes must map names to values, as {{"d": [0.1, 1]}} does, or be a DataFrame, but '
                f"got {axes!r}."
            )
        # A range is refused before it is spelt out.
        count_points([len(values) for values in axes.values() if isinstance(values, range)])
        columns = {}
        labels = {}
        for i, (axis, given) in enumerate(axes.items()):
            if hasattr(given, "columns"):
                labels[axis] = _row_names(axis, given)
            for name, values in given.items() if axis in labels else [(axis, given)]:
                if str(name) in columns or (axis in labels and str(name) in axes):
                    raise ValueError(f"Two of the axes and their columns are named {name!r}.")
                columns[str(name)] = Column(i, _checked(name, values))
        count_points(shape := tuple(map(len, axes.values())))
        return cls(tuple(axes), shape, columns, labels)

    def numbering(self, name: str, labels: np.ndarray) -> "Points":
        """With the numbers from 0 along this axis, which results show as these labels."""
        axis = self.dimensions.index(name)
        shape = (*self.shape[:axis], len(labels), *self.shape[axis + 1 :])
        columns = self.columns | {name: Column(axis, np.arange(len(labels), dtype=float))}
        return Points(self.dimensions, shape, columns, self.labels | {name: labels})

    @property
    def total(self) -> int:
        return math.prod(self.shape)

    @property
    def has_whole_numbers(self) -> bool:
        return any(x.values.dtype.kind != "f" for x in self.columns.values())

    def arguments(self, numbers: Sequence[int] | np.ndarray, whole: bool) -> list[np.ndarray]:
        """Each argument's values at these points: floats, unless `whole` numbers are to stay so."""
        index = np.unravel_index(numbers, self.shape)
        chosen = (x.values[index[x.axis]] for x in self.columns.values())
        floats = jnp.result_type(float)
        return [x if whole and x.dtype.kind != "f" else x.astype(floats) for x in chosen]

    def coordinates(self) -> Coordinates:
        coordinates: Coordinates = {axis: ((axis,), x) for axis, x in self.labels.items()}
        for name, (i, values) in self.columns.items():
            own = (f"{name}_dim_{j}" for j in range(values.ndim - 1))
            label = name if values.ndim == 1 else f"{name}_values"
            coordinates.setdefault(label, ((self.dimensions[i], *own), values))
        return coordinates


class Blocks(NamedTuple):
    """A grid cut into boxes, each of which is a run of consecutive points."""

    grid: tuple[int, ...]
    box: tuple[int, ...]

    @classmethod
    def of(cls, grid: tuple[int, ...], largest: int) -> "Blocks":
        box = []
        for length in reversed(grid):
            box.insert(0, math.ceil(length / math.ceil(length / max(largest, 1))))
            largest //= length
        return cls(grid, tuple(box))

    @property
    def counts(self) -> list[int]:
        return [math.ceil(n / k) for n, k in zip(self.grid, self.box, strict=True)]

    @property
    def total(self) -> int:
        return math.prod(self.counts)

    def region(self, number: int) -> Region:
        places = zip(np.unravel_index(number, self.counts), self.box, self.grid, strict=True)
        return tuple(slice(int(i) * k, min(int(i) * k + k, n)) for i, k, n in places)

    def span(self, number: int) -> tuple[int, int]:
        region = self.region(number)
        start = int(np.ravel_multi_index([x.start for x in region], self.grid))
        return start, start + math.prod(x.stop - x.start for x in region)


def _row_names(axis: str, table: Any) -> np.ndarray:
    if not len(table.columns):
        raise ValueError(f"The table {axis!r} has no column.")
    names = np.array(table.index)
    return names if names.dtype.kind in "biuf" else np.array([str(x) for x in names], object)


def _check_labels(name: str, given: Any) -> None:
    """Each value of an axis reaches the function as a plain array, whatever labels it had."""
    rows = map(labels_of, given) if isinstance(given, list | tuple) else [labels_of(given)[1:]]
    orders = list(dict.fromkeys(tuple(x[-1]) for x in rows if x and x[-1] and are_names(x[-1])))
    remedy = "Give arrays in the landscape's order, such as x[list(landscape.names)].to_numpy()."
    if len(orders) > 1:
        raise ValueError(
            f"The values of the axis {name!r} are labelled in different orders. {remedy}"
        )
    if orders:
        warnings.warn(
            f"The values of the axis {name!r} lose their labels, and are taken in the order "
            f"{', '.join(orders[0][:5])}{', ...' * (len(orders[0]) > 5)}. {remedy}",
            stacklevel=5,
        )


def _checked(name: str, given: Any) -> np.ndarray:
    _check_labels(name, given)
    values = np.asarray(given)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"The axis {name!r} must hold real numbers, but got {given!r}.")
    if values.ndim == 0 or len(values) == 0:
        raise ValueError(
            f"The axis {name!r} must list at least one value, but got shape {values.shape}."
        )
    memory.require(f"axis {name!r}", values.nbytes, "Give it fewer values.")
    # The results keep it as a coordinate.
    return values.copy()


def count_points(shape: Sequence[int]) -> int:
    """The number of points on a grid whose axes have these lengths, if it is within the limit."""
    if (total := math.prod(shape)) > MAX_POINTS:
        factors = f" ({' x '.join(f'{n:,}' for n in shape)})" * (len(shape) > 1)
        raise ValueError(
            f"The grid has {total:,} points{factors}, but the limit is {MAX_POINTS:,}. "
            "Use fewer values, or run it in parts."
        )
    return total


def by_position(function: Callable[..., Any], names: list[str]) -> Callable[..., Any]:
    """`function`, taking the axes in their own order."""
    try:
        signature = inspect.signature(function)
    except ValueError:
        return function
    arguments = signature.parameters.values()
    keywords = [p.name for p in arguments if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    if not any(p.kind is p.VAR_KEYWORD for p in arguments):
        if not set(names) & set(keywords):
            try:
                signature.bind(*names)
            except TypeError as error:
                raise TypeError(
                    f"The axes {names} do not fit the arguments {signature}: {error}."
                ) from None
            _require_uncrossed(names, keywords)
            return function
        for name in names:
            checks.require_known("argument of the swept function", name, keywords)

    def by_name(*point: Any) -> Any:
        # A function from `jax.grad` shows its original's signature, but needs positions.
        bound = signature.bind(**dict(zip(names, point, strict=True)))
        return function(*bound.args, **bound.kwargs)

    return by_name


def _require_uncrossed(names: list[str], arguments: list[str]) -> None:
    """Raise if an axis would go by position to one argument, but is spelt like another."""
    spellings = [x.casefold().replace("_", "") for x in arguments]
    for position, name in enumerate(names[: len(arguments)]):
        spelling = name.casefold().replace("_", "")
        likeness = [difflib.SequenceMatcher(None, spelling, x).ratio() for x in spellings]
        if max(likeness) > max(likeness[position], 0.6):
            raise TypeError(
                f"No axis has an argument's name, so {name!r} would go by position to "
                f"{arguments[position]!r}. Did you mean {arguments[np.argmax(likeness)]!r}?"
            )
