"""Signals that carry names, as pandas objects do, are never read by position in silence."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

from .errors import warn

# Sample times estimated from jittering clocks differ a little. A mismatch of 1% changes the
# plant's rates by 1%, which is less than a fit to measured data can tell.
SAMPLE_TIME_TOLERANCE = 0.01


def labels(value: Any) -> list[str]:
    """Return the names on a DataFrame's columns or a Series' entries; none for anything else."""
    if not hasattr(value, "iloc"):
        return []
    found = list(value.columns if value.ndim == 2 else value.index)
    return found if all(isinstance(label, str) for label in found) else []


def labels_of(**arguments: Any) -> dict[str, list[str]]:
    """Return the labels of each argument that has any, to be checked once the plant is known."""
    return {name: labels(value) for name, value in arguments.items() if labels(value)}


def by_name(argument: str, value: Any, signals: Iterable[str]) -> Any:
    """Return `value` with its entries in the order of `signals`, if both have names."""
    given, names = labels(value), list(signals)
    if not given or _unnamed(names):
        return value
    if set(names) <= set(given):
        return value[names]
    if len(given) == len(names):  # otherwise the check of its size says what is wrong
        warn(f"{argument} is labelled {given}, but the signals are {names}. It is read by position")
    return value


def columns_by_name(table: Any, names: Any) -> Any:
    """Return a DataFrame in the order of `names`, if its columns have them. Others rename it."""
    given = labels(table) if hasattr(table, "columns") else []
    if given and isinstance(names, Collection) and sorted(given) == sorted(map(str, names)):
        return table[list(names)]
    return table


def warn_of_order(argument: str, given: Iterable[str], signals: Iterable[str]) -> None:
    """Warn if a name stands in one place in `given` and in another in `signals`."""
    given, names = list(given), list(signals)
    if _unnamed(given) or _unnamed(names):
        return
    if any(name in names and names.index(name) != i for i, name in enumerate(given)):
        warn(
            f"{argument} has the signals in the order {given}, but the controller has {names}. "
            "They are read by position, so put them in the same order"
        )


def warn_of_sample_time(argument: str, given: float | None, own: float | None) -> None:
    """Warn if two sample times are both known, and differ."""
    if given and own and abs(given - own) > SAMPLE_TIME_TOLERANCE * own:
        warn(
            f"{argument} has the sample time dt = {given:g}, but the controller is for dt = {own:g}"
        )


def _unnamed(names: list[str]) -> bool:
    """Whether these are the names x[0], x[1], ... or u[0], ... that stand in for none."""
    return all(name in (f"x[{i}]", f"u[{i}]") for i, name in enumerate(names))
