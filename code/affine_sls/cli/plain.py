"""Rewrite a chapter's text for plain Jupyter, which knows none of the book's directives."""

from __future__ import annotations

import re
from itertools import count
from typing import Any

from . import sources

_DIRECTIVE = re.compile(
    r"^(?P<fence>:::+|```+)\{(?P<kind>[\w-]+)\} ?(?P<title>[^\n]*)\n"
    r"(?P<options>(?::[\w-]+:[^\n]*\n)*)(?P<body>.*?)^(?P=fence) *$",
    re.MULTILINE | re.DOTALL,
)


def plain_notebook(notebook: Any, install: str | None = None) -> Any:
    """Return `notebook`, changed in place. With `install`, a first cell pip-installs that."""
    from nbformat.v4 import new_code_cell, new_markdown_cell

    exercises, cells = count(1), []
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = plain_text(cell.source, exercises)
        if cell.source or cell.cell_type == "code":
            cells.append(cell)
        caption = cell.metadata.pop("mystnb", {}).get("figure", {}).get("caption")
        if caption:
            cells.append(new_markdown_cell(f"**Figure.** {plain_text(caption, exercises)}"))
    if install:
        lines = ["import importlib.util", "", 'if not importlib.util.find_spec("affine_sls"):']
        cells.insert(1, new_code_cell("\n".join([*lines, f'    %pip install --quiet "{install}"'])))
    notebook.cells = cells
    return notebook


def plain_text(text: str, exercises: count[int]) -> str:
    """Return MyST as ordinary Markdown. Links into the rest of the book become their text."""

    def directive(found: re.Match[str]) -> str:
        kind, title, body = found["kind"], found["title"], found["body"].strip()
        if kind == "solution-end":
            return "---"
        if kind == "solution-start":
            return "**Solution.**"
        if kind == "exercise":
            title = f"Exercise {next(exercises)}" + (f" ({title})" if title else "")
        title = "Solution" if kind == "solution" else title or kind.capitalize()
        if "dropdown" in found["options"]:
            return f"<details>\n<summary><b>{title}</b></summary>\n\n{body}\n\n</details>"
        return f"**{title}.**\n\n{body}" + ("" if kind == "exercise" else "\n\n---")

    text = _DIRECTIVE.sub(directive, text)
    text = re.sub(r"^\([\w-]+\)=\n", "", text, flags=re.MULTILINE)
    text = re.sub(r"(^|[.!?]\s+)\{numref\}`[^`]+`", r"\1The figure", text)
    text = re.sub(r"\{numref\}`[^`]+`", "the figure", text)
    text = re.sub(r"\{cite:([tp])\}`([^`]+)`", _citation, text)
    text = re.sub(r"\{py:\w+\}`~?(?:[\w.]+\.)?(\w+)`", r"`\1`", text)
    text = re.sub(r"\[([^\[\]]+)\]\((?:#[\w-]+|[\w./-]+\.(?:ipynb|md)(?:#[\w-]+)?)\)", r"\1", text)
    # Colab shows mathematics only between dollars.
    return re.sub(r"\\(?:begin|end)\{equation\*\}", "$$", text).strip()


def _citation(found: re.Match[str]) -> str:
    entries = (sources.root() / "book" / "references.bib").read_text(encoding="utf-8").split("\n@")
    cited = []
    for key in found[2].replace(" ", "").split(","):
        entry = next(entry for entry in entries if f"{{{key}," in entry)
        for letter, accented in zip("aou", "äöü", strict=True):
            entry = entry.replace(f'{{\\"{letter}}}', accented)
        fields = dict(re.findall(r"(author|year) = \{([^}]*)\}", entry))
        names = [name.split(",")[0] for name in fields["author"].split(" and ")]
        who = " and ".join(names) if len(names) < 3 else f"{names[0]} et al."
        cited.append(f"{who} ({fields['year']})" if found[1] == "t" else f"{who}, {fields['year']}")
    return "; ".join(cited) if found[1] == "t" else f"({'; '.join(cited)})"
