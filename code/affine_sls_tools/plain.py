"""Rewrite a chapter for plain Jupyter, which knows none of the book's markup.

The numbers of chapters, figures, equations and exercises are the site's, but are worked out without
Sphinx, which `affine-sls reproduce` does not need. As in LaTeX, this takes two passes: the first
rewrites the blocks and numbers them, and the second rewrites the references.

A folded proof, note or solution becomes a <details> element. A solution with code goes under a
collapsed heading instead, which hides all that comes before the next heading: Jupyter opens a
hidden output whenever its cell runs, but leaves such a heading shut.
"""

from __future__ import annotations

import json
import re
from collections import Counter
from functools import cache
from pathlib import Path
from textwrap import dedent, indent
from typing import Any

from nbformat.v4 import new_markdown_cell
from pybtex.database import parse_file

from affine_sls.companion import CHECK
from affine_sls.errors import InvalidInputError

from . import sources

_SOLUTION = "#### Solution to "
_END = "#### End of the solution"
_CELL_BREAK = "\0"  # in rewritten text, it stands where a new cell begins
_HIDING_TAGS = {"hide-input", "remove-input"}

Names = dict[str, str]  # what each label stands for, such as "Figure 2.1"


def make_plain(notebook: Any, name: str, fold: bool = True) -> None:
    """Rewrite `notebook` in place, with the numbers that the site gives the chapter `name`.

    Its stored outputs are dropped. With `fold`, it also calls `fold_cells`.
    """
    numbers, names = _numbered_pages(sources.root())
    page = _Page(numbers.get(name, ""), dict(names))
    texts = [page.text_of(cell) for cell in notebook.cells]
    cells: list[Any] = []
    for cell, text in zip(notebook.cells, texts, strict=True):
        if cell.cell_type == "code":
            cell.update(outputs=[], execution_count=None)
        if cell.cell_type != "markdown" or "nbgrader" in cell.metadata:
            cells.append(cell)
        for piece in filter(str.strip, _plain_inline(text, page.names).split(_CELL_BREAK)):
            if re.match(r"\s*#{1,4} ", piece) and cells and cells[-1].source == _END:
                cells.pop()  # this heading ends the solution
            cells.append(new_markdown_cell(piece.strip()))
    notebook.cells = cells
    if fold:
        fold_cells(notebook)


def fold_cells(notebook: Any) -> None:
    """Collapse the solutions, and the code of checks and hidden cells but not the parameters."""
    for cell in notebook.cells:
        tags = set(cell.metadata.get("tags", []))
        if cell.source.startswith(_SOLUTION):
            cell.metadata["jp-MarkdownHeadingCollapsed"] = True
        elif "parameters" not in tags and (cell.source.startswith(CHECK) or tags & _HIDING_TAGS):
            cell.metadata["jupyter"] = {"source_hidden": True}


# ---- The first pass: blocks and their numbers

_BLOCK = re.compile(
    r"^(?P<margin> *)(?P<fence>`{3,}|:{3,})(\{(?P<kind>[\w:-]+)\})?(?P<argument>[^`\n]*)\n"
    r"(?P<options>( *:[\w-]+:.*\n)*)(?P<body>(.*\n)*?) *(?P=fence)[`:]* *$"
    r"|(?P<space>\s*)\$\$ *\((?P<label>[^)\s]+)\) *$"  # the end of a numbered equation
    r"|(?P<dollars>\\(begin|end)\{equation\*\})"  # Colab shows mathematics only between dollars
    r"|^(?P<title># )"
    r"|^(\*\*)?(?P<term>.+?)(?:\*\*)?\n: "  # of a definition list
    r"|^(?P<target>\([\w:-]+\)=) *$\n?",
    re.MULTILINE,
)
_REPLACEMENTS = {"dollars": "$$", "term": r"- **\g<term>**\n\n  ", "target": ""}


class _Page:
    """Numbers the blocks of one page after `prefix`, such as "2.", and adds them to `names`."""

    def __init__(self, prefix: str, names: Names) -> None:
        self.prefix, self.names = prefix, names
        self.counts: Counter[str] = Counter()

    def text_of(self, cell: Any) -> str:
        """Return the Markdown that replaces a cell or, if the cell stays, follows it."""
        if "nbgrader" in cell["metadata"]:  # it carries a checksum of its text
            return ""
        if cell["cell_type"] == "markdown":
            return self.plain("".join(cell["source"]))
        figure = cell["metadata"].get("mystnb", {}).get("figure")
        return self._caption(figure.get("caption", ""), figure) if figure else ""

    def plain(self, myst: str) -> str:
        return _BLOCK.sub(self._block, myst).strip()

    def _next(self, kind: str, label: str) -> str:
        self.counts[kind] += 1
        self.names[label] = f"{kind} {self.prefix}{self.counts[kind]}"
        return self.names[label]

    def _caption(self, text: str, options: dict[str, str]) -> str:
        return f"**{self._next('Figure', options.get('name', ''))}.** {text}"

    def _block(self, found: re.Match[str]) -> str:
        if found["label"]:
            _, number = self._next("Equation", found["label"]).split()
            return rf" \tag{{{number}}}{found['space']}$$"
        if found["title"] and self.prefix:
            return f"# {self.prefix} "
        if found.lastgroup in _REPLACEMENTS:
            return found.expand(_REPLACEMENTS[found.lastgroup])
        if found["kind"] in (None, "source-of"):
            return found[0]
        options = dict(re.findall(r":([\w-]+): *(.*)", found["options"]))
        body = self.plain(dedent(found["body"]))
        text = self._directive(found["kind"], found["argument"].strip(), options, body)
        return indent(text, found["margin"])

    def _directive(self, kind: str, title: str, options: dict[str, str], body: str) -> str:
        exercise = f"{{numref}}`{title}`"  # the argument of a solution is its exercise's label
        if kind == "figure":  # its file stays behind in the book
            return f"{self._caption(body, options)} (The book has the picture.)"
        if kind == "exercise":  # a heading, which ends the fold of the solution before it
            name = self._next("Exercise", options.get("label", ""))
            return f"### {name} ({title})\n\n{body}" if title else f"### {name}\n\n{body}"
        if kind in ("solution-start", "solution-end"):
            heading = _END if kind == "solution-end" else _SOLUTION + exercise
            return _CELL_BREAK + heading + _CELL_BREAK + body
        title = f"Solution to {exercise}" if kind == "solution" else title or kind.capitalize()
        if kind in ("solution", "dropdown") or "dropdown" in options.get("class", ""):
            return f"<details>\n<summary><b>{title}</b></summary>\n\n{body}\n\n</details>"
        stop = "" if title.endswith((".", "?", "!")) else "."
        return f"**{title}{stop}**\n\n{body}\n\n---"


@cache
def _numbered_pages(root: Path) -> tuple[dict[str, str], Names]:
    """Return the number of each chapter by its name, as in "2.", and the names of their labels."""
    numbers = {}
    names: Names = {}
    for number, file in enumerate(sources.pages(numbered=True), start=1):
        notebook = root / f"{file}.ipynb"
        page = _Page(f"{number}.", names)
        numbers[notebook.stem] = page.prefix
        if notebook.exists():
            for cell in json.loads(notebook.read_bytes())["cells"]:
                page.text_of(cell)
        else:
            page.plain(notebook.with_suffix(".md").read_text("utf-8"))
    return numbers, names


# ---- The second pass: roles and links
# The pattern also matches escapes, code and mathematics, to pass over them: $[a](b)$ is no link.

_VERBATIM = r"\\.|````.+?````|```.+?```|``.+?``|`[^`]+`|\$\$.+?\$\$|\$[^$]+\$"
_SOURCE = r"(```|:::)\{source-of\} *(?P<functions>[^\n]*)\s*(```|:::)"
_ROLE = r"\{(?P<role>[\w:+-]+)\}`(?P<content>[^`]+)`"
_LINK = rf"\[(?P<text>(?:{_VERBATIM}|\[[^][]*\]|[^][])*+)\]\((?P<address>[^\s)]*)[^)]*\)"
_INLINE = re.compile(f"{_SOURCE}|{_ROLE}|{_LINK}|{_VERBATIM}", re.DOTALL)


def _plain_inline(myst: str, names: Names) -> str:
    """Return the text with its roles and sources written out, and links into the book as text."""

    def rewrite(found: re.Match[str]) -> str:
        if found["functions"]:
            return f"````python\n{sources.source_of(found['functions'])}\n````"
        if found["role"]:
            content = found["content"].replace("\n", " ")
            return _plain_role(found["role"], content, names) or found[0]
        if found["text"] is None:
            return found[0]
        text = _plain_inline(found["text"], names)
        is_internal = re.fullmatch(r"([^:]*\.(ipynb|md))?(#.*)?", found["address"])
        return text if is_internal else found[0].replace(found["text"], text, 1)

    return _INLINE.sub(rewrite, myst)


def _plain_role(role: str, content: str, names: Names) -> str | None:
    """Return the text for {role}`content`, or None if it has no plain form."""
    if role in ("cite:t", "cite:p"):  # Xue and Matni (2021), or (Xue and Matni, 2021)
        form, around = ("{} ({})", "{}") if role == "cite:t" else ("{}, {}", "({})")
        works = [form.format(*_work(key.strip())) for key in content.split(",")]
        return around.format("; ".join(works))
    # The content of any other role is `target`, or `title <target>`.
    title, _, target = map(str.strip, content.removesuffix(">").rpartition("<"))
    if role in ("numref", "eq"):
        if target not in names:
            raise InvalidInputError(f"no chapter has anything numbered with the label {target!r}")
        return names[target] if role == "numref" else f"({names[target].split()[1]})"
    if role.startswith("py:"):
        return f"`{title or target.removeprefix('~').rpartition('.')[2]}`"
    if role in ("term", "ref", "doc"):
        return title or target
    return None


_bibliography = cache(parse_file)


def _work(key: str) -> tuple[str, str]:
    """Return the authors and the year of a work in the book's bibliography."""
    entries = _bibliography(sources.root() / "book/references.bib", encoding="utf-8").entries
    work = entries[sources.one_of("reference", key, entries)]
    names = [p.rich_prelast_names + p.rich_last_names for p in work.persons["author"]]
    surnames = [" ".join(map(str, words)) for words in names]
    authors = f"{surnames[0]} et al." if len(surnames) > 2 else " and ".join(surnames)
    return authors, work.fields["year"]
