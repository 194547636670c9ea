"""What MkDocs adds to the pages: the notebooks, and equations that need no script to be shown."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

_NOTEBOOKS = Path(__file__).parents[1] / "notebooks"
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_files(files: Files, config: Any) -> Files:
    """Each notebook as a page, with the outputs that it was saved with."""
    for path in sorted(_NOTEBOOKS.glob("*.ipynb")):
        text, resources = MarkdownExporter().from_filename(
            str(path), {"unique_key": path.stem, "output_files_dir": "figures"}
        )
        # pandas' own borders and styles would override the site's.
        text = re.sub(
            r'<style scoped>.*?</style>| border="1" class="dataframe"', "", text, flags=re.S
        )
        contents = {
            f"{path.stem}.md": f"{text}\n[Download this notebook]({path.name})\n",
            path.name: path.read_bytes(),
            **resources["outputs"],
        }
        for name, content in contents.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_content(content: str, **_: Any) -> str:
    """LaTeX as MathML, which browsers typeset themselves."""

    def typeset(match: re.Match[str]) -> str:
        tag, latex = match.groups()
        formula = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
        return f'<{tag} class="equation">{formula}</{tag}>'

    return _EQUATION.sub(typeset, content)
