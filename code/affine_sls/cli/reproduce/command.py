"""`affine-sls reproduce`: rerun chapters, and say which of their claims held."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

from ...companion.report import verdict_line
from ...errors import InvalidInputError
from .. import sources
from . import kernels, parameters, runs, sweep

# Errors that say something about the problem or the machine, and not that a value is unfit.
_ANSWERS = {"InfeasibleError", "DataError", "SolverError", "DeadKernelError", "MemoryError"}


def main(options: Namespace) -> int:
    notebooks, given = _request(options)
    settings = parameters.resolve(notebooks, given)
    if options.sweep and not options.list:
        if len(notebooks) > 1:
            raise InvalidInputError("--sweep takes one chapter at a time")
        return sweep.main(notebooks[0], given, options)
    if not options.sweep and (options.jobs is not None or options.dask is not None):
        raise InvalidInputError("--jobs and --dask go with --sweep")
    if options.list:
        for notebook, values in zip(notebooks, settings, strict=True):
            print(notebook.stem, *(f"  {k}: {v}" for k, v in values.items()), sep="\n")
        return 0
    for values in settings:
        parameters.check_counts(values)
    folders = [runs.destination(options.out, notebook.stem) for notebook in notebooks]
    statuses = [_run(*chapter) for chapter in zip(notebooks, settings, folders, strict=True)]
    return max(statuses)


def _run(notebook: Path, values: dict[str, Any], folder: Path) -> int:
    """Run one chapter, save and print its results, and return its exit status."""
    name = notebook.stem
    with kernels.stopped_by_ctrl_c():
        run = runs.execute(name, notebook.read_text(encoding="utf-8"), values)
        error = run.record.get("error", "")
        kind, _, message = error.partition(": ")
        if kind == InvalidInputError.__name__:
            raise InvalidInputError(f"{name}: {message}")
        run.save(folder)
    _print_verdicts(run.record, folder)
    if not error:
        return 0 if runs.succeeded(run.record) else 1
    defaults = parameters.defaults(notebook)
    changed = [f"{key} = {value!r:.40}" for key, value in values.items() if value != defaults[key]]
    if kind in _ANSWERS or not changed:
        print(f"affine-sls: {name} stopped early. {error}", file=sys.stderr)
        return 1
    # Every chapter runs with its defaults, so the cause is among the values that were given.
    print(
        f"affine-sls: {name} cannot run with {', '.join(changed)}. The notebook in {folder} "
        f"shows the cell that stopped ({error.splitlines()[0]})",
        file=sys.stderr,
    )
    return 2


def _request(options: Namespace) -> tuple[list[Path], dict[str, Any]]:
    """Return the chapters to run, and the values given for them: files first, then -p."""
    if options.all and options.chapters:
        raise InvalidInputError("name chapters or pass --all, not both")
    given: dict[str, Any] = {}
    recorded = []
    for path in options.file:
        name, values = runs.read_settings(path)
        recorded += [name] if name else []
        log = values.get("log")
        if isinstance(log, str) and (path.parent / log).is_file():
            values["log"] = str(path.parent / log)  # a log beside the file that names it
        given |= values
    given |= dict(options.parameter)
    names = sources.chapters() if options.all else options.chapters or recorded or ["simulation"]
    return list(dict.fromkeys(map(sources.chapter, names))), given


def _print_verdicts(record: dict[str, Any], folder: Path) -> None:
    print(record["chapter"])
    for entry in record["claims"]:
        print(" ", verdict_line(entry))
    tally = Counter(entry["verdict"] for entry in record["claims"])
    print(
        f"{tally['holds']} held, {tally['fails']} failed, {tally['skipped']} skipped; see {folder}"
    )
