"""`affine-sls grade`: collect hand-ins, put them through nbgrader, and write the marks.

The points are in nbgrader's gradebook. The notes, and what each run depended on, are in a record
beside it. Deleting that record costs only the time to run everything again.
"""

from __future__ import annotations

import json
import re
import shutil
import sys
import unicodedata
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import asdict, dataclass, field
from datetime import UTC, date, datetime, time
from importlib import metadata
from itertools import product
from math import inf
from pathlib import Path
from typing import Any

from joblib import cpu_count  # unlike os.cpu_count, it heeds a container's limit
from nbgrader.api import Gradebook
from tqdm import tqdm

from affine_sls._checks import count
from affine_sls.errors import InvalidInputError

from .. import sources
from . import (
    MOODLE,
    SETTINGS_FILE,
    TIMESTAMP_FILE,
    Origin,
    Work,
    autograder,
    digest,
    digest_of_folder,
    files_in,
    is_clutter,
    results,
)
from .autograder import GRADEBOOK_FILE, Outcome, Runner, find_submission, grades_of
from .collect import collect
from .results import GRADES_FILE, SHEET_FILE, Mark

_RECORD_FILE = ".graded.json"
_RECORD_FORMAT = 1
_UNFINISHED = Outcome(False, ["its grading was interrupted; grade again"], is_accident=True)
# These settings cannot change the points of a notebook. The course's folder may move.
_NO_RERUN_FOR = ("AssignLatePenalties", "LateSubmissionPlugin", "CourseDirectory")


def main(options: Namespace) -> int:
    course = options.folder.resolve()
    runner = Runner(course, count("--timeout", options.timeout))
    jobs = cpu_count() if options.jobs is None else count("--jobs", options.jobs)
    deadline = None if options.due is None else parse_deadline(options.due)
    if not all((course / name).exists() for name in (SETTINGS_FILE, GRADEBOOK_FILE, "source")):
        raise InvalidInputError(f"{options.folder} is not a course; `affine-sls course` makes one")
    roster_file = options.roster or course / "roster.csv"
    roster = results.read_roster(roster_file) if options.roster or roster_file.exists() else None

    with autograder.open_gradebook(course) as book:
        assignments = sorted(assignment.name for assignment in book.assignments)
        _check_assignments(options, assignments)
        has_lost_record = (course / GRADES_FILE).exists() and not (course / _RECORD_FILE).exists()
        grading = _Grading(runner, book)
        record = grading.record
        unplaced = []
        if options.collect:
            _require_notebooks(course, options.assignment[0])
            unplaced = collect(course, options.collect, options.assignment[0], options.force)
        unplaced += _strays(course / "submitted", assignments)
        _list(unplaced)
        present = _present(course, assignments)
        grading.follow_renamed(present)
        if deadline:
            _set_deadline(options, book, deadline)
            if not any(work.assignment in options.assignment for work in present):
                return 1 if unplaced else 0  # it was set before any work came in
        chosen = _chosen(options, present, set(record))
        if has_lost_record:  # only a new run brings the notes back
            chosen = sorted({*chosen, *present})
        for assignment in sorted({work.assignment for work in chosen}):
            _require_notebooks(course, assignment)
        if roster:
            handins = {w: e.origin for w, e in record.items() if e.outcome.was_handed_in} | present
            rows = results.find_rows(roster, handins, options.assignment)
            results.take_lateness_from(roster, course, rows)
        run, renewed = grading.grade(chosen, jobs, options.force)

        # The results cover all work that was ever graded, and not only this run's.
        marks = {}
        for work in sorted(work for work in record if work.assignment in assignments):
            entry = record[work]
            marks[work] = results.final_mark(course, book, work, entry.outcome, entry.outdated)
            results.write_feedback(course, marks[work], entry.outcome.marked)
        results.write_grades(course, list(marks.values()))
        absent = {work for work in record if not record[work].outcome.was_handed_in}
        _tell([marks[work] for work in chosen], set(run), set(renewed), absent & set(chosen))
        if not roster:
            roster, rows = results.list_of_folders(list(marks))
        # Work that was not handed in is left out, unless the teacher has given it points.
        scored = [m for w, m in marks.items() if m.score or (m.score == 0 and w not in absent)]
        unplaced += _list(results.write_sheet(course, scored, roster, rows))
    unfinished = [work for work in marks if marks[work].score is None]
    _list([f"{student}, {assignment}: no mark yet" for assignment, student in unfinished])
    print(f"Wrote {GRADES_FILE}, {SHEET_FILE} and feedback in {options.folder}")
    return 1 if unplaced or set(unfinished) & set(chosen) else 0


def parse_deadline(text: str) -> datetime:
    """Return the moment that `--due` names as nbgrader stores it: in UTC, without a zone."""
    try:
        is_a_day = len(text) <= len("2027-01-15")
        if is_a_day:
            moment = datetime.combine(date.fromisoformat(text), time(23, 59, 59))
        else:
            moment = datetime.fromisoformat(text)
    except ValueError:
        raise InvalidInputError(
            f"--due must look like 2027-01-15, 2027-01-15T18:00 or 2027-01-15T18:00+01:00; "
            f"got {text!r}"
        ) from None
    return moment.astimezone(UTC).replace(tzinfo=None)


def _check_assignments(options: Namespace, assignments: list[str]) -> None:
    for name in options.assignment:
        if name not in assignments:
            raise InvalidInputError(sources.unknown("assignment", name, assignments))
    if (options.collect or options.due) and len(options.assignment) != 1:
        raise InvalidInputError(
            f"--collect and --due need one --assignment, of {', '.join(assignments)}"
        )


def _require_notebooks(course: Path, assignment: str) -> None:
    """Without them no hand-in can be marked, and that must not cost the students their points."""
    for version in ("source", "release"):
        if not any((course / version / assignment).glob("*.ipynb")):
            raise InvalidInputError(
                f"the course has no notebook in {version}/{assignment}; put it back, then grade"
            )


def _set_deadline(options: Namespace, book: Gradebook, deadline: datetime) -> None:
    """Set that of the whole class, or extend it for the students who are named."""
    (assignment,) = options.assignment
    when = f"{deadline:%Y-%m-%d %H:%M} UTC"
    if not options.student:
        autograder.set_deadline(book, assignment, deadline)
        print(f"{assignment} is due at {when}")
    everyone = _students(options.folder / "submitted")
    for student in [_student(name, everyone) for name in options.student]:
        work = Work(assignment, student)
        if not work.folder(options.folder, "submitted").is_dir():
            raise InvalidInputError(f"{student} has not handed in {assignment}; extend it then")
        autograder.extend_deadline(book, work, deadline)
        print(f"For {student}, {assignment} is due at {when}")


def _present(course: Path, assignments: list[str]) -> dict[Work, Origin]:
    possible = [Work(*pair) for pair in product(assignments, _students(course / "submitted"))]
    folders = {work: work.folder(course, "submitted") for work in possible}
    return {work: Origin.read(folder) for work, folder in folders.items() if folder.is_dir()}


def _chosen(options: Namespace, present: dict[Work, Origin], graded: set[Work]) -> list[Work]:
    """Return the work to grade. A student who has not handed in what others have gets a row too."""
    submitted = options.folder / "submitted"
    due = {work.assignment for work in present}
    due &= set(options.assignment) or due
    if not due:
        names = " or ".join(options.assignment) or "ASSIGNMENT"
        raise InvalidInputError(f"there are no hand-ins in {submitted}/STUDENT/{names}/")
    everyone = _students(submitted)
    students = {_student(name, everyone) for name in options.student} or everyone
    # A folder from Moodle is for one assignment, and one that was taken away keeps its marks.
    from_moodle = {work.student for work in present if present[work].platform == MOODLE}
    possible = sorted(Work(*pair) for pair in product(due, students))
    return [w for w in possible if w in present or not (w in graded or w.student in from_moodle)]


def _students(submitted: Path) -> list[str]:
    folders = [path for path in sorted(submitted.glob("*")) if path.is_dir()]
    return [path.name for path in folders if not is_clutter(path.relative_to(submitted))]


def _student(name: str, students: list[str]) -> str:
    """Return the folder's own spelling: macOS may store an accent apart from its letter."""
    for student in students:
        if unicodedata.normalize("NFC", student) == unicodedata.normalize("NFC", name):
            return student
    raise InvalidInputError(sources.unknown("student", name, students))


def _strays(submitted: Path, assignments: list[str]) -> Iterator[str]:
    """Yield a message for each notebook or ZIP file that is not under STUDENT/ASSIGNMENT/."""
    for file in files_in(submitted):
        path = file.relative_to(submitted)
        folders = path.parent.parts
        in_place = len(folders) >= 2 and folders[1] in assignments
        if not in_place and re.search(r"(?i)\.(ipynb|zip)", path.name):
            yield f"{submitted.name / path} is in no folder STUDENT/ASSIGNMENT, and is not graded"


def _list(unplaced: list[str]) -> list[str]:
    for message in unplaced:
        print(f"not placed: {message}", file=sys.stderr)
    return unplaced


def _tell(graded: list[Mark], run: set[Work], renewed: set[Work], absent: set[Work]) -> None:
    for mark in graded:
        if mark.note:
            print(f"{mark.student_id}, {mark.assignment}: {mark.note}")
    counts = {
        "graded": len(run - absent),
        "unchanged": len(graded) - len(run | absent),
        "missing": len(absent),
        "given new feedback": len(renewed),
        "with answers for you to mark": sum(mark.needs_manual_grade for mark in graded),
        "with code of the public reference solution": sum(bool(m.from_reference) for m in graded),
    }
    print("Hand-ins: " + ", ".join(f"{number} {what}" for what, number in counts.items() if number))


@dataclass
class _Entry:
    """What is known of one hand-in. An empty digest matches nothing."""

    outcome: Outcome
    handin: str = ""  # a digest of the student's files
    run_of: str = ""  # of all that went into the run
    feedback_of: str = ""  # and of all that went into the feedback
    outdated: list[str] = field(default_factory=list)  # cells marked by hand before they changed
    origin: Origin = field(default_factory=Origin)  # for when the folder is taken away


def _load_record(path: Path) -> dict[Work, _Entry]:
    if not path.exists():
        return {}
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] == _RECORD_FORMAT:
            return {Work(*work): _entry(**entry) for work, entry in stored["entries"]}
    except (ValueError, KeyError, TypeError):
        raise InvalidInputError(f"{path} is damaged; delete it, and grade again") from None
    raise InvalidInputError(f"{path} was written by a later version of affine-sls")


def _entry(outcome: Any, origin: Any = None, **rest: Any) -> _Entry:
    known = {name: rest[name] for name in rest if name in _Entry.__annotations__}
    return _Entry(Outcome(**outcome), origin=Origin(**origin or {}), **known)


class _Grading:
    """Runs what is out of date. It saves its `record` after each hand-in, so it can be resumed."""

    def __init__(self, runner: Runner, book: Gradebook) -> None:
        self._runner = runner
        self._course = course = runner.course
        self._book = book
        self.record = _load_record(course / _RECORD_FILE)
        self._settings = (course / SETTINGS_FILE).read_bytes()
        config = autograder.load_settings(course)
        relevant = {name: part for name, part in config.items() if name not in _NO_RERUN_FOR}
        common = repr(relevant), metadata.version("affine-sls")
        self._tasks = {}
        for assignment in book.assignments:
            versions = [course / version / assignment.name for version in ("source", "release")]
            self._tasks[assignment.name] = digest(common, list(map(digest_of_folder, versions)))
            # Work that only the gradebook has was marked by nbgrader alone, if it left a notebook.
            for work in (Work(assignment.name, one.student_id) for one in assignment.submissions):
                is_marked = work.folder(course, "autograded").exists()
                self.record.setdefault(
                    work, _Entry(Outcome(True, []) if is_marked else _UNFINISHED)
                )

    def grade(self, chosen: list[Work], jobs: int, force: bool) -> tuple[list[Work], list[Work]]:
        """Return the hand-ins that were run, and the others that got new feedback.

        Those others need not be among the `chosen`: every score is written out, so every penalty
        must be up to date.
        """
        run_of = {work: self._run_of(work) for work in chosen}
        to_run = [work for work in chosen if force or self._must_run(work, run_of[work])]
        to_renew = [work for work in self.record if work not in to_run and self._must_renew(work)]
        checked = {work: self._begin(work) for work in to_run}
        self._save()
        threads = ThreadPoolExecutor(jobs)
        try:
            started = {
                threads.submit(self._runner.run, w, w in to_renew): w for w in to_run + to_renew
            }
            ended = as_completed(started)
            for done in tqdm(ended, "grading", len(started), unit="hand-in", disable=not started):
                work, outcome = started[done], done.result()
                if work in to_run:
                    self._finish(work, outcome, run_of[work], checked[work])
                elif not outcome.marked:
                    reason = f"the feedback is out of date: {'; '.join(outcome.notes)}"
                    tqdm.write(f"{work.student}, {work.assignment}: {reason}")
                    continue
                self.record[work].feedback_of = self._feedback_of(work)
                self._save()
        finally:
            self._runner.cancelled.set()
            threads.shutdown(cancel_futures=True)
        return to_run, to_renew

    def follow_renamed(self, present: dict[Work, Origin]) -> None:
        """Move the marks of a folder that is gone to the one new folder with the same hand-in."""
        handed_in = {w: entry for w, entry in self.record.items() if entry.outcome.was_handed_in}
        unmarked = [w for w in present if w not in handed_in and not find_submission(self._book, w)]
        new = {work: self._files_of(work) for work in unmarked}
        for old, entry in handed_in.items():
            same = [w for w in new if (w.assignment, new[w]) == (old.assignment, entry.handin)]
            if entry.origin.platform:  # the members of a group hand in the same files
                same = [work for work in same if present[work].person == entry.origin.person]
            if old not in present and len(same) == 1:
                del new[same[0]]
                self._rename(old, same[0])

    def _rename(self, old: Work, new: Work) -> None:
        self._book.update_or_create_student(new.student)
        if submission := find_submission(self._book, old):
            submission.student_id = new.student
        self.record[new] = self.record.pop(old)
        self._save()
        for stage in ("autograded", "feedback"):
            if (folder := old.folder(self._course, stage)).exists():
                autograder.copy_contents(folder, new.folder(self._course, stage))
                shutil.rmtree(folder)
        print(f"{old.student}, {old.assignment}: the marks have moved to {new.student}")

    def _begin(self, work: Work) -> set[str]:
        """Take the mark away until the run has ended. Return the cells that the teacher checked."""
        entry = self.record.setdefault(work, _Entry(_UNFINISHED))
        entry.outcome, entry.run_of = _UNFINISHED, ""
        entry.origin = Origin.read(work.folder(self._course, "submitted"))
        # nbgrader would add the student itself, but two processes might then do it at once.
        self._book.update_or_create_student(work.student)
        if submission := find_submission(self._book, work):
            submission.timestamp = None  # or it stays, where the new hand-in has none
            self._book.db.commit()
        return {grade.name for grade in self._given_by_hand(work) if not grade.needs_manual_grade}

    def _finish(self, work: Work, outcome: Outcome, run_of: str, checked: set[str]) -> None:
        """The teacher's points hold if the files are the same, and are outdated if they are not."""
        if not outcome.marked:
            autograder.clear_automatic_points(self._book, work)
        entry, files = self.record[work], self._files_of(work)
        if entry.handin == files:  # nbgrader has asked the teacher to check their points again
            for grade in self._given_by_hand(work):
                grade.needs_manual_grade &= grade.name not in checked
            self._book.db.commit()
        elif entry.handin:
            entry.outdated = sorted(grade.name for grade in self._given_by_hand(work))
        entry.outcome, entry.handin = outcome, files
        entry.run_of = "" if outcome.is_accident else run_of

    def _must_run(self, work: Work, run_of: str) -> bool:
        entry = self.record.get(work)
        if entry is None or entry.run_of != run_of:
            return True
        if self._runner.timeout > (entry.outcome.stopped_after or inf):
            return True
        if entry.outcome.marked:
            return not (
                find_submission(self._book, work) and self._has(work, "autograded", "*.ipynb")
            )
        return entry.feedback_of != self._feedback_of(work)

    def _must_renew(self, work: Work) -> bool:
        """Whether the marks, the comments or the deadline are newer than the feedback."""
        entry = self.record[work]
        if not (entry.run_of and entry.outcome.marked and self._has(work, "autograded", "*.ipynb")):
            return False
        is_same = entry.feedback_of == self._feedback_of(work)
        return not (is_same and self._has(work, "feedback", "*.html"))

    def _files_of(self, work: Work) -> str:
        return digest_of_folder(work.folder(self._course, "submitted"), without=TIMESTAMP_FILE)

    def _run_of(self, work: Work) -> str:
        handin = work.folder(self._course, "submitted")
        return digest(self._tasks[work.assignment], digest_of_folder(handin))

    def _feedback_of(self, work: Work) -> str:
        """Work that could not be marked depends on all settings, since any may be the cause."""
        submission = find_submission(self._book, work)
        if not (submission and self.record[work].outcome.marked):
            return digest(self._settings)
        marks = [submission.total_seconds_late]
        for notebook in sorted(submission.notebooks, key=lambda notebook: notebook.name):
            marks += sorted((grade.name, grade.score) for grade in notebook.grades)
            marks += sorted((comment.name, comment.comment) for comment in notebook.comments)
        return digest(self._settings, marks)

    def _given_by_hand(self, work: Work) -> list[Any]:
        grades = grades_of(find_submission(self._book, work))
        return [grade for grade in grades if grade.manual_score is not None]

    def _has(self, work: Work, stage: str, pattern: str) -> bool:
        return any(work.folder(self._course, stage).glob(pattern))

    def _save(self) -> None:
        self._book.db.commit()
        entries = [[work, asdict(entry)] for work, entry in self.record.items()]
        draft = self._course / f"{_RECORD_FILE}.new"
        draft.write_text(json.dumps({"format": _RECORD_FORMAT, "entries": entries}), "utf-8")
        draft.replace(self._course / _RECORD_FILE)  # in one step: Ctrl-C cannot leave half of it
