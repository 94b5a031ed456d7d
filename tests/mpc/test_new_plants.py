"""A new plant at each solve."""

from dataclasses import replace

import numpy as np
import pytest

import affine_sls as sls
import applied
from applied import NONLINEAR
from known import PROBLEM, SWING, controller, every_backend, every_kind
from solvers import only_the_short_cut

HEAVIER = sls.examples.swing_plant(inverse_inertia=0.5, torque=-0.05)


@pytest.mark.parametrize("name", NONLINEAR)
def test_relinearising_reaches_the_target(name, monkeypatch):
    case = NONLINEAR[name]
    first = case.tangent(case.x0, case.u0)
    mpc = sls.ModelBasedSLS(first, case.problem)
    mpc(case.x0, plant=first)
    only_the_short_cut(monkeypatch)
    x, tangents = case.run(lambda x, plant: mpc(x, plant=plant))
    for state, value in case.reached.items():
        assert x[-1, state] == pytest.approx(value, abs=1e-3)
    monkeypatch.undo()
    outside = applied.new_plants_in_cvxpy(case, **applied.ACCURATE)
    for t in range(0, 50, 7):
        assert mpc(x[t], plant=tangents[t]) == pytest.approx(outside(x[t], tangents[t]), abs=1e-5)


@every_backend
@every_kind
def test_the_plan_and_its_maps_are_those_of_the_new_plant(kind, backend):
    mpc = controller(kind, SWING, PROBLEM, backend)
    along_a_path = replace(HEAVIER, A=HEAVIER.A * np.linspace(0.9, 1.05, 10)[:, None, None])
    for plant in (HEAVIER, along_a_path):
        plan = mpc.solve([0.1, 0], t=7, plant=plant)  # its steps count from now, whatever t is
        assert plan.u == pytest.approx(
            sls.TraditionalMPC(plant, PROBLEM).solve([0.1, 0]).u, abs=1e-6
        )
        assert kind == "traditional" or plan.response.residual(plant) < 1e-7
    assert mpc.solve([0, 0]).cost == pytest.approx(
        sls.TraditionalMPC(SWING, PROBLEM).solve([0, 0]).cost
    )


def test_a_new_plant_may_be_sparse_or_violently_unstable():
    chain, problem = sls.examples.swing_chain(30), sls.examples.swing_problem(10, 0.01, 30)
    mpc = sls.TraditionalMPC(replace(chain, A=0.5 * chain.A), problem)
    one = sls.TraditionalMPC(SWING, PROBLEM).solve([0, 0]).cost  # alike, the nodes do not interact
    assert mpc.solve(np.zeros(60), plant=chain).cost == pytest.approx(30 * one)

    mpc = sls.TraditionalMPC(sls.AffineSystem(0.5, 1), sls.Problem(100, sls.QuadraticCost(1, 1)))
    riccati = (1.5**2 + np.sqrt(1.5**4 + 4)) / 2
    assert mpc.solve(1, plant=sls.AffineSystem(1.5, 1)).cost == pytest.approx(riccati)


@every_backend
def test_infeasibility_is_judged_on_the_new_plant(backend):
    problem = sls.Problem(3, sls.QuadraticCost(1, 1), sls.Constraints.box(-2, 2, -1, 1))
    mpc = sls.TraditionalMPC(sls.AffineSystem(1, 1), problem, backend=backend)
    with pytest.raises(sls.InfeasibleError, match="at step 2") as error:
        mpc(0, plant=sls.AffineSystem(1, 1, s=2.5))
    assert error.value.violation == pytest.approx(1)


@every_backend
@pytest.mark.parametrize("past", [0, 1])
def test_a_record_as_the_new_plant(past, backend):
    """With the frequency hidden, one past sample stands in for it."""
    seen = slice(1 if past else 2)
    cost = sls.QuadraticCost([1, 0][seen], 0.01, x_ref=[0.6, 0][seen])
    problem = sls.Problem(10, cost, sls.Constraints.box(u_min=-0.5, u_max=0.5))
    old, new = (sls.record_data(plant, 10) for plant in (SWING, HEAVIER))
    old, new, x0 = *(sls.Trajectory(r.x[:, seen], r.u) for r in (old, new)), new.x[-1]
    mpc = sls.DataDrivenSLS(old, problem, past=past, backend=backend)
    plan = mpc.solve(x0[seen], plant=new, history=sls.Trajectory(new.x, new.u[:-1]))
    on_the_model = replace(problem, cost=PROBLEM.cost)
    assert plan.u == pytest.approx(sls.TraditionalMPC(HEAVIER, on_the_model).solve(x0).u, abs=1e-5)
    with pytest.raises(sls.DataError, match="to refit the plant, the data need"):
        mpc(x0[seen], plant=sls.Trajectory(new.x[:4], new.u[:4]), history=new)


@pytest.mark.parametrize(("gain", "hold"), [(0.6, 1), (1, 1), (0.25, 100)])
def test_a_noisy_record_as_the_new_plant_gives_least_squares(gain, hold):
    old, rng = sls.AffineSystem(0.9, 0.5), np.random.default_rng(0)
    problem = sls.Problem(8, sls.QuadraticCost(1, 0.01, x_ref=1))
    w, inputs = rng.normal(0, 0.2 / hold**0.5, (500, 1)), iter(rng.normal(size=500).repeat(hold))
    log = sls.simulate(sls.AffineSystem(0.8, gain), lambda x: next(inputs), 0, 500, w)
    fit = np.linalg.lstsq(np.c_[log.x[:-1], log.u, np.ones(500)], log.x[1:, 0])[0]
    expected = sls.TraditionalMPC(sls.AffineSystem(*fit), problem)(0)
    mpc = sls.DataDrivenSLS(sls.record_data(old, 8), problem)
    assert mpc(0, plant=log) == pytest.approx(expected, rel=0.01)
