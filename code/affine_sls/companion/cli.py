"""The `affine-sls` command. It exits with 0 on success, 1 for a "no", and 2 on bad input."""

from __future__ import annotations

import sys
from argparse import ArgumentParser
from collections.abc import Sequence
from importlib import import_module, metadata
from io import TextIOWrapper
from pathlib import Path

from ..errors import SLSError


def parser() -> ArgumentParser:
    top = ArgumentParser(prog="affine-sls", description="Rerun and build the affine SLS book.")
    top.add_argument("--version", action="version", version=metadata.version("affine-sls"))
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> ArgumentParser:
        # Abbreviated flags would break whenever a new flag began the same way.
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    add = command("reproduce", "Rerun chapters, and save their figures and numbers.").add_argument
    add("chapters", nargs="*", metavar="CHAPTER", help="by default, simulation")
    add("--all", action="store_true", help="run every chapter")
    add(
        "-p",
        dest="parameter",
        nargs=2,
        action="append",
        default=[],
        type=lambda text: text.removeprefix("\0"),
        metavar=("NAME", "VALUE"),
        help="set a parameter; this wins over -f",
    )
    add(
        "-f",
        dest="file",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="read parameters from a YAML file, or from the record.yaml of an earlier run",
    )
    add("--out", type=Path, metavar="DIR", help="write to DIR/CHAPTER (default: results)")
    add("--list", action="store_true", help="print the parameters, and run nothing")
    add(
        "--sweep",
        action="append",
        default=[],
        metavar="NAME=V1,V2",
        help="run for each value; several make a grid. Run the command again to resume",
    )
    add("--jobs", type=int, metavar="N", help="runs of a sweep at a time (default: one a core)")
    add("--dask", metavar="ADDRESS", help="run the sweep on the Dask scheduler at this address")

    add = command("book", "Build the site, with warnings as errors.").add_argument
    add("--out", type=Path, default=Path(), metavar="DIR", help="write to DIR/_build")
    add("--pdf", action="store_true", help="make a printable book instead; needs TeX")
    add("--repository", metavar="URL", help="the GitHub address, for Binder and Colab buttons")

    add = command("check", "Say whether a log will do for control from data.").add_argument
    add("log", type=Path, metavar="LOG", help="CSV, TSV, spaced text, xlsx, .mat or .npz")
    add("--states", nargs="+", required=True, metavar="COLUMN", help="names, or positions from 0")
    add("--inputs", nargs="+", required=True, metavar="COLUMN")
    add("--horizon", type=int, required=True, metavar="T")
    add("--time", metavar="COLUMN", help="the time column, or none (default: look for it)")
    add("--past", type=int, metavar="K", help="past samples in the state (default: choose)")
    add("--decimal", choices=[".", ","], metavar="MARK", help="if the file leaves it in doubt")
    add("--plot", type=Path, metavar="FILE", help="draw prediction against measurement")
    add("--json", action="store_true", help="print the result as JSON")

    add = command("course", "Lay out an nbgrader course with four assignments.").add_argument
    add("folder", type=Path, metavar="DIR", help="a new or empty folder")
    add("--seed", type=int, default=0, metavar="N", help="draws this term's plants and numbers")

    add = command("grade", "Grade all hand-ins of a course.").add_argument
    add("folder", type=Path, metavar="DIR", help="the course")
    add("--timeout", type=int, default=300, metavar="S", help="seconds a hand-in (default: 300)")
    return top


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    # argparse would take a value such as -1e-3 or -inf for a flag.
    for i in range(2, len(words)):
        if words[i - 2] == "-p" and words[i] not in ("-p", "-f") and words[i][:2] != "--":
            words[i] = "\0" + words[i]
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every console has a θ
    options = parser().parse_args(words)
    try:
        return int(import_module(f".{options.command}", __package__).main(options))
    except SLSError as error:
        print(f"affine-sls: {error}", file=sys.stderr)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        print(f"affine-sls: {where}{error.strerror or error}", file=sys.stderr)
    except KeyboardInterrupt:
        print("affine-sls: interrupted", file=sys.stderr)
        return 130
    return 2
