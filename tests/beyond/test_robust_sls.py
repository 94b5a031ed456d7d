"""Robust SLS, against a program over all vertex sequences, and against the plant itself."""

import pickle
from dataclasses import replace
from itertools import product

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import affine_sls as sls
from disturbed import excess
from known import PROBLEM, SWING, in_units

ROUTES = list(product([False, True], ["auto", "cvxpy"]))
every_route = pytest.mark.parametrize(("from_data", "backend"), ROUTES)


def vertices(horizon, w_max):
    return np.reshape(list(product([-1, 1], repeat=2 * horizon)), (-1, horizon, 2)) * w_max


@every_route
@pytest.mark.parametrize(("unit", "offset"), [([1, 1, 1], 0), ([1e3, 1e-3, 1], [1e5, 0, 1e5])])
def test_the_cost_at_the_origin_in_any_units(from_data, backend, unit, offset):
    (dx, du), (x0, u0) = np.split(np.array(unit), [2]), np.split(np.zeros(3) + offset, [2])
    plant, problem = in_units(SWING, PROBLEM, np.array(unit), offset)
    record = sls.record_data(SWING, 10)
    source = sls.Trajectory(x0 + dx * record.x, u0 + du * record.u) if from_data else plant
    gain = sls.lqr_gain(source, problem.cost.Q, 0.3 / du**2)
    safe = sls.with_terminal_ingredients(source, problem, gain=gain, w_max=0.09 * dx)
    plan = sls.RobustSLS(source, safe, 0.09 * dx, backend=backend).solve(x0)
    assert plan.cost == pytest.approx(1.11222, abs=5e-6) and len(safe.terminal_set.h) == 12
    run = sls.simulate(plant, plan.response.policy(), x0, 10, np.tile(0.09 * dx, (10, 1)))
    assert abs(excess(sls.Trajectory((run.x - x0) / dx, (run.u - u0) / du))) < 1e-5


def test_an_offset_on_a_state_without_a_weight_changes_no_input():
    def inputs(offset):
        plant = sls.AffineSystem([[0.9, 0.1], [0, 0.5]], [0, 1], [-0.1 * offset, 0.5 * offset])
        box = sls.Constraints.box([-1, offset - 2], [1, offset + 2], 0, 1)
        problem = sls.Problem(5, sls.QuadraticCost([1, 0], 1, x_ref=[0, offset]), box)
        return sls.RobustSLS(plant, problem, [0, 0.1]).solve([0, offset]).u

    assert inputs(1e5) == pytest.approx(inputs(0), abs=1e-5)


@pytest.mark.parametrize("x0", [[0, 0], [0.55, 0]])  # by PIQP, and by the short cut
def test_vertex_sequences(x0):
    plan = sls.RobustSLS(SWING, replace(PROBLEM, horizon=4), 0.09).solve(
        reused := np.array(x0, float)
    )
    reused[:] = 1
    assert plan.response.trajectory(x0).x == pytest.approx(plan.x)
    policy = plan.response.policy()
    runs = [sls.simulate(SWING, policy, x0, 4, w) for w in vertices(4, 0.09)]
    assert max(map(excess, runs)) < 1e-8 and plan.response.residual(SWING) < 1e-8
    if x0 == [0, 0]:
        assert plan.x[:, 1].max() < 0.72
        assert max(run.x[:, 1].max() for run in runs) == pytest.approx(0.8, abs=1e-8)


@every_route
@pytest.mark.parametrize(
    ("w_max", "h2"), [([0.05, 0.1], 0), ([0, 0.1], 2), ([1e-6, 0.1], 1), (0, 1)]
)
@pytest.mark.filterwarnings("ignore:x_ref violates")  # so that the terminal set is active
def test_against_a_program_over_all_vertex_sequences(from_data, backend, w_max, h2):
    T, x0, Q = 3, np.array([0.1, 0.3]), np.array([[1, 0.2], [0.2, 0.1]])
    Hx, Hu, h = [[0, 1], [0.5, 1], [0, 0], [0, 0]], [[0], [1], [1], [-1]], [0.6, 0.75, 0.4, 0.3]
    cost, last = sls.QuadraticCost(Q, 0.1, x_ref=[1, 0]), sls.Polytope([1, 1], 0.95)
    problem = sls.Problem(T, cost, sls.Constraints(Hx, Hu, h), last)
    # Row 0 is the nominal run. Vertices have three times the variance of the uniform law.
    w = np.concatenate([np.zeros((1, T, 2)), vertices(T, np.array(w_max))])
    x, rules, J = np.tile(x0, (len(w), 1)), [], 0
    for t in range(T + 1):
        seen = np.column_stack([np.ones(len(w)), w[:, :t].reshape(len(w), -1)])
        u = seen @ cp.Variable((seen.shape[1], 1))
        rules.append(x @ np.transpose(Hx) + u @ np.transpose(Hu) <= np.tile(h, (len(w), 1)))
        error = (x - np.tile([1, 0], (len(w), 1))) @ np.linalg.cholesky(Q)
        J += cp.sum(cp.square(cp.hstack([error, (t < T) * 0.1**0.5 * u])), axis=1)
        if t < T:
            x = x @ SWING.A.T + u @ SWING.B.T + (SWING.s + w[:, t])
    total = (1 - h2 / 3) * J[0] + h2 / 3 * cp.mean(J[1:])
    best = cp.Problem(cp.Minimize(total), [*rules, x @ np.ones(2) <= 0.95]).solve(cp.CLARABEL)
    source = sls.record_data(SWING, T) if from_data else SWING
    plan = sls.RobustSLS(source, problem, w_max, h2=h2, backend=backend).solve(x0)
    assert plan.cost + plan.penalty == pytest.approx(best, abs=1e-6)
    assert plan.response.residual(SWING) < 1e-6
    assert np.allclose(plan.response.trajectory(x0).x, plan.x)


def test_without_constraints_the_h2_policy_is_the_regulator():
    problem = sls.Problem(4, sls.QuadraticCost(Q=1, R=2, P=2))  # P solves the Riccati equation
    plan = sls.RobustSLS(sls.AffineSystem(1, 1), problem, 0.3, h2=1).solve(1)
    assert np.allclose(np.diag(plan.response.policy().K)[1:4], -0.5)
    assert (plan.cost, plan.penalty) == pytest.approx((2, 4 * 2 * 0.3**2 / 3))


@pytest.mark.parametrize("x0", [[0, 0], [0.3, 0]])
def test_a_reference_passed_to_an_unpickled_controller(x0):
    moved = replace(PROBLEM, cost=sls.QuadraticCost([1, 0], 0.01, x_ref=[0.35, 0]))
    copy = pickle.loads(pickle.dumps(sls.RobustSLS(SWING, PROBLEM, 0.05)))
    plan = copy.solve(x0, x_ref=[0.35, 0])
    literal = sls.RobustSLS(SWING, moved, 0.05, backend="cvxpy").solve(x0)
    assert np.allclose(plan.u, literal.u, atol=1e-6)


@pytest.mark.parametrize("backend", ["auto", "cvxpy"])
def test_an_infeasible_plan_names_the_constraint(backend):
    with pytest.raises(sls.InfeasibleError, match=r"upper bound on x\[0\].*w_max") as caught:
        sls.RobustSLS(SWING, PROBLEM, 0.09, backend=backend).solve([1.1, 0.3])
    assert (caught.value.step, caught.value.violation) == pytest.approx((1, 1.16 + 0.09 - 1.2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"w_max": [0.1, -0.1]}, "w_max must not be negative"),
        ({"w_max": [1, 2, 3]}, "w_max has 3 entries"),
        ({"w_max": np.inf}, "w_max has inf"),
        ({"h2": -1}, "h2 must not be negative"),
        ({"backend": "piqp"}, "backend must be one of"),
        ({"problem": replace(PROBLEM, horizon=500)}, "size of the robust program"),
        ({"plant": sls.record_data(SWING, 1)}, "do not determine the plant"),
    ],
)
def test_refusals(change, message):
    with pytest.raises((sls.InvalidInputError, sls.DataError), match=message):
        sls.RobustSLS(**{"plant": SWING, "problem": PROBLEM, "w_max": 0.09} | change)


def test_a_labelled_bound_is_read_by_name():
    plant = sls.AffineSystem(0.5 * np.eye(2), np.eye(2), states=["a", "b"])
    w_max = pd.Series({"b": 0.01, "a": 0.2})
    limits = sls.Constraints.box(x_min=-1, x_max=1)
    with pytest.warns(sls.SLSWarning, match="x_ref violates"):
        beyond = sls.Problem(1, sls.QuadraticCost(1, 0, x_ref=2), limits)
        assert sls.RobustSLS(plant, beyond, w_max).solve([0, 0]).x[1] == pytest.approx([0.8, 0.99])

    inside = sls.Problem(1, sls.QuadraticCost(1, 1), limits)
    with pytest.raises(sls.InvalidInputError, match=r"can break .*\(a\)"):
        sls.with_terminal_ingredients(plant, inside, w_max=5 * w_max)
