"""Read marks from nbgrader's gradebook."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import InvalidInputError

FILE = "gradebook.db"


@dataclass(frozen=True)
class Mark:
    """A student's result in one assignment. The fields are the columns of grades.csv."""

    assignment: str
    student_id: str
    score: float
    max_score: float
    needs_manual_grade: bool
    note: str


def url(course: Path) -> str:
    return f"sqlite:///{course / FILE}"


def assignments(course: Path) -> list[str]:
    from sqlalchemy.exc import DatabaseError

    try:
        with _open(course) as book:
            return sorted(assignment.name for assignment in book.assignments)
    except DatabaseError as error:
        raise InvalidInputError(f"{course / FILE} cannot be read: {error.orig}") from None


def final_mark(course: Path, assignment: str, student: str, marked: bool, note: str) -> Mark:
    """Return the student's mark. Work that was not `marked` loses earlier automatic points."""
    from nbgrader.api import MissingEntry

    with _open(course) as book:
        max_score = book.find_assignment(assignment).max_score
        try:
            submission = book.find_submission(assignment, student)
        except MissingEntry:
            return Mark(assignment, student, 0.0, max_score, needs_manual_grade=False, note=note)
        if not marked:
            for notebook in submission.notebooks:
                for grade in notebook.grades:
                    grade.auto_score = 0
            book.db.commit()
        penalty = submission.late_submission_penalty or 0
        score = max(0.0, submission.score - penalty)
        needs_manual_grade = marked and submission.needs_manual_grade
    return Mark(assignment, student, score, max_score, needs_manual_grade, note)


def _open(course: Path) -> Any:
    from nbgrader.api import Gradebook

    return Gradebook(url(course))
