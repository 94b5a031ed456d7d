"""What the site offers for download: plain notebooks, and the files that Binder needs."""

from __future__ import annotations

from pathlib import Path

import nbformat

from ..plain.notebook import make_plain

NOTEBOOK_BRANCH = "notebooks"  # where the publishing workflow puts the downloads
_BINDER_RUNTIME = "python-3.13"  # left to itself, Binder takes 3.10, which is too old


def write(folder: Path, book: Path, repository: str) -> None:
    """Rewrite the notebooks that Sphinx has copied from `book` to `folder`.

    With the address of a `repository`, they install the package from there.
    """
    requirement = f"git+{repository}" if repository else None
    for download in folder.rglob("*.ipynb"):
        # The source, not the copy, which an earlier build may have rewritten already.
        source = book / download.relative_to(folder)
        notebook = nbformat.read(source if source.exists() else download, as_version=4)
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.outputs = []
                cell.execution_count = None
        make_plain(notebook, install=requirement)
        nbformat.write(notebook, download)
    if requirement:
        # Binder looks for these at the root of the branch, which `folder` becomes.
        (folder / "runtime.txt").write_text(f"{_BINDER_RUNTIME}\n", encoding="utf-8")
        (folder / "requirements.txt").write_text(f"{requirement}\n", encoding="utf-8")
