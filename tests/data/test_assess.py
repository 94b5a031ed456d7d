"""The choice of `past`, and the advice that comes with it."""

import io
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import affine_sls as sls
from known import SWING
from made_logs import SCALAR_PROBLEM, arx_baseline, build, open_loop


def delayed_lag(delay, noise=0.0, samples=600, hold=1):
    """Return a log of x(t+1) = 0.8 x(t) + 0.2 u(t - delay)."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, samples), hold)[:samples]
    x = lfilter([0] * (delay + 1) + [0.2], [1, -0.8], u)
    return sls.Trajectory(x + noise * rng.normal(size=samples), u)


@pytest.mark.parametrize("delay", [7, 20, 25, 64])
def test_a_delay_in_exact_data_is_found_to_the_sample(delay):
    report = sls.assess(delayed_lag(delay), 10)
    assert (report.verdict, report.past, report.advice) == ("exact", delay, [])


def test_a_delay_in_noisy_data_is_covered():
    report = sls.assess(delayed_lag(25, noise=0.01), 10)
    assert report.past >= 25 and report.prediction_rmse < 2 * 0.01


@pytest.mark.parametrize("hold", [1, 10])
def test_a_delay_beyond_the_search_gets_advice_that_works(hold):
    data = delayed_lag(70, samples=2000, hold=hold)
    assert "give a longer past" in str(sls.assess(data, 10))
    assert sls.assess(data, 10, past=70).verdict == "exact"


def test_an_exact_past_is_named_though_the_record_is_too_short_to_use_it():
    report = sls.assess(delayed_lag(3, samples=26), 10, past=0)
    assert "With past=3 the data are exact" in str(report)


def test_the_warning_gives_the_past_that_does_better():
    data = delayed_lag(5, noise=0.01)
    best, warning = build(data, SCALAR_PROBLEM, past="auto")
    assert best.past >= 5 and "With past" not in warning
    controller, warning = build(data, SCALAR_PROBLEM, past=0)
    assert controller.past == 0 and f"With past={best.past} it predicts much" in warning
    assert "With past=3 the data are" in build(delayed_lag(3), SCALAR_PROBLEM, past=0)[1]


def test_an_idle_input_is_named_beside_one_that_works():
    data = delayed_lag(0, noise=0.01)
    idle = np.random.default_rng(1).normal(size=data.u.shape)
    both = sls.Trajectory(data.x, np.hstack([data.u, idle]), inputs=["valve", "lamp"])
    assert "No effect of lamp shows" in str(sls.assess(both, 10))


def test_random_plants_are_predicted_as_by_arx_and_seldom_taken_for_feedback():
    ratios, alarms = [], 0
    for seed in range(25):
        data, horizon = open_loop(seed)
        report = sls.assess(data, horizon)
        alarms += bool(report.feedback) or "own row" in str(report)
        if report.prediction_rmse is not None:
            ratios.append(report.prediction_rmse / arx_baseline(data.x, data.u, horizon))
        # What it advises must be accepted, however short the record.
        problem = sls.Problem(horizon, sls.QuadraticCost(1, 1))
        if report.verdict != "insufficient":
            build(data, problem, method=report.method, past=report.past)
    assert len(ratios) >= 23 and alarms <= 1
    assert np.exp(np.mean(np.log(ratios))) < 1.05


def test_no_window_of_a_long_record_crosses_a_break():
    runs = [sls.record_data(SWING, 10, samples=40, seed=seed) for seed in range(100)]
    angles = [sls.Trajectory(run.x[:, 0], run.u) for run in runs]
    report = sls.assess(angles, 10)
    assert (report.verdict, report.past) == ("exact", 1)
    assert report.prediction_rmse < 1e-9


@pytest.mark.parametrize("past", ["auto", 8])
def test_a_diverging_record_with_a_hidden_state_is_predicted_exactly(past):
    u = np.random.default_rng(0).normal(size=300)
    x = lfilter([0, 1, 0.5], np.poly([1.2, 0.7, -0.5]), u)
    controller, warning = build(sls.Trajectory(x, u), SCALAR_PROBLEM, past=past)
    predicted = controller.predict(x[10], u[10:19], sls.Trajectory(x[:11], u[:10]))
    assert not warning and predicted[:, 0] == pytest.approx(x[10:20])


def test_a_record_that_is_spoilt_at_its_end_is_not_called_exact():
    data = delayed_lag(2)
    x = data.x.copy()
    x[-50] += 0.1
    report = sls.assess(replace(data, x=x), 10)
    assert report.verdict == "noisy" and report.method != "exact"


def test_progress_is_shown_on_a_terminal(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", terminal)
    sls.assess(delayed_lag(0, noise=0.01), 10)
    assert "assess" in terminal.getvalue()
