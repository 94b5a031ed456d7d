"""The data's Hankel matrix, cut down to as many columns as its rank.

A solver fails on the raw matrix even without noise, since its columns repeat one another. But a
mix of windows whose weights add up to 1 is a window of the same plant. So the columns may be
replaced by any such mixes that span the same set, and Theorem 2 holds for those as it stands.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._checks import Array
from ..numerics.scaling import Scaling
from .records import Records


class Basis(NamedTuple):
    """One window [x_0, u_0, ..., x_T, u_T], and how the other columns differ from it."""

    window: Array
    differences: Array  # orthonormal columns

    def hankel(self) -> Array:
        """Return the columns themselves."""
        return self.window[:, None] + np.pad(self.differences, [(0, 0), (1, 0)])

    def shortened(self, steps: int, n: int, m: int) -> Basis:
        """Return a basis for the first `steps` samples of these windows."""
        rows = steps * (n + m)
        return _orthonormal(self.window[:rows], self.differences[:rows], n + m * steps, m)


def basis(records: Records, horizon: int, scaling: Scaling) -> Basis:
    """Return the basis of exact, informative records, in signals normalised by `scaling`."""
    span = records.span(horizon)  # its first row is the row of ones
    # Turn the columns, so that only the first has an entry in that row.
    span = span @ np.linalg.qr(span[:1].T, mode="complete")[0]
    own = records.scaling
    stretch = np.tile(own.scale / scaling.scale, horizon + 1)
    shift = np.tile(scaling.normalise(own.centre), horizon + 1)
    window = span[1:, 0] / span[0, 0] * stretch + shift
    differences = span[1:, 1:] * stretch[:, None]
    return _orthonormal(window, differences, differences.shape[1], records.m)


def _orthonormal(window: Array, differences: Array, rank: int, m: int) -> Basis:
    # The last input moves nothing else. Were rounding to say otherwise, a huge one would steer.
    others = np.linalg.svd(differences[:-m], full_matrices=False)[0][:, : rank - m]
    differences = block_diag(others, np.eye(m))
    least_window = window - differences @ (differences.T @ window)
    return Basis(least_window, differences)
