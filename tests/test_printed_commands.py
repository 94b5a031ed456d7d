"""Every `affine-sls` command that a chapter prints works as printed, in an empty folder.

A chapter's `bash` blocks run in order, in one folder. A fenced block that begins with a comment
such as `# plant.yaml` is a file for the reader to save.
"""

import re
import subprocess
import sys

import nbformat
import pytest

from affine_sls_tools import child_variables, sources
from affine_sls_tools.plain import make_plain
from classroom import markdown_of

FILE = re.compile(r"(?ms)^```\w+\n(# ([\w-]+\.\w+)\n.*?)^```$")
COMMANDS = re.compile(r"(?ms)^```bash\n(.*?)^```$")
WITH_COMMANDS = [
    name for name, path in sources.chapters().items() if "affine-sls " in path.read_text("utf-8")
]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="the commands are typed into bash")
@pytest.mark.parametrize("name", WITH_COMMANDS)
def test_a_chapters_commands_work_as_printed(name, tmp_path):
    notebook = nbformat.read(sources.chapter(name), as_version=4)
    make_plain(notebook, name)  # which opens the admonitions, and brings out the captions
    text = markdown_of(notebook)
    # A sentence may name a command, as in `affine-sls check`, but give it no argument.
    assert not re.findall(r"affine-sls\s+\w+\s.*", COMMANDS.sub("", text)), "put it in a bash block"
    for content, file in FILE.findall(text):
        (tmp_path / file).write_text(content, encoding="utf-8")
    for block in COMMANDS.findall(text):
        subprocess.run(["bash", "-ec", block], cwd=tmp_path, env=child_variables(), check=True)
