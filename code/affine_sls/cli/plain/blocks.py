"""MyST's blocks as ordinary Markdown: directives, targets and numbered equations.

markdown-it says on which lines each block stands. Those lines are replaced, and all others stay
as the author wrote them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from textwrap import indent

from markdown_it import MarkdownIt
from markdown_it.token import Token
from mdit_py_plugins.amsmath import amsmath_plugin
from mdit_py_plugins.colon_fence import colon_fence_plugin
from mdit_py_plugins.dollarmath import dollarmath_plugin
from mdit_py_plugins.myst_blocks import myst_block_plugin

from .. import listings
from .inline import plain_inline


@dataclass(frozen=True)
class _Directive:
    """A fence that opens with `{kind} argument`, and may go on with lines `:option: value`."""

    kind: str
    argument: str
    options: dict[str, str]
    body: str


def plain_markdown(myst: str, exercise_numbers: Iterator[int]) -> str:
    """Return MyST as ordinary Markdown. Each exercise takes the next of `exercise_numbers`."""
    lines = myst.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    rewritten: list[str] = []
    done = 0  # the number of lines that have been dealt with
    for block in _parser().parse(myst):
        if block.map is None:
            continue
        first, end = block.map
        if block.type == "amsmath":  # older parsers leave its last line out of the map
            end = first + len(block.content.splitlines())
        replacement = _plain_block(block, "\n".join(lines[first:end]), exercise_numbers)
        if replacement is None:
            continue
        rewritten += lines[done:first]
        if replacement:
            rewritten.append(replacement)
        done = end
    rewritten += lines[done:]
    return "\n".join(rewritten).strip()


def _parser() -> MarkdownIt:
    """Return a parser of the blocks that `_config.yml` enables. Threads cannot share one."""
    parser = MarkdownIt("commonmark")
    parser.use(amsmath_plugin)
    parser.use(colon_fence_plugin)
    parser.use(dollarmath_plugin)
    parser.use(myst_block_plugin)
    return parser


def _plain_block(block: Token, source: str, exercise_numbers: Iterator[int]) -> str | None:
    """Return what takes the place of a block's `source`, or None if that stays."""
    if block.type == "inline":  # the text of a paragraph or a heading
        return plain_inline(source)
    if block.type == "myst_target":
        return ""
    if block.type == "amsmath":  # Colab shows mathematics only between dollars
        return source.replace(r"\begin{equation*}", "$$").replace(r"\end{equation*}", "$$")
    if block.type in ("fence", "colon_fence") and block.info.startswith("{"):
        margin = source.removesuffix(source.lstrip())  # inside a list, a fence is indented
        return indent(_plain_directive(_read_directive(block), exercise_numbers), margin)
    return None


def _read_directive(fence: Token) -> _Directive:
    kind, _, argument = fence.info.removeprefix("{").partition("}")
    lines = fence.content.split("\n")
    options = {}
    while lines and lines[0].startswith(":") and not lines[0].startswith(":::"):
        name, _, value = lines.pop(0).removeprefix(":").partition(":")
        options[name] = value.strip()
    return _Directive(kind, argument.strip(), options, body="\n".join(lines))


def _plain_directive(directive: _Directive, exercise_numbers: Iterator[int]) -> str:
    if directive.kind == listings.DIRECTIVE:
        return _python_block(listings.source_of(directive.argument))
    if directive.kind == "solution-start":
        return "**Solution.**"
    if directive.kind == "solution-end":
        return "---"
    title = _title(directive, exercise_numbers)
    body = plain_markdown(directive.body, exercise_numbers)
    if "dropdown" in directive.options.get("class", "").split():
        return f"<details>\n<summary><b>{title}</b></summary>\n\n{body}\n\n</details>"
    if directive.kind == "exercise":  # no rule sets it off from its solution
        return f"**{title}.**\n\n{body}"
    return f"**{title}.**\n\n{body}\n\n---"


def _title(directive: _Directive, exercise_numbers: Iterator[int]) -> str:
    if directive.kind == "solution":  # its argument is the exercise's label
        return "Solution"
    title = plain_inline(directive.argument)
    if directive.kind == "exercise":
        numbered = f"Exercise {next(exercise_numbers)}"
        return f"{numbered} ({title})" if title else numbered
    return title or directive.kind.capitalize()


def _python_block(code: str) -> str:
    fence = "```"
    while fence in code:  # a docstring may hold a fence of its own
        fence += "`"
    return f"{fence}python\n{code}\n{fence}"
