"""`affine-sls reproduce --sweep`: one chapter over a grid of parameters, in parallel.

Workers get the notebook and send back a finished run, so they need no shared disk. Only the
process that was started by hand writes, a whole point at a time, which makes resuming safe.
"""

from __future__ import annotations

import hashlib
import os
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import yaml
from tqdm import tqdm

from ..._checks import count, within_limit
from ...errors import InvalidInputError
from . import comparison, kernels, parameters, runs

MAX_POINTS = 10_000
PLAN_FILE = "sweep.yaml"

_Finished = tuple[str, runs.Run]  # a point's name, and its results
_Task = Callable[[], _Finished]
_RunAll = Callable[[list[_Task]], Iterator[_Finished]]  # it yields them as they finish


def main(notebook: Path, given: dict[str, Any], options: Namespace) -> int:
    grid, name = _grid(notebook, options.sweep), notebook.stem
    for key in grid.keys() & dict(options.parameter).keys():
        raise InvalidInputError(f"{key} is given by both -p and --sweep")
    fixed, source = parameters.resolve([notebook], given)[0], notebook.read_text(encoding="utf-8")
    plan = {"format": 1, "chapter": name, "parameters": fixed, "sweep": grid}
    # Points from a chapter that has been edited since would not be comparable.
    text = yaml.safe_dump(plan | {"sha256": hashlib.sha256(source.encode()).hexdigest()})

    def resumable(folder: Path) -> bool:
        return (folder / PLAN_FILE).is_file() and (folder / PLAN_FILE).read_text("utf-8") == text

    folder = runs.destination(options.out, f"{name}-sweep", resumable)
    points = {
        f"point-{i:04}": fixed | dict(zip(grid, values, strict=True))
        for i, values in enumerate(product(*grid.values()), 1)
    }
    todo = [point for point in points if not (folder / point).exists()]
    with _workers(options) as run_all:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / PLAN_FILE).write_text(text, encoding="utf-8")
        finished = run_all([partial(_point, point, name, source, points[point]) for point in todo])
        done = len(points) - len(todo)
        with tqdm(desc=f"{name} sweep", total=len(points), initial=done, unit="run") as progress:
            for point, run in finished:
                run.save(folder / point)
                progress.update()
    records = {point: _record(folder / point) for point in points}
    comparison.write(folder, records, list(grid))
    failed = {point: record for point, record in records.items() if not runs.succeeded(record)}
    for point, record in failed.items():
        where = comparison.label(record, list(grid))
        print(f"{point} ({where}): {comparison.reason(record)}", file=sys.stderr)
    print(f"{len(points) - len(failed)} of {len(points)} points passed", end="")
    print(f" ({done} had been run before)" if done else "", f"; see {folder}", sep="")
    return int(bool(failed))


def _grid(notebook: Path, sweeps: list[str]) -> dict[str, list[Any]]:
    """Return the typed values of each `NAME=V1,V2`; a comma inside brackets is a list's own."""
    grid: dict[str, list[Any]] = {}
    for sweep in sweeps:
        key, equals, rest = (part.strip() for part in sweep.partition("="))
        if not equals or not rest or key in grid:
            raise InvalidInputError(f"--sweep takes NAME=V1,V2, each name once; got {sweep!r}")
        texts, depth = [""], 0
        for piece in re.split(r"([\[\],])", rest):
            depth += (piece == "[") - (piece == "]")
            if piece == "," and depth == 0:
                texts.append("")
            else:
                texts[-1] += piece
        within_limit("the number of points", len(texts) * prod(map(len, grid.values())), MAX_POINTS)
        grid[key] = [parameters.resolve([notebook], {key: text})[0][key] for text in texts]
    return grid


def _point(point: str, name: str, source: str, values: dict[str, Any]) -> _Finished:
    return point, runs.execute(name, source, values, progress=False)


def _record(folder: Path) -> dict[str, Any]:
    try:
        record = yaml.safe_load((folder / runs.RECORD_FILE).read_text(encoding="utf-8"))
    except (OSError, UnicodeError, yaml.YAMLError):
        record = None
    if not isinstance(record, dict) or not {"parameters", "claims", "measures"} <= record.keys():
        raise InvalidInputError(f"{folder} has no readable record; delete it to run it again")
    return record


def _workers(options: Namespace) -> AbstractContextManager[_RunAll]:
    jobs = None if options.jobs is None else count("--jobs", options.jobs)
    if options.dask is None:
        return _on_this_machine(jobs)
    return _on_dask(options.dask, jobs)


@contextmanager
def _on_this_machine(jobs: int | None) -> Iterator[_RunAll]:
    """Each point has a kernel, which is a process of its own. A thread suffices to wait for it."""
    import papermill  # noqa: F401 (two threads must not be the first to import it at once)
    from joblib import cpu_count  # unlike os.cpu_count, it heeds a container's limit

    # The kernels inherit these. With a kernel a core, threads of their own would only compete.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    threads = ThreadPoolExecutor(jobs or cpu_count())

    def run_all(tasks: list[_Task]) -> Iterator[_Finished]:
        # No list of the futures is kept, or it would hold every run's figures in memory.
        for future in as_completed(threads.submit(task) for task in tasks):
            yield future.result()

    with kernels.stopped_by_ctrl_c():
        try:
            yield run_all
        finally:
            threads.shutdown(cancel_futures=True)


@contextmanager
def _on_dask(address: str, jobs: int | None) -> Iterator[_RunAll]:
    from joblib import Parallel, delayed, parallel_config

    try:
        from distributed import Client
    except ImportError:
        raise InvalidInputError('--dask needs the [dask] extra: pip install ".[dask]"') from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InvalidInputError(f"no Dask scheduler answers at {address}: {error}") from None
    with client, parallel_config(backend="dask"):
        # For joblib, -1 jobs means all the workers that there are.
        parallel = Parallel(n_jobs=jobs or -1, batch_size=1, return_as="generator_unordered")
        yield lambda tasks: parallel(delayed(task)() for task in tasks)
