"""The report on a user's own plant, which `affine-sls reproduce your-plant` writes."""

# design.py has the settings and their defaults, and study.py the closed loop and its verdict.
# This file shows them. A user's names and paths are shown as text, never as markup.

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from pprint import pformat
from typing import Any

import numpy as np

from ... import plots
from ..._checks import Array, dense
from ...data.assess import Assessment, assess
from ...errors import DataError, InvalidInputError, SLSWarning, warn
from ...logs import read_log
from ...models import discretise
from ...paper.system import AffineSystem, Trajectory
from .. import NEAR, claim, display_markdown, display_table, escaped, measure, one_line, recording
from ..figures import show
from .design import (
    BOUNDS,
    WEIGHTS,
    Design,
    Settings,
    full_names,
    horizon_for,
    is_given,
    log_arguments,
    true_readings,
)
from .study import (
    Study,
    compare_controllers,
    draw,
    measure_signals,
    number,
    signals_of,
    starting_rows,
    study_log,
)

__all__ = ["Settings", "compare_controllers", "show_report"]

_MOST_ENTRIES = 16  # of an array in a table; the script has them all
_MOST_LINES = 100  # of a script that is listed as well as saved
_MEANINGS = {
    "x0": "start",
    "x_ref": "reference of the states",
    "u_ref": "reference of the inputs",
    "Q": "weight on the states",
    "R": "weight on the inputs",
    "P": "weight on the last state",
    "x_min": "lower bound",
    "x_max": "upper bound",
    "u_min": "lower bound",
    "u_max": "upper bound",
    "du_max": "largest change in a step",
    "u_init": "input before the run",
    "d": "measured disturbances",
}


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
        report = _report_on_log if settings.log else _report_on_matrices
        report(settings)


def _report_on_matrices(settings: Settings) -> None:
    with _notes() as notes:
        s = settings.s if is_given(settings.s) else None
        given = AffineSystem(settings.A, settings.B, s, dt=settings.dt or None)
        if given.steps is not None:
            raise InvalidInputError("A, B and s must be constant: two matrices and a vector")
        build: Any = discretise if settings.continuous else AffineSystem
        arguments = {"A": dense(given.A), "B": dense(given.B), "s": given.s, "dt": given.dt}
        arguments |= settings.names()
        study = compare_controllers(build(**arguments), settings)
    _result(*study.outcome[1:], notes)
    form = "dx/dt" if settings.continuous else "x(t+1)"
    offset = "" if is_given(settings.s) else ", with s = 0"
    _settings(study.design, f"The plant is {form} = A x + B u + s{offset}.")
    _closed_loop(
        study,
        "States and inputs on your model, without noise. The controllers solve one problem in "
        "different ways, so their curves should coincide.",
    )
    source = _call(f"plant = sls.{build.__name__}", arguments)
    start = {name: study.design[name].tolist() for name in ("x0", "u_init")}
    controller = "sls.ModelBasedSLS(plant, problem)"
    _script(_program(settings, study.design, source, controller, _ON_THE_MODEL, start))
    _heading("Checks")
    study.check()


def _report_on_log(settings: Settings) -> None:
    with _notes() as notes:
        data = read_log(settings.log, **log_arguments(settings))
        if settings.dt and settings.dt != data.dt:
            warn("dt goes with matrices, and is not used: a step is one row of the log")
        found, origin = assess(data, settings.horizon, settings.past), ""
        if (horizon := horizon_for(data, found, settings)) != settings.horizon:
            origin = "assumed: twice the steps that an input takes to act"
            settings = replace(settings, horizon=horizon)
            found = assess(data, horizon, settings.past)
        study = None if found.verdict == "insufficient" else study_log(data, found, settings)
        if study is not None:
            _warn_of_range(study, true_readings(data)[0])
    if study is None:
        _result("The log will not do.", " ".join(f"{line}." for line in found.advice), notes)
        _assessment(data, found, settings)
        raise DataError(" ".join(found.advice))

    design = study.design
    _result(*study.outcome[1:], [*notes, *found.advice])
    _assessment(data, found, settings)
    _settings(design, "The plant is the predictor that was fitted to the log.", origin)
    if study.plan is not None:
        planned = replace(study.run, x=study.plan.x, u=study.plan.u)
        _heading("The first plan")
        show("plan", draw(design, {"plan": planned}), signals_of(design, planned))
        _paragraph("The plan from x0. Its states are predictions.", "Plan.")
        measure("planned cost", study.plan.cost)
        if found.prediction_rmse is not None:
            measure("prediction error", found.prediction_rmse)
        measure_signals(design, planned)
    _closed_loop(
        study,
        "This is the predictor, not the plant. None of these values was measured, and the real "
        "loop will differ as far as the predictions above do.",
    )
    path, rows = str(Path(settings.log).absolute()), starting_rows(data, found)
    source = _call("data = sls.read_log", {"path": path, **log_arguments(settings)})
    start = {"first": rows.start, "now": rows.stop, "stop": rows.stop + 1}
    controller = f'sls.DataDrivenSLS(data, problem, method="{found.method}", past={found.past})'
    _script(_program(settings, design, source, controller, _ON_THE_PREDICTOR, start))
    _heading("Checks")
    if study.plan is not None:
        excess = abs(study.plan.u - design.clip("u", study.plan.u)) / np.ptp(data.u, axis=0)
        claim("the planned inputs keep their bounds", excess.max(), below=NEAR)
    study.check()


def _warn_of_range(study: Study, logged: Array) -> None:
    """Warn of states that the loop takes where the log has never been, or past a soft bound."""
    design, x = study.design, study.run.x
    lowest, highest = logged.min(axis=0), logged.max(axis=0)
    margin = design.resolution + NEAR * (1 + abs(logged).max(axis=0))
    for allowed, where in [
        (
            np.clip(x, lowest, highest),
            "outside the range of the log, where the predictor is untested",
        ),
        (design.clip("x", x), "beyond its bounds, which are soft"),
    ]:
        for i in np.flatnonzero((abs(x - allowed) > margin).any(axis=0)):
            warn(f"at some steps of the loop, {design.names[i]} is {where}")


@contextmanager
def _notes() -> Iterator[list[str]]:
    """Collect the library's warnings, each once. The list is filled when the block ends."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=SLSWarning) as caught:
        yield notes
    for found in caught:
        if not issubclass(found.category, SLSWarning):
            warnings.showwarning(found.message, found.category, found.filename, found.lineno)
        elif str(found.message) not in notes:
            notes.append(str(found.message))


def _result(headline: str, text: str, notes: list[str]) -> None:
    _heading("Result")
    _paragraph(text, headline)
    for note in notes:
        sentence = one_line(note).rstrip(".") + "."
        recording.log({"note": sentence})
        _paragraph(sentence, "Note:")


def _assessment(data: Trajectory, found: Assessment, settings: Settings) -> None:
    _heading("The log")
    _paragraph(f"{Path(settings.log).name} has {len(data.x)} rows.")
    findings = str(replace(found, advice=[]))  # the advice stands under "Result"
    _listing("\n".join(map(one_line, findings.splitlines())), "text")
    if found.prediction_rmse is not None:
        figure = plots.predictions(found)
        curves = {
            f"{name}, {line.get_label()}": line.get_ydata()
            for name, axes in zip(full_names(data.states), figure.axes, strict=True)
            for line in axes.lines
        }
        show("predictions", figure, curves)
        _paragraph(
            "Each state as it was measured and as it was predicted, on the last part of the log, "
            "which this fit has not seen. A useful predictor is much nearer to the measurement "
            "than the last value is.",
            "Predictions.",
        )


def _settings(design: Design, about_plant: str, of_horizon: str = "") -> None:
    _heading("What was given, and what was assumed")
    dt = design.signals.dt
    _paragraph(about_plant + (f" A step is one sample time, {number(dt)}." if dt else ""))
    origin = "the default" if design.horizon == Settings.horizon else "given"
    rows = [["horizon", "steps in a plan", str(design.horizon), of_horizon or origin]]
    for name, meaning in _MEANINGS.items():
        if name in design.values:
            origin = f"assumed: {design.reasons[name]}" if name in design.reasons else "given"
            rows.append([name, meaning, _brief(design[name]), origin])
        elif name != "d":
            rows.append([name, meaning, "none", "not given"])
    display_table(["Setting", "Meaning", "Value", "Source"], rows)


def _brief(values: Array) -> str:
    """Return an array as a parameter file takes it, or its shape if it is large."""
    if values.size > _MOST_ENTRIES:
        return f"{' × '.join(map(str, values.shape))} numbers"
    return number(values.item()) if values.size == 1 else f"[{', '.join(map(_brief, values))}]"


def _closed_loop(study: Study, caption: str) -> None:
    design, run = study.design, study.run
    _heading("The closed loop")
    if len(run.u):
        show("closed-loop", study.figure(), study.numbers())
        _paragraph(f"{caption} A bound is shaded where a signal comes near it.", "Closed loop.")
    continued = study.continued.trajectory()
    rows = []
    for i, (shown, whole) in enumerate(
        zip([*run.x.T, *run.u.T], [*continued.x.T, *continued.u.T], strict=True)
    ):
        values = [shown[0], shown.min(), shown.max(), shown[-1], whole[-1]] if len(shown) else []
        cells = [number(value) for value in values] or [""] * 5
        reference = number(design["x_ref"][i]) if i in design.tracked() else ""
        drifts = i < design.n and design.drifting[i]
        steady = "" if design.steady is None or drifts else number(design.steady[i])
        rows.append([design.names[i], *cells, reference, steady])
    ends = [f"Last (step {len(run.u)})", f"Continued (step {len(continued.u)})"]
    display_table(["Signal", "First", "Least", "Largest", *ends, "Reference", "Steady state"], rows)


def _script(code: str) -> None:
    _heading("The controller as a script")
    recording.save(SCRIPT_FILE, code.encode())
    folder = recording.folder
    where = "This program" if folder is None else f"The file {SCRIPT_FILE}, beside this report,"
    _paragraph(f"{where} builds the controller, and a loop for the real plant.")
    if folder is None or len(code.splitlines()) <= _MOST_LINES:
        _listing(code, "python")


def _heading(text: str) -> None:
    display_markdown(f"## {text}", text)


def _paragraph(text: str, lead: str = "") -> None:
    """Display `text`, after a `lead` in bold."""
    bold = f"**{escaped(lead)}** " if lead else ""
    display_markdown(bold + escaped(text), one_line(f"{lead} {text}"))


def _listing(code: str, language: str) -> None:
    """Display code inside a fence that nothing in it can close."""
    longest = max(map(len, re.findall("`+", code)), default=0)
    fence = "`" * max(3, longest + 1)
    display_markdown(f"{fence}{language}\n{code.rstrip()}\n{fence}", code)


# ---- The report's controller as a short program. The user's text enters it only through `repr`.

SCRIPT_FILE = "controller.py"

_PROGRAM = '''\
"""The controller of the report. Run this file to simulate it.

On the real plant, import `loop`.
Once every sample time, measure x and apply u = loop(x{with_d}).{about_d}
"""
{imports}
import affine_sls as sls

{source}

{cost}
{limits}
problem = sls.Problem({horizon}, cost, limits)
mpc = {controller}

# {comment}
loop = sls.Loop(mpc, offset_free={offset_free})

if __name__ == "__main__":
{simulation}
    print("x after {steps} steps:", x)
'''

_ON_THE_MODEL = """\
    x = {x0}
    before = sls.Trajectory([x, x], [{u_init}])  # the input before the run
    loop = sls.Loop(mpc, offset_free={offset_free}, history=before)
    for _ in range({steps}):
        x = plant.step(x, loop(x))"""

_ON_THE_PREDICTOR = """\
    # The predictor stands in for the plant, and carries on from the log.
    recent = sls.Trajectory(data.x[{first}:{stop}], data.u[{first}:{now}]{earlier_d})
    loop = sls.Loop(mpc, offset_free={offset_free}, history=recent)
    x = recent.x[-1]{set_d}
    for _ in range({steps}):
        u = loop(x{with_d})
        x = mpc.predict(x, [u], history=recent{with_d})[1]
        recent = sls.Trajectory([*recent.x[1:], x], [*recent.u[1:], u]{later_d})"""

# What measured disturbances add to the program.
_DISTURBANCES = {
    "with_d": ", d=d",
    "about_d": "\nd has the measured disturbances: their present values, or a row for each step.",
    "earlier_d": ", d=data.d[{first}:{now}]",
    "set_d": "\n    d = {d}  # their last values in the log",
    "later_d": ", d=[*recent.d[1:], d]",
}


def _program(
    settings: Settings,
    design: Design,
    source: str,
    controller: str,
    simulation: str,
    start: Mapping[str, Any],
) -> str:
    """Return the script. `source` makes its plant or data, and `start` fills in `simulation`."""
    # Neither soft nor u_init is set: a Loop's own defaults suit a real plant, wherever it starts.
    cost = {name: design[name] for name in (*WEIGHTS, "x_ref", "u_ref")}
    bounds = {name: design[name] for name in BOUNDS if name in design.values}
    if "du_max" in bounds:
        bounds["du_min"] = -bounds["du_max"]
    has_infinity = any(np.isinf(values).any() for values in bounds.values())
    comment = "offset_free removes the error that a wrong model or an unknown load would leave."
    offset_free = not (settings.log and design.drifting.any())
    if not offset_free:
        comment = "A state drifts, so the fitted predictor has no steady state for offset_free."
    shared: dict[str, Any] = {"offset_free": offset_free, "steps": settings.steps}
    for key, text in _DISTURBANCES.items():
        shared[key] = text.format(**start, d=design["d"].tolist()) if "d" in design.values else ""
    return _PROGRAM.format(
        imports="\nfrom math import inf\n" if has_infinity else "",
        source=source,
        cost=_call("cost = sls.QuadraticCost", cost),
        limits=_call("limits = sls.Constraints.box", bounds),
        horizon=design.horizon,
        controller=controller,
        comment=comment,
        simulation=simulation.format(**start, **shared),
        **shared,
    )


def _call(head: str, arguments: Mapping[str, Any]) -> str:
    """Return a call with a line for each argument, or for each row of a large matrix."""
    lines = []
    for name, value in arguments.items():
        plain = value.tolist() if isinstance(value, np.ndarray) else value
        text = pformat(plain, width=90, compact=True, sort_dicts=False)
        lines.append(f"    {name}={text},".replace("\n", "\n" + " " * (len(name) + 5)))
    return "\n".join([f"{head}(", *lines, ")"]) if lines else f"{head}()"
