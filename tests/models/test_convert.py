"""Plants from other forms, against closed forms and python-control."""

from dataclasses import replace

import control
import numpy as np
import pytest
from scipy import signal

import affine_sls as sls

A, B = [[-3, -1], [2, 0]], [[1], [0]]


def test_a_continuous_offset_is_sampled_exactly():
    plant = sls.discretise(-2, 3, 5, dt=0.7)
    rise = (1 - np.exp(-1.4)) / 2
    assert [plant.A.item(), plant.B.item(), plant.s.item()] == pytest.approx(
        [np.exp(-1.4), 3 * rise, 5 * rise]
    )


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace])
def test_state_space_systems(make):
    system, expected = (
        make(A, B, np.eye(2), np.zeros((2, 1))),
        control.ss(A, B, np.eye(2), 0).sample(0.1),
    )
    with pytest.raises(sls.InvalidInputError, match="continuous; pass the sample time"):
        sls.from_state_space(system)
    sampled = make(expected.A, expected.B, expected.C, expected.D, dt=0.1)
    for plant in (sls.from_state_space(system, dt=0.1), sls.from_state_space(sampled)):
        assert np.hstack([plant.A, plant.B]) == pytest.approx(np.hstack([expected.A, expected.B]))
        assert plant.dt == 0.1
    with pytest.raises(sls.InvalidInputError, match=r"sampled at 0\.1"):
        sls.from_state_space(sampled, dt=0.2)


def test_a_linearisation_away_from_equilibrium():
    plant = sls.linearise(lambda x, u: u - np.sqrt(x), x=4, u=0, dt=2)
    exact = sls.discretise(-0.25, 1, -1, dt=2)
    assert plant.step(5, 3) == pytest.approx(exact.step(5, 3), rel=1e-8)


def test_names_come_with_a_state_space_system():
    system = control.ss(0.9, 0.5, 1, 0, dt=0.5, states=["h"], inputs=["q"], outputs=["h"])
    assert replace(sls.from_state_space(system), s=1).states == {"h": ""}
