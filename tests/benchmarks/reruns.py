"""Time `affine-sls reproduce` beside a bare script: python -m benchmarks.reruns

book/reference/performance.md describes the method.
"""

from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.timing import AFFINE_SLS, seconds

ROUNDS, POINTS = 3, 12
REPRODUCE = [*AFFINE_SLS, "reproduce", "simulation"]
SWEEP = ["--sweep", "horizon=3,5,10", "--sweep", "u_min=-0.1,-0.2,-0.3,-0.5"]
COMMANDS = {
    "bare script": [str(Path(__file__).with_name("bare_figure.py")), "-0.1", "."],
    "reproduce": [*REPRODUCE, "-p", "u_min", "-0.1"],
    "a point of a sweep": [*REPRODUCE, *SWEEP],
}


def per_run(arguments):
    with TemporaryDirectory() as folder:
        return seconds(*arguments, folder=folder) / (POINTS if "--sweep" in arguments else 1)


if __name__ == "__main__":
    rounds = [[per_run(arguments) for arguments in COMMANDS.values()] for _ in range(ROUNDS)]
    times = [median(column) for column in zip(*rounds, strict=True)]
    for name, time in zip(COMMANDS, times, strict=True):
        print(f"{name:20} {time:5.2f} s {time / times[0]:5.2f} times the bare script")
