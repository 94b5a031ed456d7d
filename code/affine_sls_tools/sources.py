"""The book's sources: where they are, its pages, and the functions that the pages show."""

from __future__ import annotations

import inspect
from collections.abc import Collection
from difflib import get_close_matches
from pathlib import Path
from pkgutil import resolve_name
from textwrap import dedent

import yaml

from affine_sls.errors import InvalidInputError

PACKAGE = Path(__file__).resolve().parent


def root() -> Path:
    """Return the folder that holds `_toc.yml`. A copy that the user is in comes first."""
    own_checkout = PACKAGE.parents[1]  # if the package is in code/
    for folder in (Path.cwd(), *Path.cwd().parents, own_checkout):
        if (folder / "_toc.yml").is_file() and (folder / "book" / "paper").is_dir():
            return folder
    return PACKAGE / "_sources"


def pages(numbered: bool = False) -> list[str]:
    """Return the pages that `_toc.yml` lists, in order, or only those of its `numbered` parts.

    Each is a path from the root, without a suffix.
    """
    contents = yaml.safe_load((root() / "_toc.yml").read_text("utf-8"))
    parts = [part for part in contents.get("parts", []) if part.get("numbered") or not numbered]
    listed = [entry["file"] for part in parts for entry in part["chapters"]]
    return listed if numbered else [contents["root"], *listed]


def chapters() -> dict[str, Path]:
    """Return the notebooks by name, in the book's order, without the assignments."""
    paths = [root() / f"{page}.ipynb" for page in pages() if "/classroom/" not in page]
    return {path.stem: path for path in paths if path.is_file()}


def assignments() -> dict[str, Path]:
    """Return the instructor versions of the assignments by name."""
    return {path.stem: path for path in sorted(root().glob("book/assignments/*.ipynb"))}


def chapter(name: str) -> Path:
    """Return the notebook of the chapter `name`, which may come with its folder or suffix."""
    return chapters()[one_of("chapter", Path(name).stem, chapters())]


def one_of(kind: str, name: str, known: Collection[str]) -> str:
    """Return `name` if it is among the `known` ones. Otherwise raise, and suggest the closest."""
    if name in known:
        return name
    close = get_close_matches(name.lower(), list(known), n=1)
    guess = f"Did you mean {close[0]!r}? " if close else ""
    listed = ", ".join(known)
    raise InvalidInputError(f"there is no {kind} {name!r}. {guess}The {kind}s are: {listed}")


def text(file: str) -> str:
    """Return one of the package's fixed texts."""
    return (PACKAGE / "texts" / file).read_text("utf-8").strip()


def source_of(dotted_names: str) -> str:
    """Return the definitions that a chapter's directive `{source-of} NAME ...` shows.

    They are found by import, so this works in an installed package as it does in a clone.
    """
    try:
        found = [inspect.getsource(resolve_name(name)) for name in dotted_names.split()]
    except (AttributeError, ImportError, OSError, TypeError, ValueError) as error:
        raise InvalidInputError(f"{{source-of}} cannot show {dotted_names}: {error}") from None
    return "\n\n".join(map(dedent, found)).rstrip()  # a method is indented
