"""A bound that is never reached changes nothing, and neither does a change of units."""

import json
from dataclasses import replace

import numpy as np
import pytest

import affine_sls as sls
import random_problems as rp
from known import BACKENDS, FOLDER, SWING, controller, every_backend, every_kind

COST = sls.QuadraticCost([1, 0], 0.01, x_ref=[0.6, 0])
FAR = [1e3, 1e6, 9999999, 1e8, 1e15]
every_far = pytest.mark.parametrize("far", FAR)


def swing(x_min=None, x_max=None, u_max=0.5, cost=COST, **options):
    return sls.Problem(10, cost, sls.Constraints.box(x_min, x_max, -u_max, u_max), **options)


@pytest.mark.filterwarnings("ignore::affine_sls.SLSWarning")  # many references are out of reach
@pytest.mark.parametrize("family", [rp.draw, rp.draw_stiff])
@pytest.mark.parametrize("seed", range(100, 125))
def test_random_problems(seed, family):
    case = family(seed)
    expected, signals = rp.solved_outside(case)
    for variant in (rp.with_far_bounds(case, signals), rp.in_other_units(case)):
        for backend in BACKENDS if case.T <= 5 else ["auto"]:
            assert rp.gap(rp.library(variant, backend), expected) <= 1e-6


@every_backend
@every_kind
@pytest.mark.parametrize("far", [*FAR, 1e20])
def test_a_stand_in_for_no_bound(far, kind, backend):
    plan = controller(kind, SWING, swing(-far, far), backend).solve([0, 0])
    assert plan.u[0] == pytest.approx(0.5)
    assert plan.cost == pytest.approx(1.02673, abs=5e-6)


@every_backend
@every_far
def test_a_far_bound_lends_no_tolerance_to_a_near_one(far, backend):
    mpc = sls.TraditionalMPC(SWING, swing(-far, [1, far]), backend=backend)
    # No input moves the next angle, which is x0[0] + 0.2 x0[1].
    for x0, violation in [([0.99, 0.3], 0.05), ([0.98, 0.1 + 1e-5], 2e-6), ([1 + 1e-6, -1], 1e-6)]:
        with pytest.raises(sls.InfeasibleError, match=r"upper bound on x\[0\]") as error:
            mpc.solve(x0)
        assert error.value.violation == pytest.approx(violation, rel=1e-3)
    assert mpc.solve([0.98, 0.1 + 1e-7]).violation < 1e-7


@every_backend
@pytest.mark.parametrize("p", [None, 1, 2])
def test_a_far_bound_does_not_pick_among_equal_plans(p, backend):
    """With R = 0 the last input is free, and a barrier would push it away from any bound."""
    cost = sls.NormCost([1, 0], 0, x_ref=[0.6, 0], p=p) if p else replace(COST, R=0)
    free, bounded = (
        sls.TraditionalMPC(SWING, sls.Problem(3, cost, limits), backend=backend).solve([0, 0])
        for limits in (None, sls.Constraints.box(u_max=1e7))
    )
    assert bounded.u == pytest.approx(free.u, abs=1e-5)


@every_backend
def test_a_far_bound_holds_once_it_is_reached(backend):
    """x+ = x + u / 1e6 must reach 1, and one step would take an input of 1e6."""
    problem = sls.Problem(2, sls.NormCost(1, 1e-9, x_ref=1), sls.Constraints.box(u_max=7e5))
    plan = sls.TraditionalMPC(sls.AffineSystem(1, 1e-6), problem, backend=backend).solve(0)
    assert plan.u.ravel() == pytest.approx([7e5, 3e5])
    # An unstable state that nothing holds back runs into its bound.
    runaway = sls.Problem(30, sls.QuadraticCost(1, 1), sls.Constraints.box(None, 1e5, 0, 0))
    with pytest.raises(sls.InfeasibleError, match="at step 17") as error:
        sls.TraditionalMPC(sls.AffineSystem(2, 1), runaway, backend=backend).solve(1)
    assert error.value.violation == pytest.approx(2**17 - 1e5)


def free_and_bounded(far, angle=np.inf, horizon=10, **options):
    """Return the problem with a bound on the angle alone, and with all others `far` off."""
    both = swing(None, [angle, np.inf], **options), swing(-far, [min(angle, far), far], **options)
    return [replace(problem, horizon=horizon) for problem in both]


@every_far
@pytest.mark.parametrize("soft", [True, 3.0])
def test_soft_constraints(soft, far):
    problems = free_and_bounded(far, angle=1, soft=soft)
    near, both = (sls.TraditionalMPC(SWING, problem).solve([0.99, 0.7]) for problem in problems)
    assert near.violation > 0.1
    assert both.u == pytest.approx(near.u, abs=1e-6)
    assert both.penalty == pytest.approx(near.penalty)


@every_far
@pytest.mark.parametrize("method", ["one-step", "projection"])
@pytest.mark.filterwarnings("ignore:The data are noisy")
def test_noisy_data(method, far):
    exact = sls.record_data(SWING, 10, samples=200)
    data = sls.Trajectory(exact.x + np.random.default_rng(0).normal(0, 0.01, (200, 2)), exact.u)
    free, bounded = (sls.DataDrivenSLS(data, p, method=method) for p in free_and_bounded(far))
    assert bounded.solve([0, 0]).cost == pytest.approx(free.solve([0, 0]).cost, rel=1e-6)


@every_backend
@every_far
def test_robust(far, backend):
    problems = free_and_bounded(far, angle=0.6, horizon=4)
    free, bounded = (sls.RobustSLS(SWING, p, 0.05, backend=backend).solve([0, 0]) for p in problems)
    assert free.x[:, 0].max() < 0.55 + 1e-7
    assert bounded.cost == pytest.approx(free.cost, rel=1e-6)


@every_far
def test_distributed(far):
    plant, problem, nodes = sls.examples.swing_grid(1, 3, R=0.01)
    problem = replace(problem, constraints=sls.Constraints.box(-far, far, -0.5, 0.5))
    plan = sls.DistributedSLS(plant, problem, nodes).solve(np.zeros(6))
    assert plan.u[0] == pytest.approx(0.5, abs=1e-5)
    assert plan.cost == pytest.approx(3 * 1.02673, abs=2e-5)  # started alike, each is on its own


@every_far
def test_explicit_and_local_laws(far):
    free, bounded = free_and_bounded(far, horizon=3)
    within = sls.Polytope.box([-2, -2], [2, 2])
    laws = [sls.explicit_law(SWING, problem, within=within) for problem in (free, bounded)]
    assert len(laws[0].regions) == len(laws[1].regions) > 5
    whole, online = sls.explicit_law(SWING, bounded), sls.TraditionalMPC(SWING, free)
    for x0 in np.random.default_rng(0).uniform(-1, 1, (10, 2)):
        region = sls.local_law(SWING, bounded, x0)
        for u in (laws[1](x0), whole(x0), region.gain @ x0 + region.offset):
            assert u == pytest.approx(online(x0), abs=1e-8)


@every_far
@pytest.mark.parametrize("w_max", [0, 0.01])
def test_terminal_sets(w_max, far):
    problems = free_and_bounded(far, angle=0.7)
    free, bounded = (sls.with_terminal_ingredients(SWING, p, w_max=w_max) for p in problems)
    assert pytest.approx(free.cost.P) == bounded.cost.P
    facets = [
        sorted((safe.terminal_set.H / safe.terminal_set.h[:, None]).round(6).tolist())
        for safe in (free, bounded)
    ]
    assert facets[0] == facets[1]


@every_backend
@pytest.mark.parametrize("kind", ["traditional", "model"])
def test_a_stiff_plant(kind, backend):
    case = json.loads((FOLDER / "stiff.json").read_text())
    bounds = [
        [side * np.inf if value is None else value for value in case[name]]
        for name, side in [("x_min", -1), ("x_max", 1), ("u_min", -1), ("u_max", 1)]
    ]
    plant = sls.AffineSystem(case["A"], case["B"], case["s"])
    cost = sls.QuadraticCost(case["Q"], case["R"], case["P"], case["x_ref"])
    problem = sls.Problem(case["horizon"], cost, sls.Constraints.box(*bounds))
    plan = controller(kind, plant, problem, backend).solve(case["x0"])
    assert plan.u[0] == pytest.approx([-0.0457, 0.0393], abs=5e-5)
    assert plan.x[1] == pytest.approx(plant.step(case["x0"], plan.u[0]), abs=1e-7)


@every_backend
@pytest.mark.parametrize("p", [None, 1, 2])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("weights_too", [False, True])
def test_a_loop_that_rides_its_bounds_in_any_units(weights_too, unit, p, backend):
    """It ends on the bound on the angle, and on the bound of 0 on the frequency."""

    def run(unit, weight):
        plant = sls.AffineSystem(SWING.A, SWING.B, unit * SWING.s)
        parts = [weight, 0], 0.01 * weight, None, [0.6 * unit, 0]
        cost = sls.NormCost(*parts, p=p) if p else sls.QuadraticCost(*parts)
        problem = swing(0, [0.6 * unit, 0.8 * unit], 0.5 * unit, cost)
        mpc = sls.TraditionalMPC(plant, problem, backend=backend)
        with pytest.raises(sls.InfeasibleError):
            mpc([0.3 * unit, -1e-5 * unit])
        return sls.simulate(plant, mpc, [0, 0], 12).x / unit

    weight = unit ** -(1 if p else 2) if weights_too else 1
    assert run(unit, weight) == pytest.approx(run(1, 1), abs=1e-4)


@every_backend
@pytest.mark.parametrize("digits", [17, 12])
@pytest.mark.parametrize("p", [None, 1])
def test_a_loop_from_data_comes_to_rest_at_zero(p, digits, backend):
    """The data know the offset of 0 only to rounding, which the state soon falls below."""
    plant = replace(SWING, s=None)
    record = sls.record_data(plant, 3)
    data = sls.Trajectory(record.x.round(digits), record.u.round(digits))
    cost = sls.NormCost([1, 0], 0, p=p) if p else sls.QuadraticCost([1, 0], 0)
    problem = sls.Problem(3, cost, sls.Constraints.box(x_min=[-1, -9]))
    run = sls.simulate(plant, sls.DataDrivenSLS(data, problem, backend=backend), [1, 0], 8)
    assert np.abs(run.x[2:]).max() < 1e-8
