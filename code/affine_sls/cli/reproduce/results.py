"""Where the results of a run are written. Nothing is ever overwritten."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

import yaml

from ...errors import InvalidInputError
from . import records


@dataclass(frozen=True)
class Run:
    """A finished run, in memory, so that it can come back from another machine."""

    record: records.Record
    files: dict[str, bytes]

    def save(self, folder: Path) -> None:
        """Write the run to `folder`, which is new or empty: whole, or not at all."""
        folder.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(mkdtemp(prefix=".unfinished-", dir=folder.parent))
        draft = scratch / "run"  # unlike `scratch`, it gets the user's usual permissions
        draft.mkdir()
        for name, content in self.files.items():
            (draft / name).write_bytes(content)
        record = yaml.safe_dump(self.record, sort_keys=False, allow_unicode=True)
        (draft / records.FILE).write_bytes(record.encode())
        if folder.exists():
            folder.rmdir()
        draft.rename(folder)
        scratch.rmdir()


def destination(
    out: Path | None, name: str, resumable: Callable[[Path], bool] = lambda folder: False
) -> Path:
    """Return a folder that can be written, and that holds nothing yet or is `resumable`."""
    folder = _first_free(name, resumable) if out is None else out / name
    if _is_occupied(folder) and not resumable(folder):
        raise InvalidInputError(f"{folder} exists and is never overwritten; choose another --out")
    _check_writable(folder)
    return folder


def _first_free(name: str, resumable: Callable[[Path], bool]) -> Path:
    folder = Path("results", name)
    number = 1
    while folder.exists() and not resumable(folder):
        number += 1
        folder = Path("results", f"{name}-{number}")
    return folder


def _is_occupied(folder: Path) -> bool:
    if not folder.exists():
        return False
    return folder.is_file() or any(folder.iterdir())


def _check_writable(folder: Path) -> None:
    """Find out now, not after the run, if nothing can be written there."""
    existing = next(path for path in folder.absolute().parents if path.exists())
    try:
        TemporaryDirectory(dir=existing).cleanup()
    except OSError as error:
        raise InvalidInputError(f"cannot write to {folder}: {error.strerror}") from None
