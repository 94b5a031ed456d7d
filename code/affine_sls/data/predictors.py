"""Least-squares predictors for data that Theorem 2 cannot take as they are, and their scores.

A window is ``past + T + 1`` consecutive samples [x, u], normalised. A predictor gives its last T
states from its first ``past + 1`` states and its inputs.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dtpqrt

from .. import tolerances
from .._checks import Array
from ..errors import DataError
from ..qp.dynamics import PredictorDynamics, unrolled
from .records import MOST_INSTANTS, Records, blockwise_qr, regression_qr, unknowns, with_ones

# Those for noisy data. There are also "exact", and "unregularised" for (14) without a penalty.
METHODS = ("one-step", "multi-step", "projection")
PASTS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 40, 64)  # a longer delay calls for slower sampling
RIDGES = (0, 10, 300)  # in units of the variance of the one-step residuals
# Smooth weather gets huge coefficients that cancel on the record, and so in every fold, but not on
# a forecast with a step. This ridge expects d to move a state by a tenth of its spread in a step.
_LEAST_RIDGE_ON_D = 100
FOLDS = 5
_MOST_COEFFICIENTS = 600  # for one state; keeps the search on a large plant to seconds
_ROWS_PER_COEFFICIENT = 1.5  # so that a fit is determined with one fold left out
_ENOUGH_WINDOWS = 100  # to compare predictors on
_EXACT_TRIES = 3  # each is a pass over the whole record
_DAMPING = 1e-7  # makes a fit unique whatever the data; under any real noise, and above rounding
_HUGE = 1e100  # stands for the squared error of a prediction that overflows


class Regression:
    """The regression of a window's later states on its `past + 1` first samples and its inputs.

    "one-step" and "exact" are `recursive`: they fit one later state, as an ARX model does, and
    apply that rule at every step. The other methods fit all T. A *rule* has a row of coefficients
    for each fitted state: the offset, and then the slopes.

    Attributes
    ----------
    known : ndarray
        Where the regressors are in a flattened window. With the offset, they number `unknowns`.
    shrunk : ndarray
        Which of them get the ridge penalty: the earlier samples, and the disturbances.
    """

    def __init__(self, records: Records, method: str, past: int, horizon: int) -> None:
        self.records, self.method, self.past, self.horizon = records, method, past, horizon
        self.n, width = records.n, records.n + records.m
        self.recursive = method in ("one-step", "exact")
        self.ahead = 1 if self.recursive else horizon
        entry = np.arange((past + 1 + self.ahead) * width).reshape(-1, width)
        self.known = np.append(entry[: past + 1], entry[past + 1 : -1, self.n :])
        self.unknowns = 1 + len(self.known)
        self._on_d = _LEAST_RIDGE_ON_D * (self.known % width >= self.n + records.controls)
        has_ridge = method in ("one-step", "multi-step")  # "projection" penalises gamma instead
        self.shrunk = ((self._on_d > 0) | (self.known < past * width)) & has_ridge

    def rows(self, windows: Array) -> Array:
        """Return the rows [1, regressors, later states]."""
        earlier, later = np.split(windows, [self.past + 1], axis=1)
        return with_ones(earlier, later[:, :-1, self.n :], later[..., : self.n])

    def ridge_fit(self, R: Array, ridge: float) -> Array:
        """Return the coefficients of least squares with a ridge penalty, a row for each state.

        `R` is the QR factor of the `rows`. With all signals scaled to unit variance, this minimises
        ``|residuals|^2 + ridge * s^2 * |theta|^2``. There s^2 is the mean square of the one-step
        residuals without a ridge, and theta has the coefficients of the earlier samples and of d.
        """
        given, n, count = self.unknowns, self.n, R[0, 0] ** 2
        variances = np.sum(R[1:, 1 : given + n] ** 2, axis=0) / count + tolerances.TINY
        noise = np.mean(np.sum(R[given:, given : given + n] ** 2, axis=0) / count / variances[-n:])
        penalty = np.maximum(ridge, self._on_d) * self.shrunk * noise * variances[:-n]
        diagonal = np.sqrt(np.append(0, penalty) + count * _DAMPING**2)
        R = dtpqrt(given, min(given, 16), R, diagonal[:, None] * np.eye(given, len(R)))[0]
        targets = R[:given, given:]
        if self.method == "multi-step":
            # Causality: x_{k+1} may not use the inputs after u_k, which are the last regressors.
            # As R is triangular, zeros here give the fit without them.
            used = given - self.records.m * np.repeat(np.arange(self.ahead)[::-1], n)
            targets = targets * (np.arange(given)[:, None] < used)
        return np.asarray(solve_triangular(R[:given, :given], targets, check_finite=False).T)

    def errors(self, rules: Array, windows: Array) -> Array:
        """Return the errors of each of the `rules` on the windows, as (rules, T, n, windows)."""
        n, first, measured = self.n, self.past + 1, windows.transpose(1, 2, 0)
        if not self.recursive:
            states = rules @ self.rows(windows)[:, : self.unknowns].T
            return states.reshape(len(rules), self.horizon, n, -1) - measured[first:, :n]
        samples = np.repeat(measured[None], len(rules), axis=0)
        for k in range(self.horizon):
            known = samples[:, k : k + first].reshape(len(rules), len(self.known), -1)
            samples[:, first + k, :n] = rules[..., :1] + rules[..., 1:] @ known
        return np.asarray(samples[:, first:, :n] - measured[first:, :n])

    @cached_property
    def _factor(self) -> Array:
        """The QR factor of the `rows` of the whole record."""
        windows = self.records.windows(self.past + 1 + self.ahead)
        return blockwise_qr(map(self.rows, windows))

    def fit(self, ridge: float) -> Array:
        """Return the rule that is fitted to the whole record."""
        if self.method == "exact":
            return self.records.exact_fit(self.past)[0]
        return self.ridge_fit(self._factor, ridge)

    def dynamics(self, ridge: float, weight: float | None) -> PredictorDynamics:
        """Return that rule for all T steps, in the user's units. `weight` is for the departures."""
        records, given, n, T = self.records, self.unknowns, self.n, self.horizon
        scale = records.scaling.scale
        rule = records.restored(self.fit(ridge), self.known % len(scale))
        plant, sizes = records.recursion(), scale[: n + records.controls]
        if self.recursive:
            return PredictorDynamics(plant, *unrolled(rule, T, self.past), sizes)
        gain = np.zeros((T, n, self.past + T + 1, len(scale)))
        gain.reshape(T * n, -1)[:, self.known] = rule[:, 1:]
        # What the part of g outside the regressors' row space adds: the span of the residuals.
        R = self._factor
        directions, spread, _ = np.linalg.svd(R[given:, given:].T / abs(R[0, 0]))
        free = directions * spread if self.method == "projection" else directions
        free = free[:, (spread > tolerances.PREDICTOR_RANK) & (self.method != "multi-step")]
        free = free.reshape(T, n, -1) * scale[:n, None]
        weight = 0.0 if self.method == "unregularised" else weight
        return PredictorDynamics(plant, rule[:, 0].reshape(T, n), gain, free, sizes, weight)


class Candidate(NamedTuple):
    """The settings of a predictor, and its errors on parts of the record that its fits left out."""

    method: str
    past: int
    ridge: float = 0
    errors: Array = np.full((1, 1), np.inf)  # (T, n) normalised mean squares; inf if not tested


def longest_past(records: Records, horizon: int) -> int:
    """Return the longest past, up to 64, that leaves enough data to fit it and to test it."""
    enough = min(records.columns(horizon + 1) / 2, _ENOUGH_WINDOWS)
    for past in range(0 if records.exact else PASTS[-1], 0, -1):
        size = unknowns(records.n, records.m, past)
        can_fit = min(records.columns(past + 2), MOST_INSTANTS) >= _ROWS_PER_COEFFICIENT * size
        can_test = records.columns(past + horizon + 1) >= enough
        if can_fit and can_test and (size <= _MOST_COEFFICIENTS or past == 1):
            return past
    return 0


def least_exact_past(records: Records, longest: int) -> int | None:
    """Return the least past from 1 to `longest` with which the whole record is exact, if any."""
    n, windows = records.n, records.around(longest, 1)
    # With the newest sample first, one factorisation has the residuals of every past.
    residuals = np.abs(regression_qr(windows[:, -2::-1], windows[:, -1, :n])[:, -n:])
    threshold = records.noise_threshold
    allowed = threshold * np.abs(windows).max(initial=1) * len(windows) ** 0.5
    pasts = range(1, longest + 1)
    hopeful = [k for k in pasts if residuals[unknowns(n, records.m, k) :].max() <= allowed]
    return next((k for k in hopeful[:_EXACT_TRIES] if records.exact_fit(k)[1] <= threshold), None)


def cross_validate(model: Regression, longest: int) -> list[Candidate]:
    """Return a candidate for each ridge, with its errors by blocked five-fold cross-validation.

    The instants that have the `longest` past are cut into five blocks of time. Each block is
    predicted, 1 to T steps ahead, by a fit to the windows that lie outside it. If the record is
    too short for that, there is one candidate, which is not tested.
    """
    records, past, T = model.records, model.past, model.horizon
    ridges = RIDGES if model.shrunk.any() else RIDGES[:1]
    times, tested = records.instants(past, model.ahead), records.instants(longest, T)
    rows = model.rows(records.around(past, model.ahead))
    errors = np.zeros((len(ridges), T, model.n))
    for block in np.array_split(tested, FOLDS):
        first, last = block[[0, -1]] if len(block) else (-np.inf, np.inf)
        training = rows[(times <= first - model.ahead) | (times >= last + model.ahead)]
        if len(training) < model.unknowns:
            return [Candidate(model.method, past)]
        R = blockwise_qr([training])
        rules = np.array([model.ridge_fit(R, ridge) for ridge in ridges])
        with np.errstate(over="ignore", invalid="ignore"):  # a fit may be unstable
            squares = np.sum(model.errors(rules, records.around(past, T, block)) ** 2, axis=-1)
        errors += np.fmin(squares, _HUGE) / len(tested)
    return [Candidate(model.method, past, *pair) for pair in zip(ridges, errors, strict=True)]


# ---- Fit the one-step rule again to a short record, quickly enough for every step of a loop.

LONGEST_WINDOW = 10_000  # samples; a controller keeps so many of its record, for a loop to refit
SPARE_SAMPLES = 3  # beyond the coefficients; without them, a misfit could not show
EXCITED = 3.0  # times the misfit: above what feedback makes of the sensor's noise alone
WRONG = 2.0  # times the misfit: above the error that this noise makes a true model seem to have
FEW_SAMPLES = 20  # beyond the coefficients; with fewer, the misfit may be small by chance
CORRELATED = 0.4  # two equal errors in a row have an autocorrelation of 0.5
PREFILTER = 0.75  # the share of each sample that is subtracted from the next


def samples_needed(n: int, m: int, past: int) -> int:
    """Return the least length of a record, for n states and m inputs and disturbances."""
    return unknowns(n, m, past) + SPARE_SAMPLES + past + 1


def refitted(rule: Array, table: Array, scale: Array, open_loop: bool = False) -> Array:
    """Return `rule`, corrected by least squares with a dead zone on a `table` of rows [x, u, d].

    No transition is read across NaN.

    The slopes change along a principal direction of the regressors only if the states move along it
    by `EXCITED` times the misfit, or the old rule is wrong along it by `WRONG` times the misfit.
    The misfit is the norm of the residuals, and at least that of the sensor's quantisation. If the
    old rule's errors are autocorrelated, the samples are high-pass filtered, so that a new load
    does not change the slopes. The offset then makes the mean residual zero.

    In `open_loop` nothing is filtered, and the misfit is that of one sample. The dead zone is
    then a few standard errors wide.

    `scale` has a natural size for each state, and a rule is as `Dynamics.one_step` gives it.
    """
    n, width = len(rule), table.shape[1]
    depth = (rule.shape[1] - 1) // width
    padded = np.append(table, np.full(depth * width + n, np.nan))
    rows = sliding_window_view(padded, depth * width + n)[::width]  # [regressors, next state]
    whole = np.isfinite(rows.sum(axis=1))
    samples, pairs = rows[whole], np.flatnonzero(whole[1:] & whole[:-1])
    spare = len(pairs) - rule.shape[1]
    if spare < SPARE_SAMPLES - 1:
        needed = samples_needed(n, width - n, depth - 1)
        raise DataError(f"to refit the plant, the data need {needed} rows in one stretch")
    share = PREFILTER if not open_loop and _has_correlated_errors(rule, samples) else 0
    filtered = rows[pairs + 1] - share * rows[pairs]
    known, following = np.split(filtered - filtered.mean(axis=0), [-n], axis=1)
    errors = (following - known @ rule[:, 1:].T) / scale[:n]

    # The unit of an input or a disturbance is the amount that moves a state by its natural size.
    effects = np.abs(rule[:, 1:] / scale[:n, None]).reshape(-1, width).max(axis=0)
    units = np.tile(np.append(scale[:n], 1 / np.where(effects, effects, 1)[n:]), depth)
    U, values, Vt = np.linalg.svd(known / units, full_matrices=False)
    moving = values > tolerances.PREDICTOR_RANK * np.linalg.norm(samples[:, :-n] / units)
    U, values, Vt = U[:, moving], values[moving, None], Vt[moving]
    explained = U.T @ errors
    variance = np.maximum(
        np.sum((errors - U @ explained) ** 2, axis=0) / spare,
        (_quantisation_steps(samples[:, -n:]) / scale[:n]) ** 2 / 12,
    )
    misfit = np.sqrt(variance * (1 if open_loop else len(U))) * np.hypot(1, FEW_SAMPLES / spare)
    fitted = (values > EXCITED * misfit) | (np.abs(explained) > WRONG * misfit)
    fitted &= np.ptp(samples[:, -n:], axis=0) > 0  # a constant reading shows no slope
    slopes = rule[:, 1:] + (Vt.T @ (fitted * explained / values)).T * scale[:n, None] / units
    mean = samples.mean(axis=0)
    return np.column_stack([mean[-n:] - slopes @ mean[:-n], slopes])


def _has_correlated_errors(rule: Array, samples: Array) -> bool:
    """Whether the rule's errors on the rows [regressors, next states] are autocorrelated."""
    n = len(rule)
    errors = samples[:, -n:] - samples[:, :-n] @ rule[:, 1:].T
    errors -= errors.mean(axis=0)
    lagged = np.sum(errors[1:] * errors[:-1], axis=0)
    return bool(np.any(lagged > CORRELATED * np.sum(errors**2, axis=0)))


def _quantisation_steps(readings: Array) -> Array:
    """Return the least distance between a column's values if most of them repeat, or else 0."""
    gaps = np.diff(np.sort(readings, axis=0), axis=0)
    least = gaps.min(axis=0, where=gaps > 0, initial=np.inf)
    return np.where((np.mean(gaps == 0, axis=0) > 0.5) & (least < np.inf), least, 0)
