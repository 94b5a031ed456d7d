"""The direct path agrees with the literal one."""

import subprocess
import sys
from dataclasses import replace
from textwrap import dedent

import numpy as np
import pytest

import affine_sls as sls
from known import COST_AT_ORIGIN, KINDS, STATED, SWING, controller
from random_problems import draw, gap, library, outside


# In 111, an unbounded u_T can exploit the rounding in data with a large offset. In 333,
# Clarabel stalls at an answer that is only nearly optimal.
@pytest.mark.filterwarnings("ignore::affine_sls.SLSWarning")
@pytest.mark.parametrize("seed", [*range(60), 111, 333, 699])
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


def test_a_plan_does_not_depend_on_earlier_solves():
    """With R = 0 the last input is not unique, and a warm start could show in it."""
    problem = sls.examples.swing_problem(horizon=4)
    states = np.random.default_rng(0).uniform(-0.7, 0.7, (40, 2))
    used = sls.TraditionalMPC(SWING, problem)
    for x0 in states:
        fresh = sls.TraditionalMPC(SWING, problem)
        assert used.solve(x0).u == pytest.approx(fresh.solve(x0).u, abs=1e-7)


def test_a_chain_of_1000_nodes():
    """Started alike, the nodes do not pull on each other, and each costs what one alone does."""
    plant, problem = sls.examples.swing_chain(1000), sls.examples.swing_problem(3, 0.01, 1000)
    cost = sls.ModelBasedSLS(plant, problem).solve(np.zeros(2000)).cost
    one = sls.TraditionalMPC(SWING, sls.examples.swing_problem(3, 0.01), backend="cvxpy")
    assert cost == pytest.approx(1000 * one.solve([0, 0]).cost, rel=1e-7)


def test_problems_past_the_limits_are_refused():
    with pytest.raises(sls.InvalidInputError, match=r"is 15,000,000,015; the limit is 10,000,000"):
        sls.TraditionalMPC(SWING, replace(STATED, horizon=10**9))
    plant, problem = sls.examples.swing_chain(200), sls.examples.swing_problem(20, 0.01, 200)
    with pytest.raises(sls.InvalidInputError, match=r'limit is 1,000,000. Use backend="auto"'):
        sls.ModelBasedSLS(plant, problem, backend="cvxpy")
    with pytest.raises(sls.InvalidInputError, match="with p = 2"):
        sls.TraditionalMPC(plant, replace(problem, cost=sls.NormCost(1, 1, p=2)), backend="cvxpy")
    with pytest.raises(sls.InvalidInputError, match=r"the limit is 6,000"):
        sls.DataDrivenSLS(sls.record_data(SWING, 3), replace(STATED, horizon=10**4))


def in_a_new_python(script):
    return subprocess.check_output([sys.executable, "-c", dedent(script)], text=True).split()


def test_each_library_is_imported_when_it_is_first_needed():
    script = """
        import sys
        import affine_sls as sls

        def report():
            heavy = "cvxpy", "matplotlib", "pandas", "daqp", "piqp", "clarabel"
            print(",".join(name for name in heavy if name in sys.modules) or "none")

        mpc = sls.ModelBasedSLS(sls.examples.swing_plant(), sls.examples.swing_problem())
        mpc([0.6, 0])  # no constraint is active
        report()
        mpc([0, 0])
        report()
    """
    assert in_a_new_python(script) == ["none", "daqp"]


def test_clarabel_alone_serves_the_three_controllers():
    script = """
        import sys
        from dataclasses import replace

        sys.modules["daqp"] = sys.modules["piqp"] = None  # as if they were not installed
        import affine_sls as sls

        plant, problem = sls.examples.swing_plant(), sls.examples.swing_problem()
        data = sls.record_data(plant, 10)
        sources = {sls.TraditionalMPC: plant, sls.ModelBasedSLS: plant, sls.DataDrivenSLS: data}
        for make, source in sources.items():
            for backend in ("auto", "cvxpy"):
                print(make(source, problem, backend=backend).solve([0, 0]).cost)
        print(sls.ModelBasedSLS(plant, replace(problem, soft=True)).solve([0, 0]).cost)
        print(sls.RobustSLS(plant, problem, w_max=0).solve([0, 0]).cost)
    """
    assert [float(cost) for cost in in_a_new_python(script)] == pytest.approx([COST_AT_ORIGIN] * 8)
