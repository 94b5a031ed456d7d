"""A bad hand-in costs its author alone, and grading again loses and repeats nothing."""

import ast
import json
import shutil
import signal
import subprocess
import sys
import threading
import time
from datetime import UTC, datetime
from itertools import product
from unittest.mock import patch

import nbformat
import pytest

from affine_sls_tools import child_variables
from affine_sls_tools.course.grade import parse_deadline, parse_time
from affine_sls_tools.course.platforms import collect
from affine_sls_tools.main import main
from classroom import answers, grades, hand_in, marks_book, named, read, rows, solved
from downloads import INDEX, zipped
from habits import HABITS, PROSE, WRITTEN

NAME = "1-maps"
FULL = 80
# A process that was started in the background would ignore Ctrl-C.
COMMAND = """
import signal, sys
from affine_sls_tools.main import main
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(main())
"""


def with_code(course, code):
    notebook = solved(course, NAME)
    answers(notebook)[-1].source += f"\n{code}"
    return notebook


def grade(course, *flags):
    assert main(["grade", str(course), *map(str, flags)]) == 0
    return grades(course)


def result(course, student):
    return (course / "feedback" / student / NAME / "result.txt").read_text("utf-8")


def configure(course, line):
    with open(course / "nbgrader_config.py", "a") as config:
        config.write(f"{line}\n")


@pytest.mark.slow
def test_bad_hand_ins(course, monkeypatch):
    def parse(*arguments, parse=ast.parse, **options):
        assert threading.current_thread() is threading.main_thread()  # or Python 3.11 may fail
        return parse(*arguments, **options)

    monkeypatch.setattr(ast, "parse", parse)
    configure(course, "c.Execute.timeout = 8")
    cheat = solved(course, NAME, {"n, m = B.shape": "n, m = sls.AffineSystem(A, B).B.shape"})
    answers(cheat)[0].source += "\nimport affine_sls as sls"
    for cell in cheat.cells:
        if cell.source.startswith("# Check"):
            cell.source = "pass"
    hand_in(course, "Zoë d'Arc [2]", NAME, cheat, file="final (1).ipynb")
    hand_in(course, "=1+1", NAME, "{ not JSON")
    hand_in(course, "printer", NAME, "", file="work.pdf")
    crash = with_code(course, "import os; os._exit(1)")
    crash.cells[named(crash, WRITTEN)].source = PROSE
    hand_in(course, "crash", NAME, crash)
    hand_in(course, "loop", NAME, with_code(course, "while True: pass"))
    (course / "submitted" / "absent").mkdir()
    before = {path: path.read_bytes() for path in course.glob("submitted/*/*/*")}

    found = grade(course)
    expected = {
        "Zoë d'Arc [2]": (FULL - 20, "final (1).ipynb", "edited", "test-reaction raised OffLimits"),
        "'=1+1": (0, "not a readable notebook"),
        "printer": (0, "the tasks of 1-maps.ipynb are not in work.pdf"),
        "crash": (0, "could not be run (DeadKernelError"),
        "loop": (FULL, "arrive raised KeyboardInterrupt"),  # after the last answer is defined
        "absent": (0, "nothing was handed in"),
    }
    for student, (score, *notes) in expected.items():
        assert float(found[student]["score"]) == score, found[student]
        assert found[student]["needs_manual_grade"] == str(student != "absent")
        for note in notes:
            assert note in found[student]["note"] and note in result(course, student.lstrip("'"))
    assert PROSE in (course / "autograded" / "crash" / NAME / f"{NAME}.ipynb").read_text("utf-8")
    assert {row["student_id"] for row in rows(course / "sheet.csv") if not row[NAME]} == {"absent"}
    assert before == {path: path.read_bytes() for path in course.glob("submitted/*/*/*")}


@pytest.mark.slow
def test_a_mended_notebook_runs_with_the_teachers_files_and_without_pip(course, tmp_path):
    installed = tmp_path / "installed"
    wheel = shutil.copy(next(course.glob("release/*.whl")), tmp_path)  # this path needs no quotes
    pip = f"pip install --no-index --no-deps -t {installed} {wheel}"
    notebook = with_code(course, "assert open('data').read() + open('mine').read() == 'TS'")
    answers(notebook)[0].source += f"\n%{pip}\n!{pip}"
    notebook.cells[named(notebook, WRITTEN)].source = PROSE
    for habit in ("copies_cells", "deletes_locked_cells", "strips_the_metadata"):
        HABITS[habit][0](notebook, None)
    hand_in(course, "a", NAME, notebook)
    for file in ("data", "mine"):
        hand_in(course, "a", NAME, "S", file=file)
        (course / "source" / NAME / file).write_text("T")
    hand_in(course, "a", NAME, "", file="random.py")  # it must not hide Python's own
    configure(course, f"c.Autograde.exclude_overwriting = { {NAME: ['mine']} }")

    row = grade(course)["a"]
    assert float(row["score"]) == FULL and "raised" not in row["note"] and not installed.exists()
    assert PROSE in (course / "feedback" / "a" / NAME / f"{NAME}.html").read_text("utf-8")


@pytest.mark.slow
def test_a_fault_of_the_machine_or_the_settings_costs_no_points(course, tmp_path, monkeypatch):
    no_ports = "from ipykernel import get_connection_info as info\nassert 'tcp' not in info()"
    hand_in(course, "a", NAME, with_code(course, no_ports if sys.platform != "win32" else ""))
    broken = tmp_path / "kernels" / "python3" / "kernel.json"
    broken.parent.mkdir(parents=True)
    broken.write_text(json.dumps({"argv": [sys.executable, "-c", ""], "language": "python"}))
    monkeypatch.delenv("JUPYTER_DEFAULT_PROVISIONER_NAME", raising=False)
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    with patch("pathlib.Path.unlink", side_effect=OSError(28, "No space left")):
        assert main(["grade", str(course)]) == 1
    assert grades(course)["a"]["score"] == "" and "No space left" in result(course, "a")
    assert main(["grade", str(course)]) == 1
    assert grades(course)["a"]["score"] == "" and "Kernel died before" in result(course, "a")

    broken.unlink()
    configure(course, 'c.LateSubmissionPlugin.penalty_method = "Zero"')
    assert main(["grade", str(course)]) == 1 and "Zero" in result(course, "a")

    configure(course, 'c.LateSubmissionPlugin.penalty_method = "zero"')
    row = grade(course)["a"]
    assert (float(row["score"]), row["note"]) == (FULL, "")


def test_points_for_every_cell_settle_a_hand_in_that_always_fails(course):
    hand_in(course, "a", NAME, "{}")
    with patch("pathlib.Path.unlink", side_effect=OSError(5, "Input/output error")):
        assert main(["grade", str(course)]) == 1
        with marks_book(course) as book:
            for cell in book.find_submission_notebook(NAME, NAME, "a").grades:
                cell.manual_score = cell.max_score
            book.db.commit()
        assert float(grade(course)["a"]["score"]) == 100


@pytest.mark.slow
def test_a_loop_that_ignores_interrupts_is_stopped(course):
    code = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)\nwhile True: pass"
    hand_in(course, "stubborn", NAME, with_code(course, code))
    assert "stopped after 6 s" in grade(course, "--timeout", 6)["stubborn"]["note"]
    assert "stopped after 6 s" in grade(course, "--timeout", 5)["stubborn"]["note"]
    assert "stopped after 7 s" in grade(course, "--timeout", 7)["stubborn"]["note"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends SIGINT")
def test_a_second_grading_is_refused_and_an_interrupted_one_gives_no_mark(course, tmp_path, capsys):
    started = tmp_path / "started"
    notebook = read(course, "release", NAME)
    waits = f"open({str(started)!r}, 'w').close()\nimport time\ntime.sleep(600)"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(waits))
    hand_in(course, "A", NAME, notebook)
    hand_in(course, "B", NAME, "{}")
    grade_b = ["grade", str(course), "--student", "B"]

    with subprocess.Popen([sys.executable, "-c", COMMAND, *grade_b[:3], "A"]) as first:
        while not started.exists() and first.poll() is None:
            time.sleep(0.05)
        second = main(grade_b)
        first.send_signal(signal.SIGINT)
    assert (first.returncode, second) == (130, 2)
    assert "is being graded already" in capsys.readouterr().err

    assert main(grade_b) == 0
    assert "A, 1-maps: its grading was interrupted" in capsys.readouterr().out
    assert grades(course)["A"]["score"] == "" and "interrupted" in grades(course)["A"]["note"]
    assert [row[NAME] for row in rows(course / "sheet.csv")] == ["", "0"]

    hand_in(course, "A", NAME, "{}")
    assert main(["grade", str(course)]) == 0
    assert [row[NAME] for row in rows(course / "sheet.csv")] == ["0", "0"]


@pytest.mark.slow
def test_a_term_from_download_to_sheet(course, tmp_path, capsys):
    """The notebook counts its own runs."""
    counter = tmp_path / "runs"
    notebook = with_code(course, f"with open({str(counter)!r}, 'a') as file: file.write('x')")
    notebook.cells[named(notebook, WRITTEN)].source = PROSE
    entries = {
        "submission_metadata.yml": INDEX,
        "submission_42/1-maps.ipynb": nbformat.writes(notebook),
    }
    fetch = ["--collect", zipped(tmp_path / "download.zip", entries), "--assignment", NAME]
    (course / "roster.csv").write_text("Name,SID\nAna Nunez,00123\nBo Li,7\n")
    ana = "Ana Núñez (00123)"

    row = grade(course, *fetch, "--due", "2027-01-14T16:00+01:00")[ana]
    assert (float(row["score"]), row["needs_manual_grade"], row["late"]) == (FULL, "True", "True")
    assert row["note"] == "late by 1 day, 2:30:01: a penalty of 0 is taken from 80 points"
    assert grade(course, *fetch)[ana] == row
    assert "Do not upload sheet.csv yet: 1 of its marks" in capsys.readouterr().out

    with marks_book(course) as book:
        marked = book.find_grade(WRITTEN, NAME, NAME, ana)
        marked.manual_score, marked.needs_manual_grade = 5, False  # as formgrader does
        book.find_comment(WRITTEN, NAME, NAME, ana).manual_comment = "Say why."
        book.db.commit()
    configure(course, "c.AssignLatePenalties.plugin_class = PerDay")
    (course / "grades.csv").write_text("my own notes")
    hand_in(course, "Bo Li", NAME, "{}")
    row = grade(course, "--student", "Bo Li")[ana]  # her score is written out, so it must be right
    assert (float(row["score"]), float(row["penalty"])) == (68, 17)
    assert "68 of 100" in result(course, ana)
    assert "a penalty of 17 is taken from 85 points" in result(course, ana)
    assert "Say why." in (course / "feedback" / ana / NAME / f"{NAME}.html").read_text("utf-8")
    assert (course / "grades-edited-1.csv").read_text() == "my own notes"
    assert [row[NAME] for row in rows(course / "sheet.csv")] == ["68", "0"]
    assert counter.read_text() == "x"

    # Her marks stand if her work is only run again, and are flagged if she hands in anew.
    extension = ["--assignment", NAME, "--student", ana, "--due", "2027-01-16T00:00Z"]
    row = grade(course, *extension, "--force")[ana]
    assert (row["score"], row["needs_manual_grade"], row["note"]) == ("85.0", "False", "")
    notebook.cells[named(notebook, WRITTEN)].source = "Second thoughts."
    hand_in(course, ana, NAME, notebook)
    row = grade(course)[ana]
    assert row["needs_manual_grade"] == "True"
    assert row["note"].endswith(f"may be for an earlier hand-in: {WRITTEN}")

    hand_in(course, ana, NAME, "broken since")
    assert float(grade(course)[ana]["score"]) == 5


def test_grading_a_part_keeps_the_other_rows(course, capsys):
    def notes(*flags):
        grade(course, *flags)
        found = rows(course / "grades.csv")
        return {(row["assignment"], row["student_id"]): row["note"] for row in found}

    all_work = list(product(["a", "=b"], [NAME, "2-mpc"]))
    for student, name in all_work:
        hand_in(course, student, name, "", file="first.txt")
    everyone = notes()
    assert len(everyone) == 4
    for student, name in all_work:
        hand_in(course, student, name, "", file="second.txt")

    part = notes("--student", "a", "--assignment", "2-mpc")
    assert part == everyone | {("2-mpc", "a"): everyone["2-mpc", "a"] + ", second.txt"}
    shutil.rmtree(course / "submitted" / "=b")
    shutil.rmtree(course / "submitted" / "a" / NAME)
    assert notes() == part
    capsys.readouterr()
    assert notes() == part and "1 unchanged" in capsys.readouterr().out
    assert notes("--force") == part and "1 graded" in capsys.readouterr().out


@pytest.mark.skipif(sys.platform == "win32", reason="links need a privilege")
def test_a_linked_folder_is_graded_and_a_linked_file_is_not(course):
    hand_in(course, "a", NAME, "", file="work.pdf")
    (course / "submitted/b").symlink_to("a")
    (course / "submitted/c" / NAME).mkdir(parents=True)
    (course / "submitted/c" / NAME / "a.ipynb").symlink_to(course / f"source/{NAME}/{NAME}.ipynb")
    found = grade(course)
    assert "work.pdf" in found["b"]["note"] and "holds a link" in found["c"]["note"]


def test_a_course_that_has_lost_its_memory_loses_no_hand_in(course):
    for student in "ab":
        hand_in(course, student, NAME, "{}")
    before = grade(course)
    (course / ".graded.json").unlink()
    assert "grade it again" in grade(course, "--student", "a")["b"]["note"]
    assert grade(course) == before


def test_an_unreadable_hand_in_of_an_earlier_version_keeps_its_row(course):
    for student in "ab":
        hand_in(course, student, NAME, "{}")
    entry = {"outcome": {"marked": False, "notes": ["not JSON"]}, "outdated": []}
    entry |= dict.fromkeys(["handin", "run_of", "feedback_of"], "")
    record = {"format": 1, "entries": [[[NAME, "b"], entry]]}
    (course / ".graded.json").write_text(json.dumps(record))
    row = grade(course, "--student", "a")["b"]
    assert (row["score"], row["needs_manual_grade"], row["note"]) == ("0.0", "False", "not JSON")
    assert grade(course)["b"]["needs_manual_grade"] == "True"


def test_an_extension_is_for_one_student(course, capsys):
    due = ["--assignment", NAME, "--due"]
    assert main(["grade", str(course), *due, "2027-01-15T12:00Z"]) == 0  # before any work is in
    local = datetime(2027, 1, 15, 12, tzinfo=UTC).astimezone()
    assert f"1-maps is due on {local:%a %Y-%m-%d %H:%M}" in capsys.readouterr().out
    for student in "ab":
        hand_in(course, student, NAME, "{}")
    assert main(["grade", str(course), "--student", "a", *due, "2027-01-14"]) == 2
    assert "grants an extension" in capsys.readouterr().err
    grade(course, "--student", "a", *due, "2027-01-20T12:00Z")
    times = {"a": "2027-01-19T12:00", "b": "2027-01-19T12:00", "c": "2027-01-19 6:00 PM"}
    for student, text in times.items():
        hand_in(course, student, NAME, text, file="timestamp.txt")
    (course / "submitted/b" / NAME / "timestamp.txt").write_text(times["b"], "utf-16")  # PowerShell
    (course / "submitted/__MACOSX").mkdir()
    found = grade(course)
    assert [row["late"] for row in found.values()] == ["False", "True", "False"]
    assert "lateness is not known" in found["c"]["note"]
    configure(course, "c.AssignLatePenalties.plugin_class = PerDay\ndel math")
    assert "the penalty is out of date" in grade(course)["b"]["note"]


def test_the_download_of_another_assignment_is_refused(course, tmp_path, capsys):
    entries = {
        f"S{i}_{i}_assignsubmission_file/a.ipynb": nbformat.writes(read(course, "release", name))
        for i, name in enumerate([NAME, "2-mpc", "2-mpc"])
    }
    path = zipped(tmp_path / "download.zip", entries)
    assert main(["grade", str(course), "--collect", str(path), "--assignment", NAME]) == 2
    assert "is mostly of 2-mpc" in capsys.readouterr().err
    assert not list(course.glob("submitted/*"))
    collect(course, path, NAME, force=True)
    collect(course, path, "2-mpc")
    assert len(list(course.glob("submitted/*/*"))) == 6


def test_what_the_teacher_adds_to_a_result_is_kept(course):
    hand_in(course, "a", NAME, "", file="first.txt")
    grade(course)
    path = course / "feedback" / "a" / NAME / "result.txt"
    edited = path.read_text() + "Come and see me.\n"
    path.write_text(edited)
    grade(course)
    assert path.read_text() == edited

    hand_in(course, "a", NAME, "", file="second.txt")
    grade(course)
    assert "second.txt" in path.read_text()
    assert path.with_name("result-edited-1.txt").read_text() == edited


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--assignment", "1-map"], "Did you mean '1-maps'?"),
        (["--assignment", "2-mpc"], "has no such hand-in"),
        (["--student", "anna"], "Did you mean 'ana'?"),
        (["--collect", "a.zip"], "need one --assignment"),
        (["--collect", "absent.zip", "--assignment", NAME], "No such file"),
        (["--due", "15.1.2027", "--assignment", NAME], "--due must look like"),
        (["--roster", "absent.csv"], "absent.csv: No such file"),
        (["--jobs", "0"], "--jobs"),
    ],
)
def test_bad_flags(flags, message, course, capsys):
    hand_in(course, "ana", NAME, "{}")
    assert main(["grade", str(course), *flags]) == 2
    assert message in capsys.readouterr().err
    assert not (course / "grades.csv").exists()


def test_a_folder_that_is_no_course(tmp_path, capsys):
    assert main(["grade", str(tmp_path)]) == 2
    assert "is not a course" in capsys.readouterr().err


def test_a_deadline_is_in_the_teachers_zone_and_a_day_lasts_to_its_end():
    local = datetime(2027, 1, 15, 23, 59, 59).astimezone()
    assert parse_deadline("2027-01-15") == local.replace(tzinfo=None) - local.utcoffset()
    assert parse_deadline("2027-01-15 18:00-08:00") == datetime(2027, 1, 16, 2)
    assert parse_deadline("2027-01-15+01:00") == datetime(2027, 1, 15, 22, 59, 59)


@pytest.mark.parametrize(
    "text", [" 18:00:00.000000 UTC", " 10:00:00 -0800", " 19:00:00 +01:00\n", "T18:00"]
)
def test_the_forms_of_a_timestamp(text):
    assert parse_time(f"2027-01-15{text}", UTC) == datetime(2027, 1, 15, 18)


@pytest.mark.slow
def test_nbgraders_own_commands_find_the_gradebook(course):
    command = [sys.executable, "-m", "nbgrader", "db", "assignment", "list"]
    listed = subprocess.run(
        command, cwd=course, env=child_variables(), capture_output=True, text=True
    )
    assert NAME in listed.stdout, listed.stderr


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("gradebook.db", "gradebook.db cannot be read"),
        ("submitted/a", "has no such hand-in"),
        (".graded.json", ".graded.json cannot be read"),
        ("nbgrader_config.py", "nbgrader_config.py cannot be run"),
        (f"release/{NAME}", "1-maps has no notebook"),
    ],
)
def test_a_damaged_course_costs_nobody_points(file, message, course, capsys):
    hand_in(course, "a", NAME, "{}")
    shutil.rmtree(course / file, ignore_errors=True)
    (course / file).write_text("no database " * 100)
    assert main(["grade", str(course)]) == 2
    assert message in capsys.readouterr().err
    assert not (course / "grades.csv").exists()
