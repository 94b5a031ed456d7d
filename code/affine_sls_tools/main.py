"""The `affine-sls` command. It exits with 0 on success, 1 for a "no", and 2 on bad input."""

from __future__ import annotations

import re
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module, metadata
from io import TextIOWrapper
from pathlib import Path


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every console has a θ
    options = parser().parse_args(arguments)
    try:
        return _run(options)
    except KeyboardInterrupt:
        print("affine-sls: interrupted", file=sys.stderr)
        return 130
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except ModuleNotFoundError as error:
        extra = {"book": "book", "reproduce": "dask"}.get(options.command, "teach")
        message = f'{error}. This needs the [{extra}] extra: in a clone, pip install ".[{extra}]"'
    except import_module("affine_sls.errors").SLSError as error:  # imported only on an error
        message = str(error)
    print(f"affine-sls: {message}", file=sys.stderr)
    return 2


def _run(options: Namespace) -> int:
    """Import the command only now: each loads slowly, and some need an extra."""
    if options.command != "reproduce":
        return int(import_module(options.module, __package__).main(options))
    from .kernels import Kernels

    with Kernels() as kernels:
        if not (options.list or options.dask):
            kernels.start_one()  # on another core, while this process loads the rest
        from . import reproduce

        return reproduce.main(options, kernels)


def parser() -> ArgumentParser:
    top = ArgumentParser(prog="affine-sls", description="Rerun and build the affine SLS book.")
    top.add_argument("--version", action="version", version=metadata.version("affine-sls"))
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, module: str, summary: str) -> Callable[..., object]:
        """Add the command that `module`'s `main` runs. Return the function that adds its flags."""
        # Abbreviated flags would break whenever a new flag began the same way.
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.set_defaults(module=module)
        # Otherwise argparse takes the values -1e-3 and -inf for flags.
        added._negative_number_matcher = re.compile(r"-(\d|\.|inf)", re.IGNORECASE)
        return added.add_argument

    add = command("reproduce", ".reproduce", "Rerun chapters, and save their figures and numbers.")
    add("chapters", nargs="*", help="by default, simulation")
    add("--all", action="store_true", help="run every chapter")
    repeated = partial(add, action="append", default=[])
    repeated("-p", dest="parameter", nargs=2, metavar=("NAME", "VALUE"), help="set a parameter")
    repeated("-f", dest="file", type=Path, help="read parameters from YAML or a record; -p wins")
    add("--out", type=Path, metavar="DIR", help="write to DIR/CHAPTER (default: results)")
    add("--width", metavar="INCHES", help="of the saved figures (default: as drawn)")
    add("--font-size", metavar="POINTS", help="of their text (default: one that suits the width)")
    add("--formats", nargs="+", help="any of png, pdf, svg (default: png pdf)")
    add("--list", action="store_true", help="print the parameters, and run nothing")
    repeated("--sweep", metavar="NAME=V1,V2", help="run for each value; several make a grid")
    add("--jobs", type=int, help="runs of a sweep at a time (default: one a core)")
    add("--dask", help="run the sweep on the Dask scheduler at this address")

    add = command("book", ".site", "Build the site, with warnings as errors.")
    add("--out", type=Path, default=Path(), metavar="DIR", help="write to DIR/_build")
    add("--pdf", action="store_true", help="make a printable book instead; needs TeX")
    add("--repository", help="the GitHub address, for Binder and Colab buttons")

    add = command("check", ".check", "Say whether a log will do for control from data.")
    add("log", type=Path, help="CSV, TSV, spaced text, xlsx, .mat or .npz")
    add("--states", nargs="+", required=True, help="names without commas, or positions from 0")
    add("--inputs", nargs="+", required=True)
    add("--disturbances", nargs="+", default=[], help="measured, but not set")
    add("--horizon", type=int, required=True)
    add("--time", help="the time column, or none (default: look for it)")
    add("--past", type=int, help="past samples in the state (default: choose)")
    add("--decimal", choices=[".", ","], help="if the file leaves it in doubt")
    add("--plot", type=Path, help="draw prediction against measurement into this file")
    add("--json", action="store_true", help="print the result as JSON")

    add = command("course", ".course.layout", "Lay out the assignments as an nbgrader course.")
    add("folder", type=Path, help="a new or empty folder")
    add("--seed", type=int, help="draws this term's numbers (default: a random one)")

    add = command("grade", ".course.grade", "Collect and grade the hand-ins of a course.")
    add("folder", type=Path, help="the course")
    add("--collect", type=Path, help="the ZIP file from Moodle, Canvas or Gradescope")
    add("--assignment", action="append", default=[], help="only this assignment; may repeat")
    add("--student", action="append", default=[], help="only this student's folder; may repeat")
    add("--due", help="a deadline like 2027-01-15T18:00; a --student's extension")
    add("--roster", type=Path, help="the class list (default: DIR/roster.csv)")
    add("--force", action="store_true", help="run all again; collect whatever the ZIP holds")
    add("--jobs", type=int, help="hand-ins at a time (default: one a core)")
    add("--timeout", type=int, default=300, help="seconds a hand-in (default: 300)")
    return top
