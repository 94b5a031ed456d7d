"""The direct path agrees with the literal one, and survives its solvers' failures."""

import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import affine_sls as sls
from affine_sls.numerics import condensed
from affine_sls.numerics import sparse_form as uncondensed
from affine_sls.numerics.solvers import clarabel_ as conic
from affine_sls.numerics.stacked import Solution
from known import KINDS, controller
from random_problems import draw, gap, library, outside

SWING, PROBLEM = sls.examples.swing_plant(), sls.examples.swing_problem()
COST_AT_ORIGIN = 1.0790021113


# In 111, an unbounded u_T can exploit the rounding in data with a large offset. In 333,
# Clarabel stalls at an answer that is only nearly optimal.
@pytest.mark.filterwarnings("ignore::affine_sls.SLSWarning")
@pytest.mark.parametrize("seed", [*range(60), 111, 333])
def test_backends_agree_on_random_problems(seed):
    case = draw(seed)
    expected = outside(case)
    assert gap(library(case, "auto"), expected) <= 1e-7
    if case.T <= 20:
        assert gap(library(case, "cvxpy"), expected) <= 1e-7


@pytest.mark.parametrize("kind", KINDS)
def test_an_unstable_plant_at_a_long_horizon(kind):
    """Long before T = 100, the cost to go is the root of the algebraic Riccati equation."""
    problem = sls.Problem(100, sls.QuadraticCost(1, 1), sls.Constraints.box(u_min=-1, u_max=1))
    plant = sls.AffineSystem(1.5, 1)
    plan = controller(kind, plant, problem).solve(1)
    P = (1.5**2 + np.sqrt(1.5**4 + 4)) / 2
    assert plan.u[0] == pytest.approx(-1)  # the unconstrained input would be -1.087
    assert plan.cost == pytest.approx(1 + 1 + P * 0.5**2, rel=1e-10)
    assert kind == "traditional" or plan.response.residual(plant) < 1e-10


def test_the_fast_route_takes_the_papers_problem(monkeypatch):
    monkeypatch.delattr(uncondensed.Piqp, "__call__")
    run = sls.simulate(SWING, sls.ModelBasedSLS(SWING, PROBLEM), [0, 0], 15)
    assert run.x[-1] == pytest.approx([0.6, 0])


def test_a_plan_does_not_depend_on_earlier_solves():
    """With R = 0 the last input is not unique, and a warm start could show in it."""
    problem = sls.examples.swing_problem(horizon=4)
    states = np.random.default_rng(0).uniform(-0.7, 0.7, (40, 2))
    used = sls.TraditionalMPC(SWING, problem)
    for x0 in states:
        fresh = sls.TraditionalMPC(SWING, problem)
        assert used.solve(x0).u == pytest.approx(fresh.solve(x0).u, abs=1e-7)


@pytest.mark.parametrize("answer", [None, "zero", "nan"])
@pytest.mark.parametrize("broken", [1, 2, 3])
def test_a_failed_or_wrong_answer_is_never_returned(broken, answer, monkeypatch):
    def wrong(size):
        return answer and np.full(size, 0.0 if answer == "zero" else np.nan)

    mpc = sls.TraditionalMPC(SWING, PROBLEM)
    with monkeypatch.context() as patch:
        patch.setattr(condensed.Condensed, "_daqp", lambda self, *_: wrong(self._M.shape[1]))
        for solver in [uncondensed.Piqp, uncondensed.Clarabel][: broken - 1]:
            patch.setattr(solver, "__call__", lambda *_: answer and Solution(wrong(33)))
        if broken < 3:
            assert mpc.solve([0, 0]).cost == pytest.approx(COST_AT_ORIGIN)
        else:
            with pytest.raises(sls.SolverError, match="feasible, but no solver"):
                mpc.solve([0, 0])
    assert mpc.solve([0, 0]).cost == pytest.approx(COST_AT_ORIGIN)


def test_a_failed_update_does_not_bring_back_the_last_answer():
    mpc = sls.TraditionalMPC(SWING, PROBLEM)
    mpc.solve([-0.5, 0])
    mpc._fast._model = SimpleNamespace(update=lambda *_: -1, solve=mpc._fast._model.solve)
    assert mpc.solve([0, 0]).cost == pytest.approx(COST_AT_ORIGIN)


def test_infeasibility_that_cannot_be_confirmed_is_not_reported(monkeypatch):
    monkeypatch.setattr(conic, "solve", lambda *_: None)
    with pytest.raises(sls.SolverError, match="could not establish"):
        sls.TraditionalMPC(SWING, PROBLEM).solve([1.1, 0.8])


def test_a_chain_of_1000_nodes():
    """Started alike, the nodes do not pull on each other, and each costs what one alone does."""
    plant, problem = sls.examples.swing_chain(1000), sls.examples.swing_problem(3, 0.01, 1000)
    cost = sls.ModelBasedSLS(plant, problem).solve(np.zeros(2000)).cost
    one = sls.TraditionalMPC(SWING, sls.examples.swing_problem(3, 0.01), backend="cvxpy")
    assert cost == pytest.approx(1000 * one.solve([0, 0]).cost, rel=1e-7)


def test_problems_past_the_limits_are_refused():
    with pytest.raises(sls.InvalidInputError, match=r"is 15,000,000,015; the limit is 10,000,000"):
        sls.TraditionalMPC(SWING, replace(PROBLEM, horizon=10**9))
    plant, problem = sls.examples.swing_chain(200), sls.examples.swing_problem(20, 0.01, 200)
    with pytest.raises(sls.InvalidInputError, match=r'limit is 1,000,000. Use backend="auto"'):
        sls.ModelBasedSLS(plant, problem, backend="cvxpy")
    with pytest.raises(sls.InvalidInputError, match="with p = 2"):
        sls.TraditionalMPC(plant, replace(problem, cost=sls.NormCost(1, 1, p=2)), backend="cvxpy")
    with pytest.raises(sls.InvalidInputError, match=r"the limit is 6,000"):
        sls.DataDrivenSLS(sls.record_data(SWING, 3), replace(PROBLEM, horizon=10**4))


def test_solving_imports_neither_cvxpy_nor_matplotlib():
    script = (
        "import sys, affine_sls as sls;"
        "sls.ModelBasedSLS(sls.examples.swing_plant(), sls.examples.swing_problem())([0, 0]);"
        "print([name for name in ('cvxpy', 'matplotlib', 'pandas') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
