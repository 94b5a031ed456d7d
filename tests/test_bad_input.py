"""Bad input gets an error that names the argument."""

from dataclasses import replace

import numpy as np
import pytest

import affine_sls as sls
from affine_sls import AffineSystem, Constraints, Problem, QuadraticCost, Trajectory
from applied import ROOM, START, room_log
from known import STATED, SWING

LOG, NO_D = room_log(), "does not support measured disturbances"
VARYING = AffineSystem([SWING.A] * 12, SWING.B, SWING.s)
COST, POLICY = QuadraticCost(1, 1), sls.AffinePolicy(np.zeros((2, 4)), [0, 0], 1)


def mpc(*parts, plant=SWING):
    return sls.TraditionalMPC(plant, Problem(3, *parts) if parts else STATED)


BAD = [
    ("A must have shape", lambda: AffineSystem([[1, 2]], [1])),
    ("A has NaN", lambda: AffineSystem(np.nan, 1)),
    ("A must be a rectangular array", lambda: AffineSystem([[1, 2], [3]], 1)),
    ("A must be a rectangular array of real", lambda: AffineSystem(1j, 1)),
    ("B must be a rectangular array", lambda: AffineSystem(1, "1")),
    ("B must have shape", lambda: AffineSystem(np.eye(2), [1, 2, 3])),
    ("s must have shape", lambda: AffineSystem(np.eye(2), [0, 1], 0.1)),
    ("A has 3, B has 2", lambda: AffineSystem(np.ones((3, 1, 1)), np.ones((2, 1, 1)))),
    ("time is the first axis", lambda: Trajectory(np.ones((2, 30)), np.ones(30))),
    ("u has inf", lambda: Trajectory([1, 2], [1, np.inf])),
    ("x has masked", lambda: Trajectory(np.ma.masked_less([1, 2], 2), [1])),
    ("dt must be positive", lambda: Trajectory([1, 2], [1], dt=0)),
    ("breaks names row 2", lambda: Trajectory([1, 2], [1], breaks=[2])),
    ("Q must be positive semidefinite", lambda: QuadraticCost([[1, 2], [2, 1]], 1)),
    ("Q must be positive semidefinite", lambda: QuadraticCost([[0, 1], [1, 0]], 1)),
    ("Q must be positive semidefinite", lambda: QuadraticCost([1e12, -1e-12], 1)),
    ("R must be positive semidefinite", lambda: QuadraticCost(1, -1)),
    ("Q must have shape", lambda: QuadraticCost([[1], [0]], 1)),
    ("P must be symmetric", lambda: QuadraticCost(1, 1, [[1, 1], [0, 1]])),
    ("p must be 1, 2 or inf", lambda: sls.NormCost(1, 1, p=3)),
    ("x_min = 2 and x_max = 1", lambda: Constraints.box(x_min=[0, 2], x_max=1)),
    (r"x_min = 2 and x_max = 1, at index .1, 0.", lambda: Constraints.box([[0], [2]], [[1]])),
    (r"index .2, 0.", lambda: Constraints.box([[0, 0], [2, 0], [2, 0]], [[3, 1], [3, 1], [1, 1]])),
    ("x_min has NaN", lambda: Constraints.box([[0, 0], [0, np.nan]])),
    ("u_max has NaN", lambda: Constraints.box(u_max=np.nan)),
    ("Hx must have shape .3, signals.", lambda: Constraints(np.eye(2), None, [1, 2, 3])),
    ("can never be met", lambda: sls.Polytope([[0, 0]], [-1])),
    ("horizon must be an integer", lambda: Problem(0, COST)),
    ("horizon must be an integer", lambda: Problem(2.5, COST)),
    ("cost must be", lambda: Problem(2, np.eye(2))),
    ("terminal_set must be", lambda: Problem(2, COST, None, Constraints.box())),
    ("Q has shape", lambda: mpc(QuadraticCost(np.eye(3), 1))),
    ("x_ref must have shape .2,.", lambda: mpc(QuadraticCost(1, 1, x_ref=[1, 2, 3]))),
    ("x_max must have shape .2,.", lambda: mpc(COST, Constraints.box(x_max=[1, 2, 3]))),
    ("u_price must have shape", lambda: mpc(QuadraticCost(1, 1, u_price=[]))),
    ("Hu has 2 columns", lambda: mpc(COST, Constraints(None, [[1, 1]], [1]))),
    ("H of terminal_set has 1", lambda: mpc(COST, None, sls.Polytope([[1]], [1]))),
    ("backend must be", lambda: sls.TraditionalMPC(SWING, STATED, backend="fast")),
    ("plant must be", lambda: sls.ModelBasedSLS(STATED, SWING)),
    ("data must be", lambda: sls.DataDrivenSLS(SWING, STATED)),
    ("data is an empty list", lambda: sls.DataDrivenSLS([], STATED)),
    ("method must be", lambda: sls.DataDrivenSLS([], STATED, method="best")),
    ("x0 has 3 entries", lambda: mpc().solve(np.zeros(3))),
    ("x0 has 1 entries", lambda: mpc().solve(np.zeros(1))),
    ("x0 has NaN", lambda: mpc().solve(np.array([0, np.nan]))),
    ("x0 has inf", lambda: mpc().solve(np.array([0, np.inf]))),
    ("x0 has an entry of size 1e.60", lambda: mpc().solve(np.array([0, 1e60]))),
    ("x0 must be a rectangular", lambda: mpc().solve(np.array([0, 1j]))),
    ("t must be an integer", lambda: mpc().solve(np.zeros(2), t=-1)),
    ("x_reff is no argument", lambda: mpc()(np.zeros(2), x_reff=1)),
    ("covers 12 steps, but horizon 13", lambda: sls.TraditionalMPC(VARYING, Problem(13, COST))),
    ("from t = 3 needs 13", lambda: mpc(plant=VARYING).solve(np.zeros(2), t=3)),
    ("a run of 13 steps", lambda: sls.simulate(VARYING, lambda x: 0, [0, 0], 13)),
    ("4 steps with horizon 10", lambda: sls.simulate(VARYING, mpc(plant=VARYING), [0, 0], 4)),
    ("w must have shape", lambda: sls.simulate(SWING, mpc(), [0, 0], 3, np.zeros((2, 2)))),
    ("input at time 0 has NaN", lambda: sls.simulate(SWING, lambda x: np.nan, [0, 0], 3)),
    ("controller is for 2 states", lambda: sls.simulate(AffineSystem(1, 1), mpc(), 0, 3)),
    ("it sees 1 of the plant", lambda: sls.simulate(SWING, mpc(), [0, 0], 3, measured=[0])),
    ("policy, steps is 3", lambda: sls.simulate(SWING, POLICY, [0, 0], 3)),
    ("diverges", lambda: sls.simulate(AffineSystem(1e100, 1), lambda x: 0, 1, 9)),
    ("time-invariant", lambda: sls.record_data(VARYING, 3)),
    ("depth is 4", lambda: sls.hankel_matrix([1, 2, 3], 4)),
    (r"x\[0\] \(θ, rad\) moves by 0.02", lambda: sls.equilibrium(SWING, [0.6, 0.1])),
    # The options of a loop
    ("offset_free must be True, False or a gain up to 1", lambda: sls.Loop(mpc(), 2)),
    ("offset_free must be", lambda: sls.Loop(mpc(), "yes")),
    (
        "for a fit of this plant, window must be an integer of at least 8",
        lambda: sls.Loop(mpc(), window=5),
    ),
    ("window is 1,000,000; the limit is 10,000", lambda: sls.Loop(mpc(), window=10**6)),
    ("window must be an integer", lambda: sls.Loop(mpc(), window=True)),
    ("history has 1 states", lambda: sls.Loop(mpc(), history=Trajectory([0], [0]))),
    ("controller must be of type Controller", lambda: sls.Loop(print)),
    # Measured disturbances
    (r"d must have shape \(2,", lambda: Trajectory([0, 1, 2], [0, 1], d=[0])),
    ("d has NaN", lambda: Trajectory([0, 1], [0], d=[np.nan])),
    ("neither E nor d is given", lambda: Trajectory([0, 1], [0], disturbances=["sun"])),
    (r"E must .* \(2, signals", lambda: AffineSystem(np.eye(2), [0, 1], E=[1, 2, 3])),
    ("d is missing", lambda: ROOM.step(START, 0)),
    ("d is too short", lambda: mpc(COST, plant=ROOM).predict(START, [1, 2], d=[[0]])),
    ("u must have", lambda: mpc(COST, plant=ROOM).predict(START, [[1, 2]], d=0)),
    ("has 0 disturbances", lambda: sls.assess([LOG, replace(LOG, d=None)], 6)),
    (NO_D, lambda: sls.stacked_dynamics(ROOM, 2)),
    (NO_D, lambda: sls.MapVariables(ROOM, 2)),
    (NO_D, lambda: sls.MapVariables(LOG, 2)),
    (NO_D, lambda: sls.RobustSLS(LOG, STATED, 0.01)),
    (NO_D, lambda: sls.trajectory_weights(LOG, Trajectory([START], [0]))),
]


@pytest.mark.parametrize(("message", "call"), BAD, ids=[message for message, _ in BAD])
def test_refused(message, call):
    with pytest.raises(sls.InvalidInputError, match=message):
        call()


def test_values_are_copied_and_frozen():
    A = np.eye(2)
    plant = AffineSystem(A, [0, 1])
    A[0, 0] = 5
    assert plant.A[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        plant.B[0, 0] = 5
    with pytest.raises(AttributeError):
        plant.A = A
