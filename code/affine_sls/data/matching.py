"""Make sure that several records hold the same signals, and put them in the same order."""

from __future__ import annotations

from dataclasses import replace

from .. import _labels, tolerances
from ..errors import InvalidInputError, warn
from ..paper.system import Trajectory


def alike(runs: list[Trajectory]) -> list[Trajectory]:
    """Return the records with the same signals in the same columns, under the same names."""
    _require_same_sizes(runs)
    descriptions = {
        (*run.states.items(), *run.inputs.items(), *run.disturbances.items()) for run in runs
    }
    if len(descriptions) == 1:
        return runs  # as they are, since a copy of long records is costly
    states, of_x = _match("states", "x", runs)
    inputs, of_u = _match("inputs", "u", runs)
    disturbances, of_d = _match("disturbances", "d", runs)
    return [
        replace(
            run,
            x=run.x[:, of_x[i]],
            u=run.u[:, of_u[i]],
            d=None if run.d is None else run.d[:, of_d[i]],
            states=states,
            inputs=inputs,
            disturbances=disturbances,
        )
        for i, run in enumerate(runs)
    ]


def _require_same_sizes(runs: list[Trajectory]) -> None:
    sizes = {(run.x.shape[1], run.u.shape[1]) for run in runs}
    if len(sizes) != 1:
        raise InvalidInputError(
            "data must hold at least one record, all with the same numbers of states and "
            f"inputs; got {sorted(sizes)}"
        )
    counts = {len(run.disturbances) for run in runs}
    if len(counts) != 1:
        raise InvalidInputError(
            f"data must have the same number of disturbances d in each record; got {sorted(counts)}"
        )


def common_sample_time(runs: list[Trajectory]) -> float | None:
    """Return the sample time of those records that have one."""
    times = [run.dt for run in runs if run.dt is not None]
    if not times:
        return None
    if max(times) > min(times) * (1 + tolerances.SAMPLE_TIME):
        raise InvalidInputError(
            f"data mixes the sample times {min(times):.6g} and {max(times):.6g}; "
            f"they must agree within {tolerances.SAMPLE_TIME:.0%}"
        )
    return times[0]


def _match(
    kind: str, letter: str, runs: list[Trajectory]
) -> tuple[dict[str, str], list[list[int]]]:
    """Return the signals' common names and units, and the columns that hold them in each record."""
    described: list[dict[str, str]] = [getattr(run, kind) for run in runs]
    from_columns = any(letter in _labels.remembered(run) for run in runs)
    defaults = [f"{letter}[{i}]" for i in range(len(described[0]))]
    common = list(defaults)
    units: dict[str, str] = {}
    columns = []
    for number, signals in enumerate(described):
        names = list(signals)
        if set(names) == set(common):
            columns.append([names.index(name) for name in common])
        else:
            merged = _merged(common, names, defaults)
            if merged is None:
                conflict = (
                    f"data[{number}] has the {kind} {names}, but the records before it have "
                    f"{common}. If they are the same signals, give them the same names"
                )
                # The columns of a DataFrame may never have been meant as names.
                if not from_columns:
                    raise InvalidInputError(conflict)
                warn(f"{conflict}. They are joined by position")
            common = merged or common
            columns.append(list(range(len(names))))
        for name, unit in signals.items():
            if unit and units.setdefault(name, unit) != unit:
                warn(
                    f"data[{number}] has {name} in {unit}, but an earlier record has it in "
                    f"{units[name]}. The numbers are joined as they are: convert them if need be",
                )
    return {name: units.get(name, "") for name in common}, columns


def _merged(first: list[str], second: list[str], defaults: list[str]) -> list[str] | None:
    """Return a name for each column, or None if the lists conflict. A default name gives way."""
    merged = []
    for one, other, default in zip(first, second, defaults, strict=True):
        given = {one, other} - {default}
        if len(given) > 1:
            return None
        merged.append(given.pop() if given else default)
    return merged if len(set(merged)) == len(merged) else None
