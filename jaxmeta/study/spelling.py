"""The readers name an option both as a keyword and as a flag. Each user needs only one."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from jaxmeta.io.errors import FileError

_OPTION = re.compile(r'\b(\w+)=("[^"]*"|\(".*?"\)|\w*) \((--[\w-]+(?: "[^"]*"| [^()]*)?)\)')


def as_keys(message: str) -> str:
    """With the options as a study spells them."""

    def key(option: re.Match[str]) -> str:
        name = option[1]
        value = option[2]
        value = f"[{value[1:-1]}]" if value.startswith("(") else value
        value = value.lower() if value in ("True", "False") else value
        return f"{name} = {value}" if value else name

    return _OPTION.sub(key, message)


def as_flags(message: str, prefix: str = "") -> str:
    """With the options as the command line spells them, each after `prefix`."""
    return _OPTION.sub(lambda option: option[3].replace(option[1], prefix + option[1], 1), message)


@contextmanager
def respelled(spell: Callable[[str], str]) -> Iterator[None]:
    """Pass the readers' errors and warnings through `spell`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield
        except FileError as error:
            raise FileError(spell(str(error))) from error
    for warning in caught:
        warnings.warn(spell(str(warning.message)), warning.category, stacklevel=3)
