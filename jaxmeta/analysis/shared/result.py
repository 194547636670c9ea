"""What all results share: a status, a printed summary and a conversion to xarray."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool

from jaxmeta.analysis.shared.labels import Label, Status
from jaxmeta.models.base.model import Axes
from jaxmeta.numerics.checks import is_traced

if TYPE_CHECKING:
    import xarray

STATE, OTHER_STATE = "*state", "*state_2"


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
        lines = [f"  {name:<{width}}  {_summary(value)}" for name, value in rows.items()]
        return "\n".join([type(self).__name__, *lines])


def shared_axis(values: Any) -> np.ndarray | None:
    """The last axis of `values` if every member of a batch has the same one."""
    rows = np.asarray(values).reshape(-1, np.shape(values)[-1])
    return rows[0] if (rows == rows[0]).all() else None


def _summary(value: Any) -> str:
    if isinstance(value, Label) or not eqx.is_array(value) or is_traced(value):
        return str(value)
    if value.size > 8:
        return f"array of shape {value.shape}"
    formatter: Any = {"float_kind": "{:.7g}".format, "complex_kind": "{:.5g}".format}
    return " ".join(np.array2string(np.asarray(value), separator=", ", formatter=formatter).split())
