"""False readings are left out and named, and true ones are kept."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import affine_sls as sls
from made_logs import SCALAR_PROBLEM, build


def room(u=None, noise=0.05, pole=0.9):
    """Return a log of 1,000 rows, with readings of about 20."""
    rng = np.random.default_rng(0)
    steps, d = rng.uniform(-1, 1, (2, 1000))
    u = steps if u is None else u
    x = 20 + lfilter([0, 1], [1, -pole], 0.5 * u + 0.3 * d) + noise * rng.normal(size=1000)
    return sls.Trajectory(x, u, d=d, states={"T": "°C"})


def spoilt(log, signals, rows):
    tables = {name: getattr(log, name).copy() for name in signals}
    for table in tables.values():
        table[rows] = -999
    return replace(log, **tables)


def response(controller):
    rest = sls.Trajectory(np.full(65, 20), np.zeros(64), d=np.zeros(64))
    return controller.predict(20, np.ones(10), rest, d=np.ones(10))


@pytest.mark.parametrize("signals", ["x", "u", "d", "xud"])
@pytest.mark.parametrize("rows", [[400], [0], [850], [100, 500, 900], range(300, 500)], ids=str)
def test_a_reading_of_minus_999_is_left_out_and_named(signals, rows):
    log = spoilt(room(), signals, rows)
    report, (controller, warning) = sls.assess(log, 10), build(log, SCALAR_PROBLEM)
    assert report.samples == 1000 and report.prediction_rmse < 0.065
    (advice,) = report.advice
    assert f"{len(rows)} in all: row {rows[0]} (-999 in" in advice and advice in warning
    true = 20 + 8 * (1 - 0.9 ** np.arange(11))
    assert response(controller)[:, 0] == pytest.approx(true, abs=0.1)


def test_a_dropout_at_the_end_leaves_rows_to_test_on():
    assert sls.assess(spoilt(room(), "x", slice(650, None)), 10).prediction_rmse < 0.065


def test_the_last_reading_may_be_false_and_have_no_input():
    log = spoilt(room(), "x", [999])
    report = sls.assess(replace(log, u=log.u[:-1], d=log.d[:-1]), 10)
    assert "row 999 (-999 in x[0] (T, °C))" in report.advice[0]


def test_the_rest_of_a_record_may_be_exact():
    log = spoilt(room(noise=0), "x", [400])
    controller, warning = build(log, SCALAR_PROBLEM)
    assert controller.method == "exact" and not controller.problem.soft and "row 400" in warning
    assert sls.assess(log, 10).verdict == "exact"
    with pytest.raises(sls.DataError, match="no noise-free"):
        sls.DataDrivenSLS(log, SCALAR_PROBLEM, method="exact")


@pytest.mark.parametrize("pole", [0, 0.5, 0.98])
@pytest.mark.parametrize("length", [1, 20])
@pytest.mark.parametrize("dither", [0, 1])
def test_a_large_true_step_in_a_quiet_log_is_kept(pole, length, dither):
    u = dither * np.random.default_rng(1).uniform(-1, 1, 1000)
    u[400 : 400 + length] = 100
    log = room(u, pole=pole)
    assert "Outliers" not in str(sls.assess(replace(log, x=log.x.round(1)), 10))


def test_a_transient_after_an_unmeasured_kick_is_kept():
    log = room()
    kick = lfilter([1], [1, -0.9], 200.0 * (np.arange(1000) == 400))
    assert "Outliers" not in str(sls.assess(replace(log, x=log.x + kick[:, None]), 10))


def test_a_last_row_without_an_input_is_not_blamed_for_the_first():
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, 300)
    x = lfilter([0, 1], [1, -0.8], np.append(u, 0)) + 0.01 * rng.normal(size=301)
    u[0] = 9999
    assert "1 in all: row 0 (9999 in u[0])." in str(sls.assess(sls.Trajectory(x, u), 5))


@pytest.mark.parametrize("past", [0, 1, "auto"])
def test_a_stuck_sensor_is_refused_with_any_past(past):
    stuck = sls.Trajectory(np.ones(50), np.random.default_rng(0).uniform(-1, 1, 50))
    report = sls.assess(stuck, 5, past)
    assert report.verdict == "insufficient" and "Constant throughout: x[0]" in report.advice[0]


@pytest.mark.parametrize("row", [995, 998])
def test_a_loop_does_not_start_from_a_false_reading(row):
    log = room()
    controller, _ = build(log, SCALAR_PROBLEM, past=4)
    expected = sls.Loop(controller, history=log)(log.x[-1], d=0)
    with pytest.warns(sls.SLSWarning, match="it is interpolated"):
        u = sls.Loop(controller, history=spoilt(log, "x", [row]))(log.x[-1], d=0)
    assert u == pytest.approx(expected, abs=0.5)


@pytest.mark.filterwarnings("ignore:history has a false reading")
def test_a_false_state_in_the_history_costs_neither_its_input_nor_the_window():
    plant, rng = sls.AffineSystem(0.8, 2), np.random.default_rng(0)
    log = sls.simulate(plant, lambda x: rng.normal(), 0, 100, rng.normal(0, 0.01, (100, 1)))
    slow = sls.Problem(5, sls.QuadraticCost(1, 0, x_ref=99), sls.Constraints.box(du_max=0.5))
    mpc = sls.TraditionalMPC(replace(plant, B=1), slow)
    loop = sls.Loop(mpc, window=100, history=spoilt(log, "x", [97, 99]))
    assert loop(log.x[-1]) == pytest.approx(log.u[-1] + 0.5)
    assert loop.plan.x[1] == pytest.approx(plant.step(log.x[-1], loop.plan.u[0]), abs=0.2)


def test_a_pulse_in_a_signal_that_is_otherwise_constant_is_kept():
    u = 1.0 * (abs(np.arange(200) - 65) < 15)
    assert sls.assess(sls.Trajectory(5 * np.roll(u, 2), u), 5).verdict == "exact"


def test_a_refit_leaves_out_a_false_reading():
    log = room()
    controller, _ = build(log, SCALAR_PROBLEM, past=0)
    with pytest.warns(sls.SLSWarning, match="row 400"):
        u = controller(1, d=0, plant=spoilt(log, "x", [400]))
    assert u == pytest.approx(controller(1, d=0), abs=0.02)

    plant, v = sls.AffineSystem(0.9, 0.5, 1), np.random.default_rng(0).normal(0, 0.02, (160, 1))
    v[100] = -1019
    bounds = sls.Constraints.box(u_min=0, u_max=8)
    problem = sls.Problem(10, sls.QuadraticCost(1, 0.01, x_ref=20, u_ref=2), bounds)
    run = sls.simulate(plant, sls.Loop(sls.TraditionalMPC(plant, problem), window=40), 20, 160, v=v)
    assert run.x[106:] == pytest.approx(20, abs=0.1)


def test_a_false_reading_does_no_harm_when_it_leaves_the_window():
    plant, v = sls.AffineSystem(0.8, 1), np.random.default_rng(0).normal(0, 0.01, (140, 1))
    v[70] = -999
    problem = sls.Problem(5, sls.QuadraticCost(1, 0.1), sls.Constraints.box(u_min=-1, u_max=1))
    run = sls.simulate(plant, sls.Loop(sls.TraditionalMPC(plant, problem), window=60), 0, 140, v=v)
    assert abs(run.x[80:]).max() < 0.05
