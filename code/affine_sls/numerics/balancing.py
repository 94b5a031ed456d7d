"""Scales for the signals [x; u] that bring a problem's coefficients close to 1."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from .. import tolerances
from .._checks import Array, Matrix
from ..paper.system import AffineSystem

_TRUSTED = 4.0  # what is known of a signal itself counts as much as four of its couplings


def by_sizes(plant: AffineSystem, sizes: Array) -> Array:
    """Balance the dynamics, with the signals near their `sizes`. A size of 0 is unknown."""
    known = np.flatnonzero(sizes)
    trust = np.full(len(known), _TRUSTED)
    return _balance(plant, known, 1 / sizes[known], trust, first_say=1.0)


def by_cost(plant: AffineSystem, weight: Array) -> Array:
    """Balance the dynamics, such that a unit of error in a signal with a `weight` costs about 1."""
    n, weighted = plant.n, np.flatnonzero(weight)
    # Inputs are often made cheap on purpose, so their weights say no more than a coupling does.
    trust = np.where(weighted < n, _TRUSTED, 1)
    # Start from the weights. Weak couplings, if they came first, could outvote them.
    scale = _balance(plant, weighted, weight[weighted], trust, first_say=tolerances.FIRST_SAY)

    # Between two weak couplings any scale balances, and the fit runs to one end or the other.
    middle = _between_couplings(plant, scale[:n])
    stranded = np.flatnonzero((weight[:n] == 0) & (middle > 2 * scale[:n]))
    if stranded.size:
        signals = np.append(weighted, stranded)
        coefficients = np.append(weight[weighted], 1 / middle[stranded])
        trust = np.append(trust, np.full(len(stranded), _TRUSTED))
        scale = _balance(plant, signals, coefficients, trust, first_say=tolerances.FIRST_SAY)

    # Nothing drives an input, so it can always shrink until it moves no state by more than 1.
    effect = (sparse.csr_array(_magnitudes(plant.B)) / scale[:n, None]).max(axis=0).toarray()
    scale[n:] /= power_of_two(np.maximum(1, effect.ravel() * scale[n:]))
    return scale


def power_of_two(sizes: Array) -> Array:
    """Return the nearest powers of two, which scale without rounding."""
    return np.exp2(np.round(np.log2(sizes)))


def _balance(
    plant: AffineSystem, signals: Matrix, coefficients: Array, trust: Array, first_say: float
) -> Array:
    """Return scales that bring the entries of A and B, and the signals' `coefficients`, near 1.

    This is the scaling of Curtis and Reid (1972): least squares on the logarithms, in which each
    coefficient counts as much as its `trust`, and an entry of A or B counts once. It is repeated,
    so that a negligible coefficient has less and less say. In the first round, the entries of A
    and B count `first_say` times.
    """
    dynamics = sparse.hstack([sparse.csr_array(_magnitudes(M)) for M in (plant.A, plant.B)]).tocoo()
    coupled = (dynamics.row != dynamics.col) & (dynamics.data != 0)
    logs = np.log2(np.append(dynamics.data[coupled], coefficients))
    # Scaling adds D @ log(scale) to these logarithms.
    pick = sparse.eye_array(plant.n + plant.m, format="csr")
    couplings = pick[dynamics.col[coupled]] - pick[dynamics.row[coupled]]
    D = sparse.vstack([couplings, pick[signals]], "csr")

    def fitted(say: Array) -> Array:
        weighted = D.T * say
        return np.asarray(
            spsolve((weighted @ D + tolerances.DAMPING * pick).tocsc(), -(weighted @ logs))
        )

    once = np.ones(coupled.sum())
    level = fitted(np.append(first_say * once, trust))
    for _ in range(30):
        shortfall = np.minimum(logs + D @ level, 0)
        previous, level = level, fitted(np.append(once, trust) / (1 + shortfall**2 / 4))
        if np.abs(level - previous).max() < 0.05:
            break
    return np.exp2(np.round(level))


def _between_couplings(plant: AffineSystem, scale: Array) -> Array:
    """Return the scale at which each state's strongest couplings in and out are equal, or 0."""
    A = sparse.csr_array(_magnitudes(plant.A))
    couplings = (A - sparse.diags_array(A.diagonal())) * scale / scale[:, None]
    inward = couplings.max(axis=1).toarray().ravel()
    outward = couplings.max(axis=0).toarray().ravel()
    ratio = np.divide(inward, outward, out=np.zeros(len(scale)), where=outward > 0)
    return np.asarray(scale * np.sqrt(ratio))


def _magnitudes(M: Matrix) -> Matrix:
    """Return the largest magnitude that each entry of A or B ever has."""
    return abs(M).max(axis=0) if M.ndim == 3 else abs(M)
