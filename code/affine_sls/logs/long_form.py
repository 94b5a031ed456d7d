"""Recognise a table with a row for each tag and time, as historians and databases export."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from . import cells, names

_TAGS_SHOWN = 5


@dataclass(frozen=True)
class Column:
    label: str | int  # as pandas knows it
    text: list[str]  # empty for an array of numbers or datetimes
    holds_times: bool
    is_index: bool


def advice(wanted: str, columns: Sequence[Column]) -> str:
    """If the wanted name is a tag in some column, say how to give each tag a column."""
    for i, column in enumerate(columns):
        tags = [tag for tag in dict.fromkeys(column.text) if cells.kind(tag) is None]
        has_time_and_value = len(columns) >= 3
        if has_time_and_value and any(_is_named(tag, wanted) for tag in tags):
            # A value is more likely to follow its tag than to come before it.
            others = [*columns[i + 1 :], *columns[:i]]
            return (
                f"the table is in long form, with the tags {', '.join(tags[:_TAGS_SHOWN])} in its "
                f"column {column.label!r}. read_log takes a pandas DataFrame with a column for "
                "each signal. Load the table as one, as with frame = pandas.read_csv(path), and "
                f"pass {_pivot(column, others)}"
            )
    return ""


def _is_named(tag: str, wanted: str) -> bool:
    forms = (tag, names.without_unit(tag), names.field_name(tag))
    return wanted.casefold() in map(str.casefold, forms)


def _pivot(tag: Column, others: list[Column]) -> str:
    """Return the line of pandas, with the likeliest columns for the time and the value."""
    named_time = [column for column in others if names.says_the_time(str(column.label), "")]
    dated = [column for column in others if column.holds_times]
    hinted = [column for column in others if names.hints_at_time(str(column.label), "")]
    before_tag = others[-1:]
    time = (named_time or dated or hinted or before_tag)[0]

    rest = [column for column in others if column is not time]
    named_value = [column for column in rest if "val" in str(column.label).casefold()]
    numeric = [column for column in rest if _holds_numbers(column)]
    value = (named_value or numeric or rest)[0]

    frame = "frame.reset_index()" if tag.is_index else "frame"
    # Left to itself, pivot keeps the frame's own index.
    index = "" if time.is_index and not tag.is_index else f"index={time.label!r}, "
    return f"{frame}.pivot({index}columns={tag.label!r}, values={value.label!r})"


def _holds_numbers(column: Column) -> bool:
    if column.holds_times:
        return False
    return not column.text or cells.column_kind(cells.first_cells(column.text)) is not None
