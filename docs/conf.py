"""Sphinx settings. The gallery is written from the demos each time the manual is built."""

import ast
import re
import sys
from pathlib import Path

project = "firefrac"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"

del sys.argv[1:]  # or PETSc, which the API pages start, takes them for its own

HERE = Path(__file__).parent


def escape_formulas(*arguments: object) -> None:
    """Docstrings use bars as norms, and set code right beside symbols."""
    lines: list[str] = arguments[-1]  # type: ignore[assignment]
    code = r"(?<![`:])`[^`]+`(?!`)"
    for k, line in enumerate(lines):
        line = re.sub(code, lambda match: match[0] + "\0", line.replace("|", r"\|"))
        lines[k] = re.sub(r"\0(?=[^\s.,;:)'])", r"\\ ", line).replace("\0", "")


def setup(app) -> None:
    app.connect("autodoc-process-docstring", escape_formulas)


def write_gallery() -> None:
    folder = HERE / "gallery"
    folder.mkdir(exist_ok=True)
    index = ["# Gallery", "", "Each demo takes `--quick` and `--output DIR`.", ""]
    pages = []
    for demo in sorted((HERE.parent / "demos").glob("*.py")):
        module = ast.parse(demo.read_text())
        title, _, text = (ast.get_docstring(module) or "").partition("\n")
        title, image = title.rstrip("."), f"../images/{demo.stem}.png"
        picture = [f"![{title}]({image})", ""] if (folder / image).exists() else []
        listing = [f"```{{literalinclude}} ../../demos/{demo.name}"]
        listing += [f":lines: {(module.body[0].end_lineno or 0) + 2}-", "```"]
        page = [f"# {title}", text, "", *picture, f"`python demos/{demo.name}`", "", *listing]
        (folder / f"{demo.stem}.md").write_text("\n".join(page) + "\n")
        index += [f"## [{title}]({demo.stem}.md)", "", *picture]
        pages.append(demo.stem)
    (folder / "index.md").write_text(
        "\n".join([*index, "```{toctree}", ":hidden:", *pages, "```", ""])
    )


write_gallery()
