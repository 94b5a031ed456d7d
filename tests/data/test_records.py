"""Which data are accepted, and what a refusal says."""

from dataclasses import replace

import numpy as np
import pytest

import affine_sls as sls
from known import CASES, plant_of, problem_of

SWING, PROBLEM = sls.examples.swing_plant(), sls.examples.swing_problem()
COST_AT_ORIGIN = 1.0790021113


def driven(u, x0=(0.3, 0.2), plant=SWING):
    inputs = iter(u)
    run = sls.simulate(plant, lambda x: next(inputs), x0, len(u))
    return sls.Trajectory(run.x[:-1], run.u)


def noise(size, seed=0):
    return np.random.default_rng(seed).uniform(-0.5, 0.5, size)


def test_a_refusal_gives_the_ranks_and_the_samples_needed():
    with pytest.raises(sls.DataError, match=r"rank 13 and needs rank 14.* 24 samples") as refusal:
        sls.DataDrivenSLS(driven(noise(23)), PROBLEM)
    assert (refusal.value.rank, refusal.value.rank_needed) == (13, 14)
    assert refusal.value.samples_needed == 24


@pytest.mark.parametrize("samples", [1, 2, 5, 11])
def test_very_short_records_are_refused(samples):
    with pytest.raises(sls.DataError, match="Record more"):
        sls.DataDrivenSLS(driven(noise(samples)), PROBLEM)


def test_a_huge_past_is_refused_before_any_memory_is_taken():
    with pytest.raises(sls.InvalidInputError, match="the Hankel matrix's height"):
        sls.assess(sls.Trajectory(noise(300_000), noise(300_000, 1)), 5, past=70_000)


def test_poor_excitation_is_refused_with_advice():
    with pytest.raises(sls.DataError, match=r"rank 5 and needs rank 14.*random signal"):
        sls.DataDrivenSLS(driven(5 * np.sin(0.3 * np.arange(200))), PROBLEM)
    with pytest.raises(sls.DataError, match=r"Constant throughout: u\[0\]"):
        sls.DataDrivenSLS(driven(np.ones(60)), PROBLEM)


def test_short_records_join_without_a_false_transition():
    first, second = driven(noise(18)), driven(noise(18, 1), x0=(-1, 0))
    joined = np.vstack([first.x, second.x]), np.vstack([first.u, second.u])
    for data in ([first, second], sls.Trajectory(*joined, breaks=[18])):
        assert sls.DataDrivenSLS(data, PROBLEM).solve([0, 0]).cost == pytest.approx(COST_AT_ORIGIN)
    with pytest.raises(sls.DataError, match="breaks"):
        sls.DataDrivenSLS(sls.Trajectory(*joined), PROBLEM, method="exact")


@pytest.mark.parametrize("samples", [24, 100])
@pytest.mark.parametrize("size", [1e-7, 1e-4, 1e-1])
def test_noise_is_detected(size, samples):
    data = driven(noise(samples))
    noisy = sls.Trajectory(data.x + size * noise(data.x.shape, 1), data.u)
    with pytest.raises(sls.DataError, match=r"no noise-free affine plant.*threshold is 1.0e-09"):
        sls.DataDrivenSLS(noisy, PROBLEM, method="exact")


def test_one_bad_sample_in_a_long_record_is_detected():
    data = driven(noise(5000))
    x = data.x.copy()
    x[4321, 0] += 1e-6
    with pytest.raises(sls.DataError, match="no noise-free"):
        sls.DataDrivenSLS(sls.Trajectory(x, data.u), PROBLEM, method="exact")


def test_data_rounded_to_twelve_digits_count_as_exact():
    data = driven(noise(60))
    mpc = sls.DataDrivenSLS(sls.Trajectory(data.x.round(12), data.u), PROBLEM, method="exact")
    assert mpc.solve([0, 0]).cost == pytest.approx(COST_AT_ORIGIN)


@pytest.mark.parametrize("backend", ["auto", "cvxpy"])
@pytest.mark.parametrize("samples", [30, 150, 400])
def test_a_record_that_diverges_is_still_used(samples, backend):
    case = CASES["unstable_data"]
    data = driven(noise(samples), plant=plant_of(case))
    plan = sls.DataDrivenSLS(data, problem_of(case), backend=backend).solve(case["x0"])
    assert plan.cost == pytest.approx(case["expected"]["cost"], rel=1e-7)


def test_records_of_an_unstable_plant_stay_bounded_and_suffice():
    plant = plant_of(CASES["unstable_data"])
    data = sls.record_data(plant, 100, seed=3)
    assert np.abs(data.x).max() < 20
    assert sls.data_rank(data, 100) == 2 + 101 + 1


def test_recording_is_seeded():
    first, again, other = (sls.record_data(SWING, 4, seed=seed).u for seed in (5, 5, 6))
    assert (first == again).all()
    assert (first != other).all()


def two_records():
    """Each is too short alone."""
    return driven(noise(18)), driven(noise(18, 1), x0=(-1, 0))


def cost_at_origin(data):
    return sls.DataDrivenSLS(data, PROBLEM, method="exact").solve([0, 0]).cost


def test_clocks_that_jitter_have_the_same_sample_time():
    first, second = two_records()
    data = [replace(first, dt=0.999993), replace(second, dt=1.0002)]
    assert cost_at_origin(data) == pytest.approx(COST_AT_ORIGIN)
    with pytest.raises(sls.InvalidInputError, match=r"dt = 1\.05, where 1 is"):
        cost_at_origin([replace(first, dt=1), replace(second, dt=1.05)])


@pytest.mark.parametrize("names", [None, ["x[0]", "om"]])
def test_default_names_conflict_with_nothing(names):
    first, second = two_records()
    data = [replace(first, states=names), replace(second, states=["th", "om"]), first]
    assert cost_at_origin(data) == pytest.approx(COST_AT_ORIGIN)
    assert list(sls.assess(data * 3, 10).by_signal) == ["th", "om"]


def test_signals_in_another_order_are_matched_by_name():
    plant = sls.AffineSystem(SWING.A, [[1, 0], [1, -2]], states=["a", "b"], inputs=["u", "v"])
    first, second = (sls.record_data(plant, 3, seed=seed) for seed in (0, 1))
    x, u = second.x[:, ::-1], second.u[:, ::-1]
    swapped = sls.Trajectory(x, u, states=["b", "a"], inputs=["v", "u"])
    assert sls.assess([first, swapped], 3).verdict == "exact"


@pytest.mark.parametrize(
    ("states", "message"),
    [
        (["th", "speed"], r"data\[1\] has the signals \['th', 'speed'\], where \['th', 'om'\]"),
        (["om", "speed"], "has the signals"),
        (["om", "x[1]"], "has the signals"),
        ({"th": "deg", "om": "rad/s"}, "th in deg, where rad is expected"),
    ],
)
def test_conflicting_names_and_units_are_refused(states, message):
    first, second = two_records()
    first = replace(first, states={"th": "rad", "om": ""})
    with pytest.raises(sls.InvalidInputError, match=message):
        cost_at_origin([first, replace(second, states=states)])
