"""A correct hand-in keeps its points, whatever the student's habits, and the note is true."""

from copy import deepcopy

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell
from nbgrader.nbgraderformat import MetadataValidator

from affine_sls_tools.course import handins
from affine_sls_tools.course.handins import Unusable
from classroom import failed_tests, for_points_alone, hand_in, named, read, role, solved
from downloads import zipped
from habits import HABITS, PROSE, WRITTEN

NAME = "1-maps"


def answered(course):
    notebook = solved(course, NAME)
    notebook.cells[named(notebook, WRITTEN)].source = PROSE
    return notebook


def staged(course, notebook=None, **files):
    """Hand these notebooks in, and return the one that nbgrader gets, and the notes."""
    for file, content in (files | ({NAME: notebook} if notebook else {})).items():
        hand_in(course, "a", NAME, content, file=f"{file}.ipynb")
    found = handins.stage(course, course / "submitted" / "a" / NAME, course / "copy")
    return nbformat.read(course / "copy" / f"{NAME}.ipynb", as_version=4), "; ".join(found.notes)


def lost(course, notebook):
    """Put the hidden tests in, as nbgrader does, and return those that fail."""
    source, notebook = read(course, "source", NAME), deepcopy(notebook)
    for cell in notebook.cells:
        if role(cell).get("locked"):
            cell.source = source.cells[named(source, cell.id)].source
    return failed_tests(for_points_alone(notebook))


@pytest.mark.parametrize("habit", HABITS)
def test_a_habit_costs_nothing(habit, course):
    change, expected_note = HABITS[habit]
    blank, notebook = read(course, "release", NAME), answered(course)
    change(notebook, blank)
    mended, note = staged(course, notebook)

    assert expected_note in note
    nbformat.validate(mended)
    MetadataValidator().validate_nb(mended)
    assert [role(c) for c in mended.cells if role(c)] == [role(c) for c in blank.cells if role(c)]
    assert mended.cells[named(mended, WRITTEN)].source == PROSE
    assert lost(course, mended) == set()


def test_a_tidy_hand_in_is_left_as_it_is(course):
    notebook = answered(course)
    notebook.cells.insert(7, new_code_cell("uv = np.add(1, 2)  # pip install nothing"))
    mended, note = staged(course, notebook)
    assert note == ""
    assert [cell.source for cell in mended.cells] == [cell.source for cell in notebook.cells]


def test_a_blank_answer_is_flagged_if_there_is_text_elsewhere(course):
    notebook = solved(course, NAME)
    notebook.cells.append(new_markdown_cell("Both answers: ..."))
    _, note = staged(course, notebook)
    assert "blank, but may be in other cells: plot-answer" in note


def test_a_blank_answer_is_flagged_if_a_task_has_been_written_into(course):
    notebook = solved(course, NAME)
    notebook.cells[named(notebook, "load") - 1].source += f"\n\n{PROSE}"
    _, note = staged(course, notebook)
    assert "blank, but may be in other cells: plot-answer, load-answer" in note


def test_a_blank_answer_is_flagged_if_a_document_came_with_it(course):
    for file in ("proof.PDF", "timestamp.txt"):
        hand_in(course, "a", NAME, "2027-01-15", file=file)
    _, note = staged(course, answered(course))
    assert note == "written answers are blank, but may be in proof.PDF: load-answer"


def test_a_better_answer_below_its_test_is_named(course):
    notebook = answered(course)
    first = notebook.cells[named(notebook, "load")]
    notebook.cells.insert(named(notebook, "test-load") + 1, new_code_cell(first.source))
    first.source = "def with_load(maps, load):\n    return maps"
    _, note = staged(course, notebook)
    assert note == "answers are defined again below their test, too late to count: load"


def test_the_answers_in_which_two_notebooks_differ_are_named(course):
    draft = answered(course)
    draft.cells[named(draft, "arrive")].source = "def arrive(*given):\n    pass"
    _, note = staged(course, **{NAME: draft, f"{NAME} (1)": answered(course)})
    assert "and not 1-maps (1).ipynb (answers: 6, and it differs in arrive)" in note


def test_a_pasted_picture_moves_with_its_answer(course):
    notebook = solved(course, NAME)
    pictures = {"proof.png": {"image/png": "AAAA"}}
    notebook.cells.append(new_markdown_cell("![](attachment:proof.png)", attachments=pictures))
    mended, _ = staged(course, notebook)
    assert mended.cells[named(mended, "load-answer")].attachments == pictures


def test_the_blank_original_lies_beside_the_work(course):
    files = {NAME: read(course, "release", NAME), f"{NAME} (1)": answered(course)}
    mended, note = staged(course, **files, other=read(course, "release", "3-data"), cut="{")
    assert "1-maps (1).ipynb (answers: 6) was marked, and not 1-maps.ipynb (blank)" in note
    assert "tasks are in other.ipynb" in note and "cut.ipynb is not valid JSON" in note
    assert lost(course, mended) == set()


def packed(course, entries, name="work.zip"):
    """Add a ZIP file to the hand-in."""
    folder = course / "submitted" / "a" / NAME
    folder.mkdir(parents=True, exist_ok=True)
    return zipped(folder / name, entries)


def test_a_packed_folder_is_opened_and_its_modules_stay_beside_the_notebook(course):
    entries = {
        f"week 1/{NAME}.ipynb": nbformat.writes(answered(course)),
        "week 1/helpers.py": "mine = 1",
        "week 1/timestamp.txt": "2000-01-01",
        f"__MACOSX/week 1/._{NAME}.ipynb": "resource fork",
        "../../outside.ipynb": "{}",
    }
    packed(course, entries)
    data = packed(course, {"log.csv": "1,2"}, "data.zip")
    mended, note = staged(course)
    assert note.startswith("it was handed in as work.zip/week 1/1-maps.ipynb, and marked all")
    assert lost(course, mended) == set()
    copy = course / "copy"
    assert (copy / "helpers.py").read_text() == "mine = 1"
    assert (copy / "data.zip").read_bytes() == data.read_bytes()
    assert not (copy / "timestamp.txt").exists()


def test_a_zip_file_that_is_damaged_or_too_large_spoils_nothing_else(course, monkeypatch):
    monkeypatch.setattr(handins, "MAX_HANDIN_BYTES", 500_000)
    packed(course, {"old.ipynb": " " * 600_000})
    path = packed(course, {"old.ipynb": "{}"}, f"{NAME}.ipynb.zip")
    path.write_bytes(path.read_bytes()[:40])
    mended, note = staged(course, answered(course))
    assert note.startswith("1-maps.ipynb.zip cannot be read as a ZIP file")
    assert "; work.zip holds 600,000 bytes" in note
    assert mended.cells[named(mended, WRITTEN)].source == PROSE


def test_the_size_limit_holds_for_all_that_is_unpacked(course, monkeypatch):
    monkeypatch.setattr(handins, "MAX_HANDIN_BYTES", 1500)
    for name in ("a.zip", "b.zip"):
        packed(course, {"a.ipynb": " " * 1000}, name)
    with pytest.raises(Unusable, match=r"b\.zip holds 1,000 bytes; 500 are allowed"):
        staged(course)
    with pytest.raises(Unusable, match="larger than the limit of 1,500 bytes"):
        staged(course, large=" " * 1500)


@pytest.mark.parametrize("other", ["2-mpc", "3-data", "4-log"])
def test_another_assignment_is_not_taken_for_this_one(other, course):
    with pytest.raises(Unusable, match="none of this assignment's tasks are in"):
        staged(course, solved(course, other))


@pytest.mark.parametrize(
    "text", ["[]", "{}", '{"cells": [1]}', '{"cells": [{"cell_type": "code", "source": 3}]}']
)
def test_json_that_is_no_notebook(text, course):
    with pytest.raises(Unusable, match="not a notebook"):
        staged(course, text)


def test_answers_from_the_reference_are_named(course):
    notebook = solved(course, NAME, {"# the first block of w is x_0": "", "drift": "push"})
    hand_in(course, "a", NAME, notebook)
    found = handins.stage(course, course / "submitted" / "a" / NAME, course / "copy")
    assert found.from_reference == ["measure", "load", "blend", "inside"]


def test_an_unreadable_notebook_is_named_once_in_an_assignment_of_two_notebooks(course):
    for version in ("source", "release"):
        nbformat.write(read(course, version, "2-mpc"), course / version / NAME / "part-2.ipynb")
    files = {NAME: answered(course), "part-2": read(course, "release", "2-mpc"), "final": "{"}
    _, note = staged(course, **files)
    assert note.count("final.ipynb is not valid JSON") == 1 and "tasks are in" not in note
