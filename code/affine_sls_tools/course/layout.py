"""`affine-sls course`: lay out an nbgrader course with one term's plants and numbers."""

from __future__ import annotations

import secrets
import shutil
import subprocess
import sys
import zlib
from argparse import Namespace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nbformat
import numpy as np
from papermill.translators import PythonTranslator

import affine_sls as sls
from affine_sls._checks import count
from affine_sls.errors import InvalidInputError

from .. import child_variables, downloads, sources
from ..plain import make_plain
from . import SETTINGS_FILE, require_teach_extra

_SECRETS_PLACEHOLDER = "# SECRETS OF THE TERM"
_USED_BY_TERM = "used-by-term"  # tags a solution that `term` tries on its draws
_LONGEST_OPEN_NUMBERS = 1000  # characters; more, such as a log, are folded
_SETTINGS = '''\
# nbgrader reads this file. Its commands are run in this folder.
# This term's numbers were drawn with --seed {seed}. Students who know that can draw them too.
import math
from pathlib import Path

from nbgrader.plugins import LateSubmissionPlugin
from sqlalchemy import URL

c = get_config()  # noqa: F821

c.CourseDirectory.course_id = "affine-sls"
c.Execute.timeout = 30  # seconds a cell

# Spelt out, since nbgrader's own address of the gradebook breaks at a % or a ? in the path.
gradebook = Path(__file__).resolve().with_name("gradebook.db")
c.CourseDirectory.db_url = URL.create("sqlite", database=str(gradebook)).render_as_string()


class PerDay(LateSubmissionPlugin):
    """Late work loses a tenth of its score for each day begun."""

    def late_submission_penalty(self, student_id, score, total_seconds_late):
        days = math.ceil(total_seconds_late / 86400)
        return round(0.1 * days * score, 2)


# Late work is shown as late, and loses nothing. For a penalty, remove the # from one of these:
# c.AssignLatePenalties.plugin_class = PerDay
# c.LateSubmissionPlugin.penalty_method = "zero"
'''


def main(options: Namespace) -> int:
    if not sources.assignments():
        raise InvalidInputError(
            "this copy of affine-sls has no instructor versions of the assignments: the wheel "
            'for students leaves them out. In a clone of the project, pip install ".[teach]"'
        )
    require_teach_extra()
    # Too many to try them all against the numbers that students see.
    seed = secrets.randbits(63) if options.seed is None else count("--seed", options.seed, least=0)
    folder = options.folder
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InvalidInputError(f"{folder} exists and is never overwritten; name a new folder")
    folder.mkdir(parents=True, exist_ok=True)
    # Built apart, under a name that nbgrader's patterns cannot trip on, and moved in when whole.
    with TemporaryDirectory() as scratch:
        draft = Path(scratch)
        (draft / SETTINGS_FILE).write_text(_SETTINGS.format(seed=seed), encoding="utf-8")
        (draft / "submitted").mkdir()
        for name, path in sources.assignments().items():
            (draft / "source" / name).mkdir(parents=True)
            nbformat.write(for_term(path, seed), draft / "source" / name / path.name)
        _write_release(draft)
        for entry in list(draft.iterdir()):
            shutil.move(entry, folder)
    print(f"Hand out {folder / 'release'}. Later, `affine-sls grade` collects and marks the work.")
    return 0


def _write_release(course: Path) -> None:
    """Write what students get: nbgrader's student versions, the library, and a README."""
    command = [sys.executable, "-m", "nbgrader", "generate_assignment", "*"]
    made = subprocess.run(
        command, cwd=course, env=child_variables(), capture_output=True, text=True
    )
    if made.returncode != 0:
        raise InvalidInputError(f"nbgrader could not make the student versions:\n{made.stderr}")
    release = course / "release"
    first = min(release.glob("*/*.ipynb")).relative_to(release).as_posix()
    readme = _template("readme.md").format(wheel=downloads.write_wheel(release).name, first=first)
    (release / "README.md").write_text(readme, encoding="utf-8")


def _template(name: str) -> str:
    return (Path(__file__).parent / "for_students" / name).read_text(encoding="utf-8")


def for_term(path: Path, seed: int) -> Any:
    """Return an instructor's notebook with the numbers that its `term` cell draws from `seed`."""
    notebook = nbformat.read(path, as_version=4)
    (term_cell,) = _tagged("term", notebook)
    used = _tagged(_USED_BY_TERM, notebook)
    source = "\n".join(cell.source for cell in [*used, term_cell])
    given, secret = _draw(source, seed, assignment=path.stem)
    for cell in used:
        cell.metadata.tags.remove(_USED_BY_TERM)
    (numbers,) = _tagged("parameters", notebook)
    numbers.source = PythonTranslator.codify(given, comment="Your course's numbers").strip()
    if len(numbers.source) > _LONGEST_OPEN_NUMBERS:
        numbers.metadata.tags = ["hide-input"]
    notebook.cells.remove(term_cell)
    for cell in notebook.cells:
        cell.source = cell.source.replace(_SECRETS_PLACEHOLDER, f"secret = {secret!r}")
        if cell.cell_type == "code":
            cell.outputs = []
            cell.execution_count = None
    make_plain(notebook, path.stem)
    how_to = _template("how-to-start.md").format(file=path.name).strip()
    notebook.cells.insert(1, nbformat.v4.new_markdown_cell(how_to, id="how-to-start"))
    nbformat.validate(notebook)
    return notebook


def _draw(term_source: str, seed: int, assignment: str) -> Any:
    """Run `term(rng)`. It returns the numbers that students see, and those that they do not."""
    scope: dict[str, Any] = {"np": np, "sls": sls}  # as a solution finds them in its notebook
    exec(term_source, scope)
    # With its name in the seed, each assignment draws numbers of its own.
    rng = np.random.default_rng([seed, zlib.crc32(assignment.encode())])
    return scope["term"](rng)


def _tagged(tag: str, notebook: Any) -> list[Any]:
    return [cell for cell in notebook.cells if tag in cell.metadata.get("tags", [])]
