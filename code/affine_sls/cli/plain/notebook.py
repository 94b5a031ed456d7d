"""A whole chapter for plain Jupyter: its text, its captions, and a cell that installs."""

from __future__ import annotations

from itertools import count
from typing import Any

from .blocks import plain_markdown

_INSTALL = """\
import importlib.util

if not importlib.util.find_spec("affine_sls"):
    %pip install --quiet "{requirement}"\
"""


def make_plain(notebook: Any, install: str | None = None) -> None:
    """Rewrite `notebook` in place. With `install`, a cell under the title pip-installs that."""
    from nbformat.v4 import new_code_cell, new_markdown_cell

    exercise_numbers = count(1)
    cells = []
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = plain_markdown(cell.source, exercise_numbers)
        if cell.source or cell.cell_type == "code":
            cells.append(cell)
        # Jupyter shows no caption from a cell's metadata, so it gets a cell of its own.
        figure = cell.metadata.pop("mystnb", {}).get("figure", {})
        if figure.get("caption"):
            caption = plain_markdown(figure["caption"], exercise_numbers)
            cells.append(new_markdown_cell(f"**Figure.** {caption}"))
    if install:
        cells.insert(1, new_code_cell(_INSTALL.format(requirement=install)))
    notebook.cells = cells
