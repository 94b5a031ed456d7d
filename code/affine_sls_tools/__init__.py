"""The `affine-sls` command. `main.py` reads the arguments, and hands them to one command.

This file describes the Python environment that the commands run in. It must not import the library.
"""

import os
import platform
import re
import sys
import sysconfig
from importlib import metadata

# jsonschema, and so nbformat, loads this if Jupyter's server has brought it. That takes two seconds
# in every command and for every hand-in, and serves a format that notebooks do not have.
sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]

# A kernel is this environment's, even if the user has registered another python3. It is started by
# the provisioner that `pyproject.toml` registers.
KERNEL_VARIABLES = {
    "JUPYTER_PREFER_ENV_PATH": "1",
    "JUPYTER_DEFAULT_PROVISIONER_NAME": "affine-sls",
}


def child_variables() -> dict[str, str]:
    """Return the variables for a child process, as if this Python's environment were activated."""
    # nbgrader runs `alembic` from the PATH.
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    return KERNEL_VARIABLES | dict(os.environ) | {"PATH": path}


def versions(*more: str) -> dict[str, str]:
    """Return the versions of Python, of this package, of what it requires, and of `more`."""
    found = {"python": platform.python_version()}
    for requirement in ["affine-sls", *(metadata.requires("affine-sls") or []), *more]:
        if "extra ==" not in requirement:
            name = re.split(r"[^\w.-]", requirement)[0]  # "numpy" of "numpy>=2.0"
            found[name] = metadata.version(name)
    return found
