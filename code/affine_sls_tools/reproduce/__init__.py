"""`affine-sls reproduce`: rerun chapters, and say which of their claims failed."""

from __future__ import annotations

import shutil
import sys
import textwrap
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from affine_sls.companion import verdict_line
from affine_sls.companion.recording import AS_DRAWN, FORMATS, FigureSettings
from affine_sls.errors import InvalidInputError

from .. import sources
from ..kernels import Kernels
from . import parameters, runs, sweep

# For each size of a figure: its flag, its unit, and the least and the most that it may be.
_SIZES = {"width": ("--width", "inches", 2, 20), "font_size": ("--font-size", "points", 4, 20)}
_MOST_POINTS_AN_INCH = 4  # a narrower figure has no room for a panel between its labels
# Errors that say something about the problem or the machine, and not that a value is unfit.
_ANSWERS = {"InfeasibleError", "DataError", "SolverError", "DeadKernelError", "MemoryError"}


def main(options: Namespace, kernels: Kernels) -> int:
    notebooks, given, figures = _request(options)
    settings = parameters.resolve(notebooks, given)
    if options.sweep and not options.list:
        if len(notebooks) > 1:
            raise InvalidInputError("--sweep takes one chapter at a time")
        return sweep.main(notebooks[0], given, figures, options, kernels)
    if not options.sweep and (options.jobs is not None or options.dask is not None):
        raise InvalidInputError("--jobs and --dask go with --sweep")
    if options.list:
        for notebook, values in zip(notebooks, settings, strict=True):
            print(notebook.stem, *(f"{name}: {v}" for name, v in values.items()), sep="\n  ")
        return 0
    # Whatever can be refused is refused before the first chapter runs.
    for values in settings:
        parameters.check_counts(values)
    with ExitStack() as claims:
        folders = [
            claims.enter_context(runs.folder_for_run(options.out, notebook.stem))
            for notebook in notebooks
        ]
        return max(
            _run(notebook, values, figures, folder, kernels)
            for notebook, values, folder in zip(notebooks, settings, folders, strict=True)
        )


def _request(options: Namespace) -> tuple[list[Path], dict[str, Any], FigureSettings]:
    """Return the chapters, their given values and the figures' settings. Flags win over files."""
    known, words = sources.chapters(), options.formats or []
    chapters = options.chapters + [word for word in words if word in known]  # after --formats
    if options.all and chapters:
        raise InvalidInputError("name chapters or pass --all, not both")
    given: dict[str, Any] = {}
    figures: dict[str, Any] = {}
    recorded_chapters, digest = [], None
    for path in options.file:
        record = _read_record(path)
        values, log = record["parameters"], record["parameters"].get("log")
        if isinstance(log, str) and (path.parent / log).is_file():
            values["log"] = str(path.parent / log)  # a log beside the file that names it
        digest = digest if log is None else record.get("log_sha256")
        recorded_chapters += [record["chapter"]] if record.get("chapter") else []
        given |= values
        figures |= record.get("figures", {})
    is_recorded_log = digest and "log" not in dict(options.parameter)
    # The run itself reports a missing log.
    if is_recorded_log and runs.log_digest(str(given["log"])) not in (digest, None):
        raise InvalidInputError(
            f"{given['log']} is not the log that the record was made from, so the run cannot be "
            "repeated. To use the record's other settings on it, name it with -p log"
        )
    figures |= {name: vars(options)[name] for name in _SIZES if vars(options)[name] is not None}
    if words:
        figures["formats"] = [word for word in words if word not in known]
    names = list(known) if options.all else chapters or recorded_chapters or ["simulation"]
    notebooks = list(dict.fromkeys(map(sources.chapter, names)))  # each runs once
    return notebooks, given | dict(options.parameter), _figure_settings(figures)


def _read_record(path: Path) -> runs.Record:
    """Read a record, with every value as text. A parameter file has the parameters only."""
    content = parameters.read(path)
    if not {"format", "parameters"} <= content.keys():
        return {"parameters": content}
    if content["format"] != str(runs.FORMAT):
        raise InvalidInputError(f"{path} is not a record of format {runs.FORMAT}; is it newer?")
    if not isinstance(content["parameters"], dict) or not isinstance(content.get("chapter"), str):
        raise InvalidInputError(f"{path} is a damaged record: it lacks its chapter or parameters")
    figures = content.get("figures", {})
    if not isinstance(figures, dict) or figures.keys() - {*_SIZES, "formats"}:
        raise InvalidInputError(f"{path}: `figures` takes only width, font_size and formats")
    return content


def _figure_settings(given: dict[str, Any]) -> FigureSettings:
    """Check the sizes and the formats, which are text. Spaces or commas separate the formats."""
    sizes = {name: parameters.as_number(given[name]) for name in _SIZES if name in given}
    for name, size in sizes.items():
        flag, unit, least, most = _SIZES[name]
        if not least <= size <= most:
            needed = f"a number of {unit} from {least} to {most}"
            raise InvalidInputError(
                f"{flag} must be {needed}; got {parameters.quoted(given[name])}"
            )
    width, font_size = sizes.get("width"), sizes.get("font_size")
    if width and font_size and font_size > _MOST_POINTS_AN_INCH * width:
        raise InvalidInputError(
            f"--font-size can be at most {_MOST_POINTS_AN_INCH * width:g} points "
            f"at a width of {width:g} inches; got {font_size:g}"
        )
    words = given.get("formats", list(AS_DRAWN.formats))
    text = " ".join(map(str, words)) if isinstance(words, list) else str(words)
    names = text.lower().replace(",", " ").split()
    unknown = [parameters.quoted(name) for name in names if name not in FORMATS]
    if unknown or not names:
        found = unknown[0] if unknown else "none"
        raise InvalidInputError(f"--formats takes one or more of {', '.join(FORMATS)}; got {found}")
    return FigureSettings(width, font_size, tuple(name for name in FORMATS if name in names))


def _run(
    notebook: Path, values: dict[str, Any], figures: FigureSettings, folder: Path, kernels: Kernels
) -> int:
    """Run one chapter, save and print its results, and return its exit status."""
    name = notebook.stem
    with kernels.stopped_by_ctrl_c():
        run = runs.execute(
            name, notebook.read_text("utf-8"), values, figures, kernels, progress=True
        )
        error = run.record.get("error", "")
        kind, _, message = error.partition(": ")
        if kind == InvalidInputError.__name__:
            raise InvalidInputError(f"{name}: {message}")
        run.write(folder)
        kernels.stop()  # the next chapter gets a new one
    page = f"{name}.html" if f"{name}.html" in run.files else f"{name}.ipynb"
    _print_summary(run.record, folder / page)
    if not error:
        return 0 if runs.succeeded(run.record) else 1
    defaults = parameters.defaults(notebook)
    changes = [f"{key} = {values[key]!r:.40}" for key in values if values[key] != defaults[key]]
    if kind in _ANSWERS or not changes:
        print(f"affine-sls: {name} stopped early. {error}", file=sys.stderr)
        return 1
    # Every chapter runs with its defaults, so the cause is among the values that were given.
    print(
        f"affine-sls: {name} cannot run with {', '.join(changes)}. The notebook in {folder} "
        f"shows the cell that stopped ({error.splitlines()[0]})",
        file=sys.stderr,
    )
    return 2


def _print_summary(record: runs.Record, page: Path) -> None:
    """Print the claims that failed, a report's notes and outcome, the counts, and what to open."""
    texts = [verdict_line(claim) for claim in record["claims"] if claim["verdict"] == "fails"]
    texts += [f"Note: {note}" for note in record.get("notes", [])]
    texts += [record["outcome"]["text"]] if "outcome" in record else []
    for text in texts:
        print(_wrapped(text))
    tally = runs.verdicts(record)
    counts = f"{tally['holds']} held, {tally['fails']} failed, {tally['skipped']} skipped"
    print(f"{record['chapter']}: {counts}\nOpen {page}")


def _wrapped(text: str) -> str:
    """Break a paragraph into lines for a terminal. A pipe gets it whole, to be searched."""
    if not sys.stdout.isatty():
        return text
    return textwrap.fill(text, shutil.get_terminal_size().columns - 1, break_on_hyphens=False)
