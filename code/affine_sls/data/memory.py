"""How many past samples a record can afford, and how many its next state depends on."""

from __future__ import annotations

import numpy as np

from .._checks import count
from ..paper.hankel import MAX_ROWS
from . import predictors
from .records import Records
from .regression import NestedFits
from .sample import Sample, regressors

LONGEST_PAST = 64  # that is tried unasked; a longer delay calls for slower sampling
_MOST_COEFFICIENTS = 600  # for one state; keeps the search on a large plant to seconds
_ROWS_PER_COEFFICIENT = 1.5  # so that the fit is determined with a fifth of the rows left out
_ENOUGH_WINDOWS = 100  # to compare predictors on
_EXACT_TRIES = 3  # each is a pass over the whole record


def requested(past: object) -> int | None:
    """Return the argument `past` as a number, or None for "auto"."""
    if isinstance(past, str) and past == "auto":
        return None
    return count("past", past, 0)


def worth_trying(records: Records, asked: int | None) -> int:
    """Return the longest past to try on a plant of this size. It covers the one `asked` for."""
    width = records.n + records.m
    by_size = max(_MOST_COEFFICIENTS // width - 1, 1)
    unasked = min(LONGEST_PAST, by_size)
    if asked is None:
        return unasked
    possible = min(records.samples, MAX_ROWS // width)  # a longer past is refused
    return max(unasked, min(asked, possible))


def affordable(sample: Sample, horizon: int, limit: int) -> int:
    """Return the longest past, up to `limit`, that leaves enough data to fit it and to test it."""
    windows_needed = min(len(sample.having(0, horizon)) / 2, _ENOUGH_WINDOWS)
    for past in range(limit, 0, -1):
        coefficients = predictors.unknowns("one-step", sample.n, sample.m, past, horizon)
        can_fit = len(sample.having(past, 1)) >= _ROWS_PER_COEFFICIENT * coefficients
        can_test = len(sample.having(past, horizon)) >= windows_needed
        if can_fit and can_test:
            return past
    return 0


class PastScan:
    """The one-step fits with every past up to `longest`, all on the same moments.

    They look one step ahead only. The noise of that step comes after every input that the fit
    uses, so feedback cannot mislead them.
    """

    def __init__(self, sample: Sample, longest: int) -> None:
        windows = sample.windows(sample.having(longest, 1), longest, 1)
        self._fits = NestedFits(regressors(windows[:, :-1]), windows[:, -1, : sample.n])
        self._columns = [1 + (past + 1) * (sample.n + sample.m) for past in range(longest + 1)]
        self._magnitude = max(1.0, float(np.abs(windows).max()))

    def best(self) -> int:
        """Return the past that best predicts the next state, by Akaike's criterion."""
        if len(self._columns) == 1:
            return 0
        return int(np.argmin([self._fits.criterion(columns) for columns in self._columns]))

    def exact(self, records: Records) -> int | None:
        """Return the least past with which the whole record is exact, if there is one."""
        allowed = self._fits.rows * (records.noise_threshold * self._magnitude) ** 2
        promising = [
            past
            for past, columns in enumerate(self._columns)
            if self._fits.squared_error(columns).max() <= allowed
        ]
        return next((past for past in promising[:_EXACT_TRIES] if is_exact(records, past)), None)


def is_exact(records: Records, past: int) -> bool:
    """Whether each state follows from the `past + 1` samples before it, to the noise threshold."""
    if past == 0:
        return records.exact
    rule = predictors.fit("one-step", records.windows(past + 2), records, past, 1)
    for windows in records.windows(past + 2):
        misfit = np.abs(rule.predict(windows) - windows).max()
        if misfit > records.noise_threshold * max(1, np.abs(windows).max()):
            return False
    return True
