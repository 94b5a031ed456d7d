"""`affine-sls check`, on logs made here and on real ones that belong to others."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import affine_sls as sls
import made_logs
from affine_sls_tools.main import main

MEASURED = Path(__file__).parents[3] / "shared" / "logs"


def command(log, states, inputs, horizon, *more):
    columns = ["--states", *states.split(), "--inputs", inputs]
    return main(["check", str(log), *columns, "--horizon", str(horizon), *more])


def check(capsys, *arguments):
    return command(*arguments, "--json"), json.loads(capsys.readouterr().out)


def measured(name):
    if not (MEASURED / name).exists():
        expected = os.environ.get("CI") and MEASURED.parent.exists()
        (pytest.fail if expected else pytest.skip)(f"the measured log {name} is not at hand")
    return MEASURED / name


@pytest.mark.parametrize(
    ("samples", "digits", "states", "verdict", "past"),
    [
        (200, 15, "theta omega", "exact", 0),
        (24, 15, "theta omega", "exact", 0),
        (200, 15, "theta", "exact", 1),
        (200, 2, "0 1", "noisy", None),
        (23, 15, "theta omega", "insufficient", None),
        (1, 15, "theta omega", "insufficient", None),
    ],
)
def test_verdicts(samples, digits, states, verdict, past, tmp_path, capsys):
    data, log = sls.record_data(sls.examples.swing_plant(), 10, samples=200), tmp_path / "log.csv"
    np.savetxt(log, np.hstack([data.x, data.u])[:samples], f"%.{digits}f", header="theta omega u")
    status, report = check(capsys, log, states, "u", 10)
    assert (report["verdict"], report["samples"]) == (verdict, samples)
    assert status == (verdict == "insufficient")
    assert past is None or report["past"] == past
    if samples == 200:
        assert report["prediction_rmse"] < 10.0 ** -min(digits - 1, 9) < report["hold_rmse"]


def room_log(path, noise=0.0):
    """Write a log of a room that the weather moves more than its heater does."""
    rng = np.random.default_rng(0)
    heater, outside, sun = rng.uniform([0, -5, 0], [3, 10, 1], (300, 3)).T
    room = np.full(300, 18.0)
    for k in range(299):
        room[k + 1] = 0.8 * room[k] + 0.5 * heater[k] + 0.2 * outside[k] + sun[k] + 2
    room += noise * rng.normal(size=300)
    table = np.column_stack([outside, room, heater, sun, np.ones(300)])
    np.savetxt(path, table, header="outside room heater sun door")
    return path


@pytest.mark.parametrize("columns", [["outside", "sun"], ["0,3"]], ids=str)
def test_measured_disturbances_make_a_log_exact(columns, tmp_path, capsys):
    arguments = capsys, room_log(tmp_path / "log.csv"), "room", "heater", 5
    _, without = check(*arguments)
    assert without["verdict"] == "noisy" and without["prediction_rmse"] > 0.5
    status, report = check(*arguments, "--disturbances", *columns)
    assert (status, report["verdict"], report["past"]) == (0, "exact", 0)
    assert report["prediction_rmse"] < 1e-9


def test_with_its_disturbances_a_noisy_log_is_predicted_to_its_noise(tmp_path, capsys):
    log, plot = room_log(tmp_path / "log.csv", noise=0.05), tmp_path / "plot.png"
    more = "--disturbances", "outside", "sun", "--plot", str(plot)
    status, report = check(capsys, log, "room", "heater", 5, *more)
    assert (status, report["verdict"]) == (0, "noisy") and plot.exists()
    assert report["prediction_rmse"] == pytest.approx(0.05, rel=0.3)


def test_a_constant_disturbance_is_named(tmp_path, capsys):
    log = room_log(tmp_path / "log.csv")
    status, report = check(capsys, log, "room", "heater", 5, "--disturbances", "outside,sun,door")
    assert status == 1 and "d[2] (door)" in report["advice"][0]


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ("wind", "there is no column 'wind'"),
        ("heater", "chosen twice, in inputs and in disturbances"),
    ],
)
def test_a_wrong_disturbance_is_bad_input(column, message, tmp_path, capsys):
    log = room_log(tmp_path / "log.csv")
    assert command(log, "room", "heater", 5, "--disturbances", column) == 2
    assert message in capsys.readouterr().err


def test_heater_steps(tmp_path, capsys):
    log, plot = measured("apmonitor_tclab_mimo_steps_1s_no_headers.csv"), tmp_path / "plot.png"
    status, report = check(capsys, log, "3 4", "1,2", 30, "--time", "0", "--plot", str(plot))
    assert (status, report["verdict"], report["samples"], report["advice"]) == (0, "noisy", 599, [])
    assert report["prediction_rmse"] <= 0.6
    assert report["hold_rmse"] == pytest.approx(1.99, abs=0.005)
    picture = plot.read_bytes()
    assert command(log, "3", "1", 5, "--plot", str(plot)) == 2 and plot.read_bytes() == picture


def test_heater_sine(capsys):
    log = measured("dowling_tclab_sine_test_5min_period.csv")
    status, report = check(capsys, log, "T1 T2", "Q1,Q2", 30)
    assert status == 1 and "Constant throughout: u[1] (Q2);" in report["advice"][0]
    status, report = check(capsys, log, "T1 T2", "Q1", 30)
    assert status == 0 and "excitation is weak" in report["advice"][0]


def test_heater_step(capsys):
    status, report = check(capsys, measured("dowling_tclab_step_test.csv"), "T1 T2", "Q1", 30)
    assert (status, report["samples"]) == (1, 901)
    assert "cannot be told from the offset s" in report["advice"][0]


# Rows to skip, delimiter, columns of the states and of the inputs, and the horizon.
REAL_LOGS = {
    "apmonitor_tclab_mimo_3s.txt": (1, ",", [3, 4], [1, 2], 20),
    "apmonitor_tclab_mimo_steps_1s_no_headers.csv": (0, ",", [3, 4], [1, 2], 30),
    "dryer.dat": (0, None, [1], [0], 20),
    "exchanger.dat": (0, None, [2], [1], 20),
    "cd-player-arm.dat": (0, None, [2, 3], [0, 1], 20),
    "gas-furnace.csv": (1, ",", [1], [0], 10),
}


def signals(name):
    skipped, delimiter, states, inputs, horizon = REAL_LOGS[name]
    table = np.loadtxt(measured(name), delimiter=delimiter, skiprows=skipped)
    return table[:, states], table[:, inputs], horizon


@pytest.mark.parametrize("name", REAL_LOGS)
def test_real_logs_are_predicted_about_as_well_as_by_arx(name, capsys):
    *_, states, inputs, horizon = REAL_LOGS[name]
    states = " ".join(map(str, states))
    inputs = ",".join(map(str, inputs))
    status, report = check(capsys, measured(name), states, inputs, horizon)
    assert status == 0 and bool(report["feedback"]) == (name == "cd-player-arm.dat")
    assert report["prediction_rmse"] <= 1.3 * made_logs.arx_baseline(*signals(name))
    assert ("own row" in " ".join(report["advice"])) == (name == "exchanger.dat")


@pytest.mark.parametrize("name", REAL_LOGS)
def test_no_choice_sees_the_last_30_percent_of_a_real_log(name):
    x, u, horizon = signals(name)
    before = sls.assess(sls.Trajectory(x, u), horizon)
    seen = int(0.7 * len(x))
    rng = np.random.default_rng(0)
    x[seen:] = 3 * rng.permutation(x[seen:])
    u[seen:] *= -1
    after = sls.assess(sls.Trajectory(x, u), horizon)
    assert (after.method, after.past) == (before.method, before.past)
    assert after.prediction_rmse > 3 * before.prediction_rmse


def test_the_exchanger_is_mended_by_the_shift_that_is_advised():
    x, u, horizon = signals("exchanger.dat")
    shifted = sls.assess(sls.Trajectory(x[:-1], u[1:]), horizon)
    assert shifted.advice == []
    assert shifted.prediction_rmse < 0.6 * made_logs.arx_baseline(x, u, horizon)


def test_a_shuffled_input_explains_nothing():
    x, u, horizon = signals("dryer.dat")
    report = sls.assess(sls.Trajectory(x, np.random.default_rng(0).permutation(u)), horizon)
    assert report.prediction_rmse < report.hold_rmse
    assert "No effect of u[0] shows" in str(report)
    assert "Predicting the mean does as well" in str(report)


def test_feedback_and_the_errors_by_signal_are_reported(tmp_path, capsys):
    plant, _, law, dither, noise = made_logs.FEEDBACK_CASES["swing, dither 0.1"]
    data = made_logs.under_feedback(plant, law, dither, noise, seed=0)
    log = tmp_path / "log.csv"
    np.savetxt(log, np.hstack([data.x, data.u]), header="theta omega u")
    _, report = check(capsys, log, "theta omega", "u", 10)
    assert report["feedback"] is True and report["dither_suffices"] is True

    later = data.x[710:]
    hold = np.sqrt(np.mean((later - data.x[700:-10]) ** 2, axis=0))
    mean = np.sqrt(np.mean((later - data.x[:700].mean(axis=0)) ** 2, axis=0))
    theta, omega = report["by_signal"]["theta"], report["by_signal"]["omega"]
    assert [theta["hold_rmse"], omega["hold_rmse"]] == pytest.approx(hold)
    assert [theta["mean_rmse"], omega["mean_rmse"]] == pytest.approx(mean)
    for error in ["prediction_rmse", "hold_rmse", "mean_rmse"]:
        assert report[error] == pytest.approx(np.hypot(theta[error], omega[error]) / np.sqrt(2))

    command(log, "theta,omega", "u", 10)
    printed = capsys.readouterr()
    assert f"predicting the mean: {report['mean_rmse']:.3g}" in printed.out
    assert f"omega: {omega['prediction_rmse']:.3g}; holding {hold[1]:.3g}" in printed.out
    assert "Feedback was found" in printed.out and "The dither suffices" in printed.out
    assert printed.err == ""  # no progress bar in a pipe
