"""The names, units and sample time of signals, and values that come with names of their own."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _checks as check
from . import tolerances
from .errors import InvalidInputError, warn

Names = Sequence[str] | Mapping[str, str]
KINDS = {"states": "x", "inputs": "u", "disturbances": "d"}


@dataclass(frozen=True, eq=False, init=False)
class Described:
    """The sample time, and the names of the signals with their units."""

    dt: float | None
    states: dict[str, str]
    inputs: dict[str, str]
    disturbances: dict[str, str]  # those that are measured; empty if there are none


def describe(
    owner: Described, arrays: Sequence[Any], dt: float | None, names: Sequence[Names | None]
) -> None:
    """Check and set the description. `names` are those of the states, inputs and disturbances.

    `arrays` has one for each of the three, with a column a signal, or None if there are none.
    """
    if dt is not None:
        dt = check.number("dt", dt)
        if dt <= 0:
            raise InvalidInputError(f"dt must be positive; got {dt}")
    check.store(owner, dt=dt)
    for (kind, letter), array, given in zip(KINDS.items(), arrays, names, strict=True):
        size = 0 if array is None else array.shape[-1]
        # When E or d is added or taken away, `dataclasses.replace` hands on the old names.
        outdated = kind == "disturbances" and isinstance(given, dict) and not (given and size)
        if size == 0 and not (given is None or outdated):
            raise InvalidInputError(f"{kind} names signals, but neither E nor d is given")
        check.store(owner, **{kind: _with_units(kind, None if outdated else given, letter, size)})


def _with_units(argument: str, given: Names | None, letter: str, size: int) -> dict[str, str]:
    names = [given] if isinstance(given, str) else given
    if names is None:
        names = [f"{letter}[{i}]" for i in range(size)]
    units = names if isinstance(names, Mapping) else {}
    if not np.iterable(names) or not all(isinstance(v, str) for v in [*names, *units.values()]):
        raise InvalidInputError(f"{argument} must be names, or a mapping of names to units")
    if not len(names) == len(set(names)) == size:
        raise InvalidInputError(f"{argument} needs {size} different names; got {given!r:.80}")
    return {name: units.get(name, "") for name in names}


def names_of(described: Described) -> dict[str, Any]:
    """Return the keywords that give another plant or trajectory the same names."""
    return {kind: getattr(described, kind) for kind in KINDS}


def titles(described: Described, kinds: Sequence[str] = ("states", "inputs")) -> list[str]:
    """Return "x[0] (level, m)" and the like for each entry of [x; u], for messages."""
    found = []
    for kind in kinds:
        letter, signals = KINDS[kind], getattr(described, kind)
        for i, (name, unit) in enumerate(signals.items()):
            symbol = f"{letter}[{i}]"
            details = f"{name}, {unit}" if unit else name
            found.append(symbol if name == symbol else f"{symbol} ({details})")
    return found


def axis_labels(signals: Mapping[str, str]) -> list[str]:
    """Return "name (unit)" for each signal. A dollar in a name must not start a formula."""
    labels = (f"{name} ({unit})" if unit else name for name, unit in signals.items())
    return [label.replace("$", r"\$") for label in labels]


def labels(value: Any) -> list[str]:
    """Return the names on a DataFrame's columns or a Series' entries; none for anything else."""
    if not hasattr(value, "iloc"):
        return []
    found = list(value.columns if value.ndim == 2 else value.index)
    return found if all(isinstance(label, str) for label in found) else []


def remember(owner: object, **arguments: Any) -> None:
    """Keep the labels of those arguments that have any, to be checked once the plant is known."""
    for name, value in arguments.items():
        if hasattr(value, "iloc") and labels(value):
            check.store(owner, _labels=remembered(owner) | {name: labels(value)})


def remembered(owner: object) -> dict[str, list[str]]:
    """Return the labels that `remember` kept, by argument."""
    return getattr(owner, "_labels", {})


def by_name(argument: str, value: Any, signals: Iterable[str]) -> Any:
    """Return `value` with its entries in the order of `signals`, if both have names."""
    if not hasattr(value, "iloc"):
        return value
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


def names_or_columns(owner: object, tables: Sequence[Any], names: Sequence[Any]) -> list[Any]:
    """Return the `names` of x, u and d. For a missing one, a DataFrame's columns stand in."""
    found = list(names)
    for i, (letter, table) in enumerate(zip(KINDS.values(), tables, strict=True)):
        if names[i] is None and hasattr(table, "columns"):
            columns = labels(table)
            if columns and len(set(columns)) == len(columns):
                found[i] = columns
                remember(owner, **{letter: table})
    return found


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
    if given and own and abs(given - own) > tolerances.SAMPLE_TIME * own:
        warn(
            f"{argument} has the sample time dt = {given:g}, but the controller is for dt = {own:g}"
        )


def _unnamed(names: list[str]) -> bool:
    """Whether these are the names x[0], x[1], ... or u[0], ... that stand in for none."""
    return all(name in (f"x[{i}]", f"u[{i}]", f"d[{i}]") for i, name in enumerate(names))
