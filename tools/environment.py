"""Make `.venv` from the pins, or say plainly why this Python cannot.

Usage: python tools/environment.py check|install

An unsupported Python must get as far as the message, so this file keeps to old syntax.
"""

import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

# The Pythons for which every pin in constraints.txt has a wheel.
OLDEST = (3, 11)
NEWEST = (3, 14)

VENV = Path(".venv")
VENV_PYTHON = str(VENV / "bin" / "python")


def check() -> None:
    """Stop unless the Python that will run the project is supported: `.venv`'s, if there is one."""
    if venv_exists():
        version = venv_version()
        found = ".venv has Python"
        advice = "Delete .venv, and name another"
    else:
        version = sys.version_info[:2]
        found = f"{sys.executable} is Python"
        advice = "Name another"
    if not OLDEST <= version <= NEWEST:
        sys.exit(
            f"{found} {dotted(version)}, but this project needs {dotted(OLDEST)} to "
            f"{dotted(NEWEST)}. {advice}, as in: make PYTHON=python{dotted(NEWEST)}"
        )


def install() -> None:
    """Install the project into `.venv`, which is made first if need be."""
    if venv_exists():
        install_pins()
        return
    if find_spec("ensurepip") is None:
        sys.exit(without_pip(sys.executable, sys.version_info[:2]))
    try:
        run([sys.executable, "-m", "venv", str(VENV)], "Could not create .venv")
        install_pins()
    except BaseException:
        # Half an environment would tie the next attempt to the Python that has just failed.
        shutil.rmtree(VENV, ignore_errors=True)
        raise


def install_pins() -> None:
    if not venv_runs("pip", "--version") and not venv_runs("ensurepip"):
        sys.exit(without_pip("The Python in .venv", venv_version()))
    pip_install = [VENV_PYTHON, "-m", "pip", "install", "--quiet"]
    project = ["-c", "constraints.txt", "-e", ".[book,test]"]
    run(pip_install + project, "pip could not install the pinned packages")


def venv_exists() -> bool:
    return VENV.is_dir() and any(VENV.iterdir())


def venv_version() -> "tuple[int, int]":
    report = "import sys; print(sys.version_info[0]); print(sys.version_info[1])"
    try:
        major, minor = subprocess.check_output([VENV_PYTHON, "-c", report]).split()
    except (OSError, subprocess.CalledProcessError):
        sys.exit("The Python in .venv does not run. Delete .venv, and run make again")
    return int(major), int(minor)


def venv_runs(*module_and_arguments: str) -> bool:
    command = [VENV_PYTHON, "-m", *module_and_arguments]
    return subprocess.call(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) == 0


def run(command: "list[str]", failure: str) -> None:
    if subprocess.call(command) != 0:
        sys.exit(f"{failure}; see the messages above")


def without_pip(python: str, version: "tuple[int, int]") -> str:
    return (
        f"{python} cannot set up pip, since it lacks the module ensurepip. "
        f"On Debian or Ubuntu: apt install python{dotted(version)}-venv"
    )


def dotted(version: "tuple[int, int]") -> str:
    return f"{version[0]}.{version[1]}"


if __name__ == "__main__":
    actions = {"check": check, "install": install}
    try:
        actions[sys.argv[1]]()
    except KeyboardInterrupt:
        sys.exit("Interrupted")
