"""Sweeps, over a small chapter of the tests' own."""

import signal
import sys
import threading
import time
from pathlib import Path

import nbformat
import pytest
import yaml
from distributed import LocalCluster
from jupyter_client.manager import KernelManager

from affine_sls_tools.main import main
from classroom import rows

MEASURE = "from affine_sls.companion import measure"
INVERSE = "measure('inverse', 1 / a)"


@pytest.fixture(autouse=True)
def chapter(small_chapter):
    small_chapter("a = 1\nname = 'x'", MEASURE, INVERSE)


def summary():
    return rows("results/small-sweep/summary.csv")


def test_a_point_sees_nothing_of_the_one_before_and_outlives_a_dead_kernel(small_chapter):
    code = (
        "import os, matplotlib\n"
        "measure('left over', ('mine' in globals()) + matplotlib.rcParams['lines.linewidth'])\n"
        "mine = matplotlib.rcParams['lines.linewidth'] = 9"
    )
    small_chapter("a = 1", MEASURE, code, "if a == 0: os._exit(1)", "print('the end')")
    assert main(["reproduce", "small", "--sweep", "a=1,2,0,3", "--jobs", "1"]) == 1
    points = summary()
    assert [row["left over"] for row in points] == ["1.5"] * 4
    assert [row["status"] for row in points] == ["passed", "passed", "failed", "passed"]
    assert [row["reason"][:15] for row in points] == ["", "", "DeadKernelError", ""]
    *_, before, _, after = nbformat.read("results/small-sweep/point-0003/small.ipynb", 4).cells
    assert before.execution_count and not after.outputs


@pytest.fixture
def ctrl_c_works():
    """A job in the background of a shell ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.skipif(sys.platform == "win32", reason="a test cannot press Ctrl-C there")
def test_ctrl_c_while_a_kernel_starts_gives_one_message_and_the_sweep_resumes(
    monkeypatch, capfd, ctrl_c_works
):
    # After the error at a=0, the next point gets a new kernel.
    command = ["reproduce", "small", "--jobs=1", "--sweep=a=0,2,4", "--sweep", "name==$x^$'\\"]
    start, started = KernelManager.start_kernel, []

    def interrupted_on_the_second_start(kernel, **options):
        if len(started) == 1:
            while not Path("results/small-sweep/point-0001").exists():
                time.sleep(0.1)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        start(kernel, **options)
        started.append(kernel.provisioner.process)

    monkeypatch.setattr(KernelManager, "start_kernel", interrupted_on_the_second_start)
    assert main(command) == 130
    messages = [line for line in capfd.readouterr().err.splitlines() if line and "%|" not in line]
    assert messages == ["affine-sls: interrupted"]
    assert [path.name for path in Path("results").glob("*/point-*")] == ["point-0001"]
    assert started[1].returncode == -signal.SIGKILL
    assert main(command) == 1
    assert len(started) == 3 and all(process.poll() is not None for process in started)
    assert [row["inverse"] for row in summary()] == ["", "0.5", "0.25"]
    assert summary()[0]["name"] == "'=$x^$'\\"


@pytest.mark.slow
def test_on_a_dask_cluster(small_chapter):
    alone = "import os, time; os.mkdir(name); time.sleep(1); os.rmdir(name)"  # as --jobs 1 asks
    small_chapter(f"a = 1\nname = {str(Path('busy').absolute())!r}", alone, MEASURE, INVERSE)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster:
        flags = f"--sweep a=2,0,4 --dask {cluster.scheduler_address} --jobs 1 --width 4"
        assert main(["reproduce", "small", *flags.split()]) == 1
        assert cluster.scheduler.n_tasks >= 3
    assert [row["inverse"] for row in summary()] == ["0.5", "", "0.25"]
    assert summary()[1]["reason"].startswith("ZeroDivisionError")
    assert "width: 4.0" in Path("results/small-sweep/point-0001/record.yaml").read_text()


def test_the_plan_has_the_released_keys_and_values_split_outside_brackets(small_chapter):
    small_chapter("seed = 0\nA = []\nname = ''")
    sweeps = ["--sweep", "A=[[1, 2], [3, 4]], 5", "--sweep", "name=a, b"]
    assert main(["reproduce", "small", "-p", "seed", "-1", *sweeps]) == 1  # it needs no kernel
    assert "seed must be" in summary()[0]["reason"]
    plan = yaml.safe_load(Path("results/small-sweep/sweep.yaml").read_text())
    assert plan.keys() == {"format", "chapter", "parameters", "sweep", "sha256"}
    assert plan["sweep"] == {"A": [[[1, 2], [3, 4]], [5]], "name": ["a", "b"]}
    assert {path.suffix for path in Path("results").glob("*/comparison.*")} == {".png", ".pdf"}
