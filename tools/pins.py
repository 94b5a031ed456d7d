"""Write constraints.txt with uv, and check that it has wheels for every supported system.

Usage: python tools/pins.py [--upgrade | --upgrade-package NAME]

Without an option, a pin that is still valid stays where it is.
"""

import shutil
import subprocess
import sys

from environment import NEWEST, OLDEST, dotted

PINS = "constraints.txt"
PLATFORMS = [
    "x86_64-manylinux_2_28",
    "aarch64-manylinux_2_28",
    "x86_64-pc-windows-msvc",
    "x86_64-apple-darwin",
    "aarch64-apple-darwin",
]
# Some packages refuse the first releases of a Python, so each is taken at its ".0".
PYTHONS = [f"{dotted((3, minor))}.0" for minor in range(OLDEST[1], NEWEST[1] + 1)]
RESOLVE = ["uv", "pip", "compile", "pyproject.toml", "--quiet", "--no-python-downloads"]


def write_pins(options: list[str]) -> None:
    """Resolve for all systems at once. Where they need different versions, each gets a marker."""
    command = [*RESOLVE, "--all-extras", "--universal", "--python-version", PYTHONS[0]]
    command += ["--no-annotate", "--custom-compile-command", "make pins"]
    command += ["--output-file", PINS, *options]
    if subprocess.call(command, stdout=subprocess.DEVNULL) != 0:
        sys.exit("uv found no pins; see the messages above")


def has_wheels(platform: str, python: str) -> bool:
    """Whether what `make` installs needs no compiler there. If it does, uv names the package."""
    command = [*RESOLVE, "--extra", "book", "--extra", "test", "--constraint", PINS]
    command += ["--only-binary", ":all:", "--python-platform", platform, "--python-version", python]
    return subprocess.call(command, stdout=subprocess.DEVNULL) == 0


if __name__ == "__main__":
    if not shutil.which("uv"):
        sys.exit("The pins are made with uv: pip install uv")
    write_pins(sys.argv[1:])
    for platform in PLATFORMS:
        for python in PYTHONS:
            if not has_wheels(platform, python):
                sys.exit(
                    f"A pin has no wheel for Python {python} on {platform}. "
                    "Limit that package under [tool.uv] in pyproject.toml, and run this again"
                )
    print(f"{PINS} has wheels for Python {', '.join(PYTHONS)} on {len(PLATFORMS)} platforms")
