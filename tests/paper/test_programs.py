"""Problems (2), (13) and (14), each in its own variables, on raw matrices and in the backend."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import affine_sls as sls
from affine_sls.paper import programs
from known import CASES, PROBLEM, SWING, controller

T, X0, BEST = 10, np.array(CASES["too_short_data"]["x0"]), CASES["too_short_data"]["expected"]
DATA = sls.record_data(SWING, T, samples=2 * T + 7)  # as many columns as the rank, and a few
HX, HU = sls.hankel_matrix(DATA.x, T + 1), sls.hankel_matrix(DATA.u, T + 1)
STATED = {
    2: lambda: programs.over_trajectories([SWING.A] * T, [SWING.B] * T, [SWING.s] * T, X0),
    13: lambda: programs.over_maps(*sls.stacked_dynamics(SWING, T), X0),
    14: lambda: programs.over_data(HX, HU, np.ones(HX.shape[1]), X0),
}
UNKNOWNS = {2: {"x", "u"}, 13: {"Phi_bar_x", "Phi_bar_u"}, 14: {"G", "g_hat", "g"}}


@pytest.mark.parametrize("number", STATED)
def test_each_has_the_known_optimum_in_its_own_unknowns(number):
    trajectories = STATED[number]()
    Q, R = sparse.csr_array(np.diag([1.0, 0])), sparse.csr_array([[0.01]])
    J = programs.cost(trajectories.x - np.tile([0.6, 0], T + 1), trajectories.u, Q, R, Q, p=None)
    Hx, Hu, h = PROBLEM.constraints.matrices(2, 1)
    stacked = np.kron(np.eye(T + 1), Hx), np.kron(np.eye(T + 1), Hu), np.tile(h, T + 1)
    program = programs.mpc(trajectories, J, *stacked)
    cost = program.solve(cp.CLARABEL, static_regularization_constant=1e-7)
    unknowns = {variable.name(): variable.value for variable in program.variables()}
    assert set(unknowns) == UNKNOWNS[number]
    assert cost == pytest.approx(BEST["cost"], abs=1e-6)
    assert trajectories.u.value[:1] == pytest.approx(BEST["u0"], abs=1e-4)
    if number != 2:  # the maps obey (11), and give the trajectory by (12)
        X, U = trajectories.maps.Phi_bar_x.value, trajectories.maps.Phi_bar_u.value
        response = sls.SystemResponse(X[:, :2], X[:, 2], U[:, :2], U[:, 2], T)
        assert response.residual(SWING) < 1e-7
        assert response.trajectory(X0).x.ravel() == pytest.approx(trajectories.x.value, abs=1e-7)
    if number == 14:  # the weights lie in Gamma and Lambda
        sums = np.vstack([HX[:2], np.ones(HX.shape[1])]) @ np.c_[unknowns["G"], unknowns["g_hat"]]
        assert sums == pytest.approx(np.array([[1, 0, 0], [0, 1, 0], [1, 1, 1]]), abs=1e-7)


@pytest.mark.parametrize(("kind", "number"), [("traditional", 2), ("model", 13), ("data", 14)])
def test_the_backend_runs_these_functions(kind, number, monkeypatch):
    name = {2: "over_trajectories", 13: "over_maps", 14: "over_data"}[number]
    state, solve, stated, solved = getattr(programs, name), cp.Problem.solve, [], []

    def watched(*arguments):
        stated.append(state(*arguments))
        return stated[-1]

    def watched_solve(program, *arguments, **settings):
        solved.append(program)
        return solve(program, *arguments, **settings)

    monkeypatch.setattr(programs, name, watched)
    monkeypatch.setattr(cp.Problem, "solve", watched_solve)
    plan = controller(kind, SWING, PROBLEM, "cvxpy").solve(X0)
    assert plan.cost == pytest.approx(BEST["cost"], rel=1e-7)

    (trajectories,) = stated
    assert {v.name() for v in solved[-1].variables()} == UNKNOWNS[number] | {"errors"}
    if number != 2:
        # The plan's maps are the program's own, each column in other units.
        gains = plan.response.Phi_u[:T] / trajectories.maps.Phi_bar_u.value[:T, :2]
        assert gains == pytest.approx(np.tile(gains[0], (T, 1)), rel=1e-9)


@pytest.mark.parametrize(("kind", "name"), [("model", "over_maps"), ("data", "over_data")])
def test_maps_are_never_made_up_for_a_program_that_has_none(kind, name, monkeypatch):
    state = getattr(programs, name)
    monkeypatch.setattr(programs, name, lambda *given: state(*given)._replace(maps=None))
    with pytest.raises(AssertionError):
        controller(kind, SWING, PROBLEM, "cvxpy").solve(X0)
