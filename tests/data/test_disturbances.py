"""Records with measured disturbances, and the predictions that come of them."""

from dataclasses import replace

import numpy as np
import pytest

import affine_sls as sls
import applied
from applied import OUTDOORS, ROOM, START
from known import BACKENDS

PROBLEM = sls.Problem(6, sls.QuadraticCost(1, 0.1, x_ref=21))
OTHER_LOG = applied.room_log(40, seed=5)
METHODS = ["one-step", "multi-step", "projection"]
noisy = pytest.mark.filterwarnings("ignore:The data are noisy")


def daily(t):
    return OUTDOORS[t % 24]


def test_the_room_is_sampled_exactly_and_rests_where_the_heat_balances():
    """At rest the wall is at (0.05 air + 0.01 d) / 0.06, and the air's equation gives u."""
    wall = (0.05 * 21 + 0.01 * 2) / 0.06
    heat = (0.6 * 21 - 0.5 * wall - 0.1 * 2) / 0.8
    for source in (ROOM, sls.record_data(ROOM, 1)):
        found = np.concatenate(sls.equilibrium(source, [21, None], d=2))
        assert found == pytest.approx([21, wall, heat])


def test_predictions_from_a_model_and_from_exact_data_are_the_other_log():
    for mpc in sls.TraditionalMPC(ROOM, PROBLEM), sls.DataDrivenSLS(applied.room_log(), PROBLEM):
        assert mpc.predict(START, OTHER_LOG.u, d=OTHER_LOG.d) == pytest.approx(OTHER_LOG.x)


@noisy
@pytest.mark.parametrize(("method", "noise"), [("auto", 0), *((m, 1e-5) for m in METHODS)])
def test_predictions_with_the_wall_hidden_go_past_the_horizon(method, noise):
    log = applied.room_log(400, noise)
    mpc = sls.DataDrivenSLS(
        sls.Trajectory(log.x[:, 0], log.u, d=log.d), PROBLEM, past=1, method=method
    )
    air, u, d = OTHER_LOG.x[:, :1], OTHER_LOG.u, OTHER_LOG.d
    history = sls.Trajectory(air[:4], u[:3], d=d[:3])
    assert mpc.predict(air[3], u[3:], history, d[3:]) == pytest.approx(air[3:], abs=2e-3)
    with pytest.raises(sls.InvalidInputError, match="needs the history"):
        mpc.predict(air[3], u[3:], d=d[3:])
    with pytest.raises(sls.InvalidInputError, match="has 0 disturbances, where 1"):
        mpc.predict(air[3], u[3:], replace(history, d=None), d[3:])


@noisy
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("method", METHODS[:2])
def test_a_plan_is_what_its_controller_predicts(method, backend):
    log = applied.room_log(300, 0.05)
    mpc = sls.DataDrivenSLS(log, PROBLEM, past=2, method=method, backend=backend)
    plan = mpc.solve(log.x[-1], history=log, d=OUTDOORS)
    assert mpc.predict(log.x[-1], plan.u, log, OUTDOORS) == pytest.approx(plan.x)


@pytest.mark.parametrize(("noise", "verdict"), [(0, "exact"), (0.02, "noisy")])
def test_regular_weather_is_no_fault_of_the_experiment(noise, verdict):
    found = sls.assess(applied.room_log(500, noise, daily), horizon=24)
    assert found.verdict == verdict and not found.feedback
    assert all(note.startswith("The disturbances are smooth") for note in found.advice)
    assert found.prediction_rmse < 3 * noise + 1e-6


def test_a_predictor_that_needs_richer_weather_is_refused():
    with pytest.raises(sls.DataError, match=r'too regular.*method="one-step"'):
        sls.DataDrivenSLS(applied.room_log(500, 0.02, daily), PROBLEM, method="multi-step")


def test_a_constant_disturbance_is_named():
    log = replace(applied.room_log(weather=lambda t: 0 * t + 2.0), disturbances={"outside": "°C"})
    with pytest.raises(sls.DataError, match=r"Constant throughout: d\[0\] \(outside, °C\)"):
        sls.DataDrivenSLS(log, PROBLEM)


def test_an_input_that_only_follows_the_weather_is_refused():
    weather = np.random.default_rng(0).normal(size=101)
    ahead = iter(4 - weather[1:])
    log = sls.simulate(ROOM, lambda x: next(ahead), START, 100, d=weather)
    with pytest.raises(sls.DataError, match="only follows the disturbances"):
        sls.DataDrivenSLS(log, PROBLEM)
