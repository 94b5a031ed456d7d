"""What grading writes: the teacher's table, and a note for each student."""

from __future__ import annotations

import hashlib
import html
import sys
from dataclasses import asdict
from pathlib import Path

from ...companion.tables import table
from .gradebook import Mark


def write_feedback(course: Path, mark: Mark, marked: bool) -> None:
    """Tell the student the total and the reasons, beside nbgrader's page or in place of it."""
    lines = [f"{mark.assignment}: {mark.score:g} of {mark.max_score:g} points"]
    if mark.note:
        lines.append(mark.note)
    if mark.needs_manual_grade:
        lines.append("Written answers have not been marked yet.")
    text = "\n".join(lines) + "\n"
    folder = course / "feedback" / mark.student_id / mark.assignment
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "result.txt").write_text(text, encoding="utf-8")
    if not marked:
        page = f'<!DOCTYPE html><meta charset="utf-8"><pre>{html.escape(text)}</pre>'
        (folder / f"{mark.assignment}.html").write_text(page, encoding="utf-8")


def write_grades(course: Path, marks: list[Mark]) -> None:
    """Replace grades.csv, first moving aside one that is not as this command left it."""
    grades = course / "grades.csv"
    stamp = course / ".grades.sha256"
    as_left = stamp.read_text() if stamp.exists() else None
    if grades.exists() and _checksum(grades) != as_left:
        kept = _free_name_for_edited_grades(course)
        grades.rename(kept)
        print(f"grades.csv had been edited, and is kept as {kept.name}", file=sys.stderr)
    grades.write_bytes(table([asdict(mark) for mark in marks]))
    stamp.write_text(_checksum(grades))


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _free_name_for_edited_grades(course: Path) -> Path:
    number = 1
    while (course / f"grades-edited-{number}.csv").exists():
        number += 1
    return course / f"grades-edited-{number}.csv"
