"""Print each dependency, and each library for maps, pinned to its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
bounded = [*project["dependencies"], *project["optional-dependencies"]["gis"]]
print(*(re.sub(r">=([^,]+).*", r"==\1", line) for line in bounded))
