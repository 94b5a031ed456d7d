"""The gain K of the terminal law ``v = K e``, normalised, and the cost of keeping it for ever."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from ... import _checks as check
from ... import _labels
from ..._checks import Array
from ...errors import InvalidInputError
from ...tolerances import BLIND_ROW, COSTLESS, HIDDEN, STABLE_RADIUS
from .regulation import Regulation


def optimal_gain(regulation: Regulation) -> Array:
    """Return the gain of the infinite-horizon regulator."""
    A, B, Q, R = regulation.A, regulation.B, regulation.Q, regulation.R
    if _hidden_mode(A.T, B.T) is not None:
        raise InvalidInputError(
            "plant is not stabilisable: no input reaches one of its modes that do not decay"
        )
    _require_detectable(regulation)
    with suppress(np.linalg.LinAlgError, ValueError):
        P = linalg.solve_discrete_are(A, B, Q, R)
        K = -np.linalg.lstsq(R + B.T @ P @ B, B.T @ P @ A)[0]
        if _spectral_radius(A + B @ K) < STABLE_RADIUS:
            return np.asarray(K)
    raise InvalidInputError(
        "the Riccati equation for Q and R gave no stabilising gain. Make R positive "
        "definite, or bring the weights closer in size"
    )


def given_gain(regulation: Regulation, gain: ArrayLike) -> Array:
    """Check the user's gain, and normalise it."""
    K = check.array("gain", gain)
    shape = regulation.B.T.shape
    fits_as_vector = K.ndim < 2 and 1 in shape and K.size == regulation.B.size
    if K.shape != shape and not fits_as_vector:
        raise InvalidInputError(f"gain must have shape {shape}; got {K.shape}")

    K = K.reshape(shape) * regulation.dx / regulation.du[:, None]
    radius = _spectral_radius(regulation.A + regulation.B @ K)
    if radius >= STABLE_RADIUS:
        raise InvalidInputError(
            f"gain does not stabilise the plant: A + B K has spectral radius {radius:.4g}, "
            "and needs less than 1. The sign is that of u = K x"
        )
    _require_detectable(regulation)
    return K


def terminal_weight(regulation: Regulation, K: Array) -> Array:
    """Return the P for which e'Pe is the cost of the law K, in the user's units."""
    closed_loop = regulation.A + regulation.B @ K
    stage_weight = regulation.Q + K.T @ regulation.R @ K
    P = linalg.solve_discrete_lyapunov(closed_loop.T, stage_weight)

    # Rounding must neither make P indefinite, nor weight a state that costs nothing.
    values, vectors = np.linalg.eigh((P + P.T) / 2)
    root = vectors * np.sqrt(np.maximum(values, 0))
    root[P.diagonal() < COSTLESS * values.max()] = 0
    P = root @ root.T
    return np.asarray(regulation.cost_unit * P / np.outer(regulation.dx, regulation.dx))


def _require_detectable(regulation: Regulation) -> None:
    mode = _hidden_mode(regulation.A, regulation.Q)
    if mode is not None:
        title = _labels.titles(regulation.plant)[int(np.argmax(np.abs(mode)))]
        raise InvalidInputError(
            "Q overlooks a mode that does not decay, so a small cost would not mean a small "
            f"error: (A, Q) must be detectable. Give {title} a weight"
        )


def _spectral_radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0))


def _hidden_mode(A: Array, C: Array) -> Array | None:
    """Return a mode of A that does not decay and that C does not see, if there is one."""
    basis = _unobservable(A, C)
    values, vectors = np.linalg.eig(basis.T @ A @ basis)
    lasting = np.flatnonzero(np.abs(values) >= STABLE_RADIUS)
    return basis @ vectors[:, lasting[0]] if lasting.size else None


def _unobservable(A: Array, C: Array) -> Array:
    """Return an orthonormal basis of the states that C never sees.

    The kernel of C is shrunk until A maps it into itself. Unlike the Hautus test, this does not
    depend on the accuracy of a repeated eigenvalue.
    """
    sizes = np.abs(C).max(axis=1)
    seeing = sizes > BLIND_ROW * sizes.max()
    basis: Array = np.eye(len(A))
    leak = C[seeing] / sizes[seeing, None]  # what shows of each vector of the basis
    while basis.size:
        never_empty = np.vstack([leak, np.zeros(basis.shape[1])])
        _, values, Vt = np.linalg.svd(never_empty)
        rank = np.count_nonzero(values > HIDDEN)
        basis = basis @ Vt[rank:].T
        leak = A @ basis - basis @ (basis.T @ A @ basis)
        if np.abs(leak).max(initial=0) <= HIDDEN:
            break
    return basis
