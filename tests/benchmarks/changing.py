"""Time a step whose data are new: python -m benchmarks.changing

book/reference/performance.md describes the method.
"""

from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import affine_sls as sls
import applied
from applied import NONLINEAR, OUTDOORS, ROOM, TARIFF, T
from benchmarks.timing import race

OTHER_DATA = np.random.default_rng(0).random(200_000)
PEERS = {"cvxpy, OSQP": "OSQP", "cvxpy, Clarabel": "CLARABEL", "cvxpy, PIQP": "PIQP"}


def compare(title, laws, steps, exact):
    race(title, laws, steps, exact)
    # A real loop does other things between its steps, and those empty the processor's caches.
    race("  with other work", laws, steps, exact, between=lambda: np.sort(OTHER_DATA))


def new_plants(name):
    case = NONLINEAR[name]
    mpc = sls.ModelBasedSLS(case.tangent(case.x0, case.u0), case.problem)
    states, tangents = case.run(lambda x, plant: mpc(x, plant=plant))
    steps = list(zip(states, tangents, strict=False))
    exact = applied.new_plants_in_cvxpy(case, **applied.ACCURATE)
    laws = {"this library": lambda x, plant: mpc(x, plant=plant)}
    laws |= {peer: applied.new_plants_in_cvxpy(case, solver) for peer, solver in PEERS.items()}
    compare(f"{name}, a new plant", laws, steps, [exact(*step) for step in steps])


def told_everything(mpc, x, t):
    """The constraints are made anew at each step, and that is timed too."""
    box = sls.Constraints.box(applied.X_MIN[t : t + T + 1], applied.X_MAX, 0, 8)
    return mpc(x, d=OUTDOORS[t : t + T], constraints=box, u_price=TARIFF[t : t + T])


def room(R):
    problem = sls.Problem(T, sls.QuadraticCost(0, R))
    model, data = sls.ModelBasedSLS(ROOM, problem), sls.DataDrivenSLS(applied.room_log(), problem)
    planned = sls.ModelBasedSLS(ROOM, applied.room_problem(R))
    run = sls.simulate(ROOM, planned, applied.START, applied.STEPS, d=OUTDOORS)
    steps = [(x.copy(), t) for t, x in enumerate(run.x[:-1])]
    exact = applied.room_in_cvxpy(R, **applied.ACCURATE)
    laws = {
        "from a model": partial(told_everything, model),
        "from data": partial(told_everything, data),
    }
    laws |= {peer: applied.room_in_cvxpy(R, solver) for peer, solver in PEERS.items()}
    compare(f"room, R = {R}", laws, steps, [exact(*step) for step in steps])


if __name__ == "__main__":
    with threadpool_limits(1):
        for name in NONLINEAR:
            new_plants(name)
        for R in (0.001, 0):
            room(R)
