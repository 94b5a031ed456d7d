"""Lemma 2 and Theorem 2 on a user's records: from weights to trajectories and maps, and back.

The work is done on normalised signals. Several records, or one with breaks, give their Hankel
columns side by side. A last state that has no input is in no column.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from ..errors import InvalidInputError
from ..paper.hankel import MAX_ENTRIES, map_weights
from ..paper.response import SystemResponse, response_of
from ..paper.system import Trajectory, require_no_disturbances
from ..qp.dynamics import by_signal
from .records import Records, in_the_order_of, row_normalised, with_ones

_TOLERANCE = 1e-6  # on the normalised equations of Lemma 2 and Theorem 2; solvers reach it


def data_rank(data: Trajectory | Sequence[Trajectory], horizon: int) -> int:
    """Return the rank of ``[H_1(x); H_{T+1}(u); 1]``.

    Exact data determine every trajectory of T steps if and only if it is n + m(T+1) + 1.
    With q measured disturbances, their H_1(d) joins the rows, and the rank must be q more.
    """
    return Records(data).singular_values(check.count("horizon", horizon))[1]


def trajectory_weights(data: Trajectory | Sequence[Trajectory], trajectory: Trajectory) -> Array:
    """Return a g of Lemma 2: the affine combination of the data's windows that is `trajectory`.

    Raises
    ------
    DataError
        If the data are not exact, or not informative at this depth.
    InvalidInputError
        If there is no such g: `trajectory` is not one of the plant that gave the data.
    """
    check.instance("trajectory", trajectory, Trajectory)
    if len(trajectory.u) != len(trajectory.x) or trajectory.breaks:
        raise InvalidInputError("trajectory must be one stretch, with an input for each state")
    return _weights("trajectory", Records(data), [trajectory])[:, 0]


def response_from_weights(
    data: Trajectory | Sequence[Trajectory], G: ArrayLike, g_hat: ArrayLike, horizon: int
) -> SystemResponse:
    """Return the noiseless system response ``H [G - g_hat 1', g_hat]`` of Theorem 2.

    `G` must lie in Gamma (``H_1 G = I``, columns that sum to 1), and `g_hat` in Lambda
    (``H_1 g_hat = 0``, entries that sum to 1).
    """
    records, T = Records(data), check.count("horizon", horizon)
    n, scaling = records.n, records.scaling
    windows = _normalised_hankel(records, T)
    mix_G = check.signal("G", G, n, len(windows))
    mix_g = check.vector("g_hat", g_hat, len(windows))[:, None]

    # Each column of G mixes the data into a trajectory from a unit vector, and g_hat from 0.
    starts = with_ones(scaling.normalise(np.eye(n + 1, n)))
    error = np.hstack([mix_G, mix_g]).T @ with_ones(windows[:, 0, :n]) - starts
    wrong = np.abs(error).max(axis=1) > _TOLERANCE * np.abs(starts).max(axis=1)
    if wrong[:n].any():
        raise InvalidInputError("G is not in Gamma: it needs H_1 G = I and columns that sum to 1")
    if wrong[n]:
        raise InvalidInputError("g_hat is not in Lambda: it needs H_1 g_hat = 0 and a sum of 1")

    maps = np.tensordot(windows, map_weights(mix_G, mix_g), axes=(0, 0))  # (T+1, n+m, n+1)
    # The windows were normalised. Their centre returns where the weights add up to 1.
    maps *= scaling.scale[:, None]
    maps[..., n] += scaling.centre
    return response_of(*by_signal(maps, n), T)


def weights_from_response(
    data: Trajectory | Sequence[Trajectory], response: SystemResponse
) -> tuple[Array, Array]:
    """Return ``G, g_hat`` that give the noiseless part of `response` (Theorem 2).

    Examples
    --------
    >>> x, u = [0, 2, 3, 3, 6, 7], [1, 0, -1, 2, 0, 1]  # x+ = x + u + 1
    >>> data = Trajectory(x, u)
    >>> response = SystemResponse([[1], [0.5]], [0, 1], [[-0.5], [0]], [0, 0], horizon=1)
    >>> G, g_hat = weights_from_response(data, response)
    >>> response_from_weights(data, G, g_hat, horizon=1).Phi_x.round(9).tolist()
    [[1.0], [0.5]]
    """
    check.instance("response", response, SystemResponse)
    n = len(response.phi_x) // (response.horizon + 1)
    starts = np.eye(n + 1, n)  # the unit vectors, then 0
    runs = [response.trajectory(x0) for x0 in starts]
    if not np.allclose([run.x[0] for run in runs], starts, rtol=0, atol=_TOLERANCE):
        raise InvalidInputError("response does not satisfy (11): it must map x0 to itself at t = 0")
    mix = _weights("response", Records(data), runs)
    return mix[:, :n], mix[:, n]


def _normalised_hankel(records: Records, horizon: int) -> Array:
    """Return the Hankel columns as (columns, T+1, n+m), once the data have been accepted."""
    require_no_disturbances(records.described, "a mix of the data by weights")
    entries = records.samples * (horizon + 1) * (records.n + records.m)
    check.within_limit("the Hankel matrix's size", entries, MAX_ENTRIES)
    records.require(horizon)
    return np.concatenate(list(records.windows(horizon + 1)))


def _weights(name: str, records: Records, runs: list[Trajectory]) -> Array:
    """Solve the equation of Lemma 2 for each run; one column of weights a run."""
    horizon = len(runs[0].x) - 1
    windows = _normalised_hankel(records, horizon)
    runs = [in_the_order_of(records.described, name, run) for run in runs]
    H = row_normalised(windows).T  # the row of ones, then the Hankel matrix
    target = with_ones(records.scaling.normalise(np.array([np.hstack([r.x, r.u]) for r in runs]))).T

    # Least squares at the rank that exact data have, so that rounding adds no directions.
    U, values, Vt = np.linalg.svd(H, full_matrices=False)
    rank = records.rank_needed(horizon)
    g = Vt[:rank].T @ (U[:, :rank].T @ target / values[:rank, None])
    misfit = np.abs(H @ g - target).max(axis=0) / np.abs(target).max(axis=0)
    if misfit.max() > _TOLERANCE:
        miss = f"the closest mix of the data misses it by {misfit.max():.1e} of its size"
        raise InvalidInputError(f"{name} does not obey the plant that gave the data: {miss}")
    return np.asarray(g * H[0][:, None])  # the first row holds the factor of each column
