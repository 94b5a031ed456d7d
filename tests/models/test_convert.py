"""Plants from other forms, against closed forms and python-control."""

from dataclasses import replace

import control
import numpy as np
import pytest
from scipy import signal

import affine_sls as sls

A, B = [[-3, -1], [2, 0]], [[1], [0]]


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace])
def test_state_space_systems(make):
    system = make(A, B, np.eye(2), np.zeros((2, 1)))
    expected = control.ss(A, B, np.eye(2), 0).sample(0.1)
    with pytest.raises(sls.InvalidInputError, match="continuous; pass the sample time"):
        sls.from_state_space(system)
    sampled = make(expected.A, expected.B, expected.C, expected.D, dt=0.1)
    for plant in (sls.from_state_space(system, dt=0.1), sls.from_state_space(sampled)):
        assert np.hstack([plant.A, plant.B]) == pytest.approx(np.hstack([expected.A, expected.B]))
        assert plant.dt == 0.1
    with pytest.raises(sls.InvalidInputError, match=r"sampled at 0\.1"):
        sls.from_state_space(sampled, dt=0.2)


def test_names_come_with_a_state_space_system():
    system = control.ss(0.9, 0.5, 1, 0, dt=0.5, states=["h"], inputs=["q"], outputs=["h"])
    assert replace(sls.from_state_space(system), s=1).states == {"h": ""}


@pytest.mark.parametrize(
    "system", [control.ss(control.tf([5], [10, 1])), signal.lti([5], [10, 1]).to_ss()]
)
def test_a_reference_for_the_output_is_not_taken_for_one_for_the_state(system):
    with pytest.raises(sls.InvalidInputError, match='coordinates="outputs"'):
        sls.from_state_space(system, dt=1)
    plant = sls.from_state_space(system, dt=1, coordinates="outputs")
    mpc = sls.ModelBasedSLS(plant, sls.Problem(5, sls.QuadraticCost(Q=1, R=0, x_ref=1)))
    assert sls.simulate(plant, mpc, 0, 5).u[-1] == pytest.approx(1 / 5)  # the static gain is 5
    own = sls.from_state_space(system, dt=1, coordinates="states")
    assert pytest.approx(plant.B) == system.C @ own.B


def test_in_output_coordinates_the_first_states_are_the_outputs():
    rng = np.random.default_rng(0)
    A, B, C, s = (rng.normal(size=shape) for shape in [(4, 4), (4, 1), (2, 4), 4])
    C[:, 0], C[0] = 0, 1e-9 * C[0] * [0, 1, 1, 1]  # the first state must stay
    system = control.ss(A / 3, B, C, 0, dt=1, outputs=["level", "flow"])
    plant = sls.from_state_space(system, s, coordinates="outputs")
    assert list(plant.states)[:3] == ["level", "flow", "x[0]"]
    x, z = np.zeros(4), np.zeros(4)
    for u in rng.normal(size=(6, 1)):
        x, z = A / 3 @ x + B @ u + s, plant.step(z, u)
    assert z[:3] == pytest.approx([*C @ x, x[0]], rel=1e-9, abs=0)


def test_outputs_that_are_states_need_no_choice_and_others_may_not_serve_as_states():
    assert sls.from_state_space(control.ss(A, B, [[0, 1]], 0), dt=1).n == 2
    for C, D in [([[1, 0]], 1), ([[1, 1], [2, 2]], 0)]:
        with pytest.raises(sls.InvalidInputError, match="not among its states"):
            sls.from_state_space(control.ss(A, B, C, D), dt=1)
        with pytest.raises(sls.InvalidInputError, match="needs D = 0"):
            sls.from_state_space(control.ss(A, B, C, D), dt=1, coordinates="outputs")
