"""`reproduce your-plant` on a user's plant. tests/companion/report has the report's content."""

import re
from pathlib import Path

import nbformat
import yaml
from bs4 import BeautifulSoup

from affine_sls_tools.main import main
from affine_sls_tools.reproduce import runs


def report_on(plant, *flags):
    Path("plant.yaml").write_text(plant)
    return main(["reproduce", "your-plant", "-f", "plant.yaml", *flags])


def test_a_loop_that_diverges_gets_a_report_and_the_answer_no(capsys):
    names = "states: ['$\\x$ (m)']\ninputs: ['<i>u</i>']"
    assert report_on(f"A: 1.2\nB: 1\nu_min: -0.1\nx0: 2\nhorizon: 2\n{names}") == 1
    printed = capsys.readouterr().out
    assert "The loop diverges. At step 30, $\\x$ (m) = 356.56" in printed
    assert "3 held, 2 failed" in printed

    results = Path("results/your-plant")
    figures = {"closed-loop.csv", "closed-loop.pdf", "closed-loop.png"}
    others = {"your-plant.ipynb", "your-plant.html", "record.yaml", "controller.py"}
    assert {path.name for path in results.iterdir()} == figures | others
    record = yaml.safe_load((results / "record.yaml").read_text("utf-8"))
    assert record["outcome"]["verdict"] == "diverges"

    assert printed.endswith(f"Open {results / 'your-plant.html'}\n")
    page = BeautifulSoup((results / "your-plant.html").read_text("utf-8"), "html.parser")
    assert "The loop diverges. At step 30, $\\x$ (m) = 356.56" in page.text
    assert page.img["src"].startswith("data:image/png") and page.table and not page.i

    notebook = nbformat.read(results / "your-plant.ipynb", as_version=4)
    nbformat.validate(notebook)
    outputs = notebook.cells[-1].outputs
    texts = [cell.source for cell in notebook.cells]
    texts += [output.get("text") or output.data["text/plain"] for output in outputs]
    assert not re.search("tank|pump|level", " ".join(texts), re.IGNORECASE)
    assert "stderr" not in [output.get("name") for output in outputs]


def test_an_error_that_the_report_explains_loses_its_traceback():
    def stopped_by(name):
        error = nbformat.v4.new_output("error", ename=name, evalue="why", traceback=["a", "b"])
        report = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(outputs=[error])])
        runs._tidy_report(report)
        return report.cells[0].outputs[0].traceback

    assert stopped_by("InfeasibleError") == ["InfeasibleError: why"]
    assert stopped_by("TypeError") == ["a", "b"]


def test_a_sweep_names_the_loops_that_fall_short_and_exits_with_1(capsys):
    flags = "--sweep u_max=5,0.5 --jobs 1 --formats svg"
    assert report_on("A: 0.9\nB: 1\nx_ref: 10\nhorizon: 2\nsteps: 12", *flags.split()) == 1
    assert capsys.readouterr().out.startswith("point-0002 (u_max=[0.5]): The loop misses")
    rows = Path("results/your-plant-sweep/summary.csv").read_text("utf-8").splitlines()
    assert [row.rpartition(",")[2] for row in rows] == ["outcome", "reaches", "misses"]
    record = yaml.safe_load(Path("results/your-plant-sweep/point-0001/record.yaml").read_text())
    assert record["held"] == ["u[0]"]
