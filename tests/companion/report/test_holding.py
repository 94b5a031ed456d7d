"""The inputs that hold x_ref and x0, on plants whose rest is known in closed form."""

import numpy as np
import pytest

import affine_sls as sls
from affine_sls.companion.report import Settings, compare_controllers, logged, matrices

pytestmark = pytest.mark.filterwarnings("ignore::affine_sls.SLSWarning")

# The speed rests at the value of the input. The angle has no weight, and drifts.
MOTOR = {"A": [[0, 1], [0, -1]], "B": [0, 1], "dt": 0.5, "continuous": True, "Q": [0, 1]}
# Both states rest at five times the input. The second has no weight, but acts on the first.
CHAIN = {"A": [[0.9, 0.1], [0, 0.8]], "B": [0, 1], "Q": [1, 0]}
# The state rests at the value of the input.
LAG = {"A": 0.9, "B": 0.1, "x_ref": 51, "du_max": 1}


def study_of(given):
    settings = Settings(**given)
    return compare_controllers(matrices.plant_of(settings), settings)


@pytest.mark.parametrize(
    ("given", "u_ref"),
    [
        (MOTOR | {"x_ref": [0, 10]}, 10),
        (CHAIN | {"x_ref": [1, 0]}, 0.2),
        # Many inputs hold the first state, but only these hold the second too.
        ({"A": np.eye(2) / 2, "B": [[1, 1], [0, 1]], "Q": [1, 0], "x_ref": [8, 2]}, [3, 1]),
    ],
)
def test_the_assumed_u_ref_holds_the_states_with_a_weight(fast, given, u_ref):
    study = study_of(given)
    assert study.design["u_ref"] == pytest.approx(u_ref)
    assert study.outcome.verdict == "reaches"
    assert "u_ref" not in str(study.outcome)


@pytest.mark.parametrize(
    ("more", "phrase"),
    [
        ({}, "P pulls x[1] towards 0, but it must rest at 1 "),
        ({"x_max": [9, 0.5]}, "takes x[1] = 1, beyond its bound of 0.5"),
    ],
)
def test_a_state_without_a_weight_is_named_if_it_is_in_the_way(fast, more, phrase):
    assert phrase in str(study_of(CHAIN | {"x_ref": [1, 0]} | more).outcome)


@pytest.mark.parametrize(
    ("given", "u_init"),
    [
        (LAG | {"x0": 50, "x_min": 45}, 50),
        (LAG | {"x_min": 45}, 45),  # the start is assumed, and lies at the bound
        (LAG | {"x0": 60, "u_max": 55}, 55),
        (LAG | {"B": [[0.1, 0.1]], "x0": 50, "u_max": [10, 40]}, [10, 40]),
        (LAG | {"B": [[0.1, 0.1]], "x0": 50, "u_min": [5, 0], "u_max": [5, 99]}, [5, 45]),
        (MOTOR | {"x0": [0, 7], "x_ref": [0, 10], "du_max": 1}, 7),
    ],
)
def test_the_input_before_the_run_holds_the_start(fast, given, u_init):
    study = study_of(given)
    assert study.design["u_init"] == pytest.approx(u_init)
    assert "best holds x0" in study.design.reasons["u_init"]
    assert not study.outcome.has_failed


def outcome_from_a_log(A, B, past, **wanted):
    rng = np.random.default_rng(0)
    noise = 0.001 * rng.normal(size=(400, 2))
    data = sls.simulate(sls.AffineSystem(A, B), lambda x: rng.uniform(0, 2), [1, 1], 400, w=noise)
    settings = Settings(R=1, **wanted)
    return logged.study_log(data, sls.assess(data, 10, past), settings).outcome


@pytest.mark.parametrize("past", [0, 4])
@pytest.mark.parametrize(
    ("A", "B", "wanted", "u"),
    [
        (CHAIN["A"], CHAIN["B"], {"Q": [1, 0], "x_ref": [6, 0]}, 1.2),
        ([[1, 0.1], [0, 0.9]], [0, 0.1], {"Q": [0, 1], "x_ref": [0, 1.4]}, 1.4),  # a motor
    ],
)
def test_from_a_log_u_ref_is_blamed_and_no_state_without_a_weight(A, B, wanted, u, past):
    text = str(outcome_from_a_log(A, B, past, **wanted))
    assert "No constant input" not in text
    advised = text.partition("holding x_ref takes ")[2].partition(". Set u_ref")[0]
    assert float(advised) == pytest.approx(u, abs=0.02)
