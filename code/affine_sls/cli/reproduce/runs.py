"""Run one chapter through papermill, and keep what is needed to repeat the run."""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any

import yaml

from ...companion.report import LOG_FILE
from ...errors import InvalidInputError, SLSError
from .. import environment
from ..plain.notebook import make_plain
from . import parameters

RECORD_FILE = "record.yaml"
RECORD_FORMAT = 1
_LONGEST_SOCKET_FOLDER = 80  # the whole path of a Unix socket may have about 100 characters


@dataclass(frozen=True)
class Run:
    """A finished run, in memory, so that it can come back from another machine."""

    record: dict[str, Any]
    files: dict[str, bytes]

    def save(self, folder: Path) -> None:
        """Write the run to `folder`, which is new or empty: whole, or not at all."""
        folder.parent.mkdir(parents=True, exist_ok=True)
        draft = Path(mkdtemp(prefix=".unfinished-", dir=folder.parent)) / "run"
        draft.mkdir()
        text = yaml.safe_dump(self.record, sort_keys=False, allow_unicode=True)
        for name, content in (self.files | {RECORD_FILE: text.encode()}).items():
            (draft / name).write_bytes(content)
        if folder.exists():
            folder.rmdir()
        draft.rename(folder)
        draft.parent.rmdir()


def execute(name: str, source: str, values: dict[str, Any], progress: bool = True) -> Run:
    """Run the notebook whose JSON is `source`. A bad value or an error in a cell is recorded."""
    record: dict[str, Any] = {"format": RECORD_FORMAT, "chapter": name, "parameters": values}
    files: dict[str, bytes] = {}
    try:
        parameters.check_counts(values)
    except InvalidInputError as refusal:
        record["error"] = f"{InvalidInputError.__name__}: {refusal}"
    else:
        with TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            folder = Path(scratch)
            error = _run_notebook(source, values, folder / f"{name}.ipynb", progress)
            files = {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}
        if error:
            record["error"] = error
    log = [json.loads(line) for line in files.pop(LOG_FILE, b"").splitlines()]
    record["claims"] = [entry for entry in log if "claim" in entry]
    record["measures"] = {entry["measure"]: entry["value"] for entry in log if "measure" in entry}
    record["versions"] = environment.versions()
    return Run(record, files)


def _run_notebook(source: str, values: dict[str, Any], output: Path, progress: bool) -> str | None:
    """Write the executed notebook to `output`, and its figures beside it. Return its error."""
    import nbformat

    notebook = nbformat.reads(source, as_version=4)
    folder = str(output.parent)
    setup = f"__import__('affine_sls.companion').companion.report.record_to({folder!r})"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(setup))
    error = _papermill(notebook, values, output, progress)
    executed = nbformat.read(output, as_version=4)
    # papermill takes a KeyboardInterrupt for the end of the notebook.
    if not error and any(cell.metadata.papermill.status != "completed" for cell in executed.cells):
        raise KeyboardInterrupt
    executed.cells = [cell for cell in executed.cells if cell.source != setup]
    del executed.metadata["papermill"]
    make_plain(executed)
    nbformat.write(executed, output)
    return error


def _papermill(notebook: Any, values: dict[str, Any], output: Path, progress: bool) -> str | None:
    import papermill
    from nbclient.exceptions import DeadKernelError
    from traitlets.config import Config

    from . import kernels

    # The kernel must be this environment's, even if the user has registered another python3.
    os.environ.setdefault("JUPYTER_PREFER_ENV_PATH", "1")
    # What it would log as an error, it raises too.
    logging.getLogger("papermill").setLevel(logging.CRITICAL)
    # Unix sockets open no port, and parallel runs cannot collide.
    connection = {}
    if os.name == "posix" and len(str(output.parent)) < _LONGEST_SOCKET_FOLDER:
        connection = {"transport": "ipc", "ip": str(output.parent / "kernel")}
    kernels.raise_if_interrupted()
    try:
        papermill.execute_notebook(
            notebook,
            str(output),
            parameters=values,
            kernel_name="python3",
            language="python",
            progress_bar={"desc": output.stem, "leave": False} if progress else False,
            request_save_on_cell_execute=False,
            config=Config({"KernelManager": connection}),
            kernel_manager_class=kernels.Kernel,
        )
    except papermill.PapermillExecutionError as error:
        if error.ename == "KeyboardInterrupt":
            raise KeyboardInterrupt from None
        return f"{error.ename}: {error.evalue}"
    except DeadKernelError:
        return "DeadKernelError: the kernel died, perhaps for lack of memory"
    except RuntimeError as error:
        raise SLSError(f"Jupyter could not run a kernel: {error}") from None
    finally:
        # After Ctrl-C, whatever went wrong above is only its echo.
        kernels.raise_if_interrupted()
    return None


def read_settings(path: Path) -> tuple[str | None, dict[str, Any]]:
    """Return the chapter, if the file names one, and the values of a parameter file or a record."""
    content = parameters.read(path)
    if not {"format", "parameters"} <= content.keys():
        return None, content
    if content["format"] != str(RECORD_FORMAT):
        raise InvalidInputError(f"{path} is not a record of format {RECORD_FORMAT}; is it newer?")
    if not isinstance(content["parameters"], dict) or not isinstance(content.get("chapter"), str):
        raise InvalidInputError(f"{path} is a damaged record: it lacks its chapter or parameters")
    return content["chapter"], content["parameters"]


def succeeded(record: dict[str, Any]) -> bool:
    """Whether the chapter ran to its end with no claim failing."""
    return "error" not in record and all(c["verdict"] != "fails" for c in record["claims"])


def destination(
    out: Path | None, name: str, resumable: Callable[[Path], bool] = lambda folder: False
) -> Path:
    """Return a folder that can be written, and that holds nothing yet or is `resumable`."""
    if out is None:
        candidates = (Path("results", name if i == 1 else f"{name}-{i}") for i in count(1))
        folder = next(path for path in candidates if not path.exists() or resumable(path))
    else:
        folder = out / name
    if folder.exists() and not resumable(folder) and (folder.is_file() or any(folder.iterdir())):
        raise InvalidInputError(f"{folder} exists and is never overwritten; choose another --out")
    # Find out now, not after the run, if nothing can be written there.
    existing = next(path for path in folder.absolute().parents if path.exists())
    try:
        TemporaryDirectory(dir=existing).cleanup()
    except OSError as error:
        raise InvalidInputError(f"cannot write to {folder}: {error.strerror}") from None
    return folder
