"""What a controller promises besides the optimum."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import affine_sls as sls
from known import (
    CASES,
    PROBLEM,
    SWING,
    controller,
    every_backend,
    every_kind,
    plant_of,
    problem_of,
)

NEAR = CASES["too_short_data"]  # the same problem, with its answer


def assert_known_answer(plan):
    assert plan.cost == pytest.approx(NEAR["expected"]["cost"], rel=1e-7)
    assert plan.u[0] == pytest.approx(NEAR["expected"]["u0"], rel=1e-6)


@every_backend
@every_kind
@pytest.mark.parametrize("x0", [[0, 0], [0.45, 0.1]])
def test_a_response_satisfies_11_and_12_and_all_can_be_pickled(x0, kind, backend):
    mpc = controller(kind, SWING, PROBLEM, backend)
    plan, copy = pickle.loads(pickle.dumps((mpc.solve(x0), mpc)))
    assert_known_answer(copy.solve(NEAR["x0"]))
    assert plan.cost == pytest.approx(mpc.solve(x0).cost, rel=1e-7)
    assert plan.x.shape == (11, 2) and plan.u.shape == (10, 1)
    if kind != "traditional":
        assert plan.response.Phi_x.shape == (22, 2)
        assert plan.response.residual(SWING) < 1e-8
        assert plan.response.trajectory(x0).x == pytest.approx(plan.x, abs=1e-8)
        assert plan.response.trajectory(x0).u[:-1] == pytest.approx(plan.u, abs=1e-8)


@every_backend
@pytest.mark.parametrize("kind", ["traditional", "model"])
def test_a_time_varying_plant_is_planned_from_the_current_time(kind, backend):
    a, b, s = np.linspace(0.5, 2, 6), np.linspace(1, -2, 6), np.arange(6.0)
    plant = sls.AffineSystem(a[:, None, None], b[:, None, None], s[:, None])
    mpc = controller(kind, plant, sls.Problem(1, sls.QuadraticCost(1, 1)), backend)
    run = sls.simulate(plant, mpc, [1], 6)
    assert run.u[:, 0] == pytest.approx(-b * (a * run.x[:-1, 0] + s) / (1 + b**2))
    if kind == "model":
        assert mpc.solve([1], t=4).response.residual(plant, t=4) < 1e-8


@every_backend
@every_kind
@pytest.mark.parametrize(
    ("x0", "step", "violation"),
    [([1.3, 0], 0, 0.1), ([1.1, 0.8], 1, 0.06), ([1.03, 0.8], 2, 0.02424)],
)
def test_infeasibility_is_explained(x0, step, violation, kind, backend):
    mpc = controller(kind, SWING, PROBLEM, backend)
    with pytest.raises(
        sls.InfeasibleError, match=rf"upper bound on x\[0\] \(θ, rad\) at step {step}"
    ) as error:
        mpc.solve(x0)
    assert error.value.step == step
    assert error.value.violation == pytest.approx(violation, rel=1e-6)
    assert_known_answer(mpc.solve(NEAR["x0"]))


@every_backend
def test_an_unreachable_terminal_set_is_named(backend):
    limits, far = sls.Constraints.box(u_min=-1, u_max=1), sls.Polytope([[-2]], [-10])
    problem = sls.Problem(3, sls.QuadraticCost(1, 1), limits, far)
    with pytest.raises(sls.InfeasibleError, match="row 0 of the terminal set at step 3") as error:
        sls.TraditionalMPC(sls.AffineSystem(1, 1), problem, backend=backend).solve(0)
    assert error.value.violation == pytest.approx(4)


@every_backend
def test_a_run_that_loses_feasibility_carries_its_past(backend):
    case = CASES["borrelli_feasibility"]
    mpc = sls.TraditionalMPC(plant_of(case), problem_of(case), backend=backend)
    with pytest.raises(sls.InfeasibleError, match="at time 2") as error:
        sls.simulate(plant_of(case), mpc, [-4.5, 3], 10)
    copy = pickle.loads(pickle.dumps(error.value))
    assert copy.run.x == pytest.approx(np.array([[-4.5, 3], [-1.5, 2.5], [1, 2]]))


@every_backend
@every_kind
def test_a_bound_may_be_exceeded_by_rounding_and_no_more(kind, backend):
    mpc = controller(kind, SWING, PROBLEM, backend)
    for x0, direction in [([0, 0.8], [0, 1]), ([1.15, 0.25], [1, 0])]:  # at steps 0 and 1
        assert mpc(x0 + 1e-8 * np.array(direction)) == pytest.approx(mpc(x0), abs=1e-5)
        with pytest.raises(sls.InfeasibleError):
            mpc(x0 + 1e-5 * np.array(direction))


@every_backend
@pytest.mark.parametrize("kind", ["traditional", "model"])
@pytest.mark.parametrize("size", [1e-8, 1, 1e9])
def test_accuracy_is_relative_to_the_state(size, kind, backend):
    problem = sls.Problem(1, sls.QuadraticCost(1, 1, 4), sls.Constraints.box(x_min=0))
    mpc = controller(kind, sls.AffineSystem(2, 0.5), problem, backend)
    assert mpc(size) == pytest.approx(-2 * size, rel=1e-7, abs=0)


@every_backend
@every_kind
def test_a_zero_cost_asks_for_feasibility(kind, backend):
    problem = sls.Problem(
        10, sls.QuadraticCost(0, 0), PROBLEM.constraints, sls.Polytope.box([1, 0], [1, 0])
    )
    plan = controller(kind, SWING, problem, backend).solve([0, 0])
    assert plan.cost == 0
    assert plan.x[-1] == pytest.approx([1, 0], abs=1e-7)
    assert np.abs(plan.u).max() <= 0.5


@every_backend
@every_kind
def test_a_reference_given_to_solve_holds_for_that_solve(kind, backend):
    problem = replace(PROBLEM, cost=sls.QuadraticCost([1, 0], 0.01, x_ref=[-1, 0], u_ref=0.3))
    mpc = controller(kind, SWING, problem, backend)
    before = mpc.solve(NEAR["x0"])
    kept = before.x.copy()
    assert_known_answer(mpc.solve(NEAR["x0"], x_ref=[0.6, 0], u_ref=0))
    assert (before.x == kept).all()
    assert mpc.solve(NEAR["x0"]).cost == pytest.approx(before.cost)


@every_backend
def test_sparse_matrices_and_several_constraints(backend):
    plant = sls.AffineSystem(sparse.csr_matrix(SWING.A), sparse.coo_array(SWING.B), SWING.s)
    cost = sls.QuadraticCost(sparse.diags([1.0, 0]), 0.01, x_ref=[0.6, 0])
    mixed = sls.Constraints(sparse.csr_array([[1.0, 1]]), [[1]], [5])
    problem = sls.Problem(10, cost, [PROBLEM.constraints, mixed])
    assert sparse.issparse(plant.A)
    assert_known_answer(sls.ModelBasedSLS(plant, problem, backend=backend).solve(NEAR["x0"]))


@every_backend
def test_lemma_1(backend):
    """Where no bound is active the law is affine, with the gains of dynamic programming."""
    A, B = np.block([[SWING.A, SWING.s[:, None]], [0, 0, 1]]), np.vstack([SWING.B, 0])
    P = Q = np.outer([1, 0, -0.6], [1, 0, -0.6])
    for _ in range(10):
        K = -B.T @ P @ A / (0.01 + B.T @ P @ B)
        P = Q + A.T @ P @ (A + B @ K)
    mpc = sls.TraditionalMPC(SWING, PROBLEM, backend=backend)
    for x0 in ([0.55, 0.05], [0.6, 0.1], [0.65, -0.1], [0.5, 0]):
        assert mpc(x0) == pytest.approx(K @ [*x0, 1], abs=1e-8)


@every_backend
@every_kind
@pytest.mark.parametrize("R", [1e-12, 1e-20])
def test_a_tiny_input_weight_is_as_good_as_none(R, kind, backend):
    mpc = controller(kind, SWING, sls.examples.swing_problem(R=R), backend)
    assert mpc([0.55, 0.05]) == pytest.approx(-4.84 * 0.55 - 1.92 * 0.05 + 2.9)


@every_backend
@pytest.mark.parametrize("P", [1e6, 1e8, 1e10, 1e12])
def test_a_huge_terminal_weight_does_not_drown_the_stage_cost(P, backend):
    """It should act as the terminal constraint that it stands for."""
    rest = sls.Polytope.box([0.6, 0], [0.6, 0])
    expected = sls.TraditionalMPC(SWING, replace(PROBLEM, terminal_set=rest)).solve([0, 0])
    problem = replace(PROBLEM, cost=replace(PROBLEM.cost, P=P))
    plan = sls.TraditionalMPC(SWING, problem, backend=backend).solve([0, 0])
    assert plan.cost == pytest.approx(expected.cost, abs=1e-7)
    assert plan.u == pytest.approx(expected.u, abs=1e-4)
