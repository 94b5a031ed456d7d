"""The report on a user's own plant, which `affine-sls reproduce your-plant` writes."""

# design.py has the settings and their defaults. This file closes the loop, judges it, and shows
# the result. A user's names and paths are shown as text, never as markup.

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from textwrap import fill, shorten
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ... import plots
from ..._checks import Array, dense
from ..._names import axis_labels, full_names
from ...data.assess import Assessment, assess
from ...data.experiment import record_data
from ...errors import DataError, InfeasibleError, SLSWarning, SolverError, warn
from ...logs import read_log
from ...models import discretise
from ...mpc.base import Controller
from ...mpc.controllers import Backend, DataDrivenSLS, ModelBasedSLS, TraditionalMPC
from ...mpc.loop import Loop
from ...paper.system import AffineSystem, Trajectory
from .. import NEAR, claim, display_markdown, display_table, escaped, measure, one_line, recording
from ..figures import show
from .design import (
    BOUNDS,
    ROUNDING,
    Design,
    Settings,
    call,
    fitted,
    from_log,
    from_matrices,
    log_arguments,
    script,
)

__all__ = ["Settings", "compare_controllers", "show_report"]

_BAND = 0.02  # of a state's largest distance from its reference: the usual band for settling
_SMALL = 0.001  # of that distance: the steady-state error that still counts as none
_RUNAWAY = 1e8  # times the state's size at the start; the solvers fail soon after
_LONGEST = 200  # characters, of a list in a sentence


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
    problem = design.problem()
    backend: Backend = "cvxpy" if plant.n + plant.m <= 12 else "auto"
    controllers: dict[str, Controller] = {
        "traditional (2)": TraditionalMPC(plant, problem, backend=backend),
        "model-based (13)": ModelBasedSLS(plant, problem, backend=backend),
    }
    try:
        record = record_data(plant, settings.horizon, seed=settings.seed)
        controllers["data-driven (14)"] = DataDrivenSLS(record, problem, backend=backend)
    except DataError as error:
        warn(f"there is no data-driven controller, as {error}")
    return Study(design, controllers, ModelBasedSLS(plant, problem))


class Study:
    """The closed loops of one design.

    Attributes
    ----------
    runs : dict of str to Trajectory
        The steps that were asked for, under each controller. The first is the `run`.
    continued : Trajectory
        A longer run of the `fast` controller, to see where the loop ends: 1,000 steps more, or
        200 for a large problem.
    error : InfeasibleError or None
        What stopped a run, or the longer one.
    """

    error: InfeasibleError | None = None

    def __init__(self, design: Design, controllers: Mapping[str, Controller], fast: Controller):
        self.design, self.controllers = design, controllers
        self.is_from_log = isinstance(design.signals, Trajectory)
        steps = design.settings.steps
        self.runs = {name: self._closed_loop(mpc, steps) for name, mpc in controllers.items()}
        self.run, *_ = self.runs.values()
        self.end = steps + (200 if len(design.names) * design.settings.horizon > 1000 else 1000)
        self.continued = self.run if self.error else self._closed_loop(fast, self.end)

    def _closed_loop(self, mpc: Controller, steps: int) -> Trajectory:
        """Run a controller on its own model, as the script does, until it fails or runs away."""
        design, like = self.design, self.design.signals
        recent, d = design.history, design.get("d")
        # Without offset_free, a multi-step predictor disagrees with its own first step.
        loop = Loop(mpc, self.is_from_log and not design.drifting.any(), history=recent)
        x, u = [design["x0"]], []
        for _ in range(steps):
            growth = abs(x[-1]).max() / (np.abs([design["x_ref"], *x[:2]]).max() or 1)
            if growth > _RUNAWAY:
                break
            try:
                u.append(loop(x[-1], d=d))
            except InfeasibleError as error:
                self.error = self.error or error
                break
            except SolverError:
                if growth > 1000:  # the solver fails because the loop runs away
                    break
                raise
            x.append(mpc.predict(x[-1], u[-1:], recent, d)[1])
            later_d: Any = None if recent.d is None else [*recent.d[1:], d]
            recent = Trajectory([*recent.x[1:], x[-1]], [*recent.u[1:], u[-1]], d=later_d)
        inputs = np.reshape(u, (-1, design.m))
        return Trajectory(x, inputs, like.dt, states=like.states, inputs=like.inputs)

    def numbers(self, run: Trajectory | None = None) -> dict[str, Array]:
        """Return each signal of the closed loop, or of another `run`, under its name and unit."""
        run = run or self.run
        return dict(zip(self.design.names, [*run.x.T, *run.u.T], strict=True))

    def figure(self, runs: Mapping[str, Trajectory] | None = None) -> Figure:
        """Draw the first six states and four inputs, with their references and bounds."""
        design, n = self.design, self.design.n
        labels = axis_labels(self.run.states) + axis_labels(self.run.inputs)
        drawn = [*range(n)[:6], *range(n, len(labels))[:4]]
        wrapped = {i: fill(labels[i], 14, max_lines=3, placeholder=" …") for i in drawn}
        figure = plots.draw_runs(runs or self.runs, wrapped, columns=1 if len(drawn) <= 3 else 2)
        for i, axes, bounds in zip(drawn, figure.axes, design.bounds().T[drawn], strict=True):
            axes.margins(0, 0.15)
            axes.locator_params("x", nbins=4, integer=True)
            # The first call fixes the range, so that far bounds do not widen it.
            plots.guides(axes, design["x_ref"][i] if i < n and design.tracked[i] else None)
            ends = np.array(axes.get_ylim())
            size = np.abs([*ends, *bounds[np.isfinite(bounds)]]).max()
            if i >= n and np.ptp(ends) < NEAR * size:  # or it would show the solver's noise
                axes.set_ylim(ends + size * np.array([-0.1, 0.1]))
            plots.guides(axes, None, *bounds)
        plots.legend(figure)
        return figure

    def outcome(self) -> tuple[str, str, str]:
        """Return the verdict, the sentence that states it, and the values behind it."""
        design, sentences = self.design, []
        verdict, words, states = self._verdict()
        for t, x in {len(run.u): run.x[-1] for run in (self.run, self.continued)}.items():
            sentences.append(f"At step {t}, {_listed(design, x, states)}")
        if self.error:
            sentences.append(f"The plan from there is {self.error}")
        sentences += [_about_x_ref(design), _active_bounds(design, self.continued)]
        opening = "On the fitted predictor (not the plant), the" if self.is_from_log else "The"
        return verdict, f"{opening} loop {words}.", ". ".join(sentences) + "."

    def _verdict(self) -> tuple[str, str, Any]:
        """Return the verdict, the words for it, and the mask of the states that it is about.

        The settling time is the step from which ``|x - x_ref|`` stays within 2% of its peak, in
        each tracked state.
        """
        design, x, tracked = self.design, self.continued.x, self.design.tracked
        distance = abs(x - design["x_ref"])
        if self.error:
            return "infeasible", "becomes infeasible", tracked
        if len(x) <= self.end:  # it ran away
            return "diverges", "diverges", distance[-1] == distance[-1].max()

        # A state that starts at its reference and stays there moves by rounding alone.
        noise = np.maximum(design.resolution, ROUNDING * abs(x).max())
        at_first = distance[: design.settings.horizon + 1].max(axis=0) + noise
        # The largest distance in each quarter of the run.
        _, early, middle, late = (part.max(axis=0) for part in np.array_split(distance, 4))
        # An integrator may drift, but not so fast that it doubles in a quarter.
        growing = late > np.maximum(10 * at_first, np.where(design.drifting, 2, 1 + _BAND) * middle)
        # The growth must not slow down. Without a weight it must speed up, unlike a slow lag's.
        pace = np.where(tracked | design.drifting, 1 - _BAND, 1 + _BAND)
        growing &= late - middle >= pace * (middle - early)
        if growing.any():
            return "diverges", "diverges", growing

        peak = distance.max(axis=0)
        has_stalled = abs(late - middle) <= _SMALL * peak
        off = tracked & (late > noise) & (late > np.where(has_stalled, _SMALL, _BAND) * peak)
        if design.is_steady and not has_stalled[off].all():
            return "unsettled", "has not reached its reference, and has not settled", off
        if off.any():
            return "misses", f"misses its reference, {_listed(design, design['x_ref'], off)}", off
        outside = (distance > np.maximum(_BAND * peak, noise))[:, tracked].any(axis=1)
        settling_time = np.flatnonzero(outside).max(initial=-1) + 1
        if settling_time > len(self.run.u):
            return "on its way", f"reaches its reference, but only at step {settling_time}", tracked
        return "reaches", f"reaches its reference, to within 2% at step {settling_time}", tracked

    def check(self) -> None:
        """Record the measures and the outcome, and claim that the loop reaches its reference."""
        design, run, error = self.design, self.run, self.error
        verdict, headline, values = self.outcome()
        recording.log({"outcome": {"verdict": verdict, "text": one_line(f"{headline} {values}")}})
        if error and len(run.u) < design.settings.steps:
            error.args, error.run = (f"at time {len(run.u)} of the run: {error}",), run
            raise error
        measure("closed-loop cost", design.problem().cost.evaluate(run.x, run.u))
        measure("final distance from x_ref", np.linalg.norm(run.x[-1] - design["x_ref"]))
        if not self.is_from_log:
            self.measure_signals(run)
            self._claim_agreement()
        claim("the loop stays bounded and feasible", verdict not in ("diverges", "infeasible"))
        claim("the loop reaches its reference", verdict in ("reaches", "on its way"))

    def measure_signals(self, run: Trajectory) -> None:
        """Name each signal of a run as a measure."""
        for i, (name, values) in enumerate(self.numbers(run).items()):
            measure(name, values, held=i >= self.design.n)

    def _claim_agreement(self) -> None:
        design, controllers = self.design, self.controllers.values()
        costs = [mpc.solve(design["x0"], history=design.history).cost for mpc in controllers]
        claim(f"the {len(costs)} optimal costs agree", np.ptp(costs) / max(1, *costs), below=NEAR)

        steps = min(len(run.u) for run in self.runs.values())
        signals = np.array([np.hstack([run.x[1:], run.u])[:steps] for run in self.runs.values()])
        size = max(1, abs(signals).max())
        gap = np.ptp(signals, axis=0).max() / size
        is_unique = np.linalg.eigvalsh(design.weight("R")).min() > 0
        claim("the closed loops agree", gap, below=100 * NEAR, only_if=is_unique)
        excess = abs(signals - signals.clip(*design.bounds())).max() / size
        claim("the bounds are kept", excess, below=NEAR)


def _about_x_ref(design: Design) -> str:
    """Say whether x_ref is a steady state, and which input holds it or which one is nearest."""
    if design.steady is None:
        return "The plant has no steady state within the bounds"
    inputs = _listed(design, design.steady, np.arange(len(design.names)) >= design.n)
    if design.is_steady:
        agrees = np.allclose(design["u_ref"], design.steady[design.n :])
        return f"x_ref is a steady state, with {inputs}{'' if agrees else ', which is not u_ref'}"
    states = _listed(design, design.steady, design.tracked)
    return f"x_ref is not a steady state within the bounds. The nearest is {states}, with {inputs}"


def _active_bounds(design: Design, run: Trajectory) -> str:
    """Name the bounds that `run` reaches or exceeds."""
    changes = abs(np.diff(run.u, axis=0, prepend=[design["u_init"]]))
    active = []
    for bound in (name for name in BOUNDS if name in design):
        values = {"x": run.x, "u": run.u, "d": changes}[bound[0]]
        slack = values - design[bound] if "min" in bound else design[bound] - values
        size = abs(values) + abs(values[: design.settings.horizon]).max(axis=0, initial=0)
        names = design.names if bound[0] == "x" else design.names[design.n :]
        for i in np.flatnonzero((slack <= NEAR * size).any(axis=0)):
            excess = -slack[:, i].min(initial=0, where=slack[:, i] < -NEAR * size[:, i])
            remark = f" (exceeded by {excess:.3g})" if excess else ""
            active.append(f"{bound} on {names[i]}{remark}")
    return f"Active bounds: {shorten(', '.join(active), _LONGEST) or 'none'}"


def _listed(design: Design, values: Array, mask: Any) -> str:
    """Return "name = value" for the entries of [x; u] in the mask, as far as they fit."""
    parts = [f"{design.names[i]} = {_brief(values[i])}" for i in np.flatnonzero(mask)]
    return shorten(", ".join(parts), _LONGEST)


def _brief(values: Any) -> str:
    """Return a number or an array as a parameter file takes it, or its shape if it is large."""
    if values.size > 16:
        return f"{' × '.join(map(str, values.shape))} numbers"
    if values.size > 1:
        return f"[{', '.join(map(_brief, values))}]"
    return f"{values.item() + 0.0:.6g}"


# ---- The page

_DEFAULTS = """u_init is the input before the run, and d the measured disturbances, if any.
By default, x_ref and u_ref are a steady state within the bounds, and P solves the Riccati equation
or else is Q. That solution also moves x_ref to a steady state in the states without a weight."""


def show_report(settings: Settings) -> None:
    """Display the report on the plant in `settings`. Without a plant, display nothing.

    Under ``affine-sls reproduce`` it also saves its figures and its script. Elsewhere it writes
    no file.

    The figure has the first six states and four inputs, and its CSV file has all. Among the
    measures, a signal's name stands for its closed loop with matrices, and for its plan with a log.
    With a log, an error below the RMS error of a one-step prediction counts as none.

    Raises
    ------
    DataError
        If the log will not do.
    InfeasibleError
        If a step that was asked for has no plan.
    AssertionError
        If the loop does not reach its reference, like any `claim` that fails. Each comes after
        the report.
    """
    if settings.has_plant:
        plots.use_style()
        study = _report_on_log(settings) if settings.log else _report_on_matrices(settings)
        _heading("Checks")
        study.check()


def _report_on_matrices(settings: Settings) -> Study:
    with warnings.catch_warnings(record=True, action="always", category=SLSWarning) as caught:
        given = AffineSystem(**settings.given("A", "B", "s"), dt=settings.dt or None)
        arguments = {"A": dense(given.A), "B": dense(given.B), "s": given.s, "dt": given.dt}
        arguments |= settings.names()
        build: Any = discretise if settings.continuous else AffineSystem
        study = compare_controllers(build(**arguments), settings)
    _result(*study.outcome()[1:], [note.message for note in caught])
    _settings(study.design)
    _closed_loop(study, "The controllers solve one problem, so their curves should coincide.")
    source = call(f"plant = sls.{build.__name__}", arguments)
    _script(script(study.design, source, "sls.ModelBasedSLS(plant, problem)"))
    return study


def _report_on_log(settings: Settings) -> Study:
    arguments, study = log_arguments(settings), None
    with warnings.catch_warnings(record=True, action="always", category=SLSWarning) as caught:
        data = read_log(**arguments)
        if settings.dt and settings.dt != data.dt:
            warn("dt goes with matrices, and is not used: a step is one row of the log")
        found = assess(data, settings.horizon, settings.past)
        if found.verdict != "insufficient":
            design = from_log(data, found, settings)
            mpc = fitted(data, found, design.problem(soft=found.verdict != "exact"))
            study = Study(design, {"on the fitted predictor": mpc}, mpc)
            _warn_of_extrapolation(design, study.continued.x)
    headline = study.outcome()[1:] if study else ("The log will not do.", "")
    _result(*headline, [note.message for note in caught] + found.advice)
    _assessment(data, found)
    if study is None:
        raise DataError(" ".join(found.advice))

    _settings(design)
    if len(study.run.u):
        _first_plan(study, mpc, data)
    _closed_loop(study, "This is the predictor, not the plant. None of these values was measured.")
    controller = f'sls.DataDrivenSLS(data, problem, method="{found.method}", past={found.past})'
    _script(script(design, call("data = sls.read_log", arguments), controller))
    return study


def _warn_of_extrapolation(design: Design, x: Array) -> None:
    low, high = design.logged
    beyond = abs(x - x.clip(low, high)).max(axis=0) > _BAND * (high - low)
    if names := ", ".join(compress(design.names, beyond & ~design.drifting)):
        warn(
            f"the loop takes {names} outside the range of the log, where the predictor is untested"
        )


def _result(headline: str, text: str, notes: list[Any]) -> None:
    _heading("Result")
    _paragraph(text, headline)
    for note in dict.fromkeys(one_line(str(note)).rstrip(".") + "." for note in notes):
        recording.log({"note": note})
        _paragraph(note, "Note:")


def _assessment(data: Trajectory, found: Assessment) -> None:
    _heading("The log")
    findings = str(replace(found, advice=[]))  # the advice stands under "Result"
    _listing("\n".join(map(one_line, findings.splitlines())), "text")
    if found.prediction_rmse is not None:
        figure = plots.predictions(found)
        curves: dict[str, Any] = {}
        for name, axes in zip(full_names(data.states), figure.axes, strict=True):
            curves |= {f"{name}, {line.get_label()}": line.get_ydata() for line in axes.lines}
        show("predictions", figure, curves)
        _paragraph("A useful predictor is much nearer to the measurement than the last value is.")
        measure("prediction error", found.prediction_rmse)


def _settings(design: Design) -> None:
    _heading("What was given, and what was assumed")
    given = design.settings.arrays(design.n, design.m)
    rows = []
    for name, value in design.items():
        source = "given" if np.array_equal(value, given.get(name, ())) else "assumed"
        rows.append([name, _brief(value), source])
    display_table(["Setting", "Value", "Source"], sorted(rows))
    sample_time = design.signals.dt or "not given"
    _paragraph(f"The horizon is {design.settings.horizon}, and dt is {sample_time}. {_DEFAULTS}")


def _first_plan(study: Study, mpc: Controller, data: Trajectory) -> None:
    design = study.design
    plan = mpc.solve(design["x0"], history=design.history, d=design.get("d"))
    planned = Trajectory(plan.x, plan.u)
    _heading("The first plan, on the fitted predictor")
    show("plan", study.figure({"plan": planned}), study.numbers(planned))
    measure("planned cost", plan.cost)
    study.measure_signals(planned)
    excess = abs(plan.u - design.clip("u", plan.u)) / np.ptp(data.u, axis=0)
    claim("the planned inputs keep their bounds", excess.max(), below=NEAR)


def _closed_loop(study: Study, caption: str) -> None:
    if len(study.run.u):
        _heading("The closed loop")
        show("closed-loop", study.figure(), study.numbers())
        _paragraph(f"{caption} A bound is shaded where a signal comes near it.")
        continued, rows = study.numbers(study.continued), []
        for name, values in study.numbers().items():
            cells = [values[0], values.min(), values.max(), values[-1], continued[name][-1]]
            rows.append([name, *map(_brief, cells)])
        ends = [f"Step {len(run.u)}" for run in (study.run, study.continued)]
        display_table(["Signal", "First", "Least", "Largest", *ends], rows)


def _script(code: str) -> None:
    _heading("The controller as a script")
    recording.save("controller.py", code.encode())
    if recording.folder:
        _paragraph("It is the file controller.py, beside this report.")
    if not recording.folder or code.count("\n") <= 100:
        _listing(code, "python")


def _heading(text: str) -> None:
    display_markdown(f"## {text}", text)


def _paragraph(text: str, lead: str = "") -> None:
    """Display `text`, after a `lead` in bold."""
    bold = f"**{escaped(lead)}** " if lead else ""
    display_markdown(bold + escaped(text), one_line(f"{lead} {text}"))


def _listing(code: str, language: str) -> None:
    """Display code inside a fence that nothing in it can close."""
    fence = "```" + max(re.findall("`*", code))
    display_markdown(f"{fence}{language}\n{code.rstrip()}\n{fence}", code)
