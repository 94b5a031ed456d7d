"""Plants in their natural units, where the cost says little of how large the signals get."""

import numpy as np
import pytest

import affine_sls as sls
from known import every_backend

ROOM = sls.AffineSystem([[0.95, 0.04], [0.01, 0.985]], [1e-4, 0], [2.78, 1.39])  # kelvin and watts
MASS = sls.AffineSystem([[1, 0.01], [0, 1]], [5e-5, 0.01])
box, inf = sls.Constraints.box, np.inf
pytestmark = pytest.mark.filterwarnings("error::affine_sls.SLSWarning")


@every_backend
@pytest.mark.parametrize("R", [1e-3, 1, 100])
def test_a_soft_bound_is_regained_at_full_input_however_dear_that_is(R, backend):
    limits = box(x_min=[293, -inf], u_min=0, u_max=5000)
    problem = sls.Problem(20, sls.QuadraticCost([1, 0], R, x_ref=294), limits, soft=True)
    assert sls.TraditionalMPC(ROOM, problem, backend=backend)([292.7, 290]) == pytest.approx(5000)
    limits = box(x_max=[1, inf], u_min=-2, u_max=2)
    problem = sls.Problem(20, sls.QuadraticCost([1, 0], R, x_ref=[0.5, 0]), limits, soft=True)
    assert sls.TraditionalMPC(MASS, problem, backend=backend)([0.99, 0.3]) == pytest.approx(-2)


@pytest.mark.parametrize("far_off", [1e3, 1e6, 3e6])
def test_a_loop_is_not_disturbed_by_anothers_reference(far_off):
    plant = sls.AffineSystem(np.diag([1, 0.9]), np.diag([0.01, 1]))
    cost = sls.QuadraticCost(1, [0.01, 1], x_ref=[1, far_off])
    mpc = sls.TraditionalMPC(plant, sls.Problem(10, cost, box(u_min=-1, u_max=1)))
    assert mpc([0, 0]) == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("horizon", "soft", "backend"),
    [(10, None, "auto"), (10, 1.0, "auto"), (10, None, "cvxpy"), (400, None, "auto")],
)
def test_a_level_in_metres_is_steered_beside_a_pressure_in_pascals(horizon, soft, backend):
    """The two do not interact, so each gets the inputs that it would get alone."""
    limits = box(u_min=-1, u_max=1, du_min=-0.5, du_max=0.5, x_min=-1)

    def inputs(a, b, s, x_ref, x0):
        cost = sls.QuadraticCost(1, 0.01, x_ref=x_ref)
        problem = sls.Problem(horizon, cost, limits, u_init=0, soft=soft)
        plant = sls.AffineSystem(np.diag(a), np.diag(b), s)
        return sls.TraditionalMPC(plant, problem, backend=backend).solve(x0).u[:5]

    both = np.array([[1, 0.9], [0.01, 5e4], [0, 10132.5], [1, 5e5], [0.9, 101325]])
    alone = np.hstack([inputs(*both[:, [0]]), inputs(*both[:, [1]])])
    assert inputs(*both) == pytest.approx(alone, abs=1e-4)


def test_a_cheap_state_that_only_the_last_step_weights_is_steered():
    plant = sls.AffineSystem(0.9 * np.eye(2), np.diag([1e3, 0.1]))
    problem = sls.Problem(10, sls.QuadraticCost(0, 0, P=1), box([-1e8, -5], [1e8, 5], -1, 1))
    assert sls.TraditionalMPC(plant, problem).solve([1e6, 1]).x[-1, 1] == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("h2", [0, 1])
def test_a_robust_plan_with_a_free_input_and_its_set_point_on_a_bound(h2):
    limits = box(x_max=[294, inf], u_min=0, u_max=5000)
    problem = sls.Problem(6, sls.QuadraticCost([1, 0], 0, x_ref=294), limits)
    run = sls.simulate(ROOM, sls.RobustSLS(ROOM, problem, 0.01, h2=h2), [288, 287], 50)
    assert run.u[0] == pytest.approx(5000)
    assert run.x[-1, 0] == pytest.approx(294 - 0.01)  # one disturbance short of the bound


@pytest.mark.parametrize("u_max", [1, 1e9, inf])
def test_the_law_of_a_tank_with_a_free_input(u_max):
    plant = sls.AffineSystem(1, [[0.01, -0.01]], -0.002)
    problem = sls.Problem(3, sls.QuadraticCost(1, [0, 1], x_ref=2), box(0, 2, 0, [1, u_max]))
    assert sls.local_law(plant, problem, 0.5).offset == pytest.approx([1, 0], abs=1e-9)
    assert len(sls.explicit_law(plant, problem).regions) == 4


@pytest.mark.parametrize("price", [1, 100])
def test_a_high_price_in_a_loop_that_violates_nothing(price):
    plant = sls.AffineSystem([[0.9, 0.05], [0.05, 0.9]], [2e6, 0], [5066.25] * 2)
    cost = sls.QuadraticCost([0, 1e-8], 1, x_ref=[0, 3e5])
    problem = sls.Problem(15, cost, box(0, [6e5, 1e9], 0, 0.05), soft=price)
    run = sls.simulate(plant, sls.TraditionalMPC(plant, problem, backend="cvxpy"), [101325] * 2, 40)
    assert run.x[-1, 1] == pytest.approx(3e5, rel=1e-5)


def test_a_state_far_beyond_the_record():
    """In four integrations of a step of 0.01, the record's position moves by about 1e-8."""
    plant = sls.AffineSystem(np.eye(4) + 0.01 * np.eye(4, k=1), [0, 0, 0, 0.01])
    problem = sls.Problem(25, sls.QuadraticCost(1, 0.01), box(u_min=-5, u_max=5))
    from_data = sls.DataDrivenSLS(sls.record_data(plant, 25), problem, backend="cvxpy")
    expected = sls.TraditionalMPC(plant, problem)([1, 0, 0, 0])
    assert from_data([1, 0, 0, 0]) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("far", [1e3, 1e9, 1e15, inf])
def test_a_terminal_set_of_micrometres_within_far_bounds(far):
    plant = sls.AffineSystem([[0.99, 1e-4], [-90, 0.95]], [0, 1e-4])
    rest = np.linalg.solve(np.eye(2) - plant.A, [0, 2e-4])
    cost = sls.QuadraticCost([1e12, 1e6], 1e-2, x_ref=rest)
    safe = sls.with_terminal_ingredients(plant, sls.Problem(8, cost, box(-far, far, -10, 10)))
    assert len(safe.terminal_set.h) == 8
