"""Explicit laws, timed and on random problems: python -m benchmarks.explicit [COUNT [FIRST]]"""

import sys
import warnings
from collections import Counter
from time import process_time

import numpy as np
from tqdm import trange

import affine_sls as sls
from random_laws import draw, errors


def timings():
    for nodes, T, R in [(1, 10, 0.01), (1, 10, 0), (1, 30, 0.01), (2, 2, 0.01)]:
        plant = sls.examples.swing_chain(nodes)
        problem = sls.examples.swing_problem(T, R, nodes)
        start = process_time()
        law = sls.explicit_law(plant, problem)
        line = f"{plant.n} states, T = {T}, R = {R}: {law} in {process_time() - start:.2f} s"
        states = np.random.default_rng(0).uniform(-0.5, 0.5, (2000, plant.n))
        for name, controller in [("table", law), ("online", sls.TraditionalMPC(plant, problem))]:
            start = process_time()
            for x0 in states:
                controller(x0)
            line += f"; {name} {(process_time() - start) / len(states) * 1e6:.0f} µs"
        print(line)


def main(count=300, first=0):
    warnings.simplefilter("ignore", sls.SLSWarning)
    tally = Counter()
    worst = np.zeros(2)
    for seed in trange(first, first + count, disable=None):
        plant, problem = draw(seed)
        try:
            law = sls.explicit_law(plant, problem, progress=False)
            found = errors(plant, problem, law)
        except sls.SLSError as error:
            empty = "no state has" in str(error) or "without interior" in str(error)
            tally["no interior" if empty else "raised"] += 1
            if not empty:
                print(seed, repr(error))
            continue
        tally["right" if max(found) < 1e-6 else "wrong"] += 1
        tally["regions"] += len(law.regions)
        worst = np.maximum(worst, found)
        if max(found) >= 1e-6:
            print(seed, law, found)
    print(dict(tally), "largest errors in volume and in a plan:", worst)
    return int(tally["wrong"] + tally["raised"] > 0)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        timings()
    sys.exit(main(*map(int, sys.argv[1:])))
