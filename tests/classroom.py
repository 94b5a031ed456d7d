"""Hand-ins for the tests of the course."""

import csv
import re

import matplotlib.pyplot as plt
import nbformat
from nbgrader.api import Gradebook

from affine_sls_tools.course.autograder import gradebook_url


def read(course, stage, name):
    return nbformat.read(course / stage / name / f"{name}.ipynb", as_version=4)


def text_of(notebook):
    return "\n".join(cell.source for cell in notebook.cells)


def markdown_of(notebook):
    return "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")


def role(cell):
    return cell.metadata.get("nbgrader", {})


def answers(notebook):
    return [c for c in notebook.cells if c.cell_type == "code" and role(c).get("solution")]


def points(notebook):
    """Return the automatic points by test."""
    tests = [role(c) for c in notebook.cells if c.cell_type == "code" and role(c).get("grade")]
    return {test["grade_id"]: test["points"] for test in tests}


def solved(course, name, replace=None):
    """Return the student version with the reference answers filled in, and then changed."""
    notebook = with_answers_of(read(course, "source", name), read(course, "release", name))
    return changed(notebook, replace or {})


def with_answers_of(other, notebook):
    for mine, theirs in zip(answers(notebook), answers(other), strict=True):
        mine.source = theirs.source
    return notebook


def changed(notebook, replace):
    for old, new in replace.items():
        (cell,) = [cell for cell in answers(notebook) if old in cell.source]
        cell.source = cell.source.replace(old, new)
    return notebook


def failed_tests(notebook):
    """Run an instructor version in this process, and return the tests that raise."""
    scope, failed = {}, set()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        try:
            exec(cell.source, scope)
        except Exception:
            if not role(cell).get("grade"):
                raise
            failed.add(role(cell)["grade_id"])
    plt.close("all")
    return failed


def for_points_alone(notebook):
    """Leave out the plots and the visible checks, which take long and earn nothing."""
    notebook.cells = [cell for cell in notebook.cells if "plt.show()" not in cell.source]
    for cell in notebook.cells:
        cell.source = cell.source.rpartition("### BEGIN HIDDEN TESTS")[2]
    return notebook


def named(notebook, name):
    """Return the index of the cell that nbgrader knows by this name."""
    return next(i for i, cell in enumerate(notebook.cells) if role(cell).get("grade_id") == name)


def hand_in(course, student, name, notebook, file=None):
    path = course / "submitted" / student / name / (file or f"{name}.ipynb")
    path.parent.mkdir(parents=True, exist_ok=True)
    text = notebook if isinstance(notebook, str) else nbformat.writes(notebook)
    path.write_text(text, encoding="utf-8")


def rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def grades(course):
    return {row["student_id"]: row for row in rows(course / "grades.csv")}


def marks_book(course):
    return Gradebook(gradebook_url(course))


def secret_lines(path):
    """Return the longer lines that stand in an instructor's solutions and hidden tests alone."""
    text = text_of(nbformat.read(path, as_version=4))
    region = r"(?s)### BEGIN (?:SOLUTION|HIDDEN TESTS).*?### END (?:SOLUTION|HIDDEN TESTS)"
    lines = {line.strip() for part in re.findall(region, text) for line in part.splitlines()}
    public = re.sub(region, "", text)
    return {line for line in lines if len(line) > 45 and line not in public}
