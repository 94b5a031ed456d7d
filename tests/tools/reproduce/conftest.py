import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook

from affine_sls_tools import sources

METADATA = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def small_chapter(tmp_path, monkeypatch):
    """A function that adds the chapter "small" to the book, from the code of its cells."""
    chapters = sources.chapters() | {"small": tmp_path / "small.ipynb"}
    monkeypatch.setattr(sources, "chapters", lambda: chapters)

    def write(parameters, *cells):
        cells = [new_code_cell(cell) if isinstance(cell, str) else cell for cell in cells]
        cells.insert(0, new_code_cell(parameters, metadata={"tags": ["parameters"]}))
        nbformat.write(new_notebook(cells=cells, metadata=METADATA), chapters["small"])

    return write
