"""What a rerun is asked for: parameters and figure settings, from files and flags.

papermill only warns of a misspelt name and checks no type, so both are done here. Every value is
read as text, and then given the type of its default. YAML's own guesses, by which 1e-3 is a string
and 010 is eight, thus never come into it.
"""

from __future__ import annotations

import ast
import math
import re
import reprlib
from collections import ChainMap
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import nbformat
import yaml

from affine_sls import _checks as check
from affine_sls.companion.recording import AS_DRAWN, FORMATS, FigureSettings
from affine_sls.errors import InvalidInputError
from affine_sls.logs.table import decode

from .. import sources

Values = dict[str, Any]  # by name

FORMAT = 1  # of a record, and of a sweep's plan
MAX_FILE_BYTES = 1_000_000
_MAX_ENTRIES = 500_000  # YAML's aliases let a small file stand for any number of them
_MAX_DEPTH = 3  # a list of matrices
_TRUTH = yaml.SafeLoader.bool_values  # true, yes and on, and their opposites
# Control characters, line and paragraph breaks, and bytes that could not be decoded.
_NOT_IN_A_LINE = re.compile("[\0-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
_NEEDED = {
    str: "one line of text",
    bool: "true or false",
    int: "a whole number",
    float: "a number like 0.5",
}
# A name means the same in every chapter. A list holds counts, floats, or for these text.
_LISTS_OF_TEXT = ("states", "inputs", "disturbances")
# The least value of each parameter that counts something.
LEAST = {"kick_step": 0, "samples": 0, "seed": 0}
LEAST |= dict.fromkeys(["hold", "horizon", "minutes", "n_inputs", "n_states", "runs"], 1)
LEAST |= dict.fromkeys(["seeds", "sizes", "starts", "steps"], 1)


def defaults_cell(chapter: Any) -> Any:
    return next(cell for cell in chapter.cells if "parameters" in cell.metadata.get("tags", []))


def defaults(notebook: Path) -> Values:
    """Return the values in the cell tagged `parameters`.

    papermill's `inspect_notebook` would pass over a line whose comment has an equals sign.
    """
    lines: list[Any] = ast.parse(defaults_cell(nbformat.read(notebook, 4)).source).body
    return {re.split(r"\W", ast.unparse(line))[0]: ast.literal_eval(line.value) for line in lines}


def resolve(chapters: list[Values], given: Values) -> list[Values]:
    """Return the parameters of each chapter, with each given value in all those that have it."""
    chapters = list(map(dict, chapters))
    known = ChainMap(*chapters)
    for name, value in given.items():
        sources.one_of("parameter", name, known)
        for values in chapters:
            if isinstance(values.get(name), list):
                values[name] = _as_list(name, value)
            elif name in values:
                values[name] = _as_scalar(name, value, type(values[name]))
    return chapters


def check_counts(values: Values) -> None:
    """Refuse a count that is too small, on which a chapter would stop with some obscure error."""
    for name in LEAST.keys() & values:
        entries = values[name] if isinstance(values[name], list) else [values[name]]
        for entry in entries or [entries]:  # an empty list is no count either
            check.count(name, entry, LEAST[name])


def figure_settings(given: Values) -> FigureSettings:
    """Check the sizes and the formats, which are text. Spaces or commas separate the formats."""
    width = _size("--width", given.get("width"), 2, 20)
    # With over 4 points for each inch, there is no room for a panel between its labels.
    font_size = _size("--font-size", given.get("font_size"), 4, min(20, 4 * (width or 20)))
    names = re.findall(r"\w+", str(given.get("formats", AS_DRAWN.formats)).lower())
    if not names or set(names) - set(FORMATS):
        raise InvalidInputError(f"--formats takes some of {', '.join(FORMATS)}; got {names}")
    return FigureSettings(width, font_size, tuple(name for name in FORMATS if name in names))


def _size(flag: str, text: Any, least: float, most: float) -> float | None:
    size = None if text is None else _as_scalar(flag, text, float)
    if size is not None and not least <= size <= most:
        raise InvalidInputError(f"{flag} must be from {least} to {most:g}; got {size:g}")
    return size


def _as_scalar(name: str, value: Any, kind: type) -> Any:
    """Return `value`, which should be text, as a str, a bool, an int or a float."""
    word = value.strip().lower() if isinstance(value, str) else ""
    # Text is a name or a path. It goes into labels, messages and the headers of tables.
    if kind is str and isinstance(value, str) and not _NOT_IN_A_LINE.search(value):
        return value
    if kind is bool and word in _TRUTH:
        return _TRUTH[word]
    with suppress(ValueError):
        number = float(word.replace(".inf", "inf"))  # as YAML writes infinity
        if kind is int and number.is_integer():
            return int(word) if word.isdecimal() else int(number)  # a float would round a long seed
        if kind is float and not math.isnan(number):
            return number
    raise InvalidInputError(f"{name} must be {_NEEDED[kind]}; got {reprlib.repr(value)}")


def _as_list(name: str, value: Any) -> Any:
    """Return nested lists, with entries of the parameter's type. One entry needs no brackets."""
    kind = str if name in _LISTS_OF_TEXT else int if name in LEAST else float
    visited = count(1)

    def converted(entry: Any, depth: int) -> Any:
        if depth > _MAX_DEPTH or next(visited) > _MAX_ENTRIES:
            raise InvalidInputError(f"{name} has too many entries, or is nested too deeply")
        if isinstance(entry, list):
            return [converted(inner, depth + 1) for inner in entry]
        return _as_scalar(f"each entry of {name}", entry, kind)

    if isinstance(value, str):  # from the command line, a whole list is one piece of text
        value = parse(value, where=name)
    return converted(value if isinstance(value, list) else [value], 0)


def read(path: Path) -> Values:
    """Return the record in a YAML or JSON file, with every value as text.

    A parameter file gives a record that has only `parameters`.
    """
    with path.open("rb") as file:
        raw = file.read(MAX_FILE_BYTES + 1)
    if not raw.strip() or len(raw) > MAX_FILE_BYTES:
        raise InvalidInputError(f"{path} is empty, or over the limit of {MAX_FILE_BYTES:,} bytes")
    content = parse(decode(raw).replace("\t", "  "), where=str(path)) or {}  # YAML refuses tabs
    if not isinstance(content, dict):
        raise InvalidInputError(f"{path} must hold lines of the form `name: value`")
    if not {"format", "parameters"} <= content.keys():
        return {"parameters": content}
    match {"figures": {}} | content:
        case {"format": "1", "chapter": str(), "parameters": {}, "figures": {**figures}}:
            if figures.keys() <= vars(AS_DRAWN).keys():
                return content
    raise InvalidInputError(f"{path} is damaged, or is newer than a record of format {FORMAT}")


def parse(text: str, where: str) -> Any:
    """Return strings, lists and dictionaries. A message about a fault begins with `where`."""
    try:
        return yaml.load(text, _TextLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InvalidInputError(f"{where}{line}: {error.problem}") from None
    except (yaml.YAMLError, RecursionError):
        raise InvalidInputError(f"{where} is not YAML text") from None


class _TextLoader(yaml.BaseLoader):
    """The loader that builds no objects, made to refuse a name that is set twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if (name := str(key.value)) in seen:
                raise yaml.MarkedYAMLError(None, None, f"{name} is set twice", key.start_mark)
            seen.add(name)
        return super().construct_mapping(node, deep)
