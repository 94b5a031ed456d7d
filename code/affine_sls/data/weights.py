"""Trajectories and maps from data: Definitions 2 and 3, Lemma 2 and Theorem 2.

Several records, or one with breaks, give their Hankel columns side by side. A last state that
has no input is in no column.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from ..errors import InvalidInputError
from ..paper.response import SystemResponse
from ..paper.system import Trajectory
from .records import MAX_HANKEL_ROWS, RANK_THRESHOLD, Records, levelled

MAX_ENTRIES = 50_000_000  # of a Hankel matrix that is formed in full
TOLERANCE = 1e-6  # on the equations of Lemma 2 and Theorem 2, in normalised signals


def hankel_matrix(signal: ArrayLike, depth: int) -> Array:
    """Return the Hankel matrix of Definition 2: column j holds samples j to j + depth - 1.

    Examples
    --------
    >>> hankel_matrix([1, 2, 3, 4], depth=2)
    array([[1., 2., 3.],
           [2., 3., 4.]])
    """
    samples, depth = check.signal("signal", signal), check.count("depth", depth)
    columns = len(samples) - depth + 1
    if columns < 1:
        raise InvalidInputError(f"depth is {depth}, but signal has only {len(samples)} samples")
    check.within_limit("the Hankel matrix's size", depth * samples.shape[1] * columns, MAX_ENTRIES)
    return sliding_window_view(samples, depth, axis=0).T.reshape(-1, columns).copy()


def excitation_order(signal: ArrayLike, limit: int | None = None) -> int:
    """Return the largest depth at which the Hankel matrix has full row rank (Definition 3).

    The search stops at `limit`, which a long signal needs.

    Examples
    --------
    >>> excitation_order(np.sin(0.3 * np.arange(200)))
    2
    """
    samples = check.signal("signal", signal)
    length, width = samples.shape
    low, high = 0, (length + 1) // (width + 1)  # any deeper matrix has fewer columns than rows
    if limit is not None:
        high = min(high, check.count("limit", limit))
    check.within_limit("the deepest matrix's height", high * width, MAX_HANKEL_ROWS, "Set limit")
    samples = samples / np.abs(samples).max(axis=0, initial=1e-300)
    while low < high:
        depth = (low + high + 1) // 2
        rank = np.linalg.matrix_rank(hankel_matrix(samples, depth), rtol=1e-3 * RANK_THRESHOLD)
        low, high = (depth, high) if rank == depth * width else (low, depth - 1)
    return low


def data_rank(data: Trajectory | Sequence[Trajectory], horizon: int) -> int:
    """Return the rank of ``[H_1(x); H_{T+1}(u); 1]``.

    Exact data determine every trajectory of T steps if and only if it is n + m(T+1) + 1.
    """
    return Records(data).singular_values(check.count("horizon", horizon))[1]


def trajectory_weights(data: Trajectory | Sequence[Trajectory], trajectory: Trajectory) -> Array:
    """Return a g of Lemma 2: weights that sum to 1 and mix the data's windows into `trajectory`.

    Raises
    ------
    DataError
        If the data are not exact, or not informative at this depth.
    InvalidInputError
        If there is no such g: `trajectory` is not one of the plant that gave the data.
    """
    x, u = check.instance("trajectory", trajectory, Trajectory).x, trajectory.u
    if len(u) != len(x) or trajectory.breaks:
        raise InvalidInputError("trajectory must be one stretch, with an input for each state")
    return _weights("trajectory", Records(data), [trajectory])[:, 0]


def response_from_weights(
    data: Trajectory | Sequence[Trajectory], G: ArrayLike, g_hat: ArrayLike, horizon: int
) -> SystemResponse:
    """Return the noiseless maps ``H [G - g_hat 1', g_hat]`` of Theorem 2.

    `G` must lie in Gamma (``H_1 G = I``, columns that sum to 1), and `g_hat` in Lambda
    (``H_1 g_hat = 0``, entries that sum to 1).
    """
    records, T = Records(data), check.count("horizon", horizon)
    H, n = _normalised_hankel(records, T), records.n
    mix = check.signal("G", G, n)
    if len(mix) != len(H):
        raise InvalidInputError(f"G must have shape ({len(H)}, {n}); got {mix.shape}")
    mix = np.column_stack([mix, check.vector("g_hat", g_hat, len(H))])
    # Each column of [G, g_hat] mixes the data into the trajectory from a unit vector, or from 0.
    runs = np.tensordot(mix.T, H, axes=1)
    starts = records.scaling.normalise(np.eye(n + 1, n))
    error = np.column_stack([runs[:, 0, :n] - starts, mix.sum(axis=0) - 1])
    wrong = np.abs(error).max(axis=1) > TOLERANCE * np.maximum(1, np.abs(starts).max(axis=1))
    if wrong[:n].any():
        raise InvalidInputError("G is not in Gamma: it needs H_1 G = I and columns that sum to 1")
    if wrong[n]:
        raise InvalidInputError("g_hat is not in Lambda: it needs H_1 g_hat = 0 and a sum of 1")
    Phi = (runs[:n] - runs[n]) * records.scaling.scale
    phi = records.scaling.restore(runs[n])
    return noiseless_response(np.stack([*Phi, phi], axis=-1))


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
    n = check.instance("response", response, SystemResponse)._n
    runs = [response.trajectory(x0) for x0 in np.eye(n + 1, n)]
    if not np.allclose([run.x[0] for run in runs], np.eye(n + 1, n), rtol=0, atol=TOLERANCE):
        raise InvalidInputError("response does not satisfy (11): it must map x0 to itself at t = 0")
    mix = _weights("response", Records(data), runs)
    return mix[:, :n], mix[:, n]


def noiseless_response(maps: Array) -> SystemResponse:
    """Split maps given as (T+1, n+m, n+1), one block [Phi, phi] a step, into the paper's four."""
    n = maps.shape[-1] - 1
    X, U = maps[:, :n].reshape(-1, n + 1), maps[:, n:].reshape(-1, n + 1)
    return SystemResponse(X[:, :n], X[:, n], U[:, :n], U[:, n], horizon=len(maps) - 1)


def _normalised_hankel(records: Records, horizon: int) -> Array:
    """Return the Hankel columns as (columns, T+1, n+m), once the data have been accepted."""
    entries = records.samples * (horizon + 1) * (records.n + records.m)
    check.within_limit("the Hankel matrix's size", entries, MAX_ENTRIES)
    records.require(horizon)
    return np.concatenate(list(records.windows(horizon + 1)))


def _weights(name: str, records: Records, runs: list[Trajectory]) -> Array:
    """Solve the equation of Lemma 2 for each run; one column of weights a run."""
    n, m = runs[0].x.shape[1], runs[0].u.shape[1]
    if (n, m) != (records.n, records.m):
        raise InvalidInputError(
            f"{name} has {n} states and {m} inputs, but data have {records.n} and {records.m}"
        )
    horizon = len(runs[0].x) - 1
    H = _normalised_hankel(records, horizon)
    H = levelled(H.reshape(len(H), -1)).T
    targets = [records.scaling.normalise(np.hstack([run.x, run.u])).ravel() for run in runs]
    target = np.vstack([np.ones(len(runs)), np.transpose(targets)])
    U, values, Vt = np.linalg.svd(H, full_matrices=False)
    rank = records.rank_needed(horizon)
    g = Vt[:rank].T @ (U[:, :rank].T @ target / values[:rank, None])
    misfit = np.abs(H @ g - target).max(axis=0) / np.abs(target).max(axis=0)
    if misfit.max() > TOLERANCE:
        raise InvalidInputError(
            f"{name} does not obey the plant that gave the data: the closest mix of the data "
            f"misses it by {misfit.max():.1e} of its size"
        )
    return np.asarray(g * H[0][:, None])  # the first row holds what levelling did to each column
