"""How exact an answer must be, and the sizes against which that is measured.

No size here depends on a constraint other than the one that it is for.
"""

from __future__ import annotations

import numpy as np

from .._checks import Array
from ..paper.problem import Problem, Rows
from ..paper.system import AffineSystem
from .scaling import EPS

# A closed loop rides its bounds, so rounding alone can put a state just outside.
FEASIBILITY = 1e-7  # how far a limit may be exceeded, relative to its own size
ACCURACY = 1e-8  # how far any row may be missed, relative to the signals of the request
CANCELLATION = 1e-9  # how far an equation may be missed, relative to its terms in the plan
OPTIMALITY = 2e-7  # how far a plan's cost may lie above a proven lower bound, relatively
INFERRED = 1e-4  # the share of an inferred scale that is relied on
NEGLIGIBLE = 1e-12  # a number this small beside its unit is a zero with rounding on it


def stated_size(
    plant: AffineSystem, problem: Problem, scale: Array, recorded: Array | None = None
) -> float:
    """Return the size of the reference, the offset and the `recorded` data, or 0 of none.

    It is in multiples of `scale`. Data count, since they fix the offset only relative to theirs.
    """
    reference = problem.cost._reference(plant.n, plant.m, 0, 0).ravel()
    size = max(np.abs(reference / scale).max(), np.abs(plant.s / scale[: plant.n]).max())
    if recorded is not None:
        size = max(size, (recorded / scale).max())
    return float(size) if size > NEGLIGIBLE else 0.0


def signal_units(plant: AffineSystem, problem: Problem, scale: Array, stated: float) -> Array:
    """Return a modest guess at the size of each entry of [x; u], in the user's units.

    It stands in where a number has no size of its own, as in ``x >= 0``. Too large a guess would
    let a violation pass, so it is the least that the cost, the reference and the offset suggest.
    """
    weight = problem.cost._signal_weights(plant.n, plant.m)
    by_cost = scale / np.maximum(1, weight * scale)
    # Where nothing is stated, trust that the user chose units that suit the signals.
    guess = np.minimum(by_cost, stated * scale if stated else 1.0)
    # Without a weight, the scale is inferred from couplings, and a weak one inflates it.
    return np.where(weight > 0, guess, np.minimum(guess, np.maximum(1.0, INFERRED * guess)))


def allowances(rows: Rows, reference: Array, units: Array) -> Array:
    """Return by how much each row ``H [x; u] <= h`` may be exceeded, in the user's units."""
    H, h = rows.H, rows.h
    # Of a level near 1e6, what counts is the distance from the reference and not the 1e6.
    from_reference = np.abs(h - H @ reference) + abs(H) @ units
    own_size = np.where(h == 0, abs(H) @ units, np.minimum(np.abs(h), from_reference))
    rounding = NEGLIGIBLE * np.abs(h) + 10 * EPS * (abs(H) @ np.abs(reference))
    return np.asarray(FEASIBILITY * own_size + rounding)
