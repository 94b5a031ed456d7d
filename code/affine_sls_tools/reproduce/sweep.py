"""`affine-sls reproduce --sweep`: one chapter over a grid of parameters, in parallel.

Workers get the notebook and send back a finished run, so they need no shared disk. Only the
process that was started by hand writes, a whole point at a time, which makes resuming safe.

`sweep.yaml` has `format`, `chapter`, `parameters`, the `sweep`, the chapter's `sha256`, and where
they apply `log_sha256` for each log and `figures`.
"""

from __future__ import annotations

import hashlib
import sys
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from itertools import count, cycle, product
from math import ceil, prod
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml
from tqdm import tqdm

from affine_sls import _checks as check
from affine_sls.companion.recording import FigureSettings, table
from affine_sls.errors import InvalidInputError

from ..kernels import Kernels
from . import parameters, runs
from .runs import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


MAX_POINTS = 10_000
PLAN_FILE = "sweep.yaml"

Grid = dict[str, list[Any]]  # the values of each swept parameter
# Like `map`, but the calls run side by side, and their results come as they finish.
Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


def main(
    notebook: Path,
    given: dict[str, Any],
    figures: FigureSettings,
    options: Namespace,
    kernels: Kernels,
) -> int:
    chapter, source = notebook.stem, notebook.read_text(encoding="utf-8")
    grid = _grid(notebook, options.sweep)
    for name in dict(options.parameter).keys() & grid.keys():
        raise InvalidInputError(f"{name} is given by both -p and --sweep")
    jobs = None if options.jobs is None else check.count("--jobs", options.jobs)
    (fixed,) = parameters.resolve([notebook], given)
    points = {
        f"point-{number:04}": fixed | dict(zip(grid, swept, strict=True))
        for number, swept in enumerate(product(*grid.values()), start=1)
    }
    logs = {values["log"] for values in points.values() if values.get("log")}
    digests = {log: runs.log_digest(log) for log in logs}
    # An interrupted sweep is recognised by this. Points of an edited chapter would not compare.
    plan = {"format": runs.FORMAT, "chapter": chapter, "parameters": fixed, "sweep": grid}
    plan |= {"sha256": hashlib.sha256(source.encode()).hexdigest()}
    plan |= runs.figures_entry(figures) | ({"log_sha256": digests} if digests else {})

    # On Dask each point gets a new kernel, so that none is left on a worker after the sweep.
    shared_kernels = None if options.dask else kernels

    def run_point(point: tuple[str, dict[str, Any]]) -> tuple[str, runs.Run]:
        name, values = point
        return name, runs.execute(chapter, source, values, figures, shared_kernels)

    workers = _on_dask(options.dask, jobs) if options.dask else _on_this_machine(kernels, jobs)
    with workers as parallel_map:
        name, text = f"{chapter}-sweep", yaml.safe_dump(plan)
        folder = runs.folder_for_sweep(options.out, name, PLAN_FILE, text)
        to_do = {point: values for point, values in points.items() if not (folder / point).exists()}
        done_before = len(points) - len(to_do)
        with tqdm(desc=name, total=len(points), initial=done_before, disable=None) as progress:
            for point, run in parallel_map(run_point, to_do.items()):
                log = points[point].get("log")
                if log and run.record.get("log_sha256") != digests[log]:
                    raise InvalidInputError(
                        f"{log} has changed since the sweep began, or differs on the machine that "
                        f"ran {point}. That point was not saved. Sweep over a copy of the log "
                        "that stays as it is"
                    )
                run.save_as_point(folder / point)
                progress.update()

    by_point = {point: runs.load(folder / point) for point in points}
    _write_summary(folder, by_point, list(grid), figures)
    for point, record in by_point.items():
        where = f"{point} ({runs.label(record, list(grid))})"
        if "outcome" in record and record["outcome"]["verdict"] != "reaches":
            print(f"{where}: {record['outcome']['text']}")
        if not runs.succeeded(record):
            print(f"{where}: {runs.why_failed(record)}", file=sys.stderr)
    passed = sum(map(runs.succeeded, by_point.values()))
    resumed = f" ({done_before} had been run before)" if done_before else ""
    print(f"{passed} of {len(points)} points passed{resumed}")
    print(f"Open {folder / f'comparison.{figures.formats[0]}'} and {folder / 'summary.csv'}")
    return 0 if passed == len(points) else 1


def _grid(notebook: Path, sweeps: list[str]) -> Grid:
    """Return the typed values of each `NAME=V1,V2`."""
    grid: Grid = {}
    for sweep in sweeps:
        name, _, listed = (part.strip() for part in sweep.partition("="))
        if not listed or name in grid:
            raise InvalidInputError(f"--sweep takes NAME=V1,V2, each name once; got {sweep!r}")
        texts = _split_at_commas(listed)
        points_so_far = prod(len(values) for values in grid.values())
        check.within_limit("the number of points", points_so_far * len(texts), MAX_POINTS)
        grid[name] = [parameters.resolve([notebook], {name: text})[0][name] for text in texts]
    return grid


def _split_at_commas(text: str) -> list[str]:
    """Split at the commas outside brackets. Those inside are a list's own."""
    pieces: list[str] = []
    for part in text.split(","):
        if pieces and pieces[-1].count("[") > pieces[-1].count("]"):
            pieces[-1] += f",{part}"
        else:
            pieces.append(part)
    return [piece.strip() for piece in pieces]


@contextmanager
def _on_this_machine(kernels: Kernels, jobs: int | None) -> Iterator[Map]:
    """A kernel is a process of its own. A thread suffices to wait for it."""
    from joblib import cpu_count  # unlike os.cpu_count, it heeds a container's limit

    threads = ThreadPoolExecutor(jobs or cpu_count())

    def parallel_map(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        # No list of the futures is kept, or it would hold every run's figures in memory.
        for future in as_completed(threads.submit(function, item) for item in items):
            yield future.result()

    with kernels.stopped_by_ctrl_c():
        try:
            yield parallel_map
        finally:
            threads.shutdown(cancel_futures=True)


@contextmanager
def _on_dask(address: str, jobs: int | None) -> Iterator[Map]:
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
        # On Dask, joblib uses all workers whatever `n_jobs` is, so the limit is on what it sends.
        sent = jobs or "2 * n_jobs"
        parallel = Parallel(-1, pre_dispatch=sent, batch_size=1, return_as="generator_unordered")
        yield lambda function, items: parallel(map(delayed(function), items))


# ---- The summary table and the comparison figure of a sweep.

_MOST_PANELS = 6
_MOST_LABELS = 8
# Four line styles and three markers give twelve different pairs.
_STROKES = list(zip(["-", "--", ":", "-."] * 3, ["o", "s", "^"] * 4, strict=True))

_Panel = list[tuple[Record, Any]]  # each point, with its value of one measure


def _write_summary(
    folder: Path, by_point: Mapping[str, Record], swept: list[str], figures: FigureSettings
) -> None:
    """Bring the summary's files up to date. Old ones are kept, as the user may have edited them."""
    files = {"summary.csv": _table(by_point, swept)}
    files |= _figure_files(list(by_point.values()), swept, figures)
    newest_point = max((folder / point).stat().st_mtime for point in by_point)
    for name, content in files.items():
        path = folder / name
        if path.exists() and path.stat().st_mtime < newest_point and path.read_bytes() != content:
            names = (path.with_stem(f"{path.stem}-old-{number}") for number in count(1))
            kept = path.rename(next(name for name in names if not name.exists()))
            print(f"{path} was older than some points, and is kept as {kept.name}")
        if not path.exists():
            path.write_bytes(content)


def _measures(record: Record) -> dict[str, Any]:
    """Return the chapter's measures or, if it names none, the numbers in its claims."""
    if record["measures"]:
        return dict(record["measures"])
    if "error" in record:
        return {}
    numeric = [claim for claim in record["claims"] if isinstance(claim.get("value"), float)]
    return {claim["claim"]: claim["value"] for claim in numeric}


def _table(by_point: Mapping[str, Record], swept: list[str]) -> bytes:
    rows = []
    for point, record in by_point.items():
        tally = runs.verdicts(record)
        row = {"point": point} | {name: record["parameters"][name] for name in swept}
        row["status"] = "passed" if runs.succeeded(record) else "failed"
        row["reason"] = runs.why_failed(record)
        row |= {"held": tally["holds"], "failed": tally["fails"], "skipped": tally["skipped"]}
        for name, value in _measures(record).items():
            if not isinstance(value, list):  # a series does not fit a cell
                row[name] = value
        if "outcome" in record:
            row["outcome"] = record["outcome"]["verdict"]
        rows.append(row)
    return table(rows)


def _figure_files(
    points: list[Record], swept: list[str], figures: FigureSettings
) -> dict[str, bytes]:
    from matplotlib import rc_context

    from affine_sls import plots
    from affine_sls.companion.figures import files

    # Labels hold the user's text, in which a dollar is not the start of a formula.
    with rc_context({"text.parse_math": False, "axes.formatter.use_mathtext": False}):
        plots.use_style()
        figure = _figure(_panels(points), swept, figures)
        contents = files(figure, figures, dpi=150)
    return {f"comparison.{kind}": content for kind, content in contents.items()}


def _panels(points: list[Record]) -> dict[str, _Panel]:
    """Return what each panel shows, by its title."""
    panels: dict[str, _Panel] = defaultdict(list)
    for record in points:
        for name, value in _measures(record).items():
            panels[name].append((record, value))
    if not panels:
        held = [(record, runs.verdicts(record)["holds"]) for record in points]
        return {"claims that held": held}
    return {name: panels[name] for name in list(panels)[:_MOST_PANELS]}


def _figure(panels: dict[str, _Panel], swept: list[str], settings: FigureSettings) -> Figure:
    """Draw a series over time, and a number against the first swept parameter.

    The colour tells the value of the first parameter, and the stroke those of the others.
    """
    from matplotlib import colormaps, rc_context
    from matplotlib.figure import Figure

    from affine_sls import plots

    points = [record for panel in panels.values() for record, _ in panel]
    firsts, others = (
        list(dict.fromkeys(runs.label(record, names) for record in points))
        for names in (swept[:1], swept[1:])
    )
    palette: Any = plots.COLOURS
    if len(firsts) > len(palette):
        palette = colormaps["viridis"].resampled(len(firsts))(range(len(firsts)))
    colours = dict(zip(firsts, palette, strict=False))
    strokes = dict(zip(others if swept[1:] else firsts, cycle(_STROKES)))

    figure = Figure(figsize=(5, 0.6 + 1.6 * len(panels)))
    settings.resize(figure)
    column = figure.subplots(len(panels), squeeze=False).flat
    has_series = False
    for axes, (title, panel) in zip(column, panels.items(), strict=True):
        axes.set_title(title, loc="left")
        if not isinstance(panel[0][1], list):
            _draw_numbers(axes, panel, swept, strokes)
            continue
        has_series = True
        for record, series in panel:
            first, rest = runs.label(record, swept[:1]), runs.label(record, swept[1:])
            style: dict[str, Any] = {"color": colours[first], "ls": strokes[rest or first][0]}
            if title in record.get("held", []):
                axes.stairs(series, baseline=None, lw=1.5, **style)
            else:
                axes.plot(series, lw=1.5, **style)
        axes.set_xlabel("time step")
        axes.locator_params(axis="x", integer=True)

    # Empty lines make the legend. Of many values, it names some at even steps.
    for label in firsts[:: ceil(len(firsts) / _MOST_LABELS)] if has_series else []:
        axes.plot([], color=colours[label], ls=strokes.get(label, "-")[0], label=label)
    for label in others if swept[1:] and len(others) <= len(_STROKES) else []:
        dashes, marker = strokes[label]
        axes.plot([], color="0.2", ls=dashes, lw=1.5, marker=marker, ms=4, label=label)
    with rc_context({"legend.handlelength": 3}):  # or a marker would hide the dashes
        plots.legend(figure)
    return figure


def _draw_numbers(axes: Axes, panel: _Panel, swept: list[str], strokes: Mapping[str, Any]) -> None:
    """Draw a line for each choice of the parameters after the first."""
    lines = defaultdict(list)
    for record, number in panel:
        position = record["parameters"][swept[0]]
        if type(position) not in (int, float):  # a list, a word or a truth value is a category
            position = str(position)
        lines[runs.label(record, swept[1:])].append((position, number))
    for label, pairs in lines.items():
        style, marker = strokes.get(label, _STROKES[0])
        axes.plot(*zip(*sorted(pairs), strict=True), color="0.2", ls=style, marker=marker, lw=1.5)
    axes.set_xlabel(swept[0])
    if type(position) is int:
        axes.locator_params(axis="x", integer=True)
