"""Will a record do for control? The answer, tested on a part of it that no choice has seen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, Literal

import numpy as np

from . import _arrays as check
from . import validation
from ._arrays import Array
from .errors import DataError
from .predictors import METHODS
from .records import Records
from .system import Trajectory

SEEN = 0.7  # the share of the record that may be used for fitting and choosing


@dataclass(frozen=True, eq=False)
class Assessment:
    """What `assess` found. Printed, it is a short report.

    Attributes
    ----------
    samples : int
    verdict : {"exact", "noisy", "insufficient"}
    singular_values : ndarray
        Of the normalised ``[H_1(x); H(u); 1]``, relative to the largest.
    rank : int
        How many of them count. All must.
    advice : list of str
        Why the record will not do, or what to beware of, and what experiment to run.
    method : str or None
        For `DataDrivenSLS`, as is `past`.
    past : int or None
    prediction_rmse : float or None
        The error T steps ahead, over all states, on the last 30% of the record. None if that
        part or the rest is too short.
    hold_rmse : float or None
        The same for holding the last value.
    """

    samples: int
    verdict: str
    singular_values: Array
    rank: int
    advice: list[str]
    method: str | None = None
    past: int | None = None
    prediction_rmse: float | None = None
    hold_rmse: float | None = None
    _horizon: int = field(default=0, repr=False)
    _states: dict[str, str] = field(default_factory=dict, repr=False)
    _curves: dict[str, Array] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        values = [f"{v:.2g}" if v > 1e-12 else "0" for v in self.singular_values]
        shown = values if len(values) < 9 else [*values[:3], "...", *values[-5:]]
        lines = [f"verdict: {self.verdict}", f"samples: {self.samples}"]
        lines += [f"rank: {self.rank} of {len(values)}", f"singular values: {' '.join(shown)}"]
        if self.method is not None:
            lines.append(f'use: method="{self.method}", past={self.past}')
        if self.prediction_rmse is not None and self.hold_rmse is not None:
            tiny = self.prediction_rmse < 1e-7 * self.hold_rmse
            error = "rounding only" if tiny else f"{self.prediction_rmse:.3g}"
            lines.append(f"RMS error {self._horizon} steps ahead, on the last 30%: {error}")
            lines.append(f"RMS error of holding the last value: {self.hold_rmse:.3g}")
        return "\n".join(lines + [f"{note}." for note in self.advice])


def assess(
    data: Trajectory | Sequence[Trajectory], horizon: int, past: int | Literal["auto"] = "auto"
) -> Assessment:
    """Say whether data will do for `DataDrivenSLS` at this horizon, and with what settings.

    Examples
    --------
    >>> from affine_sls import examples, record_data
    >>> assess(record_data(examples.swing_plant(), 10), horizon=10).verdict
    'exact'
    """
    records, T = Records(data), check.count("horizon", horizon)
    pasts, (values, rank) = validation.pasts(past), records.singular_values(T)
    found: dict[str, Any] = {"samples": sum(len(x) for x, _ in records.stretches), "_horizon": T}
    found |= {"singular_values": values, "rank": rank, "_states": records.described.states}
    try:
        whole = validation.choose(records, T, METHODS, pasts)
    except DataError as refusal:
        return Assessment(
            **found, verdict="insufficient", advice=[f"The {str(refusal).removeprefix('the ')}"]
        )
    found |= {"verdict": "exact" if whole.exact else "noisy", "advice": list(whole.notes)}
    found |= {"method": whole.method, "past": whole.predictor.past}
    split = int(SEEN * found["samples"])
    try:
        early = Records(_between(records, 0, split))
        choice = validation.choose(early, T, METHODS, pasts)
        k, n = choice.predictor.past, records.n
        late = Records(_between(records, max(0, split - k), found["samples"]))
        late.scaling = early.scaling
        windows = validation.sample(late, k + T + 1)
    except DataError:
        found["advice"].append(
            "Predictions were not tested: the first 70% will not do alone, or the rest is too short"
        )
        return Assessment(**found)
    measured, held, predicted = (
        early.scaling.restore(w[:, :n])
        for w in (windows[:, -1], windows[:, k], choice.predictor.predict(windows)[:, -1])
    )
    error, hold = (float(np.sqrt(np.mean((guess - measured) ** 2))) for guess in (predicted, held))
    if choice.exact == whole.exact:
        found |= {"method": choice.method, "past": k}
    if not whole.exact and not error < hold:
        found["advice"].append(
            "On the last 30% it predicts no better than holding the last value. "
            "Record for longer, with larger random steps"
        )
    curves = {"measured": measured, "predicted": predicted, "held": held}
    return Assessment(**found, prediction_rmse=error, hold_rmse=hold, _curves=curves)


def _between(records: Records, start: int, stop: int) -> list[Trajectory]:
    """Return rows `start` to `stop` of the stretches laid end to end, still as stretches."""
    offsets = accumulate((len(x) for x, _ in records.stretches), initial=0)
    cuts = [slice(max(0, start - at), max(0, stop - at)) for at in offsets]
    parts = [
        Trajectory(x[cut], u[cut])
        for (x, u), cut in zip(records.stretches, cuts, strict=False)
        if len(x[cut])
    ]
    if not parts:
        raise DataError("no samples")
    return parts
