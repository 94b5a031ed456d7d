"""The report, from top to bottom."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from ... import tolerances
from ..._checks import Array, dense
from ...data.assessment import Assessment, assess, tested_predictions
from ...errors import DataError, SLSWarning
from ...paper.system import AffineSystem, Trajectory
from .. import recording
from ..figures import show
from . import logged, matrices, page, script
from .causes import vector
from .design import Design, full_names
from .drawing import MOST_INPUTS, MOST_STATES, draw
from .loops import each_signal
from .outcome import BAND, Outcome
from .settings import Settings, is_given
from .study import Study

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
}


def show_report(settings: Settings) -> None:
    """Display the report on the plant in `settings`. Without a plant, display nothing.

    Under ``affine-sls reproduce`` it also saves its figures and its script. Elsewhere it writes
    no file.

    Raises
    ------
    DataError
        If the log will not do.
    InfeasibleError
        If a step that was asked for has no plan.
    AssertionError
        If the loop diverges, like any `claim` that fails. Each comes after the report.
    """
    if not settings.has_plant:
        return
    from ... import plots

    plots.use_style()
    if settings.log:
        _report_on_log(settings)
    else:
        _report_on_matrices(settings)


def _report_on_matrices(settings: Settings) -> None:
    with _notes() as notes:
        plant = matrices.plant_of(settings)
        study = matrices.compare_controllers(plant, settings)
    _result(study.outcome, notes)

    page.heading("What was given, and what was assumed")
    page.paragraph(_about_plant(plant, settings))
    _design_table(study.design)

    if len(study.run.u):
        page.heading("The closed loop")
        show("closed-loop", study.figure(), study.numbers())
        has_all = len(study.runs) == 3
        count = "three" if has_all else "two"
        caption = (
            f"States and inputs on your model, without noise, under {count} controllers. They "
            "solve one problem in different ways, so their curves should coincide."
        )
        if has_all:
            caption += " The data-driven one has seen only a simulated, exact record."
        page.paragraph(caption + _about_panels(study.design), lead="Closed loop.")
        _loop_table(study)

    _script(script.for_matrices(settings, study.design), "your model")
    page.heading("Checks")
    study.check()


def _report_on_log(settings: Settings) -> None:
    with _notes() as notes:
        data = logged.read(settings)
        assessment = assess(data, settings.horizon, settings.past)
        is_usable = assessment.verdict != "insufficient"
        study = logged.study_log(data, assessment, settings) if is_usable else None
    if study is None:
        page.heading("Result")
        page.paragraph(" ".join(f"{line}." for line in assessment.advice), "The log will not do.")
        _show_notes(notes)
        _the_log(data, assessment, settings)
        raise DataError(" ".join(assessment.advice))

    study = replace(study, outcome=_on_the_predictor(study.outcome))
    _result(study.outcome, [*notes, *assessment.advice])
    page.paragraph(
        "The loop was closed on the predictor that was fitted to the log, without noise. That is "
        "the controller's own picture of the plant, so the real loop will differ. The errors "
        "of the predictions below say how far the picture can be trusted.",
        lead="This is the predictor, not the plant.",
    )
    _the_log(data, assessment, settings)
    page.heading("What was given, and what was assumed")
    _design_table(study.design)
    if study.plan is not None:
        _plan_and_loop(study)
    _script(script.for_log(settings, study), "the predictor")
    page.heading("Checks")
    study.check()


@contextmanager
def _notes() -> Iterator[list[str]]:
    """Collect the library's warnings, each once. The list is filled when the block ends."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SLSWarning)
        yield notes
    for found in caught:
        if not issubclass(found.category, SLSWarning):
            warnings.showwarning(found.message, found.category, found.filename, found.lineno)
        elif str(found.message) not in notes:
            notes.append(str(found.message))


def _on_the_predictor(outcome: Outcome) -> Outcome:
    rest = outcome.headline.removeprefix("The ")
    return replace(outcome, headline=f"On the fitted predictor (not the plant), the {rest}")


def _result(outcome: Outcome, notes: list[str]) -> None:
    page.heading("Result")
    page.paragraph(outcome.detail, lead=outcome.headline)
    page.bullets(outcome.advice)
    _show_notes(notes)


def _show_notes(notes: list[str]) -> None:
    for note in notes:
        sentence = page.one_line(note).rstrip(".") + "."
        recording.log({"note": sentence})
        page.paragraph(sentence, lead="Note:")


def _about_plant(plant: AffineSystem, settings: Settings) -> str:
    text = _about_signals(plant)
    if settings.continuous:
        text += f" It was given as dx/dt = A x + B u + s, and is sampled every {plant.dt:g}."
    else:
        text += " It was given as x(t+1) = A x + B u + s"
        text += f", with a sample time of {plant.dt:g}." if plant.dt else "."
    if not is_given(settings.s):
        text += " The offset s was not given, and is taken to be zero."
    radius = abs(np.linalg.eigvals(dense(plant.A))).max()
    return text + f" Over one step, its largest eigenvalue has a magnitude of {radius:.4g}."


def _about_signals(source: AffineSystem | Trajectory) -> str:
    parts = []
    for kind, signals in [("state", source.states), ("input", source.inputs)]:
        names = full_names(signals)
        listed = ", ".join(names[:_MOST_ENTRIES]) + (", …" if len(names) > _MOST_ENTRIES else "")
        parts.append(f"the {kind} {listed}" if len(names) == 1 else f"the {kind}s {listed}")
    return f"The plant has {parts[0]}, and {parts[1]}."


def _about_panels(design: Design) -> str:
    text = " A bound is shaded where a signal comes near it."
    if design.signals.dt:
        text += f" A step is one sample time, {design.signals.dt:g}."
    if design.n > MOST_STATES or design.m > MOST_INPUTS:
        text += f" At most {MOST_STATES} states and {MOST_INPUTS} inputs are drawn."
    return text


def _design_table(design: Design) -> None:
    origin = "the default" if design.horizon == Settings.horizon else "given"
    rows = [["horizon", "steps in a plan", str(design.horizon), origin]]
    for name, meaning in _MEANINGS.items():
        if name in design.values:
            origin = f"assumed: {design.reasons[name]}" if name in design.reasons else "given"
            rows.append([name, meaning, _brief(design[name]), origin])
    if "du_max" in design.values:
        origin = f"assumed: {design.reasons['u_init']}"
        rows.append(["u_init", "input before the run", _brief(design["u_init"]), origin])
    page.table(["Setting", "Meaning", "Value", "Source"], rows)
    absent = [name for name in _MEANINGS if name not in design.values]
    if absent:
        page.paragraph(f"Not given, and so bounding nothing: {', '.join(absent)}.")


def _brief(values: Array) -> str:
    if values.size > _MOST_ENTRIES:
        return f"{' × '.join(map(str, values.shape))} numbers"
    if values.ndim == 1 or values.size == 1:
        return vector(values.ravel())
    return f"[{', '.join(map(vector, values))}]"


def _the_log(data: Trajectory, assessment: Assessment, settings: Settings) -> None:
    page.heading("The log")
    clock = f"a sample time of {data.dt:g}" if data.dt else "no known sample time"
    page.paragraph(
        f"{Path(settings.log).name} has {len(data.x)} rows, and {clock}. {_about_signals(data)}"
    )
    findings = str(replace(assessment, advice=[]))  # the advice stands under "Result"
    page.listing("\n".join(map(page.one_line, findings.splitlines())), "text")
    if assessment.prediction_rmse is None:
        return
    from ... import plots

    curves, _, horizon = tested_predictions(assessment)
    labels = {
        "measured": "measured",
        "predicted": f"predicted {horizon} steps ahead",
        "held": "last value held",
    }
    numbers = {
        f"{title}, {label}": curves[key][:, i]
        for i, title in enumerate(full_names(data.states))
        for key, label in labels.items()
    }
    show("predictions", plots.predictions(assessment), numbers)
    page.paragraph(
        f"Each state as it was measured, and as predicted {horizon} steps earlier, on the last "
        "30% of the log, which played no part in this fit. A useful predictor is much nearer to "
        "the measurement than the last value is.",
        lead="Predictions.",
    )


def _plan_and_loop(study: logged.LogStudy) -> None:
    design, planned = study.design, study.planned()
    page.heading("The first plan")
    numbers = {name: values.round(3) for name, values in each_signal(planned).items()}
    show("plan", draw({"plan": planned}, design), numbers)
    if study.starts_at_the_end:
        caption = (
            "The plan from the end of the log. Its states are predictions, and its first input, "
            f"{vector(planned.u[0])}, is the one to apply next."
        )
    else:
        caption = "The plan from before the gap near the log's end. Its states are predictions."
    page.paragraph(caption + _about_panels(design), lead="Plan.")
    page.heading("The closed loop on the predictor")
    show("closed-loop", draw({"on the fitted predictor": study.run}, design), study.numbers())
    page.paragraph(
        "The controller plans anew at each step, and the predictor answers in place of the plant. "
        f"None of these values was measured.{_about_panels(design)}",
        lead="Closed loop.",
    )
    _loop_table(study)


def _loop_table(study: Study) -> None:
    run, design = study.run, study.design
    tracked = design.tracked()
    references = [
        f"{design['x_ref'][i] + 0.0:.6g}" if i in tracked else "" for i in range(design.n)
    ]
    references += [""] * design.m
    rows = []
    names = design.full_names("x") + design.full_names("u")
    for name, values, reference in zip(names, [*run.x.T, *run.u.T], references, strict=True):
        numbers = [values[0], values.min(), values.max(), values[-1]]
        rows.append([name, *(_rounded(number, values) for number in numbers), reference])
    page.table(["Signal", "First", "Least", "Largest", "Last", "Reference"], rows)
    page.paragraph(
        f"A loop counts as settled once each state with a weight stays within {BAND:.0%} of its "
        "largest distance from the reference. To see where it ends, the run was continued beyond "
        "what is drawn, unless it had failed by then."
    )


def _rounded(number: float, among: Array) -> str:
    """Return five digits of a number, and zero for one that is a solver's noise."""
    is_noise = abs(number) < tolerances.NEAR * abs(among).max()
    return "0" if is_noise else f"{number + 0.0:.5g}"


def _script(code: str, stand_in: str) -> None:
    page.heading("The controller as a script")
    folder = recording.folder()
    if folder is None:
        where = "This program"
    else:
        (folder / script.FILE).write_text(code, encoding="utf-8")
        where = f"The file {script.FILE}, beside this report,"
    page.paragraph(
        f"{where} builds the same controller and repeats the loop on {stand_in}. To control the "
        "real plant, replace the line that gives the next x."
    )
    if folder is None or len(code.splitlines()) <= _MOST_LINES:
        page.listing(code, "python")
