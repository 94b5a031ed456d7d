"""What students download: the wheel, plain notebooks, and the files for Binder."""

from __future__ import annotations

import shutil
import subprocess
import sys
from collections.abc import Iterator
from fnmatch import fnmatch
from importlib import metadata
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell

from affine_sls.errors import SLSError

from . import sources
from .plain import make_plain

NOTEBOOK_BRANCH = "notebooks"  # where the publishing workflow puts the downloads
_BINDER_RUNTIME = "python-3.13"  # left to itself, Binder takes 3.10, which is too old
_WHEEL_FOLDER = "_downloads"  # the page "Get started" links to it

INSTALL_NOTE_ID = "how-to-install"
_FROM_THE_WHEEL = """\
**Install first.** This notebook needs the book's library. If you do not have it yet, download
`{wheel}` from the book's page *Get started*, and put it beside this notebook.
Then run this line in a new cell, and restart the kernel:

```text
%pip install {wheel}
```"""
_FROM_THE_REPOSITORY = """\
**Install first.** This notebook needs the book's library. The next cell installs it, if it is
missing. The book's page *Get started* shows another way, which needs no git."""
_INSTALL_CELL = """\
import importlib.util

if not importlib.util.find_spec("affine_sls"):
    %pip install --quiet "{requirement}"\
"""


def add_to_site(app: Any, failure: Exception | None) -> None:
    if app.builder.format != "html" or failure:
        return
    site = Path(app.outdir)
    for earlier in (site / _WHEEL_FOLDER).glob("*.whl"):
        earlier.unlink()
    write_wheel(site / _WHEEL_FOLDER)
    repository = app.config.html_theme_options["repository_url"]
    write(site / "_sources", Path(app.srcdir), repository)


def write(folder: Path, book: Path, repository: str) -> None:
    """Rewrite the notebooks that Sphinx has copied from `book` to `folder`.

    With the address of a `repository`, they install the package from there.
    """
    requirement = f"git+{repository}" if repository else None
    for download in folder.rglob("*.ipynb"):
        # The source, not the copy, which an earlier build may have rewritten already.
        source = book / download.relative_to(folder)
        if not source.exists():  # the page has been removed since that build
            continue
        notebook = nbformat.read(source, as_version=4)
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.outputs = []
                cell.execution_count = None
        make_plain(notebook, download.stem)
        notebook.cells = _how_to_install(requirement) + notebook.cells
        nbformat.write(notebook, download)
    if requirement:
        # Binder looks for these at the root of the branch, which `folder` becomes.
        (folder / "runtime.txt").write_text(f"{_BINDER_RUNTIME}\n", encoding="utf-8")
        (folder / "requirements.txt").write_text(f"{requirement}\n", encoding="utf-8")


def _how_to_install(requirement: str | None) -> list[Any]:
    """Return the cells with which a download begins."""
    if requirement is None:
        note = _FROM_THE_WHEEL.format(wheel=wheel_name())
        return [new_markdown_cell(note, id=INSTALL_NOTE_ID)]
    install = _INSTALL_CELL.format(requirement=requirement)
    return [new_markdown_cell(_FROM_THE_REPOSITORY, id=INSTALL_NOTE_ID), new_code_cell(install)]


# ---- Pack the library and the chapters as a wheel for students: it has no assignment's solution.
#
# The wheel is made of the files and the metadata of the running package. So it needs neither
# `pyproject.toml` nor the network, and an installed copy can make it as well as a clone.

_PACKAGES = [Path(__file__).resolve().parents[1] / name for name in ("affine_sls", __package__)]
_LEFT_OUT = ["assignments", "_sources", "_build", "results", "__pycache__", ".*", "*~", "*.orig"]
# The rest of an installed `.dist-info` is about that installation, and names its paths.
_METADATA = ["METADATA", "WHEEL", "entry_points.txt", "licenses"]


def wheel_name() -> str:
    return f"affine_sls-{metadata.version('affine-sls')}-py3-none-any.whl"


def write_wheel(folder: Path) -> Path:
    """Write the wheel into `folder`, and return its path."""
    folder.mkdir(parents=True, exist_ok=True)
    files = _library() | _book() | _metadata()
    with TemporaryDirectory() as scratch:
        for place, source in files.items():
            copy = scratch / place
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, copy)
        command = [sys.executable, "-m", "wheel", "pack", scratch, "--dest-dir", str(folder)]
        packed = subprocess.run(command, capture_output=True, text=True)
    if packed.returncode != 0:
        raise SLSError(f"the wheel could not be packed: {packed.stderr.strip()}")
    return folder / wheel_name()


# Each of the next three returns files, by their place in the wheel.


def _library() -> dict[Path, Path]:
    files = [(package, path) for package in _PACKAGES for path in _files_in(package)]
    return {
        path.relative_to(package.parent): path for package, path in files if path.suffix != ".ipynb"
    }


def _book() -> dict[Path, Path]:
    root = sources.root()
    pages = {root / f"{page.file}.ipynb" for page in sources.pages()}
    files = [root / "_config.yml", root / "_toc.yml"]
    for path in _files_in(root / "book"):
        # Any other notebook could be a copy of an instructor's.
        if path.suffix != ".ipynb" or path in pages:
            files.append(path)
    return {"affine_sls_tools/_sources" / path.relative_to(root): path for path in files}


def _metadata() -> dict[Path, Path]:
    files = {}
    for file in metadata.files("affine-sls") or []:
        if file.parts[0].endswith(".dist-info") and file.parts[1] in _METADATA:
            files[Path(file)] = Path(file.locate())
    return files


def _files_in(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if any(fnmatch(path.name, pattern) for pattern in _LEFT_OUT):
            continue
        if path.is_dir():
            yield from _files_in(path)
        else:
            yield path
