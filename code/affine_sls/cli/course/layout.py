"""`affine-sls course`: lay out an nbgrader course with one term's plants and numbers."""

from __future__ import annotations

import shutil
import subprocess
import sys
import zlib
from argparse import Namespace
from copy import deepcopy
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ..._checks import count
from ...errors import InvalidInputError
from .. import environment, sources

CONFIG_FILE = "nbgrader_config.py"
_SECRETS = "# SECRETS OF THE TERM"
_CONFIG = """\
# nbgrader reads this file. Its commands are run in this folder.
c = get_config()  # noqa: F821

c.CourseDirectory.course_id = "affine-sls"
c.Execute.timeout = 30  # seconds a cell
c.OverwriteCells.add_missing_cells = True  # a deleted test is put back
# This term's numbers were drawn with --seed {seed}. Students who know that can draw them too.
"""


def main(options: Namespace) -> int:
    import nbformat

    require_nbgrader()
    seed, folder = count("--seed", options.seed, 0), options.folder
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InvalidInputError(f"{folder} exists and is never overwritten; name a new folder")
    folder.mkdir(parents=True, exist_ok=True)
    # Built apart, under a name that nbgrader's patterns cannot trip on, and moved in when whole.
    with TemporaryDirectory() as scratch:
        draft = Path(scratch)
        (draft / CONFIG_FILE).write_text(_CONFIG.format(seed=seed), encoding="utf-8")
        (draft / "submitted").mkdir()
        for name, path in sources.assignments().items():
            (draft / "source" / name).mkdir(parents=True)
            nbformat.write(for_term(path, seed), draft / "source" / name / path.name)
        command = [sys.executable, "-m", "nbgrader", "generate_assignment", "*"]
        made = subprocess.run(
            command, cwd=draft, env=environment.variables(), capture_output=True, text=True
        )
        if made.returncode:
            raise InvalidInputError(f"nbgrader could not make the student versions:\n{made.stderr}")
        for entry in list(draft.iterdir()):
            shutil.move(entry, folder)
    print(
        f"Hand out {folder / 'release'}. Collect into {folder / 'submitted'}/STUDENT/ASSIGNMENT/."
    )
    return 0


def require_nbgrader() -> None:
    if not find_spec("nbgrader"):
        raise InvalidInputError(
            'this needs the [teach] extra: in a clone of the project, pip install ".[teach]"'
        )


def for_term(path: Path, seed: int) -> Any:
    """Return an instructor's notebook with the numbers that its `term` cell draws from `seed`."""
    import nbformat
    from papermill.iorw import load_notebook_node
    from papermill.parameterize import parameterize_notebook

    notebook = load_notebook_node(str(path))
    tagged = {tag: cell for cell in notebook.cells for tag in cell.metadata.tags}
    scope: dict[str, Any] = {}
    exec(tagged["term"].source, scope)
    given, secret = scope["term"](np.random.default_rng([seed, zlib.crc32(path.stem.encode())]))
    injected = parameterize_notebook(deepcopy(notebook), given, comment="This term's numbers")
    tagged["parameters"].source = next(
        cell.source.strip()
        for cell in injected.cells
        if "injected-parameters" in cell.metadata.tags
    )
    notebook.cells.remove(tagged["term"])
    del notebook.metadata["papermill"]
    for cell in notebook.cells:
        cell.source = cell.source.replace(_SECRETS, f"secret = {secret!r}")
        cell.metadata.pop("papermill", None)
        if cell.cell_type == "code":
            cell.outputs, cell.execution_count = [], None
    nbformat.validate(notebook)
    return notebook
