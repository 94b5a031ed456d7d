"""Time a step of the library and of its peers: python -m benchmarks.speed [WORKLOAD ...]

Needs the [benchmark] extra. book/reference/performance.md describes the method.
"""

import sys
import tracemalloc
from copy import copy
from dataclasses import replace
from functools import partial
from tempfile import TemporaryDirectory
from time import perf_counter
from types import SimpleNamespace
from unittest.mock import patch

import daqp
import numpy as np
import piqp
from threadpoolctl import threadpool_limits

import affine_sls as sls
from benchmarks import peers
from benchmarks.timing import race

WORKLOADS = {"S": (1, 10, 0.0), "M": (5, 20, 0.01), "L": (25, 20, 0.01)}  # nodes, T, R
STEPS = 15


def start(nodes, rng):
    return np.column_stack([rng.uniform(-1, 0.2, nodes), rng.uniform(-0.3, 0.3, nodes)]).ravel()


def workload(name, p=None, unrelated=False):
    nodes, T, R = WORKLOADS[name]
    plant, problem = sls.examples.swing_chain(nodes), sls.examples.swing_problem(T, R, nodes)
    if p is not None:
        cost = problem.cost
        problem = replace(problem, cost=sls.NormCost(cost.Q, R, x_ref=cost.x_ref, p=p))
    rng, exact = np.random.default_rng(0), sls.TraditionalMPC(plant, problem, backend="cvxpy")
    x0 = np.zeros(2) if name == "S" else start(nodes, rng)
    states = sls.simulate(plant, exact, x0, STEPS).x[:-1]
    states = [start(nodes, rng) if unrelated else state.copy() for state in states]
    inputs, data = np.array([exact(state) for state in states]), sls.record_data(plant, T)
    return SimpleNamespace(
        plant=plant, problem=problem, T=T, p=p, states=states, inputs=inputs, data=data
    )


def bare(work):
    """The calls that the library makes to DAQP or PIQP for each state, recorded and replayed."""
    calls, made = {}, []

    class Recorded:
        def __init__(self, solver):
            self.__dict__["solver"] = solver()

        def __setattr__(self, name, value):
            setattr(self.solver, name, value)

        def __getattr__(self, name):
            found = getattr(self.solver, name)

            def recorded(*given):
                made.append(partial(found, *map(copy, given)))
                return found(*given)

            return recorded if name in ("update", "solve") else found

    with (
        patch.object(daqp, "Model", partial(Recorded, daqp.Model)),
        patch.object(piqp, "SparseSolver", partial(Recorded, piqp.SparseSolver)),
    ):
        mpc = sls.ModelBasedSLS(work.plant, work.problem)
        for state in 2 * work.states:  # in the first pass, the solvers are set up
            made.clear()
            mpc(state)
            calls[id(state)] = made.copy()

    def replay(state):
        for call in calls[id(state)]:
            call()

    return replay


def compare(title, work, others):
    """Time each contestant's steps, and its set-up with the first solve."""
    makers = {
        "from a model": lambda w: sls.ModelBasedSLS(w.plant, w.problem),
        "from data": lambda w: sls.DataDrivenSLS(w.data, w.problem),
        "bare solver call": bare,
        "cvxpy, OSQP": partial(peers.cvxpy, solver="OSQP"),
        "cvxpy, Clarabel": partial(peers.cvxpy, solver="CLARABEL"),
    } | others
    laws, setup = {}, {}
    for name, make in makers.items():
        began = perf_counter()
        laws[name] = make(work)
        laws[name](work.states[0])
        setup[name] = round(1e3 * (perf_counter() - began))
    race(title, laws, [(state,) for state in work.states], None if work.p else work.inputs)
    print("set-up ms:", setup)


def long_records():
    """Set-up from data on M, as the record grows."""
    work = workload("M")
    print("\nsamples  set-up s  peak MB beyond the data")
    whole = sls.record_data(work.plant, work.T, samples=10**6)
    for samples in (10**4, 10**5, 10**6):
        data = sls.Trajectory(whole.x[:samples], whole.u[:samples])
        began = perf_counter()
        sls.DataDrivenSLS(data, work.problem)
        took = perf_counter() - began
        tracemalloc.start()
        sls.DataDrivenSLS(data, work.problem)
        print(f"{samples:7} {took:9.2f} {tracemalloc.get_traced_memory()[1] / 1e6:8.0f}")
        tracemalloc.stop()


def long_logs():
    """Reading and assessing a noisy CSV of five columns, as it grows."""
    print("\n   rows    read s  assess s")
    data = sls.record_data(sls.examples.swing_plant(), 10, samples=10**6)
    values = np.column_stack([0.2 * np.arange(10**6), data.x, data.u, data.u])
    with TemporaryDirectory() as folder:
        for rows in (10**4, 10**5, 10**6):
            np.savetxt(f"{folder}/log.csv", values[:rows], "%.4f", ",", header="t,a,b,u,other")
            began = perf_counter()
            log = sls.read_log(f"{folder}/log.csv", ["a", "b"], ["u"])
            read = perf_counter()
            sls.assess(log, 10)
            print(f"{rows:7} {read - began:9.2f} {perf_counter() - read:9.2f}")


def main(names):
    for name in names:
        if name == "records":
            long_records()
            long_logs()
            continue
        others = {"do-mpc": peers.do_mpc} | (
            {} if name == "L" else {"deepctools": peers.deepctools}
        )
        compare(f"{name}, quadratic", workload(name), others)
        compare(f"{name}, unrelated states", workload(name, unrelated=True), {})
        for p in (1, np.inf):
            compare(f"{name}, p = {p}", workload(name, p), {})


if __name__ == "__main__":
    with threadpool_limits(1):
        main(sys.argv[1:] or [*WORKLOADS, "records"])
