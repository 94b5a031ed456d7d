"""The guarantee from disturbed data, and its time: python -m benchmarks.bounded"""

from time import process_time

import numpy as np
from threadpoolctl import threadpool_limits

import affine_sls as sls
import disturbed
from disturbed import W_MAX
from known import PROBLEM, SWING

SEEDS, RUNS_A_RECORD, STEPS = 50, 20, 20


def least_squares(data):
    z = np.column_stack([data.x[:-1], data.u, np.ones(len(data.u))])
    rule = np.linalg.lstsq(z, data.x[1:])[0].T
    return sls.AffineSystem(rule[:, :2], rule[:, 2], rule[:, 3])


def fails(controller, w):
    """Whether a run of the true plant breaks a bound or stops."""
    try:
        return disturbed.excess(sls.simulate(SWING, controller, [0, 0], len(w), w)) > 1e-6
    except sls.InfeasibleError:
        return True


def closed_loops(samples):
    """Each record gives a bounded model, and a least-squares model that keeps the old bound."""
    growth, covered, failed, refused = [], 0, np.zeros(2, int), np.zeros(2, int)
    for seed in range(SEEDS):
        data = disturbed.record(samples, seed)
        model, w = sls.bounded_model(data, W_MAX, PROBLEM.constraints)
        growth.append(w.max() / W_MAX)
        covered += (disturbed.model_error(model) <= w - W_MAX).all()
        vertices = W_MAX * np.random.default_rng(seed).choice([-1, 1], (RUNS_A_RECORD, STEPS, 2))
        for i, design in enumerate([(model, w), (least_squares(data), W_MAX)]):
            try:
                controller = disturbed.robust_controller(*design)
                controller([0, 0])
            except (sls.InvalidInputError, sls.InfeasibleError):
                refused[i] += 1
            else:
                failed[i] += sum(fails(controller, vertex) for vertex in vertices)
    print(f"\n{samples} samples: the true plant is covered for {covered} of {SEEDS} records")
    print(f"the bound grows {np.median(growth):.3f} times in the median, at most {max(growth):.3f}")
    for i, name in enumerate(["bounded model", "least squares"]):
        runs = (SEEDS - refused[i]) * RUNS_A_RECORD
        print(f"{name}: {refused[i]} records give no plan; {failed[i]} of {runs} runs fail")


def times():
    print("\nnodes  samples  seconds  growth")
    for nodes in (1, 5):
        plant, problem = sls.examples.swing_chain(nodes), sls.examples.swing_problem(nodes=nodes)
        for samples in (1_000, 10_000, 100_000):
            data = disturbed.record(samples, 0, plant)
            began = process_time()
            _, w = sls.bounded_model(data, W_MAX, problem.constraints)
            print(f"{nodes:5} {samples:8} {process_time() - began:8.2f} {w.max() / W_MAX:7.3f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        times()
        for samples in (300, 60):
            closed_loops(samples)
