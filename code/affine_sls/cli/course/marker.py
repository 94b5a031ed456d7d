"""Run nbgrader on one staged hand-in: python -m ...marker SCRATCH ASSIGNMENT STUDENT

It runs in the course's folder, and leaves its outcome in SCRATCH. Only that process imports
nbgrader's converters.
"""

from __future__ import annotations

import json
import logging
import shutil
import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from . import gradebook
from .layout import CONFIG_FILE

_OUTCOME_FILE = "outcome.json"


@dataclass(frozen=True)
class Outcome:
    """Whether nbgrader marked a hand-in, and what the teacher should know of it."""

    marked: bool
    notes: list[str]


def main(scratch: Path, assignment: str, student: str) -> None:
    outcome = _mark(Path.cwd(), scratch, assignment, student)
    (scratch / _OUTCOME_FILE).write_text(json.dumps(asdict(outcome)), encoding="utf-8")


def read_outcome(scratch: Path) -> Outcome:
    """Return what the process, which has ended, left in `scratch`."""
    path = scratch / _OUTCOME_FILE
    if not path.exists():
        return Outcome(marked=False, notes=["it brought down the process that was marking it"])
    return Outcome(**json.loads(path.read_text(encoding="utf-8")))


class _Complaints(logging.Handler):
    """Keeps the errors that nbgrader logs, since its exception does not say what went wrong."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        last_line = record.getMessage().strip().splitlines()[-1]
        self.messages.append(last_line)

    def first_reason(self) -> str:
        for message in self.messages:
            if not message.startswith(("There was an error", "Please")):  # these name no cause
                return message
        return "no reason given"


def _mark(course: Path, scratch: Path, assignment: str, student: str) -> Outcome:
    from nbgrader.converters import Autograde, GenerateFeedback
    from nbgrader.converters.base import NbGraderException
    from nbgrader.coursedir import CourseDirectory
    from traitlets.config.loader import PyFileConfigLoader

    config = PyFileConfigLoader(CONFIG_FILE, str(course)).load_config()
    # In a root with one student, no name can match another's.
    shutil.copytree(course / "source" / assignment, scratch / "source" / assignment)
    root = CourseDirectory(
        config=config, root=str(scratch), db_url=gradebook.url(course), assignment_id=assignment
    )
    work = Path(student, assignment)
    complaints = _Complaints()
    try:
        autograde = Autograde(coursedir=root, config=config)
        _convert(autograde, scratch / "submitted" / work, complaints)
        feedback = GenerateFeedback(coursedir=root, config=config)
        _convert(feedback, scratch / "autograded" / work, complaints)
    except NbGraderException:
        reason = complaints.first_reason().replace(str(scratch), "")
        return Outcome(marked=False, notes=[f"it could not be run ({reason})"])
    notes = []
    for path in (scratch / "autograded" / work).glob("*.ipynb"):
        notes += _troubles(json.loads(path.read_text(encoding="utf-8")))
    for stage in ("autograded", "feedback"):
        _copy_contents(scratch / stage / work, course / stage / work)
    return Outcome(marked=True, notes=notes)


def _convert(converter: Any, folder: Path, complaints: _Complaints) -> None:
    """Run one of nbgrader's steps on the notebooks in `folder`."""
    converter.force = True
    # nbgrader's own search for notebooks would read brackets in a name as a pattern.
    converter.init_notebooks = lambda: None
    notebooks = [str(path) for path in sorted(folder.glob("*.ipynb"))]
    converter.assignments = {str(folder): notebooks}
    converter.log.addHandler(complaints)
    converter.start()


def _copy_contents(source: Path, target: Path) -> None:
    """Leave the permissions behind: nbgrader's read-only files would stop the next run."""
    shutil.copytree(source, target, copy_function=shutil.copyfile, dirs_exist_ok=True)


def _troubles(notebook: Any) -> list[str]:
    """Report time-outs, and errors outside the tests. A test that fails is just lost points."""
    notes = []
    for number, cell in enumerate(notebook["cells"], start=1):
        is_test = cell["metadata"].get("nbgrader", {}).get("grade")
        errors = [output for output in cell.get("outputs", []) if output["output_type"] == "error"]
        for error in errors:
            kind = error["ename"]
            if "Timeout" in kind or "KeyboardInterrupt" in kind:
                notes.append(f"cell {number} ran out of time")
            elif not is_test:
                notes.append(f"cell {number} raised {kind}: {error['evalue'][:100]}")
    return list(dict.fromkeys(notes))  # each once


if __name__ == "__main__":
    main(scratch=Path(sys.argv[1]), assignment=sys.argv[2], student=sys.argv[3])
