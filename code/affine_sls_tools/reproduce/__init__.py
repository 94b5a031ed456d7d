"""`affine-sls reproduce`: rerun chapters, or one chapter over a grid of parameters."""

from __future__ import annotations

import os
import shutil
import sys
from argparse import Namespace
from pathlib import Path

from affine_sls.companion.recording import FigureSettings
from affine_sls.errors import InvalidInputError

from .. import sources
from ..kernels import Kernels
from . import parameters, runs
from .parameters import Values
from .runs import RECORD_FILE
from .sweep import sweep

# Errors that say something about the problem or the machine, and not that a value is unfit.
_ANSWERS = {"InfeasibleError", "DataError", "SolverError", "DeadKernelError", "MemoryError"}


def main(options: Namespace, kernels: Kernels) -> int:
    notebooks, given, figures = _request(options)
    resolved = parameters.resolve(list(map(parameters.defaults, notebooks)), given)
    settings = dict(zip(notebooks, resolved, strict=True))
    if options.list:
        for notebook, values in settings.items():
            print(notebook.stem, *(f"{name}: {v}" for name, v in values.items()), sep="\n  ")
        return 0
    if options.sweep and len(settings) == 1:
        return sweep(*settings.popitem(), figures, options, kernels)
    if options.sweep or options.jobs or options.dask:
        raise InvalidInputError("--sweep takes one chapter, and --jobs and --dask go with --sweep")
    for values in settings.values():  # before the first chapter runs
        parameters.check_counts(values)
    status = 0
    for notebook, values in settings.items():
        folder = runs.claim(options.out, notebook.stem, RECORD_FILE)
        try:
            status = max(status, _run(notebook, values, figures, folder, kernels))
        finally:
            if os.listdir(folder) == [RECORD_FILE]:  # only the claim was written
                shutil.rmtree(folder)
    return status


def _request(options: Namespace) -> tuple[list[Path], Values, FigureSettings]:
    """Return the chapters, their given values and the figures' settings. Flags win over files."""
    known, words = sources.chapters(), options.formats or []
    named = options.chapters + [word for word in words if word in known]  # after --formats
    given: Values = {}
    figures: Values = {}
    recorded, digest = [], None
    for path in options.file:
        record = parameters.read(path)
        given |= record["parameters"]
        figures |= record.get("figures", {})
        if "chapter" in record:
            recorded.append(record["chapter"])
        if isinstance(log := record["parameters"].get("log"), str):
            digest = record.get("log_sha256")
            given["log"] = str(path.parent / log) if (path.parent / log).is_file() else log
    flags = dict(options.parameter)
    # The run itself reports a missing log. A sweep has a digest for each of its logs.
    accepted = [None, *(digest.values() if isinstance(digest, dict) else [digest])]
    if digest and "log" not in flags and runs.log_digest(str(given["log"])) not in accepted:
        raise InvalidInputError(
            f"{given['log']} has changed since the record was made. To use it, name it with -p log"
        )
    figures |= {name: size for name in ("width", "font_size") if (size := vars(options)[name])}
    if words:
        figures["formats"] = [word for word in words if word not in known]
    names = known if options.all else named or recorded or ["simulation"]
    return list(map(sources.chapter, names)), given | flags, parameters.figure_settings(figures)


def _run(
    notebook: Path, values: Values, figures: FigureSettings, folder: Path, kernels: Kernels
) -> int:
    """Run one chapter, save and print its results, and return its exit status."""
    name, source = notebook.stem, notebook.read_text("utf-8")
    task = name, source, values, figures, kernels
    run = kernels.threads().submit(runs.execute, *task, progress=sys.stderr.isatty()).result()
    kernels.stop()  # the next chapter gets a new one
    record = run.record
    kind, _, message = record.get("error", "").partition(": ")
    if kind == "InvalidInputError":
        raise InvalidInputError(f"{name}: {message}")
    run.write(folder)

    lines = runs.failures(record) + [f"Note: {note}" for note in record.get("notes", [])]
    if "outcome" in record:
        lines.append(record["outcome"]["text"])
    counts = ", ".join(f"{number} {word}" for word, number in runs.tally(record).items())
    suffix = "html" if f"{name}.html" in run.files else "ipynb"
    print(*lines, f"{name}: {counts}", f"Open {folder / name}.{suffix}", sep="\n")
    if not kind:
        return 0 if runs.succeeded(record) else 1
    defaults = parameters.defaults(notebook)
    changes = [f"{key} = {values[key]!r:.40}" for key in values if values[key] != defaults[key]]
    if changes and kind not in _ANSWERS:  # every chapter runs with its defaults
        raise InvalidInputError(f"{name} cannot run with {', '.join(changes)}. {record['error']}")
    print(f"affine-sls: {name} stopped early. {record['error']}", file=sys.stderr)
    return 1
