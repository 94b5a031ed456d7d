"""Theorem 1 and Corollary 1, against a loop that knows nothing of stacked maps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import affine_sls as sls

SIZES = st.tuples(st.integers(1, 4), st.integers(1, 3), st.integers(1, 6), st.integers(0, 10**6))


def causal(rng, rows, columns, T):
    mask = np.kron(np.tri(T + 1), np.ones((rows, columns)))
    return 0.4 * mask * rng.normal(size=mask.shape)


def example(n, m, T, seed):
    rng = np.random.default_rng(seed)
    parts = [0.5 * rng.normal(size=(T, n, n)), rng.normal(size=(T, n, m)), rng.normal(size=(T, n))]
    policy = sls.AffinePolicy(causal(rng, m, n, T), rng.normal(size=m * (T + 1)), horizon=T)
    return sls.AffineSystem(*parts), policy, rng


def by_hand(plant, policy, x0, w):
    x, u = [x0], []
    for t in range(policy.horizon + 1):
        rows = slice(plant.m * t, plant.m * (t + 1))
        u.append(policy.K[rows, : plant.n * (t + 1)] @ np.concatenate(x) + policy.u_s[rows])
        if t < policy.horizon:
            x.append(plant.A[t] @ x[t] + plant.B[t] @ u[t] + plant.s[t] + w[t])
    return np.array(x), np.array(u)


@given(SIZES)
def test_theorem_1_part_1(sizes):
    plant, policy, rng = example(*sizes)
    x0, w = rng.normal(size=plant.n), rng.normal(size=(policy.horizon, plant.n))
    response = sls.closed_loop_response(plant, policy)
    x, u = by_hand(plant, policy, x0, w)
    assert response.residual(plant) < 1e-9
    assert response.trajectory(x0, w).x == pytest.approx(x)
    assert response.trajectory(x0, w).u == pytest.approx(u)
    assert sls.simulate(plant, policy, x0, policy.horizon, w).u == pytest.approx(u[:-1])


@given(SIZES)
def test_theorem_1_part_2(sizes):
    (plant, _, rng), (n, m, T, _) = example(*sizes), sizes
    ZA, ZB, Zs = sls.stacked_dynamics(plant, T)
    Phi_u, phi_u = causal(rng, m, n, T), rng.normal(size=m * (T + 1))
    inverse = np.linalg.inv(np.eye(len(ZA)) - ZA)
    maps = inverse + inverse @ ZB @ Phi_u, inverse @ (ZB @ phi_u + Zs), Phi_u, phi_u
    x0, w = rng.normal(size=n), rng.normal(size=(T, n))
    x, u = by_hand(plant, sls.SystemResponse(*maps, horizon=T).policy(), x0, w)
    drive = np.concatenate([x0, w.ravel()])
    assert x.ravel() == pytest.approx(maps[0] @ drive + maps[1], abs=1e-8)
    assert u.ravel() == pytest.approx(Phi_u @ drive + phi_u, abs=1e-8)


@given(SIZES)
def test_corollary_1(sizes):
    plant, policy, rng = example(*sizes)
    response = sls.closed_loop_response(plant, policy).noiseless()
    x0, w = rng.normal(size=plant.n), np.zeros((policy.horizon, plant.n))
    assert response.residual(plant) < 1e-9
    x, _ = by_hand(plant, response.open_loop_policy(), x0, w)
    assert x == pytest.approx(by_hand(plant, policy, x0, w)[0])


def test_residual_measures_a_wrong_offset():
    policy = sls.AffinePolicy(np.zeros((3, 3)), np.zeros(3), horizon=2)
    response = sls.closed_loop_response(sls.AffineSystem(1, 1, 0.25), policy)
    assert response.residual(sls.AffineSystem(1, 1, 1)) == 0.75


def test_what_is_acausal_is_refused():
    with pytest.raises(sls.InvalidInputError, match="K is not causal: step 0 depends on step 1"):
        sls.AffinePolicy([[0, 1e-12], [0, 0]], [0, 0], horizon=1)
    with pytest.raises(sls.InvalidInputError, match="Phi_u is not causal"):
        sls.SystemResponse([[1, 0], [1, 0]], [0, 0], [[0, -1], [0, 0]], [0, 0], horizon=1)


@pytest.mark.parametrize("x_units", [(1, 1), (1e3, 1e-3), (1e-6, 1e-6)])
@pytest.mark.parametrize("u_units", [(1, 1), (1e3, 1e-3)])
def test_noise_is_told_from_an_acausal_entry_in_any_units(x_units, u_units):
    T = 3
    plant, policy, rng = example(2, 2, T, seed=0)
    exact = sls.closed_loop_response(plant, policy)
    x_scale, u_scale = np.tile(x_units, T + 1), np.tile(u_units, T + 1)

    def in_units(errors):
        Phi_x = x_scale[:, None] * (exact.Phi_x + errors[0]) / x_scale
        Phi_u = u_scale[:, None] * (exact.Phi_u + errors[1]) / x_scale
        return sls.SystemResponse(Phi_x, exact.phi_x, Phi_u, exact.phi_u, T)

    noisy = in_units(rng.uniform(-1e-7, 1e-7, (2, 8, 8)))
    assert not noisy.Phi_x[:2, 2:].any() and not noisy.Phi_u[:2, 2:].any()
    assert noisy.policy().K * x_scale / u_scale[:, None] == pytest.approx(policy.K, abs=1e-5)
    for which, row, column in np.ndindex(2, 2, 2):
        errors = np.zeros((2, 8, 8))
        errors[which, row, 2 + column] = 1e-2
        with pytest.raises(sls.InvalidInputError, match="step 0 depends on step 1"):
            in_units(errors)


def test_a_growing_response_hides_no_acausal_entry():
    T = 30
    policy = sls.AffinePolicy(-0.5 * np.eye(T + 1), np.zeros(T + 1), T)
    exact = sls.closed_loop_response(sls.AffineSystem(A=2.5, B=1), policy)
    Phi_u = exact.Phi_u.copy()
    Phi_u[0, 1] = 0.01
    with pytest.raises(sls.InvalidInputError, match="Phi_u is not causal"):
        sls.SystemResponse(exact.Phi_x, exact.phi_x, Phi_u, exact.phi_u, T)


def test_a_policy_needs_full_maps_with_a_unit_diagonal():
    with pytest.raises(sls.InvalidInputError, match="open_loop_policy"):
        sls.SystemResponse([[1], [1]], [0, 0], [[0], [0]], [0, 0], horizon=1).policy()
    with pytest.raises(sls.InvalidInputError, match="identity blocks"):
        sls.SystemResponse(2 * np.eye(2), [0, 0], np.eye(2), [0, 0], horizon=1).policy()


def test_remark_1():
    """On a linear plant, the affine column is the response to u_s and vanishes with it."""
    plant, K = sls.AffineSystem(A=2, B=1), -np.eye(3)
    linear, affine = (
        sls.closed_loop_response(plant, sls.AffinePolicy(K, [u_s] * 3, 2)) for u_s in (0, 1)
    )
    assert not linear.phi_x.any() and not linear.phi_u.any()
    assert affine.phi_x.tolist() == [0, 1, 2] and affine.phi_u.tolist() == [1, 0, -1]
    assert (linear.Phi_x == affine.Phi_x).all()
