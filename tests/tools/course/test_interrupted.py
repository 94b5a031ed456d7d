"""A grading that is under way, or was interrupted, gives nobody a wrong mark."""

import signal
import subprocess
import sys
import time

import pytest
from nbformat.v4 import new_code_cell

from affine_sls_tools.main import main
from classroom import grades, hand_in, read, rows

NAME = "1-maps"
# A process that was started in the background would ignore Ctrl-C.
COMMAND = """
import signal, sys
from affine_sls_tools.main import main
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(main())
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends SIGINT")
def test_a_second_grading_is_refused_and_an_interrupted_one_gives_no_mark(course, tmp_path, capsys):
    started = tmp_path / "started"
    notebook = read(course, "release", NAME)
    waits = f"open({str(started)!r}, 'w').close()\nimport time\ntime.sleep(600)"
    notebook.cells.insert(0, new_code_cell(waits))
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
