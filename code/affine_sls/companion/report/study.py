"""What every study of a plant finds: a closed loop, and what became of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._checks import Array
from ...errors import InfeasibleError
from ...paper.system import Trajectory
from .. import recording
from ..claims import claim, measure
from .design import Design
from .loops import each_signal
from .outcome import Outcome
from .page import one_line

_FURTHER = 1000  # steps by which a run is continued to see where it ends
_FURTHER_IF_LARGE = 200
_LARGE = 1000  # planned values; such a step may take a tenth of a second


@dataclass(frozen=True, eq=False)
class Study:
    """A design, the steps of its closed loop that were asked for, and the outcome."""

    design: Design
    run: Trajectory
    outcome: Outcome
    infeasible: InfeasibleError | None  # what ended those steps early

    @property
    def is_complete(self) -> bool:
        return self.infeasible is None

    def numbers(self) -> dict[str, Array]:
        """Return each signal of the closed loop, under its name and unit."""
        return each_signal(self.run)

    def measure_the_loop(self) -> None:
        cost = self.design.problem().cost
        measure("closed-loop cost", cost.evaluate(self.run.x, self.run.u))
        measure("final distance from x_ref", np.linalg.norm(self.run.x[-1] - self.design["x_ref"]))

    def conclude(self) -> None:
        """Record the outcome. A loop that has failed ends in an error, or a claim that fails."""
        outcome = self.outcome
        recording.log({"outcome": {"verdict": outcome.verdict, "text": one_line(str(outcome))}})
        if self.infeasible is not None:
            t = len(self.run.u)
            self.infeasible.args = (f"at time {t} of the run: {self.infeasible}",)
            self.infeasible.run = self.run
            raise self.infeasible
        claim("the loop stays bounded and feasible", not outcome.has_failed)


def steps_further(design: Design) -> int:
    is_large = (design.n + design.m) * design.horizon > _LARGE
    return _FURTHER_IF_LARGE if is_large else _FURTHER
