"""Recorded data, normalised and tested: are they exact, and do they say enough?

No function here holds a whole Hankel matrix. Its columns pass in blocks through a QR
factorisation, so the time is linear in the record's length. The memory is a few numbers a row,
and one copy of the signals that have to be joined: several runs, or inputs and disturbances.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
from scipy.constants import golden_ratio
from scipy.linalg import block_diag, null_space, svdvals
from scipy.linalg.lapack import dtpqrt

from .. import _checks as check
from .. import _names, tolerances
from .._checks import Array, Indices, Mask
from ..errors import DataError, InvalidInputError
from ..paper.hankel import MAX_ROWS
from ..paper.system import AffineSystem, Trajectory
from ..qp.dynamics import lqr_gains, plant_of
from ..qp.scaling import Scaling, for_data

Source: TypeAlias = AffineSystem | Trajectory | Sequence[Trajectory]  # a plant, or data from one
_BLOCK = 500_000  # entries of a Hankel matrix in memory at a time
MOST_INSTANTS = 3000  # enough to measure an RMS error to a few per cent
NOISE = 1e-9  # a record is exact if some affine plant misses no normalised transition by more
_FIT_RANK = 1e-13  # in that plant's fit, a singular value under this share is rounding
_CLEARED = 1e3  # a fitted coefficient under this many times the misfit is tried as a zero
_ABSENT = 1e-8  # a pattern in the inputs that is this small beside them is rounding
_FAR = 2  # an outlier is so many times the range of the other readings away from them
_EVIDENCE = 30  # twice a log-likelihood ratio; chance gives more about once in ten million
_OUTLIER_PAST = 8  # covers the lags and delays through which a true reading shows its effect


class Records:
    """One or more stretches of data from the same plant, laid end to end.

    To a fit, a measured disturbance is one more input. So wherever this folder says u, the `q`
    disturbances follow the true inputs, and `m` counts both. The true inputs alone number
    `controls`.

    Attributes
    ----------
    x, u : ndarray
        They have the same number of `rows`. Where a last state has no input, one is made up.
    stretch : ndarray
        For each row, the number of its stretch, or -1 if the row is left out.
    sampled : ndarray
        The same, with -1 also where the input is made up. So many rows are `samples`.
    """

    def __init__(self, data: Trajectory | Sequence[Trajectory]) -> None:
        runs, like = _matched([*check.several("data", data, Trajectory)])
        self.described = like
        self.n, self.controls, self.q = len(like.states), len(like.inputs), len(like.disturbances)
        self.m = self.controls + self.q
        self._titles = _names.titles(like, list(_names.KINDS))
        columns = zip(*map(_rows, runs), strict=True)
        self.x, self.u, begins, self._has_input = (
            np.concatenate(parts) if len(parts) > 1 else parts[0] for parts in columns
        )
        self.rows, self.stretch = len(self.x), np.cumsum(begins, dtype=np.int32)
        self._leave_out(np.zeros(self.rows, dtype=bool))

    def _leave_out(self, rows: Mask) -> None:
        """Split the stretches at these rows, and set all that follows from the others."""
        absent = rows | (self.stretch < 0)
        self.stretch = np.where(absent, -1, self.stretch + np.cumsum(rows, dtype=np.int32))
        self.sampled = np.where(self._has_input, self.stretch, -1)
        self.samples = self.columns(1)
        if self.samples == 0:
            raise DataError("data hold no inputs; a sample is a state with the input applied to it")
        some = self._signals(np.flatnonzero(self.sampled >= 0)[:: 1 + self.samples // 20_000])
        self.scaling = for_data(some, self.n)
        self.noise_threshold = NOISE + tolerances.OFFSET_IN_DATA * self.scaling.rounding
        vars(self).pop("_fit", None)

    def first(self, share: float) -> tuple[Records, int]:
        """Return the records of that share of the kept rows, and the row where the rest begins.

        They have a scaling of their own, so nothing in them depends on the rest.
        """
        other, kept = copy(self), np.flatnonzero(self.stretch >= 0)
        split = int(kept[int(share * len(kept))])
        other._leave_out(np.arange(self.rows) >= split)
        return other, split

    def with_next_states(self) -> Records:
        """Return the records in which a row is a sample only if a state follows it."""
        other = copy(self)
        other._has_input = np.append(self._starts(2, to_the_end=True), False)
        other._leave_out(np.zeros(self.rows, dtype=bool))
        return other

    def latest(self, rows: int) -> Array:
        """Return the last so many rows [x, u], with NaN for what is missing and after a stretch."""
        table, stretch = self._signals(slice(-rows, None)), self.stretch[-rows:]
        table[self.sampled[-rows:] < 0, self.n :] = np.nan
        table[stretch < 0] = np.nan
        return np.insert(table, 1 + np.flatnonzero(np.diff(stretch, append=-2)), np.nan, axis=0)

    def normalised(self, units: Scaling) -> Records:
        """Return the same records in other units, where they pass and fail the same tests."""
        other, own = copy(self), self.scaling
        other.scaling = Scaling(units.normalise(own.centre), own.scale / units.scale)
        other.x, other.u = np.hsplit(units.normalise(self._signals(slice(None))), [self.n])
        return other

    def _signals(self, rows: slice | Indices) -> Array:
        return np.concatenate([self.x[rows], self.u[rows]], axis=-1)

    def _starts(self, depth: int, to_the_end: bool = False) -> Mask:
        """Return at which rows a column of the Hankel matrix of this depth begins."""
        ends = (self.stretch if to_the_end else self.sampled)[depth - 1 :]
        return np.asarray((ends >= 0) & (ends == self.stretch[: len(ends)]))

    def columns(self, depth: int) -> int:
        """Return the number of columns of the Hankel matrix of this depth."""
        return int(np.count_nonzero(self._starts(depth)))

    def windows(self, depth: int, to_the_end: bool = False) -> Iterator[Array]:
        """Yield the normalised Hankel columns in blocks, as (columns, depth, n + m).

        There is always a block, but it may have no columns. `to_the_end` includes a last state
        that has no input.
        """
        height = depth * (self.n + self.m)
        check.within_limit("the Hankel matrix's height", height, MAX_ROWS)
        starts, size = self._starts(depth, to_the_end), max(_BLOCK // height, height)
        for first in range(0, self.rows, size):
            signals = self.scaling.normalise(self._signals(slice(first, first + size + depth)))
            rows = np.flatnonzero(starts[first : first + size])
            yield signals.take(rows[:, None] + np.arange(depth), axis=0)

    def instants(self, past: int, ahead: int, start: int = 0) -> Indices:
        """Return at most 3,000 rows, from `start` on, with so many samples before and after them.

        Tests and scores use these, so that their cost hardly grows with the record's length.
        """
        rows = past + np.flatnonzero(self._starts(past + ahead + 1))
        rows = rows[rows >= start]
        # Even steps could fall in time with a periodic input. Those of the golden ratio cannot.
        places = np.arange(MOST_INSTANTS) * golden_ratio % 1 * len(rows)
        return np.unique(rows[places.astype(int)]) if len(rows) > MOST_INSTANTS else rows

    def around(self, past: int, ahead: int, rows: Indices | None = None) -> Array:
        """Return the normalised windows around some rows, by default around the `instants`."""
        rows = self.instants(past, ahead) if rows is None else rows
        return self.scaling.normalise(self._signals(rows[:, None] + np.arange(-past, ahead + 1)))

    def exact_fit(self, past: int) -> tuple[Array, float]:
        """Return the ARX rule that fits the normalised transitions best, and its largest misfit.

        Without past samples the rule is [s, A, B]. Each transition is divided by its largest entry,
        so that a record may diverge. With more past than the plant needs, exact data leave many
        rules, and this is the one of least norm.
        """
        known = unknowns(self.n, self.m, past)

        def transitions() -> Iterator[Array]:
            for windows in self.windows(past + 2, to_the_end=True):
                yield row_normalised(windows[:, :-1], windows[:, -1, : self.n])

        def misfit(fit: Array) -> float:
            errors = (rows[:, :known] @ fit - rows[:, known:] for rows in transitions())
            return max(float(np.abs(error).max(initial=0)) for error in errors)

        R = blockwise_qr(transitions())
        rounding = tolerances.PREDICTOR_RANK if past else _FIT_RANK
        fit = np.linalg.lstsq(R[:, :known], R[:, known:], rounding)[0]
        # Entries at rounding level are zeros of the plant; clearing them keeps it sparse.
        error = max(misfit(fit), tolerances.EPS)
        cleared = np.where(np.abs(fit) < _CLEARED * error, 0.0, fit)
        return (cleared if misfit(cleared) <= 10 * error else fit).T, error

    @cached_property
    def _fit(self) -> tuple[Array, float]:
        return self.exact_fit(0)

    @property
    def exact(self) -> bool:
        """Whether some noise-free affine plant can have produced the data."""
        return self._fit[1] <= self.noise_threshold

    def restored(self, rule: Array, signals: Indices | None = None) -> Array:
        """Return the coefficients of a normalised regression in the user's units.

        Its rows give whole states, one after another. Its columns are for a 1, and then for these
        `signals`, which are by default whole samples [x, u].
        """
        centre, scale = self.scaling.centre, self.scaling.scale
        signals = np.arange(rule.shape[1] - 1) % len(scale) if signals is None else signals
        states = np.arange(len(rule)) % self.n
        slopes = rule[:, 1:] * scale[states, None] / scale[signals]
        offset = centre[states] - slopes @ centre[signals] + rule[:, 0] * scale[states]
        return np.column_stack([offset, slopes])

    def recursion(self, rule: Array | None = None) -> AffineSystem:
        """Return the plant in the user's units of a normalised [s, A, B], by default the fit's."""
        rule, like = self.restored(self._fit[0] if rule is None else rule), self.described
        return plant_of(rule, like, dt=like.dt, **_names.names_of(like))

    def singular_values(self, horizon: int) -> tuple[Array, int]:
        """Return those of [H_1(x); H_{T+1}(u); 1], relative to the largest, and its rank.

        Of the disturbances, only H_1(d) joins these rows, since nobody can excite the weather.
        What their later samples explain of the other rows is taken out first.

        For an unstable plant, u - Kx with a stabilising K takes the place of u. Without that row
        operation, the matrix is singular to working precision at long horizons.
        """
        n, controls = self.n, self.controls
        check.within_limit("the Hankel matrix's height", (n + self.m) * (horizon + 1), MAX_ROWS)
        K: Array = np.zeros((controls, n))
        floor = max(tolerances.RANK, tolerances.OFFSET_IN_DATA * self.scaling.rounding)
        if self.exact:
            step, floor = self._fit[0][:, 1 : 1 + n + controls], max(floor, 10 * self._fit[1])
            if np.abs(np.linalg.eigvals(step[:, :n])).max() > 1:
                K = lqr_gains([step] * (horizon + 2 * n))[0]

        def columns(windows: Array) -> Array:
            x, u, d = np.split(windows, [n, n + controls], axis=2)
            return row_normalised(d, x[:, :1], u - x @ K.T)

        R = blockwise_qr(map(columns, self.windows(horizon + 1)))
        values = svdvals(partialled_out(R, slice(1 + self.q, 1 + self.q * (horizon + 1))))
        values /= values.max() or 1
        return values, int(np.sum(values > floor))

    def rank_needed(self, horizon: int) -> int:
        """Return n + m(T+1) + 1 for m true inputs, and one more for each disturbance."""
        return self.windows_needed(horizon) - self.q * horizon

    def windows_needed(self, horizon: int, past: int = 0) -> int:
        """Return the least number of Hankel columns with which the rank condition can hold."""
        return unknowns(self.n, self.m, past) + self.m * horizon

    def affords(self, horizon: int, past: int) -> bool:
        """Whether the Hankel matrix has so many columns."""
        return self.columns(past + horizon + 1) >= self.windows_needed(horizon, past)

    def require_rank(self, horizon: int) -> None:
        """Raise DataError unless the rank condition holds."""
        rows = "[H_1(x); H(u); H_1(d); 1]" if self.q else "[H_1(x); H(u); 1]"
        rank, needed = self.singular_values(horizon)[1], self.rank_needed(horizon)
        if rank < needed:
            raise self._refusal(rows, rank, needed, horizon, 0)

    def excitation(self, of_u: int, of_d: int) -> Array:
        """Return the singular values of the Hankel matrix of `of_u` samples of u and `of_d` of d.

        Its rows are centred and of unit length, so white noise gives about 1.
        """
        u, d = slice(self.n, self.n + self.controls), slice(self.n + self.controls, None)
        rows = (with_ones(w[:, :of_u, u], w[:, :of_d, d]) for w in self.windows(max(of_u, of_d)))
        R = blockwise_qr(rows)
        lengths = np.linalg.norm(R[1:, 1:], axis=0)
        lengths[lengths <= NOISE * abs(R[0, 0])] = np.inf  # of a constant
        return np.asarray(svdvals(R[1:, 1:] / lengths))

    def _constant_signals(self) -> str:
        moves = np.max([np.abs(w).max(axis=(0, 1), initial=0) for w in self.windows(1)], axis=0)
        return ", ".join(compress(self._titles, moves < tolerances.NEGLIGIBLE))

    def require_excitation(self, horizon: int, past: int, of_d: int) -> None:
        """Raise DataError unless u is persistently exciting, with `of_d` samples of d beside it.

        This stands in for the rank condition if there are past samples, which need not be free.
        `of_d` is the number of samples of d that the predictor reads.
        """
        rank, needed = self.columns(past + horizon + 1), self.windows_needed(horizon, past)
        if self.affords(horizon, past):
            values = self.excitation(past + horizon + 1, of_d)
            rank, needed = int(np.sum(values >= _ABSENT)), len(values)
        if rank < needed:
            raise self._refusal(f"the Hankel matrix for past={past}", rank, needed, horizon, past)
        if self._constant_signals():  # such as the state from a stuck sensor
            self.require_rank(horizon)

    def require(self, horizon: int, otherwise: str = "") -> None:
        """Raise DataError unless the data are exact and determine every trajectory.

        `otherwise` tells the user what to do with data that are not exact.
        """
        self.require_rank(horizon)
        if not self.exact:
            raise DataError(
                "no noise-free affine plant can have produced these data: the best one misses a "
                f"transition by {self._fit[1]:.1e} of the signals' spread, and the threshold is "
                f"{self.noise_threshold:.1e}. They may be noisy or rounded, lack a state, come "
                "from a nonlinear or time-varying plant, or join separate runs without `breaks`"
                + (otherwise and f". {otherwise}")
            )

    def _refusal(self, matrix: str, rank: int, needed: int, horizon: int, past: int) -> DataError:
        """Return the error for a failed rank test, with the experiment that would mend it."""
        samples = self.windows_needed(horizon, past) + past + horizon
        cure = "Drive each input with its own random signal (dither), from several initial states"
        if self.q:
            cure += ". An input that only follows the disturbances will not do. If those are too "
            cure += 'regular, keep fewer of them, or use method="one-step" and less past'
        if not self.affords(horizon, past):
            cure = f"Record more (each further stretch costs {horizon}), or shorten horizon or past"
        if still := self._constant_signals():
            cure = f"Constant throughout: {still}; it cannot be told from the offset s. {cure}"
        message = (
            f"data do not determine the plant over horizon {horizon}: {matrix} has rank {rank} and "
            f"needs rank {needed}. That takes at least {samples} samples in one stretch; the data "
            f"have {self.samples} with an input. {cure}"
        )
        return DataError(message, rank=rank, rank_needed=needed, samples_needed=samples)

    def outliers(self) -> dict[tuple[int, int], float]:
        """Return the false readings, by their row and their column of [x, u].

        A signal's readings outside its `usual_range` are false if the plant did not follow them:
        if an ARX model fits much better with the median in their place, by a likelihood ratio test.
        """
        limits = np.tile([[-np.inf], [0], [np.inf]], self.n + self.m)
        false: dict[tuple[int, int], float] = {}
        for i, column in enumerate([] if self.exact else [*self.x.T, *self.u.T]):
            read = (self.stretch if i < self.n else self.sampled) >= 0
            trial = limits.copy()
            low, _, high = trial[:, i] = usual_range(column[read])
            rows = np.flatnonzero(read & ((column < low) | (column > high))).tolist()
            if len(rows) and self._deviance(limits) - self._deviance(trial) > _EVIDENCE:
                limits = trial
                false |= {(row, i): column[row] for row in rows}
        return false

    def drop_outliers(self) -> list[str]:
        """Leave out the rows with a false reading, in place, and return a note that names them."""
        found = self.outliers().items()
        false = {row: f"row {row} ({value:g} in {self._titles[i]})" for (row, i), value in found}
        if not false:
            return []
        self._leave_out(np.isin(np.arange(self.rows), list(false)))
        named = ", ".join(false[row] for row in sorted(false)[:5])
        return [f"Outliers were left out, {len(false)} in all: {named}. Rows count from 0"]

    def _deviance(self, limits: Array) -> float:
        """Return -2 times the log-likelihood of a short and a long ARX model, less a constant.

        `limits` has three rows. The second replaces each reading outside the first and the third.
        """
        n, (low, median, high), total = self.n, self.scaling.normalise(limits), 0.0
        for past in 0, min(_OUTLIER_PAST, self.columns(_OUTLIER_PAST + 2) // (4 * len(low))):
            blocks = self.windows(past + 2, to_the_end=True)
            mended = (np.where((w < low) | (w > high), median, w) for w in blocks)
            R = blockwise_qr(with_ones(w[:, :-1], w[:, -1, :n]) for w in mended)
            total += np.log(np.sum(R[-n:, -n:] ** 2, axis=0) / self.rows + NOISE**2).sum()
        return self.rows * total


def false_readings(run: Trajectory) -> list[tuple[int, int]]:
    """Return the (row, column) of each outlier in [x, u, d]. Without far readings it is quick."""
    columns = (column for table in (run.x, run.u, run.d) if table is not None for column in table.T)
    suspect = len(run.u) and any(_far(column)[0].any() for column in columns)
    return sorted(Records(run).outliers()) if suspect else []


def _far(values: Array) -> tuple[Mask, float]:
    """Return which readings are far outside the central 90%, and the median.

    A run of equal readings counts as one, so that a long dropout is far out too.
    """
    changes = values[np.append(True, values[1:] != values[:-1])]
    rising = np.sort(changes)
    middle = (len(rising) - 1) // 2
    tail = min(math.ceil(len(rising) / 20), middle)
    low, high = rising[tail], rising[-1 - tail]
    far = (values < low - _FAR * (high - low)) | (values > high + _FAR * (high - low))
    return far, float(rising[middle])


def usual_range(values: Array) -> tuple[float, float, float]:
    """Return the least, the median and the largest reading that would be no spike.

    A spike is one reading, or a run of equal ones, that is far from all the signal's others. A
    true step or transient of a state is none, since its readings differ. If all the others are
    equal, nothing says what is far.
    """
    far, median = _far(values)
    side = np.sign(values - median) * far
    runs = np.cumsum(np.diff(side, prepend=0) != 0)  # each stays on one side of the median
    others = ~far | np.isin(runs, runs[1:][(np.diff(runs) == 0) & (np.diff(values) != 0)])
    low, high = values.min(where=others, initial=median), values.max(where=others, initial=median)
    reach = _FAR * (high - low) or np.inf
    return low - reach, median, high + reach


def exact_plant(source: Source, horizon: int) -> AffineSystem:
    """Return a time-invariant plant as it is, or the one that exact and informative data obey."""
    if isinstance(source, AffineSystem):
        if source.steps is not None:
            raise InvalidInputError("plant is time-varying; this needs a time-invariant one")
        return source
    records = Records(source)
    route = "With a bound on the noise, bounded_model(data, w_max, within) gives RobustSLS a model"
    records.require(horizon, otherwise="" if records.q else route)  # that takes no d
    return records.recursion()


def unknowns(n: int, m: int, past: int) -> int:
    """Return the number of coefficients that a one-step rule has for each state."""
    return 1 + (past + 1) * (n + m)


def with_ones(*parts: Array) -> Array:
    """Return the rows [1, parts], with each part flattened but for its first axis."""
    flat = [part.reshape(len(part), math.prod(part.shape[1:])) for part in parts]
    return np.asfortranarray(np.hstack([np.ones((len(parts[0]), 1)), *flat]))  # as LAPACK wants


def row_normalised(*parts: Array) -> Array:
    """Return the rows [1, parts], each divided by its largest entry, so that none dominates."""
    rows = with_ones(*parts)
    return np.asarray(rows / np.abs(rows).max(axis=1, keepdims=True))


def blockwise_qr(blocks: Iterable[Array]) -> Array:
    """Return the square factor R of the QR factorisation of one or more blocks, stacked."""
    R = np.zeros(0)
    for block in blocks:
        R = R if R.size else np.zeros((block.shape[1],) * 2)
        R = dtpqrt(0, min(len(R), 16), R, block)[0]
    return R


def regression_qr(*parts: Array) -> Array:
    """Return the QR factor R of the rows [1, parts].

    Below its row k, a column of R has the residual of its regression on the first k + 1 columns.
    """
    return blockwise_qr([with_ones(*parts)])


def partialled_out(R: Array, columns: slice) -> Array:
    """Return the factor R of the other columns, less what these `columns` explain of later ones."""
    return np.delete(np.delete(R, columns, axis=0), columns, axis=1)


def reduced_hankel(records: Records, horizon: int, scaling: Scaling) -> Array:
    """Return the Hankel matrix H in column echelon form, with as many columns as its rank.

    A solver fails on the raw matrix even without noise, since its columns repeat one another.
    Column operations on ``[1'; H]`` change neither the trajectories of Lemma 2 nor the maps of
    Theorem 2, so we use them to reach ::

        1'      [1  0  0]
        H_1  =  [0  I  0]      where the last block column is orthonormal.
        rest    [*  *  *]

    The conditions on the weights then fix one weight each. Dense ones make Clarabel's
    factorisation break down, however well conditioned they are.

    The rows are [x_0, u_0, ..., x_T, u_T], normalised by `scaling`. The first column is a
    trajectory of the plant, and the others are differences of trajectories with the same d. With
    measured disturbances that trajectory depends on the forecast, and is left at zero.
    """
    own, signals, depth = records.scaling, records.n + records.controls, horizon + 1
    given = 1 + records.q * depth  # columns: the ones, and the disturbances
    rows = (row_normalised(w[..., signals:], w[..., :signals]) for w in records.windows(depth))
    R = blockwise_qr(rows)
    directions = np.linalg.svd(partialled_out(R, slice(given)))[2]
    differences = directions[: records.windows_needed(horizon) - given].T
    mean = R[0, given:] / R[0, 0]  # of the windows, with weights
    ratios = np.tile(own.scale[:signals] / scaling.scale, depth)
    H = np.column_stack([mean, differences]) * ratios[:, None]
    H[:, 0] = 0 if records.q else H[:, 0] + np.tile(scaling.normalise(own.centre), depth)
    return echelon(H, records.n, records.controls)


def echelon(H: Array, n: int, m: int) -> Array:
    """Return the form of `reduced_hankel`, given a trajectory and then differences that span."""
    steps = len(H) // (n + m)
    # The last input moves nothing else. Were rounding to say otherwise, a huge one would steer.
    others = np.linalg.svd(H[:-m, 1:], full_matrices=False)[0][:, : n + m * (steps - 1)]
    orthonormal = block_diag(others, np.eye(m))

    from_units = orthonormal @ np.linalg.pinv(orthonormal[:n], rtol=0)
    from_zero = orthonormal @ null_space(orthonormal[:n], rcond=0)
    trajectory = H[:, 0] - from_units @ H[:n, 0]
    trajectory -= from_zero @ (from_zero.T @ trajectory)

    H = np.column_stack([trajectory, from_units, from_zero])
    H[:n] = np.eye(n, H.shape[1], 1)  # without the rounding
    return H


def _rows(run: Trajectory) -> tuple[Array, Array, Mask, Mask]:
    """Return x, [u, d], where a stretch begins, and where there is an input: a row for each x.

    A last state without an input gets the first input again, which no fit reads.
    """
    u, rows = run.u if run.d is None else np.hstack([run.u, run.d]), np.arange(len(run.x))
    filled = u if len(u) == len(rows) else np.vstack([u, np.resize(u[:1], u.shape[1])])
    return run.x, filled, np.isin(rows, [0, *run.breaks]), rows < len(u)


def _matched(runs: list[Trajectory]) -> tuple[list[Trajectory], Trajectory]:
    """Return the records with their signals in one order, and one with all that they state."""
    if not runs:
        raise InvalidInputError("data is an empty list; it needs at least one Trajectory")
    common = runs[0]
    for number in range(1, len(runs)):
        run = runs[number] = in_the_order_of(common, f"data[{number}]", runs[number])
        names: dict[str, Any] = {kind: _merged(kind, common, run) for kind in _names.KINDS}
        common = replace(run, dt=common.dt or run.dt, **names)
    return runs, common


def in_the_order_of(like: Trajectory, argument: str, run: Trajectory) -> Trajectory:
    """Return `run` with its signals in the order of `like`, or raise if they are not alike."""
    for kind, letter in _names.KINDS.items():
        signals, wanted = getattr(run, kind), list(getattr(like, kind))
        if list(signals) != wanted and set(signals) == set(wanted):
            columns = getattr(run, letter)[:, [list(signals).index(name) for name in wanted]]
            run = replace(run, **{letter: columns, kind: {name: signals[name] for name in wanted}})
    _names.require_alike(argument, run, like)
    return run


def _merged(kind: str, first: Trajectory, second: Trajectory) -> dict[str, str]:
    """Return the names and units that either record states."""
    pairs = zip(getattr(first, kind).items(), getattr(second, kind).items(), strict=True)
    return {
        other if name == f"{_names.KINDS[kind]}[{i}]" else name: unit or other_unit
        for i, ((name, unit), (other, other_unit)) in enumerate(pairs)
    }
