"""Rate limits, soft constraints and moving references, against programs written out here."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import affine_sls as sls
from known import PROBLEM, SWING, controller, every_backend, every_kind

SLOW = sls.Constraints.box([-1.2, -0.8], [1.2, 0.8], -0.5, 0.5, du_min=-0.1, du_max=0.1)


def written_out(x0, target=0.6, before=0.0, rate=1.0, S=0.0, price=None, p=None):
    """Return the swing problem's J, its penalty and its first input."""
    x, u, slack = cp.Variable((11, 2)), cp.Variable(10), cp.Variable((10, 2), nonneg=True)
    change = cp.diff(cp.hstack([before, u]))
    rules = [x[0] == x0, cp.abs(u) <= 0.5, cp.abs(change) <= rate]
    rules += [x[k + 1] == SWING.A @ x[k] + SWING.B[:, 0] * u[k] + SWING.s for k in range(10)]
    rules += [cp.abs(x[1:]) <= np.tile([1.2, 0.8], (10, 1)) + (slack if price else 0)]
    size = cp.norm1 if p else cp.sum_squares  # every term is a scalar, so all norms agree
    J, penalty = (
        size(x[:, 0] - target) + 0.01 * size(u) + S * size(change),
        (price or 1) * cp.sum(slack),
    )
    cp.Problem(cp.Minimize(J + penalty), rules).solve(
        cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11
    )
    return pytest.approx([J.value, penalty.value, u.value[0]], abs=2e-5)


def summary(plan):
    return [plan.cost, plan.penalty, plan.u[0, 0]]


def cost(p, **changes):
    parts = {"Q": [1, 0], "R": 0.01, "x_ref": [0.6, 0]} | changes
    return sls.NormCost(**parts, p=p) if p else sls.QuadraticCost(**parts)


@every_backend
@every_kind
@pytest.mark.parametrize("p", [None, 1, 2, np.inf])
def test_limits_and_weights_on_input_changes(p, kind, backend):
    mpc = controller(kind, SWING, sls.Problem(10, cost(p, S=0.3), SLOW, u_init=-0.2), backend)
    assert summary(mpc.solve([0.3, 0])) == written_out([0.3, 0], before=-0.2, rate=0.1, S=0.3, p=p)
    plan = mpc.solve([0.5, 0], history=sls.Trajectory([[9, 9], [0.5, 0]], [0.1]))
    assert summary(plan) == written_out([0.5, 0], before=0.1, rate=0.1, S=0.3, p=p)
    assert kind == "traditional" or plan.response.residual(SWING) < 1e-7


@every_backend
def test_a_rate_limit_that_cannot_be_met_is_named(backend):
    mpc = sls.TraditionalMPC(SWING, replace(PROBLEM, constraints=SLOW, u_init=0.9), backend=backend)
    with pytest.raises(sls.InfeasibleError, match=r"change of u\[0\].* at step 0") as error:
        mpc.solve([0, 0])
    assert error.value.violation == pytest.approx(0.3)


@every_backend
@every_kind
@pytest.mark.parametrize("p", [None, 1])
def test_soft_constraints_with_a_price(p, kind, backend):
    mpc = controller(kind, SWING, replace(PROBLEM, cost=cost(p), soft=0.05), backend)
    for x0 in ([-0.5, 0], [1.3, 0.9]):
        assert summary(mpc.solve(x0)) == written_out(x0, price=0.05, p=p)


@every_backend
@every_kind
def test_the_default_penalty_is_exact(kind, backend):
    """A reference this far away pulls harder than any fixed price could resist."""
    mpc = controller(kind, SWING, replace(PROBLEM, soft=True), backend)
    assert summary(mpc.solve([0, 0])) == written_out([0, 0])
    assert mpc.solve([0, 0], x_ref=[1e4, 0]).violation < 1e-6
    plan = mpc.solve([1.1, 0.8])
    assert [plan.u[0, 0], plan.violation] == pytest.approx([-0.5, 0.092])
    assert plan.penalty > 0


@every_backend
@every_kind
def test_a_previewed_reference(kind, backend):
    angles = np.where(np.arange(14) < 8, 0.2, -0.4)
    preview = np.column_stack([angles, 0 * angles])
    expected = written_out([0.2, 0], target=np.append(angles[5:], [-0.4] * 2))
    mpc = controller(kind, SWING, replace(PROBLEM, cost=cost(None, x_ref=preview)), backend)
    assert summary(mpc.solve([0.2, 0], t=5)) == expected
    plain = controller(kind, SWING, PROBLEM, backend)
    assert summary(plain.solve([0.2, 0], x_ref=preview[5:])) == expected


@pytest.mark.parametrize(
    ("changes", "conflict"),
    [
        ({"terminal_set": sls.Polytope.box([0, 0], [0, 0])}, "terminal set by 0.6"),
        ({"cost": cost(None, x_ref=[2, 0])}, r"upper bound on x\[0\] \(θ, rad\) by 0.8"),
    ],
)
def test_a_reference_out_of_reach_is_named(changes, conflict):
    with pytest.warns(sls.SLSWarning, match=conflict):
        sls.TraditionalMPC(SWING, replace(PROBLEM, **changes))
