"""Is a problem infeasible, and where? One verdict for every backend.

A solver's own word is not taken. The verdict comes from linear programs that always have a
solution: by how much, at the least, must the constraints be widened?
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._checks import Array
from ..errors import InfeasibleError, SolverError
from .allowances import FEASIBILITY
from .band import OUTWARD, Band
from .judge import Judge
from .solvers import clarabel_ as conic
from .stacked import Instance

_UNDECIDED = "the solvers found no plan, and could not establish that there is none"


def check_start(judge: Judge, instance: Instance) -> None:
    """Raise if x0 is outside the state constraints."""
    if violation := judge.start_violation(instance):
        raise _error(judge.program.start, *violation, "x0 itself violates")


class _Widening(NamedTuple):
    amount: float  # in multiples of each limit's own tolerance
    row: int  # the one most to blame, with its side
    side: int


def widening(judge: Judge, instance: Instance, typical: Array) -> float:
    """Return the least fraction of their tolerances by which the limits must be widened.

    If that is more than 1, raise InfeasibleError for the first step at which it is.
    """
    T, tolerance = judge.program.T, judge.tolerance(typical)
    # Short horizons first: past a violation, an unstable plant's states grow beyond any solver.
    good, bad, amount = -1, T + 1, 0.0
    while bad - good > 1:
        step = min(2 * good + 3, T) if bad > T else (good + bad) // 2
        found = _least(judge, instance, tolerance, step).amount
        if found <= 1:
            good, amount = step, found
        else:
            bad = step
    if good == T:
        return amount
    found, row, side = _least(judge, instance, tolerance, bad, earlier=amount + 1e-3)
    violation = found * tolerance[row, side]
    raise _error(judge.program.band, row, side, violation, "no admissible inputs meet")


def _least(
    judge: Judge, instance: Instance, tolerance: Array, last: int, earlier: float | None = None
) -> _Widening:
    """Return the least widening of the rows up to step `last`.

    With `earlier`, the rows before `last` are widened by just that much.
    """
    program, band = judge.program, judge.program.band
    rows, sides = np.nonzero(np.isfinite(band.limits) & (band.step <= last)[:, None])
    elastic = ~band.hard[rows]
    if not elastic.any():
        return _Widening(0.0, 0, 0)
    height = program.n * (last + 1)
    E, C = program.dynamics(instance.t)[:height], band.C[rows] * OUTWARD[sides, None]
    C = C.tocsr()
    used = np.union1d(E.indices, C.indices)
    E, C, width = E[:, used], C[:, used], len(used)
    h, give = OUTWARD[sides] * instance.limits[rows, sides], tolerance[rows, sides] * elastic
    if earlier is not None:
        h = h + earlier * give * (band.step[rows] < last)
        give = give * (band.step[rows] == last)

    # The variables are the plan divided by its size, then the widening times FEASIBILITY.
    size = instance.size
    give = give / (FEASIBILITY * size)
    shrink = np.maximum(1, h / (1e3 * size))  # far limits would set the solver's accuracy
    blocks = [
        sparse.hstack([E, sparse.csr_array((height, 1))]),
        sparse.hstack([C, sparse.csr_array(-give[:, None])]) / shrink[:, None],
        -sparse.eye_array(1, width + 1, k=width),
    ]
    b = np.concatenate([instance.driven[:height] / size, h / size / shrink, [0]])
    cost, zero = np.eye(1, width + 1, width)[0], sparse.csc_array((width + 1, width + 1))
    A = sparse.vstack(blocks)
    found = conic.solve(zero, cost, A, b, height, [])
    if found is None:
        raise SolverError(_UNDECIDED)
    variables, multipliers = found
    if variables[-1] > FEASIBILITY:
        # "Infeasible" takes a proof: the multipliers must bound the widening from below.
        slope = np.abs(cost + A.T @ multipliers)
        proven = -b @ multipliers - slope @ np.maximum(1, np.abs(variables))
        if proven < variables[-1] / 2:
            raise SolverError(_UNDECIDED)
    worst = int(np.argmax(multipliers[height:-1] * give / shrink))
    return _Widening(max(0.0, variables[-1] / FEASIBILITY), int(rows[worst]), int(sides[worst]))


def _error(band: Band, row: int, side: int, amount: float, what: str) -> InfeasibleError:
    label, step = str(band.labels[row, side]), int(band.step[row])
    violation = float(amount * band.units[row, side])
    message = f"infeasible: {what} {label} at step {step}; the least violation is {violation:.4g}"
    return InfeasibleError(message, label, step, violation)
