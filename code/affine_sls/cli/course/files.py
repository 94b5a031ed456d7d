"""Write into a course's folder without overwriting anything of the teacher's."""

from __future__ import annotations

import hashlib
import sys
from itertools import count
from pathlib import Path

from ...companion.tables import table

GRADES_FILE = "grades.csv"


def write_table(path: Path, rows: list[dict[str, object]]) -> None:
    """Replace the file, first moving aside one that is not as this command left it."""
    _keep_if_edited(path)
    _write(path, table(rows))


def write_note(path: Path, text: str) -> None:
    """Replace the file only if there is something new to say, so that the teacher may add to it."""
    content = text.encode()
    stamp = _stamp_of(path)
    if path.exists() and stamp.exists():  # a note of the first release has no stamp
        if stamp.read_text() == _checksum(content):
            return
        _keep_if_edited(path)
    _write(path, content)


def is_as_left(path: Path) -> bool:
    """Whether the file is there, and is as this module wrote it."""
    stamp = _stamp_of(path)
    return path.exists() and stamp.exists() and stamp.read_text() == _checksum(path.read_bytes())


def free_name(path: Path) -> Path:
    """Return `path`, or if that is taken, the first like it that is not."""
    return _numbered(path) if path.exists() else path


def _keep_if_edited(path: Path) -> None:
    if path.exists() and not is_as_left(path):
        kept = path.rename(_numbered(path.with_stem(f"{path.stem}-edited")))
        print(f"{path} had been edited, and is kept as {kept.name}", file=sys.stderr)


def _write(path: Path, content: bytes) -> None:
    path.write_bytes(content)
    _stamp_of(path).write_text(_checksum(content))


def _numbered(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}-{number}") for number in count(1))
    return next(name for name in names if not name.exists())


def _stamp_of(path: Path) -> Path:
    return path.with_name(f".{path.stem}.sha256")


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
