"""Eliminate the states from a quadratic problem with constant dynamics.

Every trajectory becomes ``y = best [x0; 1] + N z``, where z = 0 is the unconstrained optimum. The
first entries of z cost nothing, and the cost of the rest is their squared length.
"""

from __future__ import annotations

from math import sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import tolerances
from .._checks import Array
from .dynamics import stabilised_steps
from .objective import unevenness
from .request import Normaliser, Request
from .stacked import StackedProblem


class Elimination(NamedTuple):
    """All in normalised signals."""

    best: Array
    N: Array
    flat: int  # how many entries of z cost nothing
    least_size: float  # of the request, if x0 is the centre


def eliminate(stacked: StackedProblem, reference: Array) -> Elimination | None:
    """Return None if some direction has a cost that is too small to resolve, yet not zero."""
    n, W = stacked.n, stacked.objective.W
    instance = Normaliser(stacked)(Request(stacked.scaling.centre[:n], 0, reference))
    best, N = _responses(stacked, instance.offsets)

    # Turn and stretch N, so that the cost is a sphere.
    N = np.linalg.qr(N)[0]
    WN = W @ N
    curvatures, directions = np.linalg.eigh(N.T @ WN)
    largest = curvatures[-1] if curvatures[-1] > tolerances.NEGLIGIBLE else 1.0
    flat = curvatures < tolerances.FLAT * largest
    slope = np.abs(WN @ directions[:, flat]).max(initial=0)
    if (
        slope >= tolerances.TRULY_FLAT * largest
        or unevenness(stacked.objective.weights) >= tolerances.MOST_UNEVEN
    ):
        return None
    N = N @ directions / np.sqrt(np.where(flat, tolerances.PROXIMAL, curvatures / largest))
    N /= sqrt(largest)

    priced = N[:, flat.sum() :]
    target = np.outer(instance.reference, np.eye(1, n + 1, n))  # it goes with the 1 of [x0; 1]
    for _ in range(2):  # the second pass takes out the rounding of the first
        best -= priced @ (priced.T @ (W @ (best - target)))
    return Elimination(best, N, int(flat.sum()), instance.size)


def moved_rows(M: Array, N: Array) -> NDArray[np.bool_]:
    """Return which rows of ``M = C N`` some input moves."""
    lengths = np.linalg.norm(M, axis=1)
    return np.asarray(lengths > tolerances.UNMOVED * max(1.0, np.abs(N).max()))


def _responses(stacked: StackedProblem, offsets: Array) -> tuple[Array, Array]:
    """Return the trajectory's response to [x0; 1], and that to v, under ``u = K x + v``."""
    n, m, T, band = stacked.n, stacked.m, stacked.T, stacked.band
    # Unless a row ties u_T to the other signals, the last planned input will do for it.
    on_others = np.diff(band.C[:, :-m].indptr) > 0
    tied = ((band.step == T) & band.on_input & on_others).any()
    columns = n + 1 + m * (T + 1 if tied else T)

    def v(k: int) -> Array:
        return np.eye(m, columns, n + 1 + k * m)

    y = np.zeros((T + 1, n + m, columns))
    x: Array = np.eye(n, columns)
    for k, (A, B, K) in enumerate(stabilised_steps(stacked.dynamics.plant, 0, T)):
        u = K @ x + v(k)
        y[k, :n], y[k, n:] = x, u
        x = A @ x + B @ u
        x[:, n] += offsets[k]
    y[T, :n] = x
    y[T, n:] = v(T) if tied else u
    responses = y.reshape(stacked.trajectory_length, columns)
    return responses[:, : n + 1].copy(), responses[:, n + 1 :]
