"""The loop that keeps the time and the history, estimates the offset, and refits."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest

import affine_sls as sls
import applied
from applied import NONLINEAR, OUTDOORS, ROOM, START
from known import PROBLEM, SWING, controller, every_backend, every_kind

box = sls.Constraints.box
HEATER = box(u_min=0, u_max=8)
AT_21 = sls.Problem(12, sls.QuadraticCost([1, 0], 0.1, x_ref=[21, 0]), HEATER)
AIR_AT_21 = replace(AT_21, cost=sls.QuadraticCost(1, 0.1, x_ref=21))
TANKS = NONLINEAR["tanks"]
noisy = pytest.mark.filterwarnings("ignore:The data are noisy")


def loaded(gain=1.0):
    """The room with 1.5 kW less at its input than the controller thinks."""
    return replace(ROOM, B=gain * ROOM.B, s=-1.5 * gain * ROOM.B[:, 0])


def final_error(mpc, gain=1.0, **options):
    run = sls.simulate(loaded(gain), sls.Loop(mpc, offset_free=True), START, 100, d=2, **options)
    return abs(run.x[-1, 0] - 21)


def test_it_keeps_the_time_and_the_history():
    angles = np.where(np.arange(14) < 8, 0.2, -0.4)
    cost = replace(PROBLEM.cost, x_ref=np.column_stack([angles, 0 * angles]))
    mpc = sls.TraditionalMPC(SWING, sls.Problem(10, cost, box(du_max=0.05)))
    expected = sls.simulate(SWING, mpc, [0, 0], 12)
    loop = sls.Loop(mpc)
    assert loop.trajectory is None
    x = np.zeros(2)
    for _ in range(12):
        x[:] = SWING.step(x, loop(x))  # in place, as a sensor's buffer would be
    assert loop.t == 12 and loop.trajectory.states == SWING.states
    assert loop.trajectory.x == pytest.approx(expected.x[:-1])
    assert loop.trajectory.u == pytest.approx(expected.u)
    assert loop.plan.u[0] == pytest.approx(expected.u[-1])


@pytest.mark.parametrize(("backend", "gain"), [("auto", 0.8), ("auto", 1.2), ("cvxpy", 1)])
@every_kind
def test_an_unknown_load_leaves_no_error(kind, backend, gain):
    mpc = controller(kind, ROOM, AT_21, backend, applied.room_log())
    assert final_error(mpc, gain) < 1e-3


def test_the_estimate_is_the_load():
    mpc = sls.ModelBasedSLS(ROOM, AT_21)
    assert 21 - sls.simulate(loaded(), mpc, START, 100, d=2).x[-1, 0] > 1
    loop = sls.Loop(mpc, offset_free=0.5)
    sls.simulate(loaded(), loop, START, 4, d=OUTDOORS)
    assert loop.offset == pytest.approx((1 - 0.5**3) * loaded().s)  # three errors so far


@noisy
@pytest.mark.parametrize(
    ("method", "noise"),
    [("auto", 0), ("one-step", 0.02), ("multi-step", 0.02), ("projection", 0.02)],
)
def test_no_error_is_left_with_past_samples(method, noise):
    log = applied.room_log(400, noise)
    air_alone = sls.Trajectory(log.x[:, 0], log.u, d=log.d)
    mpc = sls.DataDrivenSLS(air_alone, AIR_AT_21, past=2, method=method)
    assert final_error(mpc, 0.8, measured=[0]) < 1e-3


def test_a_reference_that_moves_is_followed_under_a_load():
    cart = sls.discretise([[0, 1], [0, 0]], [0, 1], dt=0.5)
    path = np.column_stack([0.5 * np.arange(200), np.ones(200)])  # at the speed 1
    mpc = sls.TraditionalMPC(cart, sls.Problem(10, sls.QuadraticCost(1, 1, x_ref=path)))
    run = sls.simulate(replace(cart, s=-0.7 * cart.B[:, 0]), sls.Loop(mpc, True), [0, 0], 100)
    assert run.x[-1] == pytest.approx(path[100], abs=1e-6)


def test_a_gust_or_a_step_that_is_seen_coming_is_left_to_the_cost():
    """The plant is so slow that cancelling either at once would take an input of 100."""
    plant, gust = sls.AffineSystem(1, 0.01, E=1), np.eye(8)[0]
    for x_ref, d in [(0, gust), ([[0], [0], [1]], 0)]:
        mpc = sls.TraditionalMPC(plant, sls.Problem(8, sls.QuadraticCost(1, 1, x_ref=x_ref)))
        assert sls.Loop(mpc, offset_free=True)(0, d=d) == pytest.approx(mpc(0, d=d))


def test_a_run_goes_on_at_the_loops_time_until_the_plant_ends():
    plant = sls.AffineSystem(0.9, 0.5, np.sin(np.arange(13))[:, None])
    mpc = sls.TraditionalMPC(plant, sls.Problem(4, sls.QuadraticCost(1, 0.1, x_ref=2)))
    loop = sls.Loop(mpc, offset_free=True)
    first = sls.simulate(plant, loop, 0, 5)
    trial = copy.copy(loop)
    second = sls.simulate(plant.step, loop, first.x[-1], 5)
    trial(99)  # a copy goes its own way
    whole = sls.simulate(plant, sls.Loop(mpc, offset_free=True), 0, 10)
    assert second.x == pytest.approx(whole.x[5:])
    assert loop.trajectory.x == pytest.approx(whole.x[:-1])
    with pytest.raises(sls.InvalidInputError, match="covers 13 steps"):
        loop(0)


def test_offset_free_with_a_new_plant_at_each_step():
    case = NONLINEAR["pendulum"]
    loop = sls.Loop(sls.TraditionalMPC(case.tangent(case.x0, case.u0), case.problem), True)

    def law(x):
        return loop(x, plant=case.tangent(x, [0]))

    run = sls.simulate(lambda x, u: case.step(x, u - 2), law, case.x0, 100)
    assert run.x[-1] == pytest.approx([2.5, 0], abs=1e-5)


@pytest.mark.parametrize("options", [{}, {"offset_free": True}, {"window": 12}])
def test_a_call_that_fails_changes_nothing(options):
    cost = replace(PROBLEM.cost, x_ref=[0.1, 0])
    mpc = sls.DataDrivenSLS(sls.record_data(SWING, 10), replace(PROBLEM, cost=cost, soft=False))
    troubled, calm = sls.Loop(mpc, **options), sls.Loop(mpc, **options)
    x = np.zeros(2)
    for _ in range(6):
        with pytest.raises(sls.InfeasibleError):
            troubled([1.1, 0.8], applied=0.3 if troubled.t else None)
        for bad in [{"x": [np.nan, 0]}, {"x": x, "x_ref": [1, 2, 3]}, {"x": x, "t": 3}]:
            with pytest.raises(sls.InvalidInputError):
                troubled(**bad)
        u = calm(x)
        assert troubled(x) == pytest.approx(u, abs=1e-9)
        x = SWING.step(x, u - 0.01)
    assert troubled.trajectory.u == pytest.approx(calm.trajectory.u)
    assert pickle.loads(pickle.dumps(troubled))(x) == pytest.approx(calm(x))


def test_steps_by_hand_and_other_inputs_do_not_pass_for_a_load():
    slow = replace(PROBLEM, constraints=box(du_min=-0.1, du_max=0.1))
    loop = sls.Loop(sls.TraditionalMPC(SWING, slow), True, history=sls.Trajectory([[0, 0]], [-0.4]))
    assert loop([0, 0]) == pytest.approx(-0.3)
    x = SWING.step([0, 0], -0.2)
    u = loop(x, applied=-0.2)
    assert u == pytest.approx(-0.1)
    x = SWING.step(x, u)
    loop.record(x, -0.9)
    assert loop(SWING.step(x, -0.9)) == pytest.approx(-0.8)
    assert loop.trajectory.u.ravel() == pytest.approx([-0.2, -0.1, -0.9, -0.8])
    assert loop.offset == pytest.approx(0, abs=1e-12)


def tank_log(noise, seed=0):
    rng = np.random.default_rng(seed)
    volts = iter(rng.uniform(2, 4, (80, 2)))
    log = sls.simulate(TANKS.step, lambda h: next(volts), TANKS.x0, 80)
    return replace(log, x=log.x + noise * rng.normal(size=log.x.shape)), rng


@noisy
@pytest.mark.parametrize(("noise", "within"), [(0, 0.01), (0.01, 0.05)])
def test_the_tanks_from_a_moving_window(noise, within):
    log, rng = tank_log(noise)
    mpc = sls.DataDrivenSLS(log, replace(TANKS.problem, horizon=10))
    v = noise * rng.normal(size=(130, 4))
    run = sls.simulate(TANKS.step, sls.Loop(mpc, window=80), log.x[-1], 130, v=v)
    assert np.abs(run.x[60:, :2] - [15, 14]).max() < within


@noisy
def test_after_a_long_rest_a_window_is_no_worse_than_none():
    """Plain least squares would by then have fitted the noise, and the loop's answer to it."""
    targets, errors = [[15, 14, 0, 0]] * 200 + [[14, 15, 0, 0]], {80: [], None: []}
    for seed in range(8):
        log, rng = tank_log(0.02, seed)
        mpc = sls.DataDrivenSLS(log, replace(TANKS.problem, horizon=10), method="one-step", past=0)
        v = 0.02 * rng.normal(size=(240, 4))
        for window in errors:
            run = sls.simulate(
                TANKS.step, sls.Loop(mpc, window=window), log.x[-1], 240, v=v, x_ref=targets
            )
            errors[window].append(np.abs(run.x[220:, :2].mean(axis=0) - [14, 15]).max())
            assert run.x[203:, :2] == pytest.approx(np.tile([14, 15], (38, 1)), abs=0.3)
    assert np.median(errors[80]) <= np.median(errors[None])


def test_a_window_keeps_its_slopes_however_long_the_rest():
    plant, v = sls.AffineSystem(0.9, 0.5), np.random.default_rng(0).normal(0, 0.02, (1500, 1))
    mpc = sls.TraditionalMPC(plant, sls.Problem(3, sls.QuadraticCost(1, 0.001, x_ref=1)))
    loop = sls.Loop(mpc, window=40)
    x = sls.simulate(plant, loop, 1, len(v), v=v).x[-1]
    assert plant.step(x, loop(x, x_ref=3)) == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize("offset_free", [False, True])
def test_a_load_does_not_pass_for_a_change_of_the_slopes(offset_free):
    plant, w = sls.AffineSystem(0.9, 0.5), np.random.default_rng(0).normal(0, 0.01, (230, 1))
    w[100:] -= 0.5
    mpc = sls.TraditionalMPC(plant, sls.Problem(10, sls.QuadraticCost(1, 0.01, x_ref=1)))
    x = sls.simulate(plant, sls.Loop(mpc, offset_free, window=100), 0, 230, w).x
    assert x[100:].min() > 0.44 and x[100:].max() < 1.5 and x[-1] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("gain", [-0.5, 1])
def test_a_window_learns_a_gain_under_noise_beside_a_much_noisier_state(gain):
    model, rng = sls.AffineSystem(np.diag([0.9, 0.5]), [0.5, 0.1]), np.random.default_rng(0)
    problem = sls.Problem(8, sls.QuadraticCost([1, 0], 0.01, x_ref=1), box(u_min=-5, u_max=5))
    loop = sls.Loop(sls.TraditionalMPC(model, problem), window=100)
    plant = replace(model, B=[gain, 0.1])
    x, u = np.zeros(2), None
    for _ in range(300):
        u = loop(x, applied=u) + rng.normal(0, 0.2)
        x = plant.step(x, u) + rng.normal(0, [0.02, 0.5])
    assert plant.step(x, loop(x, applied=u, x_ref=2))[0] == pytest.approx(2, abs=0.15)


def test_a_model_is_not_spoilt_by_a_fit_to_one_transient():
    loop = sls.Loop(sls.TraditionalMPC(TANKS.tangent(TANKS.x0, TANKS.u0), TANKS.problem), window=40)
    run = sls.simulate(
        TANKS.step, loop, TANKS.x0, 100, x_ref=[[15, 14, 0, 0]] * 60 + [[14, 15, 0, 0]]
    )
    assert run.x[[60, -1], :2].ravel() == pytest.approx([15, 14, 14, 15], abs=0.01)


@pytest.mark.filterwarnings("error")
def test_a_window_refits_while_a_disturbance_is_constant_and_keeps_its_effect():
    plant, rng = loaded(0.5), np.random.default_rng(0)
    log = sls.simulate(plant, lambda x: rng.uniform(0, 8), START, 30, d=2)
    loop = sls.Loop(sls.TraditionalMPC(ROOM, AT_21), window=30, history=log)
    assert loop(log.x[-1], d=-5) == pytest.approx(sls.TraditionalMPC(plant, AT_21)(log.x[-1], d=-5))
    assert loop.plan.x[1] == pytest.approx(plant.step(log.x[-1], loop.plan.u[0], d=-5))
    assert loop.fitted_at == 0


@pytest.mark.filterwarnings("error")
@every_backend
def test_a_window_with_dither_learns_the_true_plant_with_the_wall_hidden(backend):
    """Once the old samples have left the window, the plan's next state is the true one."""
    log = applied.room_log()
    air_alone = sls.Trajectory(log.x[:, 0], log.u, d=log.d)
    mpc = sls.DataDrivenSLS(air_alone, AIR_AT_21, past=1, backend=backend)
    loop, rng, plant = sls.Loop(mpc, window=20), np.random.default_rng(0), loaded(0.7)
    x, u = np.array(START), None
    weather = rng.normal(size=50)
    for t in range(25):
        wanted = loop(x[:1], d=weather[t:], applied=u)
        expected = plant.step(x, wanted, d=weather[t])
        u = wanted + rng.uniform(-0.5, 0.5)
        x = plant.step(x, u, d=weather[t])
    assert loop.plan.x[1] == pytest.approx(expected[:1], abs=1e-6)


@pytest.mark.parametrize("past", [1, 2])
def test_offset_free_follows_a_ramp_with_the_speed_hidden(past):
    """A constant input holds any speed, so no error need remain."""
    motor = sls.AffineSystem([[1, 0.1], [0, 0.8]], [0, 0.2])
    record = sls.record_data(motor, 10, samples=200)
    ramp = sls.Problem(10, sls.QuadraticCost(1, 1, x_ref=0.1 * np.arange(400)[:, None]))
    controller = sls.DataDrivenSLS(sls.Trajectory(record.x[:, :1], record.u), ramp, past=past)
    run = sls.simulate(motor, sls.Loop(controller, offset_free=True), [0, 0], 300, measured=[0])
    assert run.x[-1, 0] == pytest.approx(30, abs=1e-5)
