"""One run of a chapter: its execution by papermill, its record, and its files."""

from __future__ import annotations

import hashlib
import json
import logging
import os
from collections import Counter
from contextlib import nullcontext, suppress
from html import escape
from itertools import count
from pathlib import Path
from string import Template
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import nbformat
import papermill
import yaml
from markdown_it import MarkdownIt
from nbclient.exceptions import DeadKernelError
from nbformat.v4 import new_code_cell, new_markdown_cell
from papermill.execute import remove_error_markers

from affine_sls.companion import verdict_line
from affine_sls.companion.recording import AS_DRAWN, LOG_FILE, FigureSettings
from affine_sls.errors import InvalidInputError, SLSError

from .. import sources, versions
from ..kernels import Kernels
from ..plain import fold_cells, make_plain
from . import parameters
from .parameters import Values

RECORD_FILE = "record.yaml"

Record = dict[str, Any]  # book/reference/command-line.md lists its keys


class Run(NamedTuple):
    """A finished run, in memory, so that it can come back from another machine."""

    record: Record
    files: dict[str, bytes]

    def write(self, folder: Path) -> None:
        """Write the run into a folder that has been claimed. The record comes last."""
        folder.mkdir(exist_ok=True)
        record = yaml.safe_dump(self.record, sort_keys=False, allow_unicode=True)
        for name, content in (self.files | {RECORD_FILE: record.encode()}).items():
            (folder / name).write_bytes(content)


def claim(out: Path | None, name: str, file: str, plan: str = "") -> Path:
    """Claim a new or empty folder by writing `file`, or find one where that holds this `plan`.

    Nothing is ever overwritten. Of commands that start together, only one can create that file.
    """
    parent = out or Path("results")
    parent.mkdir(parents=True, exist_ok=True)
    for number in [1] if out else count(1):
        folder = parent / (name if number == 1 else f"{name}-{number}")
        claim = folder / file
        with suppress(FileExistsError):
            folder.mkdir(exist_ok=True)
            if not os.listdir(folder):
                claim.touch(exist_ok=False)
                claim.write_text(plan)
                return folder
        if plan and claim.is_file() and claim.read_text() == plan:
            return folder
    raise InvalidInputError(f"{folder} exists and is never overwritten; choose another --out")


def log_digest(log: str) -> str | None:
    """Return the SHA-256 of the file that the parameter `log` names, if there is such a file."""
    if not os.path.isfile(log):
        return None
    with open(log, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def failures(record: Record) -> list[str]:
    """Return a line for each claim that failed."""
    return [verdict_line(claim) for claim in record["claims"] if claim["verdict"] == "fails"]


def succeeded(record: Record) -> bool:
    """Whether the chapter ran to its end with no claim failing."""
    return "error" not in record and not failures(record)


def tally(record: Record) -> dict[str, int]:
    """Return how many claims held, failed and were skipped."""
    verdicts = Counter(claim["verdict"] for claim in record["claims"])
    return {"held": verdicts["holds"], "failed": verdicts["fails"], "skipped": verdicts["skipped"]}


def heading(name: str, values: Values, figures: FigureSettings) -> Record:
    """Return how a record or a sweep's plan begins. Of `figures`, it has only what is not usual."""
    record = {"format": parameters.FORMAT, "chapter": name, "parameters": values}
    changed = dict(sorted(vars(figures).items() - vars(AS_DRAWN).items()))
    return record | {"figures": changed} if changed else record


# ---- Execution

# The first cell, which is removed afterwards. It clears what an earlier run left in the kernel.
# An import statement would leave a name behind among the chapter's own.
_SETUP = """get_ipython().reset()
__import__("matplotlib").rc_file_defaults()
__import__("affine_sls.companion").companion.recording.record_to({!r}, **{!r})"""

logging.getLogger("papermill").setLevel(logging.CRITICAL)  # what it logs as an error, it raises too


def execute(
    name: str,
    source: str,
    values: Values,
    figures: FigureSettings = AS_DRAWN,
    kernels: Kernels | None = None,
    progress: bool = False,
) -> Run:
    """Run the notebook whose JSON is `source`. A bad value or an error in a cell is recorded."""
    record = heading(name, values, figures) | {"claims": [], "measures": {}, "versions": versions()}
    try:
        parameters.check_counts(values)
    except InvalidInputError as refusal:
        return Run(record | {"error": f"InvalidInputError: {refusal}"}, {})
    notebook = nbformat.reads(source, as_version=4)
    is_report = name == "your-plant" and any(map(values.get, ("A", "B", "log")))
    if is_report:
        values = _make_report(notebook, values)
    else:
        make_plain(notebook, name, fold=False)  # while the kernel is still starting
    with TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        setup = _SETUP.format(scratch, vars(figures))
        notebook.cells.insert(0, new_code_cell(setup))
        with nullcontext(kernels) if kernels else Kernels() as kernels:
            options = {"report_mode": is_report, "progress_bar": progress}
            notebook, error = _run(notebook, values, kernels, **options)
        files = {path.name: path.read_bytes() for path in Path(scratch).iterdir()}
    notebook.cells = [cell for cell in notebook.cells if cell.source != setup]
    del notebook.metadata["papermill"]
    if is_report:
        _tidy_report(notebook)
        files[f"{name}.html"] = _report_as_html(notebook).encode()
    elif not error:  # a fold would hide where the run stopped
        fold_cells(notebook)
    files[f"{name}.ipynb"] = f"{nbformat.writes(notebook)}\n".encode()

    log = [json.loads(line) for line in files.pop(LOG_FILE, b"").splitlines()]
    record["claims"] = [entry for entry in log if "claim" in entry]
    record["measures"] = {entry["measure"]: entry["value"] for entry in log if "measure" in entry}
    optional = {
        "held": [entry["measure"] for entry in log if entry.get("held")],
        "notes": [entry["note"] for entry in log if "note" in entry],
        "outcome": next((entry["outcome"] for entry in log if "outcome" in entry), None),
        "error": error,
        # Taken after the run, so that a sweep notices a log that was rewritten during it.
        "log_sha256": log_digest(values.get("log", "")),
    }
    record |= {key: value for key, value in optional.items() if value}
    return Run(record, files)


def _run(notebook: Any, values: Values, kernels: Kernels, **options: bool) -> tuple[Any, str]:
    """Return the executed notebook, and its error or "". The `options` are papermill's."""
    copies = []  # papermill runs a copy of the notebook, and does not return it after an error
    try:
        with kernels.borrowed() as kernel:
            papermill.execute_notebook(
                notebook,
                output_path=None,
                parameters=values,
                on_notebook_start=lambda notebook: copies.append(notebook),
                km=kernel,
                **options,
            )
    except papermill.PapermillExecutionError as failure:
        return copies[0], f"{failure.ename}: {failure.evalue}"
    except DeadKernelError:
        return copies[0], "DeadKernelError: the kernel died, perhaps for lack of memory"
    except RuntimeError as failure:
        raise SLSError(f"Jupyter could not run a kernel: {failure}") from None
    return copies[0], ""


# ---- Given a plant, `reproduce your-plant` runs a report on it in place of the chapter.

_REPORT_CELL = """# The report
from affine_sls.companion.report import Settings, show_report

show_report(Settings.among(globals()))"""


def _make_report(chapter: Any, values: Values) -> Values:
    """Turn the chapter into the report, which has the same parameters. Return their values."""
    title = new_markdown_cell(sources.text("report.md"))
    chapter.cells = [title, parameters.defaults_cell(chapter), new_code_cell(_REPORT_CELL)]
    # The log gets its whole path, since the report is opened in another folder.
    return values | {"log": values["log"] and str(Path(values["log"]).absolute())}


def _tidy_report(report: Any) -> None:
    """Drop the traceback of an error that the report's own text explains."""
    for output in report.cells[-1].outputs:
        if output.get("ename") in ("DataError", "InfeasibleError"):
            output.traceback = [f"{output.ename}: {output.evalue}"]
            remove_error_markers(report)


def _report_as_html(report: Any) -> str:
    """Return what an executed report displayed, as a page that needs no other file."""
    markdown, parts = MarkdownIt("commonmark").enable("table"), []
    for output in report.cells[-1].outputs:
        data = output.get("data", {})
        if "image/png" in data:
            name = escape(data["text/plain"].partition(":")[0].lstrip("<"))
            parts.append(f'<img alt="{name}" src="data:image/png;base64,{data["image/png"]}">')
        elif "text/markdown" in data:  # the user's text is escaped in it
            parts.append(markdown.render(data["text/markdown"]))
        else:
            text = output.get("text") or f"{output.get('ename')}: {output.get('evalue')}"
            parts.append(f"<pre>{escape(text)}</pre>")
    return Template(sources.text("report.html")).substitute(body="\n".join(parts))
