"""Robust SLS, timed and in 1,000 disturbed runs: python -m benchmarks.robust [speed] [runs]"""

import sys
import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import affine_sls as sls
from benchmarks.speed import start
from benchmarks.timing import race
from disturbed import excess, robust_controller
from known import SWING

W_MAX, T, STEPS, ROUNDS, RUNS, RUN_LENGTH = 0.09, 10, 15, 3, 1000, 20


def careful(plant, problem, solver):
    """The robust program as a careful user writes it: sparse, causal, vectorised, compiled once."""
    n, m, box, cost = plant.n, plant.m, problem.constraints, problem.cost
    x, u, x0 = cp.Variable((n, T + 1)), cp.Variable((m, T)), cp.Parameter(n)
    # Block row t of the maps, over the t disturbances that precede it.
    X, U = {1: np.eye(n)}, {t: cp.Variable((m, n * t)) for t in range(1, T)}
    rules = [x[:, 0] == x0, x[:, 1:] == plant.A @ x[:, :-1] + plant.B @ u + plant.s[:, None]]
    wide = [W_MAX * np.ones(n)]
    for t in range(1, T):
        old = cp.Variable((n, n * t))
        rules.append(old == plant.A @ X[t] + plant.B @ U[t])
        X[t + 1] = cp.hstack([old, sparse.eye_array(n)])
        wide.append(W_MAX * (1 + cp.sum(cp.abs(old), axis=1)))
    busy = [np.zeros(m)] + [W_MAX * cp.sum(cp.abs(U[t]), axis=1) for t in range(1, T)]
    rules.append(cp.abs(x[:, 1:]) + cp.vstack(wide).T <= box.x_max[:, None])
    rules.append(cp.abs(u) + cp.vstack(busy).T <= box.u_max)
    total = cp.sum_squares(x[::2] - cost.x_ref[0])
    total += cost.R * cp.sum_squares(u) if cost.R else 0
    program = cp.Problem(cp.Minimize(total), rules)

    def law(state):
        x0.value = state
        with warnings.catch_warnings(action="ignore"):
            program.solve(solver, warm_start=True)
        return u.value[:, 0]

    return law


def compare(title, nodes, R):
    plant, problem = sls.examples.swing_chain(nodes), sls.examples.swing_problem(T, R, nodes)
    exact, rng = sls.RobustSLS(plant, problem, W_MAX, backend="cvxpy"), np.random.default_rng(0)
    x0 = np.zeros(2) if nodes == 1 else start(nodes, rng)
    states = sls.simulate(plant, exact, x0, STEPS).x[:-1]
    inputs = np.array([exact(state) for state in states])
    laws = {
        "from a model": sls.RobustSLS(plant, problem, W_MAX),
        "from data": sls.RobustSLS(sls.record_data(plant, T), problem, W_MAX),
    } | {f"cvxpy, {name}": careful(plant, problem, name) for name in ("CLARABEL", "OSQP", "PIQP")}
    race(title, laws, [(state,) for state in states], inputs, ROUNDS)


def runs():
    robust = robust_controller(SWING, W_MAX)
    nominal = sls.ModelBasedSLS(SWING, replace(robust.problem, terminal_set=None, soft=True))
    draws = W_MAX * np.random.default_rng(0).choice([-1, 1], (RUNS, RUN_LENGTH, 2))
    print(f"\n{RUNS} runs  violate  largest excess  mean cost")
    for name, law in [("robust", robust), ("nominal", nominal)]:
        # A state without a plan would raise.
        found = [sls.simulate(SWING, law, [0, 0], RUN_LENGTH, w) for w in tqdm(draws, disable=None)]
        worst = np.array([excess(run) for run in found])
        cost = np.mean([robust.problem.cost.evaluate(run.x, run.u) for run in found])
        print(f"{name:9} {np.sum(worst > 1e-7):8} {worst.max():15.1e} {cost:10.4f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        if "speed" in (sys.argv[1:] or ["speed"]):
            compare("S", 1, 0.0)
            compare("three nodes", 3, 0.01)
        if "runs" in (sys.argv[1:] or ["runs"]):
            runs()
