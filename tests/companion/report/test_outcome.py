"""The verdict on a closed loop, for plants whose behaviour is known in closed form."""

from contextlib import suppress

import numpy as np
import pytest

import affine_sls as sls
from affine_sls.companion.report import Settings, compare_controllers

pytestmark = pytest.mark.filterwarnings("ignore::affine_sls.SLSWarning")

# A cart that needs a thrust of 0.5 to stand on its slope, and 0.1 more for each m/s.
CART = {"A": [[0, 1], [0, -0.1]], "B": [0, 1], "s": [0, -0.5], "dt": 0.2, "x_ref": [2, 0]}
SPEED = CART | {"Q": [0, 1], "x_ref": [0, 1]}
# x(t) = 0.5 + 1.5 * 1.2**t under the strongest input.
UNSTABLE = {"A": 1.2, "B": 1, "u_min": -0.1, "u_max": 0.1, "x0": 2}
MASS = {"A": [[0, 1], [0, 0]], "B": [0, 1], "u_min": -1, "u_max": 1}
# Both states rest at five times the input. The second has no weight, but acts on the first.
CHAIN = {"A": [[0.9, 0.1], [0, 0.8]], "B": [0, 1], "Q": [1, 0], "x_ref": [1, 0]}
# The state rests at the value of the input.
LAG = {"A": 0.9, "B": 0.1, "x_ref": 51, "du_max": 1}
SLOW = {"A": 0.9999, "B": 1, "x_ref": 10, "u_max": 0.0005}
ROTATION = {"A": [[0.8, 0.6], [-0.6, 0.8]], "B": [0, 1]}


def study_of(given):
    """A plant with a sample time is continuous."""
    matrices = given["A"], given["B"], given.get("s")
    plant = (
        sls.discretise(*matrices, dt=given["dt"]) if "dt" in given else sls.AffineSystem(*matrices)
    )
    return compare_controllers(plant, Settings(**{"steps": 2} | given))


CASES = {
    "it arrives": (CART | {"steps": 30}, "reaches", ["a steady state, with u[0] = 0.5.", ": none"]),
    "it starts there": ({"A": 0.5, "B": 1, "x0": 0}, "reaches", ["2% at step 0"]),
    "too few steps": (CART | {"u_max": 1}, "on its way", ["bounds: u_max on u[0]."]),
    "an error of 1%": (
        CART | {"u_ref": 0.35},
        "misses",
        ["x[0] = 2.019", "0.5, which is not u_ref"],
    ),
    "no rest there": (CART | {"x_ref": [2, 1]}, "misses", ["nearest is x[0] = 2, x[1] = 0,"]),
    "a bound in the way": (CART | {"x_max": 1.5}, "misses", ["nearest is x[0] = 1.5,"]),
    "too little input": (
        {"A": 0.9, "B": 1, "x_ref": 10, "u_max": 0.5},
        "misses",
        ["nearest is x[0] = 5, with u[0] = 0.5.", "u_max on u[0]"],
    ),
    "slow, and out of reach": (SLOW, "misses", ["nearest is x[0] = 5,"]),
    "it rests at zero": (LAG | {"u_max": 0}, "misses", ["The nearest is x[0] = 0,"]),
    "no damping": (ROTATION | {"P": 0, "horizon": 1}, "misses", []),
    "the default x_ref keeps the bounds": ({"A": 0.5, "B": 1, "x_min": 4}, "on its way", ["= 2."]),
    "a state without a weight follows": (CHAIN, "on its way", ["with u[0] = 0.2."]),
    "or is held back": (CHAIN | {"x_max": [9, 0.5]}, "misses", ["nearest is x[0] = 0.5,"]),
    "or drifts": (SPEED, "on its way", ["with u[0] = 0.6."]),
    "away from a bound": (SPEED | {"x_min": 0}, "on its way", ["with u[0] = 0.6."]),
    "or up to one": (SPEED | {"x_max": 20}, "misses", ["not a steady state within the bounds"]),
    "or stops, if another input can hold it": (
        {"A": [[1, 0], [0, 0.5]], "B": [[1, -1], [1, 0]], "Q": [0, 1], "x_ref": [0, 1], "x_max": 5},
        "on its way",
        ["with u[0] = 0.5, u[1] = 0.5."],
    ),
    "a slow lag is no divergence": (
        {"A": [[0.99995, 0.01], [0, 0.5]], "B": [0, 1], "Q": [0, 1], "P": [0, 1], "x_ref": [0, 1]},
        "on its way",
        [],
    ),
    # Many inputs hold the first state, but only these hold the second too.
    "or is held too": (
        {"A": np.eye(2) / 2, "B": [[1, 1], [0, 1]], "Q": [1, 0], "x_ref": [8, 2], "steps": 9},
        "reaches",
        ["with u[0] = 3, u[1] = 1."],
    ),
    "it heats without cooling": (
        {"A": [[0.8, 0.1], [0.1, 0.9]], "B": [[0.8, -0.8], [0, 0]], "Q": [1, 0]}
        | {"x_ref": [21, 0], "u_min": 0},
        "on its way",
        ["with u[0] = 2.625, u[1] = "],
    ),
    "a small state beside a large one": (
        {"A": 0.9 * np.eye(2), "B": np.diag([1e4, 1e-4]), "Q": [1e-10, 1e6]}
        | {"x_ref": [1e5, 1e-3], "u_max": [9, 0.5]},
        "misses",
        ["At step 2, x[1] =", "not a steady state", "x[1] = 0.0005,"],
    ),
    "it brakes for 10,000 steps": (MASS | {"dt": 0.001, "x0": [0, 10]}, "unsettled", []),
    "it rolls downhill": (CART | {"u_max": 0.4}, "diverges", ["no steady state within"]),
    "it runs away": (UNSTABLE, "diverges", ["At step 2, x[0] = 2.66.", "u_min on u[0]"]),
    "it would overflow": (UNSTABLE | {"steps": 5000}, "diverges", []),
    "it creeps away": (UNSTABLE | {"A": 1.004, "u_min": -0.001}, "diverges", []),
    "no input reaches it": ({"A": [[1.3, 0], [0, 0.5]], "B": [0, 1]}, "diverges", []),
    "it grows slowly, without a weight": (
        {"A": [[1.0025, 0], [0, 0.5]], "B": [0, 1], "Q": [0, 1], "x0": 1},
        "diverges",
        [],
    ),
    "the cost does not see it": (
        {"A": [[1.01, 0], [0, 0.5]], "B": [1, 1], "Q": [0, 1], "P": 0},
        "diverges",
        [],
    ),
    "a short horizon": ({"A": 1.5, "B": 1, "R": 100, "P": 1, "horizon": 1}, "diverges", []),
    # x(20) = 58.0 is the first state above 50, and the plan at step 10 is the first to see it.
    "it meets a bound": (UNSTABLE | {"x_max": 50}, "infeasible", ["At step 10, x[0] = 9.7876."]),
    "it starts outside": (UNSTABLE | {"x_max": 1}, "infeasible", ["At step 0, x[0] = 2."]),
}


@pytest.mark.parametrize(("given", "verdict", "phrases"), CASES.values(), ids=CASES)
def test_the_verdict(report, given, verdict, phrases):
    with suppress(sls.InfeasibleError):
        study_of(given).check()
        has_failed = any(claim["verdict"] == "fails" for claim in report.logged("claim"))
        assert has_failed == (verdict not in ("reaches", "on its way"))
    assert report.outcome["verdict"] == verdict, report.outcome["text"]
    for phrase in phrases:
        assert phrase in report.outcome["text"]


@pytest.mark.parametrize(
    ("given", "before"),
    [
        (LAG | {"x0": 45}, 45),
        (LAG | {"x_min": 45}, 45),  # the start is assumed, and lies at the bound
        (LAG | {"x0": 60, "u_max": 55}, 55),
        (LAG | {"B": [[0.1, 0.1]], "x0": 45, "u_min": [5, 0], "u_max": [5, 99]}, [5, 40]),
        (CART | {"Q": [0, 1], "x0": [0, 5], "x_ref": [0, 50], "du_max": 1}, 1),
    ],
)
def test_the_first_change_counts_from_the_input_that_holds_the_start(given, before):
    assert abs(study_of(given).run.u[0] - before).max() == pytest.approx(1, abs=1e-5)


def test_a_state_and_an_input_with_one_name_are_both_reported():
    plant = sls.AffineSystem(0.9, 0.1, states=["T"], inputs=["T"])
    assert list(compare_controllers(plant, Settings(steps=2)).numbers()) == ["T", "T, input"]
