"""`affine-sls grade`: collect hand-ins, put them through nbgrader, and write the marks.

The points are in nbgrader's gradebook. The notes, and what each run depended on, are in a record
beside it. Deleting that record costs only the time to run everything again.
"""

from __future__ import annotations

import json
import re
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo
from hashlib import sha256
from importlib import metadata
from math import ceil, inf
from pathlib import Path
from threading import Event
from typing import Any, NamedTuple

from joblib import cpu_count  # unlike os.cpu_count, it heeds a container's limit
from nbgrader.api import Gradebook, SubmittedAssignment
from tqdm import tqdm

from affine_sls._checks import count
from affine_sls.companion.recording import table
from affine_sls.errors import InvalidInputError
from affine_sls.logs.table import decode

from .. import sources
from . import (
    SETTINGS_FILE,
    TIMESTAMP_FILE,
    Work,
    autograder,
    checksum,
    digest,
    digest_of_folder,
    files_in,
    free_name,
    refusing,
)
from .autograder import GRADEBOOK_FILE, UNFINISHED, Outcome, grades_of, submission_of
from .handins import read_cells
from .platforms import MOODLE, Origin, Roster, collect, read_roster

_RECORD_FILE = ".graded.json"
_RECORD_FORMAT = 1
# These settings cannot change the points of a notebook. The course's folder may move.
_NO_RERUN_FOR = ("AssignLatePenalties", "LateSubmissionPlugin", "CourseDirectory")
_NO_NOTES = Outcome(True, ["its notes are not known; grade it again"])


class Mark(NamedTuple):
    """A student's result in one assignment: the columns of grades.csv that follow their names."""

    score: float | None  # None until a run has finished
    max_score: float
    needs_manual_grade: bool = False
    note: str = "nothing was handed in"
    late: bool = False
    penalty: float = 0.0
    from_reference: str = ""


def main(options: Namespace) -> int:
    course = options.folder.resolve()
    timeout = count("--timeout", options.timeout)
    jobs = cpu_count() if options.jobs is None else count("--jobs", options.jobs)
    if not (course / GRADEBOOK_FILE).exists():
        raise InvalidInputError(f"{course} is not a course; `affine-sls course` makes one")
    if (options.collect or options.due) and len(options.assignment) != 1:
        raise InvalidInputError("--collect and --due need one --assignment")
    deadline = options.due and parse_deadline(options.due)
    roster_file = options.roster or course / "roster.csv"
    roster = read_roster(roster_file) if options.roster or roster_file.exists() else None
    with autograder.open_gradebook(course) as book:
        max_scores = {assignment.name: assignment.max_score for assignment in book.assignments}
        assignments = _named("assignment", options.assignment, max_scores)
        unplaced = []
        if options.collect:
            unplaced = collect(course, options.collect, assignments[0], options.force)
        for file in files_in(course / "submitted"):
            is_placed = len(file.parts) > 2 and file.parts[1] in max_scores
            if not is_placed and re.search(r"(?i)\.(ipynb|zip)", file.name):
                unplaced.append(f"{file} is in no folder submitted/STUDENT/ASSIGNMENT")
        _report(unplaced)
        everyone = {path.name for path in course.glob("submitted/[!.]*/")} - {"__MACOSX"}
        possible = [Work(course, name, student) for name in max_scores for student in everyone]
        present = {work for work in possible if files_in(work.folder())}
        students = _named("student", options.student, everyone)
        chosen = {w for w in present if w.assignment in assignments and w.student in students}
        if deadline and not options.student:
            book.update_or_create_assignment(assignments[0], duedate=deadline)
        elif len(chosen) < (len(options.student) if deadline else 1):
            raise InvalidInputError(f"{course}/submitted/STUDENT/ASSIGNMENT has no such hand-in")
        elif deadline:
            _extend(book, chosen, deadline)
        if deadline:
            when = f"{deadline.replace(tzinfo=UTC).astimezone():%a %Y-%m-%d %H:%M %Z}"
            print(f"{assignments[0]} is due on {when} for {', '.join(options.student) or 'all'}")
        grading = _Grading(course, book, present)
        record = grading.record
        runs = grading.run(sorted(chosen), jobs, timeout, options.force)

        # The results cover all work that was ever graded, and not only this run's.
        rows = _find_rows(roster, record, assignments) if roster else {}
        marks = {work: grading.mark(work) for work in record}
        scored = {work: mark for work, mark in marks.items() if mark.score is not None}
        # Who has not handed in gets a row too, but a folder from Moodle is for one assignment.
        expected = everyone - {w.student for w in record if record[w].origin.platform == MOODLE}
        for work in {graded._replace(student=name) for graded in marks for name in expected}:
            if work not in present:
                marks.setdefault(work, Mark(0.0, max_scores[work.assignment]))
        _write_results(course, marks)
        if not roster:
            names = ["student_id", *sorted({work.student for work in marks})]
            roster = Roster([[name] for name in names])
            rows = {work: [names.index(work.student, 1)] for work in marks}
        unplaced += _report(_fill_in(roster, rows, scored))
        _write(course / "sheet.csv", roster.encode())
    for work, mark in sorted(marks.items()):
        if mark.note and (work in chosen or mark.score is None):
            print(f"{work.student}, {work.assignment}: {mark.note}")
    print(f"{runs} graded, {len(chosen) - runs} unchanged; see {course / 'grades.csv'}")
    if waiting := sum(scored[work].needs_manual_grade for work in scored if work in rows):
        print(f"Do not upload sheet.csv yet: {waiting} of its marks wait for your points")
    return int(bool(unplaced or chosen - set(scored)))


def _named(kind: str, names: list[str], known: Collection[str]) -> list[str]:
    """Return those that are named, or else all."""
    return [sources.one_of(kind, name, known) for name in names or known]


def _report(unplaced: list[str]) -> list[str]:
    for message in unplaced:
        print(f"not placed: {message}", file=sys.stderr)
    return unplaced


# Deadlines.


def parse_time(text: str, zone: tzinfo | None) -> datetime:
    """Return an ISO time as nbgrader stores it: in UTC, without a zone. None is the local `zone`.

    nbgrader's own reading would guess: it drops "+01:00" after a space, and "PM".
    """
    moment = datetime.fromisoformat(re.sub(" (?=[Z+-])", "", text.strip().replace("UTC", "Z")))
    return moment.replace(tzinfo=moment.tzinfo or zone).astimezone(UTC).replace(tzinfo=None)


def parse_deadline(text: str) -> datetime:
    with refusing("--due must look like 2027-01-15, 2027-01-15T18:00 or 2027-01-15T18:00+01:00"):
        return parse_time(re.sub(r"^\d{4}-?\d\d-?\d\d(?![T ]\d)", r"\g<0>T23:59:59", text), None)


def _extend(book: Gradebook, chosen: set[Work], moment: datetime) -> None:
    """nbgrader keeps an extension with the hand-in, as a time beyond the class's deadline."""
    for work in chosen:
        deadline = book.find_assignment(work.assignment).duedate
        if not deadline or moment < deadline:
            raise InvalidInputError("--student with --due grants an extension of an earlier --due")
        submission_of(book, work).extension = moment - deadline


# The runs and the marks.


@dataclass
class _Entry:
    """What is known of one hand-in. An empty digest matches nothing."""

    outcome: Outcome = UNFINISHED
    origin: Origin = field(default_factory=Origin)  # for when the folder is taken away
    handin: str = ""  # a digest of the student's files
    run_of: str = ""  # of all that went into the run
    feedback_of: str = ""  # and of all that went into the feedback
    outdated: Sequence[str] = ()  # cells marked by hand before they changed


class _Grading:
    """Runs what is out of date. It saves its `record` after each hand-in, so it can be resumed."""

    def __init__(self, course: Path, book: Gradebook, present: set[Work]) -> None:
        self.book = book
        self.path = course / _RECORD_FILE
        self.record = {}
        for submission in book.db.query(SubmittedAssignment):
            work = Work(course, submission.name, submission.student_id)
            has_run = work.folder("autograded").exists()
            self.record[work] = _Entry(_NO_NOTES if has_run else UNFINISHED)
        if not self.path.exists():
            return
        with refusing(f"{self.path} cannot be read; delete it, and grade again"):
            stored = json.loads(self.path.read_bytes())
            if stored["format"] != _RECORD_FORMAT:
                raise ValueError("a later version wrote it")
            for key, entry in stored["entries"]:
                outcome, origin = Outcome(**entry["outcome"]), Origin(**entry.get("origin", {}))
                rest = [entry[name] for name in ("handin", "run_of", "feedback_of", "outdated")]
                if (work := Work(course, *key)) in self.record:
                    self.record[work] = _Entry(outcome, origin, *rest)
                elif work in present and not outcome.marked:  # earlier versions left it out
                    self.record[work] = _Entry(outcome)
                    for grade in grades_of(submission_of(book, work)):
                        grade.needs_manual_grade = False  # Formgrader has no notebook for it

    def run(self, chosen: list[Work], jobs: int, timeout: int, force: bool) -> int:
        """Run those that are out of date, and return how many there were."""
        begun = [work for work in chosen if self._begin(work, timeout, force)]
        for work, entry in self.record.items():
            if work.folder().exists():
                entry.origin = Origin.read(work.folder())
        self._save()
        threads, cancelled = ThreadPoolExecutor(jobs), Event()
        try:
            runs = {
                threads.submit(autograder.run, w, autograder.prepare(w), timeout, cancelled): w
                for w in begun
            }
            for done in tqdm(as_completed(runs), "grading", len(runs), disable=not runs):
                self._finish(runs[done], done.result())
        finally:
            cancelled.set()
            threads.shutdown(cancel_futures=True)
        return len(begun)

    def _begin(self, work: Work, timeout: int, force: bool) -> bool:
        """Return whether the work must run. If so, it has no mark until the run has ended."""
        last = self.record.get(work, _Entry())
        handin = digest_of_folder(work.folder(), without=TIMESTAMP_FILE)
        run_of = digest(_digest_of_task(work), handin)
        is_current = last.run_of == run_of and work.folder("autograded").exists()
        was_cut_short = last.outcome.is_accident or timeout > (last.outcome.stopped_after or inf)
        if is_current and not (was_cut_short or force):
            return False
        submission = submission_of(self.book, work)
        submission.timestamp = None  # `mark` sets it, and the penalty
        by_hand = [grade for grade in grades_of(submission) if grade.manual_score is not None]
        for grade in by_hand:
            grade.needs_manual_grade |= last.handin != handin
        outdated = [grade.name for grade in by_hand if grade.needs_manual_grade]
        self.record[work] = _Entry(handin=handin, run_of=run_of, outdated=outdated)
        return True

    def _finish(self, work: Work, outcome: Outcome) -> None:
        """Record a run. After a note, the teacher must look at even the blank written answers."""
        entry, submission = self.record[work], submission_of(self.book, work)
        for path in work.notebooks() if outcome.marked else []:
            cells = read_cells(work.folder("autograded") / path.name)
            outcome.notes.extend(autograder.grading_warnings(cells))
        answers = {cell.name for notebook in submission.notebooks for cell in notebook.comments}
        for grade in grades_of(submission):
            if not outcome.marked:
                grade.auto_score = 0
            if grade.manual_score is not None:  # nbgrader would ask to check them all again
                grade.needs_manual_grade = grade.name in entry.outdated
            elif outcome.notes:
                grade.needs_manual_grade = grade.name in answers
        entry.outcome = outcome
        self._save()
        self.mark(work)  # this writes its feedback while the others run

    def mark(self, work: Work) -> Mark:
        """Return the mark, after bringing its penalty and its feedback up to date."""
        entry, submission = self.record[work], submission_of(self.book, work)
        is_by_hand = all(grade.manual_score is not None for grade in grades_of(submission))
        if entry.outcome.is_accident and not is_by_hand:
            return Mark(None, submission.max_score, note=entry.outcome.notes[0])
        notes = list(entry.outcome.notes)
        for renew in (_read_timestamp, self._renew_feedback):
            try:
                renew(work, submission)
            except InvalidInputError as error:
                notes.append(str(error))
        points, penalty = submission.score, submission.late_submission_penalty or 0.0
        late = entry.origin.late
        if seconds := submission.total_seconds_late:
            late = f"late by {timedelta(seconds=ceil(seconds))}"
        if late:
            notes.insert(0, f"{late}: a penalty of {penalty:g} is taken from {points:g} points")
        unchecked = [grade.name for grade in grades_of(submission) if grade.needs_manual_grade]
        if cells := ", ".join(cell for cell in entry.outdated if cell in unchecked):
            notes.append(f"the teacher's points may be for an earlier hand-in: {cells}")
        score, note = round(max(0.0, points - penalty), 2), "; ".join(notes)
        copied = ", ".join(entry.outcome.from_reference)
        return Mark(score, submission.max_score, bool(unchecked), note, bool(late), penalty, copied)

    def _renew_feedback(self, work: Work, submission: Any) -> None:
        self.book.db.commit()
        entry = self.record[work]
        if not (entry.outcome.marked or work.folder("autograded").exists()):
            return  # an earlier version could not run it, and wrote the feedback itself
        scores = [grade.score for grade in grades_of(submission)]
        comments = [one.comment for notebook in submission.notebooks for one in notebook.comments]
        settings = checksum(work.course / SETTINGS_FILE)
        wanted = digest(settings, submission.total_seconds_late, scores, comments)
        if entry.feedback_of != wanted or not any(work.folder("feedback").glob("*.html")):
            autograder.renew_feedback(work)
            entry.feedback_of = wanted
            self._save()

    def _save(self) -> None:
        self.book.db.commit()
        entries = [[work[1:], asdict(entry)] for work, entry in self.record.items()]
        draft = self.path.with_suffix(".new")
        draft.write_text(json.dumps({"format": _RECORD_FORMAT, "entries": entries}))
        draft.replace(self.path)  # in one step: Ctrl-C cannot leave half of it


def _digest_of_task(work: Work) -> str:
    """Return a digest of all that goes into a run beside the hand-in."""
    versions = []
    for version in ("source", "release"):  # their loss must not cost the students points
        if not work.notebooks(version):
            raise InvalidInputError(f"{work.handed_out(version)} has no notebook; put it back")
        versions.append(digest_of_folder(work.handed_out(version)))
    config = autograder.load_settings(work.course)
    relevant = {name: part for name, part in config.items() if name not in _NO_RERUN_FOR}
    return digest((repr(relevant), metadata.version("affine-sls")), versions)


def _read_timestamp(work: Work, submission: Any) -> None:
    path = work.folder() / TIMESTAMP_FILE
    if path.parent.exists():  # a folder that was taken away keeps its time
        submission.timestamp = None
    if path.exists():
        with refusing(f"{TIMESTAMP_FILE} is not like 2027-01-15T18:00, so lateness is not known"):
            submission.timestamp = parse_time(decode(path.read_bytes()), UTC)


# The results.

Rows = dict[Work, list[int]]  # of the roster


def _write_results(course: Path, marks: dict[Work, Mark]) -> None:
    """Write grades.csv, and for each student the total and the reasons."""
    rows = []
    for work, mark in sorted(marks.items()):
        rows.append({"assignment": work.assignment, "student_id": work.student} | mark._asdict())
        score, max_score = mark[:2]
        total = "no mark yet" if score is None else f"{score:g} of {max_score:g} points"
        waiting = "Some answers have not been marked yet." if mark.needs_manual_grade else ""
        text = "\n".join(filter(None, [f"{work.assignment}: {total}", mark.note, waiting]))
        _write(work.folder("feedback") / "result.txt", f"{text}\n".encode(), only_if_new=True)
    _write(course / "grades.csv", table(rows))


def _find_rows(roster: Roster, record: dict[Work, _Entry], named: list[str]) -> Rows:
    """Return the rows of each hand-in that the roster is for.

    Moodle's worksheet is for one of the `named` assignments, and says who was late.
    """
    rows = {work: roster.rows_of(work.student, record[work].origin) for work in record}
    if not roster.is_worksheet:
        return rows
    fitting = {work.assignment for work in rows if rows[work]} & set(named)
    if len(fitting) > 1:
        raise InvalidInputError("the worksheet fits several assignments; give --assignment")
    rows = {work: rows[work] for work in rows if work.assignment in (fitting or named)}
    for work in rows:
        if rows[work] and work.folder().exists():
            record[work].origin.late = roster.lateness(rows[work][0])
            record[work].origin.write(work.folder())
    return rows


def _fill_in(roster: Roster, rows: Rows, marks: dict[Work, Mark]) -> list[str]:
    """Enter the marks, and return a message for each that could not be placed."""
    present = [work for work in rows if work.folder().exists()]
    claims = Counter((work.assignment, row) for work in present for row in rows[work])
    messages = []
    for work in sorted(marks.keys() & rows.keys()):
        score, max_score = marks[work][:2]
        about = f"{work.student}, {work.assignment}, {score:g} points"
        if not rows[work]:
            messages.append(f"{about}: no single row of the roster has this name and this id")
        for row in rows[work]:
            try:
                if claims[work.assignment, row] > (work in present):
                    raise InvalidInputError("another hand-in fits the same row")
                roster.enter(row, work.assignment, score or 0.0, max_score)
            except InvalidInputError as reason:
                messages.append(f"{about}, row {row + 1}: {reason}")
    return messages


def _write(path: Path, content: bytes, only_if_new: bool = False) -> None:
    """Replace the file, first moving aside one that the teacher has edited."""
    stamp = path.with_name(f".{path.stem}.sha256")  # the checksum of what was written last
    if path.exists():
        last = stamp.exists() and stamp.read_text()
        if only_if_new and sha256(content).hexdigest() == last:
            return
        if checksum(path) != last:
            kept = path.rename(free_name(path.with_stem(f"{path.stem}-edited"), start=1))
            print(f"{path} had been edited, and is kept as {kept.name}")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    stamp.write_text(checksum(path))
