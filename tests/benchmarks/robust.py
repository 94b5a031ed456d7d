"""Robust SLS, timed and in 1,000 disturbed runs: python -m benchmarks.robust [speed] [runs]"""

import sys
import warnings
from dataclasses import replace
from time import process_time

import cvxpy as cp
import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import affine_sls as sls
from benchmarks.speed import start
from disturbed import SWING, excess, robust_controller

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


def race(title, nodes, R):
    plant, problem = sls.examples.swing_chain(nodes), sls.examples.swing_problem(T, R, nodes)
    exact, rng = sls.RobustSLS(plant, problem, W_MAX, backend="cvxpy"), np.random.default_rng(0)
    x0 = np.zeros(2) if nodes == 1 else start(nodes, rng)
    states = sls.simulate(plant, exact, x0, STEPS).x[:-1]
    inputs = np.array([exact(state) for state in states])
    laws = {
        "from a model": sls.RobustSLS(plant, problem, W_MAX),
        "from data": sls.RobustSLS(sls.record_data(plant, T), problem, W_MAX),
    } | {f"cvxpy, {name}": careful(plant, problem, name) for name in ("CLARABEL", "OSQP", "PIQP")}
    times, error = {name: [] for name in laws}, {}
    for law in laws.values():
        law(states[0])
    for _ in range(ROUNDS):
        for name, law in laws.items():
            answers, clock = [], [process_time()]
            for state in states:
                answers.append(law(state))
                clock.append(process_time())
            times[name].append(1e3 * np.diff(clock))
            error[name] = np.abs(answers - inputs).max()
    steps = {name: np.median(rounds, axis=0) for name, rounds in times.items()}
    print(f"\n{title:18}  step ms  worst ms   / model  error in u0")
    for name, step in steps.items():
        ratio = step.mean() / steps["from a model"].mean()
        print(f"{name:18} {step.mean():8.2f} {step.max():9.2f} {ratio:9.1f}  {error[name]:.0e}")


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
            race("S", 1, 0.0)
            race("three nodes", 3, 0.01)
        if "runs" in (sys.argv[1:] or ["runs"]):
            runs()
