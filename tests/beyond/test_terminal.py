"""Terminal ingredients, against closed forms and plain simulation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import affine_sls as sls
from known import PROBLEM, SWING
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
        (sls.AffineSystem([[1, 1], [0, 1]], [0, 1]), swing(Q=[0, 1]), {}, "must be detectable"),
        (sls.AffineSystem(np.tri(3).T, [0, 0, 1]), swing(0, [0, 1, 1]), {}, "must be detectable"),
        (sls.AffineSystem([[2, 0], [0, 1]], [0, 1]), swing(0, 1), {}, "not stabilisable"),
        (sls.examples.swing_chain(26), swing(0, 1), {}, "the limit is 50"),
    ],
)
def test_refusals(plant, problem, options, message):
    with pytest.raises(sls.InvalidInputError, match=message):
        sls.with_terminal_ingredients(plant, problem, **options)
