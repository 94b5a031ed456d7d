"""`affine-sls grade`: put every hand-in through nbgrader, and write the marks.

nbgrader does the marking. This module keeps one bad hand-in from harming the rest: each is
checked, copied, and marked in a process of its own that can be stopped.
"""

from __future__ import annotations

import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
from tqdm import tqdm

from ..._checks import count
from ...errors import InvalidInputError
from .. import environment
from . import gradebook, handins, marker, reports
from .layout import CONFIG_FILE, require_nbgrader
from .marker import Outcome


def main(options: Namespace) -> int:
    require_nbgrader()
    course = options.folder.resolve()
    timeout = count("--timeout", options.timeout)
    if not all((course / name).exists() for name in (CONFIG_FILE, gradebook.FILE, "source")):
        raise InvalidInputError(f"{options.folder} is not a course; `affine-sls course` makes one")
    submitted = course / "submitted"
    students = _students(submitted)
    assignments = gradebook.assignments(course)
    for stray in _strays(submitted, assignments):
        print(f"not graded, since it is in no folder STUDENT/ASSIGNMENT: {stray}", file=sys.stderr)
    due = [name for name in assignments if _anyone_handed_in(name, submitted, students)]
    if not due:
        raise InvalidInputError(
            f"there are no hand-ins in {options.folder / 'submitted'}/STUDENT/ASSIGNMENT/; "
            f"the assignments are {', '.join(assignments)}"
        )

    marks = []
    for assignment, student in tqdm(list(product(due, students)), "grading", unit="hand-in"):
        outcome = _grade(course, assignment, student, timeout)
        note = "; ".join(outcome.notes)
        mark = gradebook.final_mark(course, assignment, student, outcome.marked, note)
        reports.write_feedback(course, mark, outcome.marked)
        marks.append(mark)
        if note:
            tqdm.write(f"{student}, {assignment}: {note}")
    reports.write_grades(course, marks)
    print(f"Wrote {options.folder / 'grades.csv'} and {options.folder / 'feedback'}")
    return 0


def _students(submitted: Path) -> list[str]:
    folders = [path for path in sorted(submitted.glob("*")) if path.is_dir()]
    return [path.name for path in folders if not handins.is_clutter(path.relative_to(submitted))]


def _anyone_handed_in(assignment: str, submitted: Path, students: list[str]) -> bool:
    return any((submitted / student / assignment).is_dir() for student in students)


def _strays(submitted: Path, assignments: list[str]) -> Iterator[Path]:
    """Yield the notebooks that are not under STUDENT/ASSIGNMENT/."""
    for notebook in sorted(submitted.rglob("*.ipynb")):
        path = notebook.relative_to(submitted)
        folders = path.parent.parts
        in_place = len(folders) >= 2 and folders[1] in assignments
        if not in_place and not handins.is_clutter(path):
            yield submitted.name / path


def _grade(course: Path, assignment: str, student: str, timeout: int) -> Outcome:
    """Mark a copy of one hand-in."""
    with TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        handin = Path("submitted", student, assignment)
        release = course / "release" / assignment
        try:
            notes = handins.stage(course / handin, release, copy=scratch / handin)
        except (handins.Unusable, OSError) as error:
            return Outcome(marked=False, notes=[str(error)])
        outcome = _run_marker(course, Path(scratch), assignment, student, timeout)
    return Outcome(outcome.marked, notes + outcome.notes)


def _run_marker(
    course: Path, scratch: Path, assignment: str, student: str, timeout: int
) -> Outcome:
    process = psutil.Popen(
        [sys.executable, "-m", marker.__name__, str(scratch), assignment, student],
        cwd=course,
        env=environment.variables(),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    try:
        process.wait(timeout)
    except psutil.TimeoutExpired:
        return Outcome(marked=False, notes=[f"stopped after {timeout} s; it may loop for ever"])
    finally:
        _kill_with_children(process)
    return marker.read_outcome(scratch)


def _kill_with_children(process: psutil.Popen) -> None:
    # Any of them may end by itself at any moment.
    with suppress(psutil.NoSuchProcess):
        for running in [*process.children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                running.kill()
        process.wait()
