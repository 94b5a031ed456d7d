"""`affine-sls book`: build the site."""

from __future__ import annotations

import os
import subprocess
import sys
from argparse import Namespace
from importlib.util import find_spec

from ..errors import InvalidInputError
from . import sources


def main(options: Namespace) -> int:
    if not all(map(find_spec, ["jupyter_book", "sphinx_exercise", "sphinx-mathjax-offline"])):
        raise InvalidInputError(
            'the book needs the [book] extra: in a clone of the project, pip install ".[book]"'
        )
    site = options.out / "_build" / "html"
    if (site / "index.html").exists() and not (site / "book").is_dir():
        raise InvalidInputError(f"{site} holds another site and is not overwritten; pass --out")
    options.out.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-c", "from jupyter_book.cli.main import main; main()", "build"]
    # Without --all, pages keep their old numbers after the library has changed.
    flags = ["--all", "-W", "-n", "--keep-going", "--path-output", str(options.out.resolve())]
    environment = {"JUPYTER_PREFER_ENV_PATH": "1"} | dict(os.environ)
    if subprocess.run([*command, str(sources.root()), *flags], env=environment).returncode:
        print("affine-sls: the book did not build cleanly; see the messages above", file=sys.stderr)
        return 1
    print(f"Open {site / 'index.html'}")
    return 0
