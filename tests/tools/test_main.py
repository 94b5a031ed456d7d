"""A command loads no more than it needs, and finds the book."""

import subprocess
import sys

from affine_sls_tools import sources
from affine_sls_tools.main import main

SCRIPT = """
import sys
from affine_sls_tools.main import main
main(["reproduce", "--list"])
print(*sys.modules)
"""


def test_reproduce_needs_no_extra_and_no_other_command():
    loaded = set(subprocess.check_output([sys.executable, "-c", SCRIPT], text=True).split())
    assert "affine_sls_tools.reproduce.runs" in loaded
    assert not loaded & {"sphinx", "myst_parser", "docutils", "nbgrader", "distributed"}
    assert not loaded & {f"affine_sls_tools.{name}" for name in ("site", "course", "check")}


def test_a_missing_extra_is_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "sphinx_revealjs", None)
    monkeypatch.delitem(sys.modules, "affine_sls_tools.site", raising=False)
    assert main(["book"]) == 2
    assert 'pip install ".[book]"' in capsys.readouterr().err


def test_an_unpacked_book_is_found_from_a_folder_inside_it(tmp_path, monkeypatch):
    (tmp_path / "book/paper").mkdir(parents=True)
    (tmp_path / "_toc.yml").touch()
    monkeypatch.chdir(tmp_path / "book/paper")
    assert sources.root() == tmp_path
