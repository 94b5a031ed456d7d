"""Every controller on every problem with a known answer."""

import os
from dataclasses import replace

import numpy as np
import pytest

import affine_sls as sls
from known import (
    CASES,
    KINDS,
    STATED,
    SWING,
    closed_loop,
    controller,
    every_backend,
    every_kind,
    plant_of,
    problem_of,
)

AS_DRAWN = replace(STATED, constraints=sls.Constraints.box(0, [1.2, 0.8], -0.5, 0.5))
RUNS = [("swing-as-stated", STATED, 1e-6), ("swing-authors-figure", AS_DRAWN, 1e-5)]
APPLICABLE = [
    (name, kind)
    for name, case in CASES.items()
    for kind in KINDS
    if kind != "data" or plant_of(case).steps is None
]


@every_backend
@pytest.mark.parametrize(("name", "kind"), APPLICABLE)
def test_case(name, kind, backend):
    case, expected = CASES[name], CASES[name]["expected"]
    plant, problem = plant_of(case), problem_of(case)
    data = sls.Trajectory(**case["data"]) if "data" in case else None
    if name == "norm2_unsquared":
        # No input moves two of its states, so one record cannot show all directions.
        starts = np.eye(4, 3)
        data = [sls.simulate(plant, lambda x: np.cos(7 * x[2] ** 2), x0, 6) for x0 in starts]
    if kind == "data" and not expected.get("data_informative", True):
        with pytest.raises(sls.DataError) as refusal:
            controller(kind, plant, problem, backend, data)
        assert refusal.value.rank == expected["data_rank"]
        assert refusal.value.rank_needed == expected["data_rank_needed"]
        return
    mpc = controller(kind, plant, problem, backend, data)
    if expected["status"] == "infeasible":
        with pytest.raises(sls.InfeasibleError):
            mpc.solve(case["x0"])
        return
    plan = mpc.solve(case["x0"])
    assert plan.cost == pytest.approx(expected["cost"], rel=1e-6)
    assert plan.u[0] == pytest.approx(expected["u0"], rel=1e-5, abs=1e-5)


def error(mpc, name):
    run = sls.simulate(SWING, mpc, [0, 0], 15)
    return np.abs(np.hstack([run.u, run.x[:-1]]) - closed_loop(name)).max()


@every_backend
@every_kind
@pytest.mark.parametrize(("name", "problem", "tolerance"), RUNS)
def test_closed_loop(name, problem, tolerance, kind, backend):
    assert error(controller(kind, SWING, problem, backend), name) < tolerance


@pytest.mark.parametrize(("name", "problem", "tolerance"), RUNS)
def test_closed_loop_from_records_of_27_samples(name, problem, tolerance):
    for seed in range(int(os.environ.get("RECORDS", 20))):  # 100 take over half a minute
        data = sls.record_data(SWING, 10, samples=27, seed=seed)
        assert error(sls.DataDrivenSLS(data, problem, backend="cvxpy"), name) < tolerance, seed
