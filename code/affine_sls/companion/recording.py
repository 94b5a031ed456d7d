"""Where a chapter's results go while `affine-sls reproduce` runs it. Otherwise none are kept."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

LOG_FILE = "report.jsonl"
_folder: Path | None = None


def record_to(folder: str) -> None:
    """Save figures and claims in `folder` from now on, and carry on past a claim that fails."""
    global _folder
    _folder = Path(folder).resolve()


def folder() -> Path | None:
    """Return the folder that is recorded to, if there is one."""
    return _folder


def log(entry: Mapping[str, Any]) -> None:
    """Add a claim or a measure to the log, as one line of JSON."""
    if _folder is not None:
        with (_folder / LOG_FILE).open("a", encoding="utf-8") as file:
            print(json.dumps(entry), file=file)
