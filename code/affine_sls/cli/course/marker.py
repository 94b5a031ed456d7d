"""Run nbgrader on one staged hand-in: python -m ...marker SCRATCH ASSIGNMENT STUDENT

It runs in the course's folder, and leaves [marked, notes] in SCRATCH/outcome.json.
"""

from __future__ import annotations

import json
import logging
import re
import shutil
import sys
from pathlib import Path
from typing import Any

from nbgrader.converters import Autograde, GenerateFeedback
from nbgrader.converters.base import NbGraderException
from nbgrader.coursedir import CourseDirectory
from traitlets.config.loader import PyFileConfigLoader

from .layout import CONFIG_FILE


class _Complaints(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage().strip().splitlines()[-1])


def mark(scratch: Path, name: str, student: str) -> tuple[bool, list[str]]:
    course = Path.cwd()
    config = PyFileConfigLoader(CONFIG_FILE, str(course)).load_config()
    # In a root with one student, no name can match another's.
    shutil.copytree(course / "source" / name, scratch / "source" / name)
    database = f"sqlite:///{course / 'gradebook.db'}"
    folders = CourseDirectory(config=config, root=str(scratch), db_url=database, assignment_id=name)
    complaints = _Complaints()
    try:
        for step, stage in [(Autograde, "submitted"), (GenerateFeedback, "autograded")]:
            converter = step(coursedir=folders, config=config)
            converter.force = True
            # nbgrader's own search for notebooks would read brackets in a name as a pattern.
            folder = scratch / stage / student / name
            converter.init_notebooks = lambda: None
            converter.assignments = {str(folder): [str(p) for p in sorted(folder.glob("*.ipynb"))]}
            converter.log.addHandler(complaints)
            converter.start()
    except NbGraderException:
        said = [
            m for m in complaints.messages if not m.startswith(("There was an error", "Please"))
        ]
        return False, [
            f"it could not be run ({(said or ['no reason given'])[0].replace(str(scratch), '')})"
        ]
    notes = []
    for path in (scratch / "autograded" / student / name).glob("*.ipynb"):
        notes += _troubles(json.loads(path.read_text(encoding="utf-8")))
    for kind in ("autograded", "feedback"):
        target = course / kind / student / name
        target.mkdir(parents=True, exist_ok=True)
        # nbgrader makes its results read-only, which would stop the next run.
        options: dict[str, Any] = {"copy_function": shutil.copyfile, "dirs_exist_ok": True}
        shutil.copytree(scratch / kind / student / name, target, **options)
    return True, notes


def _troubles(notebook: Any) -> list[str]:
    """Report time-outs, and errors outside the tests. A test that fails is just lost points."""
    notes = []
    for number, cell in enumerate(notebook["cells"], 1):
        for error in (o for o in cell.get("outputs", []) if o["output_type"] == "error"):
            if re.search("Timeout|KeyboardInterrupt", error["ename"]):
                notes.append(f"cell {number} ran out of time")
            elif not cell["metadata"].get("nbgrader", {}).get("grade"):
                notes.append(f"cell {number} raised {error['ename']}: {error['evalue'][:100]}")
    return list(dict.fromkeys(notes))


if __name__ == "__main__":
    root = Path(sys.argv[1])
    (root / "outcome.json").write_text(json.dumps(mark(root, *sys.argv[2:4])), encoding="utf-8")
