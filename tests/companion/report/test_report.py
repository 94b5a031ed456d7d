"""The report on a user's plant, and its script."""

import json
import re
import runpy
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from markdown_it import MarkdownIt

import affine_sls as sls
from affine_sls.companion import recording
from affine_sls.companion.report import Settings
from affine_sls_tools import sources
from affine_sls_tools.reproduce import parameters

MOTOR = {"A": [[-10, 1], [-0.02, -2]], "B": [[0], [2]], "s": [-0.5, 0]}
MOTOR |= {"continuous": True, "dt": 0.05, "states": ["speed (rad/s)", "current (A)"]}
MOTOR |= {"x_ref": [1, 10.5], "Q": [100, 0], "R": 0.01, "u_max": 24, "du_max": 6, "steps": 6}
MARKUP = "<b>*a*</b> | $\\x$ ``` [b](c) \"\"\" ''' {x0}"


def run_script(report, monkeypatch):
    """Run controller.py as a program, from a folder that holds nothing else."""
    elsewhere = report.folder / "elsewhere"
    elsewhere.mkdir()
    monkeypatch.chdir(elsewhere)
    return runpy.run_path(str(report.folder / "controller.py"), run_name="__main__")


def assert_the_same_loop(script, numbers):
    run = script["loop"].trajectory
    steps = len(list(numbers.values())[-1])
    x = np.vstack([run.x[len(run.u) - steps : len(run.u)], script["x"]])
    for found, reported in zip([*x.T, *run.u[-steps:].T], numbers.values(), strict=True):
        assert found == pytest.approx(reported, abs=1e-5)


def test_the_settings_are_the_chapters_parameters():
    defaults = {field.name: field.default for field in fields(Settings)}
    as_lists = {name: [] if value == () else value for name, value in defaults.items()}
    assert as_lists == parameters.defaults(sources.chapter("your-plant"))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"A": 1, "B": 1, "log": "a.csv"}, "not both"),
        ({"log": "a.csv", "x0": 1}, "x0 goes with matrices"),
        ({"log": "a.csv", "states": ["T"]}, "name the log's states and inputs"),
        ({"A": 1, "B": 1, "disturbances": ["d"]}, "columns of a log"),
        ({"B": 1}, "give both A and B"),
        ({"s": [1]}, "go with A and B"),
        ({"A": 1, "B": 1, "continuous": True}, "needs the sample time"),
        ({"A": 1, "B": 1, "steps": 0}, "steps"),
        ({"A": 1, "B": 1, "x_ref": [1, 2]}, r"x_ref must be one number or have shape \(1,\)"),
        ({"A": 1, "B": 1, "Q": [[1], [2, 3]]}, "Q has uneven rows"),
        ({"A": 1, "B": [[1, 1]], "inputs": ["q", "q"]}, "inputs has the name 'q' more than once"),
        ({"A": 1, "B": 1, "x0": np.inf}, "x0 has inf"),
        ({"A": 1, "B": 1, "x_min": np.nan}, "x_min has NaN"),
        ({"A": 1, "B": 1, "x_ref": np.inf}, "x_ref has inf"),
        ({"A": 1, "B": 1, "x_ref": 3, "u_min": np.inf}, "u_min = inf"),
        ({"A": [[[1]], [[2]]], "B": 1}, "must be constant"),
    ],
)
def test_unfit_settings_are_refused_before_anything_is_shown(report, given, message):
    with pytest.raises(sls.InvalidInputError, match=message):
        report(**given)
    assert not report.shown


@pytest.mark.parametrize(
    ("given", "units"),
    [
        (
            ["speed [m/s]", "T(K)", "h (cm)", "x[0]"],
            {"speed [m/s]": "", "T(K)": "", "h": "cm", "x[0]": ""},
        ),
        (["T (inlet)", "T (outlet)", "h (m)"], {"T (inlet)": "", "T (outlet)": "", "h": "m"}),
        ("level", {"level": ""}),
    ],
)
def test_names_lose_their_units_unless_they_would_collide_or_change(given, units):
    assert Settings(states=given).names() == {"states": units}


def test_two_matrices_are_enough(report):
    report(A=[[1.2, 1, 0], [0, 0.9, 0.3], [0, 0, 1]], B=[[0, 0], [1, 0], [0, 1]])
    claims = report.logged("claim")
    assert [claim["verdict"] for claim in claims] == ["holds"] * 5
    assert claims[0]["claim"] == "the 3 optimal costs agree"
    assert report.measures["x[0]"][0] == 1
    assert report.measures["final distance from x_ref"] < 1e-4
    assert list(report.figures) == ["closed-loop"]
    assert "R | weight on the inputs | [1, 1] | assumed" in report.text


@pytest.mark.parametrize("more", [{}, {"P": [[9, 1], [1, 2]], "x_min": [-np.inf, 0], "x0": 0}])
def test_the_script_repeats_the_loop_on_a_model(report, monkeypatch, more):
    report(**MOTOR, **more)
    assert "x_ref | reference of the states | [1, 10.5] | given" in report.text
    assert_the_same_loop(run_script(report, monkeypatch), report.figures["closed-loop"])


@pytest.mark.filterwarnings("ignore:the data are noisy")
def test_a_log_gives_a_plan_a_loop_on_the_predictor_and_a_script(report, oven, monkeypatch):
    settings = oven()
    last = np.loadtxt(settings["log"], delimiter=",", skiprows=1)[-1, 1]
    monkeypatch.chdir(report.folder.parent)
    report(**settings | {"log": "oven.csv"}, x_ref=32, u_ref=6, du_max=2, past="2")
    planned = report.measures["T (C)"]
    assert len(planned) == 11 and planned[0] == pytest.approx(last)
    assert set(report.figures) == {"predictions", "plan", "closed-loop"}
    assert report.figures["closed-loop"]["T (C)"][-1] == pytest.approx(32, abs=0.01)
    assert report.outcome["text"].startswith("On the fitted predictor (not the plant), the loop re")
    assert "This is the predictor, not the plant." in report.text
    assert_the_same_loop(run_script(report, monkeypatch), report.figures["closed-loop"])


@pytest.mark.filterwarnings("ignore::affine_sls.SLSWarning")
@pytest.mark.parametrize(
    ("past", "missing", "start"),
    [(2, [298], 297), (2, [297], 296), (2, [296], 299), (2, [295, 298], 294), (0, [298], 297)],
)
@pytest.mark.parametrize("gap", [np.nan, -999])
def test_a_plan_starts_where_the_log_has_a_past(
    report, oven, monkeypatch, past, missing, start, gap
):
    settings = oven()
    table = np.loadtxt(settings["log"], delimiter=",", skiprows=1)  # rows 0 to 299
    table[missing, 1] = gap
    np.savetxt(settings["log"], table, delimiter=",", header="time,T,power", comments="")
    report(**settings, past=past, du_max=1, x_ref=32, steps=3)
    assert report.measures["T"][0] == pytest.approx(table[start, 1])
    assert f"input before the run | {table[start - 1, 2]:.6g} |" in report.text
    assert ("start before the gap" in report.text) == (start < 299)
    script = run_script(report, monkeypatch)
    assert_the_same_loop(script, report.figures["closed-loop"])
    assert pytest.approx(1 / np.delete(table[:, 1], missing).var()) == script["cost"].Q
    assert len(script["recent"].u) == max(past, 1)  # it keeps no more than it needs


@pytest.mark.filterwarnings("ignore:the data are noisy")
def test_a_decimal_comma_that_is_in_doubt_can_be_named(report, oven, monkeypatch):
    settings = oven(u=np.random.default_rng(0).uniform(1, 10, 300))
    table = np.loadtxt(settings["log"], delimiter=",", skiprows=1)
    rows = [f"{t:.0f};{T:.3f};{power:.3f}".replace(".", ",") for t, T, power in table]
    Path(settings["log"]).write_text("\n".join(["time;T;power", *rows, ""]))
    with pytest.raises(sls.InvalidInputError, match="set decimal"):
        report(**settings)
    report(**settings, decimal=",", past=0)
    assert report.measures["T"][0] == pytest.approx(table[-1, 1], abs=0.001)
    assert_the_same_loop(run_script(report, monkeypatch), report.figures["closed-loop"])


def test_the_default_horizon_outlasts_a_dead_time(report, oven):
    settings = oven()
    table = np.loadtxt(settings["log"], delimiter=",", skiprows=1)
    table[:-12, 2] = table[12:, 2]
    np.savetxt(settings["log"], table[:-12], delimiter=",", header="time,T,power", comments="")
    report(**settings, x_ref=32)
    assert "steps in a plan | 26 | assumed" in report.text
    assert report.outcome["verdict"] == "reaches"


def test_a_reference_beyond_the_log_is_explained(report, oven):
    report(**oven(), x_ref=50)  # the log's inputs stay under 10, which holds 40
    assert report.outcome["verdict"] == "misses"
    assert re.search(
        r"not a steady state.* T \(C\) = (39.9|40.0)\d*, with power = 9.9", report.text
    )
    assert any("outside the range of the log" in entry["note"] for entry in report.logged("note"))


def test_the_numbers_in_the_text_are_those_of_the_table(report):
    pendulum = {"A": [[0, 1], [9.81, 0]], "B": [0, 1], "continuous": True, "dt": 0.05}
    report(**pendulum, x0=[0.3, 0], u_min=-2, u_max=2, states=["angle", "rate"])
    rows = [line.split(" | ") for line in report.text.splitlines()]
    rate = next(row for row in rows if row[0] == "rate")
    angle = next(row for row in rows if row[0] == "angle")
    # Under u = -2 throughout, the rate is (0.3 - 2 / g) sqrt(g) sinh(sqrt(g) t).
    root = np.sqrt(9.81)
    assert float(rate[4]) == pytest.approx((0.3 - 2 / 9.81) * root * np.sinh(1.5 * root), rel=1e-5)
    assert re.findall(r"rate is (\S+)", report.outcome["text"]) == rate[4:6]
    assert angle[1] == "0.3"


MOTOR_PLANT = sls.AffineSystem([[1, 0.1], [0, 0.9]], [0, 0.1])  # the speed rests at the input


def log_of(plant, path, inputs=(0, 2), measured=(0, 1), noise=0.001):
    """Write a noisy log of the plant under random inputs, and return settings that name it."""
    rng = np.random.default_rng(0)
    run = sls.simulate(plant, lambda x: rng.uniform(*inputs), [0, 0], 400)
    x = run.x[:-1, measured] + rng.normal(0, noise, (400, len(measured)))
    names = [f"x{i}" for i in measured]
    np.savetxt(
        path, np.hstack([x, run.u]), delimiter=",", header=",".join([*names, "u"]), comments=""
    )
    return {"log": str(path), "states": names, "inputs": ["u"], "time": "none"}


@pytest.mark.filterwarnings("ignore::affine_sls.SLSWarning")
@pytest.mark.parametrize(
    ("measured", "wanted", "u_ref"),
    [
        ((0,), {"x_ref": 1}, 0),
        ((0, 1), {"x_ref": [1, 0], "Q": 1}, 0),
        ((0, 1), {"Q": 1}, 0),
        ((0, 1), {"Q": [0, 1], "x_ref": [0, 1.4], "past": 4}, 1.4),  # the angle drifts
    ],
)
def test_u_ref_is_the_predictors_steady_state_input(
    report, tmp_path, monkeypatch, measured, wanted, u_ref
):
    report(**log_of(MOTOR_PLANT, tmp_path / "motor.csv", (-1, 1.5), measured), **wanted, steps=300)
    assert report.outcome["verdict"] == "reaches"
    script = run_script(report, monkeypatch)
    cost = script["mpc"].problem.cost
    assert cost.u_ref == pytest.approx(u_ref, abs=0.01)
    tracked = -1 if u_ref else 0
    assert script["x"][tracked] == pytest.approx(cost.x_ref[tracked], abs=0.005)


@pytest.mark.filterwarnings("ignore::affine_sls.SLSWarning")
@pytest.mark.parametrize("source", ["matrices", "log"])
def test_the_script_controls_a_plant_that_differs_from_its_model(report, tmp_path, source):
    A, B = [[0.9, 0.1], [0, 0.8]], np.array([0, 0.2])  # both states rest at the input
    given = {"A": A, "B": B}
    if source == "log":
        given = log_of(sls.AffineSystem(A, B), tmp_path / "log.csv", inputs=(-3, 5))
    report(**given, x_ref=2, Q=[100, 0.01], R=0.01, x_max=[np.inf, 2.3], steps=2)
    loop = runpy.run_path(str(report.folder / "controller.py"))["loop"]
    noise = np.random.default_rng(1).normal(0, 0.001, (150, 2))
    run = sls.simulate(sls.AffineSystem(A, 1.02 * B), loop, [0, 0], 150, v=noise)
    assert 2.3 < run.x[:, 1].max() < 2.4  # the error in the gain carries it past the bound
    assert run.x[-30:, 0].mean() == pytest.approx(2, abs=0.001)


def test_the_scripts_loop_starts_from_the_plant_as_it_finds_it(report):
    report(A=0.9, B=0.1, x_ref=50, du_max=1, steps=2)  # the report starts at 0
    loop = runpy.run_path(str(report.folder / "controller.py"))["loop"]
    assert loop(50) == pytest.approx(50)


def test_an_insufficient_log_stops_and_says_why(report, oven):
    with pytest.raises(sls.DataError, match="Constant throughout"):
        report(**oven(u=np.full(300, 3.0)))
    assert "The log will not do." in report.text
    assert not (report.folder / "controller.py").exists()


@pytest.mark.filterwarnings("ignore::affine_sls.SLSWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("value", [0, 0.1, 20])  # rounding gives 0.1 a variance
def test_a_constant_state_is_named(report, oven, value):
    settings = oven() | {"states": ["T", "room"], "past": 2}
    table = np.loadtxt(settings["log"], delimiter=",", skiprows=1)
    table = np.column_stack([table, np.full(len(table), value)])
    np.savetxt(settings["log"], table, delimiter=",", header="time,T,power,room", comments="")
    with pytest.raises(sls.DataError, match=r"Constant throughout: x\[1\] \(room\)"):
        report(**settings)


def test_an_infeasible_loop_is_shown_as_far_as_it_goes(report):
    with pytest.raises(sls.InfeasibleError, match="at time 10 of the run"):
        report(A=1.2, B=1, u_min=-0.1, x0=2, x_max=50)
    assert len(report.figures["closed-loop"]["u[0]"]) == 10
    assert report.outcome["verdict"] == "infeasible"


def test_in_jupyter_no_file_is_written_and_divergence_raises(report, monkeypatch):
    monkeypatch.setattr(recording, "folder", None)
    monkeypatch.chdir(report.folder)
    with pytest.raises(AssertionError, match="the loop stays bounded"):
        report(A=1.2, B=1, u_min=-0.1, x0=2)
    assert "The loop diverges." in report.text and "sls.ModelBasedSLS" in report.text
    assert not list(report.folder.iterdir())


def assert_no_markup(report):
    html = MarkdownIt("commonmark").enable("table").render(report.form("text/markdown"))
    ours = {"h2", "p", "strong", "ul", "li", "pre", "code", "span"}
    ours |= {"table", "thead", "tbody", "tr", "th", "td"}
    assert set(re.findall(r"<(\w+)", html)) <= ours
    assert "$" not in re.sub(r"<span>\$</span>|<pre>.*?</pre>", "", html, flags=re.DOTALL)
    assert html.endswith("<h2>Checks</h2>\n")  # no fence was left open


def test_typed_names_stay_text(report, monkeypatch):
    name = f"{MARKUP}\n# top \x1b[2J"
    report(A=0.5, B=1, states=[f"{name} (C)"], inputs=["np.```"], steps=2)
    assert_no_markup(report)
    assert f"{name} (C)" in report.measures
    assert report.outcome["text"].isprintable()
    assert run_script(report, monkeypatch)["plant"].states == {f"{name} (C)": ""}


@pytest.mark.filterwarnings("ignore:the data are noisy")
def test_a_logs_name_and_columns_stay_text(report, oven, monkeypatch):
    report(**oven(header='time,"oven\ntop (C)",$\\power$ <i>```', name="it's `a` {x} $1$.csv"))
    assert_no_markup(report)
    assert "oven top (C)" in {" ".join(name.split()) for name in report.measures}
    run_script(report, monkeypatch)


def test_the_chapter_reports_on_a_plant_among_its_parameters(report, monkeypatch):
    """As when papermill runs the chapter itself. The plant's settings must not reach the tanks."""
    monkeypatch.setattr("affine_sls.companion.show", lambda *arguments: None)
    monkeypatch.setattr("warnings.showwarning", None)  # the chapter sets it
    cells = json.loads(sources.chapter("your-plant").read_text("utf-8"))["cells"]
    defaults, *code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    variables = {}
    exec(defaults, variables)
    variables |= MOTOR | {"horizon": 3, "seed": 5}
    for source in code:
        exec(source, variables)
    assert {claim["verdict"] for claim in report.logged("claim")} == {"holds"}
    assert len(report.figures["closed-loop"]["speed (rad/s)"]) == 7


@pytest.mark.parametrize("last", [4, -999])
def test_a_log_with_a_measured_disturbance(report, tmp_path, monkeypatch, last):
    """x(t+1) = 0.9 x + 0.2 u + 0.1 d rests at 20 with u = 8, as the log ends with d = 4."""
    rng = np.random.default_rng(0)
    u, d, x = rng.uniform(0, 12, 300), np.append(rng.uniform(0, 20, 298), [4, last]), [15.0]
    for u_t, d_t in zip(u[:-1], d, strict=False):
        x.append(0.9 * x[-1] + 0.2 * u_t + 0.1 * d_t)
    table = np.column_stack([x + rng.normal(0, 0.01, 300), u, d])
    np.savetxt(tmp_path / "room.csv", table, delimiter=",", header="T,heat,outside", comments="")
    names = {"states": ["T"], "inputs": ["heat"], "disturbances": ["outside"]}
    report(log=str(tmp_path / "room.csv"), **names, x_ref=20, past=1, steps=60)
    loop = report.figures["closed-loop"]
    assert report.outcome["verdict"] == "reaches"
    assert (loop["T"][-1], loop["heat"][-1]) == pytest.approx((20, 8), abs=0.05)
    assert "d | measured disturbances | 4 | assumed" in report.text
    assert_the_same_loop(run_script(report, monkeypatch), loop)
