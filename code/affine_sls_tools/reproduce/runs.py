"""One run of a chapter: its execution by papermill, its record, and the folder that it gets."""

from __future__ import annotations

import hashlib
import json
import logging
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from html import escape
from itertools import count, takewhile
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nbformat
import papermill
import yaml
from markdown_it import MarkdownIt
from nbclient.exceptions import DeadKernelError
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

from affine_sls.companion import recording
from affine_sls.companion.recording import AS_DRAWN, FigureSettings
from affine_sls.errors import DataError, InfeasibleError, InvalidInputError, SLSError

from .. import versions
from ..kernels import Kernels
from ..plain import make_plain
from . import parameters

# ---- The record and the files of a run. Nothing is ever overwritten.
#
# A command claims its folder before the work, by creating a file in it that must not exist yet.
# Of commands that start together, only one can do that.

RECORD_FILE = "record.yaml"
FORMAT = 1  # of a record, and of a sweep's plan
_UNFINISHED = "unfinished"  # the file that claims a folder for a single run

Record = dict[str, Any]  # book/reference/command-line.md lists its keys


def log_digest(log: str) -> str | None:
    """Return the SHA-256 of the file that the parameter `log` names, if there is such a file."""
    if not os.path.isfile(log):
        return None
    with open(log, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def succeeded(record: Record) -> bool:
    """Whether the chapter ran to its end with no claim failing."""
    return "error" not in record and verdicts(record)["fails"] == 0


def verdicts(record: Record) -> Counter[str]:
    """Return how many claims have each verdict: "holds", "fails" and "skipped"."""
    return Counter(claim["verdict"] for claim in record["claims"])


def why_failed(record: Record) -> str:
    """Return why a run failed, or nothing."""
    failed = [claim for claim in record["claims"] if claim["verdict"] == "fails"]
    reasons = [f"FAILS: {claim['claim']}" for claim in failed]
    if "error" in record:
        reasons.append(record["error"])
    return "; ".join(reasons)


def label(record: Record, names: list[str]) -> str:
    """Return the values of the named parameters, as in "horizon=5, seed=0"."""
    return ", ".join(f"{name}={record['parameters'][name]}" for name in names)


def load(folder: Path) -> Record:
    """Return the record of the run that was saved in `folder`."""
    try:
        record = yaml.safe_load((folder / RECORD_FILE).read_text(encoding="utf-8"))
    except (OSError, UnicodeError, yaml.YAMLError):
        record = None
    if not isinstance(record, dict) or not {"parameters", "claims", "measures"} <= record.keys():
        raise InvalidInputError(f"{folder} has no readable record; delete it to run it again")
    return record


def figures_entry(settings: FigureSettings) -> dict[str, Any]:
    """Return what a record or a sweep's plan says of the settings: nothing, if none is set."""
    changed = {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in asdict(settings).items()
        if value != getattr(AS_DRAWN, name)
    }
    return {"figures": changed} if changed else {}


@dataclass(frozen=True)
class Run:
    """A finished run, in memory, so that it can come back from another machine."""

    record: Record
    files: dict[str, bytes]

    def write(self, folder: Path) -> None:
        """Write the run into a folder that has been claimed. The record comes last."""
        record = yaml.safe_dump(self.record, sort_keys=False, allow_unicode=True)
        for name, content in (self.files | {RECORD_FILE: record.encode()}).items():
            with (folder / name).open("xb") as file:
                file.write(content)

    def save_as_point(self, folder: Path) -> None:
        """Create `folder` with the whole run in it, or not at all."""
        with TemporaryDirectory(prefix=".unfinished-", dir=folder.parent) as scratch:
            draft = Path(scratch, "run")  # unlike `scratch`, it gets the user's usual permissions
            draft.mkdir()
            self.write(draft)
            try:
                draft.rename(folder)
            except OSError:
                # The same sweep, started twice, may have saved this point in the meantime.
                if not (folder / RECORD_FILE).exists():
                    raise


@contextmanager
def folder_for_run(out: Path | None, name: str) -> Iterator[Path]:
    """Claim a folder for one run. If nothing is written to it, no new folder is left behind."""
    parent = out or Path("results")
    new = list(takewhile(lambda path: not path.exists(), [parent / name, parent, *parent.parents]))
    folder = next(path for path in _candidates(out, name) if _claim(path, _UNFINISHED, b""))
    try:
        yield folder
    finally:
        (folder / _UNFINISHED).unlink(missing_ok=True)
        with suppress(OSError):  # only empty folders go
            for path in new if out else [folder, *new[1:]]:
                path.rmdir()


def folder_for_sweep(out: Path | None, name: str, file: str, plan: str) -> Path:
    """Return the folder whose `file` holds this `plan`, or claim one by writing that file."""

    def has_plan(folder: Path) -> bool:
        return (folder / file).is_file() and (folder / file).read_text("utf-8") == plan

    candidates = _candidates(out, name)
    return next(path for path in candidates if _claim(path, file, plan.encode()) or has_plan(path))


def _candidates(out: Path | None, name: str) -> Iterator[Path]:
    """Yield the folders that may be tried. With `out` there is one, and then an error."""
    if out is not None:
        yield out / name
        raise InvalidInputError(
            f"{out / name} exists and is never overwritten; choose another --out"
        )
    yield Path("results", name)
    yield from (Path("results", f"{name}-{number}") for number in count(2))


def _claim(folder: Path, file: str, content: bytes) -> bool:
    """Create `file` as the only entry of `folder`, and return whether that was possible."""
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileExistsError):
            folder.mkdir()
        if not folder.is_dir() or any(folder.iterdir()):
            return False
        with suppress(FileExistsError):
            with (folder / file).open("xb") as claim:
                claim.write(content)
            if len(list(folder.iterdir())) == 1:
                return True
            (folder / file).unlink()  # a whole run came and went since the first look
    except OSError as error:
        raise InvalidInputError(f"cannot write to {folder}: {error.strerror}") from None
    return False


# ---- Execution

# The first cell, which is removed afterwards. It clears what an earlier run left in the kernel.
# An import statement would leave a name behind among the chapter's own.
_SETUP = """\
get_ipython().reset()
__import__("matplotlib").rc_file_defaults()
__import__("affine_sls.companion").companion.recording.record_to({folder!r}, **{figures!r})"""


def execute(
    name: str,
    source: str,
    values: dict[str, Any],
    figures: FigureSettings = AS_DRAWN,
    kernels: Kernels | None = None,
    progress: bool = False,
) -> Run:
    """Run the notebook whose JSON is `source`. A bad value or an error in a cell is recorded."""
    if kernels is None:
        with Kernels() as own:
            return execute(name, source, values, figures, own, progress)
    record = {"format": FORMAT, "chapter": name, "parameters": values}
    record |= figures_entry(figures)
    with TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        try:
            parameters.check_counts(values)
        except InvalidInputError as refusal:
            error = f"{InvalidInputError.__name__}: {refusal}"
        else:
            error = _run(source, values, figures, Path(scratch, f"{name}.ipynb"), kernels, progress)
        files = {path.name: path.read_bytes() for path in Path(scratch).iterdir()}
    log = [json.loads(line) for line in files.pop(recording.LOG_FILE, b"").splitlines()]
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
    return Run(record | {"versions": versions()}, files)


def _run(
    source: str,
    values: dict[str, Any],
    figures: FigureSettings,
    output: Path,
    kernels: Kernels,
    progress: bool,
) -> str:
    """Write the executed notebook to `output`, and its figures beside it. Return its error."""
    is_report = _is_report(output.stem, values)
    setup = _SETUP.format(folder=str(output.parent), figures=asdict(figures))
    error = ""
    copies = []  # papermill runs a copy of the notebook, and does not return it after an error
    try:
        with kernels.borrowed() as kernel:
            notebook = nbformat.reads(source, as_version=4)
            if is_report:
                notebook, values = _report_notebook(notebook, values)
            notebook.cells.insert(0, new_code_cell(setup))
            # What it would log as an error, it raises too.
            logging.getLogger("papermill").setLevel(logging.CRITICAL)
            papermill.execute_notebook(
                notebook,
                output_path=None,
                parameters=values,
                kernel_name="python3",
                language="python",
                progress_bar=progress and {"desc": output.stem, "leave": False, "disable": None},
                request_save_on_cell_execute=False,
                on_notebook_start=lambda notebook: copies.append(notebook),
                km=kernel,
            )
    except papermill.PapermillExecutionError as failure:
        if failure.ename == "KeyboardInterrupt":
            raise KeyboardInterrupt from None
        error = f"{failure.ename}: {failure.evalue}"
    except DeadKernelError:
        error = _note_death(copies[0])
    except RuntimeError as failure:
        raise SLSError(f"Jupyter could not run a kernel: {failure}") from None
    (executed,) = copies
    # papermill takes a KeyboardInterrupt for the end of the notebook.
    if not error and any(cell.metadata.papermill.status != "completed" for cell in executed.cells):
        raise KeyboardInterrupt
    executed.cells = [cell for cell in executed.cells if cell.source != setup]
    del executed.metadata["papermill"]
    if is_report:
        _tidy_report(executed)
        output.with_suffix(".html").write_text(_report_as_html(executed), encoding="utf-8")
    else:
        make_plain(executed, output.stem)
    nbformat.write(executed, output)
    return error


def _note_death(executed: Any) -> str:
    """Put the kernel's death as an error below the cell that was running, and return it."""
    name, cause = DeadKernelError.__name__, "the kernel died, perhaps for lack of memory"
    code = [cell for cell in executed.cells if cell.cell_type == "code"]
    *_, last = (cell for cell in code if cell.metadata.papermill.start_time)
    last.outputs.append(new_output("error", ename=name, evalue=cause, traceback=[cause]))
    return f"{name}: {cause}"


# ---- Given a plant, `reproduce your-plant` runs a report on it in place of the chapter.

_REPORTING_CHAPTER = "your-plant"

_TITLE = """\
# Report on your plant

Written by `affine-sls reproduce your-plant`. The folded cells hold the defaults, your settings,
and the call that makes the report. To try other settings, edit yours and run all cells."""

_CALL = """\
# The report
from affine_sls.companion.report import Settings, show_report

show_report(Settings.among(globals()))"""

_PAGE = """\
<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>Report on your plant</title>
<style>
body {{ font: 16px/1.5 sans-serif; max-width: 50rem; margin: auto; padding: 1rem }}
img {{ width: 600px; max-width: 100% }} body > pre {{ white-space: pre-wrap }}
table, pre {{ display: block; overflow-x: auto; font-size: min(1em, 3.2vw) }}
td, th {{ padding: 0.2rem 0.5rem; border-bottom: 1px solid #ddd }} p {{ overflow-wrap: anywhere }}
</style>
<h1>Report on your plant</h1>
{body}
</html>"""

_EXPLAINED = (DataError.__name__, InfeasibleError.__name__)  # the report says what they mean


def _is_report(chapter: str, values: Mapping[str, Any]) -> bool:
    return chapter == _REPORTING_CHAPTER and any(values[name] for name in ("A", "B", "log"))


def _report_notebook(chapter: Any, values: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return the report's notebook, which has the chapter's parameters, and their values."""
    defaults = next(cell for cell in chapter.cells if "parameters" in cell.metadata.get("tags", []))
    cells = [new_markdown_cell(_TITLE), defaults, new_code_cell(_CALL)]
    # The log gets its whole path, since the report is opened in another folder.
    log = values["log"] and str(Path(values["log"]).absolute())
    return new_notebook(cells=cells, metadata=chapter.metadata), values | {"log": log}


def _report_as_html(report: Any) -> str:
    """Return what an executed report displayed, as a page that needs no other file."""
    markdown, parts = MarkdownIt("commonmark").enable("table"), []
    for output in (output for cell in report.cells for output in cell.get("outputs", [])):
        data = output.get("data", {})
        if "image/png" in data:
            name = escape(data["text/plain"].partition(":")[0].lstrip("<"))
            parts.append(f'<img alt="{name}" src="data:image/png;base64,{data["image/png"]}">')
        elif "text/markdown" in data:  # the user's text is escaped in it
            parts.append(markdown.render(data["text/markdown"]))
        else:
            text = output.get("text") or f"{output.get('ename')}: {output.get('evalue')}"
            parts.append(f"<pre>{escape(text)}</pre>")
    return _PAGE.format(body="\n".join(parts))


def _tidy_report(report: Any) -> None:
    """Fold the code of an executed report, and drop a traceback that adds nothing to its text."""
    outputs = [output for cell in report.cells for output in cell.get("outputs", [])]
    errors = [output for output in outputs if output.output_type == "error"]
    if any(error.ename not in _EXPLAINED for error in errors):
        return  # a fold would hide where the run stopped
    for error in errors:
        error.traceback = [f"{error.ename}: {error.evalue}"]
    report.cells = [
        cell
        for cell in report.cells
        if "papermill-error-cell-tag" not in cell.metadata.get("tags", [])
    ]
    for cell in report.cells:
        if cell.cell_type == "code":
            cell.metadata.setdefault("jupyter", {})["source_hidden"] = True
