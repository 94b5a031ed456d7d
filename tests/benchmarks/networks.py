"""Scale the distributed controller from 10 to 1,000 nodes: python -m benchmarks.networks

Both controllers solve the 15 states of the distributed closed loop, in turn. The central one is
sparse PIQP throughout, though the library would take a faster dense route for the smallest sizes.
On the largest grid, where it is slow, it solves only the first 3. Identical nodes share a basis,
so the cases marked unlike give each node a damping of its own.

Times are processor time, as means over the steps after the first. Memory is what the distributed
controller holds after a solve, by tracemalloc.
"""

import tracemalloc
from time import process_time

import numpy as np
from scipy.sparse import diags_array
from threadpoolctl import threadpool_limits

import affine_sls as sls
from affine_sls.qp.solve import Solver

SHAPES = {"chain": [(1, 10), (1, 1000)], "grid": [(2, 5), (25, 40)]}
STEPS = 15


def timed(call, *arguments):
    before = process_time()
    return call(*arguments), process_time() - before


def measure(shape, unlike):
    nodes = shape[0] * shape[1]
    rng = np.random.default_rng(0)
    loads = rng.uniform(0.05, 0.11, nodes)
    network = sls.examples.swing_grid(*shape, loads=loads, R=0.01)
    if unlike:
        plant = network[0]
        damping = np.kron(rng.uniform(0, 0.02, nodes), [0, 1])
        network = sls.AffineSystem(plant.A - diags_array(damping), plant.B, plant.s), *network[1:]
    x = rng.uniform([-1, -0.3], [0.2, 0.3], (nodes, 2)).ravel()

    tracemalloc.start()
    controller = sls.DistributedSLS(*network)
    controller.solve(x)
    held = tracemalloc.get_traced_memory()[0] / nodes / 1e3
    tracemalloc.stop()

    controller = sls.DistributedSLS(*network)
    central = sls.TraditionalMPC(*network[:2])
    central._solver = Solver(central._program, make_shortcut=None)
    central._solver.prepare()  # the sparse solver at every size
    steps = []
    for step in range(STEPS):
        plan, ours = timed(controller.solve, x)
        theirs = error = np.nan
        if step < 3 or shape != SHAPES["grid"][-1]:
            best, theirs = timed(central.solve, x)
            error = abs(plan.cost / best.cost - 1)
        steps.append([ours, theirs, plan.iterations, error])
        x = network[0].step(x, plan.u[0])
    table = np.array(steps)
    ours, theirs = 1e3 * np.nanmean(table[1:, :2], axis=0) / nodes
    iterations, error = np.median(table[1:, 2]), np.nanmax(table[:, 3])
    print(f"{nodes:5} {iterations:10.0f} {ours:9.2f} {theirs:8.2f} {held:9.0f} {error:11.0e}")


if __name__ == "__main__":
    with threadpool_limits(1):
        for name, unlike in [("chain", False), ("grid", False), ("grid", True)]:
            print(f"\n{name}{', unlike' if unlike else ''}")
            print("nodes iterations ms a node  central kB a node  cost error")
            for shape in SHAPES[name]:
                measure(shape, unlike)
