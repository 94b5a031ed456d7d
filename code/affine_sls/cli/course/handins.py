"""Look a hand-in over, and copy it into the form that nbgrader expects."""

from __future__ import annotations

import json
import shutil
from pathlib import Path
from typing import Any

MAX_BYTES = 50_000_000


class Unusable(Exception):
    """The hand-in cannot be marked; the message says why."""


def is_clutter(path: Path) -> bool:
    """Whether this is something that an editor or an archive left behind."""
    return path.name.startswith(".") or path.name in ("__MACOSX", "__pycache__")


def stage(handin: Path, release: Path, copy: Path) -> list[str]:
    """Copy `handin` to `copy`, and return what is amiss with it. The original is only read."""
    files = [
        path
        for path in sorted(handin.rglob("*"))
        if path.is_file() and not any(is_clutter(Path(p)) for p in path.relative_to(handin).parts)
    ]
    if not files:
        raise Unusable("nothing was handed in")
    if any(path.is_symlink() for path in files):
        raise Unusable("it holds a link to another file")
    if sum(path.stat().st_size for path in files) > MAX_BYTES:
        raise Unusable(f"it is larger than the limit of {MAX_BYTES:,} bytes")
    copy.mkdir(parents=True)
    notebooks = [path for path in files if ".ipynb" in map(str.lower, path.suffixes)]
    for path in set(files) - set(notebooks):
        (copy / path.relative_to(handin)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, copy / path.relative_to(handin))
    notes, expected = [], sorted(release.glob("*.ipynb"))
    for original in expected:
        found = handin / original.name
        if found not in notebooks:
            if len(notebooks) != 1 or len(expected) != 1:
                names = ", ".join(path.name for path in files[:10])
                raise Unusable(f"there is no {original.name}, only {names}")
            found = notebooks[0]
            notes.append(f"it was renamed to {found.relative_to(handin)}, and marked all the same")
        notebook = _read(found)
        notes += _tampering(notebook, _read(original))
        (copy / original.name).write_text(json.dumps(notebook), encoding="utf-8")
    return notes


def _read(path: Path) -> Any:
    import nbformat

    try:
        content = json.loads(path.read_bytes())  # from bytes, it finds the encoding itself
    except (ValueError, RecursionError) as error:
        raise Unusable(f"{path.name} is not valid JSON ({error})") from None
    try:
        notebook = nbformat.v4.to_notebook(content)
        for cell in notebook.cells:
            if cell.cell_type == "code":  # old outputs count for nothing, and may be malformed
                cell.outputs, cell.execution_count = [], None
            str(cell.source), dict(cell.metadata.get("nbgrader", {}))
    except (AttributeError, KeyError, TypeError, ValueError):
        raise Unusable(f"{path.name} is JSON, but not a notebook") from None
    return notebook


def _tampering(notebook: Any, original: Any) -> list[str]:
    """Name the locked cells that differ from those handed out. nbgrader puts them back."""

    def cells(of: Any) -> dict[str, Any]:
        return {str(c.metadata.get("nbgrader", {}).get("grade_id")): c for c in of.cells}

    theirs = cells(notebook)
    locked = {
        key: c for key, c in cells(original).items() if c.metadata.get("nbgrader", {}).get("locked")
    }
    if locked and not locked.keys() & theirs.keys():
        raise Unusable("it has none of this assignment's marked cells; is it another notebook?")
    changed = [
        k
        for k, c in locked.items()
        if k not in theirs or theirs[k].source.split() != c.source.split()
    ]
    return [f"tests or locked cells were edited, and were restored: {', '.join(changed)}"] * bool(
        changed
    )
