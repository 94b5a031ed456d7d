"""`sheet.csv`: a row a student and a column an assignment, for upload to a platform."""

from __future__ import annotations

import re
import sys
from dataclasses import replace
from pathlib import Path

from . import origins
from .files import write_table
from .gradebook import Work
from .origins import MOODLE
from .roster import Roster, Row

FILE = "sheet.csv"
Scores = dict[str, dict[str, float]]  # by student, and then by assignment
_MOODLE_LATE = re.compile(r" - (\d[^-]* late)\b")  # Submitted for grading - 2 hours 5 mins late


def write(course: Path, scores: Scores, roster: Roster | None) -> None:
    """Write the roster's rows with their scores, and then the students who are not on it.

    A cell that the roster has filled stays as it was: the teacher may have set it by hand.
    """
    listed = roster or Roster([], [])
    all_work = sorted(Work(name, student) for student in scores for name in scores[student])
    columns = {work.assignment: _column_for(work.assignment, listed) for work in all_work}
    for work, _ in _in_worksheet(listed, course, all_work):
        columns[work.assignment] = "Grade"
    empty: dict[str, object] = dict.fromkeys([*listed.columns, "student_id", *columns.values()], "")
    rows = [empty | row for row in listed.rows]
    joined = _join(course, scores, listed)
    for student in sorted(scores):
        if student not in joined:
            rows.append(dict(empty))
            if roster:
                print(f"no row of the roster is clearly that of {student}", file=sys.stderr)
        row = rows[joined.get(student, -1)]
        row["student_id"] = row["student_id"] or student
        for name, score in scores[student].items():
            _enter(score, row, columns[name], student)
        if student in joined and _may_be_two(course, student, list(scores[student]), listed):
            print(
                f"the roster has {student} twice, and the folder may mix their work",
                file=sys.stderr,
            )
    write_table(course / FILE, rows)


def _enter(score: float, row: dict[str, object], column: str, student: str) -> None:
    filled = str(row[column])
    if filled in ("", "-"):  # Moodle has a dash for no grade
        row[column] = f"{score:g}"
    elif not _is_number(filled, score):
        print(
            f"{student}, {column}: {FILE} keeps the roster's {filled!r}, and not the score "
            f"{score:g}. To change that, empty the roster's cell",
            file=sys.stderr,
        )


def _is_number(text: str, number: float) -> bool:
    try:
        return float(text.replace(",", ".")) == number
    except ValueError:
        return False


def _may_be_two(course: Path, student: str, assignments: list[str], roster: Roster) -> bool:
    """In Moodle only the name ties assignments together, and two students may share it."""
    found = [origins.read(Work(name, student).folder(course, "submitted")) for name in assignments]
    from_moodle = [origin for origin in found if origin.platform == MOODLE]
    return len(from_moodle) > 1 and len(roster.rows_by_name(from_moodle[0].name)) > 1


def take_lateness_from(roster: Roster, course: Path, chosen: list[Work]) -> None:
    """Moodle's download has no times, but its worksheet says who was late."""
    for work, row in _in_worksheet(roster, course, chosen):
        handin = work.folder(course, "submitted")
        found = _MOODLE_LATE.search(row.get("Status", ""))
        late = f"{found[1]}, says Moodle" if found else ""
        origins.write(handin, replace(origins.read(handin), late=late))


def _in_worksheet(roster: Roster, course: Path, all_work: list[Work]) -> list[tuple[Work, Row]]:
    """Return the work that a Moodle worksheet is about, with its rows. It is of one assignment."""
    found = []
    for work in all_work if roster.is_moodle_worksheet else []:
        origin = origins.read(work.folder(course, "submitted"))
        if origin.platform == MOODLE:
            found += [(work, roster.rows[i]) for i in roster.rows_by_id(work.student, origin)]
    return found


def _column_for(name: str, roster: Roster) -> str:
    # Canvas puts a number after the name.
    pattern = rf"{re.escape(name)}( \(\d+\))?"
    return next((column for column in roster.columns if re.fullmatch(pattern, column)), name)


def _join(course: Path, scores: Scores, roster: Roster) -> dict[str, int]:
    """Return the row of each student of whom there is no doubt."""
    by_id: dict[str, set[int]] = {student: set() for student in scores}
    by_name: dict[str, set[int]] = {student: set() for student in scores}
    for student, handed_in in scores.items():
        folders = [Work(name, student).folder(course, "submitted") for name in handed_in]
        for origin in {origins.read(folder) for folder in folders} or {origins.Origin()}:
            by_id[student] |= roster.rows_by_id(student, origin)
            by_name[student] |= roster.rows_by_name(origin.name or student)

    # A folder that is there counts before one that is gone, and then a number before a name.
    present = [student for student in scores if (course / "submitted" / student).exists()]
    gone = [student for student in scores if student not in present]
    joined: dict[str, int] = {}
    for students in (present, gone):
        _add_sure_ones(joined, {one: by_id[one] for one in students}, scores)
        _add_sure_ones(joined, {one: by_name[one] for one in students if not by_id[one]}, scores)
    return joined


def _add_sure_ones(joined: dict[str, int], possible: dict[str, set[int]], scores: Scores) -> None:
    """Join each student who has one possible row, and no rival for it."""
    claims = joined | {student: min(rows) for student, rows in possible.items() if len(rows) == 1}
    for student, row in claims.items():
        # Two folders may be one student's, but not if both hold the same assignment.
        others = [other for other in claims if other != student and claims[other] == row]
        if all(scores[student].keys().isdisjoint(scores[other]) for other in others):
            joined[student] = row
