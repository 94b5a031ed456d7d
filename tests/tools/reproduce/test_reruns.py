"""Commands that overlap in time, and commands that are repeated after their log has changed."""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import yaml

from affine_sls_tools.main import main
from affine_sls_tools.reproduce.runs import claim
from classroom import rows

# The chapter measures the number in its log. `meanwhile` names a program that runs before its end.
CODE = """
import os, pathlib, runpy
from affine_sls.companion import measure
measure('found', horizon * float(pathlib.Path(log).read_text() if log else 1))
if meanwhile and os.path.exists(meanwhile):
    runpy.run_path(meanwhile)
"""

# The command line in another process, with the same chapter.
OTHER = """\
import pathlib, sys
from affine_sls_tools import sources
from affine_sls_tools.main import main
sources.chapters = lambda: {"small": pathlib.Path("small.ipynb")}
sys.exit(main(["reproduce", "small", *sys.argv[1:]]))
"""


@pytest.fixture(autouse=True)
def chapter(small_chapter):
    small_chapter("horizon = 1\nlog = ''\nmeanwhile = ''", CODE)


def reproduce(words):
    return main(["reproduce", "small", "--formats", "svg", *words.split()])


def found(folder):
    return yaml.safe_load(Path(folder, "record.yaml").read_text("utf-8"))["measures"]["found"]


def summary(folder, name="summary.csv"):
    return [float(row["found"]) for row in rows(Path(folder, name))]


def start_meanwhile(words):
    """Have the next run wait for another command, whose exit status goes into a file."""
    command = [sys.executable, "-c", OTHER, "--formats", "svg", *words.split()]
    Path("other.py").write_text(
        "import os, pathlib, subprocess\nos.remove('other.py')\n"
        f"pathlib.Path('status').write_text(str(subprocess.run({command!r}).returncode))"
    )


def test_runs_that_overlap_get_a_folder_each():
    Path("results/small").mkdir(parents=True)  # an empty one may be claimed, but only once
    start_meanwhile("-p horizon 7")
    assert reproduce("-p horizon 3 -p meanwhile other.py") == 0
    assert (found("results/small"), found("results/small-2")) == (3, 7)
    assert {path.name for path in Path("results/small").iterdir()} == {"record.yaml", "small.ipynb"}


def test_the_same_sweep_may_run_twice_at_once():
    words = "--sweep horizon=3 -p meanwhile other.py"
    start_meanwhile(words)
    assert reproduce(words) == 0
    assert (Path("status").read_text(), summary("results/small-sweep")) == ("0", [3])
    assert not list(Path("results/small-sweep").glob(".*"))


def test_sweeps_that_overlap_get_a_folder_each():
    start_meanwhile("--sweep horizon=7")
    assert reproduce("--sweep horizon=3 -p meanwhile other.py") == 0
    assert (summary("results/small-sweep"), summary("results/small-sweep-2")) == ([3], [7])


def test_of_many_claims_at_once_each_gets_its_own_folder():
    with ThreadPoolExecutor(16) as threads:
        claims = [threads.submit(claim, None, "small", "record.yaml") for _ in range(200)]
    assert len({claim.result() for claim in claims}) == 200


@pytest.mark.parametrize("words", ["--sweep horizon=1 -p log a.txt", "--sweep log=a.txt"])
def test_a_sweep_over_a_rewritten_log_is_another_sweep(words, capsys):
    for content in "255":
        Path("a.txt").write_text(content)
        assert reproduce(words) == 0
    assert (summary("results/small-sweep"), summary("results/small-sweep-2")) == ([2], [5])
    assert capsys.readouterr().out.count("1 had been run before") == 1
    assert reproduce("-f results/small-sweep-2/sweep.yaml --list") == 0


def test_a_log_that_changes_during_a_sweep_stops_it(capsys):
    Path("a.txt").write_text("2")
    Path("other.py").write_text("import pathlib; pathlib.Path('a.txt').write_text('5')")
    assert reproduce("--sweep horizon=1 -p log a.txt -p meanwhile other.py") == 2
    assert "a.txt has changed since the sweep began" in capsys.readouterr().err
    assert not list(Path("results").glob("*/point-*"))


def test_a_record_is_not_repeated_on_another_log_unless_that_is_named(capsys):
    Path("a.txt").write_text("2")
    assert reproduce("-p log a.txt") == 0
    assert reproduce("-f results/small/record.yaml --list") == 0
    Path("a.txt").write_text("5")
    assert reproduce("-f results/small/record.yaml") == 2
    assert "has changed since the record was made" in capsys.readouterr().err
    assert reproduce("-f results/small/record.yaml -p log a.txt") == 0
    assert found("results/small-2") == 5


def test_a_summary_that_differs_is_kept_under_another_name():
    assert reproduce("--sweep horizon=3") == 0
    Path("results/small-sweep/summary.csv").write_text("found\n99\n")
    assert reproduce("--sweep horizon=3") == 0
    assert summary("results/small-sweep") == [3]
    assert summary("results/small-sweep", "summary-old-1.csv") == [99]
    assert not list(Path("results/small-sweep").glob("comparison-old-*"))


def test_a_folder_that_is_in_use_is_refused():
    Path("out/small").mkdir(parents=True)
    start_meanwhile("-p horizon 7 --out out")
    assert reproduce("-p horizon 3 -p meanwhile other.py --out out") == 0
    assert (Path("status").read_text(), found("out/small")) == ("2", 3)
