"""Rebuild a hand-in as the notebook that was handed out, with the student's work in it.

nbgrader needs each of its cells exactly once, with its metadata, and each test after its answer.
Students copy, delete, move and retype cells, and some editors strip their metadata. So a cell is
known by any of four signs: nbgrader's name for it, its id, its content, or the function it defines.
The student's own cells stay where they were. A note says what had to be mended.
"""

from __future__ import annotations

import ast
import json
import re
import shutil
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from textwrap import shorten
from typing import Any

from nbformat import v4

from affine_sls.errors import InvalidInputError

from . import TIMESTAMP_FILE, Work, files_in, refusing, unzip, write_new

MAX_BYTES = 50_000_000  # of a hand-in, packed or unpacked
_LONGEST_LIST = 200  # characters, in a note
_NOTEBOOK = re.compile(r"(?i)\.ipynb\b(?!.*(/|\.zip$))")  # a browser may save name.ipynb.json
_DEFINITION = re.compile(r"(?m)^(?:def|class) +(\w+)")
_MAGIC = re.compile(r"(?m)^\s*[!%]")


def stage(work: Work, copy: Path) -> tuple[list[str], list[str]]:
    """Write what nbgrader is to run into the folder `copy`. The hand-in is only read.

    Return the notes, and the answers that are the reference solution's code.
    Raise InvalidInputError if there is nothing to run.
    """
    notes = _unpack(work.folder(), copy)
    files = files_in(copy)
    notebooks = {}
    for file in files:
        if _NOTEBOOK.search(file.name):
            try:
                notebooks[file] = read_cells(copy / file)
            except InvalidInputError as error:
                notes.append(str(error))
            (copy / file).unlink()
    others = files_in(copy)
    from_reference = []
    for released in work.notebooks():
        original, expected = read_cells(released), Path(released.name)
        fitting = [file for file in notebooks if belongs_to(notebooks[file], original)]
        if not fitting:
            notes.append(f"the tasks of {expected} are not in {_listed(files)}")
            raise InvalidInputError("; ".join(notes))
        versions = {file: _Mended(notebooks[file], original, others) for file in fitting}
        chosen = max(versions, key=lambda f: (len(versions[f].answers), f == expected, f))
        best = versions.pop(chosen)
        if fitting != [expected]:
            notes.append(f"{chosen} was marked")
        for file, rival in versions.items():
            differences = sorted(dict(rival.answers.items() - best.answers.items()))
            notes.append(f"{file} was not, with other answers to: {_listed(differences)}")
        notes += [f"{what}: {_listed(names)}" for what, names in best.notes.items()]
        for solution in read_cells(work.handed_out("source") / expected):
            if solution.is_code and solution.content == best.answers.get(solution.name):
                from_reference.append(solution.name)
        if chosen.parent.name:  # it runs at the top, and may need what lay beside it
            shutil.copytree(copy / chosen.parent, copy, dirs_exist_ok=True)
        notebook = json.loads(released.read_bytes()) | {"cells": best.cells}
        shutil.rmtree(copy / expected, ignore_errors=True)  # an unpacked ZIP may have its name
        (copy / expected).write_text(json.dumps(notebook))
    return notes, from_reference


def _unpack(handin: Path, folder: Path) -> list[str]:
    """Copy a hand-in, and turn each ZIP file that holds a notebook into a folder of that name.

    Return a note for each one that cannot be read. Other ZIP files may be data, and stay packed.
    """
    files = [handin / file for file in files_in(handin) if file.name != TIMESTAMP_FILE]
    if any(path.is_symlink() for path in files):  # it might lead to the solutions
        raise InvalidInputError("it holds a link to another file")
    if sum(path.stat().st_size for path in files) > MAX_BYTES:
        raise InvalidInputError(f"it exceeds {MAX_BYTES:,} bytes")
    notes, room = [], MAX_BYTES
    for path in files:
        name, entries = path.relative_to(handin).as_posix(), []
        try:
            if path.suffix.lower() == ".zip":
                entries = unzip(path, room)
        except InvalidInputError as error:
            notes.append(str(error))
        if any(_NOTEBOOK.search(entry) for entry, _ in entries):
            for entry, content in entries:
                write_new(folder, f"{name}/{entry}", content)
                room -= len(content)
        else:
            write_new(folder, name, path.read_bytes())
    return notes


def _listed(names: Iterable[object]) -> str:
    return shorten(", ".join(map(str, names)), _LONGEST_LIST) or "none"


class Cell:
    """A cell of a notebook, with the signs by which it is known."""

    def __init__(self, node: dict[str, Any]) -> None:
        role = node.get("metadata", {}).get("nbgrader") or {}
        self.node = node
        self.name: str = role.get("grade_id", "")
        self.labels = {self.name, node.get("id", "")} - {""}
        self.is_answer = bool(role.get("solution"))
        self.is_test = role.get("grade") and not self.is_answer
        self.is_locked = role.get("locked")
        self.is_code = node["cell_type"] == "code"
        self.source = "".join(node["source"])
        self.attachments = dict(node.get("attachments", {}))  # such as a proof's photo
        self.defines = set(_DEFINITION.findall(self.source) if self.is_code else [])
        # What is compared: the words, or for Python the code without its comments and layout.
        self.content = " ".join(self.source.split())
        # A new cell is one of code, so students also write there: as comments, or as prose.
        self.is_prose = bool(self.content) and not (self.is_code and _MAGIC.search(self.source))
        with suppress(SyntaxError, ValueError, RecursionError):
            if self.is_code and (tree := ast.parse(self.source)).body:
                self.content, self.is_prose = ast.dump(tree), False

    def differs_from(self, given: Cell) -> bool:
        """Whether it holds anything but what was handed out in `given`."""
        return self.content not in ("", given.content)

    def solves(self, given: Cell) -> bool:
        """Whether it defines a function that the answer `given` asks for."""
        return given.is_answer and bool(self.defines & given.defines)

    def is_among(self, cells: list[Cell]) -> bool:
        """Whether one has its content or its name. Ids say less, since assignments share them."""
        return any(self.content == one.content or self.name == one.name != "" for one in cells)

    def likeness(self, given: Cell) -> tuple[bool, ...]:
        """Return the signs that it stands for the cell `given`, the weightiest first."""
        same_label = bool(self.labels & given.labels)
        if not given.is_answer:
            return self.content == given.content, same_label
        is_filled = self.differs_from(given)
        return is_filled and self.solves(given), is_filled and same_label, same_label


def read_cells(path: Path) -> list[Cell]:
    with refusing(f"{path.name} is not a readable notebook"):
        return [Cell(node) for node in json.loads(path.read_bytes())["cells"]]


def belongs_to(cells: list[Cell], original: list[Cell]) -> bool:
    """Whether they define a function that is asked for, or have most of the original's cells."""
    if any(cell.solves(given) for cell in cells for given in original):
        return True
    return sum(given.is_among(cells) for given in original) > len(original) / 2


class _Mended:
    """A student's notebook, rebuilt from the `original` as the `cells` that nbgrader gets.

    `answers` has the content of each that is not blank, by name. `notes` says what happened to
    which cells. `others` are the files that came with the notebook.
    """

    def __init__(self, found: list[Cell], original: list[Cell], others: list[Path]) -> None:
        self.notes: dict[str, list[str]] = defaultdict(list)
        self.answers: dict[str, str] = {}
        places = _match(found, original)
        # A spare copy of a blank answer is left out, since it would undo the solved one.
        blanks = {given.content for given in original if given.is_answer}
        filled = {i for i, cell in enumerate(found) if cell.content not in blanks}
        own = filled - set(places)
        # Prose that is in no answer: in the student's own cells, or written into a question.
        prose = {i for i in filled if found[i].is_prose and not found[i].is_among(original)}
        # Text may also stand in a string, or in a comment that was added to a given cell.
        words = [given.source.split() for given in original]
        edited = [i for i in filled if found[i].source.split() not in [[], *words]]
        placed = []
        reached = task_start = -1.0
        for given, place in zip(original, places, strict=True):
            reached = max(reached, place)  # the original's cells keep their order
            following = min((i for i in places if i > reached), default=len(found))
            if given.is_test and place < reached:  # its answer may need the cells that follow it
                reached = following - 0.5
            cell = found[place] if place >= 0 else None
            self._note_how_it_came(given, cell, found)
            parts = []
            if cell and cell.differs_from(given) and not given.is_locked:
                parts = [cell]
            elif given.is_answer and not given.is_code:
                nearby = {i for i in prose if task_start <= i < following}
                parts = [found[i] for i in sorted(nearby)]
                own, prose = own - nearby, prose - nearby
                if nearby:
                    self._note("written answers were taken from the cells beside them", given)
                elif prose or others or any(task_start <= i < following for i in edited):
                    self._note("written answers are blank, but may be elsewhere", given)
            restored = _filled(given.node, parts)
            if given.is_answer and parts:
                self.answers[given.name] = Cell(restored).content
            elif any(found[i].solves(given) for i in filled):
                restored["source"] = "# This answer stands in another cell."
            placed.append((reached, restored))
            if given.is_answer or given.is_test:
                task_start = following
        for i in own:  # without their outputs and metadata, which might pass for nbgrader's
            empty = v4.new_code_cell() if found[i].is_code else v4.new_markdown_cell()
            placed.append((i, _filled(empty, [found[i]])))
        self.cells = [cell for _, cell in sorted(placed, key=lambda pair: pair[0])]

    def _note(self, what: str, given: Cell) -> None:
        if given.name:
            self.notes[what].append(given.name)

    def _note_how_it_came(self, given: Cell, cell: Cell | None, found: list[Cell]) -> None:
        if cell is None or cell.name != given.name:
            self._note("cells were missing or retyped, and were mended", given)
        if sum(one.name == given.name or one.solves(given) for one in found) > 1:
            self._note("cells stand twice, and nothing below their test counts", given)
        if cell and given.is_locked and cell.source.split() != given.source.split():
            self._note("tests or locked cells were edited, and were restored", given)


def _match(found: list[Cell], original: list[Cell]) -> list[int]:
    """Return, for each cell of `original`, the index of the cell that stands for it, or -1."""
    places: list[int] = []
    for given in original:
        signs = {i: cell.likeness(given) for i, cell in enumerate(found) if i not in places}
        # Of equally good ones the first counts: later copies run after it, as they did at home.
        places.append(max((i for i in signs if any(signs[i])), key=signs.__getitem__, default=-1))
    return places


def _filled(node: dict[str, Any], parts: list[Cell]) -> dict[str, Any]:
    """Return a copy of the cell `node`, with the text and the pictures of the `parts`, if any."""
    filled = dict(node)
    if parts:
        filled["source"] = "\n\n".join(part.source for part in parts)
    pictures = {name: data for part in parts for name, data in part.attachments.items()}
    if pictures and node["cell_type"] != "code":
        filled["attachments"] = pictures
    return filled
