"""Close the loop, on a plant's matrices or on a log's predictor, and judge the result."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from textwrap import fill
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ... import plots, tolerances
from ..._checks import Array
from ...data.assess import Assessment
from ...data.experiment import record_data
from ...data.records import false_readings
from ...errors import DataError, InfeasibleError, SolverError, warn
from ...mpc.base import Controller
from ...mpc.controllers import Backend, DataDrivenSLS, ModelBasedSLS, TraditionalMPC
from ...mpc.loop import Loop
from ...mpc.plan import Plan
from ...paper.system import AffineSystem, Trajectory
from .. import NEAR, claim, measure, one_line, recording
from .design import ROUNDING, Design, Settings, from_log, from_matrices

MOST_STATES, MOST_INPUTS = 6, 4  # in a figure
_MOST_AS_WRITTEN = 12  # states and inputs; a larger plant gets the fast backend
_MOST_NAMED = 4  # states in a sentence
_BAND = 0.02  # of a state's largest distance from its reference: the usual band for settling
_SMALL = 0.001  # of that distance: the steady-state error that still counts as none
_RUNAWAY = 1e8  # times the state's size at the start; the solvers fail soon after
_HEADLINES = {
    "reaches": "loop reaches its reference.",
    "on its way": "loop reaches its reference, but later than the steps that were asked for.",
    "misses": "loop misses its reference.",
    "unsettled": "loop has not reached its reference, and has not settled.",
    "diverges": "loop diverges.",
    "infeasible": "loop becomes infeasible.",
}


class Outcome(NamedTuple):
    """The verdict, the sentence that states it, and the values behind it."""

    verdict: str
    headline: str
    values: str


@dataclass
class Simulation:
    """A closed loop, with the `status` "running", "at rest", "overflow" or "infeasible"."""

    design: Design
    step: Callable[[Array, Array], Array]  # the plant, from x and u to the next x
    x: list[Array]
    u: list[Array] = field(default_factory=list)
    status: str = "running"
    error: InfeasibleError | None = None

    def advance(self, loop: Loop, steps: int) -> None:
        """Take up to `steps` steps."""
        for _ in range(steps):
            if self.status != "running":
                return
            at_start = np.abs([self.design["x_ref"], *self.x[:2]]).max() or 1
            growth = abs(self.x[-1]).max() / at_start
            if growth > _RUNAWAY:
                self.status = "overflow"
                return
            try:
                self.u.append(loop(self.x[-1], d=self.design.values.get("d")))
                self.x.append(self.step(self.x[-1], self.u[-1]))
            except InfeasibleError as error:
                self.status, self.error = "infeasible", error
            except SolverError:
                if growth < 1000:
                    raise
                self.status = "overflow"

    def advance_to_rest(self, loop: Loop) -> None:
        """Go on until no signal moves, for at most 1,000 steps, or 200 for a large problem."""
        design = self.design
        end = len(self.u) + (200 if (design.n + design.m) * design.horizon > 1000 else 1000)
        window = 2 * design.horizon + 10  # long enough for a delay
        while self.status == "running" and len(self.u) < end:
            self.advance(loop, min(window, end - len(self.u)))
            if self.status == "running":
                signals = np.hstack([np.array(self.x[:-1])[:, ~design.drifting], self.u])
                noise = NEAR * np.ptp(signals, axis=0)
                noise += tolerances.NEGLIGIBLE * abs(signals).max()
                if (np.ptp(signals[-window:], axis=0) <= noise).all():
                    self.status = "at rest"

    def trajectory(self) -> Trajectory:
        like, u = self.design.signals, np.reshape(self.u, (-1, self.design.m))
        return Trajectory(np.array(self.x), u, like.dt, states=like.states, inputs=like.inputs)


@dataclass(frozen=True, eq=False)
class Study:
    """The closed loops of one design.

    Attributes
    ----------
    runs : dict of str to Trajectory
        The steps that were asked for, under each controller.
    continued : Simulation
        The first of those, continued to see where it ends.
    plan : Plan or None
        From a log, the first plan.
    """

    design: Design
    controllers: dict[str, Controller]
    runs: dict[str, Trajectory]
    continued: Simulation
    steps: int
    plan: Plan | None = None

    @property
    def run(self) -> Trajectory:
        """The first controller's closed loop."""
        return next(iter(self.runs.values()))

    @property
    def is_from_log(self) -> bool:
        return isinstance(self.design.signals, Trajectory)

    def numbers(self) -> dict[str, Array]:
        """Return each signal of the closed loop, under its name and unit."""
        return signals_of(self.design, self.run)

    def figure(self) -> Figure:
        """Draw the runs, with their references and bounds."""
        return draw(self.design, self.runs)

    @property
    def outcome(self) -> Outcome:
        design, loop, shown = self.design, self.continued, len(self.run.u)
        verdict, states, settling_step = _verdict(loop, shown)
        values = [_values_at(loop, t, states) for t in sorted({shown, len(loop.u)})]
        if settling_step is not None:
            values.append(f"It settles within {_BAND:.0%} at step {settling_step}.")
        if loop.error is not None:
            reason = str(loop.error).removeprefix("infeasible: ").rstrip(".")
            values.append(f"From there no plan exists (its steps count from 0): {reason}.")
        values += [_about_x_ref(design), _active_bounds(design, self.run)]
        opening = "On the fitted predictor (not the plant), the" if self.is_from_log else "The"
        return Outcome(verdict, f"{opening} {_HEADLINES[verdict]}", " ".join(values))

    def check(self) -> None:
        """Record the measures and the outcome, and claim that the loop reaches its reference."""
        design, run, error = self.design, self.run, self.continued.error
        verdict, headline, values = self.outcome
        recording.log({"outcome": {"verdict": verdict, "text": one_line(f"{headline} {values}")}})
        if error is not None and len(run.u) < self.steps:
            error.args, error.run = (f"at time {len(run.u)} of the run: {error}",), run
            raise error
        measure("closed-loop cost", design.problem().cost.evaluate(run.x, run.u))
        measure("final distance from x_ref", np.linalg.norm(run.x[-1] - design["x_ref"]))
        if not self.is_from_log:
            measure_signals(design, run)
            self._claim_agreement()
        claim("the loop stays bounded and feasible", verdict not in ("diverges", "infeasible"))
        claim("the loop reaches its reference", verdict in ("reaches", "on its way"))

    def _claim_agreement(self) -> None:
        design = self.design
        costs = [controller.solve(design["x0"]).cost for controller in self.controllers.values()]
        spread = np.ptp(costs) / max(1, *costs)
        claim(f"the {len(costs)} optimal costs agree", spread, below=NEAR)

        steps = min(len(run.u) for run in self.runs.values())
        x = np.array([run.x[: steps + 1] for run in self.runs.values()])
        u = np.array([run.u[:steps] for run in self.runs.values()])
        size = max(1, abs(x).max(), abs(u).max())
        gap = max(np.ptp(x, axis=0).max(), np.ptp(u, axis=0).max()) / size
        is_unique = np.linalg.eigvalsh(design.weight("R")).min() > 0
        claim("the closed loops agree", gap, below=100 * NEAR, only_if=is_unique)
        excess = max(abs(x - design.clip("x", x)).max(), abs(u - design.clip("u", u)).max())
        claim("the bounds are kept", excess / size, below=NEAR)


def compare_controllers(
    plant: AffineSystem, settings: Settings, usual: Mapping[str, Any] | None = None
) -> Study:
    """Run problems (2), (13) and (14) on `plant`, each in closed loop, with hard bounds.

    Parameters
    ----------
    plant : AffineSystem
    settings : Settings
        Its own plant, if it has one, plays no part.
    usual : mapping, optional
        Values for the settings that are not given, in place of the general defaults.
    """
    design = from_matrices(plant, settings, usual or {})
    problem = design.problem(soft=False)
    backend: Backend = "cvxpy" if plant.n + plant.m <= _MOST_AS_WRITTEN else "auto"
    controllers: dict[str, Controller] = {
        "traditional (2)": TraditionalMPC(plant, problem, backend=backend),
        "model-based (13)": ModelBasedSLS(plant, problem, backend=backend),
    }
    try:
        record = record_data(plant, settings.horizon, seed=settings.seed)
        controllers["data-driven (14)"] = DataDrivenSLS(record, problem, backend=backend)
    except DataError as error:
        warn(f"there is no data-driven controller, as {error}")

    loops = {name: Simulation(design, plant.step, [design["x0"]]) for name in controllers}
    for name, loop in loops.items():
        loop.advance(Loop(controllers[name]), settings.steps)
    runs = {name: loop.trajectory() for name, loop in loops.items()}
    first = loops["traditional (2)"]
    if first.status == "running":
        first.advance_to_rest(Loop(ModelBasedSLS(plant, problem), history=first.trajectory()))
    return Study(design, controllers, runs, first, settings.steps)


def study_log(data: Trajectory, found: Assessment, settings: Settings) -> Study:
    """Build the controller that `found` recommends, and close the loop on its own predictor."""
    rows = starting_rows(data, found)
    if rows.stop < len(data.x) - 1:
        warn(
            f"the log has a gap or a false reading near its end, and a plan needs {len(rows) + 1} "
            f"samples in a row. So the plan and the loop start before the gap, at sample "
            f"{rows.stop + 1} of {len(data.x)}. Record for longer to plan from the present"
        )
    design = from_log(data, found, rows.stop, settings)
    problem = design.problem(soft=found.verdict != "exact")
    mpc = DataDrivenSLS(data, problem, method=found.method or "auto", past=found.past or 0)
    earlier_d = None if data.d is None else data.d[rows]
    recent = Trajectory(data.x[[*rows, rows.stop]], data.u[rows], d=earlier_d)
    # As in the script. Without offset_free, a multi-step predictor disagrees with its first step.
    loop = Loop(mpc, offset_free=not design.drifting.any(), history=recent)

    def predict(x: Array, u: Array) -> Array:
        nonlocal recent
        d = design.values.get("d")
        following: Array = mpc.predict(x, [u], history=recent, d=d)[1]
        later_d = None if recent.d is None else np.vstack([recent.d[1:], design["d"]])
        recent = Trajectory([*recent.x[1:], following], [*recent.u[1:], u], d=later_d)
        return following

    simulation = Simulation(design, predict, [design["x0"]])
    simulation.advance(loop, 1)
    plan = loop.plan
    simulation.advance(loop, settings.steps - 1)
    runs = {"on the fitted predictor": simulation.trajectory()}
    simulation.advance_to_rest(loop)
    return Study(design, dict.fromkeys(runs, mpc), runs, simulation, settings.steps, plan)


def starting_rows(data: Trajectory, found: Assessment) -> range:
    """Return the log's latest steps without a gap that a plan needs. It starts at their `stop`."""
    needed = found.past or 1
    around_false = (row + k for row, _ in false_readings(data) for k in (0, 1))
    stretches = pairwise(sorted({0, *data.breaks, *around_false, len(data.x)}))
    start = max(stop - 1 for first, stop in stretches if stop - first > needed)
    return range(start - needed, start)


def _verdict(loop: Simulation, shown: int) -> tuple[str, list[int], int | None]:
    """Return the verdict, the states that it is about, and the settling time if there is one.

    That is the step from which ``|x - x_ref|`` stays within 2% of its peak, in each tracked state.
    """
    design, x = loop.design, np.array(loop.x)
    tracked = np.isin(range(design.n), design.tracked())
    if loop.status == "infeasible":
        return "infeasible", design.tracked(), None
    distance = abs(x - design["x_ref"])
    if loop.status == "overflow":
        return "diverges", [int(distance[-1].argmax())], None

    # A state that starts at its reference and stays there moves by rounding alone.
    noise = np.maximum(design.resolution, ROUNDING * abs(x).max())
    peak = distance.max(axis=0)
    band = np.maximum(_BAND * peak, noise)
    if loop.status == "at rest":
        off = tracked & (distance[-1] > np.maximum(_SMALL * peak, noise))
        has_stalled = True
    else:
        # The largest distance in each of the last three quarters of the run.
        early, middle, late = distance[-3 * (len(x) // 4) :].reshape(3, -1, design.n).max(axis=1)
        at_first = np.maximum(distance[: design.horizon + 1].max(axis=0), noise)
        has_grown = (late > 10 * at_first) & (late > (1 + _BAND) * middle)
        linearly = late - middle >= (1 - _SMALL) * (middle - early)
        exponentially = late * early >= (1 - _BAND) * middle**2
        growing = has_grown & np.where(tracked, linearly, exponentially)
        if growing.any():
            return "diverges", np.flatnonzero(growing).tolist(), None
        off = tracked & (late > band)
        has_stalled = (abs(late - middle) <= _SMALL * late)[off].all()
    if off.any():
        verdict = "misses" if has_stalled or not design.is_steady else "unsettled"
        return verdict, np.flatnonzero(off).tolist(), None
    outside = (distance > band)[:, tracked].any(axis=1)
    settling_step = int(np.flatnonzero(outside).max(initial=-1)) + 1
    return "reaches" if settling_step <= shown else "on its way", design.tracked(), settling_step


def _values_at(loop: Simulation, t: int, states: list[int]) -> str:
    design, parts = loop.design, []
    for i in states:
        reference = f" (reference {number(design['x_ref'][i])})" if i in design.tracked() else ""
        parts.append(f"{design.names[i]} is {number(loop.x[t][i])}{reference}")
    return f"At step {t}, {_listed(parts)}."


def _about_x_ref(design: Design) -> str:
    """Say whether x_ref is a steady state, and which input holds it or which one is nearest."""
    if design.steady is None:
        return "The plant has no steady state within the bounds."
    values = [f"{a} = {number(b)}" for a, b in zip(design.names, design.steady, strict=True)]
    inputs = _listed(values[design.n :])
    if design.is_steady:
        agrees = np.allclose(design["u_ref"], design.steady[design.n :])
        return f"x_ref is a steady state, with {inputs}{'' if agrees else ', which is not u_ref'}."
    states = _listed([values[i] for i in design.tracked()])
    return f"x_ref is not a steady state within the bounds. The nearest is {states}, with {inputs}."


def _active_bounds(design: Design, run: Trajectory) -> str:
    """Name the bounds that `run` reaches or exceeds."""
    changes = abs(np.diff(run.u, axis=0, prepend=[design["u_init"]]))
    bounded = {"x_min": run.x, "x_max": run.x, "u_min": run.u, "u_max": run.u, "du_max": changes}
    active = []
    for bound in (name for name in bounded if name in design.values):
        names = design.names[: design.n] if bound[0] == "x" else design.names[design.n :]
        for name, values, limit in zip(names, bounded[bound].T, design[bound], strict=True):
            slack = values - limit if bound.endswith("min") else limit - values
            size = abs(values[: design.horizon]).max(initial=0)
            if (slack <= NEAR * (size + abs(values))).any():
                active.append(f"{bound} = {number(limit)} on {name}")
    return f"Active bounds: {_listed(active) or 'none'}."


def _listed(parts: list[str]) -> str:
    more = [f"and {len(parts) - _MOST_NAMED} more"] if len(parts) > _MOST_NAMED else []
    return ", ".join(parts[:_MOST_NAMED] + more)


def number(value: float) -> str:
    """Return a number as the report writes it, in its text and in its tables alike."""
    return f"{value + 0.0:.6g}"


def signals_of(design: Design, run: Trajectory) -> dict[str, Array]:
    """Return each signal of a run under its name and unit."""
    return dict(zip(design.names, [*run.x.T, *run.u.T], strict=True))


def measure_signals(design: Design, run: Trajectory) -> None:
    """Name each signal of a run as a measure."""
    for i, (name, values) in enumerate(signals_of(design, run).items()):
        measure(name, values, held=i >= design.n)


def draw(design: Design, runs: Mapping[str, Trajectory]) -> Figure:
    """Return a panel for each of the first states and inputs, with a curve for each run."""
    n = design.n
    panels = [*range(n)[:MOST_STATES], *range(n, n + design.m)[:MOST_INPUTS]]
    columns = 1 if len(panels) <= 3 else 2
    rows = -(-len(panels) // columns)
    lower, upper = np.hstack([design.bounds("x"), design.bounds("u")])
    figure = plt.figure(figsize=(5, 0.9 + 1.4 * rows))
    for place, i in enumerate(panels):
        axes = figure.add_subplot(rows, columns, place + 1)
        plots.draw_signal(axes, runs, i)
        axes.margins(y=0.15)
        # This call fixes the range, so that far bounds do not widen it.
        plots.guides(axes, design["x_ref"][i] if i in design.tracked() else None)
        bottom, top = axes.get_ylim()
        size = max(abs(value) for value in (bottom, top, lower[i], upper[i]) if np.isfinite(value))
        if i >= n and top - bottom < 1e-5 * size:  # an input at its bound shows the solver's noise
            axes.set_ylim(bottom - 0.1 * size, top + 0.1 * size)
        plots.guides(axes, lower=lower[i], upper=upper[i])
        axes.set_ylabel(fill(design.names[i], 17, max_lines=3, placeholder=" …"), parse_math=False)
        axes.set_xlim(0, max(len(run.u) for run in runs.values()))
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], integer=True))
        if place >= len(panels) - columns:
            axes.set_xlabel("time step")
    figure.align_ylabels()
    plots.legend(figure)
    return figure
