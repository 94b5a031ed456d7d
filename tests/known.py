"""Problems with known answers, as objects of the library."""

import json
from pathlib import Path

import numpy as np
import pytest

import affine_sls as sls

FOLDER = Path(__file__).parent / "cases"
CASES = {c["name"]: c for c in json.loads((FOLDER / "mpc-cases.json").read_text())["cases"]}
BACKENDS = ["cvxpy", "auto"]
KINDS = ["traditional", "model", "data"]
SWING, PROBLEM = sls.examples.swing_plant(), sls.examples.swing_problem(R=0.01)
every_backend = pytest.mark.parametrize("backend", BACKENDS)
every_kind = pytest.mark.parametrize("kind", KINDS)


def plant_of(case):
    A, B = np.array(case["A"]), np.array(case["B"])
    constant = (A[0] == A).all() and (B[0] == B).all()
    return sls.AffineSystem(*((A[0], B[0]) if constant else (A, B)), case["s"])


def problem_of(case):
    weights = [case[key] for key in ("Q", "R", "P", "x_ref", "u_ref")]
    p = {"norm1": 1, "norm2": 2, "norminf": np.inf}.get(case["cost"])
    return sls.Problem(
        case["T"],
        sls.NormCost(*weights, p=p) if p else sls.QuadraticCost(*weights),
        sls.Constraints(case["Hx"], case["Hu"], case["h"]) if case["h"] else None,
        sls.Polytope(case["Hf"], case["hf"]) if case["hf"] else None,
    )


def controller(kind, plant, problem, backend="auto", data=None):
    if kind == "data":
        data = data or sls.record_data(plant, problem.horizon)
        return sls.DataDrivenSLS(data, problem, backend=backend)
    maker = sls.TraditionalMPC if kind == "traditional" else sls.ModelBasedSLS
    return maker(plant, problem, backend=backend)


def closed_loop(name):
    """Return the columns u, theta, omega of a reference run."""
    return np.loadtxt(FOLDER / f"{name}.csv", delimiter=",", skiprows=1)[:, 1:]
