"""A bad hand-in costs its author alone, and grading again loses nothing."""

import pytest
from nbgrader.api import Gradebook

from affine_sls.cli.main import main
from classroom import answers, grades, hand_in, points, read, role, solved

NAME = "1-maps"


def with_code(course, code):
    notebook = solved(course, NAME)
    answers(notebook)[-1].source += f"\n{code}"
    return notebook


@pytest.mark.slow
def test_bad_hand_ins(course):
    with open(course / "nbgrader_config.py", "a") as config:
        config.write("c.Execute.timeout = 8\n")
    edited = read(course, "release", NAME)
    for cell in edited.cells:
        if role(cell).get("grade") and cell.cell_type == "code":
            cell.source = "pass"
    hand_in(course, "Zoë d'Arc [2]", NAME, solved(course, NAME), file="final (1).ipynb")
    hand_in(course, "=1+1", NAME, "{ not JSON")
    hand_in(course, "list", NAME, "[]")
    hand_in(course, "mix-up", NAME, solved(course, NAME), file="a.ipynb")
    hand_in(course, "mix-up", NAME, solved(course, NAME), file="b.ipynb")
    hand_in(course, "crash", NAME, with_code(course, "import os; os._exit(1)"))
    hand_in(course, "loop", NAME, with_code(course, "while True: pass"))
    hand_in(course, "edit", NAME, edited)
    (course / "submitted" / "absent").mkdir()
    before = {path: path.read_bytes() for path in course.glob("submitted/*/*/*")}

    assert main(["grade", str(course)]) == 0
    full = sum(points(edited).values())
    expected = {
        "Zoë d'Arc [2]": (full, "renamed to final (1).ipynb"),
        "'=1+1": (0, "not valid JSON"),
        "list": (0, "not a notebook"),
        "mix-up": (0, "only a.ipynb, b.ipynb"),
        "crash": (0, "could not be run"),
        "loop": (full, "ran out of time"),  # it loops after the last answer is defined
        "edit": (0, "were edited"),
        "absent": (0, "nothing was handed in"),
    }
    for student, (score, note) in expected.items():
        row = grades(course)[student]
        assert float(row["score"]) == score and note in row["note"], row
        assert note in (course / "feedback" / student.lstrip("'") / NAME / "result.txt").read_text()
    assert before == {path: path.read_bytes() for path in course.glob("submitted/*/*/*")}


@pytest.mark.slow
def test_a_loop_that_ignores_interrupts_is_stopped(course):
    code = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)\nwhile True: pass"
    hand_in(course, "stubborn", NAME, with_code(course, code))
    assert main(["grade", str(course), "--timeout", "6"]) == 0
    assert "stopped after 6 s" in grades(course)["stubborn"]["note"]


@pytest.mark.slow
def test_grading_again_keeps_the_teachers_marks(course):
    notebook = solved(course, NAME)
    written = next(c for c in notebook.cells if c.cell_type == "markdown" and role(c).get("grade"))
    written.source = "An answer."
    hand_in(course, "a b", NAME, notebook)
    assert main(["grade", str(course)]) == 0
    assert grades(course)["a b"]["needs_manual_grade"] == "True"
    with Gradebook(f"sqlite:///{course / 'gradebook.db'}") as book:
        book.find_grade(role(written)["grade_id"], NAME, NAME, "a b").manual_score = 3
        book.db.commit()
    (course / "grades.csv").write_text("my own notes")

    assert main(["grade", str(course)]) == 0
    assert float(grades(course)["a b"]["score"]) == sum(points(notebook).values()) + 3
    assert (course / "grades-edited-1.csv").read_text() == "my own notes"

    hand_in(course, "a b", NAME, "broken since")
    assert main(["grade", str(course)]) == 0
    assert float(grades(course)["a b"]["score"]) == 3


def test_a_folder_that_is_no_course_or_has_no_hand_ins(course, tmp_path, capsys):
    assert main(["grade", str(tmp_path)]) == 2
    assert "is not a course" in capsys.readouterr().err
    hand_in(course, "someone", "homework", "{}")
    assert main(["grade", str(course)]) == 2
    message = capsys.readouterr().err
    assert "not graded" in message and "homework" in message and "there are no hand-ins" in message


def test_a_damaged_gradebook_is_named(tmp_path, capsys):
    (tmp_path / "source").mkdir()
    (tmp_path / "nbgrader_config.py").touch()
    (tmp_path / "gradebook.db").write_text("no database " * 100)
    assert main(["grade", str(tmp_path)]) == 2
    assert "gradebook.db cannot be read" in capsys.readouterr().err
