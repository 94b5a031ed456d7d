"""The study of a plant that is given by a log: a predictor, a plan, and a loop on the predictor."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress, pairwise
from typing import Any

import numpy as np

from ... import tolerances
from ..._checks import Array
from ...data.assessment import Assessment
from ...errors import InfeasibleError, InvalidInputError, warn
from ...logs import read_log
from ...mpc.controllers import DataDrivenSLS
from ...mpc.loop import Loop
from ...mpc.plan import Plan
from ...paper.system import Trajectory
from ..claims import claim, measure
from .causes import explained
from .design import Design
from .loops import Advance, close_loop, each_signal
from .outcome import BAND, judge
from .predicted import holding_x_ref, is_constant
from .settings import Settings, number_or_text
from .study import Study, steps_further


@dataclass(frozen=True, eq=False)
class LogStudy(Study):
    """A controller from a log. `plan` starts at the log's row `start`; None if it is infeasible."""

    data: Trajectory
    start: int
    assessment: Assessment
    plan: Plan | None

    @property
    def starts_at_the_end(self) -> bool:
        return self.start == len(self.data.x) - 1

    def planned(self) -> Trajectory:
        assert self.plan is not None
        return replace(self.run, x=self.plan.x, u=self.plan.u)

    def check(self) -> None:
        """Record the measures, and claim that the plan keeps its bounds and the loop works."""
        if self.plan is not None:
            measure("planned cost", self.plan.cost)
            if self.assessment.prediction_rmse is not None:
                measure("prediction error", self.assessment.prediction_rmse)
            for name, values in each_signal(self.planned()).items():
                measure(name, values)
            excess = abs(self.plan.u - self.design.within("u", self.plan.u))
            share = excess / np.ptp(self.data.u, axis=0)
            claim("the planned inputs keep their bounds", share.max(), below=tolerances.NEAR)
        if self.is_complete:
            self.measure_the_loop()
        self.conclude()


def reading_options(settings: Settings) -> dict[str, Any]:
    """Return the arguments of `read_log` that say how the file is read."""
    chosen: dict[str, Any] = {
        "states": [number_or_text(name) for name in settings.states],
        "inputs": [number_or_text(name) for name in settings.inputs],
    }
    if settings.time != "":
        chosen["time"] = False if settings.time == "none" else number_or_text(settings.time)
    if settings.decimal:
        chosen["decimal"] = settings.decimal
    return chosen


def read(settings: Settings) -> Trajectory:
    data = read_log(settings.log, **reading_options(settings))
    if settings.dt and settings.dt != data.dt:
        warn("dt goes with matrices, and is not used: a step is one row of the log")
    return data


def study_log(data: Trajectory, assessment: Assessment, settings: Settings) -> LogStudy:
    """Build the controller that `assessment` recommends, and carry on from the end of the log."""
    assert assessment.method is not None and assessment.past is not None
    needed = steps_of_history(assessment)
    start = _start(data, needed)
    first = start - needed
    history = replace(data, x=data.x[first : start + 1], u=data.u[first:start], breaks=())
    design = _design(data, start, settings)
    mpc = DataDrivenSLS(data, design.problem(), method=assessment.method, past=assessment.past)
    plan = None
    with suppress(InfeasibleError):  # the loop meets it again, and reports it
        plan = mpc.solve(design["x0"], history=history)
    if plan is not None and plan.violation > tolerances.NEAR:
        warn(f"the plan exceeds a bound by {plan.violation:.3g}")

    steps = settings.steps
    run = close_loop(_advance(mpc, history), design, steps, steps_further(design))
    outcome = explained(judge(run, design, steps), run, design, holding_x_ref(mpc, design, data))
    shown = run.first(steps)
    _warn_of_strangeness(shown, design, data)
    infeasible = run.infeasible if run.steps < steps else None
    return LogStudy(design, shown, outcome, infeasible, data, start, assessment, plan)


def steps_of_history(assessment: Assessment) -> int:
    """Return how many steps a plan looks back: the predictor's past, or one for the last input."""
    return max(assessment.past or 0, 1)


def _start(data: Trajectory, needed: int) -> int:
    """Return the last row that has `needed` steps before it, with no gap among them."""
    stretches = pairwise([0, *data.breaks, len(data.x)])
    start = max(stop - 1 for first, stop in stretches if stop - first > needed)
    if start < len(data.x) - 1:
        warn(
            f"the log has a gap near its end, and a plan needs {needed + 1} samples in a row. So "
            f"the plan and the loop start before the gap, at sample {start + 1} of "
            f"{len(data.x)}. Record for longer to plan from the present"
        )
    return start


def _design(data: Trajectory, start: int, settings: Settings) -> Design:
    x = data.x
    u = data.u[: len(x) - 1]  # a last row's input has not acted yet
    design = Design(settings, data)
    if "Q" not in design.values:
        _refuse_constant_states(x, design)
        design.assume("Q", 1 / x.var(axis=0), "1 over each state's variance in the log")
    design.assume("R", 0.01 / u.var(axis=0), "0.01 over each input's variance in the log")
    design.assume("P", design["Q"], "Q")
    design.assume("x_ref", x.mean(axis=0), "the log's mean state")
    design.assume("u_ref", u.mean(axis=0), "the log's mean input")
    lowest, highest = design.within("u", [u.min(axis=0), u.max(axis=0)])
    design.assume("u_min", lowest, "the least input in the log")
    design.assume("u_max", highest, "the largest input in the log")
    where = "" if start == len(x) - 1 else " before the gap near its end"
    design.assume("x0", x[start], f"the log's last sample{where}")
    design.assume("u_init", u[start - 1], "the input that led to it")
    return design


def _refuse_constant_states(x: Array, design: Design) -> None:
    constant = ", ".join(compress(design.full_names("x"), is_constant(x)))
    if constant:
        raise InvalidInputError(
            f"constant throughout the log: {constant}. The weight of a state is taken from its "
            "variance, so leave a constant one out of states, or give Q"
        )


def _advance(mpc: DataDrivenSLS, history: Trajectory) -> Advance:
    """Return a step of the loop in which the controller's own predictor plays the plant."""
    loop = Loop(mpc, history=history)
    recent = history

    def advance(x: Array) -> tuple[Array, Array]:
        nonlocal recent
        u = loop(x)
        following = mpc.predict(x, [u], history=recent)[1]
        recent = Trajectory([*recent.x[1:], following], [*recent.u[1:], u])
        return u, following

    return advance


def _warn_of_strangeness(run: Trajectory, design: Design, data: Trajectory) -> None:
    """Warn of states that the loop takes where the log has never been, or past a soft bound."""
    lowest, highest = data.x.min(axis=0), data.x.max(axis=0)
    beyond = abs(run.x - np.clip(run.x, lowest, highest)).max(axis=0)
    excess = abs(run.x - design.within("x", run.x)).max(axis=0)
    spans = np.where(is_constant(data.x), 1, highest - lowest)
    for i, (name, span) in enumerate(zip(design.full_names("x"), spans, strict=True)):
        if beyond[i] > BAND * span:
            warn(
                f"the loop takes {name} outside the range of the log, {lowest[i]:.4g} to "
                f"{highest[i]:.4g}. Nothing has tested the predictor there"
            )
        if excess[i] > tolerances.PRINTED_NOISE * span:
            warn(f"the loop takes {name} beyond its bounds, which are soft, by {excess[i]:.3g}")
