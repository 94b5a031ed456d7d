"""Which data are accepted, and what a refusal says."""

from dataclasses import replace

import numpy as np
import pytest

import affine_sls as sls
from known import CASES, COST_AT_ORIGIN, STATED, SWING, plant_of, problem_of


def driven(u, x0=(0.3, 0.2), plant=SWING):
    inputs = iter(u)
    run = sls.simulate(plant, lambda x: next(inputs), x0, len(u))
    return sls.Trajectory(run.x[:-1], run.u)


def noise(size, seed=0):
    return np.random.default_rng(seed).uniform(-0.5, 0.5, size)


FIRST, SECOND = driven(noise(18)), driven(noise(18, 1), x0=(-1, 0))  # each is too short alone


def cost_at_origin(data):
    return sls.DataDrivenSLS(data, STATED, method="exact").solve([0, 0]).cost


def test_a_refusal_gives_the_ranks_and_the_samples_needed():
    with pytest.raises(sls.DataError, match=r"rank 13 and needs rank 14.* 24 samples") as refusal:
        sls.DataDrivenSLS(driven(noise(23)), STATED)
    assert (refusal.value.rank, refusal.value.rank_needed) == (13, 14)
    assert refusal.value.samples_needed == 24


@pytest.mark.parametrize(
    ("u", "advice"),
    [
        *((noise(samples), "Record more") for samples in (1, 2, 5, 11)),
        (5 * np.sin(0.3 * np.arange(200)), "rank 5 and needs rank 14.*random signal"),
        (np.ones(60), r"Constant throughout: u\[0\]"),
    ],
)
def test_a_short_or_poorly_excited_record_is_refused_with_advice(u, advice):
    with pytest.raises(sls.DataError, match=advice):
        sls.DataDrivenSLS(driven(u), STATED)


def test_a_huge_past_is_refused_before_any_memory_is_taken():
    with pytest.raises(sls.InvalidInputError, match="the Hankel matrix's height"):
        sls.assess(sls.Trajectory(noise(300_000), noise(300_000, 1)), 5, past=70_000)


def test_short_records_join_without_a_false_transition():
    joined = np.vstack([FIRST.x, SECOND.x]), np.vstack([FIRST.u, SECOND.u])
    for data in ([FIRST, SECOND], sls.Trajectory(*joined, breaks=[18])):
        assert cost_at_origin(data) == pytest.approx(COST_AT_ORIGIN)
    with pytest.raises(sls.DataError, match="breaks"):
        cost_at_origin(sls.Trajectory(*joined))


@pytest.mark.parametrize(("samples", "rows"), [(24, ...), (100, ...), (5000, 4321)])
@pytest.mark.parametrize("size", [1e-7, 1e-4, 1e-1])
def test_noise_is_detected_even_in_one_sample(size, samples, rows):
    data = driven(noise(samples))
    x = data.x.copy()
    x[rows] += size * noise(x.shape, 1)[rows]
    with pytest.raises(sls.DataError, match=r"no noise-free affine plant.*threshold is 1.0e-09"):
        cost_at_origin(replace(data, x=x))


def test_data_rounded_to_twelve_digits_count_as_exact():
    data = driven(noise(60))
    assert cost_at_origin(replace(data, x=data.x.round(12))) == pytest.approx(COST_AT_ORIGIN)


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


def test_clocks_that_jitter_have_the_same_sample_time():
    data = [replace(FIRST, dt=0.999993), replace(SECOND, dt=1.0002)]
    assert cost_at_origin(data) == pytest.approx(COST_AT_ORIGIN)
    with pytest.raises(sls.InvalidInputError, match=r"dt = 1\.05, where 1 is"):
        cost_at_origin([replace(FIRST, dt=1), replace(SECOND, dt=1.05)])


@pytest.mark.parametrize("names", [None, ["x[0]", "om"]])
def test_default_names_conflict_with_nothing(names):
    data = [replace(FIRST, states=names), replace(SECOND, states=["th", "om"]), FIRST]
    assert cost_at_origin(data) == pytest.approx(COST_AT_ORIGIN)
    assert list(sls.assess(data * 3, 10).by_signal) == ["th", "om"]


@pytest.mark.parametrize(
    ("kind", "table"), [("states", "x"), ("inputs", "u"), ("disturbances", "d")]
)
def test_signals_in_another_order_are_matched_by_name(kind, table):
    plant = sls.AffineSystem(SWING.A, [[1, 0], [1, -2]], E=np.eye(2), **{kind: ["a", "b"]})
    first, second = (sls.record_data(plant, 3, seed=seed) for seed in (0, 1))
    swapped = replace(second, **{table: getattr(second, table)[:, ::-1], kind: ["b", "a"]})
    assert sls.assess([first, swapped], 3).verdict == "exact"


@pytest.mark.parametrize(
    ("states", "message"),
    [
        (["th", "speed"], r"data\[1\] has the signals \['th', 'speed'\], where \['th', 'om'\]"),
        (["om", "x[1]"], "has the signals"),
        ({"th": "deg", "om": "rad/s"}, "th in deg, where rad is expected"),
    ],
)
def test_conflicting_names_and_units_are_refused(states, message):
    first = replace(FIRST, states={"th": "rad", "om": ""})
    with pytest.raises(sls.InvalidInputError, match=message):
        cost_at_origin([first, replace(SECOND, states=states)])
