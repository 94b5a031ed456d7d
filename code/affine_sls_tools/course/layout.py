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
from . import SETTINGS_FILE, free_name, require_teach_extra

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
        raise InvalidInputError("this copy has no instructor versions; install from the source")
    require_teach_extra()
    # Too many to try them all against the numbers that students see.
    seed = secrets.randbits(63) if options.seed is None else count("--seed", options.seed, least=0)
    folder = options.folder
    if folder.exists() and any(folder.iterdir()):
        raise InvalidInputError(f"{folder} exists and is never overwritten; name a new folder")
    # Built apart, under a name that nbgrader's patterns cannot trip on, and moved in when whole.
    with TemporaryDirectory() as scratch:
        draft = Path(scratch, "course")
        (draft / "submitted").mkdir(parents=True)
        (draft / SETTINGS_FILE).write_text(_SETTINGS.format(seed=seed))
        for name, path in sources.assignments().items():
            nbformat.write(for_term(path, seed), free_name(draft / "source" / name / path.name))
        _write_release(draft)
        folder.mkdir(parents=True, exist_ok=True)  # a private folder must stay private
        for part in draft.iterdir():
            shutil.move(part, folder)
    print(f"Hand out {folder / 'release'}. Later, `affine-sls grade` collects and marks the work.")
    return 0


def _write_release(course: Path) -> None:
    """Write what students get: nbgrader's student versions, the library, and a README."""
    command = [sys.executable, "-m", "nbgrader", "generate_assignment", "*"]
    ran = subprocess.run(command, cwd=course, env=child_variables(), capture_output=True, text=True)
    if ran.returncode:
        raise InvalidInputError(f"nbgrader could not make the student versions:\n{ran.stderr}")
    release = course / "release"
    first = min(release.glob("*/*.ipynb")).relative_to(release).as_posix()
    wheel = downloads.write_wheel(release).name
    readme = sources.text("course-readme.md").format(wheel=wheel, first=first)
    (release / "README.md").write_text(readme + "\n", "utf-8")


def for_term(path: Path, seed: int) -> Any:
    """Return an instructor's notebook with the numbers that its `term` cell draws from `seed`."""
    notebook = nbformat.read(path, as_version=4)
    scope: dict[str, Any] = {"np": np, "sls": sls}  # as a solution finds them in its notebook
    for cell in _tagged(_USED_BY_TERM, notebook):
        exec(cell.source, scope)
        cell.metadata.tags.remove(_USED_BY_TERM)
    (term_cell,) = _tagged("term", notebook)
    exec(term_cell.source, scope)
    # With its name in the seed, each assignment draws numbers of its own.
    rng = np.random.default_rng([seed, zlib.crc32(path.stem.encode())])
    given, secret = scope["term"](rng)  # the numbers that students see, and those that they do not
    (numbers,) = _tagged("parameters", notebook)
    numbers.source = PythonTranslator.codify(given, comment="Your course's numbers").strip()
    if len(numbers.source) > _LONGEST_OPEN_NUMBERS:
        numbers.metadata.tags = ["hide-input"]
    notebook.cells.remove(term_cell)
    for cell in notebook.cells:
        cell.source = cell.source.replace(_SECRETS_PLACEHOLDER, f"secret = {secret!r}")
    make_plain(notebook, path.stem)
    how_to = sources.text("how-to-start.md").format(file=path.name)
    notebook.cells.insert(1, nbformat.v4.new_markdown_cell(how_to, id="how-to-start"))
    return notebook


def _tagged(tag: str, notebook: Any) -> list[Any]:
    return [cell for cell in notebook.cells if tag in cell.metadata.get("tags", [])]
