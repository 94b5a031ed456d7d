"""The names, units and sample time of signals, and values that come with names of their own."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _checks as check
from ._checks import Array
from .errors import InvalidInputError

Names = Sequence[str] | Mapping[str, str]
KINDS = {"states": "x", "inputs": "u", "disturbances": "d"}
SAMPLE_TIME = 0.01  # jittering clocks differ a little, and a fit cannot tell 1% in a rate
_UNITS_OF_TIME = np.array([1, 60, 3600, 86400])  # in seconds; dt does not say which it is in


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


def full_names(signals: Mapping[str, str]) -> list[str]:
    """Return "name (unit)" for each signal, as plain text."""
    return [f"{name} ({unit})" if unit else name for name, unit in signals.items()]


def axis_labels(signals: Mapping[str, str]) -> list[str]:
    """Return the `full_names` for matplotlib, in which a dollar must not start a formula."""
    return [label.replace("$", r"\$") for label in full_names(signals)]


def labels(value: Any) -> list[str]:
    """Return the names on a DataFrame's columns or a Series' entries; none for anything else."""
    if not hasattr(value, "iloc"):
        return []
    found = list(value.columns if value.ndim == 2 else value.index)
    return found if all(isinstance(label, str) for label in found) else []


def remember(owner: object, **arguments: Any) -> None:
    """Keep those arguments that are pandas objects, for `require_labels`.

    Each is kept with the array that was made of it, since `replace` hands on only that.
    """
    earlier = getattr(owner, "_labelled", {})
    tables = {k: table for k, (made, table) in earlier.items() if arguments.get(k, made) is made}
    tables |= {name: value.copy() for name, value in arguments.items() if hasattr(value, "iloc")}
    if tables or earlier:
        check.store(owner, _labelled={k: (vars(owner).get(k), tables[k]) for k in tables})


def require_labels(owner: object, plant: Described) -> None:
    """Compare the labels that came with a part of a problem, if any did, with the plant's names."""
    for argument, (_, table) in getattr(owner, "_labelled", {}).items():
        on_inputs = argument in ("R", "S", "Hu") or "u_" in argument
        names = list(plant.inputs if on_inputs else plant.states)
        require_names(argument, [] if argument == "h" else labels(table), names)
        require_index(argument, table, plant.dt)


def by_name(argument: str, value: Any, signals: Iterable[str], dt: float | None = None) -> Any:
    """Return `value` with its entries in the order of `signals`, if both have names."""
    if not hasattr(value, "iloc"):
        return value
    require_index(argument, value, dt)
    given, names = labels(value), list(signals)
    if given and set(names) <= set(given):
        return value[names]
    if len(given) == len(names):  # otherwise the check of its size says what is wrong
        require_names(argument, given, names)
    return value


def vector(argument: str, value: Any, signals: Collection[str]) -> Array:
    """Return a checked vector with an entry for each of the `signals`, in their order."""
    return check.vector(argument, by_name(argument, value, signals), len(signals))


def magnitudes(argument: str, value: Any, signals: Collection[str]) -> Array:
    """Like `vector`, for entries that must not be negative. One number stands for all."""
    given = check.flat(argument, by_name(argument, value, signals))
    if (given < 0).any():
        raise InvalidInputError(f"{argument} must not be negative; got {given.min():g}")
    return check.spread(argument, given, len(signals))


def named_columns(table: Any, names: Any) -> tuple[Any, Any]:
    """Return a signal and its names. A DataFrame's columns stand in for missing `names`.

    If they are the `names` in another order, they are sorted. Other names replace them.
    """
    given = labels(table) if hasattr(table, "columns") else []
    if given and names is None and len(set(given)) == len(given):
        return table, given
    if given and isinstance(names, Collection) and sorted(given) == sorted(map(str, names)):
        return table[list(names)], names
    return table, names


def require_alike(
    argument: str, given: Described, own: Described, kinds: Iterable[str] = KINDS
) -> None:
    """Raise if the numbers of signals differ, or names, units or sample times that both state."""
    for kind in kinds:
        theirs, ours = getattr(given, kind), getattr(own, kind)
        if list(theirs.items()) == list(ours.items()):
            continue
        if len(theirs) != len(ours):
            sizes = f"{len(theirs)} {kind}, where {len(ours)} are expected"
            raise InvalidInputError(f"{argument} has {sizes}")
        require_names(argument, list(theirs), list(ours))
        for (name, unit), expected in zip(theirs.items(), ours.values(), strict=False):
            if unit and expected and unit != expected:
                found = f"{argument} has {name} in {unit}, where {expected} is expected"
                raise InvalidInputError(f"{found}. Convert it, or spell the units alike")
    if given.dt and own.dt and not _same_time(given.dt, own.dt):
        raise InvalidInputError(
            f"{argument} has the sample time dt = {given.dt:g}, where {own.dt:g} is expected"
        )


def require_names(argument: str, given: list[str], names: list[str]) -> None:
    """Raise if some position has two different names. A default such as x[0] is no name."""
    for i, pair in enumerate(zip(given, names, strict=False)):
        if len(set(pair) - {f"x[{i}]", f"u[{i}]", f"d[{i}]"}) > 1:
            raise InvalidInputError(
                f"{argument} has the signals {given}, where {names} are expected. Give them the "
                "same names in the same order, or pass numbers without names"
            )


def require_index(argument: str, table: Any, dt: float | None) -> None:
    """Raise if the rows of a pandas object are indexed by times that are not `dt` apart."""
    if not (dt and hasattr(table, "iloc")):
        return
    index = table.index.to_timestamp() if hasattr(table.index, "to_timestamp") else table.index
    if index.dtype.kind not in "mM":
        return
    steps = (index[1:] - index[:-1]).total_seconds().to_numpy()
    matches = _same_time(steps[:, None], dt * _UNITS_OF_TIME)
    if not matches.all(axis=0).any():
        odd = steps[matches.any(axis=1).argmin()]
        raise InvalidInputError(
            f"{argument} has rows that are {odd:g} s apart, but dt is {dt:g}. Resample it to "
            "steps of dt seconds, minutes, hours or days"
        )


def _same_time(given: Any, own: Any) -> Any:
    return abs(given - own) <= SAMPLE_TIME * own
