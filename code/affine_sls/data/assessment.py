"""Will a record do for control? The answer, tested on a part of it that no choice has seen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from .. import _checks as check
from .. import tolerances
from .._checks import Array
from ..errors import DataError
from ..paper.system import Trajectory
from . import advice, choice, memory
from .choice import Choice, Errors, Findings
from .predictors import Predictor
from .records import Records
from .sample import Sample
from .validation import rms

SEEN = 0.7  # the share of the record that may be used for fitting and choosing
_MOST_SHOWN = 8  # singular values in the report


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
    mean_rmse : float or None
        The same for predicting the mean of the first 70%.
    by_signal : dict or None
        For each state's name, its own "prediction_rmse", "hold_rmse" and "mean_rmse".
    feedback : bool or None
        Whether the inputs were found to respond to the noise. None if the record cannot tell:
        it is exact or too short, or an input may act within its own row.
    dither_suffices : bool or None
        Whether the inputs move enough on their own to show their effect. None without feedback.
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
    mean_rmse: float | None = field(default=None, kw_only=True)
    by_signal: dict[str, dict[str, float]] | None = field(default=None, kw_only=True)
    feedback: bool | None = field(default=None, kw_only=True)
    dither_suffices: bool | None = field(default=None, kw_only=True)

    def __str__(self) -> str:
        values = [
            f"{value:.2g}" if value > tolerances.NEGLIGIBLE else "0"
            for value in self.singular_values
        ]
        shown = values if len(values) <= _MOST_SHOWN else [*values[:3], "...", *values[-5:]]
        lines = [
            f"verdict: {self.verdict}",
            f"samples: {self.samples}",
            f"rank: {self.rank} of {len(values)}",
            f"singular values: {' '.join(shown)}",
        ]
        if self.method is not None:
            lines.append(f'use: method="{self.method}", past={self.past}')
        lines += self._error_lines()
        lines += [f"{note}." for note in self.advice]
        return "\n".join(lines)

    def _error_lines(self) -> list[str]:
        if self.prediction_rmse is None or self.hold_rmse is None:
            return []
        error = _shown(self.prediction_rmse, self.hold_rmse)
        lines = [
            f"RMS error {self._horizon} steps ahead, on the last 30%: {error}",
            f"RMS error of holding the last value: {self.hold_rmse:.3g}",
        ]
        if self.mean_rmse is not None:
            lines.append(f"RMS error of predicting the mean: {self.mean_rmse:.3g}")
        if self.by_signal is not None and len(self.by_signal) > 1:
            for name, errors in self.by_signal.items():
                unit = self._states.get(name)
                title = f"{name} ({unit})" if unit else name
                lines.append(
                    f"  {title}: {_shown(errors['prediction_rmse'], errors['hold_rmse'])}; "
                    f"holding {errors['hold_rmse']:.3g}; the mean {errors['mean_rmse']:.3g}"
                )
        return lines


def assess(
    data: Trajectory | Sequence[Trajectory], horizon: int, past: int | Literal["auto"] = "auto"
) -> Assessment:
    """Say whether data will do for `DataDrivenSLS` at this horizon, and with what settings.

    On a terminal it shows its progress.

    Examples
    --------
    >>> from affine_sls import examples, record_data
    >>> assess(record_data(examples.swing_plant(), 10), horizon=10).verdict
    'exact'
    """
    from tqdm import tqdm

    records = Records(data)
    horizon = check.count("horizon", horizon)
    asked = memory.requested(past)
    with tqdm(desc="assess", total=3, leave=False, disable=None) as bar:
        report = _rank_report(records, horizon)
        bar.update()
        try:
            whole = choice.examine(records, horizon, "auto", asked)
        except DataError as refusal:
            reason = str(refusal)
            return replace(report, advice=[reason[0].upper() + reason[1:]])
        bar.update()
        return _with_predictions(_with_findings(report, whole), whole)


def _rank_report(records: Records, horizon: int) -> Assessment:
    """Return the report on a record that is not yet shown to suffice."""
    values, rank = records.singular_values(horizon)
    rows = sum(len(x) for x, _ in records.stretches)
    states = records.described.states
    return Assessment(rows, "insufficient", values, rank, [], _horizon=horizon, _states=states)


def _with_findings(report: Assessment, whole: Findings) -> Assessment:
    """Add the verdict, and what was found of feedback."""
    report = replace(report, verdict="exact" if whole.exact else "noisy")
    if whole.feedback is not None and whole.feedback.certain:
        return replace(report, feedback=True, dither_suffices=not whole.feedback.starved)
    if whole.feedback is None and whole.later is not None:
        return replace(report, feedback=False)
    return report


def _with_predictions(report: Assessment, whole: Findings) -> Assessment:
    """Choose a predictor on the first part of the record, and add its errors on the rest."""
    split = int(SEEN * report.samples)
    try:
        seen = _between(whole.records, 0, split)
        early = choice.examine(seen, whole.horizon, "auto", whole.asked)
        chosen = choice.choose(early, "auto", progress=True)
        unseen = _between(whole.records, split - chosen.predictor.past, report.samples)
        curves = _curves(chosen.predictor, seen, unseen, whole.horizon)
    except DataError:
        report = _with_choice(report, whole, whole, choice.choose(whole, "auto", progress=True))
        note = (
            "Predictions were not tested: the first 70% will not do alone, or the rest is too short"
        )
        return replace(report, advice=[*report.advice, note])

    if early.exact == whole.exact:
        report = _with_choice(report, whole, early, chosen)
    else:
        # The record stops being exact, so the advice for its first part would be wrong for it.
        report = _with_choice(report, whole, whole, choice.choose(whole, "auto", progress=True))

    errors = Errors(
        prediction=rms(curves["predicted"] - curves["measured"]),
        hold=rms(curves["held"] - curves["measured"]),
        mean=rms(_mean_state(seen) - curves["measured"]),
    )
    rival = None if whole.exact else advice.unbeaten_guess(whole, errors)
    if rival is not None:
        note = f"On the last 30%, {rival} does as well. Record for longer, with larger random steps"
        report = replace(report, advice=[*report.advice, note])
    return replace(_with_errors(report, errors), _curves=curves)


def _with_choice(
    report: Assessment, whole: Findings, basis: Findings, chosen: Choice
) -> Assessment:
    """Add the settings that were chosen from `basis`, and the advice that goes with them."""
    notes = []
    if not whole.exact:
        notes = advice.on_the_record(whole, chosen) + advice.on_the_past(basis, chosen)
    return replace(report, method=chosen.method, past=chosen.predictor.past, advice=notes)


def _with_errors(report: Assessment, errors: Errors) -> Assessment:
    by_signal = {
        name: {
            "prediction_rmse": float(errors.prediction[i]),
            "hold_rmse": float(errors.hold[i]),
            "mean_rmse": float(errors.mean[i]),
        }
        for i, name in enumerate(report._states)
    }
    return replace(
        report,
        prediction_rmse=float(rms(errors.prediction)),
        hold_rmse=float(rms(errors.hold)),
        mean_rmse=float(rms(errors.mean)),
        by_signal=by_signal,
    )


def _curves(predictor: Predictor, seen: Records, unseen: Records, horizon: int) -> dict[str, Array]:
    """Return the unseen states as measured, as predicted a horizon earlier, and as held since."""
    past, n = predictor.past, seen.n
    sample = Sample(unseen, past, horizon, seen.scaling)  # the predictor works in those units
    windows = sample.windows(sample.having(past, horizon), past, horizon)
    if len(windows) == 0:
        raise DataError("no window to test on")
    return {
        "measured": seen.scaling.restore(windows[:, -1, :n]),
        "predicted": seen.scaling.restore(predictor.predict(windows)[:, -1, :n]),
        "held": seen.scaling.restore(windows[:, past, :n]),
    }


def _mean_state(records: Records) -> Array:
    total = np.sum([x.sum(axis=0) for x, _ in records.stretches], axis=0)
    return np.asarray(total / sum(len(x) for x, _ in records.stretches))


def _between(records: Records, start: int, stop: int) -> Records:
    parts = records.between(start, stop)
    if not parts:
        raise DataError("no samples")
    return Records(parts)


def _shown(error: float, hold: float) -> str:
    return "rounding only" if error < tolerances.EXACT_PREDICTION * hold else f"{error:.3g}"


def tested_predictions(report: Assessment) -> tuple[dict[str, Array], dict[str, str], int]:
    """Return the curves behind the report's errors, the states' names and units, and T."""
    return report._curves, report._states, report._horizon
