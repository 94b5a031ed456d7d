"""Close a loop, and run it for as long as it can be run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ... import tolerances
from ..._checks import Array
from ...errors import InfeasibleError, SolverError
from ...paper.system import Trajectory
from .design import Design, full_names

# Given the present state, it returns the controller's input and the state that follows.
Advance = Callable[[Array], tuple[Array, Array]]

RUNAWAY = 1e8  # times its size at the start: such a state is lost, and the solvers soon would be
_FAR = 1e3  # a solver that fails on a state which has grown so much is not to blame
_CALM_STEPS = 10  # beyond two horizons, which leave room for a delay


@dataclass(frozen=True, eq=False)
class Run:
    """A closed loop, and what cut it short, if anything did."""

    trajectory: Trajectory
    infeasible: InfeasibleError | None = None
    ran_away: bool = False
    at_rest: bool = False

    @property
    def steps(self) -> int:
        return len(self.trajectory.u)

    def first(self, steps: int) -> Trajectory:
        """Return the first `steps` steps, or all if there are fewer."""
        whole = self.trajectory
        return replace(whole, x=whole.x[: steps + 1], u=whole.u[:steps])


def close_loop(advance: Advance, design: Design, steps: int, further: int = 0) -> Run:
    """Run `steps` steps from x0, and then up to `further` more, until the loop is at rest."""
    x = [design["x0"]]
    u: list[Array] = []
    calm = 2 * design.horizon + _CALM_STEPS

    def so_far() -> Trajectory:
        like = design.signals
        inputs = np.reshape(u, (len(u), design.m))
        return Trajectory(np.array(x), inputs, like.dt, states=like.states, inputs=like.inputs)

    def growth() -> float:
        at_first = np.abs([design["x_ref"], *x[:2]]).max()
        return float(np.abs(x[-1]).max() / (at_first or 1))

    for t in range(steps + further):
        if t >= steps and t % calm == 0 and _is_calm(np.hstack([x[:-1], u]), calm):
            return Run(so_far(), at_rest=True)
        try:
            applied, following = advance(x[-1])
        except InfeasibleError as error:
            return Run(so_far(), infeasible=error)
        except SolverError:
            if growth() > _FAR:
                return Run(so_far(), ran_away=True)
            if t < steps:
                raise
            break  # the steps that were asked for are done
        u.append(applied)
        x.append(following)
        if growth() > RUNAWAY:
            return Run(so_far(), ran_away=True)
    return Run(so_far())


def each_signal(run: Trajectory) -> dict[str, Array]:
    """Return each signal of a run under its name and unit."""
    names = full_names(run.states) + full_names(run.inputs)
    return dict(zip(names, [*run.x.T, *run.u.T], strict=True))


def _is_calm(signals: Array, steps: int) -> bool:
    """Whether no signal has moved in the last `steps`, by more than a solver's error."""
    noise = tolerances.NEAR * np.ptp(signals, axis=0) + tolerances.NEGLIGIBLE * abs(signals).max()
    return bool((np.ptp(signals[-steps:], axis=0) <= noise).all())
