"""What students download: the wheel, plain notebooks, and the files for Binder."""

from __future__ import annotations

import subprocess
import sys
from importlib import metadata
from pathlib import Path
from shutil import copyfile, copytree, ignore_patterns
from tempfile import TemporaryDirectory

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell

from . import sources
from .plain import make_plain

INSTALL_NOTE_ID = "how-to-install"
_INSTALL_CELL = """import importlib.util

if not importlib.util.find_spec("affine_sls"):
    %pip install --quiet "git+{}\""""

# Any notebook that is not a page could be a copy of an instructor's.
_LEFT_OUT = ignore_patterns(
    "*.ipynb", "assignments", "results", "_sources", "_build", "__pycache__", ".*", "*~", "*.orig"
)
# The rest of an installed `.dist-info` is about that installation, and names its paths.
_METADATA = ["METADATA", "WHEEL", "entry_points.txt", "licenses"]


def write(folder: Path, book: Path, repository: str) -> None:
    """Rewrite the notebooks that Sphinx has copied from `book` to `folder`.

    Each begins with how to install the package: from the `repository`, if its address is known.
    """
    note = sources.text("install-from-repository.md" if repository else "install-from-wheel.md")
    install = [new_markdown_cell(note.format(wheel=wheel_name()), id=INSTALL_NOTE_ID)]
    if repository:
        install.append(new_code_cell(_INSTALL_CELL.format(repository)))
        # Binder looks for these at the root of the branch, which `folder` becomes.
        (folder / "runtime.txt").write_text("python-3.13\n")  # its default, 3.10, is too old
        (folder / "requirements.txt").write_text(f"git+{repository}\n")
    for download in folder.rglob("*.ipynb"):
        # The source, not the copy, which an earlier build may have rewritten already.
        source = book / download.relative_to(folder)
        if not source.exists():  # the page has been removed since that build
            continue
        notebook = nbformat.read(source, as_version=4)
        make_plain(notebook, download.stem)
        notebook.cells[:0] = install
        nbformat.write(notebook, download)


def wheel_name() -> str:
    return f"affine_sls-{metadata.version('affine-sls')}-py3-none-any.whl"


def write_wheel(folder: Path) -> Path:
    """Pack the library and the chapters, but no assignment's solution. Return the wheel's path.

    It is made of the files and the metadata of the running package. So it needs neither
    `pyproject.toml` nor the network, and an installed copy can make it as well as a clone.
    """
    folder.mkdir(parents=True, exist_ok=True)
    root = sources.root()
    with TemporaryDirectory() as scratch:
        for package in ("affine_sls", "affine_sls_tools"):
            copytree(sources.PACKAGE.with_name(package), Path(scratch, package), ignore=_LEFT_OUT)
        copy = Path(scratch, "affine_sls_tools", "_sources")
        copytree(root / "book", copy / "book", ignore=_LEFT_OUT)
        for name in ["_config.yml", "_toc.yml", *(f"{page}.ipynb" for page in sources.pages())]:
            if (root / name).exists():
                copyfile(root / name, copy / name)
        for file in metadata.files("affine-sls") or []:
            if file.parts[0].endswith(".dist-info") and file.parts[1] in _METADATA:
                Path(scratch, file).parent.mkdir(parents=True, exist_ok=True)
                copyfile(file.locate(), Path(scratch, file))
        command = [sys.executable, "-m", "wheel", "pack", scratch, "--dest-dir", str(folder)]
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
    return folder / wheel_name()
