"""`affine-sls book`: build the site or the PDF, with the Sphinx extension in `extension`."""

from __future__ import annotations

import re
import subprocess
import sys
from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path
from shutil import which

from affine_sls.errors import InvalidInputError

from .. import child_variables, sources
from ..downloads import wheel_name

PDF_NAME = "affine-sls"
REPOSITORY_VARIABLE = "AFFINE_SLS_REPOSITORY"  # it takes `--repository` to the extension
_BOOK_EXTRA = [
    "jupyter_book",
    "sphinx_exercise",
    "sphinx-mathjax-offline",
    "sphinx_revealjs",
    "wheel",
]
# On Ctrl-C the builder ends without a traceback, and this process gives the message.
_JUPYTER_BOOK = """
import signal
signal.signal(signal.SIGINT, signal.SIG_DFL)
from jupyter_book.cli.main import main
main()
"""
_TEX = (
    "On Debian or Ubuntu: apt install texlive-xetex texlive-latex-extra texlive-fonts-recommended "
    "fonts-freefont-otf latexmk tex-gyre. Elsewhere, install TeX Live or MacTeX"
)


def main(options: Namespace) -> int:
    if not all(find_spec(module) for module in _BOOK_EXTRA):
        raise InvalidInputError(
            'the book needs the [book] extra: pip install ".[book]" in a clone of the project, '
            f'or "{wheel_name()}[book]" beside the wheel'
        )
    variables = child_variables()
    if options.repository:
        variables[REPOSITORY_VARIABLE] = repository(options.repository)
    out, site = options.out, options.out / "_build" / "html"
    if options.pdf:
        if missing := [program for program in ("latexmk", "xelatex") if not which(program)]:
            raise InvalidInputError(f"the PDF needs {' and '.join(missing)}. {_TEX}")
    elif (site / "index.html").exists() and not (site / "book").is_dir():
        raise InvalidInputError(f"{site} holds another site; pass --out to keep it")

    result = out / "_build" / "latex" / f"{PDF_NAME}.pdf" if options.pdf else site / "index.html"
    if not _build("latex" if options.pdf else "html", out, variables):
        failure = "the book did not build cleanly; see the messages above"
    elif options.pdf and not typeset(result):
        failure = f"TeX failed; see {result.with_suffix('.log')}. If a package is missing: {_TEX}"
    else:
        print(f"Open {result}")
        return 0
    print(f"affine-sls: {failure}", file=sys.stderr)
    return 1


def repository(address: str) -> str:
    """Return the address of a GitHub repository, checked since it goes into links and code."""
    found = re.fullmatch(r"(https://github\.com/[\w.-]+/[\w.-]+?)(\.git)?/?", address, re.ASCII)
    if not found:
        raise InvalidInputError(
            f"the repository must have the form https://github.com/OWNER/NAME; got {address!r}"
        )
    return found[1]


def _build(builder: str, out: Path, variables: dict[str, str]) -> bool:
    """Run jupyter-book, and return whether it ended without a warning."""
    out.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-c", _JUPYTER_BOOK, "build", str(sources.root())]
    command += ["--all"]  # nothing is taken from an earlier build
    command += ["-W", "-n", "--keep-going"]  # report every warning and dead reference, then fail
    command += ["--path-output", str(out.resolve()), "--builder", builder]
    return subprocess.run(command, env=variables).returncode == 0


def typeset(pdf: Path) -> bool:
    """Run TeX on the sources beside `pdf`, and return whether it succeeded."""
    command = ["latexmk", "-g", "-xelatex", "-interaction=nonstopmode", "-halt-on-error", pdf.stem]
    return subprocess.run(command, cwd=pdf.parent, capture_output=True).returncode == 0
