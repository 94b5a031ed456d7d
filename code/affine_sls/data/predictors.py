"""Least-squares predictors for data that Theorem 2 cannot take as they are, and their scores.

A window is ``past + T + 1`` consecutive samples [x, u], normalised. A predictor gives its last T
states from its first ``past + 1`` states and its inputs.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.constants import golden_ratio
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dtpqrt

from .. import tolerances
from .._checks import Array
from ..errors import DataError
from .records import Records, blockwise_qr, regression_qr, with_ones

# Those for noisy data. There are also "exact", and "unregularised" for (14) without a penalty.
METHODS = ("one-step", "multi-step", "projection")
PASTS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 40, 64)  # a longer delay calls for slower sampling
RIDGES = (0, 10, 300)  # in units of the variance of the one-step residuals
# Smooth weather gets huge coefficients that cancel on the record, and so in every fold, but not on
# a forecast with a step. This ridge expects d to move a state by a tenth of its spread in a step.
_LEAST_RIDGE_ON_D = 100
FOLDS = 5
_MOST_INSTANTS = 3000  # enough to measure an RMS error to a few per cent
_MOST_COEFFICIENTS = 600  # for one state; keeps the search on a large plant to seconds
_ROWS_PER_COEFFICIENT = 1.5  # so that a fit is determined with one fold left out
_ENOUGH_WINDOWS = 100  # to compare predictors on
_EXACT_TRIES = 3  # each is a pass over the whole record
_DAMPING = 1e-7  # makes a fit unique whatever the data; under any real noise, and above rounding
_HUGE = 1e100  # stands for the squared error of a prediction that overflows


class Predictor(NamedTuple):
    """``x_{k+1} = offset[k] + gain[k] @ window + free[k] @ gamma``, for k = 0..T-1."""

    offset: Array  # (T, n)
    gain: Array  # (T, n, entries of a window); a state depends on earlier states only
    free: Array  # (T, n, r): spans the residuals; gamma is the `departures` of `qp.dynamics`
    weight: float | None = None  # on |gamma|^2, in the units of J; None for the default


class Regression:
    """The regression of a window's later states on its `past + 1` first samples and its inputs.

    "one-step" and "exact" are `recursive`: they fit one later state, as an ARX model does, and
    apply that rule at every step. The other methods fit all T. A *rule* has a row of coefficients
    for each fitted state.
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
        return blockwise_qr(map(self.rows, windows), self.unknowns + self.ahead * self.n)

    def fit(self, ridge: float = 0) -> Array:
        """Return the rule that is fitted to the whole record."""
        if self.method != "exact":
            return self.ridge_fit(self._factor, ridge)
        # With more past than the plant needs, exact data leave many fits; this is the least.
        regressors, states = np.hsplit(self._factor, [self.unknowns])
        return np.linalg.lstsq(regressors, states, tolerances.PREDICTOR_RANK)[0].T

    def predictor(self, ridge: float) -> Predictor:
        """Return that rule as a predictor of all T steps."""
        given, n, T, width = self.unknowns, self.n, self.horizon, self.n + self.records.m
        R, rule, gain = self._factor, self.fit(ridge), np.zeros((T, n, (self.past + T + 1) * width))
        if self.recursive:
            for k in range(T):
                gain[k][:, k * width + self.known] = rule[:, 1:]
            return Predictor(np.tile(rule[:, 0], (T, 1)), gain, np.zeros((T, n, 0)))

        gain[..., self.known] = rule[:, 1:].reshape(T, n, -1)
        # What the part of g outside the regressors' row space adds: the span of the residuals.
        directions, spread, _ = np.linalg.svd(R[given:, given:].T / abs(R[0, 0]))
        free = directions * spread if self.method == "projection" else directions
        free = free[:, (spread > tolerances.PREDICTOR_RANK) & (self.method != "multi-step")]
        weight = 0.0 if self.method == "unregularised" else None
        return Predictor(rule[:, 0].reshape(T, n), gain, free.reshape(T, n, -1), weight)


class WindowSubset:
    """At most 3,000 instants of a record, each with the normalised samples [x, u] around it.

    Tests and scores use these, so that their cost does not grow with the record's length. The
    samples reach from `behind` steps before an instant to `ahead` steps after it.

    Attributes
    ----------
    times : ndarray
        Of the instants, rising, as rows of the stretches laid end to end.
    """

    def __init__(self, records: Records, behind: int, ahead: int) -> None:
        self._now, self.times = behind, np.arange(min(records.samples, _MOST_INSTANTS))
        if records.samples > _MOST_INSTANTS:
            # Even steps could fall in time with a periodic input. Those of the golden ratio cannot.
            self.times = np.unique((self.times * golden_ratio % 1 * records.samples).astype(int))
        self._values = np.empty((len(self.times), behind + 1 + ahead, records.n + records.m))
        self._earlier, self._later = np.empty((2, len(self.times)))  # samples of the same stretch
        start = 0
        for x, u in records.stretches:
            inside = slice(*np.searchsorted(self.times, [start, start + len(u)]))
            rows = self.times[inside] - start
            # Beyond the stretch its end is repeated, but `having` leaves such instants out.
            around = np.clip(rows[:, None] + np.arange(-behind, ahead + 1), 0, len(u) - 1)
            self._values[inside] = records.scaling.normalise(np.dstack([x[around], u[around]]))
            self._earlier[inside], self._later[inside] = rows, len(u) - 1 - rows
            start += len(u)

    def having(self, past: int, ahead: int) -> NDArray[np.intp]:
        """Return the instants that have this many samples before and after them."""
        return np.flatnonzero((self._earlier >= past) & (self._later >= ahead))

    def windows(self, past: int, ahead: int, at: NDArray[np.intp] | None = None) -> Array:
        """Return the samples around the instants, by default all that have so many."""
        instants = self.having(past, ahead) if at is None else at
        return self._values[instants, self._now - past : self._now + ahead + 1]


def unknowns(n: int, m: int, past: int) -> int:
    """Return the number of coefficients that a one-step rule has for each state."""
    return 1 + (past + 1) * (n + m)


class Candidate(NamedTuple):
    """The settings of a predictor, and its errors on parts of the record that its fits left out."""

    method: str
    past: int
    ridge: float = 0
    errors: Array | None = None  # (T, n): mean squares of normalised states; None if not tested


def longest_past(records: Records, horizon: int) -> int:
    """Return the longest past, up to 64, that leaves enough data to fit it and to test it."""
    share = min(_MOST_INSTANTS / records.samples, 1)  # of the instants, that a `WindowSubset` holds
    enough = min(share * records.columns(horizon + 1) / 2, _ENOUGH_WINDOWS)
    for past in range(0 if records.exact else PASTS[-1], 0, -1):
        size = unknowns(records.n, records.m, past)
        can_fit = share * records.columns(past + 2) >= _ROWS_PER_COEFFICIENT * size
        can_test = share * records.columns(past + horizon + 1) >= enough
        if can_fit and can_test and (size <= _MOST_COEFFICIENTS or past == 1):
            return past
    return 0


def least_exact_past(records: Records, subset: WindowSubset, longest: int) -> int | None:
    """Return the least past from 1 to `longest` with which the whole record is exact, if any."""
    n, windows = records.n, subset.windows(longest, 1)
    # With the newest sample first, one factorisation has the residuals of every past.
    residuals = np.abs(regression_qr(windows[:, -2::-1], windows[:, -1, :n])[:, -n:])
    allowed = records.noise_threshold * np.abs(windows).max(initial=1) * len(windows) ** 0.5
    starts = {past: unknowns(n, records.m, past) for past in range(1, longest + 1)}
    hopeful = [past for past, start in starts.items() if residuals[start:].max() <= allowed]
    for past in hopeful[:_EXACT_TRIES]:
        model = Regression(records, "exact", past, 1)
        rules, blocks = model.fit()[None], records.windows(past + 2, to_the_end=True)
        misfits = (np.abs(model.errors(rules, w)).max() / max(1, np.abs(w).max()) for w in blocks)
        if max(misfits, default=np.inf) <= records.noise_threshold:
            return past
    return None


def cross_validate(model: Regression, subset: WindowSubset, longest: int) -> list[Candidate]:
    """Return a candidate for each ridge, with its errors by blocked five-fold cross-validation.

    The instants that have the `longest` past are cut into five blocks of time. Each block is
    predicted, 1 to T steps ahead, by a fit to the windows that lie outside it. The list is empty
    if the record is too short for that.
    """
    past, T, tested = model.past, model.horizon, subset.having(longest, model.horizon)
    ridges = RIDGES if model.shrunk.any() else RIDGES[:1]
    times = subset.times[subset.having(past, model.ahead)]
    rows = model.rows(subset.windows(past, model.ahead))
    errors = np.zeros((len(ridges), T, model.n))
    for block in np.array_split(tested, FOLDS):
        first, last = subset.times[block[[0, -1]]] if len(block) else (-np.inf, np.inf)
        training = rows[(times <= first - model.ahead) | (times >= last + model.ahead)]
        if len(training) < model.unknowns:
            return []
        R = blockwise_qr([training], rows.shape[1])
        rules = np.array([model.ridge_fit(R, ridge) for ridge in ridges])
        with np.errstate(over="ignore", invalid="ignore"):  # a fit may be unstable
            squares = np.sum(model.errors(rules, subset.windows(past, T, block)) ** 2, axis=-1)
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


def refitted(
    rule: Array, stretches: Sequence[tuple[Array, Array]], scale: Array, open_loop: bool = False
) -> Array:
    """Return `rule`, corrected by least squares with a dead zone on the stretches (x, [u, d]).

    The slopes change along a principal direction of the regressors only if the states move along it
    by `EXCITED` times the misfit, or the old rule is wrong along it by `WRONG` times the misfit.
    The misfit is the norm of the residuals, and at least that of the sensor's quantisation. If the
    old rule's errors are autocorrelated, the samples are high-pass filtered, so that a new load
    does not change the slopes. The offset then makes the mean residual zero.

    In `open_loop` nothing is filtered, and the misfit is that of one sample. The dead zone is
    then a few standard errors wide.

    `scale` has a natural size for each state, and a rule is as `Dynamics.one_step` gives it.
    """
    n, width = len(rule), len(rule) + stretches[0][1].shape[1]
    depth = (rule.shape[1] - 1) // width
    rows = []
    for x, u in (stretch for stretch in stretches if len(stretch[0]) > depth):
        samples = np.hstack([x[:-1], u[: len(x) - 1]]).ravel()
        rows.append(np.hstack([sliding_window_view(samples, depth * width)[::width], x[depth:]]))
    spare = sum(len(part) - 1 for part in rows) - rule.shape[1]
    if spare < SPARE_SAMPLES - 1:
        needed = samples_needed(n, width - n, depth - 1)
        raise DataError(f"a fit takes {needed} rows in one stretch")
    samples = np.vstack(rows)
    share = PREFILTER if not open_loop and _has_correlated_errors(rule, samples) else 0
    filtered = np.vstack([part[1:] - share * part[:-1] for part in rows])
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
