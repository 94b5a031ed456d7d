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
STATED, COST_AT_ORIGIN = sls.examples.swing_problem(), 1.0790021113  # the paper's, with R = 0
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


def in_units(plant, problem, units, offset=0):
    """Return a swing plant and its problem for the signals ``units * [x, u] + offset``."""
    cost, box, rows = problem.cost, problem.constraints, [plant.n]
    (dx, du), (ox, ou) = np.split(units, rows), np.split(0 * units + offset, rows)
    A, B = (dx[:, None] * (M @ np.diag(1 / d)) for M, d in [(plant.A, dx), (plant.B, du)])
    new_cost = sls.QuadraticCost(cost.Q / dx**2, cost.R / du**2, None, dx * cost.x_ref + ox, ou)
    bounds = dx * box.x_min + ox, dx * box.x_max + ox, du * box.u_min + ou, du * box.u_max + ou
    new_problem = sls.Problem(problem.horizon, new_cost, sls.Constraints.box(*bounds))
    return sls.AffineSystem(A, B, dx * plant.s + ox - A @ ox - B @ ou), new_problem


def closed_loop(name):
    """Return the columns u, theta, omega of a reference run."""
    return np.loadtxt(FOLDER / f"{name}.csv", delimiter=",", skiprows=1)[:, 1:]
