"""`affine-sls grade`: put every hand-in through nbgrader, and write the marks.

nbgrader does the marking. This module keeps one bad hand-in from harming the rest: each is
checked, copied, and marked in a process of its own that can be stopped.
"""

from __future__ import annotations

import hashlib
import html
import json
import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil
from tqdm import tqdm

from ... import _checks as check
from ...companion.tables import table
from ...errors import InvalidInputError
from .. import environment
from . import handins
from .layout import CONFIG_FILE, require_nbgrader


def main(options: Namespace) -> int:
    require_nbgrader()
    from nbgrader.api import Gradebook

    course, limit = options.folder.resolve(), check.count("--timeout", options.timeout)
    if not all((course / name).exists() for name in (CONFIG_FILE, "gradebook.db", "source")):
        raise InvalidInputError(f"{options.folder} is not a course; `affine-sls course` makes one")
    students = _folders(course / "submitted")
    known = _assignments(course / "gradebook.db")
    for stray in _strays(course / "submitted", known):
        print(f"not graded, since it is in no folder STUDENT/ASSIGNMENT: {stray}", file=sys.stderr)
    due = [name for name in known if any((student / name).is_dir() for student in students)]
    if not due:
        raise InvalidInputError(
            f"there are no hand-ins in {options.folder / 'submitted'}/STUDENT/ASSIGNMENT/; "
            f"the assignments are {', '.join(known)}"
        )
    rows = []
    for name, student in tqdm(
        [(n, s.name) for n in due for s in students], "grading", unit="hand-in"
    ):
        marked, notes = _mark(course, name, student, limit)
        with Gradebook(f"sqlite:///{course / 'gradebook.db'}") as book:
            rows.append(_row(book, name, student, marked) | {"note": "; ".join(notes)})
        _write_notes(course / "feedback" / student / name, rows[-1], marked)
        if notes:
            tqdm.write(f"{student}, {name}: {rows[-1]['note']}")
    _write_grades(course, table(rows))
    print(f"Wrote {options.folder / 'grades.csv'} and {options.folder / 'feedback'}")
    return 0


def _assignments(gradebook: Path) -> list[str]:
    from nbgrader.api import Gradebook
    from sqlalchemy.exc import DatabaseError

    try:
        with Gradebook(f"sqlite:///{gradebook}") as book:
            return sorted(assignment.name for assignment in book.assignments)
    except DatabaseError as error:
        raise InvalidInputError(f"{gradebook} cannot be read: {error.orig}") from None


def _folders(parent: Path) -> list[Path]:
    return sorted(p for p in parent.glob("*") if p.is_dir() and not handins.is_clutter(p))


def _strays(submitted: Path, assignments: list[str]) -> Iterator[Path]:
    for path in sorted(submitted.rglob("*.ipynb")):
        parts = path.relative_to(submitted).parts
        if not any(handins.is_clutter(Path(part)) for part in parts) and (
            len(parts) < 3 or parts[1] not in assignments
        ):
            yield path.relative_to(submitted.parent)


def _mark(course: Path, name: str, student: str, limit: int) -> tuple[bool, list[str]]:
    """Return whether nbgrader marked this hand-in, and what the teacher should know of it."""
    with TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        try:
            copy = Path(scratch, "submitted", student, name)
            notes = handins.stage(
                course / "submitted" / student / name, course / "release" / name, copy
            )
        except (handins.Unusable, OSError) as error:
            return False, [str(error)]
        command = [sys.executable, "-m", f"{__package__}.marker", scratch, name, student]
        silent: dict[str, Any] = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
        process = psutil.Popen(command, cwd=course, env=environment.variables(), **silent)
        try:
            process.wait(limit)
        except psutil.TimeoutExpired:
            return False, [*notes, f"stopped after {limit} s; it may loop for ever"]
        finally:
            with suppress(psutil.NoSuchProcess):
                for running in [*process.children(recursive=True), process]:
                    with suppress(psutil.NoSuchProcess):
                        running.kill()
                process.wait()
        outcome = Path(scratch, "outcome.json")
        if not outcome.exists():
            return False, [*notes, "it brought down the process that was marking it"]
        marked, more = json.loads(outcome.read_text(encoding="utf-8"))
    return marked, notes + more


def _row(book: Any, name: str, student: str, marked: bool) -> dict[str, Any]:
    """Return the marks in the gradebook. Unmarked work loses automatic points from earlier runs."""
    from nbgrader.api import MissingEntry

    row = {"assignment": name, "student_id": student, "score": 0.0}
    row |= {"max_score": book.find_assignment(name).max_score, "needs_manual_grade": False}
    with suppress(MissingEntry):
        submission = book.find_submission(name, student)
        if not marked:
            for notebook in submission.notebooks:
                for grade in notebook.grades:
                    grade.auto_score = 0
            book.db.commit()
        penalty = submission.late_submission_penalty or 0
        row["score"] = max(0.0, submission.score - penalty)
        row["needs_manual_grade"] = marked and submission.needs_manual_grade
    return row


def _write_notes(folder: Path, row: dict[str, Any], marked: bool) -> None:
    """Tell the student the total and the reasons, beside nbgrader's page or in place of it."""
    folder.mkdir(parents=True, exist_ok=True)
    lines = [f"{row['assignment']}: {row['score']:g} of {row['max_score']:g} points", row["note"]]
    if row["needs_manual_grade"]:
        lines.append("Written answers have not been marked yet.")
    text = "\n".join(filter(None, lines)) + "\n"
    (folder / "result.txt").write_text(text, encoding="utf-8")
    if not marked:
        page = f'<!DOCTYPE html><meta charset="utf-8"><pre>{html.escape(text)}</pre>'
        (folder / f"{row['assignment']}.html").write_text(page, encoding="utf-8")


def _write_grades(course: Path, content: bytes) -> None:
    """Replace grades.csv, first moving aside one that is not as this command left it."""
    grades, stamp = course / "grades.csv", course / ".grades.sha256"
    written = stamp.read_text() if stamp.exists() else None
    if grades.exists() and hashlib.sha256(grades.read_bytes()).hexdigest() != written:
        kept = next(p for i in count(1) if not (p := course / f"grades-edited-{i}.csv").exists())
        grades.rename(kept)
        print(f"grades.csv had been edited, and is kept as {kept.name}", file=sys.stderr)
    grades.write_bytes(content)
    stamp.write_text(hashlib.sha256(content).hexdigest())
