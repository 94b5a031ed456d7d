"""How the benchmarks time a step and a command. book/reference/performance.md has the method."""

import subprocess
import sys
from time import perf_counter

import numpy as np

AFFINE_SLS = ["-c", "from affine_sls_tools.main import main; raise SystemExit(main())"]


def race(title, laws, steps, exact=None, rounds=7, between=lambda: None):
    """Give each law the arguments of each of the `steps`, round after round, and print a table.

    Ratios are to the first law, and errors are against the inputs `exact`.
    """
    times, inputs = {name: np.zeros((rounds, len(steps))) for name in laws}, {}
    for turn in range(rounds):
        for name, law in laws.items():
            # Quick contestants go round several times, so that each has its turn in the cache.
            began, inputs[name] = perf_counter(), []
            while not inputs[name] or perf_counter() - began < 0.05:
                inputs[name] = []
                for i, arguments in enumerate(steps):
                    between()
                    before = perf_counter()
                    inputs[name].append(law(*arguments))
                    times[name][turn, i] = perf_counter() - before
    # The median leaves out the first round's set-up.
    medians = [1e3 * np.median(times[name], axis=0) for name in laws]
    print(f"\n{title:28}   step ms  worst ms    ratio  error in u0")
    for name, step in zip(laws, medians, strict=True):
        ratio = step.mean() / medians[0].mean()
        known = exact is not None and inputs[name][0] is not None
        error = f"{np.abs(np.array(inputs[name]) - exact).max():.0e}" if known else ""
        print(f"{name:28} {step.mean():9.4f} {step.max():9.4f} {ratio:8.2f}  {error}", flush=True)


def seconds(*arguments, folder=None):
    """Time Python with these arguments, including its start."""
    began = perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True)
    return perf_counter() - began
