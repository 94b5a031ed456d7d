"""A correct hand-in keeps its points, whatever the student's habits, and the note is true."""

from copy import deepcopy

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_output
from nbgrader.nbgraderformat import MetadataValidator

from affine_sls import InvalidInputError
from affine_sls_tools.course import Work, handins
from affine_sls_tools.course.autograder import grading_warnings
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
    notes, _ = handins.stage(Work(course, NAME, "a"), course / "copy")
    return nbformat.read(course / "copy" / f"{NAME}.ipynb", as_version=4), "; ".join(notes)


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
    assert mended.cells[named(mended, WRITTEN)].source.endswith(PROSE)  # after its question
    assert lost(course, mended) == set()


def test_a_tidy_hand_in_is_left_as_it_is(course):
    notebook = answered(course)
    notebook.cells.insert(
        7, new_code_cell('def helper():\n    """To run this,\npip install numpy first."""')
    )
    mended, note = staged(course, notebook)
    assert note == ""
    assert [cell.source for cell in mended.cells] == [cell.source for cell in notebook.cells]


@pytest.mark.parametrize(
    "place", ["after an answer", "a task", "a string", "proof.PDF", "timestamp.txt"]
)
def test_a_blank_answer_is_flagged_if_it_may_be_elsewhere(place, course):
    notebook = answered(course)
    if place == "after an answer":  # it may continue that one, so it is not moved
        notebook.cells.insert(named(notebook, WRITTEN) + 1, new_markdown_cell(PROSE))
    elif place == "a string":
        notebook.cells.append(new_code_cell(repr(PROSE)))
    elif place == "a task":
        notebook.cells[named(notebook, "load") - 1].source += f"\n\n{PROSE}"
    else:
        hand_in(course, "a", NAME, "2027-01-15", file=place)
    flagged = "written answers are blank, but may be elsewhere: load-answer"
    assert staged(course, notebook)[1] == ("" if place == "timestamp.txt" else flagged)


def test_a_better_answer_below_its_test_is_named(course):
    notebook = answered(course)
    first = notebook.cells[named(notebook, "load")]
    notebook.cells.insert(named(notebook, "test-load") + 1, new_code_cell(first.source))
    first.source = "def with_load(maps, load):\n    return maps"
    _, note = staged(course, notebook)
    assert note == "cells stand twice, and nothing below their test counts: load"


def test_a_pasted_picture_moves_with_its_answer(course):
    notebook = solved(course, NAME)
    pictures = {"proof.png": {"image/png": "AAAA"}}
    notebook.cells.append(new_markdown_cell("![](attachment:proof.png)", attachments=pictures))
    mended, _ = staged(course, notebook)
    assert mended.cells[named(mended, "load-answer")].attachments == pictures


def test_of_several_notebooks_the_fullest_counts_and_the_others_are_named(course):
    draft = solved(course, NAME, {"def arrive(": "def arrive(draft, "})
    files = {NAME: read(course, "release", NAME), "final": answered(course), "draft": draft}
    mended, note = staged(course, **files, other=read(course, "release", "3-data"), cut="{")
    assert "final.ipynb was marked; 1-maps.ipynb was not" in note and "cut.ipynb is not" in note
    assert "draft.ipynb was not, with other answers to: arrive" in note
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
        f"__MACOSX/week 1/._{NAME}.ipynb": "resource fork",
        "../../outside.ipynb": "{}",
        "week 1/.venv/large": bytes(handins.MAX_BYTES),
    }
    packed(course, entries)
    data = packed(course, {"log.csv": "1,2"}, "data.zip")
    mended, note = staged(course)
    assert (
        "work.zip/week 1/1-maps.ipynb was marked" in note
        and not (course / "outside.ipynb").exists()
    )
    assert lost(course, mended) == set()
    copy = course / "copy"
    assert (copy / "helpers.py").read_text() == "mine = 1"
    assert (copy / "data.zip").read_bytes() == data.read_bytes()


def test_a_folder_may_have_the_notebooks_name(course):
    (course / "submitted" / "a" / NAME / f"{NAME}.ipynb").mkdir(parents=True)
    mended, _ = staged(course, **{f"{NAME}.ipynb/{NAME}": answered(course)})
    assert mended.cells[named(mended, WRITTEN)].source == PROSE


def test_a_damaged_zip_file_spoils_nothing_else(course):
    hand_in(course, "a", NAME, "PK", file=f"{NAME}.ipynb.zip")
    mended, note = staged(course, answered(course))
    assert note.startswith("1-maps.ipynb.zip cannot be read as a ZIP file")
    assert mended.cells[named(mended, WRITTEN)].source == PROSE


def test_the_size_limit_holds_for_all_that_is_unpacked(course, monkeypatch):
    monkeypatch.setattr(handins, "MAX_BYTES", 1500)
    for name in ("a.zip", "b.zip"):
        packed(course, {"a.ipynb": " " * 1000}, name)
    with pytest.raises(InvalidInputError, match=r"b\.zip .* exceeds 500 bytes"):
        staged(course)
    with pytest.raises(InvalidInputError, match="exceeds 1,500 bytes"):
        staged(course, large=" " * 1500)


@pytest.mark.parametrize("other", ["2-mpc", "3-data", "4-log", "5-robust", "6-project"])
def test_another_assignment_is_not_taken_for_this_one(other, course):
    with pytest.raises(InvalidInputError, match=r"the tasks of 1-maps\.ipynb are not in"):
        staged(course, solved(course, other))


@pytest.mark.parametrize(
    "text", ["[]", "{}", '{"cells": [1]}', '{"cells": [{"cell_type": "code", "source": 3}]}']
)
def test_json_that_is_no_notebook(text, course):
    with pytest.raises(InvalidInputError, match="not a readable notebook"):
        staged(course, text)


def test_answers_from_the_reference_are_named(course):
    notebook = solved(course, NAME, {"# the first block of w is x_0": "", "drift": "push"})
    hand_in(course, "a", NAME, notebook)
    _, from_reference = handins.stage(Work(course, NAME, "a"), course / "copy")
    assert from_reference == ["measure", "load", "blend", "inside"]


def test_an_assignment_of_two_notebooks(course):
    for version in ("source", "release"):
        nbformat.write(read(course, version, "2-mpc"), course / version / NAME / "part-2.ipynb")
    _, note = staged(course, answered(course), second=solved(course, "2-mpc"), final="{")
    assert note.count("final.ipynb is not") == 1 and "second.ipynb was marked" in note


def error(kind):
    return new_output("error", ename=kind, evalue="Why,\n  in two lines.", traceback=[])


@pytest.mark.parametrize(
    ("is_test", "output", "warnings"),
    [
        (True, error("AssertionError"), []),
        (False, error("KeyError"), ["a, b raised KeyError: Why, in two lines."]),
        (True, error("SolverError"), ["a, b raised SolverError"]),
        (True, error("NameError"), ["a, b raised NameError"]),
        (True, new_output("stream", name="stderr", text="a warning"), ["a, b wrote to stderr"]),
        (True, new_output("stream", text="Task 1\nNote: it was off\n"), ["a, b says: it was off"]),
    ],
)
def test_lost_points_are_named_where_the_mathematics_may_be_right(is_test, output, warnings):
    roles = [{"nbgrader": {"grade": is_test, "grade_id": name}} for name in "ab"]
    cells = [handins.Cell(new_code_cell(metadata=role, outputs=[output] * 2)) for role in roles]
    for found, expected in zip(grading_warnings(cells), warnings, strict=True):
        assert found.startswith(expected)
