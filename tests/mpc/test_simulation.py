"""Step functions, sensor noise and measured disturbances in a simulated run."""

from dataclasses import replace

import numpy as np
import pytest

import affine_sls as sls
import applied
from applied import OUTDOORS, ROOM, START
from known import PROBLEM, SWING


def test_a_step_function_gives_the_run_of_its_model_with_the_controllers_names():
    mpc, w = sls.TraditionalMPC(SWING, PROBLEM), np.full((8, 2), -0.01)

    def step(x, u, factor=1):
        x[:] = factor * SWING.step(x, u)  # it may write to its arguments
        return x

    run = sls.simulate(step, mpc, [0, 0], 8, w)
    assert run.x == pytest.approx(sls.simulate(SWING, mpc, [0, 0], 8, w).x)
    assert (run.states, run.dt) == (SWING.states, SWING.dt)


def test_sensor_noise_reaches_the_controller_and_not_the_run():
    run = sls.simulate(sls.AffineSystem(1, 1), lambda x: -x, 1, 2, v=[0.5, -0.25])
    assert run.u.ravel().tolist() == [-1.5, 0.75]
    assert run.x.ravel().tolist() == [1, -0.5, 0.25]


def test_a_function_of_three_arguments_is_given_d():
    mpc = sls.TraditionalMPC(ROOM, applied.room_problem(0.001))
    expected = sls.simulate(ROOM, mpc, START, 5, d=OUTDOORS)
    for step in (ROOM.step, lambda x, u, outside: ROOM.step(x, u, d=outside)):
        assert sls.simulate(step, mpc, START, 5, d=OUTDOORS).x == pytest.approx(expected.x)
    run = sls.simulate(lambda x, u, d: x + u.sum() + d, lambda x: [1, 2], 0, 2, d=[10, 20])
    assert run.x.ravel().tolist() == [0, 13, 36]


def test_a_disturbance_acts_on_a_plant_whose_controller_ignores_it():
    plant = sls.AffineSystem(0, 1, E=np.array([1, 10]).reshape(2, 1, 1))
    mpc = sls.TraditionalMPC(sls.AffineSystem(0, 1), sls.Problem(3, sls.QuadraticCost(1, 1)))
    assert sls.simulate(plant, mpc, 0, 2, d=[2, 3]).x.ravel() == pytest.approx([0, 2, 30])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"d": None}, "d is missing"),
        ({"d": OUTDOORS[:27]}, "d is too short: it has 27 rows, and needs 28"),
        ({"v": np.zeros((5, 3))}, r"v must have shape \(5, 2\)"),
        ({"v": np.zeros((4, 2))}, r"v must have shape \(5, 2\)"),
        (
            {"plant": replace(ROOM, E=np.eye(2), disturbances=None)},
            "2 disturbances, where 1",
        ),
        ({"plant": lambda x, u: [1, 2, 3]}, "the state that plant gave for time 1 has 3 entries"),
        ({"plant": lambda x, u: x * np.nan}, "the state that plant gave for time 1 has NaN"),
        ({"plant": lambda x, u, a, b: x}, r"or step\(x, u, d\) if d is given"),
        ({"plant": "room"}, "plant must be an AffineSystem, or a function"),
        ({"plant": SWING, "controller": np.sum}, "d is given, but the model has no E"),
    ],
)
def test_a_bad_argument_is_named(changes, message):
    mpc = sls.TraditionalMPC(ROOM, applied.room_problem())
    arguments = {"plant": ROOM, "controller": mpc, "x0": START, "steps": 5, "d": OUTDOORS}
    with pytest.raises(sls.InvalidInputError, match=message):
        sls.simulate(**arguments | changes)
