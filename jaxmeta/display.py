"""How models, landscapes and results show themselves: as a table in a notebook, or as a picture."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib import import_module
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.core
import numpy as np

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

MOST_ROWS = 12
_MOST_NUMBERS = 8
# Jupyter would otherwise typeset whatever stands between two dollar signs in a name.
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


def picture(thing: Any, ax: "Axes | None", options: Mapping[str, Any]) -> "Axes":
    """What every `.plot()` does. The layer that draws is imported only now, with Matplotlib."""
    return import_module("jaxmeta.plot.pictures").draw(thing, ax, **options)


def summary(value: Any) -> str:
    """A value in one short line."""
    if not eqx.is_array(value) or isinstance(value, jax.core.Tracer):
        return str(value)
    if value.size > _MOST_NUMBERS:
        return f"array of shape {value.shape}"
    formatter: Any = {"float_kind": "{:.7g}".format, "complex_kind": "{:.5g}".format}
    return " ".join(np.array2string(np.asarray(value), separator=", ", formatter=formatter).split())


def table(title: str, rows: Iterable[Sequence[Any]], header: Sequence[Any] = ()) -> str:
    """HTML in which the first cell heads each row. No text is taken for markup."""
    lines = [f"<tr>{''.join(_cell('th', x) for x in header)}</tr>"] if header else []
    for name, *values in rows:
        lines.append(f"<tr>{_cell('th', name)}{''.join(_cell('td', x) for x in values)}</tr>")
    heading = f"<p><b>{_text(title)}</b></p>" if title else ""
    return f'<div class="{_NO_MATHEMATICS}">{heading}<table>{"".join(lines)}</table></div>'


def first_rows(title: str, frame: "pandas.DataFrame") -> str:
    """The top of a DataFrame as such a table, without its index."""
    rows = [list(row) for row in frame.head(MOST_ROWS).itertuples(index=False)]
    return table(title, [*rows, *left_out(len(frame))], list(frame.columns))


def left_out(count: int) -> list[list[str]]:
    """A last row that counts those which a table has no room for, if there are any."""
    return [[f"and {count - MOST_ROWS:,} more"]] * (count > MOST_ROWS)


def _cell(tag: str, value: Any) -> str:
    text = f"{value:.5g}" if isinstance(value, float) else summary(value)
    return f'<{tag} style="text-align: left">{_text(text)}</{tag}>'


def _text(text: str) -> str:
    # Some front ends heed no class, but none looks for mathematics across elements.
    return escape(text).replace("$", "<span>$</span>")
