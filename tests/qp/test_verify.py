"""A wrong plan is never returned, whichever solver offers it."""

from contextlib import nullcontext, suppress
from dataclasses import replace
from itertools import product

import daqp
import numpy as np
import pytest

import affine_sls as sls
from known import PROBLEM, SWING, every_backend
from solvers import SOLVERS, tamper

COSTS = [PROBLEM.cost, *(sls.NormCost([1, 0], 0.01, x_ref=[0.6, 0], p=p) for p in (1, 2, np.inf))]


def timid(share=0.999):
    """Keep within this share of each limit: feasible, and a little dearer."""
    return {"limits": lambda limits: np.where(limits > 0, share * limits, limits)}


def right_or_refused(solve, cost):
    """A retry may centre a signal on its limit, and a timid solver is then right after all."""
    with suppress(sls.SolverError):
        assert solve().cost == pytest.approx(cost, rel=3e-7)


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize(("share", "soft"), [*product([0.9999, 0.5], [None, 50]), (1.00001, None)])
def test_a_plan_that_is_a_little_too_dear_or_infeasible(share, soft, cost, monkeypatch):
    tamper(monkeypatch, **timid(share))
    with pytest.raises(sls.SolverError, match="no solver reached an answer that passed"):
        sls.TraditionalMPC(SWING, replace(PROBLEM, cost=cost, soft=soft)).solve([0, 0])


@pytest.mark.parametrize("cost", COSTS)
def test_an_answer_to_another_cost(cost, monkeypatch):
    """No limit is active, so only the Lagrangian's slope and the norms' multipliers can tell."""
    problem = sls.Problem(10, replace(cost, S=0.1), soft=1.0, u_init=0)
    expected = sls.TraditionalMPC(SWING, problem).solve([0, 0]).cost
    tamper(monkeypatch, slope=lambda q: q + 0.3 * np.sin(np.arange(len(q))))
    right_or_refused(lambda: sls.TraditionalMPC(SWING, problem).solve([0, 0]), expected)


@pytest.mark.parametrize("Q", [1, 1e-14])
def test_states_that_do_not_follow_from_the_inputs(Q, monkeypatch):
    """The first state is moved a little. A tiny weight on it must not make that seem small."""
    box = sls.Constraints.box(u_min=-1, u_max=1)
    problem = sls.Problem(1, sls.NormCost(Q, 0.1, x_ref=5, u_ref=0.3), box)
    tamper(monkeypatch, answer=lambda z: z + 1e-5 * (np.arange(len(z)) == 2))
    with suppress(sls.SolverError):
        plan = sls.TraditionalMPC(sls.AffineSystem(1, 1), problem).solve(2)
        assert plan.x[1] == pytest.approx(2 + plan.u[0], abs=1e-7)


@pytest.mark.parametrize("make", [sls.TraditionalMPC, sls.ModelBasedSLS, sls.RobustSLS])
@every_backend
def test_each_program(backend, make, monkeypatch):
    options = {"w_max": 0.01} if make is sls.RobustSLS else {}
    tamper(monkeypatch, **timid())
    tamper(monkeypatch, ["daqp"], limits=lambda limits: limits - 1e-3)
    with pytest.raises(sls.SolverError):
        make(SWING, replace(PROBLEM, horizon=3), backend=backend, **options).solve([0, 0])


@pytest.mark.parametrize("plant", [None, SWING])
@pytest.mark.parametrize("R", [0, 1e-12, 0.01])
@pytest.mark.parametrize("price", [-1, 1])
def test_a_bill_that_is_a_little_too_high(price, R, plant, monkeypatch):
    """The bill is negative, and with R = 0 it is all the cost."""
    problem = sls.Problem(3, sls.QuadraticCost(0, R), sls.Constraints.box(u_min=-1, u_max=1))

    def solve():
        return sls.TraditionalMPC(SWING, problem).solve([0, 0], u_price=price, plant=plant)

    assert solve().cost == pytest.approx(3 * (R - 1))
    tamper(monkeypatch, limits=lambda limits: limits - 1e-4 * np.minimum(abs(limits), 1e30))
    right_or_refused(solve, 3 * (R - 1))


@pytest.mark.parametrize("answer", [lambda z: None, lambda z: 0 * z, lambda z: np.nan * z])
@pytest.mark.parametrize("broken", [1, 2, 3])
def test_the_next_solver_takes_over(broken, answer, monkeypatch):
    expected = sls.TraditionalMPC(SWING, PROBLEM).solve([0, 0]).cost
    tamper(monkeypatch, SOLVERS[:broken], answer=answer)
    with pytest.raises(sls.SolverError) if broken == 3 else nullcontext():
        assert sls.TraditionalMPC(SWING, PROBLEM).solve([0, 0]).cost == pytest.approx(expected)


def test_a_failed_update_does_not_bring_back_the_last_answer(monkeypatch):
    expected = sls.TraditionalMPC(SWING, PROBLEM).solve([0, 0]).cost
    tamper(monkeypatch, ["daqp"])
    mpc = sls.TraditionalMPC(SWING, PROBLEM)
    mpc.solve([-0.5, 0])
    monkeypatch.setattr(daqp.Model, "update", lambda *_: -1)
    assert mpc.solve([0, 0]).cost == pytest.approx(expected)


def test_infeasibility_that_cannot_be_confirmed_is_not_reported(monkeypatch):
    tamper(monkeypatch, ["clarabel"], answer=lambda _: None)
    with pytest.raises(sls.SolverError, match="could not establish"):
        sls.TraditionalMPC(SWING, PROBLEM).solve([1.1, 0.8])


@every_backend
@pytest.mark.parametrize("factors", [[1, 2**24, 1], [1, 1, 2**-24], [2**-20, 2**20, 1]])
@pytest.mark.parametrize("cost", COSTS[:3])
def test_a_bad_scaling_is_mended(cost, factors, backend, monkeypatch):
    from affine_sls.qp import scaling  # no problem is known whose first scaling is this bad

    problem, by_cost = replace(PROBLEM, cost=cost), scaling.by_cost
    expected = sls.TraditionalMPC(SWING, problem).solve([0, 0])
    monkeypatch.setattr(scaling, "by_cost", lambda *arguments: factors * by_cost(*arguments))
    plan = sls.ModelBasedSLS(SWING, problem, backend=backend).solve([0, 0])
    assert plan.cost == pytest.approx(expected.cost, rel=1e-6)
    assert plan.u[0] == pytest.approx(0.5)
    assert plan.response.trajectory([0, 0]).x == pytest.approx(plan.x, abs=1e-6)
