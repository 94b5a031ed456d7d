"""Definitions 2 and 3, Lemma 2 and Theorem 2, against the model that made the data."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import affine_sls as sls
from known import CASES, SWING, plant_of

SIZES = st.tuples(st.integers(1, 4), st.integers(1, 2), st.integers(1, 6), st.integers(0, 10**6))


def example(n, m, T, seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n))
    A *= rng.uniform(0.5, 1.4) / np.abs(np.linalg.eigvals(A)).max()
    plant = sls.AffineSystem(A, rng.normal(size=(n, m)), rng.normal(size=n))
    return plant, sls.record_data(plant, T, seed=seed), rng


def test_definition_2():
    H = sls.hankel_matrix([[1, 10], [2, 20], [3, 30]], 2)
    assert H.tolist() == [[1, 2], [10, 20], [2, 3], [20, 30]]


@pytest.mark.parametrize(
    ("signal", "order"),
    [
        (np.zeros(9), 0),
        (np.ones(9), 1),
        (1 + np.sin(np.arange(50)) + np.sin(2 * np.arange(50)), 5),
        (np.random.default_rng(0).normal(size=27), 14),
        (np.random.default_rng(0).normal(size=26), 13),  # full column rank does not count
        (np.random.default_rng(0).normal(size=(29, 2)) * [1e-9, 1e9], 10),
    ],
)
def test_definition_3(signal, order):
    assert sls.excitation_order(signal) == order


@given(SIZES)
def test_lemma_2(sizes):
    (plant, data, rng), T = example(*sizes), sizes[2]
    run = sls.simulate(plant, lambda x: rng.normal(size=plant.m), rng.normal(size=plant.n), T + 1)
    g = sls.trajectory_weights(data, sls.Trajectory(run.x[:-1], run.u))
    assert g.sum() == pytest.approx(1)
    assert sls.hankel_matrix(data.x, T + 1) @ g == pytest.approx(run.x[:-1].ravel(), abs=1e-6)
    assert sls.hankel_matrix(data.u, T + 1) @ g == pytest.approx(run.u.ravel(), abs=1e-6)
    off = run.x[:-1].copy()
    off[-1] += 0.1
    with pytest.raises(sls.InvalidInputError, match="does not obey the plant"):
        sls.trajectory_weights(data, sls.Trajectory(off, run.u))


@given(SIZES)
def test_theorem_2_to_maps(sizes):
    (plant, data, rng), (n, _, T, _) = example(*sizes), sizes
    Hx = sls.hankel_matrix(data.x, T + 1)
    pinned = np.vstack([Hx[:n], np.ones(Hx.shape[1])])
    mix = rng.normal(size=(Hx.shape[1], n + 1))
    mix += np.linalg.pinv(pinned) @ (np.vstack([np.eye(n, n + 1), np.ones(n + 1)]) - pinned @ mix)
    response = sls.response_from_weights(data, mix[:, :n], mix[:, n], T)
    assert response.residual(plant) < 1e-7
    assert response.Phi_x == pytest.approx(Hx @ (mix[:, :n] - mix[:, n:]), abs=1e-7)
    with pytest.raises(sls.InvalidInputError, match="G is not in Gamma"):
        sls.response_from_weights(data, 2 * mix[:, :n], mix[:, n], T)
    with pytest.raises(sls.InvalidInputError, match="g_hat is not in Lambda"):
        sls.response_from_weights(data, mix[:, :n], 2 * mix[:, n], T)


@given(SIZES)
def test_theorem_2_to_weights(sizes):
    (plant, data, rng), (n, m, T, _) = example(*sizes), sizes
    K = np.kron(np.eye(T + 1), 0.3 * rng.normal(size=(m, n)))
    policy = sls.AffinePolicy(K, rng.normal(size=len(K)), T)
    response = sls.closed_loop_response(plant, policy).noiseless()
    G, g_hat = sls.weights_from_response(data, response)
    Hx, Hu = (sls.hankel_matrix(signal, T + 1) for signal in (data.x, data.u))
    assert np.append(G.sum(axis=0), g_hat.sum()) == pytest.approx(1)
    assert Hx @ (G - g_hat[:, None]) == pytest.approx(response.Phi_x, abs=1e-6)
    assert Hu @ g_hat == pytest.approx(response.phi_u, abs=1e-6)


@pytest.mark.parametrize("name", ["unstable_data", "bad_units", "large_offset"])
def test_theorem_2_round_trip_on_awkward_data(name):
    case = CASES[name]
    plant, data, T = plant_of(case), sls.Trajectory(**case["data"]), case["T"]
    assert sls.data_rank(data, T) == case["expected"]["data_rank"]
    policy = sls.AffinePolicy(np.zeros((T + 1, 2 * (T + 1))), data.u[: T + 1], T)
    response = sls.closed_loop_response(plant, policy)
    again = sls.response_from_weights(data, *sls.weights_from_response(data, response), T)
    x0 = data.x[0]
    spread = np.ptp(data.x[: T + 1], axis=0)
    assert np.abs((again.trajectory(x0).x - data.x[: T + 1]) / spread).max() < 1e-2


def test_theorem_2_refuses_short_and_noisy_records():
    data = sls.record_data(SWING, 10, samples=100)
    short = sls.Trajectory(data.x[:23], data.u[:23])
    with pytest.raises(sls.DataError, match="at least 24 samples"):
        sls.response_from_weights(short, np.zeros((13, 2)), np.zeros(13), 10)
    noise = 1e-4 * np.random.default_rng(1).normal(size=data.x.shape)
    noisy = sls.Trajectory(data.x + noise, data.u)
    with pytest.raises(sls.DataError, match="noisy"):
        sls.response_from_weights(noisy, np.zeros((90, 2)), np.zeros(90), 10)


def test_theorem_2_refuses_the_maps_of_another_plant():
    idle = sls.AffinePolicy(np.zeros((11, 22)), np.zeros(11), 10)
    foreign = sls.closed_loop_response(sls.examples.swing_plant(torque=0.2), idle)
    with pytest.raises(sls.InvalidInputError, match="does not obey the plant"):
        sls.weights_from_response(sls.record_data(SWING, 10), foreign)


def test_a_trajectory_is_matched_to_the_data_by_name():
    run = sls.record_data(SWING, 3)
    data = sls.Trajectory(run.x, run.u, 1, states={"a": "m", "b": "m"})
    x, u = run.x[2:6], run.u[2:6]
    swapped = sls.Trajectory(x[:, ::-1], u, states=["b", "a"])
    expected = sls.trajectory_weights(data, sls.Trajectory(x, u))
    assert sls.trajectory_weights(data, swapped) == pytest.approx(expected)
    for other, message in [
        ({"dt": 60}, "sample time"),
        ({"states": {"a": "km", "b": "m"}}, "has a in km"),
        ({"d": u}, "has 1 disturbances, where 0"),
    ]:
        with pytest.raises(sls.InvalidInputError, match=message):
            sls.trajectory_weights(data, sls.Trajectory(x, u, **other))
