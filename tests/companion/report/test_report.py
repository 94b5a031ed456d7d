"""The report on a user's plant, and its script."""

import json
import re
import runpy
from contextlib import chdir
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

pytestmark = pytest.mark.filterwarnings("ignore::affine_sls.SLSWarning", "error::RuntimeWarning")

MOTOR = {"A": [[-10, 1], [-0.02, -2]], "B": [[0], [2]], "s": [-0.5, 0]}
MOTOR |= {"continuous": True, "dt": 0.05, "states": ["speed (rad/s)", "current (A)"]}
MOTOR |= {"x_ref": [1, 10.5], "Q": [100, 0], "R": 0.01, "u_max": 24, "du_max": 6, "steps": 6}
OVEN = sls.AffineSystem(0.9, 0.2, 2)  # it rests at 20 plus twice the input
MARKUP = "<b>*a*</b> | $\\x$ ``` [b](c) \"\"\" ''' {x0}"


def recorded(plant=OVEN, inputs=(0, 10), x0=25, noise=0.01, rows=300):
    """Return the rows [x, u] of a noisy run under random inputs."""
    rng = np.random.default_rng(0)
    run = sls.simulate(plant, lambda x: rng.uniform(*inputs, plant.m), np.full(plant.n, x0), rows)
    return np.hstack([run.x[:-1] + rng.normal(0, noise, (rows, plant.n)), run.u])


def logged(table, header="T (C),power", name="log.csv"):
    """Write a log whose last column is the input, and return settings that name it."""
    np.savetxt(name, table, delimiter=",", header=header, comments="")
    *states, power = map(str, range(table.shape[1]))
    return {"log": name, "states": states, "inputs": [power], "time": "none"}


def run_script(report):
    """Run controller.py as a program, from another folder than the log's."""
    with chdir(report.folder):
        return runpy.run_path("controller.py", run_name="__main__")


def assert_the_script_repeats_the_loop(report):
    script = run_script(report)
    run = script["loop"].trajectory
    signals = [*np.vstack([run.x, script["x"]]).T, *run.u.T]
    for found, reported in zip(signals, report.figure().values(), strict=True):
        assert found == pytest.approx(reported, abs=1e-5)
    return script


def test_the_settings_are_the_chapters_parameters():
    defaults = {field.name: field.default for field in fields(Settings)}
    as_lists = {name: [] if value == () else value for name, value in defaults.items()}
    assert as_lists == parameters.defaults(sources.chapter("your-plant"))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"log": "a.csv"}, "do not go with a log"),
        ({"A": [], "B": [], "log": "a.csv", "x0": 1}, "x0 do not go with a log"),
        ({"A": [], "B": [], "log": "a.csv", "states": ["T"]}, "name the log's states and inputs"),
        ({"disturbances": ["d"]}, "columns of a log"),
        ({"A": []}, "give both A and B"),
        ({"A": [], "B": [], "s": [1]}, "give both A and B"),
        ({"continuous": True}, "needs the sample time"),
        ({"steps": 0}, "steps"),
        ({"x_ref": [1, 2]}, r"x_ref has shape \(2,\)"),
        ({"Q": [[1], [2, 3]]}, "Q must be a rectangular array"),
        ({"B": [[1, 1]], "inputs": ["q", "q"]}, "inputs needs 2 different names"),
        ({"x0": np.inf}, "x0 has inf"),
        ({"x_min": np.nan}, "x_min has NaN"),
        ({"x_ref": 3, "u_min": np.inf}, "u_min = inf"),
        ({"A": [[[1]], [[2]]]}, "must be constant"),
    ],
)
def test_unfit_settings_are_refused_before_anything_is_shown(report, given, message):
    with pytest.raises(sls.InvalidInputError, match=message):
        report(**{"A": 1, "B": 1} | given)
    assert not report.shown


def test_names_lose_their_units_unless_they_would_collide_or_change():
    names = Settings(states=["v [m/s]", "T(K)", "h (cm)"], inputs="flow").names()
    assert names == {"states": {"v [m/s]": "", "T(K)": "", "h": "cm"}, "inputs": {"flow": ""}}
    assert Settings(states=["T (in)", "T (out)"]).names() == {"states": ["T (in)", "T (out)"]}


def test_two_matrices_are_enough(report):
    report(A=[[1.2, 1, 0], [0, 0.9, 0.3], [0, 0, 1]], B=[[0, 0], [1, 0], [0, 1]])
    claims = report.logged("claim")
    assert [claim["verdict"] for claim in claims] == ["holds"] * 5
    assert claims[0]["claim"] == "the 3 optimal costs agree"
    assert report.measures["x[0]"][0] == 1
    assert report.measures["final distance from x_ref"] < 1e-4
    assert "R | [1, 1] | assumed" in report.text


@pytest.mark.parametrize("more", [{}, {"P": [[9, 1], [1, 2]], "x_min": [-np.inf, 0], "x0": 0}])
def test_the_script_repeats_the_loop_on_a_model(report, more):
    report(**MOTOR, **more)
    assert "x_ref | [1, 10.5] | given" in report.text
    assert_the_script_repeats_the_loop(report)


def test_a_log_gives_a_plan_a_loop_on_the_predictor_and_a_script(report):
    report(**logged(table := recorded()), x_ref=32, u_ref=6, du_max=2, past="2")
    planned = report.measures["T (C)"]
    assert len(planned) == 11 and planned[0] == pytest.approx(table[-1, 0])
    assert report.figure("plan") and report.figure("predictions")
    assert report.figure()["T (C)"][-1] == pytest.approx(32, abs=0.01)
    assert report.outcome["text"].startswith("On the fitted predictor (not the plant), the loop re")
    assert_the_script_repeats_the_loop(report)


@pytest.mark.parametrize(
    ("past", "missing", "start"), [(2, [297], 296), (2, [296], 299), (0, [298], 297)]
)
@pytest.mark.parametrize("gap", [np.nan, -999])
def test_a_plan_starts_where_the_log_has_a_past(report, past, missing, start, gap):
    table = recorded()  # rows 0 to 299
    table[missing, 0] = gap
    report(**logged(table), past=past, du_max=1, x_ref=32, steps=3)
    assert report.measures["T (C)"][0] == pytest.approx(table[start, 0])
    assert f"u_init | {table[start - 1, 1]:.6g} |" in report.text
    assert ("so the loop starts at" in report.text) == (start < 299)
    script = assert_the_script_repeats_the_loop(report)
    assert pytest.approx(1 / np.delete(table[:, 0], missing).var()) == script["cost"].Q


def test_a_decimal_comma_that_is_in_doubt_can_be_named(report):
    settings = logged(table := recorded(inputs=(1, 10)))
    rows = [f"{T:.3f};{power:.3f}\n".replace(".", ",") for T, power in table]
    Path(settings["log"]).write_text("".join(["T;power\n", *rows]))
    report(**settings, decimal=",", past=0)
    assert report.measures["T"][0] == pytest.approx(table[-1, 0], abs=0.001)
    assert "decimal=','" in report.text


@pytest.mark.parametrize("time", ["False", False])
def test_time_may_be_false_as_in_read_log(time, report):
    report(**logged(recorded()) | {"time": time}, past=0)
    assert "time=False" in report.text


def test_a_reference_beyond_the_log_is_explained(report):
    report(**logged(recorded()), x_ref=50)  # the log's inputs stay under 10, which holds 40
    assert report.outcome["verdict"] == "misses"
    assert re.search(r"nearest is T \(C\) = (39.9|40.0)\d*, with power = 9.9", report.text)
    assert any("outside the range of the log" in entry["note"] for entry in report.logged("note"))


def test_a_soft_bound_that_the_loop_exceeds_is_named(report):
    table = recorded()
    table[-2:, 1] = 10  # and the input can fall only slowly
    report(**logged(table), x_ref=table[-1, 0], x_max=table[-1, 0] + 0.5, du_max=0.5, past=0)
    excess = max(report.figure()["T (C)"]) - table[-1, 0] - 0.5
    assert excess > 0.1 and f"x_max on T (C) (exceeded by {excess:.3g})" in report.text


def test_a_log_that_ends_in_a_false_reading_without_an_input(report):
    table = recorded()
    table[-1] = -999, np.nan
    report(**logged(table))
    assert report.outcome["verdict"] == "reaches"


def test_the_numbers_in_the_text_are_those_of_the_table(report):
    pendulum = {"A": [[0, 1], [9.81, 0]], "B": [0, 1], "continuous": True, "dt": 0.05}
    report(**pendulum, x0=[0.3, 0], u_min=-2, u_max=2, states=["angle", "rate"])
    rate = re.search(r"^rate \| .*", report.text, re.MULTILINE)[0].split(" | ")
    # Under u = -2 throughout, the rate is (0.3 - 2 / g) sqrt(g) sinh(sqrt(g) t).
    root = np.sqrt(9.81)
    assert float(rate[4]) == pytest.approx((0.3 - 2 / 9.81) * root * np.sinh(1.5 * root), rel=1e-5)
    assert re.findall(r"rate = (\S+)\. ", report.outcome["text"]) == rate[4:6]


@pytest.mark.parametrize(
    ("columns", "wanted", "u_ref"),
    [
        ([0, 2], {"x_ref": 1}, 0),
        ([0, 1, 2], {"x_ref": [1, 0], "Q": 1}, 0),
        ([0, 1, 2], {"Q": 1}, 0),
        ([0, 1, 2], {"Q": [0, 1], "x_ref": [0, 1.4], "past": 4}, 1.4),  # the angle drifts
    ],
)
def test_u_ref_is_the_predictors_steady_state_input(report, columns, wanted, u_ref):
    motor = sls.AffineSystem([[1, 0.1], [0, 0.9]], [0, 0.1])  # the speed rests at the input
    table = recorded(motor, (-1, 1.5), x0=0, noise=0.001, rows=400)
    report(**logged(table[:, columns], header=""), **wanted, steps=300)
    assert report.outcome["verdict"] == "reaches"
    script, tracked = run_script(report), -1 if u_ref else 0
    assert script["cost"].u_ref == pytest.approx(u_ref, abs=0.01)
    assert script["x"][tracked] == pytest.approx(script["cost"].x_ref[tracked], abs=0.005)


def test_a_noisy_log_of_the_whole_state_gets_the_riccati_weight(report):
    """The four tanks have an inverse response, which a short horizon with P = Q runs into."""
    A = np.diag(-1 / np.array([63, 91, 39, 56])) + np.diag([1 / 39, 1 / 56], 2)
    tanks = sls.discretise(A, [[0.048, 0], [0, 0.035], [0, 0.077], [0.056, 0]], dt=5)
    settings = logged(recorded(tanks, (-1, 1), x0=0, rows=600), header="")
    settings |= {"states": [0, 1, 2, 3], "inputs": [4, 5], "past": 2}
    report(**settings, Q=[1, 1, 0, 0], x_ref=[0.5, 0.2, 0, 0], steps=150)
    assert report.outcome["verdict"] == "reaches"


@pytest.mark.parametrize("source", ["matrices", "log"])
def test_the_script_controls_a_plant_that_differs_from_its_model(report, source):
    A, B = [[0.9, 0.1], [0, 0.8]], np.array([0, 0.2])  # both states rest at the input
    table = recorded(sls.AffineSystem(A, B), (-3, 5), x0=0, noise=0.001, rows=400)
    given = logged(table, header="") if source == "log" else {"A": A, "B": B}
    report(**given, x_ref=2, Q=[100, 0.01], R=0.01, x_max=[np.inf, 2.3], steps=2)
    loop = runpy.run_path(report.folder / "controller.py")["loop"]
    noise = np.random.default_rng(1).normal(0, 0.001, (150, 2))
    run = sls.simulate(sls.AffineSystem(A, 1.02 * B), loop, [0, 0], 150, v=noise)
    assert 2.3 < run.x[:, 1].max() < 2.4  # the error in the gain carries it past the bound
    assert run.x[-30:, 0].mean() == pytest.approx(2, abs=0.001)


def test_the_scripts_loop_starts_from_the_plant_as_it_finds_it(report):
    report(A=0.9, B=0.1, x_ref=50, du_max=1, steps=2)  # the report starts at 0
    assert runpy.run_path(report.folder / "controller.py")["loop"](50) == pytest.approx(50)


@pytest.mark.parametrize(("column", "name"), [(0, r"x\[0\] \(T"), (1, r"u\[0\] \(power")])
def test_an_insufficient_log_stops_and_says_why(report, column, name):
    table = recorded()
    table[:, column] = 0.1  # rounding gives this a variance
    with pytest.raises(sls.DataError, match=f"Constant throughout: {name}"):
        report(**logged(table), past=2)
    assert "The log will not do." in report.text
    assert not (report.folder / "controller.py").exists()


def test_an_infeasible_loop_is_shown_as_far_as_it_goes(report):
    with pytest.raises(sls.InfeasibleError, match="at time 10 of the run"):
        report(A=1.2, B=1, u_min=-0.1, x0=2, x_max=50)
    assert len(report.figure()["u[0]"]) == 10


def test_in_jupyter_no_file_is_written_and_divergence_raises(report, tmp_path, monkeypatch):
    monkeypatch.setattr(recording, "folder", None)
    with pytest.raises(AssertionError, match="the loop stays bounded"):
        report(A=1.2, B=1, u_min=-0.1, x0=2)
    assert "The loop diverges." in report.text and "sls.ModelBasedSLS" in report.text
    assert list(tmp_path.rglob("*")) == [report.folder]


def assert_no_markup(report):
    html = MarkdownIt("commonmark").enable("table").render(report.form("text/markdown"))
    ours = {"h2", "p", "strong", "pre", "code", "span", "table", "thead", "tbody", "tr", "th", "td"}
    assert set(re.findall(r"<(\w+)", html)) <= ours
    assert "$" not in re.sub(r"<span>\$</span>|<pre>.*?</pre>", "", html, flags=re.DOTALL)
    assert html.endswith("<h2>Checks</h2>\n")  # no fence was left open


def test_typed_names_stay_text(report):
    name = f"{MARKUP}\n# top \x1b[2J"
    report(A=0.5, B=1, states=[f"{name} (C)"], inputs=["np.```"], steps=2)
    assert_no_markup(report)
    assert f"{name} (C)" in report.measures
    assert report.outcome["text"].isprintable()
    assert run_script(report)["plant"].states == {name: "C"}


def test_a_logs_name_and_columns_stay_text(report):
    report(**logged(recorded(), '"oven\ntop (C)",$\\power$ <i>```', name="it's `a` {x} $1$.csv"))
    assert_no_markup(report)
    assert "oven top (C)" in {" ".join(name.split()) for name in report.measures}
    run_script(report)


def test_the_chapter_reports_on_a_plant_among_its_parameters(report, monkeypatch):
    """As when papermill runs the chapter itself. The plant's settings must not reach the tanks."""
    monkeypatch.setattr("affine_sls.companion.show", lambda *arguments: None)
    monkeypatch.setattr("warnings.showwarning", None)  # the chapter sets it
    cells = json.loads(sources.chapter("your-plant").read_text("utf-8"))["cells"]
    defaults, *code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    exec(defaults, variables := {})
    variables |= MOTOR | {"horizon": 3, "seed": 5}
    exec("\n".join(code), variables)
    assert {claim["verdict"] for claim in report.logged("claim")} == {"holds"}
    assert len(report.figure()["speed (rad/s)"]) == 7


def test_a_log_with_a_measured_disturbance(report):
    """x(t+1) = 0.9 x + 0.2 u + 0.1 d rests at 20 with u = 8, as the last step has d = 4."""
    table = recorded(sls.AffineSystem(0.9, [[0.2, 0.1]]), (0, 12), x0=15)
    table[-1, 0] += 0.1 * (4 - table[-2, 2])
    table[-2:, 2] = 4, -999  # the last has not acted, so nothing shows that it is false
    names = {"states": ["T"], "inputs": ["heat"], "disturbances": ["outside"]}
    report(**logged(table, "T,heat,outside") | names, x_ref=20, past=1, steps=60)
    assert report.outcome["verdict"] == "reaches"
    assert [values[-1] for values in report.figure().values()] == pytest.approx([20, 8], abs=0.05)
    assert_the_script_repeats_the_loop(report)
