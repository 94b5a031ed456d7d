"""Rebuild a hand-in as the notebook that was handed out, with the student's work in it.

nbgrader needs each of its cells exactly once, with its metadata, and each test after its answer.
Students copy, delete, move and retype cells, and some editors strip their metadata. So a cell is
known by any of four signs: nbgrader's name for it, its id, its text, or the function it defines.
The student's own cells stay where they were. A note says what had to be mended.
"""

from __future__ import annotations

import ast
import json
import re
from copy import deepcopy
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import nbformat

from affine_sls.errors import InvalidInputError
from affine_sls.logs.table import decode

from ..downloads import INSTALL_NOTE_ID
from . import (
    MAX_HANDIN_BYTES,
    TIMESTAMP_FILE,
    copy_file,
    files_in,
    free_name,
    is_clutter,
    leads_outside,
    safe_path,
    unzip,
)

Cell = Any  # a cell of nbformat

NOTHING = "nothing was handed in"
_DEFINITION = re.compile(r"^(?:def|class) +(\w+)", re.MULTILINE)
_MOST_NAMES = 5  # of cells or files, in one note
_NEW_CELL = {"code": nbformat.v4.new_code_cell, "markdown": nbformat.v4.new_markdown_cell}


class Unusable(Exception):
    """The hand-in cannot be marked; the message says why."""


class Staged(NamedTuple):
    notes: list[str]  # what was amiss
    from_reference: list[str]  # the answers that are the reference solution's code


def stage(course: Path, handin: Path, copy: Path) -> Staged:
    """Copy the folder `handin`, which is named after its assignment, to `copy`. It is only read."""
    released = sorted((course / "release" / handin.name).glob("*.ipynb"))
    originals = {path.name: _read(path) for path in released}
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        faults = _spread_out(handin, folder)
        notebooks = _read_notebooks(folder, faults)
        fitting = {name: _belonging_to(notebooks, originals[name]) for name in originals}
        if strangers := sorted(set(notebooks).difference(*fitting.values())):
            names = _listed([file.name for file in strangers])
            faults.append(f"none of this assignment's tasks are in {names}")
        others = [path for path in files_in(folder) if not _is_notebook(path)]
        copy.mkdir(parents=True)
        for path in others:
            copy_file(path, copy / path.relative_to(folder))
        staged = Staged(tidy_timestamp(copy) + faults, [])
        others = [path for path in others if path.name.lower() != TIMESTAMP_FILE]
        for name, original in originals.items():
            if not fitting[name]:
                names = _listed([path.name for path in files_in(folder)])
                raise Unusable("; ".join(faults) or f"there is no {name}, only {names}")
            candidates = [_Mended(f, notebooks[f], original, others) for f in fitting[name]]
            best = _choose(candidates, Path(name))
            staged.notes.extend(best.notes)
            reference = _read(course / "source" / handin.name / name)
            for task, solution in _answers(reference.cells).items():
                if task in best.answers and _same_code(best.answers[task], solution):
                    staged.from_reference.append(task)
            (copy / name).write_text(json.dumps(best.notebook), encoding="utf-8")
            # A notebook from a subfolder runs at the top, and may need what lay beside it.
            home = (folder / best.file).parent
            for path in others:
                if path.is_relative_to(home):
                    copy_file(path, copy / path.relative_to(home))
    return staged


def disable_code(copy: Path) -> None:
    """Make each cell of code fail at its first line, in the notebooks that `stage` has written."""
    for path in copy.glob("*.ipynb"):
        notebook = _read(path)
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.source = f'raise RuntimeError("not run; see result.txt")\n{cell.source}'
        path.write_text(json.dumps(notebook), encoding="utf-8")


def assignments_in(course: Path, handin: Path) -> set[str]:
    """Return the assignments that the notebooks in this folder are of."""
    notebooks = _read_notebooks(handin, faults=[])
    released = course.glob("release/*/*.ipynb")
    return {path.parent.name for path in released if _belonging_to(notebooks, _read(path))}


def tidy_timestamp(copy: Path) -> list[str]:
    """Respell the time in the copy of a hand-in, or remove one that would stop nbgrader."""
    path = copy / TIMESTAMP_FILE
    if not path.exists():
        return []
    # nbgrader's own reading would guess: it drops "+01:00" after a space, and "PM".
    text = re.sub(r" ?UTC$", "Z", decode(path.read_bytes()).strip())
    try:
        moment = datetime.fromisoformat(re.sub(r" (?=Z$|[+-][\d:]+$)", "", text))
    except ValueError:
        path.unlink()
        return [f"{TIMESTAMP_FILE} is not like 2027-01-15T18:00+01:00, so lateness is not known"]
    path.write_text(moment.isoformat(), encoding="utf-8")
    return []


# The files of a hand-in.


def _spread_out(handin: Path, folder: Path) -> list[str]:
    """Copy a hand-in, and turn each ZIP file that holds a notebook into a folder of that name.

    Return a note for each one that cannot be read. Other ZIP files may be data, and stay packed.
    """
    files = files_in(handin)
    if not files:
        raise Unusable(NOTHING)
    if any(path.is_symlink() for path in files):
        raise Unusable("it holds a link to another file")
    if _size(handin) > MAX_HANDIN_BYTES:
        raise Unusable(f"it is larger than the limit of {MAX_HANDIN_BYTES:,} bytes")
    notes = []
    for path in files:
        name, allowed = path.relative_to(handin), max(0, MAX_HANDIN_BYTES - _size(folder))
        try:
            if _is_zip(path) and _unpack(path, folder / name, allowed):
                continue
        except InvalidInputError as error:
            notes.append(str(error).replace(str(path), name.as_posix()))
        copy_file(path, folder / name)
    return notes


def _unpack(path: Path, target: Path, max_bytes: int) -> bool:
    """Unpack the file if it holds a notebook, and return whether it does."""
    with TemporaryDirectory() as scratch:
        files = unzip(path, Path(scratch), max_bytes)
        wanted = [name for name in files if not (leads_outside(name) or is_clutter(Path(name)))]
        if not any(_is_notebook(Path(name)) for name in wanted):
            return False
        for name in wanted:
            copy_file(files[name], free_name(target / safe_path(name)))
    return True


def _is_notebook(path: Path) -> bool:
    """Any suffix counts, since a browser may save a notebook as `name.ipynb.json`."""
    return any(suffix.lower() == ".ipynb" for suffix in path.suffixes) and not _is_zip(path)


def _is_zip(path: Path) -> bool:
    return path.suffix.lower() == ".zip"


def _size(folder: Path) -> int:
    return sum(path.stat().st_size for path in files_in(folder))


def _read_notebooks(folder: Path, faults: list[str]) -> dict[Path, list[Cell]]:
    """Return the cells of each notebook. For one that cannot be read, add a note to `faults`."""
    notebooks = {}
    for path in filter(_is_notebook, files_in(folder)):
        try:
            if path.stat().st_size <= MAX_HANDIN_BYTES:  # or `stage` refuses the whole hand-in
                notebooks[path.relative_to(folder)] = _read(path).cells
        except Unusable as fault:
            faults.append(str(fault))
    return notebooks


def _choose(candidates: list[_Mended], expected: Path) -> _Mended:
    """Return the notebook with the most answers. Its notes name the choice, if there was one."""
    best = max(candidates, key=lambda one: (len(one.answers), one.file == expected, one.file))
    if rivals := [_described(one, best) for one in candidates if one is not best]:
        best.notes.insert(0, f"{_described(best, best)} was marked, and not {', '.join(rivals)}")
    elif best.file != expected:
        best.notes.insert(0, f"it was handed in as {best.file.as_posix()}, and marked all the same")
    return best


def _described(candidate: _Mended, best: _Mended) -> str:
    """Name the answers in which it differs from the `best`, since it may be the later version."""
    if not candidate.answers:
        return f"{candidate.file} (blank)"
    different = [
        name
        for name, cell in candidate.answers.items()
        if name not in best.answers or not _same_text(cell, best.answers[name])
    ]
    differs = f", and it differs in {', '.join(different)}" if different else ""
    return f"{candidate.file} (answers: {len(candidate.answers)}{differs})"


def _read(path: Path) -> Any:
    try:
        content = json.loads(path.read_bytes())  # from bytes, it finds the encoding itself
    except (ValueError, RecursionError) as error:
        raise Unusable(f"{path.name} is not valid JSON ({error})") from None
    try:
        for cell in content["cells"]:
            cell.setdefault("metadata", {})
            if cell["cell_type"] == "code":
                cell["outputs"] = []  # old outputs count for nothing, and may be malformed
        notebook = nbformat.v4.to_notebook({"metadata": {}} | content)
        for cell in notebook.cells:  # these raise here, and not later, if a part is odd
            cell.source.strip(), cell.cell_type.strip(), cell.metadata.keys()
    except (AttributeError, KeyError, TypeError, ValueError):
        raise Unusable(f"{path.name} is JSON, but not a notebook") from None
    return notebook


# The mending of one notebook.


class _Mended:
    """The `cells` of a student's `file`, rebuilt as the `notebook` that nbgrader gets.

    `answers` has those that are not blank, by name, and `notes` says what was mended.
    """

    def __init__(self, file: Path, cells: list[Cell], handed_out: Any, others: list[Path]) -> None:
        self.file = file
        self._cells = cells
        self._original = original = handed_out.cells
        self._places = _match_cells(cells, original)
        self._mended: dict[str, list[str]] = {}  # what happened, and to which cells
        # A spare copy of an unsolved answer is left out, since it would undo the solved one.
        blanks = _answers(original)
        self._own = [
            i
            for i, cell in enumerate(cells)
            if i not in self._places and not any(_is_blank(cell, b) for b in blanks.values())
        ]
        elsewhere = ["other cells"] if self._has_own_text() else []
        elsewhere += [path.name for path in others]
        restored = [self._restored(k) for k in range(len(original))]
        self.answers = {n: c for n, c in _answers(restored).items() if not _is_blank(c, blanks[n])}
        # nbgrader gives a blank answer no points, and does not ask the teacher to look at it.
        for name, given in blanks.items():
            if elsewhere and given.cell_type == "markdown" and name not in self.answers:
                self._note(f"written answers are blank, but may be in {_listed(elsewhere)}", given)
        positions = self._positions()
        self._note_late_definitions(positions)
        placed = list(zip(positions, restored, strict=True))
        placed += [(i, _plain_copy(cells[i])) for i in self._own]
        self.notebook = nbformat.v4.new_notebook(metadata=handed_out.metadata)
        self.notebook.cells = [cell for _, cell in sorted(placed, key=lambda pair: pair[0])]
        self.notes = [f"{what}: {_listed(names)}" for what, names in self._mended.items()]

    def _has_own_text(self) -> bool:
        """Whether the student has written prose in a new cell, or into a question."""
        own = [self._cells[i] for i in self._own if self._cells[i].get("id") != INSTALL_NOTE_ID]
        additions = map(self._added_to_question, range(len(self._original)))
        return any(map(_is_text, own)) or any(additions)

    def _note(self, what: str, given: Cell) -> None:
        self._mended.setdefault(what, []).append(name_of(given))

    def _restored(self, k: int) -> Cell:
        """Return cell `k` of the original, with what the student was free to write in it."""
        given, place = self._original[k], self._places[k]
        found = None if place is None else self._cells[place]
        cell = deepcopy(given)
        if name_of(given):
            self._note_how_it_came(given, found)
        if found is not None and not _is_locked(given) and not _is_blank(found, given):
            _fill(cell, [found])
        elif _is_answer(given):
            self._look_elsewhere(k, cell)
        return cell

    def _look_elsewhere(self, k: int, cell: Cell) -> None:
        """Answer `k` is blank, so see whether the student has put it into another cell."""
        given = self._original[k]
        if given.cell_type == "code":
            filled = [other for other in self._cells if not _is_blank(other, given)]
            if any(_defines_the_same(other, given) for other in filled):
                cell.source = "# This answer stands in an earlier cell."
        elif written := self._take_text_near(k):
            _fill(cell, written)
            self._note("written answers stood outside their cells, and were moved there", given)

    def _note_how_it_came(self, given: Cell, found: Cell | None) -> None:
        if found is None:
            self._note("cells were missing, and were put back", given)
            return
        if sum(name_of(cell) == name_of(given) for cell in self._cells) > 1:
            self._note("cells were copied, and were marked once", given)
        elif name_of(found) != name_of(given):
            self._note("cells were new or had lost their metadata, and were recognised", given)
        if _is_locked(given) and not _same_text(found, given):
            self._note("tests or locked cells were edited, and were restored", given)

    def _take_text_near(self, k: int) -> list[Cell]:
        """Return what the student wrote in the question before answer `k`, and up to the next."""
        earlier = [place for place in self._places[:k] if place is not None]
        later = [place for place in self._places[k + 1 :] if place is not None]
        between = range(max(earlier, default=0), min(later, default=len(self._cells)))
        taken = [i for i in self._own if i in between and _is_text(self._cells[i])]
        self._own = [i for i in self._own if i not in taken]
        # A question may have several cells. It begins after the last answer or test.
        ends = [
            j for j, given in enumerate(self._original[:k]) if _is_answer(given) or is_test(given)
        ]
        question = range(max(ends, default=-1) + 1, k)
        added = [cell for j in question for cell in self._added_to_question(j)]
        return added + [self._cells[i] for i in taken]

    def _added_to_question(self, k: int) -> list[Cell]:
        question, place = self._original[k], self._places[k]
        if place is None or question.cell_type != "markdown" or name_of(question):
            return []
        asked = {line.strip() for line in question.source.splitlines()} | {""}
        added = deepcopy(self._cells[place])
        lines = [line for line in added.source.splitlines() if line.strip() not in asked]
        added.source = "\n\n".join(lines)
        return [added] if lines else []

    def _note_late_definitions(self, positions: list[float]) -> None:
        """In the student's own session, the test may have met a version that stands below it."""
        tests = [k for k, given in enumerate(self._original) if is_test(given)]
        for k, given in enumerate(self._original):
            tested_at = min((positions[j] for j in tests if j > k), default=len(self._cells))
            below = [self._cells[i] for i in self._own if i > tested_at]
            if _is_answer(given) and any(_defines_the_same(cell, given) for cell in below):
                self._note("answers are defined again below their test, too late to count", given)

    def _positions(self) -> list[float]:
        """Return where each cell of the original goes. They keep their order, whatever was moved.

        Between two indices of the hand-in there is room for any number of them.
        """
        positions: list[float] = []
        reached: float = -1
        for given, place in zip(self._original, self._places, strict=True):
            if place is not None and place > reached:
                reached = place
            elif is_test(given):  # the answer may need the student's own cells that follow it
                following = [p for p in self._places if p is not None and p > reached]
                reached = min(following, default=len(self._cells)) - 0.5
            positions.append(reached)
        return positions


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "")


def _is_text(cell: Cell) -> bool:
    """A new cell is one of code, so students also write there: as comments, or as plain prose."""
    if cell.cell_type != "code":
        return True
    if syntax := _syntax(cell.source):
        return syntax == _syntax("")
    return not any(line.lstrip().startswith(("!", "%")) for line in cell.source.splitlines())


def _fill(cell: Cell, parts: list[Cell]) -> None:
    cell.source = "\n\n".join(part.source for part in parts)
    # A pasted picture, such as that of a proof on paper, is an attachment.
    pictures = {name: data for part in parts for name, data in part.get("attachments", {}).items()}
    if pictures and cell.cell_type != "code":
        cell.attachments = pictures


def _plain_copy(cell: Cell) -> Cell:
    """Return the cell without its outputs and its metadata, which might pass for nbgrader's."""
    copy = _NEW_CELL.get(cell.cell_type, nbformat.v4.new_raw_cell)()
    _fill(copy, [cell])
    return copy


# Which cell is which.


def _belonging_to(notebooks: dict[Path, list[Cell]], handed_out: Any) -> list[Path]:
    return [file for file, cells in notebooks.items() if _belongs_to(cells, handed_out.cells)]


def _belongs_to(cells: list[Cell], original: list[Cell]) -> bool:
    """Whether these cells are of this assignment. Two assignments may share ids and some names."""
    answers = [given for given in original if _is_answer(given)]
    if any(_defines_the_same(cell, given) for cell in cells for given in answers):
        return True
    names = {name_of(given) for given in original} - {""}
    same_names = names & {name_of(cell) for cell in cells}
    same_texts = [given for given in original if any(_same_text(given, cell) for cell in cells)]
    return len(same_names) > 0.75 * len(names) or len(same_texts) > 0.5 * len(original)


def _match_cells(cells: list[Cell], original: list[Cell]) -> list[int | None]:
    """Return, for each cell of `original`, the index of the cell that stands for it, if any."""
    found: list[int | None] = []
    for given in original:
        free = [i for i in range(len(cells)) if i not in found]
        # Of equally good ones the first counts: later copies run after it, as they did at home.
        best = max(free, key=lambda i: _likeness(cells[i], given), default=None)
        found.append(best if best is not None and any(_likeness(cells[best], given)) else None)
    return found


def _likeness(cell: Cell, given: Cell) -> tuple[bool, ...]:
    """Return the signs that `cell` stands for the cell `given`, the weightiest first."""
    same_name = bool(name_of(given)) and name_of(cell) == name_of(given)
    same_id = "id" in given and cell.get("id") == given.id
    if not _is_answer(given):
        return _same_text(cell, given), same_id, same_name
    is_marked = same_name or same_id
    is_filled = not _is_blank(cell, given)
    return is_filled and _defines_the_same(cell, given), is_filled and is_marked, is_marked


def _defines_the_same(cell: Cell, given: Cell) -> bool:
    if cell.cell_type != "code" or given.cell_type != "code":
        return False
    return not set(_DEFINITION.findall(given.source)).isdisjoint(_DEFINITION.findall(cell.source))


def name_of(cell: Cell) -> str:
    """Return nbgrader's name for the cell, or "" if it has none."""
    return str(_role(cell).get("grade_id") or "")


def _is_answer(cell: Cell) -> bool:
    return bool(_role(cell).get("solution"))


def is_test(cell: Cell) -> bool:
    return bool(_role(cell).get("grade")) and not _is_answer(cell)


def _is_locked(cell: Cell) -> bool:
    return bool(_role(cell).get("locked")) or is_test(cell)


def _role(cell: Cell) -> dict[str, Any]:
    role = cell.metadata.get("nbgrader")
    return role if isinstance(role, dict) else {}


def _answers(cells: list[Cell]) -> dict[str, Cell]:
    return {name_of(cell): cell for cell in cells if _is_answer(cell)}


def _same_text(cell: Cell, other: Cell) -> bool:
    """A change of spacing is no change."""
    return bool(cell.source.split() == other.source.split())


def _is_blank(cell: Cell, handed_out: Cell) -> bool:
    """Whether the student has written nothing of their own in this answer."""
    return not cell.source.strip() or _same_text(cell, handed_out) or _same_code(cell, handed_out)


def _same_code(cell: Cell, other: Cell) -> bool:
    """Whether both are Python, and differ in nothing but comments and layout."""
    syntax = _syntax(cell.source) if cell.cell_type == other.cell_type == "code" else None
    return syntax is not None and syntax == _syntax(other.source)


@lru_cache(maxsize=1000)  # each cell is compared with many others
def _syntax(source: str) -> str | None:
    """Return the code without its comments and layout, or None if it is not Python."""
    try:
        return ast.dump(ast.parse(source))
    except (SyntaxError, ValueError, RecursionError):
        return None
