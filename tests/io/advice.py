"""The options that a reader's message offers."""

import ast
import re

OPTION = re.compile(r"(\w+)=(\"[^\"]*\"|\(\".*?\"\)|True|False|\d+) \(--")


def advice(message):
    """Each as a dictionary of one keyword."""
    return [{name: ast.literal_eval(value)} for name, value in OPTION.findall(str(message))]
