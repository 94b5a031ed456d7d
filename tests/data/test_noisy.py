"""Data that are noisy, or that lack a state."""

import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import affine_sls as sls
from known import BACKENDS, COST_AT_ORIGIN, STATED, SWING

METHODS = ["one-step", "multi-step"]
pytestmark = pytest.mark.filterwarnings("ignore::affine_sls.SLSWarning")


def noisy(size, seed=0, samples=100):
    data = sls.record_data(SWING, 10, samples=samples, seed=seed)
    noise = np.random.default_rng([seed, 1]).normal(size=data.x.shape)
    return replace(data, x=data.x + size * noise)


def closed_loop(mpc):
    run = sls.simulate(SWING, mpc, [0, 0], 15)
    return run, STATED.cost.evaluate(run.x, run.u)


@pytest.mark.parametrize("size", [1e-4, 1e-3, 1e-2])
def test_noisy_default(size):
    """Within 2% of the model-based cost, on each of 50 seeds."""
    for seed in range(50):
        run, cost = closed_loop(sls.DataDrivenSLS(noisy(size, seed), STATED))
        assert cost < 1.02 * COST_AT_ORIGIN and np.abs(run.u).max() <= 0.5, seed
        assert (np.abs(run.x) - [1.2, 0.8]).max() < 3 * size, seed


def test_it_says_what_it_did_and_softens_the_state_bounds():
    exact = noisy(0)
    with pytest.warns(
        sls.SLSWarning, match=r'method="\w+-step".*10 steps ahead is .* rad in θ.*soft'
    ):
        mpc = sls.DataDrivenSLS(replace(exact, x=exact.x.round(5)), STATED)
    plan = pickle.loads(pickle.dumps(mpc)).solve([1.3, 0])
    assert plan.violation == pytest.approx(0.1, abs=1e-3) and np.abs(plan.u).max() <= 0.5
    assert plan.response.residual(SWING) < 1e-3
    with pytest.warns(sls.SLSWarning, match=r"the loop cannot meet the upper bound on x\[0\]"):
        sls.Loop(mpc)([1.3, 0])
    with pytest.raises(sls.InfeasibleError):
        sls.DataDrivenSLS(noisy(1e-3), replace(STATED, soft=False))([1.3, 0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["auto", "projection", "unregularised"])
def test_exact_data_stay_exact(method):
    mpc = sls.DataDrivenSLS(noisy(0), STATED, method=method, past="auto")
    assert (mpc.method, mpc.past) == ("exact", 0)
    assert mpc.solve([0, 0]).cost == pytest.approx(COST_AT_ORIGIN)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("p", [None, 1])
def test_the_projection_regulariser_as_published(p, backend):
    """The program in g, with the penalty |(I - Pi) g|^2 of Dörfler, Coulson and Markovsky."""
    data, x0, weight = noisy(0.05), [0.3, 0.1], 0.02
    X, U = sls.hankel_matrix(data.x, 6), sls.hankel_matrix(data.u, 6)[:-1]
    D, g = np.vstack([X[:2], U, np.ones(95)]), cp.Variable(95)
    size = cp.norm1 if p else cp.sum_squares
    J = size(X[::2] @ g - 0.6) + 0.1 * size(U @ g)
    penalty = weight * 95 * cp.sum_squares(g - np.linalg.pinv(D) @ D @ g)
    cp.Problem(cp.Minimize(J + penalty), [X[:2] @ g == x0, cp.sum(g) == 1]).solve(cp.CLARABEL)
    parts = {"Q": [1, 0], "R": 0.1, "x_ref": [0.6, 0]}
    problem = sls.Problem(5, sls.NormCost(**parts) if p else sls.QuadraticCost(**parts))
    mpc = sls.DataDrivenSLS(
        data, problem, method="projection", regularisation=weight, backend=backend
    )
    plan = mpc.solve(x0)
    assert [plan.cost, plan.penalty] == pytest.approx([J.value, penalty.value], abs=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_least_squares_predictors(backend):
    data, x0 = noisy(0.05), np.array([0.3, 0.1])
    X, U = sls.hankel_matrix(data.x, 11), sls.hankel_matrix(data.u, 11)
    plan = sls.DataDrivenSLS(data, STATED, method="multi-step", backend=backend).solve(x0)
    rule = X[8:10] @ np.linalg.pinv(np.vstack([X[:2], U[:4], np.ones(90)]))
    assert plan.x[4] == pytest.approx(rule @ [*x0, *plan.u[:4, 0], 1], abs=1e-7)
    plan = sls.DataDrivenSLS(data, STATED, method="one-step", backend=backend).solve(x0)
    rule = np.linalg.lstsq(np.column_stack([data.x, data.u, np.ones(100)])[:-1], data.x[1:])[0]
    assert plan.x[4] == pytest.approx([*plan.x[3], *plan.u[3], 1] @ rule, abs=1e-7)


def test_the_unregularised_program_believes_anything():
    mpc = sls.DataDrivenSLS(noisy(1e-4), STATED, method="unregularised")
    assert mpc.solve([0, 0]).cost == pytest.approx(0.6**2)
    assert closed_loop(mpc)[1] > 1.5 * COST_AT_ORIGIN


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("past", [1, 3, "auto"])
def test_past_samples_stand_in_for_a_hidden_state(past, backend):
    whole, cost = noisy(0), sls.QuadraticCost(1, 0.01, x_ref=0.6)
    box, rest = sls.Constraints.box(u_min=-0.5, u_max=0.5), -0.1  # this input holds the origin
    angles = sls.Trajectory(whole.x[:, 0], whole.u)
    mpc = sls.DataDrivenSLS(
        angles, sls.Problem(10, cost, box, u_init=rest), past=past, backend=backend
    )
    informed = sls.TraditionalMPC(SWING, sls.Problem(10, replace(cost, Q=[1, 0], P=[1, 0]), box))
    run = sls.simulate(SWING, mpc, [0, 0], 15, measured=[0])
    assert run.u == pytest.approx(sls.simulate(SWING, informed, [0, 0], 15).u, abs=1e-6)
    assert (mpc.method, mpc.past) == ("exact", 1 if past == "auto" else past)

    plan = mpc.solve(run.x[5, 0], history=sls.Trajectory(run.x[:6, 0], run.u[:5]))
    state = np.append(np.column_stack([run.x[:5, 0], run.u[:5]])[5 - mpc.past :], run.x[5, 0])
    assert plan.response.trajectory(state).x[:, -1] == pytest.approx(plan.x[:, 0])
    state[-1] += 0.1
    state[0] += 0.1 * (past == 1)
    assert plan.response.trajectory(state).x[0] == pytest.approx(state)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"past": -1}, sls.InvalidInputError, "past must be"),
        ({"past": 40}, sls.DataError, "takes at least 184 samples"),
        ({"past": 2, "method": "exact"}, sls.DataError, "no noise-free"),
        ({"regularisation": 1}, sls.InvalidInputError, 'method="projection"'),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        sls.DataDrivenSLS(noisy(1e-3), STATED, **options)


def test_a_chosen_past_is_one_that_the_method_can_afford():
    """With a past of 3, the Hankel matrix of 30 samples has 17 columns, and needs 19."""
    data = noisy(0.01, samples=30)
    angles, problem = sls.Trajectory(data.x[:, 0], data.u), sls.Problem(10, sls.QuadraticCost(1, 1))
    pasts = [sls.DataDrivenSLS(angles, problem, method=m, past="auto").past for m in METHODS]
    assert pasts[0] > 2 >= pasts[1]


def test_the_last_30_percent_are_not_seen():
    data = noisy(1e-2, samples=200)
    x = data.x.copy()
    x[140:] = np.random.default_rng(0).normal(size=(60, 2))
    before, after = sls.assess(data, 10), sls.assess(replace(data, x=x), 10)
    assert (before.method, before.past) == (after.method, after.past)
    assert before.prediction_rmse < 0.05 and after.prediction_rmse > 0.9
    assert before.hold_rmse == pytest.approx(
        np.sqrt(np.mean((data.x[150:] - data.x[140:190]) ** 2))
    )
