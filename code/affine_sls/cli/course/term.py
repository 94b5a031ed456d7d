"""Put one term's plants and numbers into an assignment."""

from __future__ import annotations

import zlib
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np

_SECRETS_PLACEHOLDER = "# SECRETS OF THE TERM"


def for_term(path: Path, seed: int) -> Any:
    """Return an instructor's notebook with the numbers that its `term` cell draws from `seed`."""
    import nbformat
    from papermill.iorw import load_notebook_node

    notebook = load_notebook_node(str(path))
    term_cell = _cell_tagged("term", notebook)
    given, secret = _draw(term_cell.source, seed, assignment=path.stem)
    _cell_tagged("parameters", notebook).source = _as_assignments(given, notebook)
    notebook.cells.remove(term_cell)
    del notebook.metadata["papermill"]
    for cell in notebook.cells:
        cell.source = cell.source.replace(_SECRETS_PLACEHOLDER, f"secret = {secret!r}")
        cell.metadata.pop("papermill", None)
        if cell.cell_type == "code":
            cell.outputs = []
            cell.execution_count = None
    nbformat.validate(notebook)
    return notebook


def _draw(term_source: str, seed: int, assignment: str) -> Any:
    """Run `term(rng)`. It returns the numbers that students see, and those that they do not."""
    scope: dict[str, Any] = {}
    exec(term_source, scope)
    # With its name in the seed, each assignment draws numbers of its own.
    rng = np.random.default_rng([seed, zlib.crc32(assignment.encode())])
    return scope["term"](rng)


def _as_assignments(values: dict[str, Any], notebook: Any) -> str:
    """Return the lines `name = value`, as papermill would put them into `notebook`."""
    from papermill.parameterize import parameterize_notebook

    injected = parameterize_notebook(deepcopy(notebook), values, comment="This term's numbers")
    return str(_cell_tagged("injected-parameters", injected).source).strip()


def _cell_tagged(tag: str, notebook: Any) -> Any:
    return next(cell for cell in notebook.cells if tag in cell.metadata.tags)
