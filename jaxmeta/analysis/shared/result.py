"""What all results share: a status, a summary, a picture and a conversion to xarray."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool

from jaxmeta import display
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.models.base.model import Axes

if TYPE_CHECKING:
    import matplotlib.axes
    import xarray

STATE = "*state"
OTHER_STATE = "*state_2"


class Result(eqx.Module):
    """The base class of results."""

    status: Status = eqx.field(kw_only=True)
    axes: Axes = eqx.field(kw_only=True, static=True)

    _dims: ClassVar[dict[str, tuple[str, ...]]] = {}
    """The dimensions of each field that has any. `STATE` stands for those of the model's state."""

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the answer was obtained. If not, `status` says why."""
        return self.status.matches("ok")

    def to_xarray(self, batch: Sequence[str] | None = None) -> "xarray.Dataset":
        """One variable for each field. `batch` names any leading axes that `vmap` has added."""
        import xarray

        from jaxmeta.analysis.shared.datasets import savable

        if batch is None:
            count = self.status.code.ndim - len(self._dimensions("status"))
            batch = ["batch"] if count == 1 else [f"batch_{i}" for i in range(count)]
        variables = {
            name: ((*batch, *self._dimensions(name)), np.asarray(value))
            for name, value in {**self._variables(), "ok": self.ok, "status": self.status}.items()
        }
        labels = {name: list(values) for name, values in self.axes if values is not None}
        labels |= {f"{name}_2": values for name, values in labels.items()}
        used = {axis for dimensions, _ in variables.values() for axis in dimensions}
        labels = {name: values for name, values in labels.items() if name in used}
        return savable(xarray.Dataset(variables, labels | self._coordinates()))

    def plot(
        self, *, ax: "matplotlib.axes.Axes | None" = None, **options: Any
    ) -> "matplotlib.axes.Axes":
        """Draw the usual picture of this result, on `ax` or a new figure, and return the axes.

        `state` chooses a compartment or a pair (compartment, patch), where states are drawn. Of a
        batch from `vmap`, `member` chooses one. What is missing is explained under the picture.
        """
        return display.picture(self, ax, options)

    def _variables(self) -> dict[str, Any]:
        return self._fields()

    def _coordinates(self) -> dict[str, Any]:
        return {}

    def _dimensions(self, name: str) -> tuple[str, ...]:
        state = [axis for axis, _ in self.axes]
        declared = self._dims.get("status" if name == "ok" else name, ())
        groups = {STATE: state, OTHER_STATE: [f"{axis}_2" for axis in state]}
        return tuple(axis for entry in declared for axis in groups.get(entry, [entry]))

    def _fields(self) -> dict[str, Any]:
        fields = [field for field in dataclasses.fields(self) if not field.metadata.get("static")]
        return {field.name: getattr(self, field.name) for field in fields if field.name != "status"}

    def __repr__(self) -> str:
        rows = {**self._fields(), "status": self.status}
        width = max(map(len, rows))
        lines = [f"  {name:<{width}}  {display.summary(value)}" for name, value in rows.items()]
        return "\n".join([type(self).__name__, *lines])

    def _repr_html_(self) -> str:
        rows = {**self._fields(), "status": self.status}
        states = {
            name: np.asarray(x)
            for name, x in rows.items()
            if self._dims.get(name) == (STATE,) and np.ndim(x) == len(self.axes) == 2
        }
        others = [(name, x) for name, x in rows.items() if name not in states]
        return display.table(type(self).__name__, others) + _by_patch(states, self.axes)


def shared_axis(values: Any) -> np.ndarray | None:
    """The last axis of `values` if every member of a batch has the same one."""
    rows = np.asarray(values).reshape(-1, np.shape(values)[-1])
    return rows[0] if (rows == rows[0]).all() else None


def _by_patch(states: dict[str, np.ndarray], axes: Axes) -> str:
    """HTML with a row for each patch, and a column for each field and compartment."""
    if not states:
        return ""
    shape = next(iter(states.values())).shape
    kinds, patches = (labels or range(n) for (_, labels), n in zip(axes, shape, strict=True))
    header = [f"{name}: {kind}" for name in states for kind in kinds][: display.MOST_ROWS]
    numbers = np.concatenate(list(states.values()))[: len(header), : display.MOST_ROWS].T.tolist()
    rows = [[patch, *row] for patch, row in zip(patches, numbers, strict=False)]
    more = ["…"] * (len(states) * len(kinds) > len(header))
    return display.table("", [*rows, *display.left_out(len(patches))], [axes[1][0], *header, *more])
