"""What it takes to hold x_ref, if the predictor that was fitted to a log is right."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ... import tolerances
from ..._checks import Array
from ...mpc.controllers import DataDrivenSLS
from ...paper.system import Trajectory
from .design import Design
from .holding import Drift, Holding
from .outcome import BAND


def holding_x_ref(mpc: DataDrivenSLS, design: Design, data: Trajectory) -> Holding:
    """Return the constant input under which the predictor stays nearest to x_ref."""
    tracked = design.tracked()
    x = data.x.mean(axis=0)  # where the predictor is best known, for the states without a weight
    x[tracked] = design["x_ref"][tracked]
    resting = _drift(mpc, data, drifting=[]).resting_with(tracked)
    drifting = [i for i in range(design.n) if i not in resting]
    return _drift(mpc, data, drifting).hold_only(tracked, x, design["u_ref"])


def is_constant(x: Array) -> NDArray[np.bool_]:
    """Return, for each state of a log, whether it varies by no more than rounding."""
    return np.asarray(np.ptp(x, axis=0) <= tolerances.NEGLIGIBLE * abs(x).max(axis=0))


def _drift(mpc: DataDrivenSLS, data: Trajectory, drifting: list[int]) -> Drift:
    """Return the predictor's drift. It is affine, so a change of each signal in turn gives it."""

    def move(point: Array) -> Array:
        x, u = np.split(point, [data.x.shape[1]])
        return _steady_move(mpc, x, u, drifting)

    mean = np.concatenate([data.x.mean(axis=0), data.u.mean(axis=0)])
    spread = np.where(is_constant(data.x), 1, data.x.std(axis=0))
    scales = np.concatenate([spread, data.u.std(axis=0)])
    at_mean = move(mean)
    changes = np.column_stack([move(mean + change) - at_mean for change in np.diag(scales)])
    slopes = changes / scales
    return Drift(slopes, at_mean - slopes @ mean, scales, faint=BAND)


def _steady_move(mpc: DataDrivenSLS, x: Array, u: Array, drifting: list[int]) -> Array:
    """Return the move from `x`, if `drifting` have kept their pace and the others have rested.

    A past in which a motor has a speed, while its angle stands still, would mislead the predictor.
    """
    times = np.arange(-mpc.past - 1, 1)

    def move_after(pace: Array) -> Array:
        past = Trajectory(x + np.outer(times, pace), np.tile(u, (len(times) - 1, 1)))
        return np.asarray(mpc.predict(x, [u], history=past)[1] - x)

    pace = np.zeros(len(x))
    after_rest = move_after(pace)
    if not drifting:
        return after_rest
    # Solve move_after(pace) = pace for the drifting states. The equation is affine.
    units = np.eye(len(x))[drifting]
    slopes = np.column_stack([unit - (move_after(unit) - after_rest) for unit in units])
    pace[drifting] = np.linalg.lstsq(slopes[drifting], after_rest[drifting])[0]
    return move_after(pace)
