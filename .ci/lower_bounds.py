"""Print each dependency pinned to its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
print(*(re.sub(r">=([^,]+).*", r"==\1", line) for line in project["dependencies"]))
