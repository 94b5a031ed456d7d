"""All that calls nbgrader: its gradebook, the run of one hand-in, and the feedback.

Each run has a process of its own, so that a bad hand-in cannot harm the rest. That process is
`python -m ...autograder FAILURE_FILE ASSIGNMENT STUDENT`, started in the course's folder. It runs
the mended copy in `autograded/`, and writes into FAILURE_FILE why it could not, or nothing.
"""

from __future__ import annotations

import os
import re
import shutil
import sys
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from subprocess import DEVNULL
from tempfile import TemporaryDirectory
from threading import Event
from typing import Any

from locket import LockError, lock_file
from nbgrader.api import Gradebook, MissingEntry
from nbgrader.converters import Autograde, GenerateFeedback
from nbgrader.coursedir import CourseDirectory
from nbgrader.preprocessors import AssignLatePenalties
from nbgrader.utils import rmtree
from psutil import NoSuchProcess, Popen
from sqlalchemy import URL
from sqlalchemy.exc import DatabaseError
from traitlets.config.loader import PyFileConfigLoader

from affine_sls.errors import InvalidInputError

from .. import child_variables
from ..kernels import ONE_THREAD
from . import SETTINGS_FILE, Work, refusing
from .handins import Cell, stage

GRADEBOOK_FILE = "gradebook.db"
_LOCK = ".grading.lock"
_PATIENCE = "60"  # seconds to wait while the run of another hand-in writes to the gradebook
_POLL = 0.05  # seconds
# It stands in for pip, so that a student's `%pip install` leaves the teacher's packages alone.
_IDLE_PIP = """import sys
def main(arguments=None):
    return 0
if "ipykernel" not in sys.modules:  # it was run as a command
    sys.exit()"""
_NOTE = re.compile(r"(?m)^Note: (.{1,150})")  # how a test speaks to the teacher
# A test that fails is just lost points, unless it fails with one of these.
_NOT_A_WRONG_ANSWER = re.compile("Solver|NameError|ModuleNotFound|OffLimits|Timeout|Interrupt")
# A run that ends with any other error is the fault of the machine or the settings.
_HAND_IN_ERRORS = ("DeadKernelError", "CellTimeoutError", "NotebookValidationError", "Unicode")


def load_settings(course: Path) -> Any:
    with refusing(f"{course / SETTINGS_FILE} cannot be run"):
        return PyFileConfigLoader(SETTINGS_FILE, str(course)).load_config()


def gradebook_url(course: Path) -> str:
    """Let SQLAlchemy spell the path, since it reads % and ? in its own way."""
    path = str(course / GRADEBOOK_FILE)
    return str(URL.create("sqlite", database=path, query={"timeout": _PATIENCE}))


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


def submission_of(book: Gradebook, work: Work) -> Any:
    """Return nbgrader's record of the work, and add one without points if there is none."""
    book.db.commit()  # this also forgets what was read before another process wrote
    with suppress(MissingEntry):
        return book.find_submission(work.assignment, work.student)
    book.update_or_create_student(work.student)
    with book.db.no_autoflush:  # or nbgrader's own code draws a warning
        return book.add_submission(work.assignment, work.student)


def grades_of(submission: Any) -> list[Any]:
    """Return nbgrader's record of each graded cell."""
    return [grade for notebook in submission.notebooks for grade in notebook.grades]


@dataclass(frozen=True)
class Outcome:
    """Whether a hand-in ran to its end, and what the teacher should know of it."""

    marked: bool
    notes: list[str]
    from_reference: Sequence[str] = ()
    stopped_after: int | None = None  # seconds, if it was
    is_accident: bool = False  # the hand-in is not the cause, so there is no mark until a rerun


def _accident(cause: object) -> Outcome:
    return Outcome(False, [f"it could not be graded ({cause}); grade again"], is_accident=True)


UNFINISHED = Outcome(False, ["its grading was interrupted; grade again"], is_accident=True)


def prepare(work: Work) -> Outcome:
    """Copy the hand-in for its run. The result is `marked` if there is something to run.

    Whatever happens, `autograded/` gets a notebook in which the teacher can give points: the one
    that ran, or the one that could not, or else the blank one.
    """
    copy = work.folder("autograded")
    if copy.exists():
        rmtree(copy)
    # As in nbgrader, the teacher's other files replace the student's, unless the settings say no.
    editable = load_settings(work.course).Autograde.get("exclude_overwriting", {})
    skipped = shutil.ignore_patterns("*.ipynb", *editable.get(work.assignment, []))
    try:
        notes, from_reference = stage(work, copy)
        shutil.copytree(work.handed_out("source"), copy, ignore=skipped, dirs_exist_ok=True)
    except (InvalidInputError, OSError) as error:
        shutil.copytree(work.handed_out(), copy, dirs_exist_ok=True)
        return _accident(error) if isinstance(error, OSError) else Outcome(False, [str(error)])
    return Outcome(True, notes, from_reference)


def run(work: Work, prepared: Outcome, timeout: int, cancelled: Event) -> Outcome:
    """Mark the copy. Several threads may call this, and `cancelled` stops them all.

    It must not read cells: in Python 3.11, `ast.parse` can fail if two threads call it.
    """
    if not prepared.marked:
        return prepared
    notes, from_reference = prepared.notes, prepared.from_reference
    with TemporaryDirectory() as scratch:
        Path(scratch, "pip.py").write_text(_IDLE_PIP)
        variables = ONE_THREAD | child_variables()
        # An empty entry would put the student's files before Python's own modules.
        variables["PYTHONPATH"] = os.pathsep.join(filter(None, [scratch, os.getenv("PYTHONPATH")]))
        failure = Path(scratch, "failure.txt")
        command = [sys.executable, "-m", __name__, failure, *work[1:]]
        process = Popen(command, cwd=work.course, env=variables, stdout=DEVNULL, stderr=DEVNULL)
        end = time.monotonic() + timeout
        while process.poll() is None:
            if cancelled.wait(_POLL) or time.monotonic() > end:
                _kill_with_children(process)
                notes.append(f"stopped after {timeout} s")
                return Outcome(False, notes, from_reference, timeout)
        if process.returncode:
            return UNFINISHED
        reason = failure.read_text("utf-8")
    if reason.startswith(_HAND_IN_ERRORS):
        return Outcome(False, [*notes, f"it could not be run ({reason})"], from_reference)
    return _accident(reason) if reason else prepared


def _kill_with_children(process: Popen) -> None:
    with suppress(NoSuchProcess):  # any of them may end by itself at any moment
        for running in [*process.children(recursive=True), process]:
            with suppress(NoSuchProcess):
                running.kill()
        process.wait()


def grading_warnings(cells: list[Cell]) -> list[str]:
    """Name the cells that may have lost points although the student's mathematics is right."""
    found = defaultdict(list)
    for number, cell in enumerate(cells, start=1):
        warnings = []
        for output in cell.node.get("outputs", []):
            kind = output.get("ename")
            if kind and (not cell.is_test or _NOT_A_WRONG_ANSWER.search(kind)):
                warnings.append(f"raised {kind}: {' '.join(output['evalue'].split()):.150}")
            elif cell.is_test and output.get("name") == "stderr":
                warnings.append("wrote to stderr, which nbgrader counts as a failure")
            elif cell.is_test:
                printed = "".join(output.get("text", ""))
                warnings += [f"says: {line}" for line in _NOTE.findall(printed)]
        for warning in dict.fromkeys(warnings[:5]):  # each once
            found[warning].append(cell.name or f"cell {number}")
    return [f"{', '.join(names)} {warning}" for warning, names in found.items()]


def renew_feedback(work: Work) -> None:
    """Renew the penalty too. It follows the score and the deadline, and not only the last run."""
    with refusing("the feedback or the penalty is out of date"):
        _convert(GenerateFeedback, work)


def _convert(step: Any, work: Work) -> None:
    """Run one of nbgrader's steps on the work's notebooks in `autograded/`."""
    root, url = str(work.course), gradebook_url(work.course)
    folders = CourseDirectory(root=root, db_url=url, submitted_directory="autograded")
    converter = step(coursedir=folders, config=load_settings(work.course))
    converter.preprocessors.insert(0, AssignLatePenalties)  # Autograde has it in a list of its own
    # nbgrader's own loop would read brackets in a name as a pattern, and hide an error's cause.
    converter.init_notebooks = converter.convert_notebooks = lambda: None
    converter.start()
    for path in work.notebooks():
        converter.convert_single_notebook(str(work.folder("autograded") / path.name))


if __name__ == "__main__":
    reason = ""
    try:
        _convert(Autograde, Work(Path.cwd(), *sys.argv[2:]))
    except Exception as error:
        reason = f"{type(error).__name__}: {error!s:.200}".splitlines()[0]
    Path(sys.argv[1]).write_text(reason, "utf-8")
