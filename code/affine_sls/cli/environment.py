"""The Python environment that the command runs in."""

from __future__ import annotations

import os
import platform
import re
import sysconfig
from importlib import metadata


def variables() -> dict[str, str]:
    """Return the variables for a child process, as if this Python's environment were activated."""
    # nbgrader runs `alembic` from the PATH.
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    return {"JUPYTER_PREFER_ENV_PATH": "1"} | dict(os.environ) | {"PATH": path}


def versions() -> dict[str, str]:
    """Return the versions of Python, of this package and of what it requires."""
    required = [line for line in metadata.requires("affine-sls") or [] if "extra ==" not in line]
    names = ["affine-sls", *(re.split(r"[^\w.-]", line)[0] for line in required)]
    return {"python": platform.python_version()} | {name: metadata.version(name) for name in names}
