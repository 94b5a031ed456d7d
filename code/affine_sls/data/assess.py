"""Will a record do for control, and with which predictor? The tests, the choice and the advice."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import fdtrc

from .. import _checks as check
from .. import tolerances
from .._checks import Array
from .._names import full_names
from ..errors import DataError
from ..paper.system import Trajectory
from .predictors import (
    PASTS,
    Candidate,
    Regression,
    cross_validate,
    least_exact_past,
    longest_past,
)
from .records import MOST_INSTANTS, NOISE, Records, regression_qr, unknowns

SEEN = 0.7  # the share of the record that may be used for fitting and choosing
_ERRORS = ("prediction_rmse", "hold_rmse", "mean_rmse")
_ROUNDING_ONLY = 1e-7  # an error this small beside that of holding is reported as rounding
_AS_GOOD = 0.95  # a guess whose error a predictor cuts by less than 5% does as well
_MUCH_BETTER = 1.25  # a ratio of errors that is worth telling the user about
_WEAK = 0.025  # an input pattern this small beside the input itself is hardly there
_SIGNIFICANCE = 1e-3  # the chance with which a test may mistake noise for a pattern
_LEAST_T_STATISTIC = 10  # standard errors: an effect is then known to about a tenth
_LEAST_DITHER = 0.01  # of the input's spread; rounding a log can leave nearly this much
_MOSTLY_EXPLAINED = 0.5  # of the spread is left when 3/4 of the variance is explained
_GAIN_UNDER_FEEDBACK = 1.02  # too short a past then biases the fit, however well it predicts
_LEADS = (2, 4, 8, 16, 32)  # later inputs in the test for feedback: some controllers answer late
_CONTROLLER_ORDER = 4  # how many samples a controller may remember; a filtered PID needs fewer


class Holdout(NamedTuple):
    """The test of a predictor on the last 30% of a record, in the user's units."""

    curves: list[Array]  # the states as measured, as predicted a horizon earlier, and as held since
    errors: Array  # a row for each state, and a column for each of `_ERRORS`
    states: dict[str, str]
    horizon: int

    def lines(self) -> Iterator[str]:
        """Yield the errors over all states and then, if there are several, those of each."""
        error, hold, mean = _rms(self.errors)
        yield f"RMS error {self.horizon} steps ahead, on the last 30%: {_shown(error, hold)}"
        yield f"RMS error of holding the last value: {hold:.3g}"
        yield f"RMS error of predicting the mean: {mean:.3g}"
        if len(self.states) > 1:
            for name, (error, hold, mean) in zip(full_names(self.states), self.errors, strict=True):
                yield f"  {name}: {_shown(error, hold)}; holding {hold:.3g}; the mean {mean:.3g}"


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
        Why the data are insufficient, or what to beware of, and what experiment to run.
    method : str or None
        For `DataDrivenSLS`, as is `past`.
    past : int or None
    prediction_rmse : float or None
        The error T steps ahead, over all states, on the last 30% of the data. None if that
        part or the rest is too short.
    hold_rmse : float or None
        The same for holding the last value.
    mean_rmse : float or None
        The same for predicting the mean of the first 70%.
    by_signal : dict or None
        For each state's name, its own "prediction_rmse", "hold_rmse" and "mean_rmse".
    feedback : bool or None
        Whether the inputs were found to respond to the noise. None if the data cannot show it:
        it is exact or too short, or an input may act within its own row.
    dither_suffices : bool or None
        Whether the inputs move enough on their own to show their effect. None without feedback.
        Without feedback, the advice still judges the dither of an input if x and d explain over 3/4
        of its variance.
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
    _: KW_ONLY
    mean_rmse: float | None = None
    by_signal: dict[str, dict[str, float]] | None = None
    feedback: bool | None = None
    dither_suffices: bool | None = None
    _holdout: Holdout | None = field(default=None, repr=False)

    def __str__(self) -> str:
        values = [f"{v if v > tolerances.NEGLIGIBLE else 0:.2g}" for v in self.singular_values]
        shown = [*values[:3], "...", *values[-5:]] if values[3:-5] else values
        lines = [f"verdict: {self.verdict}", f"samples: {self.samples}"]
        lines += [f"rank: {self.rank} of {len(values)}", f"singular values: {' '.join(shown)}"]
        if self.method is not None:
            lines.append(f'use: method="{self.method}", past={self.past}')
        if self._holdout:
            lines += self._holdout.lines()
        return "\n".join(lines + [f"{note}." for note in self.advice])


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
    records, horizon = Records(data), check.count("horizon", horizon)
    asked, notes = requested_past(past), records.drop_outliers()  # the report's own list
    report = Assessment(records.rows, "insufficient", *records.singular_values(horizon), notes)
    try:
        whole = Study(records, horizon, "auto", asked)
    except DataError as refusal:
        return replace(report, advice=[str(refusal)[0].upper() + str(refusal)[1:], *notes])

    try:
        early, test = _holdout_test(whole)
        report = _with_errors(report, test)
    except DataError:
        early = whole
        notes.append("Predictions were not tested: the first 70% or the rest is too short or poor")
    # If the record stops being exact, the settings for its first part would be wrong for it.
    basis = early if early.exact == whole.exact else whole
    report = replace(report, verdict="exact", method=basis.choice.method, past=basis.choice.past)
    if whole.exact:
        return report
    whole.order = min(basis.order, whole.longest)  # spares a second search
    notes += whole.notes(basis.choice)
    if report._holdout:
        notes += whole.unbeaten_guess(test.errors.T / records.scaling.scale[: records.n])
    suffices = not whole.lacks_dither.any() if whole.feedback else None
    return replace(report, verdict="noisy", feedback=whole.feedback, dither_suffices=suffices)


def predictor_for(
    records: Records, horizon: int, method: str, past: int | Literal["auto"] | None
) -> tuple[Candidate, list[str]]:
    """Return the settings of the predictor, and the sentences of a warning.

    `method` and `past` are the arguments of `DataDrivenSLS`. A `past` of None is the chosen one if
    that is exact or halves the error, and otherwise 0. The method is "exact" if the data are.

    Unless `method` is "exact", outliers are first dropped from `records`, in place. That changes
    its scaling, and gives a warning even if the rest is exact.
    """
    notes = [] if method == "exact" else records.drop_outliers()
    study = Study(records, horizon, method, 0 if past is None else requested_past(past))
    gain = _GAIN_UNDER_FEEDBACK if not study.exact and study.suspects_feedback else 2
    if past is None and study.longer_past(gain):
        study.asked, study.choice = None, study.choose(None)
    chosen = study.choice
    if chosen.method != "exact":
        used = f'Using method="{chosen.method}" with past={chosen.past}'
        notes = ["The data are noisy or lack a state", used, *notes]
        notes += [*study.notes_on_the_error(), *study.notes(chosen)]
    return chosen, notes


def requested_past(past: object) -> int | None:
    """Return the argument `past` as a number, or None for "auto"."""
    return None if isinstance(past, str) and past == "auto" else check.count("past", past, 0)


class Study:
    """The tests of a record, and the choice of a predictor that they allow.

    `asked` is the past, or None if it is to be chosen. The choice is made in this order:

    1. If some past makes the data exact, take the least such past.
    2. Otherwise take the past whose one-step predictor has the least cross-validated `_score`.
    3. At that past, take the method and the ridge with the least score.

    Each test runs when it is first needed, and they depend on one another in this order: the
    one-step fits, `order`, the test for feedback, `_score`, `choice`. A caller that knows `order`
    or `choice` already may assign it.

    Attributes
    ----------
    longest : int
        The longest past that is tried. All candidates are scored on the rows that have this past.
    exact_past : int or None
        The least past with which the data are exact. `exact` says whether `asked` allows it.

    Raises
    ------
    DataError
        If the record will not do for this method and past.
    """

    def __init__(self, records: Records, horizon: int, method: str, asked: int | None) -> None:
        self.records, self.horizon, self.method, self.asked = records, horizon, method, asked
        self.longest = longest_past(records, horizon)
        if asked:  # a past that could have been chosen needs no more than the others do
            records.require_excitation(horizon, asked if asked > self.longest else 0, 1)
            self.longest = max(asked, self.longest)
        else:
            records.require_rank(horizon)
        self.pasts: Iterable[int] = sorted({min(k, self.longest) for k in (*PASTS, asked or 0)})
        self._variances = records.around(0, 0)[:, 0, : records.n].var(axis=0) + NOISE**2
        least = 0 if records.exact else least_exact_past(records, self.longest)
        self.exact_past, self.exact = least, least is not None and (asked is None or asked >= least)
        if self.exact:
            self.choice = self.choose(asked)  # at once, since that tests the excitation
        elif method == "exact":
            tried = self.longest if asked is None else asked
            raise DataError(f"no noise-free affine plant with past = {tried} fits these data")

    @cached_property
    def choice(self) -> Candidate:
        """The candidate with the least score, of those that the arguments leave open."""
        return self.choose(self.asked)

    def choose(self, past: int | None) -> Candidate:
        """Return the candidate with the least score, with this past or with the best one.

        Exact data take the least exact past, and no ridge. Feedback biases "multi-step", and weak
        excitation leaves it undetermined, so "auto" scores it only if neither is found.
        """
        records, T, least = self.records, self.horizon, self.exact_past
        if least is not None and (past is None or past >= least):
            past = past or least
            records.require_excitation(T, past, past + 1)
            return Candidate("exact", past)
        method = "one-step" if self.method == "auto" else self.method
        if past is None:  # the other methods need more data for the same past
            able = (c for c in self._one_step if method == "one-step" or records.affords(T, c.past))
            past = min(able, key=self._score, default=self._one_step[0]).past
        if method != "one-step":
            records.require_excitation(T, past, past + T + 1)
            return min(self._candidates(method, past), key=self._score)
        found = [candidate for candidate in self._one_step if candidate.past == past]
        if self.method == "auto" and self.feedback is False and not self.lacks_dither.any():
            found += [] if self._is_weak(T + 1, T) else self._candidates("multi-step", past)
        return min(found, key=self._score)

    def _candidates(self, method: str, past: int) -> list[Candidate]:
        model = Regression(self.records, method, past, self.horizon)
        return cross_validate(model, self.longest)

    @cached_property
    def _one_step(self) -> list[Candidate]:
        return [found for past in self.pasts for found in self._candidates("one-step", past)]

    def _score(self, candidate: Candidate) -> float:
        """Return the RMS error over the horizon, in standard deviations of the states.

        Under feedback, later inputs carry the noise of later states, and a wrong predictor gains
        by reading it. So unless feedback is ruled out, the score is the `_first_step`'s. But weak
        inputs show no plant at all, and then the whole horizon at least exposes an unstable fit.
        """
        if self.feedback is not False and not self._weak_inputs:
            return self._first_step(candidate)
        return float(np.sqrt(np.mean(candidate.errors / self._variances)))

    def _first_step(self, candidate: Candidate) -> float:
        """Return the variance of the one-step error, whose noise comes after all inputs it reads.

        Only fits without a ridge count: under feedback, a ridge biases the input's effect.
        """
        return np.inf if candidate.ridge else float(np.mean(candidate.errors[0] / self._variances))

    def longer_past(self, gain: float) -> int | None:
        """Return a longer past that is exact, or divides the `_score` by `gain`, if any.

        So `gain` is a ratio of RMS errors in open loop, and of variances under feedback.
        """
        if self.exact_past is not None:
            return self.exact_past or None
        best, past = min(self._one_step, key=self._score), self.choice.past
        own = min(self._score(candidate) for candidate in self._one_step if candidate.past == past)
        return best.past if best.past > past and own >= gain * self._score(best) else None

    @cached_property
    def order(self) -> int:
        """The past that best predicts the next state. The F-tests take so many samples as given."""
        return min(self._one_step, key=self._first_step).past

    @cached_property
    def _finding(self) -> Literal["feedback", "own row", "open loop", "untested"]:
        """The result of the test for feedback of Sims (1972).

        In open loop, the noise that moves a state is independent of later inputs, however these
        were made. So we regress the next state on the samples before it, add the input of its own
        row, and then 2, 4, 8, ... later ones, each time with an F-test. Later disturbances are
        given, since the inputs may answer those too.

        An input that goes with the state of its own row alone may act within that row (direct
        feedthrough). But a plant has dynamics, so an input that is a function of the present state
        comes from a controller.
        """
        n, m, controls, past = self.records.n, self.records.m, self.records.controls, self.order
        p_values: list[float] = []
        for leads in _LEADS:
            windows = self.records.around(past, leads)
            # With few rows to spare, a long test would only blunt the shorter ones.
            if len(windows) - unknowns(n, m, past) - leads * m >= max(10, 3 * leads * controls):
                x, u, d = np.split(windows[:, past + 1 :], [n, n + controls], axis=2)
                given = windows[:, : past + 1], d
                p_values = p_values or [_f_test(given, u[:, :1], x[:, 0])[0]]
                p_values.append(_f_test((*given, u[:, :1]), u[:, 1:], x[:, 0])[0])
        if not p_values:
            return "untested"
        own_row, *later = p_values
        if min(later) * len(later) < _SIGNIFICANCE:
            return "feedback"
        if own_row < _SIGNIFICANCE:
            return "feedback" if self._dither(0).min() < _LEAST_DITHER else "own row"
        return "open loop"

    @property
    def feedback(self) -> bool | None:
        """Whether the inputs respond to the noise, or None if the record cannot tell."""
        return {"feedback": True, "open loop": False}.get(self._finding)

    @property
    def suspects_feedback(self) -> bool:
        """Whether feedback was found, or can be the cause of what was found."""
        return self._finding in ("feedback", "own row")

    @cached_property
    def _t_statistics(self) -> Array:
        """The effect of each input and disturbance, in standard errors, with all else given.

        It is 0 if an F-test does not tell it from chance.
        """
        windows = self.records.around(self.order, 1)
        known, following = windows[:, :-1], windows[:, -1, : self.records.n]
        signals = range(self.records.n, known.shape[2])
        tests = [_f_test([np.delete(known, i, 2)], known[..., i], following) for i in signals]
        squares = np.array([excess if p < _SIGNIFICANCE else 0 for p, excess in tests])
        return np.asarray(
            np.sqrt(squares * max(1, self.records.columns(self.order + 2) / MOST_INSTANTS))
        )

    def _dither(self, past: int) -> Array:
        return _dither(self.records, self.records.around(min(past, self.longest), 0))

    @cached_property
    def lacks_dither(self) -> NDArray[np.bool_]:
        """For each input, whether it follows other signals, and its dither shows too little.

        Feedback that saw no noise escapes Sims's test, so mostly following x and d counts too.
        """
        dither = self._dither(self.order + _CONTROLLER_ORDER)
        is_faint = self._t_statistics[: len(dither)] < _LEAST_T_STATISTIC
        too_little = is_faint | (dither < _LEAST_DITHER)
        return too_little & (self.suspects_feedback or self._dither(0) < _MOSTLY_EXPLAINED)

    def _is_weak(self, of_u: int, of_d: int) -> bool:
        """Whether some pattern in so many samples of u and of d is hardly in the record."""
        size = self.records.controls * of_u + self.records.q * of_d
        # On fewer windows, even white noise has small singular values.
        enough = 0 < 2 * size <= self.records.columns(max(of_u, of_d))
        return enough and bool(self.records.excitation(of_u, of_d)[-1] < _WEAK)

    @cached_property
    def _weak_inputs(self) -> bool:
        return self._is_weak(self.horizon + 1, 0)

    def notes(self, chosen: Candidate) -> Iterator[str]:
        """Yield what is wrong with the experiment or the settings, and what to do about it."""
        names = [*self.records.described.inputs, *self.records.described.disturbances]
        if self._weak_inputs:
            yield "The excitation is weak: drive each input with its own random steps"
        if self.feedback:
            enough = "" if self.lacks_dither.any() else ". The dither suffices"
            yield f"Feedback was found{enough}"
        elif self._finding == "own row":
            cure = "unless a controller set it, pair each row's states with the next row's inputs"
            yield f"An input seems to act within its own row: {cure}"
        if self.suspects_feedback and chosen.method != "one-step":
            yield f'Under feedback, method="{chosen.method}" is biased: use method="one-step"'
        if weak := ", ".join(compress(names, self.lacks_dither)):
            cure = "Record again, with a larger random signal added to it"
            yield f"The dither does not suffice: other signals explain most of {weak}. {cure}"
        elif idle := ", ".join(compress(names, self._t_statistics == 0)):
            cure = "check the column, move it more on its own, or for a delay give a longer past"
            yield f"No effect of {idle} shows beside the other signals: {cure}"
        if self._is_weak(0, chosen.past + (1 if chosen.method == "one-step" else self.horizon)):
            yield "The disturbances are smooth or move together: use no forecast with a sudden step"
        if self.asked is None and self.order == PASTS[-1]:
            yield "No longer past was tried: if the plant has a longer delay, give a longer past"
        elif self.asked is not None and (past := self.longer_past(_MUCH_BETTER)):
            result = "it predicts much better" if self.exact_past is None else "the data are exact"
            yield f"With past={past} {result}: use that"

    def notes_on_the_error(self) -> Iterator[str]:
        """Yield how well the chosen predictor did in cross-validation."""
        method, _, _, squares = self.choice
        if (short := np.isinf(squares).any()) or method == "unregularised":
            cause = "The record is too short to test" if short else "The data do not constrain"
            yield f"{cause} its predictions: do not trust them"
            return
        windows = self.records.around(self.longest, self.horizon)[..., : self.records.n]
        now, last = windows[:, self.longest], windows[:, -1]
        errors = np.array([squares[-1] ** 0.5, _rms(last - now), _rms(last - now.mean(axis=0))])
        names = [f"{unit} in {x}".lstrip() for x, unit in self.records.described.states.items()]
        rows = errors[:2] * self.records.scaling.scale[: len(names)]
        error, hold = (", ".join(map("{:.2g} {}".format, row, names)) for row in rows)
        tested = f"In cross-validation, its RMS error {self.horizon} steps ahead is {error}"
        yield f"{tested} (holding the last value: {hold})"
        yield from self.unbeaten_guess(errors)

    def unbeaten_guess(self, errors: Array) -> Iterator[str]:
        """Yield a warning if holding or the mean does as well, given normalised rows of `_ERRORS`.

        Not under feedback, which holds the states so still that even the true plant may lose.
        """
        error, hold, mean = np.linalg.norm(errors, axis=1)
        if not self.feedback and not error < min(hold, _AS_GOOD * mean):
            guess = "Predicting the mean" if error < hold else "Holding the last value"
            yield f"{guess} does as well: do not trust it. Record for longer, with larger steps"


def has_free_inputs(records: Records, past: int) -> bool:
    """Whether the inputs' changes are mostly unexplained by other changes, as in open loop."""
    windows = records.around(past + 1, 0)
    return bool(_dither(records, np.diff(windows, axis=1)).min() > _MOSTLY_EXPLAINED)


def _dither(records: Records, windows: Array) -> Array:
    """Return the share of each last input's spread that the rest of its window does not explain."""
    n, controls = records.n, records.controls
    x, u, d = np.split(windows[:, -1], [n, n + controls], axis=1)
    squares = regression_qr(windows[:, :-1], x, d, u)[1:, -controls:] ** 2
    return np.asarray((squares[-controls:].sum(0) / (squares.sum(0) + tolerances.TINY)) ** 0.5)


def _f_test(given: Sequence[Array], tested: Array, targets: Array) -> tuple[float, float]:
    """Test whether the k regressors `tested` explain more of some target than `given` do alone.

    Return the p-value, with Bonferroni's correction for the targets, and k (F - 1) for the largest
    F. The latter estimates the squared size of the effect, in standard errors.
    """
    R, n, k = regression_qr(*given, tested, targets), targets.shape[1], math.prod(tested.shape[1:])
    squares, spare = R[-n - k :, -n:] ** 2, max(len(targets) - (len(R) - n), 1)
    noise = squares[k:].sum(axis=0) / spare + NOISE**2  # so an exact target shows no pattern
    F = float(np.max(squares[:k].mean(axis=0) / noise))
    return n * float(fdtrc(k, spare, F)), k * (F - 1)


def _holdout_test(whole: Study) -> tuple[Study, Holdout]:
    """Study the first 70% alone. Return that, and the test of its choice on the rest."""
    from tqdm import tqdm

    records, T = whole.records, whole.horizon
    seen, split = records.first(SEEN)
    early = Study(seen, T, "auto", whole.asked)
    early.pasts = tqdm(early.pasts, "assess", leave=False, disable=None)  # on a terminal only
    method, past, ridge, _ = early.choice
    windows = seen.around(past, T, records.instants(past, T, split))  # in the predictor's units
    if len(windows) == 0:
        raise DataError("no window to test on")
    model, x = Regression(seen, method, past, T), windows[..., : seen.n]
    predicted = x[:, -1] + model.errors(model.fit(ridge)[None], windows)[0, -1].T
    measured, *guesses = map(seen.scaling.restore, [x[:, -1], predicted, x[:, past]])
    mean = seen.x[seen.stretch >= 0].mean(axis=0)
    errors = np.column_stack([_rms(guess - measured) for guess in (*guesses, mean)])
    return early, Holdout([measured, *guesses], errors, seen.described.states, T)


def _with_errors(report: Assessment, test: Holdout) -> Assessment:
    rows = np.vstack([_rms(test.errors), test.errors]).tolist()
    overall, *each = (dict(zip(_ERRORS, row, strict=True)) for row in rows)
    by_signal = dict(zip(test.states, each, strict=True))
    return replace(report, **overall, by_signal=by_signal, _holdout=test)


def _rms(errors: Array) -> Array:
    return np.asarray(np.sqrt(np.mean(errors**2, axis=0)))


def _shown(error: float, hold: float) -> str:
    return "rounding only" if error < _ROUNDING_ONLY * hold else f"{error:.3g}"
