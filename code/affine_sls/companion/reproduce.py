"""`affine-sls reproduce`: rerun chapters, and say which of their claims held."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

from ..errors import InvalidInputError
from . import parameters, runs, sources, sweep
from .report import verdict_line


def main(options: Namespace) -> int:
    notebooks, given = _request(options)
    settings = parameters.resolve(notebooks, given)
    if options.sweep and not options.list:
        if len(notebooks) > 1:
            raise InvalidInputError("--sweep takes one chapter at a time")
        return sweep.main(notebooks[0], given, options)
    if not options.sweep and (options.jobs or options.dask):
        raise InvalidInputError("--jobs and --dask go with --sweep")
    if options.list:
        for notebook, values in zip(notebooks, settings, strict=True):
            print(notebook.stem, *(f"  {k}: {v}" for k, v in values.items()), sep="\n")
        return 0
    folders = [runs.destination(options.out, notebook.stem) for notebook in notebooks]
    status = 0
    for notebook, values, folder in zip(notebooks, settings, folders, strict=True):
        run = runs.execute(notebook.stem, notebook.read_text(encoding="utf-8"), values)
        kind, _, message = run.record.get("error", "").partition(": ")
        if kind == InvalidInputError.__name__:
            raise InvalidInputError(f"{notebook.stem}: {message}")
        run.save(folder)
        _print_verdicts(run.record, folder)
        status = max(status, int(not runs.succeeded(run.record)))
    return status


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
    if "error" in record:
        print(f"affine-sls: {record['chapter']} stopped early. {record['error']}", file=sys.stderr)
