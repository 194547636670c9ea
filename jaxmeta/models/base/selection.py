"""The one way to say which parameter an analysis varies."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxmeta.models.base.model import Model
from jaxmeta.numerics.checks import is_traced

Selector = str | Sequence[str] | Callable[[Any, Any], Model]


def with_value(model: Model, selector: Selector, value: Any) -> Model:
    """The model with a name, each of several names, or a function (model, value) set to `value`."""
    if callable(selector):
        changed = selector(model, value)
        if not isinstance(changed, Model):
            raise TypeError(
                "A function that selects a parameter must return a model, as "
                f"lambda model, value: model.replace(E=value) does, but returned {changed!r}."
            )
        return changed
    return model.replace(**dict.fromkeys(_names(selector), value))


def current_value(model: Model, selector: Selector) -> Any:
    """The one value that the model has for a selected parameter, or None if there is no such."""
    if callable(selector):
        return None
    values = [getattr(model, name) for name in _names(selector)]
    if any(getattr(value, "shape", None) != () for value in values):
        return None
    return values[0] if is_traced(values) or len({float(x) for x in values}) == 1 else None


def require_current_value(model: Model, selector: Selector, keyword: str) -> Any:
    """`current_value`, or an error that asks for it under this keyword."""
    if (value := current_value(model, selector)) is None:
        raise ValueError(
            f"The model does not have one value of {label(selector, 'the selected parameter')}. "
            f"Say with {keyword}= at which value the start was found."
        )
    return value


def label(selector: Selector, default: str) -> str:
    """What to call the selected parameter in a table or on an axis."""
    return default if callable(selector) else " = ".join(_names(selector))


def _names(selector: Any) -> Sequence[str]:
    names = (selector,) if isinstance(selector, str) else selector
    if not (isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)):
        raise TypeError(
            "A parameter is selected by a name, a tuple of names, or a function "
            f"(model, value) -> model, but got {selector!r}."
        )
    return names
