"""Least squares on the first k columns of a matrix, for every k, from one QR factorisation."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.special import fdtrc

from .. import tolerances
from .._checks import Array
from .records import triangle

Indices = NDArray[np.intp]


class NestedFits:
    """The fits of each column of `targets` to the first columns of `regressors`."""

    def __init__(self, regressors: Array, targets: Array) -> None:
        self.rows, self.columns = regressors.shape
        width = self.columns + targets.shape[1]
        # Rows of zeros change no fit, and make the factor square however few the others are.
        padding = np.zeros((max(width - self.rows, 0), width))
        self._R = triangle([np.vstack([np.hstack([regressors, targets]), padding])], width)

    def squared_error(self, columns: int) -> Array:
        """Return the sum of the squared residuals, for each target."""
        return np.asarray(np.sum(self._R[columns:, self.columns :] ** 2, axis=0))

    def coefficients(self, columns: int) -> Array:
        """Return the coefficients, a row for each regressor and a column for each target."""
        R = self._damped[:columns]
        return np.asarray(solve_triangular(R[:, :columns], R[:, self.columns :]))

    def dropping(self, start: int, stop: int) -> NestedFits:
        """Return the fits without the regressors from `start` to `stop`."""
        if start == stop:
            return self
        # The rows of R stand in for the samples: they give the same fits and the same errors.
        kept = np.delete(self._R, slice(start, stop), axis=1)
        fits = NestedFits(*np.split(kept, [self.columns - (stop - start)], axis=1))
        fits.rows = self.rows
        return fits

    def criterion(self, columns: int) -> float:
        """Return the corrected Akaike criterion of Hurvich and Tsai (1989), for one sample.

        It weighs a smaller error against more coefficients. Lower is better.
        """
        misfit = np.log(self._noise(columns)).mean()
        return float(misfit + 2 * columns / (self.rows - columns - 1))

    def f_ratio(self, fewer: int, more: int) -> Array:
        """Return what each further column explains of each target, over what chance would."""
        explained = self._noise(fewer) - self._noise(more)
        by_chance = self._noise(more) / (self.rows - more)
        return np.asarray(explained / (more - fewer) / by_chance)

    def p_value(self, fewer: int, more: int) -> float:
        """Return the chance that useless further columns would explain this much of some target."""
        ratios = self.f_ratio(fewer, more)
        least = fdtrc(more - fewer, self.rows - more, max(ratios.max(), 0.0))
        return float(least * len(ratios))  # Bonferroni's bound, as each target is a test

    def _noise(self, columns: int) -> Array:
        """Return the squared error, with a floor so that an exact target shows no pattern."""
        return np.asarray(self.squared_error(columns) + self.rows * tolerances.NOISE**2)

    @cached_property
    def _damped(self) -> Array:
        return damped(self._R, self.columns, self.rows)


def damped(R: Array, regressors: int, rows: int) -> Array:
    """Return the factor R with a trace of damping, so that it is invertible whatever the data."""
    width = R.shape[1]
    return triangle(
        [R, tolerances.REGRESSION_DAMPING * np.sqrt(rows) * np.eye(regressors, width)], width
    )
