"""With no options, a loop is safe on a real plant, and a call loses nothing."""

import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import solve_discrete_are
from scipy.signal import lfilter

import affine_sls as sls
from applied import ROOM, START, TARIFF
from known import PROBLEM, SWING
from made_logs import build

box, inf = sls.Constraints.box, np.inf
pytestmark = pytest.mark.filterwarnings("error::affine_sls.SLSWarning")

# ---- Limits on the state


@pytest.mark.parametrize(("gain", "noise"), [(1, 0.001), (1.01, 0)])
def test_a_loop_goes_on_past_a_limit_and_warns_once(gain, noise):
    mpc, real = sls.ModelBasedSLS(SWING, PROBLEM), replace(SWING, B=gain * SWING.B)
    v = noise * np.random.default_rng(1).normal(size=(60, 2))
    with pytest.warns(sls.SLSWarning, match=r"cannot meet the upper bound on x\[1\]") as caught:
        run = sls.simulate(real, sls.Loop(mpc, offset_free=True), [0, 0], 60, v=v)
    assert [warning.filename for warning in caught] == [__file__]
    assert run.x[-1, 0] == pytest.approx(0.6, abs=0.003)


def test_what_stays_hard():
    safe = sls.with_terminal_ingredients(SWING, PROBLEM)
    for law in (
        sls.TraditionalMPC(SWING, PROBLEM),
        sls.Loop(sls.TraditionalMPC(SWING, replace(PROBLEM, soft=False))),
        sls.Loop(sls.TraditionalMPC(SWING, safe)),
        sls.Loop(sls.RobustSLS(SWING, PROBLEM, 0.01)),
    ):
        with pytest.raises(sls.InfeasibleError):
            law([0, 0.81])


@pytest.mark.parametrize("soft", [True, 10.0])
def test_a_plant_that_the_inputs_cannot_hold(soft):
    problem = sls.Problem(40, sls.QuadraticCost(1, 1), box(-1, 1, -1, 1), soft=soft)
    try:
        assert sls.TraditionalMPC(sls.AffineSystem(2, 1), problem)(1.2) == pytest.approx(-1)
    except sls.SLSError as error:
        assert "the inputs cannot hold the plant" in str(error)


# ---- Switching on

AT_WORK = sls.AffineSystem([[0.9, 0.1], [0, 0.8]], [0, 0.16], [2, 0])  # u = 50 holds (60, 40)


def at_work(kind, **options):
    cost, limits = sls.QuadraticCost(1, 0.01, x_ref=60, u_ref=50), box(u_min=0, u_max=100)
    if kind == "past samples":
        record = sls.record_data(AT_WORK, 10, samples=100)
        problem = sls.Problem(10, cost, limits, **options)
        return sls.DataDrivenSLS(sls.Trajectory(record.x[:, 0], record.u), problem, past=2), [0]
    slow = box(u_min=0, u_max=100, du_min=-2, du_max=2)
    problem = sls.Problem(10, replace(cost, x_ref=[60, 40]), slow, **options)
    return sls.TraditionalMPC(AT_WORK, problem), [0, 1]


@pytest.mark.parametrize("kind", ["past samples", "rate limit"])
def test_a_plant_at_its_operating_point_stays_there(kind):
    mpc, seen = at_work(kind)
    for law in (mpc, sls.Loop(mpc), sls.Loop(mpc, offset_free=True)):
        run = sls.simulate(AT_WORK, law, [60, 40], 10, measured=seen)
        assert run.u == pytest.approx(50, abs=1e-4)


def test_the_earlier_input_is_u_init_or_else_within_the_bounds():
    assert at_work("rate limit", u_init=10)[0].solve([60, 40]).u[0] == pytest.approx(12)
    # It would take 125 to hold the second state at 100.
    assert at_work("rate limit")[0].solve([120, 100]).u[0] == pytest.approx(98)


@pytest.mark.parametrize("seed", range(10))
def test_inputs_that_are_too_weak_to_hold_the_state_start_on_their_bounds(seed):
    gains = np.random.default_rng(seed).normal(size=3)
    limits = box(u_min=-1, u_max=1, du_min=-0.1, du_max=0.1)
    problem = sls.Problem(3, sls.QuadraticCost(0, 1), limits)
    plan = sls.TraditionalMPC(sls.AffineSystem(0.5, gains), problem).solve(20)
    assert plan.u[0] == pytest.approx(0.9 * np.sign(gains), abs=1e-7)


@pytest.mark.parametrize("kind", ["past samples", "rate limit"])
def test_a_logs_last_input_has_not_acted(kind, tmp_path):
    mpc, seen = at_work(kind)
    run = sls.simulate(AT_WORK, lambda x: 110 - x[0], [58, 41], 6)
    table = pd.DataFrame(run.x[:, seen]).add_prefix("x[").add_suffix("]")
    table.assign(u=np.append(run.u, 0)).to_csv(tmp_path / "log.csv", index=False)
    log = sls.read_log(tmp_path / "log.csv", range(len(seen)), ["u"], time=False)
    log, x = sls.Trajectory(log.x, log.u), log.x[-1]
    expected = mpc(x, history=sls.Trajectory(run.x[:, seen], run.u))
    assert mpc(x, history=log) == pytest.approx(expected)
    assert sls.Loop(mpc, history=log)(x) == pytest.approx(expected)
    # Without that row, the last input is the one that led to x.
    assert mpc(x, history=sls.Trajectory(log.x[:-1], log.u[:-1])) == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["past samples", "rate limit"])
def test_a_lost_reading_is_predicted(kind):
    mpc, seen = at_work(kind)
    loop, x, states = sls.Loop(mpc, offset_free=0.5), np.array([60.0, 40]), []
    for t in range(200):
        states.append(x[seen])
        if t < 197:
            u = loop(x[seen])
        else:
            u = 30 + t % 2
            loop.record([None, [np.nan] * len(seen), [np.nan, x[1]][: len(seen)]][t - 197], u)
        x = AT_WORK.step(x, u - 1)
    assert loop.trajectory.x == pytest.approx(np.array(states), abs=1e-5)
    with pytest.raises(sls.InvalidInputError, match="no earlier step"):
        sls.Loop(mpc).record(None, 0)
    resumed = sls.Loop(mpc, history=sls.Trajectory([[60, 40][: len(seen)]] * 3, [50] * 3))
    resumed.record(None, 0)
    assert resumed.trajectory.x[0, 0] == pytest.approx(60)


# ---- What a call changes

HEATED = sls.Problem(24, sls.QuadraticCost([1, 0], 0.001, x_ref=[23, 0]), box(u_min=0, u_max=8))


def test_a_call_replaces_only_the_bounds_that_it_names():
    mpc = sls.TraditionalMPC(ROOM, HEATED)
    assert mpc([12, 12], d=0, constraints=box(x_max=24)) == pytest.approx(8)
    assert mpc([12, 12], d=0, constraints=box(u_max=9)) == pytest.approx(9)
    assert mpc([12, 12], d=0, constraints=box(u_max=inf)) > 15
    assert mpc([30, 30], d=0, constraints=box(u_max=inf)) == pytest.approx(0)


def test_general_rows_replace_general_rows_and_the_rest_is_read_from_t():
    rising = np.arange(1.0, 40)[:, None] / 4
    for own, other in [
        (box(u_max=rising), sls.Constraints(None, 1, 7)),
        (sls.Constraints(None, 1, rising), box(u_max=7)),
    ]:
        mpc = sls.TraditionalMPC(ROOM, replace(HEATED, constraints=[own, box(x_min=0)]))
        assert mpc([12, 12], t=3, d=0, constraints=other) == pytest.approx(1)
        assert mpc([12, 12], t=3, d=0, constraints=box(x_max=50)) == pytest.approx(1)
    assert mpc([12, 12], t=3, d=0, constraints=sls.Constraints(None, 1, 7)) == pytest.approx(7)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("u_price", {"cost": sls.QuadraticCost(0, 1, u_price=TARIFF[:24])}),
        ("u_max", {"constraints": box(u_max=8 + TARIFF[:24])}),
        ("x_min", {"constraints": box(x_min=np.zeros((25, 2)))}),
        ("h", {"constraints": sls.Constraints(None, 1, 8 + TARIFF[:25])}),
    ],
)
def test_a_day_of_prices_or_limits_does_not_serve_a_second_day(name, changes):
    mpc = sls.TraditionalMPC(ROOM, replace(HEATED, **changes))
    assert mpc.solve(START, d=0).violation < 1e-6
    for asked in ({}, {"constraints": box(x_max=99)}):
        with pytest.raises(sls.InvalidInputError, match=f"{name} is too short"):
            mpc(START, t=1, d=0, **asked)


def test_what_is_too_large_is_refused_whichever_way_it_comes():
    with pytest.raises(sls.InvalidInputError, match="the limit is 10,000,000"):
        sls.TraditionalMPC(SWING, sls.Problem(10**9, PROBLEM.cost, box(u_max=[[1], [2]])))
    n, rng = 500, np.random.default_rng(0)
    sparse = sls.AffineSystem(0.5 * np.eye(n), np.ones(n))
    mpc = sls.TraditionalMPC(sparse, sls.Problem(60, sls.QuadraticCost(1, 1)))
    with pytest.raises(sls.InvalidInputError, match="the limit is 10,000,000"):
        mpc(np.zeros(n), plant=replace(sparse, A=rng.normal(size=(n, n))))


# ---- Guarantees

SAFE = sls.with_terminal_ingredients(SWING, PROBLEM, w_max=0.01)
SAFE_MPC = sls.TraditionalMPC(SWING, SAFE)


def with_cost(**changes):
    return sls.ModelBasedSLS(SWING, replace(SAFE, cost=replace(SAFE.cost, **changes)))


OTHER_USES = {
    "x_ref in a call": lambda: SAFE_MPC([0, 0], x_ref=[0.3, 0]),
    "plant in a call": lambda: SAFE_MPC([0, 0], plant=replace(SWING, s=None)),
    "limits in a call": lambda: SAFE_MPC([0, 0], constraints=box(u_max=0.1)),
    "offset_free": lambda: sls.Loop(SAFE_MPC, offset_free=True),
    "window": lambda: sls.Loop(SAFE_MPC, window=20),
    "x_ref": lambda: with_cost(x_ref=[0.3, 0]),
    "Q": lambda: with_cost(Q=1),
    "plant": lambda: sls.ModelBasedSLS(replace(SWING, B=1.01 * SWING.B), SAFE),
    "limits": lambda: sls.ModelBasedSLS(SWING, replace(SAFE, constraints=box(u_max=0.1))),
    "w_max": lambda: sls.RobustSLS(SWING, SAFE, [0.01, 0.02]),
    "robust x_ref": lambda: sls.RobustSLS(SWING, SAFE, 0.01)([0, 0], x_ref=[0.3, 0]),
}


@pytest.mark.parametrize("use", OTHER_USES)
def test_terminal_ingredients_refuse_any_other_use(use):
    with pytest.raises(sls.InvalidInputError, match="Compute them again"):
        OTHER_USES[use]()


def test_terminal_ingredients_serve_another_horizon_data_and_a_smaller_disturbance():
    shorter = replace(SAFE, horizon=8)
    expected = sls.TraditionalMPC(SWING, shorter)([0.5, 0])
    assert sls.DataDrivenSLS(sls.record_data(SWING, 8), shorter)(
        [0.5, 0], x_ref=[0.6, 0]
    ) == pytest.approx(expected)
    assert sls.RobustSLS(SWING, shorter, 0)([0.5, 0]) == pytest.approx(expected)
    plain = replace(SAFE, terminal_set=sls.Polytope(SAFE.terminal_set.H, SAFE.terminal_set.h))
    assert sls.TraditionalMPC(SWING, plain)([0.5, 0], x_ref=[0.5, 0]) < expected


TANKS = sls.AffineSystem(
    A=[[0.921, 0, 0.041, 0], [0, 0.918, 0, 0.033], [0, 0, 0.924, 0], [0, 0, 0, 0.937]],
    B=[[0.017, 0.001], [0.001, 0.023], [0, 0.061], [0.072, 0]],
)


def test_free_inputs_hold_an_unstable_state_without_a_weight():
    plant = sls.AffineSystem(np.diag([0.5, 1.1]), np.eye(2))
    loop = sls.Loop(sls.TraditionalMPC(plant, sls.Problem(10, sls.QuadraticCost([1, 0], 0))))
    assert sls.simulate(plant, loop, [1, 1], 60).x[-1] == pytest.approx([0, 0], abs=1e-9)


def test_a_loop_that_would_make_its_own_model_diverge_does_not_start():
    """The four tanks of Berberich et al. (2021) are stable, and have a zero at 1.06."""
    Q, R = np.diag([3.0, 3, 0, 0]), 1e-4 * np.eye(2)
    cost = replace(sls.QuadraticCost(1, R), Q=Q)

    def run(cost, wrap=sls.Loop):
        mpc = sls.TraditionalMPC(TANKS, sls.Problem(30, cost))
        return np.abs(sls.simulate(TANKS, wrap(mpc), [1, 0, 0, 0], 300).x[-1]).max()

    with pytest.raises(sls.InvalidInputError, match="Riccati"):
        run(cost)
    assert run(cost, lambda mpc: mpc) == run(replace(cost, P=Q)) > 100
    assert run(replace(cost, P=solve_discrete_are(TANKS.A, TANKS.B, Q, R))) < 1e-3


@pytest.mark.parametrize("seed", range(30))
def test_a_loop_is_refused_exactly_if_it_diverges(seed):
    rng = np.random.default_rng(seed)
    plant = sls.AffineSystem(0.7 * rng.normal(size=(2, 2)), rng.normal(size=2))
    cost = sls.QuadraticCost([1, 0], rng.choice([0, 0.1]), S=rng.choice([0, 1]))
    mpc, seen = sls.TraditionalMPC(plant, sls.Problem(2, cost)), [0, 1]
    if seed % 2:
        record = sls.record_data(plant, 3, samples=40)
        log, seen = sls.Trajectory(record.x[:, 0], record.u), [0]
        mpc = sls.DataDrivenSLS(log, sls.Problem(2, replace(cost, Q=1)), past=1)
    try:
        sizes = np.abs(sls.simulate(plant, mpc, [1, 1], 30, measured=seen).x).max(axis=1)
    except sls.SLSError:
        sizes = np.arange(31)  # it overflows
    if sizes[-5:].max() > max(sizes[-10:-5].max(), 1):
        with pytest.raises(sls.InvalidInputError, match="diverge"):
            sls.Loop(mpc)
    else:
        assert sls.Loop(mpc).t == 0


def test_noise_on_a_fitted_integrator_does_not_stop_a_loop():
    motor = sls.AffineSystem([[1, 0.1], [0, 0.8]], [0, 0.5])
    problem = sls.Problem(10, sls.QuadraticCost([0, 1], 0.001, x_ref=[0, 1]))
    for rng in map(np.random.default_rng, range(8)):
        inputs, w = iter(rng.uniform(-1, 1, 200)), rng.normal(0, 0.02, (200, 2))
        log = sls.simulate(motor, lambda x, u=inputs: next(u), [0, 0], 200, w)
        run = sls.simulate(motor, sls.Loop(build(log, problem)[0]), [0, 0], 10)
        assert run.x[-1, 1] == pytest.approx(1, abs=0.03)


# ---- The target of offset_free


AT_21 = sls.Problem(12, sls.QuadraticCost([1, 0], 1, x_ref=[21, 0]), box(u_min=0, u_max=8))


def test_a_heater_and_a_cooler_hold_the_room():
    both = replace(ROOM, B=np.hstack([ROOM.B, -ROOM.B]), inputs=None)
    loaded = replace(both, s=-1.5 * ROOM.B[:, 0])
    run = sls.simulate(loaded, sls.Loop(sls.TraditionalMPC(both, AT_21), True), START, 300, d=2)
    assert np.append(run.x[-1, 0], run.u[-1]) == pytest.approx([21, 5.85, 0], abs=0.005)


@pytest.mark.parametrize("seed", range(12))
def test_the_loop_ends_at_the_cheapest_steady_state_within_the_constraints(seed):
    rng = np.random.default_rng(seed)
    A, B, load = np.diag(rng.uniform(0, 0.6, 2)), rng.normal(size=(2, 4)), 0.3 * rng.normal(size=2)
    R, row, some = rng.uniform(1, 3, 4), rng.normal(size=(1, 4)), rng.uniform(0, 0.5, 4)
    x_ref, u = np.linalg.solve(np.eye(2) - A, B @ some + load), cp.Variable(4)
    rules = [B @ u == B @ some, u >= 0, u <= 0.5, row @ u <= row @ some + 0.05]
    cp.Problem(cp.Minimize(R @ cp.square(u)), rules).solve(cp.CLARABEL)

    limits = [box(u_min=0, u_max=0.5), sls.Constraints(None, row, row @ some + 0.05)]
    problem = sls.Problem(5, sls.QuadraticCost(1, R, x_ref=x_ref), limits)
    loop = sls.Loop(sls.TraditionalMPC(sls.AffineSystem(A, B), problem), offset_free=0.5)
    run = sls.simulate(sls.AffineSystem(A, B, load), loop, [0, 0], 60)
    assert np.append(run.x[-1], run.u[-1]) == pytest.approx(np.append(x_ref, u.value), abs=1e-3)


@pytest.mark.parametrize("B", [ROOM.B, np.hstack([ROOM.B, -ROOM.B])])
def test_a_heater_that_is_too_small_stays_fully_on(B):
    room = replace(ROOM, B=B, inputs=None)
    loop = sls.Loop(sls.TraditionalMPC(room, AT_21), offset_free=True)
    run = sls.simulate(replace(room, s=-6 * ROOM.B[:, 0]), loop, [21, 20], 100, d=2)
    assert run.u[15:, 0] == pytest.approx(8) and run.u[15:, 1:] == pytest.approx(0)


def test_a_motor_holds_its_speed_while_its_angle_grows():
    motor = sls.AffineSystem([[1, 0.1], [0, 0.9]], [0.005, 0.1])
    problem = sls.Problem(10, sls.QuadraticCost([0, 1], 0.1, x_ref=[0, 2]))
    loop = sls.Loop(sls.TraditionalMPC(motor, problem), offset_free=True)
    run = sls.simulate(replace(motor, s=-0.5 * motor.B[:, 0]), loop, [0, 0], 100)
    assert run.x[-1, 1] == pytest.approx(2)


# ---- The past


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_motor_whose_angle_alone_is_logged(noise):
    motor = sls.AffineSystem([[1, 0.1], [0, 0.9]], [0.005, 0.1])
    record = sls.record_data(motor, 20, samples=600)
    angle = record.x[:, 0] + noise * np.random.default_rng(0).normal(size=600)
    problem = sls.Problem(20, sls.QuadraticCost(1, 0.01, x_ref=1), box(u_min=-5, u_max=5))
    with warnings.catch_warnings(action="ignore"):
        mpc = sls.DataDrivenSLS(sls.Trajectory(angle, record.u), problem)
        whole = sls.DataDrivenSLS(
            replace(record, x=record.x + (angle - record.x[:, 0])[:, None]),
            replace(problem, cost=sls.QuadraticCost(1, 1)),
        )
    assert mpc.past >= 1 and whole.past == 0
    run = sls.simulate(motor, sls.Loop(mpc), [0, 0], 80, measured=[0])
    assert run.x[50:, 0] == pytest.approx(1, abs=0.05)


def run_on(plant, loop, steps, sensor=lambda y: y):
    """Return the first state of a loop that measures only that."""
    return sls.simulate(plant, lambda x: loop(sensor(x[:1])), np.zeros(plant.n), steps).x[:, 0]


def lag_with(delay):
    """x(t+1) = 0.95 x(t) + 0.1 u(t - delay), with the inputs on their way as further states."""
    A = np.diag([0.95] + [0] * delay) + np.diag([0.1] + [1] * (delay - 1), 1)
    return sls.AffineSystem(A, np.eye(delay + 1)[-1])


def step_test(plant, sensor, seed=0):
    rng = np.random.default_rng(seed)
    inputs = iter(np.repeat(rng.choice([-1.0, 1], 160), 5))
    run = sls.simulate(plant, lambda x: next(inputs), np.zeros(plant.n), 800)
    return sls.Trajectory(sensor(run.x[:, 0]), run.u)


AT_ONE = sls.Problem(20, sls.QuadraticCost(1, 0.1, x_ref=1), box(u_min=-2, u_max=2))


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_loop_whose_horizon_ends_within_the_dead_time_does_not_start(noise):
    plant = lag_with(12)
    log = step_test(plant, lambda y: y + np.random.default_rng(1).normal(0, noise, len(y)))
    with pytest.raises(sls.InvalidInputError, match=r"dead time of 12 steps.*horizon of 26"):
        sls.Loop(build(log, replace(AT_ONE, horizon=12))[0])
    loop = sls.Loop(build(log, replace(AT_ONE, horizon=26))[0], offset_free=True)
    assert run_on(plant, loop, 60)[-1] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("delay", [0, 20])
def test_noise_neither_hides_nor_invents_the_dead_time_of_a_slow_plant(delay):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, 15), 40)
    x = lfilter([0] * (delay + 1) + [0.02], [1, -0.98], u) + rng.normal(0, 0.02, len(u))
    assert abs(build(sls.Trajectory(x, u), AT_ONE, past=40)[0].dead_time - delay) <= 1


@pytest.mark.parametrize("seed", range(2))
def test_a_window_does_not_learn_from_a_coarse_sensor_that_the_input_has_no_effect(seed):
    plant, sensor = lag_with(5), lambda y: y.round(1)
    mpc, _ = build(step_test(plant, sensor, seed), AT_ONE, past=8)
    loop = sls.Loop(mpc, offset_free=True, window=100)
    assert run_on(plant, loop, 400, sensor)[60:] == pytest.approx(1, abs=0.1)  # a sensor's step
