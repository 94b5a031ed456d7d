"""Every `affine-sls` command that a chapter prints works as printed, in an empty folder.

A chapter's commands run in order, in one folder. A fenced block that begins with a comment such as
`# plant.yaml` is a file for the reader to save.
"""

import re
import subprocess
import sys
from typing import NamedTuple

import nbformat
import pytest
from markdown_it import MarkdownIt

from affine_sls_tools import child_variables, sources
from affine_sls_tools.plain import make_plain

SHELLS = {"bash", "sh", "shell", "console", ""}
FILE_NAME = re.compile(r"# ([\w-]+\.\w+)\n")
COMMAND = re.compile(r"(?:affine-sls|python3?) ")  # Python may make the file that the next reads
# In a sentence, `affine-sls check` is the name of a command. With an argument, it is one to type.
INLINE_COMMAND = re.compile(r"affine-sls \S+ \S")


class File(NamedTuple):
    name: str
    text: str


def steps_in(markdown):
    """Yield the files to save and the commands to type, in order."""
    for block in MarkdownIt("commonmark").parse(markdown):
        if block.type == "fence":
            named = FILE_NAME.match(block.content)
            if named:
                yield File(named[1], block.content)
            elif block.info.strip() in SHELLS:
                lines = block.content.replace("\\\n", "").splitlines()
                lines = [line.strip().removeprefix("$ ") for line in lines]
                yield from filter(COMMAND.match, lines)
        for span in block.children or []:
            if span.type == "code_inline" and INLINE_COMMAND.match(span.content):
                yield span.content


def steps_of(name):
    notebook = nbformat.read(sources.chapter(name), as_version=4)
    make_plain(notebook, name)  # which opens the admonitions, and brings out the captions
    texts = [cell.source for cell in notebook.cells if cell.cell_type == "markdown"]
    return list(steps_in("\n\n".join(texts)))


WITH_COMMANDS = [
    name for name, path in sources.chapters().items() if "affine-sls " in path.read_text("utf-8")
]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="the commands are typed into bash")
@pytest.mark.parametrize("name", WITH_COMMANDS)
def test_a_chapters_commands_work_as_printed(name, tmp_path):
    for step in steps_of(name):
        if isinstance(step, File):
            (tmp_path / step.name).write_text(step.text, encoding="utf-8")
        else:
            subprocess.run(["bash", "-c", step], cwd=tmp_path, env=child_variables(), check=True)


def test_files_and_commands_are_found():
    markdown = (
        "`affine-sls check` is a name.\n\n"
        "```yaml\n# plant.yaml\ndt: 1\n```\n\n"
        "- Run `affine-sls reproduce\n  simulation`.\n\n"
        "  ```bash\n  pip install x\n  affine-sls check a.csv \\\n    --horizon 2\n  ```"
    )
    assert list(steps_in(markdown)) == [
        File("plant.yaml", "# plant.yaml\ndt: 1\n"),
        "affine-sls reproduce simulation",
        "affine-sls check a.csv   --horizon 2",
    ]
