"""Checks on stacked matrices: are they block lower triangular, up to a solver's noise?"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from . import _checks as check
from ._checks import Array
from .errors import InvalidInputError
from .tolerances import NOISE_WITHOUT_UNITS, SOLVER_NOISE


def gain(value: ArrayLike, T: int) -> Array:
    """Return the gain K of a policy, checked and causal."""
    K = _stacked("K", value, T)
    if K.shape[1] % (T + 1):
        raise InvalidInputError(
            f"K must have horizon + 1 = {T + 1} block columns; got shape {K.shape}"
        )
    return _causal("K", K, T, _expected_sizes(_strongest_effects(K, T)))


def maps(Phi_x: ArrayLike, Phi_u: ArrayLike, T: int) -> tuple[Array, Array]:
    """Return both maps, checked: either full and causal, or their first block columns."""
    X = _stacked("Phi_x", Phi_x, T)
    U = _stacked("Phi_u", Phi_u, T)
    n = len(X) // (T + 1)
    if X.shape[1] not in (n, len(X)) or U.shape[1] != X.shape[1]:
        raise InvalidInputError(
            f"Phi_x and Phi_u must both have {len(X)} columns, or both {n} if noiseless; "
            f"got shapes {X.shape} and {U.shape}"
        )
    if X.shape[1] == n:
        return X, U
    sizes_x, sizes_u = _sizes_in_maps(X, U, T)
    return _causal("Phi_x", X, T, sizes_x), _causal("Phi_u", U, T, sizes_u)


def require_identity_blocks(Phi_x: Array, Phi_u: Array, T: int) -> None:
    """Raise unless Phi_x has identities on its block diagonal, as (10) implies."""
    n = len(Phi_x) // (T + 1)
    sizes, _ = _sizes_in_maps(Phi_x, Phi_u, T)
    np.fill_diagonal(sizes, 1.0)  # the effect of a state on itself has no unit
    diagonal_blocks = np.einsum("titj->tij", Phi_x.reshape(T + 1, n, T + 1, n))
    allowed = np.maximum(SOLVER_NOISE * sizes, NOISE_WITHOUT_UNITS)
    if (np.triu(np.abs(diagonal_blocks - np.eye(n))) > allowed).any():
        raise InvalidInputError("Phi_x needs identity blocks on its diagonal to satisfy (10)")


def _stacked(name: str, value: ArrayLike, T: int) -> Array:
    result = check.array(name, value)
    if result.ndim != 2 or result.size == 0 or len(result) % (T + 1):
        raise InvalidInputError(
            f"{name} must be a matrix of horizon + 1 = {T + 1} block rows; got shape {result.shape}"
        )
    return result


def _strongest_effects(M: Array, T: int) -> Array:
    """Return, for each pair of signals, the largest entry on or below the block diagonal."""
    blocks = M.reshape(T + 1, len(M) // (T + 1), T + 1, -1)
    by_step = [np.abs(blocks[t, :, : t + 1]).max(axis=1) for t in range(T + 1)]
    return np.asarray(np.max(by_step, axis=0))


def _expected_sizes(effects: Array) -> Array:
    """Return the size that an effect of each signal on each other would have, in their units.

    An entry has the unit of its row over that of its column. So a size for each row, times one
    for each column, also covers the pairs of signals that happen not to affect each other.
    """
    row_sizes = effects.max(axis=1, keepdims=True)
    within_rows = effects / np.where(row_sizes > 0, row_sizes, 1.0)
    column_sizes = within_rows.max(axis=0)
    return np.asarray(row_sizes * column_sizes)


def _sizes_in_maps(Phi_x: Array, Phi_u: Array, T: int) -> tuple[Array, Array]:
    """Return the expected sizes for both maps, which share the units of their columns."""
    on_states = _strongest_effects(Phi_x, T)
    on_inputs = _strongest_effects(Phi_u, T)
    sizes = _expected_sizes(np.vstack([on_states, on_inputs]))
    # A response that grows with time must not hide an acausal entry at its start.
    growth = max(1.0, on_states.diagonal().max())
    n = len(on_states)
    return sizes[:n] / growth, sizes[n:] / growth


def _causal(name: str, M: Array, T: int, sizes: Array) -> Array:
    """Return M if it is block lower triangular, with noise above the diagonal cleared."""
    rounding = NOISE_WITHOUT_UNITS * min(1.0, np.abs(M).max())
    allowed = np.maximum(SOLVER_NOISE * sizes, rounding)
    height, width = allowed.shape
    result = M.copy()
    for t in range(T):
        first_row = t * height
        first_column = (t + 1) * width
        future = result[first_row : first_row + height, first_column:]
        limits = np.tile(allowed, T - t)
        too_large = np.argwhere(np.abs(future) > limits)
        if too_large.size:
            i, j = too_large[0]
            raise InvalidInputError(
                f"{name} is not causal: step {t} depends on step {t + 1 + j // width} "
                f"({name}[{first_row + i}, {first_column + j}] = {future[i, j]:g}, where up to "
                f"{limits[i, j]:.1g} would pass as noise). It must be block lower triangular"
            )
        future[:] = 0.0
    return check.array(name, result)
