"""ADMM between the rows and the columns of localised maps (Boyd et al. 2011, section 3).

It is written in the form of Douglas and Rachford, whose whole state is one vector: the pieces
plus their scaled multipliers. An iteration is local. Only the tests between iterations, for the
penalty and for stopping, take a sum or a maximum over the network.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...errors import SolverError
from ...numerics.judge import Judge
from ...numerics.request import Instance, Solution
from ...tolerances import FEASIBILITY
from .pieces import Pieces

TOLERANCE = 1e-6  # the default, at which the duality gap is held to that of the other controllers
RELAXATION = 1.7
PENALTY, PENALTY_RANGE = 0.3, (0.01, 1e4)
TEST_EVERY, TUNE_EVERY = 5, 20
SLOPE = 0.01  # slope times reach far overstates what a step could gain, so this share of it counts
PATIENCE = 2_000  # iterations after which the penalty is fixed and feasibility is examined


class Task(NamedTuple):
    """One instance, as the nodes see it."""

    responses: Array  # for each entry of the pieces
    targets: Array  # for each row, like the next two
    lower: Array
    upper: Array


class Warm(NamedTuple):
    """Where the last solve ended."""

    state: Array
    penalty: float
    x: Array  # the first two states of its plan
    size: float


class Admm:
    """Solves instances over `pieces`, each from where the last one ended."""

    def __init__(self, pieces: Pieces, tolerance: float, max_iterations: int) -> None:
        self.pieces, self.tolerance, self.max_iterations = pieces, tolerance, max_iterations
        self.judge = Judge(pieces.program)
        self.warm: Warm | None = None
        self._paused: tuple[Array, float, int] | None = None  # state, penalty, iterations

    def task(self, instance: Instance) -> Task:
        rows = self.pieces.rows
        limits = np.tile([[-np.inf], [np.inf]], len(rows.weight))
        limits[:, rows.limited] = instance.limits.T
        return Task(self.pieces.responses(instance.x0), rows.M @ instance.reference, *limits)

    def iterate(self, state: Array, task: Task, penalty: float) -> tuple[Array, Array]:
        """Return the pieces after the column step, and how far the row step moves from them."""
        pieces = self.pieces
        columns = task.responses + pieces.project(state)
        asked = pieces.total(2 * columns - state)
        granted = np.clip(self._wished(asked, task, penalty), task.lower, task.upper)
        return columns, columns - state + pieces.spread(granted - asked)

    def __call__(self, instance: Instance) -> Solution | None:
        """Return None if it takes long, until the problem is known to be feasible. Then go on."""
        program, size = self.pieces.program, instance.size
        # The pieces hold the offset at its true size, and the tests here are relative anyway.
        instance = instance.at_unit_size(1 / size)._replace(size=size)
        task = self.task(instance)
        paused, self._paused = self._paused, None
        if paused and instance.known_feasible:
            state, penalty, done = paused
        else:
            (state, penalty), done = self._start(instance, task), 0
        self.warm = None  # nothing of a failed solve reaches the next
        typical = self.judge.typical(instance)
        # The plan keeps well inside the tolerance, so that the next x0 is accepted.
        # Limits that were widened have used up part of it.
        allowed = self.judge.tolerance(typical) / (10 if instance.known_feasible else 4)
        for k in range(done + 1, self.max_iterations + 1):
            columns, gap = self.iterate(state, task, penalty)
            if k % TEST_EVERY == 0 or k == self.max_iterations:
                residual = np.abs(gap).max() * max(1.0, penalty) / size
                if residual <= self.tolerance:
                    y = self.pieces.total(columns)[: program.size]
                    feasible = (program.band.excess(y, instance.limits) <= allowed).all()
                    if feasible and self._optimal(instance, typical, task, state, columns, penalty):
                        self._check_dynamics(instance, typical, y)
                        x = y.reshape(program.T + 1, -1)[:2, : program.n]
                        self.warm = Warm(state, penalty, x, size)
                        return Solution(y / size, gap_closed=True, iterations=k)
            if k == min(PATIENCE, self.max_iterations) and not instance.known_feasible:
                # ADMM cannot name a constraint at fault. The central diagnosis can.
                self._paused = state, penalty, k - 1
                return None
            state = state + RELAXATION * gap
            if k % TUNE_EVERY == 0 and k < PATIENCE:
                state, penalty = self._tune(state, task, gap, penalty)
        raise SolverError(
            f"the problem is feasible, but ADMM did not converge in {self.max_iterations:,} "
            f"iterations: its residual is {residual:.1e}, the tolerance is {self.tolerance:g}, and "
            f"the constraints must hold to {FEASIBILITY:g}. Raise max_iterations, or use weights "
            "closer in size"
        )

    def _optimal(
        self,
        instance: Instance,
        typical: Array,
        task: Task,
        state: Array,
        columns: Array,
        penalty: float,
    ) -> bool:
        """Whether the duality gap is small: the judge's test, along the local trajectories.

        Small residuals alone prove nothing, since they depend on the scaling and the penalty.
        """
        pieces, rows = self.pieces, self.pieces.rows
        values = pieces.total(columns)
        y = values[: pieces.program.size]
        cost = self.judge.cost(instance, y)
        allowed = self.judge.allowed_gap(typical, cost) * self.tolerance / TOLERANCE
        if cost <= allowed:
            return True
        # A limit's multiplier is the force with which it holds its row back in the row step.
        wished = self._wished(pieces.total(2 * columns - state), task, penalty)
        granted = np.clip(wished, task.lower, task.upper)
        multipliers = 2 * (rows.weight + penalty * rows.metric) * (wished - granted)
        slope = 2 * rows.weight * (values - task.targets) + multipliers
        along = pieces.project(slope[pieces.row] * pieces.outward)
        reach = pieces.spread(abs(rows.M) @ self.judge.reach(instance, typical, y, cost))
        unused_room = np.abs(multipliers) @ np.abs(granted - values)
        return bool(unused_room + SLOPE * np.abs(along) @ reach <= allowed)

    def _wished(self, asked: Array, task: Task, penalty: float) -> Array:
        """Return the row step without its limits: from what is asked, toward the targets."""
        rows = self.pieces.rows
        pull = rows.weight / (rows.weight + penalty * rows.metric)
        return np.asarray(asked + pull * (task.targets - asked))

    def _start(self, instance: Instance, task: Task) -> tuple[Array, float]:
        warm = self.warm
        # The rounding of a far larger plan would drown this one.
        if warm is None or warm.size > 1e3 * instance.size:
            return task.responses, PENALTY
        stayed, advanced = np.linalg.norm(warm.x - instance.x0, axis=1)
        return warm.state[self.pieces.later] if advanced < stayed else warm.state, warm.penalty

    def _tune(self, state: Array, task: Task, gap: Array, penalty: float) -> tuple[Array, float]:
        """Balance the gap's parts across and along the dynamics: the primal and dual residuals."""
        along = self.pieces.project(gap)
        primal, dual = np.linalg.norm(gap - along), np.linalg.norm(along)
        if not (primal and dual):
            return state, penalty
        new = float(np.clip(penalty * np.clip(np.sqrt(primal / dual), 0.5, 2), *PENALTY_RANGE))
        columns = task.responses + self.pieces.project(state)
        return columns + (state - columns) * penalty / new, new

    def _check_dynamics(self, instance: Instance, typical: Array, y: Array) -> None:
        if not self.judge.obeys_dynamics(instance, typical, y):
            raise SolverError(
                "the localised maps are too ill-conditioned: the plan misses the dynamics. "
                "Try more hops or a shorter horizon"
            )
