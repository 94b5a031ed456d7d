"""A chapter's parameters: their defaults, and a user's values checked against them.

papermill only warns of a misspelt name and checks no type, so both are done here. Values are
read as text and take the type of the default. YAML's own guesses, by which 1e-3 is a string
and 010 is eight, never come into it.
"""

from __future__ import annotations

import ast
import json
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from ..._checks import count
from ...errors import InvalidInputError
from ...logs.encoding import decode
from ..sources import unknown

MAX_FILE_BYTES = 1_000_000
_MAX_NUMBERS = 500_000  # aliases let a small file stand for any number of them
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
# Unicode's control characters, line and paragraph breaks, and bytes that could not be decoded.
_NOT_IN_A_LINE = {"Cc", "Zl", "Zp", "Cs"}
# The least value of each parameter that counts something. A name means the same in every chapter.
LEAST = {
    "hold": 1,
    "horizon": 1,
    "kick_step": 0,
    "minutes": 1,
    "n_inputs": 1,
    "n_states": 1,
    "runs": 1,
    "samples": 0,
    "seed": 0,
    "seeds": 1,
    "sizes": 1,
    "starts": 1,
    "steps": 1,
}


def defaults(notebook: Path) -> dict[str, Any]:
    """Return the values in the cell tagged `parameters`."""
    return {name: value for name, (value, _) in _declared(notebook).items()}


def _declared(notebook: Path) -> dict[str, tuple[Any, Any]]:
    """Return each default, and a value of its type. A list holds numbers, unless annotated."""
    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    cell = next(cell for cell in cells if "parameters" in cell["metadata"].get("tags", []))
    lines: list[Any] = ast.parse("".join(cell["source"])).body
    found = {}
    for line in lines:
        value, annotated = ast.literal_eval(line.value), isinstance(line, ast.AnnAssign)
        words = annotated and ast.unparse(line.annotation) == "list[str]"
        found[(line.target if annotated else line.targets[0]).id] = value, [""] if words else value
    return found


def resolve(notebooks: Sequence[Path], given: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return all parameters of each chapter. A given value goes to each chapter that has it."""
    settings = [_declared(notebook) for notebook in notebooks]
    known = {name: None for values in settings for name in values}
    for name in given:
        if name not in known:
            raise InvalidInputError(unknown("parameter", name, known))
    return [
        {
            name: _typed(name, given[name], kind) if name in given else value
            for name, (value, kind) in values.items()
        }
        for values in settings
    ]


def check_counts(values: Mapping[str, Any]) -> None:
    """Refuse a count that is too small, on which a chapter would stop with some obscure error."""
    for name, value in values.items():
        if name not in LEAST:
            continue
        if not isinstance(value, list):
            count(name, value, LEAST[name])
        elif not value:
            raise InvalidInputError(f"{name} needs at least one entry")
        else:
            for entry in value:
                count(f"each of {name}", entry, LEAST[name])


def read(path: Path) -> dict[str, Any]:
    """Return the mapping in a YAML or JSON file, with every value still text."""
    with path.open("rb") as file:
        raw = file.read(MAX_FILE_BYTES + 1)
    if len(raw) > MAX_FILE_BYTES:
        raise InvalidInputError(f"{path} is larger than the limit of {MAX_FILE_BYTES:,} bytes")
    if not raw.strip():
        raise InvalidInputError(f"{path} is empty")
    content = _load(decode(raw).replace("\t", "  "), str(path)) or {}
    if not isinstance(content, dict):
        raise InvalidInputError(f"{path} must hold lines of the form `name: value`")
    return content


class _Loader(yaml.BaseLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(None, None, f"{key.value} is set twice", key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def _load(text: str, where: str) -> Any:
    try:
        return yaml.load(text, _Loader)  # it builds only strings, lists and dictionaries
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InvalidInputError(f"{where}{line}: {error.problem}") from None
    except (yaml.YAMLError, RecursionError):
        raise InvalidInputError(f"{where} is not YAML text") from None


def _typed(name: str, value: Any, default: Any) -> Any:
    """Return `value`, which is text or lists of text, as the type of `default`."""
    if isinstance(default, list):
        value = _load(value, f"parameter {name}") if isinstance(value, str) else value
        if not isinstance(value, list | str):
            raise _wrong(name, "a list such as [1, 2]", value or "")
        value = value if isinstance(value, list) else [value]
        while isinstance(default, list):
            default = default[0] if default else 0.0
        return _entries(name, value, default, iter(range(_MAX_NUMBERS)))
    if isinstance(default, str):
        if not isinstance(value, str):
            raise _wrong(name, "text", value)
        # Text is a name or a path. It goes into labels, messages and the headers of tables.
        if any(unicodedata.category(letter) in _NOT_IN_A_LINE for letter in value):
            raise _wrong(name, "one line of text, without control characters", value)
        return value
    text = value.strip().lower() if isinstance(value, str) else ""
    if isinstance(default, bool):
        if text not in _TRUTH:
            raise _wrong(name, "true or false", value)
        return _TRUTH[text]
    try:
        number = float(re.sub(r"^([+-]?)\.inf$", r"\1inf", text))
    except ValueError:
        number = math.nan
    if isinstance(default, int):
        if not number.is_integer():
            raise _wrong(name, "a whole number", value)
        return int(text) if text.isdecimal() else int(number)
    if math.isnan(number):
        raise _wrong(name, "a number" + (", with a decimal point" if "," in text else ""), value)
    return number


def _entries(name: str, value: Any, default: Any, budget: Any, depth: int = 0) -> Any:
    if depth > 3 or next(budget, None) is None:
        raise InvalidInputError(f"parameter {name} has too many entries, or is nested too deeply")
    if isinstance(value, list):
        return [_entries(name, entry, default, budget, depth + 1) for entry in value]
    return _typed(f"{name} (each entry)", value, default)


def _wrong(name: str, needed: str, value: Any) -> InvalidInputError:
    found = repr(value[:60]) if isinstance(value, str) else f"a {type(value).__name__}"
    return InvalidInputError(f"parameter {name} must be {needed}; got {found}")
