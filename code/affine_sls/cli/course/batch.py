"""Mark many hand-ins side by side, doing for each only what has not been done."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import replace
from importlib import metadata
from math import inf

from tqdm import tqdm

from . import memory, settings
from .gradebook import Marks, Work
from .lateness import TIMESTAMP_FILE
from .memory import Entry, Memory, digest, digest_of_folder
from .runs import Outcome, Runner


class Batch:
    """It keeps `known` up to date, on disk too, so that an interrupted grading can go on."""

    def __init__(self, runner: Runner, marks: Marks, known: Memory) -> None:
        self._runner = runner
        self._course = course = runner.course
        self._marks = marks
        self._known = known
        self._settings = (course / settings.FILE).read_bytes()
        common = settings.behind_a_run(course), metadata.version("affine-sls")
        self._tasks = {
            name: digest(
                common, [digest_of_folder(course / v / name) for v in ("source", "release")]
            )
            for name in marks.assignments()
        }

    def grade(self, chosen: list[Work], jobs: int, force: bool) -> tuple[list[Work], list[Work]]:
        """Return the hand-ins that were run, and the others that got new feedback.

        Those others need not be among the `chosen`: every score is written out, so every penalty
        must be up to date.
        """
        run_of = {work: self._run_of(work) for work in chosen}
        to_run = [work for work in chosen if force or self._must_run(work, run_of[work])]
        to_renew = [work for work in self._known if work not in to_run and self._is_behind(work)]
        checked = {work: self._checked_by_hand(work) for work in to_run}
        for work in to_run:
            self._marks.enrol(work.student)
            self._marks.forget_time(work)
            # From here on its points may change, so an interruption must not leave it as done.
            if work in self._known:
                self._known[work] = replace(self._known[work], run_of="")
        memory.save(self._course, self._known)

        threads = ThreadPoolExecutor(jobs)
        try:
            started = {threads.submit(self._runner.mark, work): work for work in to_run}
            started |= {threads.submit(self._runner.renew_feedback, w): w for w in to_renew}
            finished = as_completed(started)
            for done in tqdm(
                finished, "grading", len(started), unit="hand-in", disable=not started
            ):
                work = started[done]
                if work in to_run:
                    self._after_run(work, done.result(), run_of[work])
                    self._review_marks(work, checked[work])
                else:
                    self._after_renewal(work, done.result())
                memory.save(self._course, self._known)
        finally:
            self._runner.cancelled.set()
            threads.shutdown(cancel_futures=True)
        return to_run, to_renew

    def _run_of(self, work: Work) -> str:
        handin = work.folder(self._course, "submitted")
        return digest(self._tasks[work.assignment], digest_of_folder(handin))

    def _feedback_of(self, work: Work) -> str:
        return digest(self._settings, self._marks.behind_feedback(work))

    def _must_run(self, work: Work, run_of: str) -> bool:
        entry = self._known.get(work)
        if entry is None or entry.run_of != run_of:
            return True
        if not entry.outcome.marked:
            has_more_time = self._runner.timeout > (entry.outcome.stopped_after or inf)
            # A slip in any setting, a penalty's too, may have been the cause.
            return has_more_time or entry.failed_under != digest(self._settings)
        is_in_gradebook = self._marks.behind_feedback(work) is not None
        return not (is_in_gradebook and self._has(work, "autograded", "*.ipynb"))

    def _is_behind(self, work: Work) -> bool:
        """Whether the marks, the comments or the deadline are newer than the feedback."""
        entry = self._known[work]
        if not (entry.run_of and entry.outcome.marked and self._has(work, "autograded", "*.ipynb")):
            return False
        is_same = entry.feedback_of == self._feedback_of(work)
        return not (is_same and self._has(work, "feedback", "*.html"))

    def _has(self, work: Work, stage: str, pattern: str) -> bool:
        return any(work.folder(self._course, stage).glob(pattern))

    def _checked_by_hand(self, work: Work) -> set[str]:
        return set(self._marks.given_by_hand(work)) - set(self._marks.standing(work).unchecked)

    def _after_run(self, work: Work, outcome: Outcome, run_of: str) -> None:
        entry = replace(self._known.get(work, Entry(outcome)), outcome=outcome, run_of=run_of)
        if outcome.marked:
            self._known[work] = replace(entry, feedback_of=self._feedback_of(work))
        else:
            self._marks.take_back_automatic_points(work)
            lasting = "" if outcome.is_accident else run_of
            self._known[work] = replace(entry, run_of=lasting, failed_under=digest(self._settings))

    def _review_marks(self, work: Work, checked_before: set[str]) -> None:
        """The teacher's points hold if the files are the same, and are outdated if they are not."""
        entry = self._known[work]
        files = digest_of_folder(work.folder(self._course, "submitted"), without=TIMESTAMP_FILE)
        if entry.handin == files:
            self._marks.confirm(work, checked_before)
        elif entry.handin:
            entry = replace(entry, outdated=self._marks.given_by_hand(work))
        self._known[work] = replace(entry, handin=files)

    def _after_renewal(self, work: Work, outcome: Outcome) -> None:
        if outcome.marked:
            self._known[work] = replace(self._known[work], feedback_of=self._feedback_of(work))
        else:
            reason = "; ".join(outcome.notes)
            tqdm.write(f"{work.student}, {work.assignment}: the feedback is out of date: {reason}")
