"""`affine-sls book`: build the site, or the PDF."""

from __future__ import annotations

import subprocess
import sys
from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path
from shutil import which

from ...errors import InvalidInputError
from .. import environment, sources

PDF_NAME = "affine-sls"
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
    if not all(map(find_spec, ["jupyter_book", "sphinx_exercise", "sphinx-mathjax-offline"])):
        raise InvalidInputError(
            'the book needs the [book] extra: in a clone of the project, pip install ".[book]"'
        )
    variables = environment.variables()
    if options.repository:
        variables[sources.REPOSITORY_VARIABLE] = sources.repository(options.repository)
    build = options.out / "_build"
    result = build / "html" / "index.html"
    if options.pdf:
        missing = [program for program in ("latexmk", "xelatex") if not which(program)]
        if missing:
            raise InvalidInputError(f"the PDF needs {' and '.join(missing)}. {_TEX}")
        result = build / "latex" / f"{PDF_NAME}.pdf"
    elif result.exists() and not (build / "html" / "book").is_dir():
        raise InvalidInputError(f"{result.parent} holds another site; pass --out to keep it")
    options.out.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-c", _JUPYTER_BOOK, "build"]
    # Without --all, pages keep their old numbers after the library has changed.
    command += [str(sources.root()), "--all", "-W", "-n", "--keep-going"]
    command += ["--path-output", str(options.out.resolve()), "--builder", result.parent.name]
    if subprocess.run(command, env=variables).returncode:
        print("affine-sls: the book did not build cleanly; see the messages above", file=sys.stderr)
        return 1
    if options.pdf and not _typeset(result):
        log = result.with_suffix(".log")
        print(
            f"affine-sls: TeX failed; see {log}. If a package is missing: {_TEX}", file=sys.stderr
        )
        return 1
    print(f"Open {result}")
    return 0


def _typeset(pdf: Path) -> bool:
    command = ["latexmk", "-g", "-xelatex", "-interaction=nonstopmode", "-halt-on-error", pdf.stem]
    return subprocess.run(command, cwd=pdf.parent, capture_output=True).returncode == 0
