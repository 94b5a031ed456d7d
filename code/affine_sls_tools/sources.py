"""The book's sources: where they are, its pages, and the functions that the pages show."""

from __future__ import annotations

import inspect
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path
from pkgutil import resolve_name
from textwrap import dedent
from typing import NamedTuple

import yaml

from affine_sls.errors import InvalidInputError


def root() -> Path:
    """Return the folder that holds `_toc.yml`. A copy that the user is in comes first."""
    package = Path(__file__).resolve().parent
    own_checkout = package.parents[1]  # if the package is in code/
    for folder in (Path.cwd(), *Path.cwd().parents, own_checkout):
        if (folder / "_toc.yml").is_file() and (folder / "book" / "paper").is_dir():
            return folder
    return package / "_sources"


class Page(NamedTuple):
    file: str  # from the root, without a suffix
    is_numbered: bool


def pages() -> list[Page]:
    """Return what `_toc.yml` lists, in order, beginning with the opening page."""
    contents = yaml.safe_load((root() / "_toc.yml").read_text(encoding="utf-8"))
    listed = [Page(contents["root"], is_numbered=False)]
    for part in contents.get("parts", []):
        is_numbered = bool(part.get("numbered"))
        listed += [Page(entry["file"], is_numbered) for entry in part["chapters"]]
    return listed


def chapters() -> dict[str, Path]:
    """Return the notebooks by name, in the book's order."""
    folder = root()
    _opening, *others = pages()
    notebooks = {}
    for page in others:
        path = folder / f"{page.file}.ipynb"
        is_assignment = path.parent.name == "classroom"
        if path.is_file() and not is_assignment:
            notebooks[path.stem] = path
    return notebooks


def assignments() -> dict[str, Path]:
    """Return the instructor versions of the assignments by name."""
    return {path.stem: path for path in sorted(root().glob("book/assignments/*.ipynb"))}


def chapter(name: str) -> Path:
    """Return the notebook of the chapter `name`, which may come with its folder or suffix."""
    known = chapters()
    key = Path(name).name.removesuffix(".ipynb")
    if key not in known:
        raise InvalidInputError(unknown("chapter", name, known))
    return known[key]


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Return the message for a name that is not among the known ones."""
    names = list(known)
    close = get_close_matches(name.lower(), names, n=1)
    guess = f"Did you mean {close[0]!r}? " if close else ""
    return f"there is no {kind} {name!r}. {guess}The {kind}s are: {', '.join(names)}"


# ---- The source of the library's functions, for a chapter that shows them.
#
# A chapter names them in a fence with an empty body:
#
#     ```{source-of} affine_sls.paper.response.closed_loop_response
#     ```
#
# They are found by import, so this works in an installed package as it does in a clone.

DIRECTIVE = "source-of"


def source_of(dotted_names: str) -> str:
    """Return the definitions of the functions or classes whose names spaces separate."""
    definitions = [_definition(name) for name in dotted_names.split()]
    if not definitions:
        raise InvalidInputError(f"{{{DIRECTIVE}}} needs the dotted name of a function")
    return "\n\n\n".join(definitions)


def _definition(dotted_name: str) -> str:
    try:
        source = inspect.getsource(resolve_name(dotted_name))
    except (AttributeError, ImportError, OSError, TypeError, ValueError) as error:
        raise InvalidInputError(f"{{{DIRECTIVE}}} cannot show {dotted_name}: {error}") from None
    return dedent(source).rstrip()  # a method is indented
