"""`affine-sls grade`: collect hand-ins, put them through nbgrader, and write the marks."""

from __future__ import annotations

import glob
import sys
import unicodedata
from argparse import Namespace
from collections.abc import Iterator
from datetime import datetime
from itertools import product
from pathlib import Path

from joblib import cpu_count  # unlike os.cpu_count, it heeds a container's limit

from ..._checks import count
from ...errors import InvalidInputError
from .. import sources
from . import gradebook, lateness, memory, reports, roster, settings, sheet
from .batch import Batch
from .collect import collect
from .contents import is_clutter
from .files import GRADES_FILE
from .gradebook import Marks, Work
from .memory import Entry, Memory
from .reports import Mark
from .runs import Outcome, Runner

_ROSTER_FILE = "roster.csv"


def main(options: Namespace) -> int:
    course = options.folder.resolve()
    runner = Runner(course, count("--timeout", options.timeout))
    jobs = cpu_count() if options.jobs is None else count("--jobs", options.jobs)
    deadline = None if options.due is None else lateness.deadline(options.due)
    if not all((course / name).exists() for name in (settings.FILE, gradebook.FILE, "source")):
        raise InvalidInputError(f"{options.folder} is not a course; `affine-sls course` makes one")
    listed = _roster(options.roster, course)
    known = memory.load(course)

    with gradebook.opened(course) as marks:
        _check_assignments(options, marks.assignments())
        batch = Batch(runner, marks, known)
        if options.collect:
            _require_notebooks(course, options.assignment[0])
            collect(course, options.collect, options.assignment[0], options.force)
        if deadline:
            _set_deadline(options, marks, deadline)
            if not any(course.glob(f"submitted/*/{glob.escape(options.assignment[0])}")):
                return 0  # it was set before any work came in
        chosen = _chosen(options, marks.assignments(), {*known, *marks.all_work()})
        for assignment in sorted({work.assignment for work in chosen}):
            _require_notebooks(course, assignment)
        if listed:
            sheet.take_lateness_from(listed, course, chosen)
        run, renewed = batch.grade(chosen, jobs, options.force)
        results = _results(course, marks, known)

    for work in results.keys() & known.keys():
        reports.write_feedback(course, results[work], known[work].outcome.marked)
    reports.write_grades(course, list(results.values()))
    sheet.write(course, _scores(results, known), listed)
    absent = [work for work in chosen if not known[work].outcome.was_handed_in]
    _tell([results[work] for work in chosen], set(run), set(renewed), set(absent))
    print(f"Wrote {GRADES_FILE}, {sheet.FILE} and feedback in {options.folder}")
    return 0


def _roster(named: Path | None, course: Path) -> roster.Roster | None:
    path = named or course / _ROSTER_FILE
    return roster.read(path) if named or path.exists() else None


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


def _set_deadline(options: Namespace, marks: Marks, deadline: datetime) -> None:
    """Set that of the whole class, or extend it for the students who are named."""
    (assignment,) = options.assignment
    when = f"{deadline:%Y-%m-%d %H:%M} UTC"
    if not options.student:
        marks.set_deadline(assignment, deadline)
        print(f"{assignment} is due at {when}")
    everyone = _students(options.folder / "submitted")
    for student in [_student(name, everyone) for name in options.student]:
        work = Work(assignment, student)
        if not work.folder(options.folder, "submitted").is_dir():
            raise InvalidInputError(f"{student} has not handed in {assignment}; extend it then")
        marks.extend_deadline(work, deadline)
        print(f"For {student}, {assignment} is due at {when}")


def _chosen(options: Namespace, assignments: list[str], graded_before: set[Work]) -> list[Work]:
    """Return the work to grade. A student who has not handed in what others have gets a row too."""
    course = options.folder
    submitted = course / "submitted"
    for stray in _strays(submitted, assignments):
        print(f"not graded, since it is in no folder STUDENT/ASSIGNMENT: {stray}", file=sys.stderr)
    everyone = _students(submitted)
    possible = [Work(*pair) for pair in product(options.assignment or assignments, everyone)]
    handed_in = {work for work in possible if work.folder(course, "submitted").is_dir()}
    if not handed_in:
        raise InvalidInputError(
            f"there are no hand-ins in {submitted}/STUDENT/ASSIGNMENT/ "
            f"for {', '.join(options.assignment or assignments)}"
        )
    students = {_student(name, everyone) for name in options.student} or everyone
    due = {work.assignment for work in handed_in}
    # Work whose folder has been taken away since it was graded keeps its marks.
    gone = graded_before - handed_in
    return sorted({Work(*pair) for pair in product(due, students)} - gone)


def _students(submitted: Path) -> list[str]:
    folders = [path for path in sorted(submitted.glob("*")) if path.is_dir()]
    return [path.name for path in folders if not is_clutter(path.relative_to(submitted))]


def _student(name: str, students: list[str]) -> str:
    """Return the folder's own spelling: macOS may store an accent apart from its letter."""
    for student in students:
        if unicodedata.normalize("NFC", student) == unicodedata.normalize("NFC", name):
            return student
    raise InvalidInputError(sources.unknown("student", name, students))


def _strays(submitted: Path, assignments: list[str]) -> Iterator[Path]:
    """Yield the notebooks that are not under STUDENT/ASSIGNMENT/."""
    for notebook in sorted(submitted.rglob("*.ipynb")):
        path = notebook.relative_to(submitted)
        folders = path.parent.parts
        in_place = len(folders) >= 2 and folders[1] in assignments
        if not in_place and not is_clutter(path):
            yield submitted.name / path


def _results(course: Path, marks: Marks, known: Memory) -> dict[Work, Mark]:
    """Return the marks of all work that was ever graded, and not only of this run's."""
    by_nbgrader_alone = Entry(Outcome(marked=True, notes=[]))
    assignments = marks.assignments()
    return {
        work: reports.final_mark(
            course, work, marks.standing(work), known.get(work, by_nbgrader_alone)
        )
        for work in sorted({*known, *marks.all_work()})
        if work.assignment in assignments
    }


def _scores(results: dict[Work, Mark], known: Memory) -> sheet.Scores:
    """Work that was not handed in is left out, unless the teacher has given it points."""
    scores: sheet.Scores = {work.student: {} for work in results}
    for work, mark in results.items():
        if mark.score or work not in known or known[work].outcome.was_handed_in:
            scores[work.student][work.assignment] = mark.score
    return scores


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
