"""Docstrings made ready for the API reference."""

import inspect
import pkgutil
import re
import textwrap
from typing import Any

import griffe

_FIELDS = ("jaxmeta.models", "jaxmeta.analysis.disturbances")


class Reference(griffe.Extension):
    """Fences the examples, and adds the fields of models, which are known only at run time."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            text = re.sub(
                r"^>>>.*", r"```pycon\n\g<0>\n```", obj.docstring.value, flags=re.S | re.M
            )
            obj.docstring.value = text

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        if cls.docstring is None or "__init__" in cls.members or not cls.path.startswith(_FIELDS):
            return
        arguments = inspect.signature(pkgutil.resolve_name(cls.path).__init__).parameters.values()
        if any(x.kind is x.VAR_KEYWORD for x in arguments):
            # It inherits a written constructor, which is shown already.
            return
        listed = [x.replace(annotation=x.empty) for x in arguments if x.name != "self"]
        call = textwrap.fill(f"{cls.name}{inspect.Signature(listed)}", 80, subsequent_indent="    ")
        cls.docstring.value = f"```python\n{call}\n```\n\n{cls.docstring.value}"
