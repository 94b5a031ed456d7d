"""Logs that were taken under feedback."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import affine_sls as sls
from affine_sls.data.feedback import LaterInputs
from made_logs import (
    FEEDBACK_CASES,
    LAWS,
    SCALAR,
    SCALAR_PROBLEM,
    SWING,
    SWING_PROBLEM,
    build,
    closed_loop,
    open_loop,
    under_feedback,
)


def scalar_log(law="proportional", dither=0.3, seed=0):
    return under_feedback(SCALAR, LAWS[law], dither, noise=0.1, seed=seed)


def rounded(data):
    return replace(data, x=data.x.round(3), u=data.u.round(3))


@pytest.mark.parametrize("case", FEEDBACK_CASES)
def test_the_default_controller_reaches_the_set_point(case):
    plant, problem, law, dither, noise = FEEDBACK_CASES[case]
    _, ideal_end = closed_loop(plant, sls.TraditionalMPC(plant, problem))
    for seed in range(4):
        data = under_feedback(plant, law, dither, noise, seed)
        default, warning = build(data, problem)
        one_step, _ = build(data, problem, method="one-step")
        cost, end = closed_loop(plant, default)
        assert cost <= 1.1 * closed_loop(plant, one_step)[0]
        assert end == pytest.approx(ideal_end, rel=0.1)
        assert "Feedback was found" in warning and "The dither suffices" in warning
        assert "not trust" not in warning and "biased" not in warning


@pytest.mark.parametrize("past", [0, "auto"])
@pytest.mark.parametrize("case", FEEDBACK_CASES)
def test_reading_the_noise_is_not_rewarded_where_feedback_goes_unnoticed(case, past, monkeypatch):
    monkeypatch.setattr(LaterInputs, "find_feedback", lambda *_: None)
    monkeypatch.setattr("affine_sls.data.feedback.masked_inputs", lambda *_: [])
    plant, problem, law, dither, noise = FEEDBACK_CASES[case]
    for seed in range(4):
        data = under_feedback(plant, law, dither, noise, seed)
        controller, warning = build(data, problem, past=past)
        assert "Feedback" not in warning
        assert controller.method == "one-step"


@pytest.mark.parametrize("law", LAWS)
def test_each_kind_of_feedback_is_found(law):
    report = sls.assess(scalar_log(law, dither=0.1), 10)
    assert (report.feedback, report.dither_suffices, report.method) == (True, True, "one-step")


def test_random_steps_in_open_loop_are_not_taken_for_feedback():
    for seed in range(25):
        data, horizon = open_loop(seed)
        report = sls.assess(data, horizon)
        assert not report.feedback and "own row" not in str(report), seed


def test_the_multi_step_predictor_is_still_chosen_in_open_loop():
    """Noise in a regressor shrinks the one-step pole, and the horizon compounds that."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=1000)
    x = lfilter([0, 0.5], [1, -0.9], u) + 0.5 * rng.normal(size=1000)
    controller, warning = build(sls.Trajectory(x, u), SCALAR_PROBLEM)
    assert controller.method == "multi-step" and "eedback" not in warning


@pytest.mark.parametrize("method", ["multi-step", "projection"])
def test_whoever_asks_for_a_biased_method_is_told(method):
    controller, warning = build(scalar_log(), SCALAR_PROBLEM, method=method)
    assert controller.method == method
    assert f'method="{method}" is biased' in warning


def test_without_dither_the_states_explain_the_input():
    data = under_feedback(SWING, lambda x: x[-1] @ [-0.5, -0.6], 0, 0.05, seed=0, samples=600)
    report = sls.assess(rounded(data), 10)
    assert (report.feedback, report.dither_suffices) == (True, False)
    assert "The dither does not suffice" in build(rounded(data), SWING_PROBLEM)[1]

    unrounded = sls.assess(data, 10)
    assert unrounded.verdict == "insufficient" and "dither" in unrounded.advice[0]


@pytest.mark.parametrize("law", [lambda x: -0.7 * x[-1], LAWS["PI"]], ids=["P", "PI"])
@pytest.mark.parametrize("dither", [0, 0.01])
def test_too_little_dither_is_reported(law, dither):
    """With 0.01, the standard error of B is 0.1 / (0.01 sqrt(1000)), more than half of B."""
    data = under_feedback(SCALAR, law, dither, noise=0.1, seed=0)
    _, warning = build(rounded(data), SCALAR_PROBLEM)
    assert "The dither does not suffice" in warning


def test_an_input_that_acts_within_its_row_is_not_called_feedback():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.normal(size=200), 3)
    x = lfilter([0.5], [1, -0.9], u) + 0.02 * rng.normal(size=600)
    report = sls.assess(sls.Trajectory(x, u), 10)
    assert report.feedback is None and "within its own row" in report.advice[0]
    assert sls.assess(sls.Trajectory(x[:-1], u[1:]), 10).advice == []


def test_a_hidden_state_under_feedback_needs_past_samples():
    plant = sls.AffineSystem(A=[[0.9, 0.1], [0, 0.8]], B=[0, 0.4])
    whole = under_feedback(plant, lambda x: -x[-1, 0] - 0.08 * x[:, 0].sum(), 0.3, 0.03, seed=0)
    data = sls.Trajectory(whole.x[:, 0], whole.u)
    assert "too short a past biases every method" in build(data, SCALAR_PROBLEM)[1]
    controller, _ = build(data, SCALAR_PROBLEM, past="auto")
    run = sls.simulate(plant, controller, [0, 0], 60, measured=[0])
    assert run.x[-1, 0] == pytest.approx(1, abs=0.1)


def test_quiet_feedback_is_reported_when_only_the_log_is_noisy():
    """The controller never saw the noise, so later inputs reveal none."""
    rng = np.random.default_rng(0)
    run = sls.simulate(SWING, lambda x: x @ [-0.5, -0.6] + rng.uniform(-0.02, 0.02), [1, 1], 40)
    data = replace(run, x=run.x + rng.normal(0, 0.01, run.x.shape))
    assert "The states explain most of the input u" in build(data, SWING_PROBLEM)[1]
