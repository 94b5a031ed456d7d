"""Is a problem infeasible, and where? One verdict for every backend.

A solver's own word is not taken. The verdict comes from linear programs that always have a
solution: by how much, at the least, must the constraints be widened?
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._arrays import Array
from ..errors import InfeasibleError, SolverError
from . import conic
from .band import TOLERANCE, Band
from .program import Instance, Program, driven


def check_start(program: Program, x0: Array) -> None:
    """Raise if the normalised x0 is outside the state constraints."""
    band = program.start
    excess = band.excess(x0, band.limits)
    if np.count_nonzero(excess > band.slack):
        row, side = divmod(int(np.argmax(excess - band.slack)), 2)
        raise _error(band, row, side, excess[row, side], "x0 itself violates")


def widening(program: Program, instance: Instance) -> float:
    """Return the least widening, within the tolerance, that makes the problem feasible.

    Raise InfeasibleError, for the first step at which it fails, if there is none.
    """
    allowed = TOLERANCE + 10 * program.scaling.rounding
    # Short horizons first: past a violation, an unstable plant's states grow beyond any solver.
    good, bad, amount = -1, program.T + 1, 0.0
    while bad - good > 1:
        step = min(2 * good + 3, program.T) if bad > program.T else (good + bad) // 2
        found = _least(program, instance, step)[0]
        good, bad, amount = (step, bad, found) if found <= allowed else (good, step, amount)
    if good == program.T:
        return amount
    found, row, side = _least(program, instance, bad, earlier=amount + 1e-10)
    raise _error(program.band, row, side, found, "no admissible inputs meet")


def _least(
    program: Program, instance: Instance, last: int, earlier: float | None = None
) -> tuple[float, int, int]:
    """Return the least widening of the rows up to step `last`, and the row and side most to blame.

    With `earlier`, the rows before `last` are widened by just that much.
    """
    band, n = program.band, program.n
    height = n * (last + 1)
    rows, sides = np.nonzero(np.isfinite(band.limits) & (band.step <= last)[:, None])
    E, C = program.dynamics(instance.t)[:height], band.C[rows]
    used = np.union1d(E.indices, C.indices)
    E, C, width = E[:, used], C[:, used], len(used)
    if band.hard[rows].all():
        return 0.0, 0, 0
    sign, elastic = 2.0 * sides - 1, ~band.hard[rows]
    h = sign * instance.limits[rows, sides]
    if earlier is not None:
        h = h + earlier * (elastic & (band.step[rows] < last))
        elastic &= band.step[rows] == last
    size = max(1.0, instance.size)
    shrink = size * np.maximum(1, h / (1e3 * size))  # far limits would set the solver's accuracy
    G = sparse.hstack([C * sign[:, None], sparse.csr_array(-1.0 * elastic[:, None])])
    blocks = [
        sparse.hstack([E, sparse.csr_array((height, 1))]),
        G * (size / shrink)[:, None],
        -sparse.eye_array(1, width + 1, k=width),
    ]
    b = np.concatenate([driven(instance)[:height] / size, h / shrink, [0]])
    cost, zero = np.eye(1, width + 1, width)[0], sparse.csc_array((width + 1, width + 1))
    found = conic.solve(zero, cost, sparse.vstack(blocks), b, height, [])
    if found is None:
        raise SolverError("the solvers found no plan, and could not establish that there is none")
    worst = int(np.argmax(found[1][height:-1] * elastic))
    return max(0.0, float(found[0][-1]) * size), int(rows[worst]), int(sides[worst])


def _error(band: Band, row: int, side: int, amount: float, what: str) -> InfeasibleError:
    label, step = str(band.labels[row, side]), int(band.step[row])
    violation = float(amount * band.units[row, side])
    message = f"infeasible: {what} {label} at step {step}; the least violation is {violation:.4g}"
    return InfeasibleError(message, label, step, violation)
