"""A picture that follows a slider for each parameter."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmeta import display
from jaxmeta.numerics import checks
from jaxmeta.numerics.method import without_compiling
from jaxmeta.plot import style

_STEPS = 200


def sliders(function: Callable[[Any], Any], model: Any, /, **ranges: Any) -> Any:
    """In a notebook, draw `function(model)` with a slider for each parameter in `ranges`.

    The function returns a result, or the axes or figure that it has drawn. A range is (low, high),
    and is logarithmic if it spans a factor of 100. A slider sets its parameter to one value in all
    patches. This needs the extra `notebook`, and returns a box of ipywidgets.
    """
    widgets = checks.required("ipywidgets", "notebook")
    if not ranges:
        raise ValueError("Give a range for at least one parameter, such as E=(0, 30).")
    controls = {name: _slider(widgets, model, name, bounds) for name, bounds in ranges.items()}
    image = widgets.Image(format="png", layout={"max_width": "100%", "align_self": "flex-start"})
    message = widgets.HTML()

    def changed(**changes: float) -> Any:
        return model.replace(**{name: x.value for name, x in controls.items()} | changes)

    def redraw(_: Any) -> None:
        # A notebook shows no error that a widget's callback raises.
        try:
            with without_compiling():
                image.value = _rendered(function(changed()))
            message.value = ""
        except Exception as error:
            message.value = display.table("", [[type(error).__name__, str(error)]])

    with without_compiling():
        # The ends of a range may need other code, such as the stiff solver. It is compiled now.
        for name, bounds in ranges.items():
            for end in bounds:
                _close(function(changed(**{name: float(end)})))
        image.value = _rendered(function(changed()))
    for control in controls.values():
        control.observe(redraw, "value")
    return widgets.VBox([*controls.values(), message, image])


def _slider(widgets: Any, model: Any, name: str, bounds: Any) -> Any:
    checks.require_known(f"parameter of {type(model).__name__}", name, model.parameters)
    ends = np.asarray(checks.as_floats(name, bounds))
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ValueError(f"{name} must be a range (low, high), but got {bounds!r}.")
    value = float(np.clip(np.asarray(model.parameters[name]).mean(), *ends))
    logarithmic = style.spans_decades(*ends)
    low, high = (np.log10(ends) if logarithmic else ends).tolist()
    return (widgets.FloatLogSlider if logarithmic else widgets.FloatSlider)(
        value=value,
        min=low,
        max=high,
        step=(high - low) / _STEPS,
        description=name,
        readout_format=".4g",
        layout={"width": "32em"},
    )


def _rendered(outcome: Any) -> bytes:
    if not isinstance(outcome, Axes | Figure):
        if not hasattr(outcome, "plot"):
            raise TypeError(
                "The function must return a result, or the axes or figure that it has drawn, but "
                f"returned {type(outcome).__name__}."
            )
        outcome = outcome.plot(ax=Figure(layout="constrained").add_subplot())
    picture = io.BytesIO()
    _close(outcome)
    figure: Any = outcome.get_figure(root=True)
    figure.savefig(picture, format="png", pil_kwargs={"compress_level": 1})
    return picture.getvalue()


def _close(outcome: Any) -> None:
    """Keep a notebook from showing a figure a second time."""
    from matplotlib import pyplot

    if isinstance(outcome, Axes | Figure):
        pyplot.close(outcome.get_figure(root=True))
