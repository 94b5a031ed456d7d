"""The library may be called where a task allows it, and nowhere else."""

import cvxpy as cp
import pytest

import affine_sls as sls
from affine_sls.companion.classroom import OffLimitsError, marking, spare_solver

SWING = sls.examples.swing_plant()
PROBLEM = sls.examples.swing_problem(R=0.01)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: sls.RobustSLS(SWING, PROBLEM, w_max=0), "RobustSLS"),
        (lambda: sls.Constraints.box(u_max=1), "Constraints"),
        (lambda: sls.paper.hankel.excitation_order([1, 2, 3]), "excitation_order"),
        (lambda: sls.excitation_order("it fails, too"), "excitation_order"),
        (lambda: SWING.step([0, 0], [0]), "AffineSystem"),
        (lambda: PROBLEM.cost.evaluate([[0, 0]] * 2, [0]), "QuadraticCost"),  # an inherited method
    ],
)
def test_all_else_is_named(call, name):
    with pytest.raises(OffLimitsError, match=f": {name}$"), marking(allowed=[sls.hankel_matrix]):
        call()


def test_a_list_of_what_is_forbidden_as_in_released_courses():
    with marking(sls.hankel_matrix):
        SWING.step([0, 0], [0])
    with pytest.raises(OffLimitsError, match="hankel_matrix"), marking(sls.hankel_matrix):
        sls.hankel_matrix([1, 2, 3], 2)


def test_a_spare_solver_steps_in_and_its_own_failure_is_raised():
    x, whole = cp.Variable(), cp.Variable(integer=True)
    with pytest.warns(UserWarning, match="inaccurate"), spare_solver():
        cp.Problem(cp.Minimize(cp.square(x)), [x >= 2]).solve(cp.CLARABEL, max_iter=1)
    assert x.value == pytest.approx(2)
    with pytest.raises(cp.SolverError), spare_solver():
        cp.Problem(cp.Minimize(whole), [whole >= 2]).solve(cp.CLARABEL)
