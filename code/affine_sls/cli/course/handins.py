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
    """Whether this relative path is, or is inside, something left by an editor or an archive."""
    return any(part.startswith(".") or part in ("__MACOSX", "__pycache__") for part in path.parts)


def stage(handin: Path, release: Path, copy: Path) -> list[str]:
    """Copy `handin` to `copy`, and return what is amiss with it. The original is only read."""
    files = _files(handin)
    copy.mkdir(parents=True)
    for path in files:
        if not _is_notebook(path):
            target = copy / path.relative_to(handin)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target)
    notes = []
    originals = sorted(release.glob("*.ipynb"))
    for original in originals:
        found = handin / original.name
        if found not in files:
            found = _renamed(original, originals, files)
            notes.append(f"it was renamed to {found.relative_to(handin)}, and marked all the same")
        notebook = _read(found)
        edited = ", ".join(_edited_cells(notebook, _read(original)))
        if edited:
            notes.append(f"tests or locked cells were edited, and were restored: {edited}")
        (copy / original.name).write_text(json.dumps(notebook), encoding="utf-8")
    return notes


def _files(handin: Path) -> list[Path]:
    """Return the files that were handed in, if they are fit to be copied."""
    files = [path for path in sorted(handin.rglob("*")) if path.is_file()]
    files = [path for path in files if not is_clutter(path.relative_to(handin))]
    if not files:
        raise Unusable("nothing was handed in")
    if any(path.is_symlink() for path in files):
        raise Unusable("it holds a link to another file")
    if sum(path.stat().st_size for path in files) > MAX_BYTES:
        raise Unusable(f"it is larger than the limit of {MAX_BYTES:,} bytes")
    return files


def _is_notebook(path: Path) -> bool:
    """Any suffix counts, since a browser may save a notebook as `name.ipynb.json`."""
    return any(suffix.lower() == ".ipynb" for suffix in path.suffixes)


def _renamed(original: Path, originals: list[Path], files: list[Path]) -> Path:
    """Return the notebook that stands for `original`, if there can be no doubt."""
    notebooks = [path for path in files if _is_notebook(path)]
    if len(notebooks) != 1 or len(originals) != 1:
        names = ", ".join(path.name for path in files[:10])
        raise Unusable(f"there is no {original.name}, only {names}")
    return notebooks[0]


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
                cell.outputs = []
                cell.execution_count = None
            # These raise here, and not later, if a cell lacks its source or has odd metadata.
            str(cell.source)
            dict(_nbgrader_metadata(cell))
    except (AttributeError, KeyError, TypeError, ValueError):
        raise Unusable(f"{path.name} is JSON, but not a notebook") from None
    return notebook


def _edited_cells(notebook: Any, original: Any) -> list[str]:
    """Name the locked cells that differ from those handed out. nbgrader puts them back."""
    handed_in = _cells_by_name(notebook)
    handed_out = _cells_by_name(original)
    locked = [name for name, cell in handed_out.items() if _nbgrader_metadata(cell).get("locked")]
    if locked and not any(name in handed_in for name in locked):
        raise Unusable("it has none of this assignment's marked cells; is it another notebook?")
    edited = []
    for name in locked:
        words = handed_out[name].source.split()  # a change of spacing is no edit
        if name not in handed_in or handed_in[name].source.split() != words:
            edited.append(name)
    return edited


def _cells_by_name(notebook: Any) -> dict[str, Any]:
    return {str(_nbgrader_metadata(cell).get("grade_id")): cell for cell in notebook.cells}


def _nbgrader_metadata(cell: Any) -> Any:
    return cell.metadata.get("nbgrader", {})
