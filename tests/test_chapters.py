"""The form of the chapters, and that they run with other parameters."""

import json
import re

import pytest

from affine_sls.companion.recording import FigureSettings
from affine_sls_tools import sources
from affine_sls_tools.reproduce import parameters, runs
from saved_figures import faults

CHAPTERS = sources.chapters()
every_chapter = pytest.mark.parametrize("name", CHAPTERS)


def cells(name, kind):
    notebook = json.loads(CHAPTERS[name].read_text(encoding="utf-8"))
    return [cell for cell in notebook["cells"] if cell["cell_type"] == kind]


def test_every_notebook_is_in_the_table_of_contents():
    notebooks = sources.root().glob("book/*/*.ipynb")
    chapters = {p for p in notebooks if p.parent.name not in ("assignments", "classroom")}
    assert set(CHAPTERS.values()) == chapters


@every_chapter
def test_stored_outputs_are_text_from_a_whole_run(name):
    code = cells(name, "code")
    # nbval passes a cell that was never executed.
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    outputs = [output for cell in code for output in cell["outputs"]]
    assert {kind for output in outputs for kind in output.get("data", {})} == {"text/plain"}
    assert {output.get("name", "stdout") for output in outputs} == {"stdout"}
    printed = "".join(line for output in outputs for line in output.get("text", []))
    assert "holds: " in printed and not re.search("skipped: |FAILS", printed)


@every_chapter
def test_form(name):
    code = cells(name, "code")
    assert [cell for cell in code if "parameters" in cell["metadata"].get("tags", [])] == code[:1]
    text = "".join(line for cell in cells(name, "markdown") for line in cell["source"])
    exercises = text.count("{exercise}")
    assert len(re.findall(r"\{solution(-start)?\}", text)) == exercises
    assert exercises >= 3 or name == "overview"
    assert ":class: recap" in text


@every_chapter
def test_claims_are_folded_and_open_cells_are_short(name):
    for cell in cells(name, "code"):
        source = "".join(cell["source"])
        is_check = source.startswith("# Check: ")
        assert is_check == ("claim(" in source), source
        if not is_check and not cell["metadata"].get("tags"):
            assert len(source.splitlines()) <= 20, source


@every_chapter
def test_figures_are_described(name):
    for cell in cells(name, "code"):
        texts = ["".join(o.get("data", {}).get("text/plain", "")) for o in cell["outputs"]]
        if any(text.startswith("<Figure") for text in texts):
            described = cell["metadata"]["mystnb"]
            assert described["figure"]["caption"]
            # A figure that moves takes its description as an argument.
            assert "alt=" in "".join(cell["source"]) or described["image"]["alt"]


@pytest.mark.slow
@every_chapter
def test_claims_hold_with_other_parameters(name):
    values = parameters.defaults(CHAPTERS[name])
    others = {"horizon": 4, "seed": 7, "seeds": 3}
    changes = {key: value for key, value in others.items() if key in values}
    assert changes
    source = CHAPTERS[name].read_text(encoding="utf-8")
    one_column = FigureSettings(width=3.5, font_size=9)
    run = runs.execute(name, source, values | changes, one_column)
    assert runs.succeeded(run.record), run.record
    figures = [file.removesuffix(".pdf") for file in run.files if file.endswith(".pdf")]
    assert figures
    for figure in figures:
        pdf, png = run.files[f"{figure}.pdf"], run.files[f"{figure}.png"]
        assert not faults(pdf, png, width=3.5), figure


def test_the_opening_table_names_tests_that_exist():
    page = (sources.root() / "book/reference/results.md").read_text("utf-8")
    named = set(re.findall(r"`(test_\w+)`", page))
    code = "".join(path.read_text("utf-8") for path in sources.root().glob("tests/**/test_*.py"))
    assert named and named <= set(re.findall(r"def (test_\w+)", code))
