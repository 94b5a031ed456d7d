"""Terminal ingredients, against closed forms, plain simulation and the textbook."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import affine_sls as sls
from known import CASES, PROBLEM, SWING, plant_of, problem_of
from random_laws import feasible_corners

REST = np.array([0.6, 0])


@pytest.mark.parametrize("source", [SWING, sls.record_data(SWING, 1), sls.examples.swing_chain(1)])
def test_the_set_and_the_cost_are_those_of_the_simulated_law(source):
    safe, K = sls.with_terminal_ingredients(source, PROBLEM), sls.lqr_gain(source, [1, 0], 0.01)
    starts = REST + np.random.default_rng(0).uniform(-1, 1, (4000, 2))
    x, kept, cost = starts, True, 0
    for _ in range(100):
        v = (x - REST) @ K.T
        kept &= (np.abs(np.hstack([x, v - 0.004])) <= [1.2, 0.8, 0.5]).all(axis=1)
        cost += (x[:, 0] - 0.6) ** 2 + 0.01 * v[:, 0] ** 2
        x = x @ SWING.A.T + (v - 0.004) @ SWING.B.T + SWING.s
    inside = (starts @ safe.terminal_set.H.T <= safe.terminal_set.h).all(axis=1)
    assert kept.sum() > 100 and np.array_equal(inside, kept)
    assert np.allclose(((starts - REST) @ safe.cost.P * (starts - REST)).sum(axis=1), cost)
    assert len(safe.terminal_set.h) == 8 and np.allclose(safe.cost.u_ref, -0.004)


def test_a_measured_disturbance_does_not_change_the_gain():
    assert np.allclose(sls.lqr_gain(replace(SWING, E=[0, 1]), 1, 1), sls.lqr_gain(SWING, 1, 1))


@pytest.mark.parametrize("horizon", [1, 2, 3, 10])
def test_cost_decreases(horizon):
    safe = sls.with_terminal_ingredients(SWING, replace(PROBLEM, horizon=horizon))
    mpc, rng = sls.ModelBasedSLS(SWING, safe), np.random.default_rng(0)
    # Projecting the feasible set once is quicker than a diagnosis of each infeasible start.
    feasible = ConvexHull(feasible_corners(SWING, safe)).equations
    drawn = rng.uniform([-1.2, -0.8], [1.2, 0.8], (5000, 2))
    starts = [x for x in drawn if (feasible @ [*x, 1] <= 0).all()][:500]
    assert len(starts) == 500
    for x in starts:
        plan = mpc.solve(x)
        value = plan.cost
        for _ in range(20):
            stage = (x[0] - 0.6) ** 2 + 0.01 * (plan.u[0, 0] + 0.004) ** 2
            x = SWING.A @ x + SWING.B @ plan.u[0] + SWING.s
            plan = mpc.solve(x)
            value, before = plan.cost, value
            assert value - before + stage < 1e-8
        assert np.abs(x - REST).max() < 1e-3


def test_the_textbook_case_is_refused_at_once_or_kept_but_not_lost_on_the_way():
    plant, plain = (f(CASES["borrelli_feasibility"]) for f in (plant_of, problem_of))
    safe = sls.with_terminal_ingredients(plant, plain)

    def run(problem, x0, horizon=plain.horizon):
        mpc = sls.ModelBasedSLS(plant, replace(problem, horizon=horizon))
        try:
            return sls.simulate(plant, mpc, x0, 40)
        except sls.InfeasibleError as error:
            return error.run

    assert [len(run(problem, [-4.5, 3]).u) for problem in (plain, safe)] == [2, 0]
    assert 5 < len(run(plain, [-4, 1], horizon=1).u) < 40
    for kept in (run(safe, [-4.5, 2]), run(safe, [-4, 1], horizon=1)):
        assert len(kept.u) == 40 and np.abs(kept.x[-1]).max() < 1e-4


def test_the_robust_set_of_a_scalar_plant():
    # x+ = -x/2 + w in [-1, 2]: the lower bound asks for -x/2 - 0.25 >= -1.
    problem = sls.Problem(1, sls.QuadraticCost(1, 1), sls.Constraints.box(-1, 2))
    safe = sls.with_terminal_ingredients(sls.AffineSystem(1, 1), problem, gain=-1.5, w_max=0.25)
    assert np.allclose(np.sort(safe.terminal_set.h / safe.terminal_set.H[:, 0]), [-1, 1.5])
    assert np.allclose(safe.cost.P, (1 + 1.5**2) / (1 - 0.25))


def test_unbounded_sets_a_given_set_and_spare_inputs():
    plant, cost = sls.AffineSystem(1, [1, 1], s=-3), sls.QuadraticCost(1, [1, 2])
    free = sls.with_terminal_ingredients(plant, sls.Problem(2, cost))
    assert len(free.terminal_set.h) == 0 and np.allclose(free.cost.u_ref, [2, 1])
    half = sls.with_terminal_ingredients(plant, sls.Problem(2, cost, None, sls.Polytope(1, 4)))
    assert np.allclose(half.terminal_set.h / half.terminal_set.H[:, 0], [4])


def swing(x_ref=(0.6, 0), Q=(1, 0), **box):
    return sls.Problem(3, sls.QuadraticCost(Q, 0.01, x_ref=x_ref), sls.Constraints.box(**box))


@pytest.mark.parametrize(
    ("plant", "problem", "options", "message"),
    [
        (SWING, swing([0.6, 0.3]), {}, "no input holds the plant at x_ref"),
        (SWING, swing([5, 0], u_max=0.5), {}, r"on or beyond the upper bound on u\[0\]"),
        (SWING, swing(x_max=0.6), {}, r"on or beyond the upper bound on x\[0\]"),
        (SWING, PROBLEM, {"w_max": 0.0556}, r"terminal set is empty.*bound on u\[0\]"),
        (SWING, PROBLEM, {"w_max": -1}, "w_max must not be negative"),
        (SWING, PROBLEM, {"gain": [1, 1]}, "does not stabilise"),
        (SWING, PROBLEM, {"gain": np.eye(2)}, "gain must have shape"),
        (SWING, replace(PROBLEM, soft=True), {}, "soft constraints"),
        (sls.AffineSystem([[1, 1], [0, 1]], [0, 1]), swing(Q=[0, 1]), {}, "must be detectable"),
        (sls.AffineSystem(np.tri(3).T, [0, 0, 1]), swing(0, [0, 1, 1]), {}, "must be detectable"),
        (sls.AffineSystem([[2, 0], [0, 1]], [0, 1]), swing(0, 1), {}, "not stabilisable"),
        (sls.examples.swing_chain(26), swing(0, 1), {}, "the limit is 50"),
    ],
)
def test_refusals(plant, problem, options, message):
    with pytest.raises(sls.InvalidInputError, match=message):
        sls.with_terminal_ingredients(plant, problem, **options)
