"""How exact an answer must be, and the sizes against which that is measured.

No size here depends on a constraint other than the one that it is for.
"""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from ..problem import Problem, Rows
from ..scaling import EPS, Scaling
from ..system import AffineSystem

# A closed loop rides its bounds, so rounding alone can put a state just outside.
FEASIBILITY = 1e-7  # how far a limit may be exceeded, relative to its own size
ACCURACY = 1e-8  # how far any row may be missed, relative to the signals of the request
CANCELLATION = 1e-9  # how far an equation may be missed, relative to its terms in the plan
OPTIMALITY = 2e-7  # how far a plan's cost may lie above a proven lower bound, relatively
NEGLIGIBLE = 1e-12  # a number this small beside its unit is a zero with rounding on it


def signal_units(plant: AffineSystem, problem: Problem, scaling: Scaling) -> Array:
    """Return a modest guess at the size of each entry of [x; u], in the user's units.

    It stands in where a number has no size of its own, as in ``x >= 0``. Too large a guess would
    let a violation pass, so it is the least that the cost, the reference and the offset suggest.
    """
    n, m, scale = plant.n, plant.m, scaling.scale
    weight = problem.cost._signal_weights(n, m)
    units = scale / np.maximum(1, weight * scale)

    reference = problem.cost._reference(n, m, 0, 0).ravel()
    stated = max(np.abs(reference / scale).max(), np.abs(plant.s / scale[:n]).max())
    if stated > NEGLIGIBLE:
        return np.minimum(units, stated * scale)
    return np.minimum(units, 1.0)  # nothing else is known: trust the user's choice of units


def allowances(rows: Rows, reference: Array, units: Array) -> Array:
    """Return by how much each row ``H [x; u] <= h`` may be exceeded, in the user's units."""
    H, h = rows.H, rows.h
    # Of a level near 1e6, what counts is the distance from the reference and not the 1e6.
    from_reference = np.abs(h - H @ reference) + abs(H) @ units
    own_size = np.where(h == 0, abs(H) @ units, np.minimum(np.abs(h), from_reference))
    rounding = 10 * EPS * (np.abs(h) + abs(H) @ np.abs(reference))
    return np.asarray(FEASIBILITY * own_size + rounding)
