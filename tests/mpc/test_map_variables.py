"""The paper's sets of maps, in programs of a user's own, against the Riccati recursion."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import block_diag

import affine_sls as sls

SWING, T = sls.examples.swing_plant(), 6
TANKS = sls.AffineSystem(
    [[1.1, 0.3, 0], [0, 0.8, 0.2], [0.1, 0, 0.9]], [[1, 0], [0, 0], [0.5, 1]], [0.2, -0.1, 0.3]
)
VARYING = sls.AffineSystem(np.linspace(0.5, 1.5, T)[:, None, None] * SWING.A, SWING.B, SWING.s)
from_either = pytest.mark.parametrize("from_data", [False, True])


def source(plant, from_data):
    return sls.record_data(plant, T) if from_data else plant


def riccati_gains(plant, Q, R):
    """Return K_0..K_{T-1} for the terminal weight Q."""
    P, gains = Q, []
    for t in reversed(range(T)):
        A, B, _ = plant.at(t)
        K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        P = Q + A.T @ P @ (A + B @ K)
        gains.insert(0, K)
    return gains


@pytest.mark.parametrize("solver", [cp.CLARABEL, None])
@pytest.mark.parametrize(
    ("plant", "from_data"),
    [(SWING, False), (SWING, True), (TANKS, False), (TANKS, True), (VARYING, False)],
)
def test_the_h2_optimal_maps_have_the_riccati_gains(plant, solver, from_data):
    Q, R = np.diag(np.arange(1.0, plant.n + 1)), 0.3 * np.eye(plant.m)
    expected = block_diag(*riccati_gains(plant, Q, R), np.zeros((plant.m, plant.n)))
    maps = sls.MapVariables(source(plant, from_data), T)
    root_Q, root_R = (np.kron(np.eye(T + 1), np.sqrt(W)) for W in (Q, R))
    h2 = cp.sum_squares(root_Q @ maps.Phi_x) + cp.sum_squares(root_R @ maps.Phi_u)
    cp.Problem(cp.Minimize(h2), maps.constraints).solve(solver)
    assert pytest.approx(expected, abs=1e-6) == maps.response().policy().K


def test_data_in_other_units_and_with_offsets():
    dx, du = np.array([1e3, 1e-2]), 50.0
    record = sls.record_data(SWING, T)
    data = sls.Trajectory(dx * record.x + [1e5, 0], du * record.u + 300)
    gains = [du * K / dx for K in riccati_gains(SWING, np.eye(2), np.eye(1))]
    maps = sls.MapVariables(data, T)
    w = np.diag(np.tile(dx, T + 1))  # disturbances of size 1 in the plain units
    h2 = cp.sum_squares(np.linalg.inv(w) @ maps.Phi_x @ w) + cp.sum_squares(maps.Phi_u @ w / du)
    cp.Problem(cp.Minimize(h2), maps.constraints).solve(cp.CLARABEL)
    K = maps.response().policy().K
    for t, expected in enumerate(gains):
        assert K[t : t + 1, 2 * t : 2 * t + 2] == pytest.approx(expected, rel=1e-6)
    # The affine column is in those units too.
    plain = maps.response().trajectory([1e5, 0])
    x, u = (plain.x - [1e5, 0]) / dx, (plain.u - 300) / du
    assert x[1:] == pytest.approx(x[:-1] @ SWING.A.T + u[:-1] @ SWING.B.T + SWING.s, abs=1e-6)


@from_either
@pytest.mark.parametrize("noiseless", [False, True])
def test_the_set_holds_every_achievable_response_and_no_other(noiseless, from_data):
    rng = np.random.default_rng(0)
    causal = np.kron(np.tri(T + 1), np.ones((2, 3)))
    policy = sls.AffinePolicy(0.2 * causal * rng.normal(size=causal.shape), rng.normal(size=14), T)
    true = sls.closed_loop_response(TANKS, policy)
    true = true.noiseless() if noiseless else true
    maps = sls.MapVariables(source(TANKS, from_data), T, noiseless)
    for name in ("Phi_x", "phi_x", "Phi_u", "phi_u"):
        assert getattr(maps, name).shape == getattr(true, name).shape

    # The maps of the inputs can be chosen freely, and they fix those of the states.
    distance = cp.sum_squares(maps.Phi_u - true.Phi_u) + cp.sum_squares(maps.phi_u - true.phi_u)
    cp.Problem(cp.Minimize(distance), maps.constraints).solve(cp.CLARABEL)
    found = maps.response()
    assert found.Phi_x == pytest.approx(true.Phi_x, abs=1e-6)
    assert found.phi_x == pytest.approx(true.phi_x, abs=1e-6)
    assert found.residual(TANKS) < 1e-7


@from_either
def test_the_maps_are_causal_whatever_the_program(from_data):
    maps = sls.MapVariables(source(SWING, from_data), T)
    nearest_to_ones = cp.sum_squares(maps.Phi_u - 1) + cp.sum_squares(maps.Phi_x - 1)
    cp.Problem(cp.Minimize(nearest_to_ones)).solve(cp.CLARABEL)
    assert not (maps.Phi_u.value * np.kron(1 - np.tri(T + 1), np.ones((1, 2)))).any()
    assert not (maps.Phi_x.value * np.kron(1 - np.tri(T + 1), np.ones((2, 2)))).any()


@from_either
def test_localised_maps(from_data):
    """Where each disturbance stays at its own node, the policy ignores distant nodes."""
    maps = sls.MapVariables(source(sls.examples.swing_chain(3), from_data), T)
    of_u, of_x = np.tile([0, 1, 2], T + 1), np.tile([0, 0, 1, 1, 2, 2], T + 1)
    distance = abs(of_u[:, None] - of_x)
    at_home = maps.Phi_x[of_x[:, None] != of_x] == 0
    h2 = cp.sum_squares(maps.Phi_x) + cp.sum_squares(maps.Phi_u)
    program = cp.Problem(cp.Minimize(h2), [*maps.constraints, at_home])
    # The zeros repeat some of the constraints, on which Clarabel can fail without this option.
    program.solve(cp.CLARABEL, static_regularization_constant=1e-6)
    K = maps.response().policy().K
    assert abs(K[distance == 2]).max() < 1e-7
    assert abs(K[distance == 1]).max() == pytest.approx(0.3 * 0.16)  # cancels a neighbour's pull


def noisy():
    record = sls.record_data(SWING, T)
    return replace(record, x=record.x.round(3))


REFUSED = {
    "data must be of type": lambda: sls.MapVariables(SWING.A, T),
    "horizon must be": lambda: sls.MapVariables(SWING, 0),
    "noiseless must be": lambda: sls.MapVariables(SWING, T, "no"),
    "the limit is 10,000": lambda: sls.MapVariables(SWING, 10**5),
    "coefficients in the maps": lambda: sls.MapVariables(SWING, 2000),
    "have no values": lambda: sls.MapVariables(SWING, T).response(),
    "no noise-free affine plant": lambda: sls.MapVariables(noisy(), T),
    "do not determine the plant": lambda: sls.MapVariables(sls.record_data(SWING, 1), 10),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises((sls.InvalidInputError, sls.DataError), match=message):
        REFUSED[message]()
