"""Forecasts, limits and prices that change between solves."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import affine_sls as sls
import applied
import random_changes
from applied import OUTDOORS, ROOM, START, STEPS, TARIFF, T
from known import BACKENDS, PROBLEM, SWING, controller, every_backend, every_kind
from random_problems import gap, outside
from solvers import only_the_short_cut

STORE = sls.AffineSystem(1, 1)  # it holds whatever is put in


@pytest.fixture(scope="module", params=[0, 0.001])
def reference_run(request):
    """Return R, and the room's closed loop under plain cvxpy."""
    law, times = applied.room_in_cvxpy(request.param, **applied.ACCURATE), iter(range(STEPS))
    return request.param, sls.simulate(
        ROOM, lambda x: law(x, next(times)), START, STEPS, d=OUTDOORS
    )


@every_backend
@every_kind
def test_the_rooms_bill(kind, backend, reference_run):
    R, expected = reference_run
    # The log's weather is the daily sine, which is far from persistently exciting.
    log = applied.room_log(weather=lambda t: OUTDOORS[t % 24])
    mpc = controller(kind, ROOM, applied.room_problem(R), backend, log)
    run = sls.simulate(ROOM, mpc, START, STEPS, d=OUTDOORS)
    assert np.sum(TARIFF[:STEPS] * run.u) == pytest.approx(38.266 if R else applied.BILL, abs=5e-4)
    assert run.u == pytest.approx(expected.u, abs=1e-5)
    assert run.d[:, 0] == pytest.approx(OUTDOORS[:STEPS])
    # The maps hold the forecast in their affine column.
    forecast_in_s = sls.AffineSystem(ROOM.A, ROOM.B, OUTDOORS[:T, None] @ ROOM.E.T)
    assert kind != "data" or mpc.solve(START, d=OUTDOORS).response.residual(forecast_in_s) < 1e-6


def test_all_of_it_may_come_with_each_solve_and_rebuilds_nothing(reference_run, monkeypatch):
    R, expected = reference_run
    mpc = sls.ModelBasedSLS(ROOM, sls.Problem(T, sls.QuadraticCost(0, R)))

    def solve(t):
        now = {"d": OUTDOORS[t:], "constraints": applied.comfort(t), "u_price": TARIFF[t:, 0]}
        return mpc(expected.x[t], x_ref=t, **now)  # with Q = 0, no reference moves the plan

    solve(0)
    monkeypatch.delattr(np.linalg, "eigh")  # which each set-up needs
    only_the_short_cut(monkeypatch)  # with R = 0 too
    assert np.array([solve(t) for t in range(STEPS)]) == pytest.approx(expected.u, abs=1e-5)


@pytest.mark.filterwarnings("ignore::affine_sls.SLSWarning")
@pytest.mark.parametrize(
    ("family", "seed", "tolerance", "longest_literal"),
    [(random_changes.draw, seed, 1e-7, 5) for seed in range(50)]
    + [(random_changes.draw_priced, seed, 1e-6, 3) for seed in range(40)]
    # These need the scaling of a tiny norm, and a request's size that follows its bounds.
    + [(random_changes.draw_priced, seed, 1e-6, 0) for seed in (68, 119, 608, 951, 1048, 1517)],
)
def test_random_problems(family, seed, tolerance, longest_literal):
    case = family(seed)
    expected = outside(case)
    for backend in BACKENDS if longest_literal >= case.T else ["auto"]:
        assert gap(random_changes.library(case, backend), expected) <= tolerance


@pytest.mark.filterwarnings("ignore::affine_sls.SLSWarning")
@pytest.mark.parametrize("steps", [1, 2])
def test_a_fixed_input_with_a_large_offset_excuses_no_error(steps):
    case = random_changes.draw_priced(1650)
    case.lower[:steps, 2] = case.upper[:steps, 2] = 0
    assert gap(random_changes.library(case, "auto"), outside(case)) <= 1e-6


@pytest.mark.parametrize(("backend", "trials"), [("auto", 20), ("cvxpy", 2)])
@pytest.mark.parametrize("R", [0, 1e-16, 1e-14, 1e-12, 1e-10, 1e-9])
@pytest.mark.parametrize("money", [1, 100])
def test_a_tiny_weight_leaves_the_linear_program(money, R, backend, trials):
    """A tank that loses 0.7 a step. Tied prices leave many optima, and each solve picks one."""
    problem = sls.Problem(4, sls.QuadraticCost(0, R), sls.Constraints.box(0, 4, 0, 1.5))
    tank, sums, rng = replace(STORE, s=-0.7), np.tri(4), np.random.default_rng(0)
    used = sls.TraditionalMPC(tank, problem, backend=backend)
    for _ in range(trials):
        price, x0 = money * rng.choice([1.0, 2.0], 4), rng.uniform(0, 2)
        free = x0 - 0.7 * np.arange(1, 5)
        best = linprog(price, np.vstack([sums, -sums]), np.append(4 - free, free), bounds=(0, 1.5))
        plan = used.solve(x0, u_price=price)
        assert plan.cost == pytest.approx(best.fun, rel=1e-6, abs=1e-6 * money)
        assert plan.x[1:, 0] == pytest.approx(free + sums @ plan.u[:, 0], abs=1e-7)
    fresh = sls.TraditionalMPC(tank, problem, backend=backend).solve(x0, u_price=price)
    assert plan.u == pytest.approx(fresh.u, abs=1e-6)


@every_backend
def test_prices_in_closed_form(backend):
    """With x_1 = x_0 + u, J is u^2 + 3 u + 5 x_0 - 7 x_1, which is least at u = 2."""
    cost = sls.QuadraticCost(0, 1, x_price=[[5], [-7]], u_price=3)
    plan = sls.TraditionalMPC(STORE, sls.Problem(1, cost), backend=backend).solve(1)
    assert (plan.u.item(), plan.cost) == pytest.approx((2, -6))
    assert cost.evaluate(plan.x, plan.u) == pytest.approx(-6)


@every_backend
@pytest.mark.parametrize("money", [1e-9, 1, 1e9])
@pytest.mark.parametrize("energy", [1e-6, 1, 1e6])
def test_an_empty_store_buys_low_and_sells_high_in_any_units(energy, money, backend):
    """Nothing but the prices says how large the plan is, and they come with the solve."""
    box = sls.Constraints.box(0, 3 * energy, -2 * energy, 2 * energy)
    mpc = sls.TraditionalMPC(STORE, sls.Problem(4, sls.QuadraticCost(0, 0), box), backend=backend)
    plan = mpc.solve(0, u_price=np.array([1, 2, 6, 5]) * money / energy)
    assert plan.u.ravel() / energy == pytest.approx([2, 1, -2, -1], abs=1e-6)
    assert plan.cost / money == pytest.approx(-13)


@every_backend
def test_prices_that_reward_without_end_are_named(backend):
    mpc = sls.TraditionalMPC(STORE, sls.Problem(3, sls.QuadraticCost(0, 0)), backend=backend)
    with pytest.raises(sls.SolverError, match=r"unbounded.*u_price"):
        mpc(1, u_price=1, constraints=sls.Constraints.box(u_max=1))


@every_backend
def test_inputs_keep_their_moving_limits_exactly(backend):
    box = sls.Constraints.box(u_min=0, u_max=[[0.1], [0], [0.3], [0.7], [0.7], [0.2]])
    mpc = sls.ModelBasedSLS(
        STORE, sls.Problem(4, sls.QuadraticCost(1, 0, x_ref=9), box), backend=backend
    )
    for t, limits in [(0, [0.1, 0, 0.3, 0.7]), (2, [0.3, 0.7, 0.7, 0.2])]:
        u = mpc.solve(0, t=t).u.ravel()
        assert u == pytest.approx(limits) and (u <= limits).all() and (u >= 0).all()


@every_backend
def test_new_constraints_hold_for_one_solve(backend):
    mpc = sls.TraditionalMPC(SWING, PROBLEM, backend=backend)
    slow = sls.Constraints.box(du_min=-0.1, du_max=0.1)
    history = sls.Trajectory([[0, 0]], [-0.2])
    assert mpc([0, 0], constraints=slow, history=history) == pytest.approx(-0.1)
    assert mpc([0, 0], constraints=sls.Constraints(None, [[2]], [0.2])) == pytest.approx(0.1)
    assert mpc([0, 0], constraints=sls.Constraints(None, [[1]], [0.2])) == pytest.approx(0.2)
    assert mpc([0, 0], constraints=[]) == pytest.approx(0.5)
    assert mpc([0, 0]) == pytest.approx(0.5)


@every_backend
def test_the_limit_at_fault_is_named_with_its_step(backend):
    mpc = sls.TraditionalMPC(STORE, sls.Problem(5, sls.QuadraticCost(1, 1)), backend=backend)
    rising = sls.Constraints.box(x_min=[[0], [0], [0], [7], [0], [0]])
    both = [sls.Constraints.box(x_min=-1, u_max=2), rising]
    with pytest.raises(sls.InfeasibleError, match=r"lower bound on x\[0\] at step 3") as error:
        mpc(0, constraints=both)
    assert error.value.violation == pytest.approx(1)
    with pytest.raises(sls.InfeasibleError, match="x0 itself violates the lower bound"):
        mpc(-0.5, constraints=rising)


@every_backend
@pytest.mark.parametrize("soft", [0.3, True])
@pytest.mark.parametrize("money", [1, 1e6])
def test_a_cold_room_with_soft_limits(money, soft, backend):
    """With a price, comfort is traded against the bill. With True it comes first."""
    t, x0, fine = 7, [12, 12], 1e4 if soft is True else soft
    x, u, slack = cp.Variable((T + 1, 2)), cp.Variable((T, 1)), cp.Variable(T, nonneg=True)
    rules = [x[0] == x0, u >= 0, u <= 8, x[1:, 0] >= applied.COMFORT[t + 1 : t + T + 1] - slack]
    rules += [x[1:] == x[:-1] @ ROOM.A.T + u @ ROOM.B.T + OUTDOORS[t : t + T, None] @ ROOM.E.T]
    bill = TARIFF[t : t + T, 0] @ u[:, 0]
    cp.Problem(cp.Minimize(bill + fine * cp.sum(slack)), rules).solve(cp.HIGHS)

    cost = sls.QuadraticCost(0, 0, u_price=money * TARIFF)
    problem = sls.Problem(T, cost, applied.comfort(), soft=soft is True or money * soft)
    plan = sls.TraditionalMPC(ROOM, problem, backend=backend).solve(x0, t=t, d=OUTDOORS[t:])
    assert plan.cost / money == pytest.approx(bill.value, rel=1e-5)
    assert plan.violation == pytest.approx(max(16 - 12, slack.value.max()), abs=1e-5)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_huge_numbers_give_the_right_input_or_none():
    mpc = sls.TraditionalMPC(sls.AffineSystem(0, 1, E=1), sls.Problem(2, sls.QuadraticCost(1, 1)))
    assert mpc(0, d=1e40) == pytest.approx(-5e39)
    with pytest.raises(sls.SLSError):
        mpc(1, d=0, plant=sls.AffineSystem(1e200, 1, E=1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"d": None}, "d is missing"),
        ({"d": OUTDOORS[:23]}, "d is too short: it has 23 rows, and needs 24"),
        ({"d": [[2.0]]}, "d is too short"),
        ({"d": np.ones((24, 2))}, r"d must have shape \(1,\) or \(steps, 1\)"),
        ({"d": np.full(24, np.nan)}, "d has NaN"),
        ({"u_price": [1, 2]}, "u_price is too short: it has 2 rows"),
        ({"u_price": np.nan}, "u_price has NaN"),
        ({"x_price": np.ones((25, 3))}, "x_price must have shape"),
        ({"constraints": "warm"}, "constraints must be of type Constraints"),
        ({"constraints": sls.Constraints.box(np.zeros((25, 3)))}, "x_min must"),
        ({"constraints": sls.Constraints([[1, 0, 0]], None, 1)}, "Hx has 3"),
        ({"plant": SWING}, "plant has 0 disturbances, where 1"),
        ({"plant": applied.room_log()}, "plant must be of type AffineSystem"),
        ({"plant": replace(ROOM, s=np.zeros((5, 2)))}, "plant is time-varying and covers 5"),
        ({"x0": np.array([np.nan, 0])}, "x0 has NaN"),
    ],
)
def test_a_bad_argument_is_named_and_changes_nothing(changes, message):
    mpc = sls.ModelBasedSLS(ROOM, applied.room_problem())
    expected = mpc.solve(START, d=OUTDOORS).u
    with pytest.raises(sls.InvalidInputError, match=message):
        mpc.solve(**{"x0": START, "d": OUTDOORS} | changes)
    assert mpc.solve(START, d=OUTDOORS).u == pytest.approx(expected, abs=1e-7)


def test_a_column_is_still_a_vector():
    for constraints in (
        sls.Constraints.box(x_max=[[1], [2]], x_min=[-np.inf, -np.inf]),
        sls.Constraints(np.eye(2), None, [[1], [2]]),
    ):
        assert constraints.matrices(2, 1)[2].tolist() == [1, 2]
        sls.RobustSLS(SWING, replace(PROBLEM, constraints=constraints), 0)  # nothing varies


EXTENSIONS = {
    "RobustSLS": lambda plant, problem: sls.RobustSLS(plant, problem, 0.01),
    "DistributedSLS": lambda plant, problem: sls.DistributedSLS(plant, problem, [([0, 1], [0])]),
    "explicit_law": lambda plant, problem: sls.explicit_law(plant, replace(problem, horizon=1)),
    "with_terminal_ingredients": sls.with_terminal_ingredients,
}


@pytest.mark.parametrize("who", EXTENSIONS)
def test_the_extensions_refuse_by_name(who):
    make, box = EXTENSIONS[who], sls.Constraints.box(u_max=[[1], [2]])
    for plant, problem, feature in [
        (replace(SWING, E=[0, 1]), PROBLEM, "measured disturbances"),
        (SWING, replace(PROBLEM, cost=sls.NormCost(1, 1)), "a NormCost"),
        (SWING, replace(PROBLEM, soft=True), "soft constraints"),
        (SWING, replace(PROBLEM, cost=replace(PROBLEM.cost, S=1)), ".* input changes"),
        (SWING, replace(PROBLEM, constraints=box), "limits that vary with time"),
        (SWING, replace(PROBLEM, cost=replace(PROBLEM.cost, u_price=1)), "the prices"),
    ]:
        with pytest.raises(sls.InvalidInputError, match=f"{who} does not support {feature}"):
            make(plant, problem)
    with pytest.raises(sls.InvalidInputError, match="time-varying"):
        make(replace(SWING, s=np.zeros((20, 2))), PROBLEM)
    made = make(SWING, PROBLEM)
    if not isinstance(made, sls.Problem):
        for changes in [{"d": 1}, {"constraints": box}, {"u_price": 1}, {"plant": SWING}]:
            with pytest.raises(sls.InvalidInputError, match=f"{who} does not support"):
                made([0, 0], **changes)
        for options in [{"offset_free": True}, {"window": 20}]:
            with pytest.raises(sls.InvalidInputError, match=f"{who} does not support"):
                sls.Loop(made, **options)
        assert sls.Loop(made)([0, 0]) == pytest.approx(made([0, 0]), abs=1e-4)


def test_prices_alone_with_a_fine_that_is_not_paid():
    """The cost apart from the bill is then zero, or a hair below it."""
    box = sls.Constraints.box([15, -np.inf], [24, np.inf], 0, 10)
    problem = sls.Problem(2, sls.QuadraticCost(0, 0, u_price=0.3), box, soft=5)
    plan = sls.ModelBasedSLS(ROOM, problem).solve([16, 17], d=5)
    assert plan.u == pytest.approx(0, abs=1e-6)  # unheated, the air stays above 15
