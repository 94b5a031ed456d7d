"""Write the marks: `grades.csv`, a `result.txt` for each student, and `sheet.csv` for upload.

The sheet is the roster with the marks filled in. A mark goes only into a row whose id and name
agree with the hand-in, and each mark that has no such row is reported.
"""

from __future__ import annotations

import csv
import hashlib
import html
import re
import sys
import unicodedata
from collections import Counter
from dataclasses import asdict, dataclass, replace
from io import StringIO
from math import ceil, inf, nan
from pathlib import Path

from charset_normalizer import from_bytes
from nbgrader.api import Gradebook

from affine_sls.companion.recording import table
from affine_sls.errors import InvalidInputError

from . import CANVAS, MOODLE, Origin, Work, numbered
from .autograder import Outcome, find_submission, grades_of

GRADES_FILE = "grades.csv"
SHEET_FILE = "sheet.csv"
_MAX_ROSTER_BYTES = 10_000_000

Line = list[str]
Rows = dict[Work, list[int]]

# Headings, as `_plain` spells them.
_IDS = {"studentid", "id", "sid", "idnumber", "sisuserid", "sisloginid", "username", "login"}
_EMAILS = {"email", "emailaddress"}
_NAMES = {"name", "fullname", "student", "studentname"}
_NAME_PARTS = {"firstname", "givenname", "lastname", "surname", "familyname"}
_FOR_MOODLE = _NAMES | _NAME_PARTS | {"identifier"}  # its download has no other id
_KNOWN = _IDS | _EMAILS | _FOR_MOODLE
_IN_ENGLISH = "If it comes from Moodle, switch Moodle's language and export it in English"
_FORMULA = re.compile(r"\s*(?:[=@]|[+-](?![\d., ]*%?\Z))")  # a dash or a signed number is none
_MOODLE_LATE = re.compile(r" - (\d[^-]* late)\b")  # Submitted for grading - 2 hours 5 mins late


@dataclass(frozen=True)
class Mark:
    """A student's result in one assignment. The fields are the columns of grades.csv."""

    assignment: str
    student_id: str
    score: float | None  # None until a run of it has finished
    max_score: float
    needs_manual_grade: bool
    note: str
    late: bool
    penalty: float
    from_reference: str

    @property
    def work(self) -> Work:
        return Work(self.assignment, self.student_id)


def final_mark(
    course: Path, book: Gradebook, work: Work, outcome: Outcome, outdated: list[str]
) -> Mark:
    """The `outdated` cells were marked by hand before the hand-in changed."""
    submission = find_submission(book, work)
    points = submission.score if submission else 0.0
    penalty = (submission and submission.late_submission_penalty) or 0.0
    unchecked = [grade.name for grade in grades_of(submission) if grade.needs_manual_grade]
    late = ""
    if submission and submission.total_seconds_late > 0:
        cost = f"a penalty of {penalty:g} is taken from {points:g} points"
        late = f"late by {_duration(submission.total_seconds_late)}: "
        late += cost if penalty else "no penalty"
    elif platform_says := Origin.read(work.folder(course, "submitted")).late:
        late = f"{platform_says}: no penalty is taken here, since the download gives no time"
    notes = [late, *outcome.notes]
    if cells := ", ".join(cell for cell in outdated if cell in unchecked):
        notes.append(f"the teacher's points are for an earlier hand-in, and still count: {cells}")
    return Mark(
        assignment=work.assignment,
        student_id=work.student,
        score=None if outcome.is_accident else round(max(0.0, points - penalty), 2),
        max_score=book.find_assignment(work.assignment).max_score,
        needs_manual_grade=bool(unchecked),
        note="; ".join(filter(None, notes)),
        late=bool(late),
        penalty=penalty,
        from_reference=", ".join(outcome.from_reference),
    )


def _duration(seconds: float) -> str:
    hours, minutes = divmod(ceil(seconds / 60), 60)
    days, hours = divmod(hours, 24)
    parts = [(days, "d"), (hours, "h"), (minutes, "min")]
    return " ".join(f"{amount} {unit}" for amount, unit in parts if amount)


def write_grades(course: Path, marks: list[Mark]) -> None:
    _write(course / GRADES_FILE, table([asdict(mark) for mark in marks]))


def write_feedback(course: Path, mark: Mark, marked: bool) -> None:
    """Tell the student the total and the reasons, beside nbgrader's page or in place of it."""
    total = "no mark yet" if mark.score is None else f"{mark.score:g} of {mark.max_score:g} points"
    lines = [f"{mark.assignment}: {total}"]
    if mark.note:
        lines.append(mark.note)
    if mark.needs_manual_grade:
        lines.append("Some answers have not been marked yet.")
    text = "\n".join(lines) + "\n"
    folder = mark.work.folder(course, "feedback")
    folder.mkdir(parents=True, exist_ok=True)
    _write(folder / "result.txt", text.encode(), only_if_new=True)  # the teacher may add to it
    if not marked:
        page = f'<!DOCTYPE html><meta charset="utf-8"><pre>{html.escape(text)}</pre>'
        (folder / f"{mark.assignment}.html").write_text(page, encoding="utf-8")


def _write(path: Path, content: bytes, only_if_new: bool = False) -> None:
    """Replace the file, first moving aside one that the teacher has edited."""
    stamp = path.with_name(f".{path.stem}.sha256")  # the checksum of what was written last
    checksum = hashlib.sha256(content).hexdigest()
    if path.exists():
        last = stamp.read_text() if stamp.exists() else None
        if only_if_new and checksum == last:
            return
        if hashlib.sha256(path.read_bytes()).hexdigest() != last:
            kept = path.rename(numbered(path.with_stem(f"{path.stem}-edited")))
            print(f"{path} had been edited, and is kept as {kept.name}", file=sys.stderr)
    path.write_bytes(content)
    stamp.write_text(checksum)


# The roster.


class _NotPlaced(Exception):
    """The mark cannot go into the sheet; the message says why."""


@dataclass
class Roster:
    """The file's cells, into which the marks are entered. Rows and columns index `lines`."""

    lines: list[Line]
    header: int = 0
    delimiter: str = ","
    newline: str = "\r\n"
    encoding: str = "utf_8"

    def __post_init__(self) -> None:
        self.headings = [_plain(heading) for heading in self.lines[self.header]]
        # Moodle makes a worksheet for each assignment, and takes the marks from its column Grade.
        self.is_worksheet = {"identifier", "grade"} <= set(self.headings)
        # Canvas takes any column of its gradebook that it does not know for a new assignment.
        maxima = (line for line in self.lines if "pointspossible" in map(_plain, line))
        self._points_possible: Line = next(maxima, [])
        self._is_gradebook = bool(self._points_possible) or "sisloginid" in self.headings
        self._keys = {row: self._keys_of(row) for row in range(self.header + 1, len(self.lines))}

    def cells(self, row: int, headings: set[str]) -> list[str]:
        pairs = zip(self.headings, self.lines[row], strict=False)
        return [cell.strip() for heading, cell in pairs if heading in headings and cell.strip()]

    def rows_of(self, student: str, origin: Origin) -> list[int]:
        """Return the one row that agrees with a hand-in, or the rows of its group, or none."""
        if origin.platform == MOODLE and _FOR_MOODLE.isdisjoint(self.headings):
            raise InvalidInputError(f"the roster has no column headed name. {_IN_ENGLISH}")
        name = _plain(origin.name or student)
        # A group's folder has the group's id, which the worksheet does not show.
        if members := [row for row, keys in self._keys.items() if name in keys["group"]]:
            return members if len({self.cells(row, {"group"})[0] for row in members}) == 1 else []
        given = {"name": name, "email": origin.email.casefold()}
        if origin.platform == MOODLE:
            given["participant"] = f"participant{origin.number}"
        else:
            is_canvas = origin.platform == CANVAS and self._is_gradebook
            given["canvas" if is_canvas else "id"] = origin.number.casefold()
        rows = []
        for row, keys in self._keys.items():
            agree = [value in keys[kind] for kind, value in given.items() if value and keys[kind]]
            # A folder that was made by hand has one label, which may be the name or the id.
            is_label = not origin.platform and student.casefold() in keys["id"] | keys["email"]
            if is_label or (agree and all(agree)):
                rows.append(row)
        return rows if len(rows) == 1 else []

    def _keys_of(self, row: int) -> dict[str, set[str]]:
        """Return the names and ids by which a row's student may be known."""
        names = [*self.cells(row, _NAMES), " ".join(self.cells(row, _NAME_PARTS))]
        spellings = {spelling for name in names for spelling in _spellings(name)}
        groups = {_plain(cell) for cell in self.cells(row, {"group"}) if self.is_worksheet}
        if self.is_worksheet:
            spellings.add("participant")  # everyone's name in blind marking
            # Older versions of Moodle give each member a folder, named after the group too.
            spellings |= {group + name for group in groups for name in spellings}
        ids = {"id": _IDS, "canvas": {"id"}, "email": _EMAILS}
        return {kind: {c.casefold() for c in self.cells(row, ids[kind])} for kind in ids} | {
            "name": spellings,
            "group": groups,
            "participant": set(map(_plain, self.cells(row, {"identifier"}))),
        }

    def enter(self, mark: Mark, row: int) -> None:
        """Enter it, scaled to the platform's maximum. A filled cell is the teacher's, and stays."""
        column = self._column(mark.assignment)
        maximum = self._maximum(row, column)
        score = mark.score or 0.0
        if maximum is not None:
            if not (0 < _number(maximum) < inf and mark.max_score):
                raise _NotPlaced(f"it cannot be scaled to the roster's maximum, {maximum!r}")
            score = round(score * _number(maximum) / mark.max_score, 2)
        line = self.lines[row]
        line += [""] * (column + 1 - len(line))
        if (cell := line[column]).strip() in ("", "-"):  # Moodle has a dash for no grade
            line[column] = f"{score:g}".replace(".", "," if "," in (maximum or "") else ".")
        elif _number(cell) != score:
            raise _NotPlaced(f"the roster has {cell!r} there; empty that cell to get {score:g}")

    def _column(self, name: str) -> int:
        """Return an assignment's column. It is added only to a list that is no platform's."""
        if self.is_worksheet:
            return self.headings.index("grade")
        header = self.lines[self.header]
        pattern = rf"(?i){re.escape(name)}( \(\d+\))?"  # Canvas puts a number after the name
        found = [i for i, heading in enumerate(header) if re.fullmatch(pattern, heading.strip())]
        if len(found) == 1:
            return found[0]
        if found or self._is_gradebook:
            raise _NotPlaced(f"the roster has {len(found)} columns named {name}, and needs one")
        for line in filter(None, self.lines[self.header + 1 :]):
            line += [""] * (len(header) + 1 - len(line))
        header.append(name)
        return len(header) - 1

    def _maximum(self, row: int, column: int) -> str | None:
        """Return the platform's highest mark for a cell, or None if the roster gives none."""
        if self.is_worksheet and {"maximumgrade", "scale"} & set(self.headings):
            return "".join(self.cells(row, {"maximumgrade", "scale"}))
        return "".join(self._points_possible[column : column + 1]) if self._is_gradebook else None

    def encode(self) -> bytes:
        """Return the cells in the form of the roster's own file."""
        text = StringIO()
        writer = csv.writer(text, delimiter=self.delimiter, lineterminator=self.newline)
        writer.writerows([f"'{c}" if _FORMULA.match(c) else c for c in row] for row in self.lines)
        return text.getvalue().encode(self.encoding, errors="replace")


def read_roster(path: Path) -> Roster:
    if path.stat().st_size > _MAX_ROSTER_BYTES:
        raise InvalidInputError(f"{path} is larger than the limit of {_MAX_ROSTER_BYTES:,} bytes")
    content = path.read_bytes()
    match = from_bytes(content, cp_isolation=["utf_8", "utf_16", "utf_16_le", "cp1252"]).best()
    if match is None or content.startswith(b"PK\x03\x04"):
        raise InvalidInputError(f"{path} is not text; save the roster as CSV, in UTF-8")
    encoding = "utf_8_sig" if match.bom and match.encoding == "utf_8" else match.encoding
    text = content.decode(encoding)
    candidates = []
    for delimiter in ",;\t":
        try:
            lines = list(csv.reader(StringIO(text, newline=""), delimiter=delimiter))
        except csv.Error as error:
            raise InvalidInputError(f"{path} cannot be read as CSV: {error}") from None
        for header, line in enumerate(lines[:10]):
            if known := _KNOWN.intersection(map(_plain, line)):
                candidates.append((len(known), lines, header, delimiter))
    if not candidates:
        raise InvalidInputError(f"{path} has no column headed name, id or email. {_IN_ENGLISH}")
    # The delimiter and the header are those that show the most known headings.
    _, lines, header, delimiter = max(candidates, key=lambda candidate: candidate[0])
    if long := [line[0] for line in lines[header:] if any(line[len(lines[header]) :])]:
        raise InvalidInputError(f"{path} has more cells than headings in the row of {long[0]!r}")
    return Roster(lines, header, delimiter, "\r\n" if "\r\n" in text else "\n", encoding)


def _spellings(name: str) -> set[str]:
    """Return the name with each of its words first, since Canvas begins with the last name."""
    words = [_plain(word) for word in re.split(r"[\s,]+", name)]
    return {"".join(words[i:] + words[:i]) for i in range(len(words))} - {""}


def _plain(text: str) -> str:
    """Return the letters and digits alone, without case or accents."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", text).casefold())


# The sheet.


def find_rows(roster: Roster, handins: dict[Work, Origin], named: list[str]) -> Rows:
    """Return the rows of each hand-in that the roster is for. A worksheet is for one assignment."""
    rows = {work: roster.rows_of(work.student, origin) for work, origin in handins.items()}
    if not roster.is_worksheet:
        return rows
    possible = set(named) or {work.assignment for work in rows}
    fitting = possible & {work.assignment for work in rows if rows[work]}
    if len(fitting) > 1:
        raise InvalidInputError(
            f"the worksheet fits {' and '.join(sorted(fitting))}; name its own with --assignment"
        )
    return {work: rows[work] for work in rows if work.assignment in (fitting or possible)}


def take_lateness_from(roster: Roster, course: Path, rows: Rows) -> None:
    """Moodle's download has no times, but its worksheet says who was late."""
    for work in rows:
        handin = work.folder(course, "submitted")
        origin = Origin.read(handin)
        if roster.is_worksheet and rows[work] and origin.platform == MOODLE:
            found = _MOODLE_LATE.search("".join(roster.cells(rows[work][0], {"status"})))
            replace(origin, late=f"{found[1]}, says Moodle" if found else "").write(handin)


def list_of_folders(all_work: list[Work]) -> tuple[Roster, Rows]:
    """Return a roster with a row for each student's folder, for a course that has no other."""
    students = sorted({work.student for work in all_work})
    roster = Roster([["student_id"], *([student] for student in students)])
    return roster, {work: [1 + students.index(work.student)] for work in all_work}


def write_sheet(course: Path, marks: list[Mark], roster: Roster, rows: Rows) -> list[str]:
    """Fill in the roster, and return a message for each mark that could not be placed."""
    present = [work for work in rows if work.folder(course, "submitted").is_dir()]
    claims = Counter((work.assignment, row) for work in present for row in rows[work])
    messages = []
    for mark in (mark for mark in marks if mark.work in rows):
        about = f"{mark.student_id}, {mark.assignment}, {mark.score:g} points"
        if not rows[mark.work]:
            messages.append(f"{about}: no single row of the roster has this name and this id")
        for row in rows[mark.work]:
            try:
                if claims[mark.assignment, row] > (mark.work in present):
                    raise _NotPlaced("another hand-in fits the same row")
                roster.enter(mark, row)
            except _NotPlaced as reason:
                messages.append(f"{about}, row {row + 1}: {reason}")
    _write(course / SHEET_FILE, roster.encode())
    return messages


def _number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return nan
