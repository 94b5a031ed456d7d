"""Noisy records whose measured disturbance is like real weather, or is known to a controller."""

import numpy as np
import pandas as pd
import pytest

import affine_sls as sls

pytestmark = pytest.mark.filterwarnings("ignore:The data are noisy")

PROBLEM = sls.Problem(10, sls.QuadraticCost(1, 0.1, x_ref=1))
SCALAR = sls.AffineSystem(0.9, 0.5, E=0.8)
HIDDEN = sls.AffineSystem([[0.8, 0.15], [0.05, 0.9]], [0.5, 0], E=[0.05, 0.3])


def controlled(feedback, compensation, dither, seed=0, samples=1000):
    """Return a record of the scalar plant under u = -feedback x - compensation d + dither."""
    d, noise, own = np.random.default_rng(seed).normal(size=(3, samples))
    x, u = [0.0], []
    for t in range(samples):
        u.append(np.round(-feedback * x[t] - compensation * d[t] + dither * own[t], 3))
        x.append(0.9 * x[t] + 0.5 * u[t] + 0.8 * d[t] + 0.1 * noise[t])
    return sls.Trajectory(x, u, d=d)


def with_a_hidden_state(d, noise):
    rng = np.random.default_rng(0)
    run = sls.simulate(HIDDEN, lambda x: rng.normal(), [0, 0], len(d), d=d)
    return sls.Trajectory(run.x[:, 0] + rng.normal(0, noise, len(run.x)), run.u, d=d)


def error_after_a_step(controller):
    rest = sls.Trajectory(np.zeros(65), np.zeros(64), d=np.zeros(64))
    step = np.r_[0, 0, np.full(8, 0.2)]
    true = sls.simulate(HIDDEN, lambda x: 0, [0, 0], 10, d=step).x[:, :1]
    return np.abs(controller.predict(0, np.zeros(10), rest, step) - true).max()


@pytest.mark.parametrize("compensation", [0, 1.6])
@pytest.mark.parametrize("seed", range(2))
def test_a_disturbance_does_not_hide_feedback(compensation, seed):
    report = sls.assess(controlled(1, compensation, 0.1, seed), 10)
    assert (report.feedback, report.method) == (True, "one-step")


def test_following_the_weather_is_neither_feedback_nor_dither():
    assert sls.assess(controlled(0, 1.6, 0.5), 10).feedback is False
    (advice,) = sls.assess(controlled(0, 1.6, 0), 10).advice
    assert "other signals explain most of u[0]" in advice


def test_weather_that_acts_within_a_step_is_no_feedback():
    """A real disturbance is not held between samples, so the next one explains the state too."""
    rng = np.random.default_rng(0)
    d = rng.normal(size=1001)
    w = (0.8 * d[1:] + rng.normal(0, 0.1, 1000))[:, None]
    log = sls.simulate(SCALAR, lambda x: rng.normal(), 0, 1000, w, d=d[:-1])
    assert sls.assess(log, 10).feedback is False


@pytest.mark.parametrize("decimals", [2, 6])
@pytest.mark.parametrize("past", [4, "auto"])
def test_smooth_weather_in_the_log_and_a_step_in_the_forecast(decimals, past):
    t = np.arange(600)
    log = with_a_hidden_state(np.round(np.sin(t / 15) + np.sin(t / 64) / 2, decimals), 0.02)
    with pytest.warns(sls.SLSWarning, match="The disturbances are smooth"):
        controller = sls.DataDrivenSLS(log, PROBLEM, past=past)
    assert controller.method == "one-step" and error_after_a_step(controller) < 0.05


def test_smooth_weather_takes_nothing_from_an_exact_record():
    log = with_a_hidden_state(np.sin(np.arange(300) / 100), 0)
    assert error_after_a_step(sls.DataDrivenSLS(log, PROBLEM, past=1)) < 2e-7


@pytest.mark.parametrize(("spread", "is_named"), [(0.005, True), (1, False)])
def test_a_disturbance_that_barely_moves_is_named(spread, is_named):
    rng = np.random.default_rng(0)
    d, w = np.round(rng.normal(10, spread, 600), 2), rng.normal(0, 0.2, (600, 1))
    log = sls.simulate(SCALAR, lambda x: rng.normal(), 80, 600, w, d=d)
    assert ("No effect of d[0] shows" in str(sls.assess(log, 10))) == is_named


def twins(E, noise):
    """Return a record with two disturbances that nearly move together."""
    rng = np.random.default_rng(0)
    d = 10 * np.sin(np.arange(1000) / 50)[:, None] + rng.normal(0, 0.15, (1000, 2))
    plant = sls.AffineSystem(0.9, 0.5, E=[E])
    return sls.simulate(
        plant, lambda x: rng.normal(), 0, 1000, rng.normal(0, noise, (1000, 1)), d=d
    )


def test_a_weak_pattern_with_a_clear_effect_is_kept():
    controller = sls.DataDrivenSLS(twins([1, -1], noise=0.01), PROBLEM)
    assert controller.predict(0, [0], d=[0.2, 0])[1] == pytest.approx(0.2, abs=0.01)


def test_disturbances_that_hide_each_other_are_named():
    report = sls.assess(twins([0.05, 0.05], noise=0.3), 10)
    assert "No effect of d[0], d[1] shows beside the other signals" in str(report)


def test_the_columns_of_a_dataframe_are_its_names():
    run = sls.record_data(sls.AffineSystem(0.9, 0.5, E=[[1, 0.1]]), 10)
    log = pd.DataFrame(np.hstack([run.x, run.u, run.d]), columns=["T", "heat", "sun", "air"])
    data = sls.Trajectory(log[["T"]], log[["heat"]], d=log[["sun", "air"]])
    forecast = pd.DataFrame({"air": [10.0], "sun": [0.0]})
    assert sls.DataDrivenSLS(data, PROBLEM).predict(0, [0], d=forecast)[1] == pytest.approx(1)

    renamed = sls.Trajectory(log[["T"]].add_suffix("2"), log[["heat"]], d=log[["air", "sun"]])
    with pytest.raises(sls.InvalidInputError, match=r"has the signals \['T2'\]"):
        sls.DataDrivenSLS([data, renamed], PROBLEM)


def test_an_experiment_uses_all_the_weather_that_it_is_given():
    d = np.random.default_rng(0).normal(size=200)
    assert sls.record_data(SCALAR, 5, d=d).d[:, 0] == pytest.approx(d)
