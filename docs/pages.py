"""Run a page's code. `python -m docs.pages [PAGE ...]` draws its figures again, or all stale ones.

A page owns the images called figures/<page>-<name>.png, and its code draws them in that order.
Lines that begin with "# " in the code are what it prints.
"""

import contextlib
import hashlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from PIL import Image

DOCS = Path(__file__).parent.resolve()
README = DOCS.parent / "README.md"
_LOOK = {"figure.figsize": (6.8, 3.5), "savefig.dpi": 120}
_DIGEST = "Code"


def code(page: Path) -> str:
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))


def pages() -> list[Path]:
    """Those that have code."""
    return [page for page in (README, *sorted(DOCS.glob("*.md"))) if code(page)]


def said(page: Path) -> list[str]:
    """What the page says that its code prints."""
    return re.findall(r"^# (.*)", code(page), re.M)


def images(page: Path) -> list[Path]:
    pattern = rf"figures/{page.stem.lower()}-[\w-]+\.png"
    return [DOCS / name for name in re.findall(pattern, page.read_text("utf-8"))]


def stale(page: Path) -> list[Path]:
    """The page's images that are missing, or were drawn by other code."""

    def is_current(path: Path) -> bool:
        with Image.open(path) as image:
            return image.info.get(_DIGEST) == _digest(page)

    return [path for path in images(page) if not (path.exists() and is_current(path))]


def run(page: Path) -> tuple[list[str], list[Figure]]:
    """The lines that the page prints and the figures that it draws, in an empty folder."""
    imports = "" if page == README else code(DOCS / "index.md")
    plt.close("all")
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()) as printed,
        plt.rc_context(_LOOK),
    ):
        exec(compile(imports + code(page), page.name, "exec"), {"__name__": __name__})
    figures = [plt.figure(number) for number in plt.get_fignums()]
    plt.close("all")
    return printed.getvalue().splitlines(), figures


def _digest(page: Path) -> str:
    return hashlib.sha256(code(page).encode()).hexdigest()[:16]


def _redraw(page: Path) -> None:
    printed, figures = run(page)
    if printed != said(page):
        print(f"{page.name} prints something else than it says:", *printed, sep="\n")
    for path, figure in zip(images(page), figures, strict=bool(images(page))):
        figure.savefig(path, dpi=_LOOK["savefig.dpi"], metadata={_DIGEST: _digest(page)})
        print(path.relative_to(DOCS.parent))


if __name__ == "__main__":
    plt.switch_backend("agg")
    for chosen in [Path(name).resolve() for name in sys.argv[1:]] or filter(stale, pages()):
        _redraw(chosen)
