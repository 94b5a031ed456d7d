"""`affine-sls course` and `affine-sls grade`: hand out assignments, and mark them.

| Module       | Job                                                                   |
|--------------|-----------------------------------------------------------------------|
| `layout`     | Make a course with one term's numbers.                                |
| `grade`      | Choose the hand-ins to run, and write the marks.                      |
| `platforms`  | Sort a platform's download into folders, and fill in its roster.      |
| `handins`    | Rebuild a hand-in in the form that nbgrader expects.                  |
| `autograder` | Call nbgrader: its gradebook, the run of a hand-in, and the feedback. |

This file has what they share: the folders of a course, and the files in them.
"""

from __future__ import annotations

import hashlib
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import NamedTuple
from zipfile import ZipFile

from affine_sls.errors import InvalidInputError

SETTINGS_FILE = "nbgrader_config.py"
TIMESTAMP_FILE = "timestamp.txt"
MAX_FILES = 20_000  # in a ZIP file
_LONGEST_NAME = 150  # bytes; file systems allow about 255
_UNFIT = re.compile(r'[\x00-\x1f\\/:*?"<>|]')  # in a name, on one system or another
_CLUTTER = re.compile(r"(^|/)(\.|__MACOSX/|__pycache__/)")
# A folder, what macOS adds to one, or the contents of .git and .venv.
_NO_FILE = re.compile(r"[/\\]$|__MACOSX/|\.DS_Store$|(^|/)\.(git|venv)/")


def require_teach_extra() -> None:
    if not all(map(find_spec, ["locket", "nbgrader", "psutil", "wheel"])):
        raise InvalidInputError('this needs an extra: in the source, pip install ".[teach]"')


class Work(NamedTuple):
    """One student's work on one assignment."""

    course: Path
    assignment: str
    student: str

    def folder(self, stage: str = "submitted") -> Path:
        """Return where nbgrader keeps it, in a stage such as "autograded" or "feedback"."""
        return self.course / stage / self.student / self.assignment

    def handed_out(self, version: str = "release") -> Path:
        """Return the folder of the assignment, as students got it or as its "source"."""
        return self.course / version / self.assignment

    def notebooks(self, version: str = "release") -> list[Path]:
        return sorted(self.handed_out(version).glob("*.ipynb"))


@contextmanager
def refusing(problem: str) -> Iterator[None]:
    """Turn any error in reading a user's file into one message, which begins with `problem`."""
    try:
        yield
    except Exception as error:
        raise InvalidInputError(f"{problem} ({error})") from None


def files_in(folder: Path) -> list[Path]:
    """Return the files under a folder, relative to it, without what editors and archives add."""
    files = [path.relative_to(folder) for path in sorted(folder.rglob("*")) if path.is_file()]
    return [path for path in files if not _CLUTTER.search(path.as_posix())]


def free_name(path: Path, start: int = 0) -> Path:
    """Return the first free one of `name`, `name-1` and so on, and make its folder."""
    path.parent.mkdir(parents=True, exist_ok=True)
    names = (path.with_stem(f"{path.stem}-{n}") if n else path for n in count(start))
    return next(name for name in names if not name.exists())


def digest(*values: object) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest_of_folder(folder: Path, without: str = "") -> str:
    """The names and the contents count, and not the times, which a copy or a download changes."""
    files = [path for path in files_in(folder) if path.name != without]
    return digest([(path.as_posix(), checksum(folder / path)) for path in files])


def unzip(path: Path, max_bytes: int) -> list[tuple[str, bytes]]:
    """Return the name and the content of each file in a ZIP file. Names may repeat or be unsafe."""
    with refusing(f"{path.name} cannot be read as a ZIP file"), ZipFile(path) as archive:
        entries = [entry for entry in archive.infolist() if not _NO_FILE.search(entry.filename)]
        # `zipfile` never unpacks more than an entry declares.
        size = sum(entry.file_size for entry in entries)
        if size > max_bytes or len(entries) > MAX_FILES:
            raise ValueError(f"it exceeds {max_bytes:,} bytes or {MAX_FILES:,} files")
        return [(_decoded(entry.filename), archive.read(entry)) for entry in entries]


def _decoded(name: str) -> str:
    with suppress(UnicodeError):  # many programs write UTF-8 without saying so
        name = name.encode("cp437").decode()
    return unicodedata.normalize("NFC", name).replace("\\", "/")


def write_new(folder: Path, name: str, content: bytes) -> None:
    """Write a file from an archive. It stays inside `folder`, and replaces no other."""
    free_name(folder.joinpath(*map(safe_name, name.split("/")))).write_bytes(content)


def safe_name(name: str) -> str:
    """Return one part of a path. A long name keeps its end, where the suffix is."""
    fit = _UNFIT.sub("_", name).encode(errors="replace")[-_LONGEST_NAME:]
    return fit.decode(errors="ignore").rstrip(". ").lstrip() or "_"
