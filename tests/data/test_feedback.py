"""Logs that were taken under feedback."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import affine_sls as sls
from known import STATED, SWING
from made_logs import (
    FEEDBACK_CASES,
    LAWS,
    SCALAR,
    SCALAR_PROBLEM,
    build,
    final_state,
    under_feedback,
)


def scalar_log(law=LAWS["proportional"], dither=0.3):
    return under_feedback(SCALAR, law, dither, noise=0.1, seed=0)


def rounded(data):
    return replace(data, x=data.x.round(3), u=data.u.round(3))


@pytest.mark.parametrize("case", FEEDBACK_CASES)
def test_the_default_controller_reaches_the_set_point(case):
    plant, problem, law, dither, noise = FEEDBACK_CASES[case]
    ideal_end = final_state(plant, sls.TraditionalMPC(plant, problem))
    for seed in range(4):
        data = under_feedback(plant, law, dither, noise, seed)
        default, warning = build(data, problem)
        assert default.method == "one-step"
        assert final_state(plant, default) == pytest.approx(ideal_end, rel=0.1)
        assert "Feedback was found" in warning and "The dither suffices" in warning
        assert "not trust" not in warning and "biased" not in warning


@pytest.mark.parametrize("law", LAWS)
def test_each_kind_of_feedback_is_found(law):
    report = sls.assess(scalar_log(LAWS[law], dither=0.1), 10)
    assert (report.feedback, report.dither_suffices, report.method) == (True, True, "one-step")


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

    unrounded = sls.assess(data, 10)
    assert unrounded.verdict == "insufficient" and "dither" in unrounded.advice[0]


@pytest.mark.parametrize("law", [lambda x: -0.7 * x[-1], LAWS["PI"]], ids=["P", "PI"])
@pytest.mark.parametrize(("dither", "samples"), [(0, 1000), (0.01, 1000), (0, 5000)])
def test_too_little_dither_is_reported(law, dither, samples):
    """With 0.01, the standard error of B is 0.1 / (0.01 sqrt(1000)), more than half of B.

    In the long log the input's effect is significant, but only if the plant's order is right.
    """
    data = under_feedback(SCALAR, law, dither, noise=0.1, seed=0, samples=samples)
    assert "The dither does not suffice" in build(rounded(data), SCALAR_PROBLEM)[1]


def test_an_input_that_acts_within_its_row_is_not_called_feedback():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.normal(size=200), 3)
    x = lfilter([0.5], [1, -0.9], u) + 0.02 * rng.normal(size=600)
    report = sls.assess(sls.Trajectory(x, u), 10)
    assert report.feedback is None and "within its own row" in report.advice[0]
    assert sls.assess(sls.Trajectory(x[:-1], u[1:]), 10).advice == []


def test_a_pi_log_that_looks_like_feedthrough_gets_past_samples_by_default():
    plant, rng = sls.AffineSystem([[0.95, 0.05], [0, 0.9]], [0, 0.2]), np.random.default_rng(1)
    load = lfilter([0.05], [1, -0.99], rng.normal(size=800))
    x, integral, rows = np.zeros(2), 0, []
    for target, w in zip(np.repeat(rng.choice([-1, 1], 10), 80), load, strict=True):
        y = x[0] + 0.02 * rng.normal()
        integral += 0.02 * (target - y)
        rows.append([y, 0.8 * (target - y) + integral])
        x = plant.step(x, rows[-1][1] + w)
    controller, warning = build(sls.Trajectory(*np.transpose(rows)), SCALAR_PROBLEM)
    assert "within its own row" in warning and controller.past > 1


@pytest.mark.parametrize("seed", range(3))
def test_the_choice_of_past_gains_nothing_by_reading_the_noise(seed):
    """The error over ten steps would favour past=0, whose fit mostly inverts the controller."""
    plant = sls.AffineSystem(A=[[1.1, 0.3], [0, 0.6]], B=[0.1, 0.5])
    whole = under_feedback(plant, lambda x: x[-2:, 0] @ [0.8, -1.4][-len(x) :], 0.05, 0.03, seed)
    controller, _ = build(sls.Trajectory(whole.x[:, 0], whole.u), SCALAR_PROBLEM, past="auto")
    run = sls.simulate(plant, controller, [0, 0], 40, measured=[0])
    assert run.x[-5:, 0] == pytest.approx(1, abs=0.15)


def test_quiet_feedback_is_reported_when_only_the_log_is_noisy():
    """The controller never saw the noise, so later inputs reveal none."""
    rng = np.random.default_rng(0)
    run = sls.simulate(SWING, lambda x: x @ [-0.5, -0.6] + rng.uniform(-0.02, 0.02), [1, 1], 40)
    data = replace(run, x=run.x + rng.normal(0, 0.01, run.x.shape))
    assert "other signals explain most of u" in build(data, STATED)[1]
