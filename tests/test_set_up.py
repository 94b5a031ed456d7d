"""The pins, the first `make`, and what outside services need of the project's files."""

import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

from affine_sls_tools import sources

ROOT = sources.root()
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
SET_UP = runpy.run_path(str(ROOT / "tools/environment.py"))

# From pip-freeze.txt in the repository googlecolab/backend-info, for its Python 3.13 image.
ON_COLAB = {
    "clarabel": "0.11.1",
    "cvxpy": "1.6.7",
    "ipykernel": "6.17.1",
    "joblib": "1.6.0",
    "jupyter-client": "7.4.9",
    "matplotlib": "3.10.0",
    "nbformat": "5.11.1",
    "numpy": "2.1.3",
    "openpyxl": "3.1.5",
    "pandas": "2.2.3",
    "pyyaml": "6.0.3",
    "scipy": "1.16.3",
    "tqdm": "4.67.3",
}
NOT_ON_COLAB = {"daqp", "papermill", "piqp", "tclab"}


def test_nothing_that_colab_has_is_replaced():
    for requirement in map(Requirement, PROJECT["dependencies"]):
        # A requirement without a limit admits whatever is there.
        if requirement.specifier and requirement.name not in NOT_ON_COLAB:
            assert ON_COLAB[requirement.name] in requirement.specifier, requirement


def pins_for(**system):
    lines = (ROOT / "constraints.txt").read_text("utf-8").splitlines()
    pins = [Requirement(line) for line in lines if not line.startswith("#")]
    in_force = [pin for pin in pins if pin.marker is None or pin.marker.evaluate(system)]
    versions = {pin.name: str(pin.specifier).removeprefix("==") for pin in in_force}
    assert len(versions) == len(in_force), "a package has two pins"
    return versions


@pytest.mark.parametrize("python", ["3.11.0", "3.11.5", "3.14.0"])
@pytest.mark.parametrize("platform", ["linux", "win32", "darwin"])
def test_the_pins_meet_the_requirements(python, platform):
    pins = pins_for(python_full_version=python, sys_platform=platform)
    extras = [line for extra in PROJECT["optional-dependencies"].values() for line in extra]
    for requirement in map(Requirement, PROJECT["dependencies"] + extras):
        if requirement.name != PROJECT["name"]:
            assert pins[requirement.name.lower()] in requirement.specifier, requirement


def test_every_file_names_the_same_pythons():
    oldest = SET_UP["dotted"](SET_UP["OLDEST"])
    newest = SET_UP["dotted"](SET_UP["NEWEST"])
    workflow = yaml.safe_load((ROOT / ".github/workflows/book.yml").read_text("utf-8"))
    conda = yaml.safe_load((ROOT / "environment.yml").read_text("utf-8"))
    assert PROJECT["requires-python"] == f">={oldest}"
    assert workflow["jobs"]["test"]["strategy"]["matrix"]["python"] == [oldest, newest]
    assert conda["dependencies"][0] == f"python>={oldest},<3.{SET_UP['NEWEST'][1] + 1}"
    assert f"Python {oldest} to {newest}" in (ROOT / "README.md").read_text("utf-8")


def test_the_citation_gives_github_a_booktitle():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert "Decision and Control" in citation["preferred-citation"]["collection-title"]


@pytest.fixture
def empty_clone(tmp_path, monkeypatch):
    if sys.platform == "win32":
        pytest.skip("make is not used on Windows")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("version", [(3, 10, 14), (3, 15, 0)])
def test_an_unsupported_python_is_named(version, empty_clone, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setattr(sys, "version_info", version)
        SET_UP["check"]()
    assert f"is Python 3.{version[1]}, but this project needs 3.11 to 3.14" in str(stop.value)


@pytest.mark.skipif(not shutil.which("make"), reason="there is no make")
def test_make_refuses_a_finished_venv_of_an_unsupported_python(empty_clone):
    shutil.copytree(ROOT / "tools", "tools")
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, name)
    python = Path(".venv/bin/python")
    python.parent.mkdir(parents=True)
    python.write_text("#!/bin/sh\necho 3 15\n")
    python.chmod(0o755)
    Path(".venv/.installed").touch()
    command = ["make", "book", f"PYTHON={sys.executable}"]
    made = subprocess.run(command, capture_output=True, text=True)
    assert made.returncode != 0
    assert ".venv has Python 3.15" in made.stderr
    assert python.exists()


def test_a_python_without_ensurepip_is_told_what_to_install(empty_clone, monkeypatch):
    monkeypatch.setitem(sys.modules, "ensurepip", None)
    with pytest.raises(SystemExit, match=r"apt install python3\.\d+-venv"):
        SET_UP["install"]()
    assert not Path(".venv").exists()


@pytest.mark.parametrize("existed", [False, True])
def test_a_failed_install_removes_only_a_venv_that_it_made(existed, empty_clone, monkeypatch):
    def only_the_install_fails(command, **options):
        Path(".venv/bin").mkdir(parents=True, exist_ok=True)
        return int("install" in command)

    if existed:
        Path(".venv/bin").mkdir(parents=True)
    monkeypatch.setattr(subprocess, "call", only_the_install_fails)
    with pytest.raises(SystemExit, match="pip could not install"):
        SET_UP["install"]()
    assert Path(".venv").exists() == existed
