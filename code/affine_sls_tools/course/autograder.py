"""All that calls nbgrader: its gradebook, and the run of one hand-in.

Each run has a process of its own, so that a bad hand-in cannot harm the rest. That process is
`python -m ...autograder SCRATCH ASSIGNMENT STUDENT`, started in the course's folder. SCRATCH holds
the hand-in under `submitted`, to be run and marked, or under `autograded`, if only its penalty and
its feedback are to be renewed. The outcome is left there too.
"""

from __future__ import annotations

import json
import logging
import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from logging.handlers import BufferingHandler
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event
from typing import Any

import nbformat
import psutil
from locket import LockError, lock_file
from nbgrader.api import Gradebook, MissingEntry
from nbgrader.converters import Autograde, GenerateFeedback
from nbgrader.converters.base import NbGraderException
from nbgrader.coursedir import CourseDirectory
from nbgrader.preprocessors import AssignLatePenalties
from sqlalchemy import URL
from sqlalchemy.exc import DatabaseError
from traitlets.config.loader import PyFileConfigLoader

from affine_sls.companion.classroom import OffLimitsError
from affine_sls.errors import InvalidInputError

from .. import child_variables
from ..kernels import ONE_THREAD
from . import SETTINGS_FILE, Work
from .handins import NOTHING, Cell, Unusable, disable_code, is_test, name_of, stage

GRADEBOOK_FILE = "gradebook.db"
_OUTCOME_FILE = "outcome.json"
_LOCK = ".grading.lock"
_PATIENCE = "60"  # seconds to wait while the marking of another hand-in writes to the file
_POLL = 0.05  # seconds
# It stands in for pip, so that a student's `%pip install` leaves the teacher's packages alone.
_IDLE_PIP = """\
import sys

def main(arguments=None):
    return 0

if "ipykernel" not in sys.modules:  # it was run as a command
    print("pip does nothing while a hand-in is marked")
    sys.exit()
"""
_LONGEST_MESSAGE = 150
_NOTE = re.compile(r"^Note: (.*)", re.MULTILINE)  # how a test speaks to the teacher
# A test that fails is just lost points, unless it fails with one of these.
_MEANINGS = {
    "SolverError": "the solver gave up, though the program may be right",
    "NameError": "something is missing when the cells run from top to bottom",
    "ModuleNotFoundError": "it needs a package that is not installed here",
}


def load_settings(course: Path) -> Any:
    path = course / SETTINGS_FILE
    try:
        return PyFileConfigLoader(path.name, str(course)).load_config()
    except Exception as error:  # the file is Python, and may raise anything
        raise InvalidInputError(f"{path} raised {type(error).__name__}: {error}") from None


# The gradebook, which has the marks, the comments and the deadlines.


def gradebook_url(course: Path) -> str:
    """Let SQLAlchemy spell the path, since it reads % and ? in its own way."""
    path = str(course / GRADEBOOK_FILE)
    return str(URL.create("sqlite", database=path, query={"timeout": _PATIENCE}).render_as_string())


@contextmanager
def open_gradebook(course: Path) -> Iterator[Gradebook]:
    """Hold the course's lock meanwhile. The system releases it if this process is killed."""
    try:
        with lock_file(str(course / _LOCK), timeout=0), Gradebook(gradebook_url(course)) as book:
            yield book
    except LockError:
        raise InvalidInputError(f"{course} is being graded already; wait for that to end") from None
    except DatabaseError as error:
        raise InvalidInputError(f"{course / GRADEBOOK_FILE} cannot be read: {error.orig}") from None


def find_submission(book: Gradebook, work: Work) -> Any:
    """Return nbgrader's record of the work, or None. Commit any change before calling this."""
    book.db.expire_all()  # other processes write to the file meanwhile
    try:
        return book.find_submission(*work)
    except MissingEntry:
        return None


def grades_of(submission: Any) -> list[Any]:
    """Return nbgrader's record of each graded cell."""
    return [grade for one in submission.notebooks for grade in one.grades] if submission else []


def set_deadline(book: Gradebook, assignment: str, moment: datetime) -> None:
    """An extension keeps its date, unless the new deadline is later."""
    for submission in book.find_assignment(assignment).submissions:
        if submission.extension:
            submission.extension = max(submission.duedate, moment) - moment
    book.update_or_create_assignment(assignment, duedate=moment)


def extend_deadline(book: Gradebook, work: Work, moment: datetime) -> None:
    """nbgrader keeps an extension with the hand-in, as a time beyond the class's deadline."""
    deadline = book.find_assignment(work.assignment).duedate
    if deadline is None or moment < deadline:
        raise InvalidInputError(
            "with --student, --due grants an extension, so the class needs an earlier "
            "deadline first: give --due without --student"
        )
    if find_submission(book, work) is None:
        book.update_or_create_student(work.student)
        with book.db.no_autoflush:  # or nbgrader's own code draws a warning
            book.add_submission(*work)
        clear_automatic_points(book, work)  # it has not been run yet
    find_submission(book, work).extension = moment - deadline
    book.db.commit()


def clear_automatic_points(book: Gradebook, work: Work) -> None:
    for grade in grades_of(find_submission(book, work)):
        grade.auto_score = 0
        grade.needs_manual_grade = False
        grade.notebook.late_submission_penalty = None
    book.db.commit()


# A run, as the command sees it.


@dataclass(frozen=True)
class Outcome:
    """Whether nbgrader marked a hand-in, and what the teacher should know of it."""

    marked: bool
    notes: list[str]
    from_reference: list[str] = field(default_factory=list)
    stopped_after: int | None = None  # seconds, if it was
    is_accident: bool = False  # the run did not finish, so there is no mark until the next one

    @property
    def was_handed_in(self) -> bool:
        return NOTHING not in self.notes


@dataclass(frozen=True)
class Runner:
    """`run` may be called from several threads. Setting `cancelled` stops them all."""

    course: Path
    timeout: int
    cancelled: Event = field(default_factory=Event)

    def run(self, work: Work, feedback_only: bool) -> Outcome:
        """Mark a copy of the hand-in. With `feedback_only`, none of the student's code runs."""
        with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            scratch = Path(folder)
            step = "autograded" if feedback_only else "submitted"
            original, copy = work.folder(self.course, step), work.folder(scratch, step)
            if feedback_only:
                copy_contents(original, copy)
                return self._in_subprocess(scratch, work)
            try:
                staged = stage(self.course, original, copy)
            except (Unusable, OSError) as error:
                return Outcome(False, [str(error)], is_accident=isinstance(error, OSError))
            ran = self._in_subprocess(scratch, work)
            if not (ran.marked or ran.is_accident):  # its written answers can still be marked
                second = scratch / "without-code"
                copy_contents(copy, work.folder(second, step))
                disable_code(work.folder(second, step))
                ran = replace(ran, marked=self._in_subprocess(second, work).marked)
        return replace(ran, notes=staged.notes + ran.notes, from_reference=staged.from_reference)

    def _in_subprocess(self, scratch: Path, work: Work) -> Outcome:
        variables = ONE_THREAD | child_variables()
        (scratch / "pip.py").write_text(_IDLE_PIP, encoding="utf-8")
        search_path = filter(None, [str(scratch), variables.get("PYTHONPATH")])
        errors = scratch / "errors.txt"
        with errors.open("wb") as stderr:
            process = psutil.Popen(
                [sys.executable, "-m", __name__, str(scratch), *work],
                cwd=self.course,
                env=variables | {"PYTHONPATH": os.pathsep.join(search_path)},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=stderr,
            )
        end = time.monotonic() + self.timeout
        try:
            while process.poll() is None:
                if self.cancelled.wait(_POLL) or time.monotonic() > end:
                    note = f"stopped after {self.timeout} s; it may loop for ever"
                    return Outcome(marked=False, notes=[note], stopped_after=self.timeout)
        finally:
            _kill_with_children(process)
        left = scratch / _OUTCOME_FILE
        if not left.exists():
            last_line = errors.read_text(errors="replace").strip().rpartition("\n")[2]
            note = f"the process that was marking it ended early ({last_line or 'without a word'})"
            return Outcome(marked=False, notes=[note], is_accident=True)
        return Outcome(**json.loads(left.read_text(encoding="utf-8")))


def _kill_with_children(process: psutil.Popen) -> None:
    # Any of them may end by itself at any moment.
    with suppress(psutil.NoSuchProcess):
        for running in [*process.children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                running.kill()
        process.wait()


def copy_contents(source: Path, target: Path) -> None:
    """Leave the permissions behind: nbgrader's read-only files would stop the next run."""
    shutil.copytree(source, target, copy_function=shutil.copyfile, dirs_exist_ok=True)


# A run, in its own process.


def _autograde(course: Path, scratch: Path, work: Work) -> Outcome:
    config = load_settings(course)
    # In a root with one student, no name can match another's.
    source = Path("source", work.assignment)
    shutil.copytree(course / source, scratch / source)
    url = gradebook_url(course)
    root = CourseDirectory(
        config=config, root=str(scratch), db_url=url, assignment_id=work.assignment
    )
    submitted, autograded = work.folder(scratch, "submitted"), work.folder(scratch, "autograded")
    errors = BufferingHandler(capacity=sys.maxsize)
    errors.setLevel(logging.ERROR)
    try:
        if submitted.exists():
            _convert(Autograde(coursedir=root, config=config), submitted, errors)
        else:
            _renew_penalties(autograded, work, url, config)
        _convert(GenerateFeedback(coursedir=root, config=config), autograded, errors)
    except NbGraderException:
        reason = _first_reason(errors).replace(str(scratch), "")
        return Outcome(False, [f"it could not be run ({reason})"])
    for step in ("autograded", "feedback"):
        copy_contents(work.folder(scratch, step), work.folder(course, step))
    notebooks = [nbformat.read(path, as_version=4) for path in sorted(autograded.glob("*.ipynb"))]
    return Outcome(True, [note for one in notebooks for note in grading_warnings(one.cells)])


def _convert(converter: Any, folder: Path, errors: BufferingHandler) -> None:
    """Run one of nbgrader's steps on the notebooks in `folder`."""
    # nbgrader's own search for notebooks would read brackets in a name as a pattern.
    converter.init_notebooks = lambda: None
    notebooks = [str(path) for path in sorted(folder.glob("*.ipynb"))]
    converter.assignments = {str(folder): notebooks}
    converter.log.addHandler(errors)
    converter.start()


def _renew_penalties(autograded: Path, work: Work, db_url: str, config: Any) -> None:
    """A penalty follows the score and the deadline. nbgrader sets it only as it runs a notebook."""
    for path in autograded.glob("*.ipynb"):
        about = work._asdict() | {"notebook": path.stem, "db_url": db_url}
        step = AssignLatePenalties(config=config)
        step.preprocess(nbformat.v4.new_notebook(), {"nbgrader": about})


def _first_reason(log: BufferingHandler) -> str:
    """Read the errors that nbgrader has logged, since its exception does not name the cause."""
    lines = [record.getMessage().strip().splitlines()[-1] for record in log.buffer]
    causes = [line for line in lines if not line.startswith(("There was an error", "Please"))]
    return causes[0] if causes else "no reason given"


def grading_warnings(cells: list[Cell]) -> list[str]:
    """Name the cells that may have lost points although the student's mathematics is right."""
    found: dict[str, list[str]] = {}
    for number, cell in enumerate(cells, start=1):
        outputs = cell.get("outputs", [])
        kinds = [_warning(output, is_test(cell)) for output in outputs]
        if is_test(cell):
            printed = "".join(output.get("text", "") for output in outputs)
            kinds += [f"says: {line[:_LONGEST_MESSAGE]}" for line in _NOTE.findall(printed)[:3]]
        for kind in dict.fromkeys(filter(None, kinds)):  # each once
            found.setdefault(kind, []).append(name_of(cell) or f"cell {number}")
    return [f"{', '.join(names)} {kind}" for kind, names in found.items()]


def _warning(output: Any, in_a_test: bool) -> str | None:
    if in_a_test and output.get("name") == "stderr":
        return "wrote to stderr, which nbgrader counts as a failure"
    if output.output_type != "error":
        return None
    kind, message = output.ename, " ".join(output.evalue.split())[:_LONGEST_MESSAGE]
    if "Timeout" in kind or "KeyboardInterrupt" in kind:
        return "ran out of time"
    if kind == OffLimitsError.__name__:
        return f"earned nothing: {message}"
    if not in_a_test:
        return f"raised {kind}: {message}"
    if kind in _MEANINGS:
        return f"failed because {_MEANINGS[kind]} ({kind}: {message})"
    return None


if __name__ == "__main__":
    outcome = _autograde(Path.cwd(), Path(sys.argv[1]), Work(*sys.argv[2:]))
    Path(sys.argv[1], _OUTCOME_FILE).write_text(json.dumps(asdict(outcome)), encoding="utf-8")
