"""One chapter over a grid of parameters, with a summary and a figure that compares the points.

Workers get the notebook and send back a finished run, so they need no shared disk. Only this
process writes, a whole point at a time, which makes resuming safe.

`sweep.yaml` has `format`, `chapter`, `parameters`, the `sweep`, the chapter's `sha256`, and where
they apply `log_sha256` for each log and `figures`.
"""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import as_completed
from contextlib import contextmanager, suppress
from functools import partial
from hashlib import sha256
from itertools import chain, count, cycle, filterfalse, product
from math import ceil, nan, prod
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import yaml
from tqdm import tqdm

from affine_sls import _checks as check
from affine_sls.companion.recording import FigureSettings, table
from affine_sls.errors import InvalidInputError

from ..kernels import Kernels
from . import parameters, runs
from .parameters import Values
from .runs import RECORD_FILE, Record

MAX_POINTS = 10_000
_MOST_ON_DASK = 1000  # points that are sent at a time, without --jobs

Grid = dict[str, list[Any]]  # the values of each swept parameter


def sweep(
    notebook: Path, fixed: Values, figures: FigureSettings, options: Namespace, kernels: Kernels
) -> int:
    """Run the points that have no folder yet, summarise all, and return the exit status."""
    chapter, source = notebook.stem, notebook.read_text("utf-8")
    grid = _grid(fixed, options)
    digests = {log: runs.log_digest(log) for log in grid.get("log", [fixed.get("log")]) if log}
    # An interrupted sweep is recognised by this. Points of an edited chapter would not compare.
    plan = runs.heading(chapter, fixed, figures)
    plan |= {"sweep": grid, "sha256": sha256(source.encode()).hexdigest()}
    if digests:
        plan["log_sha256"] = digests
    with _workers(options, kernels) as execute:
        folder = runs.claim(options.out, f"{chapter}-sweep", "sweep.yaml", yaml.safe_dump(plan))
        points, to_do = [], {}
        for number, swept in enumerate(product(*grid.values()), start=1):
            points.append(point := folder / f"point-{number:04}")
            if not point.exists():
                values = fixed | dict(zip(grid, swept, strict=True))
                to_do[execute(chapter, source, values, figures)] = point
        done = len(points) - len(to_do)
        for future in tqdm(as_completed(to_do), total=len(points), initial=done, disable=None):
            # A future is dropped once it is saved, or all figures would stay in memory.
            _save_point(future.result(), to_do.pop(future), digests)

    records = list(map(_load, points))
    rows = [_row(point.name, record, grid) for point, record in zip(points, records, strict=True)]
    _write_keeping_the_old(folder / "summary.csv", table(rows))
    for kind, content in _comparison(records, grid, figures).items():
        _write_keeping_the_old(folder / f"comparison.{kind}", content)
    passed = sum(map(runs.succeeded, records))
    resumed = f" ({done} had been run before)" if done else ""
    print(f"{passed} of {len(points)} points passed{resumed}")
    print(f"Open {folder / 'comparison'}.{figures.formats[0]} and {folder / 'summary.csv'}")
    return int(passed < len(points))


def _grid(fixed: Values, options: Namespace) -> Grid:
    """Return the typed values of each `NAME=V1,V2`. They are read as a list in YAML."""
    grid: Grid = {}
    for given in options.sweep:
        name, _, listed = map(str.strip, given.partition("="))
        if not listed or name in grid or name in dict(options.parameter):
            raise InvalidInputError(f"--sweep takes NAME=V1,V2, for a name set once; got {given!r}")
        texts = parameters.parse(f"[{listed}]", where=f"--sweep {name}")
        grid[name] = [parameters.resolve([fixed], {name: text})[0][name] for text in texts]
    check.within_limit("the number of points", prod(map(len, grid.values())), MAX_POINTS)
    return grid


@contextmanager
def _workers(options: Namespace, kernels: Kernels) -> Iterator[Callable[..., Any]]:
    """Yield a function that queues `runs.execute` for a core or for Dask, and returns a future."""
    if options.jobs is not None:
        check.count("--jobs", options.jobs)
    if not options.dask:
        from joblib import cpu_count  # unlike os.cpu_count, it heeds a container's limit

        threads = kernels.threads(options.jobs or cpu_count())
        yield partial(threads.submit, runs.execute, kernels=kernels)  # type: ignore[call-arg]
        return
    from distributed import Client

    try:
        client = Client(options.dask, timeout=10)
    except (OSError, ValueError) as error:
        raise InvalidInputError(f"no Dask scheduler answers at {options.dask}: {error}") from None
    # Each point gets a new kernel, so that none is left on a worker after the sweep.
    send = partial(client.submit, runs.execute, pure=False)
    threads = kernels.threads(options.jobs or _MOST_ON_DASK)
    with client:
        yield partial(threads.submit, lambda *task: send(*task).result())


def _save_point(run: runs.Run, folder: Path, digests: Values) -> None:
    """Create `folder` with the whole run in it, or not at all."""
    log = run.record["parameters"].get("log")
    if run.record.get("log_sha256") != digests.get(log):
        raise InvalidInputError(f"{log} has changed since the sweep began, or differs on a worker")
    with TemporaryDirectory(prefix=".unfinished-", dir=folder.parent) as scratch:
        draft = Path(scratch, "run")  # unlike `scratch`, it gets the user's usual permissions
        run.write(draft)
        with suppress(OSError):  # the same sweep, started twice, may have saved it
            draft.rename(folder)


def _load(folder: Path) -> Record:
    """Return the record of a point."""
    try:
        return dict(yaml.safe_load((folder / RECORD_FILE).read_bytes()))
    except (OSError, TypeError, ValueError, yaml.YAMLError):
        raise InvalidInputError(f"{folder} has no readable record; delete it to rerun it") from None


def _write_keeping_the_old(path: Path, content: bytes) -> None:
    """Write a summary. One that differs is renamed, as the user may have edited it."""
    if path.exists() and path.read_bytes() != content:
        names = (path.with_stem(f"{path.stem}-old-{number}") for number in count(1))
        kept = path.rename(next(filterfalse(Path.exists, names)))
        print(f"The earlier {path.name} is kept as {kept.name}")
    path.write_bytes(content)


def _row(point: str, record: Record, grid: Grid) -> Values:
    """Return a point's row of the summary, and print what fell short."""
    reasons = runs.failures(record)
    if "error" in record:
        reasons.append(record["error"])
    row = {"point": point} | {name: record["parameters"][name] for name in grid}
    row |= {"status": "failed" if reasons else "passed", "reason": "; ".join(reasons)}
    row |= runs.tally(record)
    row |= {name: value for name, value in _measures(record).items() if type(value) is not list}
    if outcome := record.get("outcome"):
        row["outcome"] = outcome["verdict"]
        if outcome["verdict"] != "reaches":
            reasons.insert(0, outcome["text"])
    if reasons:
        print(f"{point} ({_label(record, grid)}):", *reasons)
    return row


def _label(record: Record, names: Iterable[str]) -> str:
    """Return the values of the named parameters, as in "horizon=5, seed=0"."""
    return ", ".join(f"{name}={record['parameters'][name]}" for name in names)


def _measures(record: Record) -> Values:
    """Return the chapter's measures or, if it names none, the numbers in its claims."""
    if record["measures"] or "error" in record:
        return dict(record["measures"])
    return {c["claim"]: c["value"] for c in record["claims"] if type(c.get("value")) is float}


# ---- The figure that compares a sweep's points

_MOST_PANELS = 6
_COLOURS = 7  # the book has so many. More values get shades, and the legend names only some
_DASHES = ["-", "--", ":", "-."]
_STROKES = [_DASHES[i % 4] + "os^"[i % 3] for i in range(12)]  # dashes with a marker, all different
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # labels hold the user's text, where a dollar starts no formula
    "lines.linewidth": 1.5,
    "legend.handlelength": 3,  # or a marker would hide the dashes
}


def _comparison(records: list[Record], grid: Grid, settings: FigureSettings) -> dict[str, bytes]:
    """Return the figure in each format. It has a panel for each measure."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    from affine_sls import plots
    from affine_sls.companion.figures import files

    measures = list(map(_measures, records))
    titles = list(dict.fromkeys(chain(*measures)))[:_MOST_PANELS] or [""]
    first, *others = grid
    rests = dict.fromkeys(_label(record, others) for record in records)
    plots.use_style()
    with rc_context(_STYLE):
        figure = Figure(figsize=(5, 0.6 + 1.6 * len(titles)))
        settings.resize(figure)
        for row, title in enumerate(titles, start=1):
            axes = figure.add_subplot(len(titles), 1, row)
            axes.set_title(title, loc="left")
            axes.locator_params(axis="x", integer=True)
            values = [found.get(title, nan) for found in measures]
            if list in map(type, values):
                is_held = any(title in record.get("held", ()) for record in records)
                _draw_series(axes, values, first, grid[first], is_held)
            else:
                _draw_numbers(axes, values, first, grid[first])
        for j, label in enumerate(rests if len(rests) <= len(_STROKES) else []):
            axes.plot([], _STROKES[j], color="0.2", label=label)  # an empty line, for the legend
        plots.legend(figure)
        return files(figure, settings, dpi=150)


def _draw_numbers(axes: Any, values: list[float], name: str, swept: list[Any]) -> None:
    """Draw a number against the first parameter, with a line for each choice of the others."""
    # A list, a word or a truth value is a category.
    positions = np.array([value if type(value) in (int, float) else str(value) for value in swept])
    order = positions.argsort()
    for line, stroke in zip(np.reshape(values, (len(swept), -1)).T, cycle(_STROKES)):
        axes.plot(positions[order], line[order], stroke, color="0.2")
    axes.set_xlabel(name)


def _draw_series(axes: Any, values: list[Any], name: str, swept: list[Any], is_held: bool) -> None:
    """Draw a series over time. Its colour tells the first parameter, and its dashes the others."""
    from matplotlib import colormaps

    draw = partial(axes.stairs, baseline=None, lw=1.5) if is_held else axes.plot
    choices = len(values) // len(swept)  # of the other parameters
    for point, series in enumerate(values):
        i, j = divmod(point, choices)
        colour = f"C{i}" if len(swept) <= _COLOURS else colormaps["viridis"](i / len(swept))
        label = None if i % ceil(len(swept) / _COLOURS) else f"{name}={swept[i]}"
        dashes = _DASHES[(j if choices > 1 else i) % len(_DASHES)]
        draw(np.ravel(series), color=colour, ls=dashes, label=label)
    axes.set_xlabel("time step")
