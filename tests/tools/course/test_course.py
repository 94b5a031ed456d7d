"""The course's layout, and a round trip through nbgrader for every assignment."""

import re
from pathlib import Path
from zipfile import ZipFile

import nbformat
import numpy as np
import pytest
import yaml

from affine_sls.companion import CHECK
from affine_sls_tools import sources
from affine_sls_tools.course.layout import for_term
from affine_sls_tools.main import main
from affine_sls_tools.plain import make_plain
from classroom import (
    changed,
    failed_tests,
    for_points_alone,
    grades,
    hand_in,
    marks_book,
    named,
    points,
    read,
    role,
    secret_lines,
    solved,
    text_of,
    with_answers_of,
)

ASSIGNMENTS = sources.assignments()
THROUGH_NBGRADER = {"2-mpc": ["as stated, with Clarabel"], "6-project": ["the library's defaults"]}
every_assignment = pytest.mark.parametrize("name", ASSIGNMENTS)


@pytest.fixture
def release(name, pristine_course):
    return read(pristine_course, "release", name)


def page_of(name):
    return nbformat.read(sources.root() / "book" / "classroom" / f"{name}.ipynb", as_version=4)


def mistakes(name):
    return yaml.safe_load((Path(__file__).parent / "wrong" / f"{name}.yaml").read_text("utf-8"))


@pytest.mark.slow
@every_assignment
def test_round_trip(name, course):
    # nbgrader takes seconds for each hand-in, so most variants are left to the next test.
    variants = {key: mistakes(name)[key] for key in THROUGH_NBGRADER.get(name, [])}
    worth = points(read(course, "source", name))
    hand_in(course, "reference", name, solved(course, name))
    for student, variant in variants.items():
        hand_in(course, student, name, solved(course, name, variant["replace"]))
    assert main(["grade", str(course)]) == 0

    lost = {"reference": []} | {student: one["loses"] for student, one in variants.items()}
    assert sum(worth.values()) == 80
    with marks_book(course) as book:
        for student, row in grades(course).items():
            earned = {test: book.find_grade(test, name, name, student).score for test in worth}
            assert earned == {t: p * (t not in lost[student]) for t, p in worth.items()}, student
            assert (float(row["score"]), float(row["max_score"])) == (sum(earned.values()), 100)
            assert row["note"] == ""
            assert (course / "feedback" / student / name / f"{name}.html").stat().st_size > 10_000
    assert grades(course).keys() == lost.keys()


@pytest.mark.parametrize(
    ("name", "mistake"),
    [(n, m) for n in ASSIGNMENTS for m in mistakes(n) if m not in THROUGH_NBGRADER.get(n, [])],
)
def test_a_mistake_loses_the_points_it_should(name, mistake, pristine_course):
    wrong = mistakes(name)[mistake]
    notebook = changed(read(pristine_course, "source", name), wrong["replace"])
    assert failed_tests(for_points_alone(notebook)) == set(wrong["loses"])


@every_assignment
def test_a_blank_hand_in_earns_nothing(name, release, pristine_course):
    notebook = with_answers_of(release, read(pristine_course, "source", name))
    assert failed_tests(for_points_alone(notebook)) == points(notebook).keys()


@every_assignment
def test_an_unsolved_notebook_runs_to_its_end(release, capsys):
    scope = {}
    for cell in release.cells:
        if cell.cell_type == "code":
            exec(cell.source, scope)
    printed = capsys.readouterr().out
    assert "not solved yet" in printed and "passes" not in printed and "Error" not in printed


@every_assignment
def test_the_release_gives_nothing_away(name, release):
    text, secrets = text_of(release), secret_lines(ASSIGNMENTS[name])
    assert len(secrets) > 10 and not [line for line in secrets if line in text]
    assert "def term(" not in text and "secret" not in text and "### BEGIN" not in text


@every_assignment
def test_the_site_shows_the_current_student_version(name, release):
    def fixed(notebook):
        return [c.source for c in notebook.cells if not c.source.startswith("# Your course")]

    stored = page_of(name)
    make_plain(stored, name)
    assert fixed(stored) == fixed(release), "run `make refresh`"


@every_assignment
def test_the_readings_are_links_on_the_site_and_titles_in_a_course(name, release):
    readings = re.findall(r"(?m)^- \[(.+)\]\((\S+\.ipynb)\)", page_of(name).cells[0].source)
    assert len(readings) >= 2
    for title, address in readings:
        chapter = nbformat.read(sources.root() / "book" / "classroom" / address, as_version=4)
        assert f"# {title}" in chapter.cells[0].source.splitlines()
        assert f"\n- {title}" in text_of(release)
    assert not re.findall(r"\]\(\S+\.(?:ipynb|md)|\{[a-z:]+\}`", text_of(release))


@every_assignment
def test_the_seed_sets_the_numbers(name):
    first, again, other = (for_term(ASSIGNMENTS[name], seed) for seed in (1, 1, 2))
    assert text_of(first) == text_of(again) != text_of(other)
    assert text_of(first).count("# Your course") == 1
    assert sum(c.cell_type == "markdown" and role(c).get("grade", False) for c in first.cells) >= 2


@every_assignment
def test_the_checks_fold_and_the_way_to_hand_in_is_said(name, release):
    tests = [release.cells[named(release, test)] for test in points(release)]
    assert all(c.source.startswith(CHECK) and c.metadata.jupyter.source_hidden for c in tests)
    assert f"**Hand in** the file `{name}.ipynb`" in release.cells[1].source


def test_the_projects_marking_guide_is_right_about_the_heat_loss(pristine_course):
    release, numbers = read(pristine_course, "release", "6-project"), {}
    exec(release.cells[named(release, "numbers")].source, numbers)
    room = numbers["practice"]
    air, power, outdoors = (np.array(room["log"][key]) for key in ("air", "power", "outdoors"))
    loss = 1 / np.linalg.solve(np.eye(3) - room["A"], room["B"])[0, 0]
    assert power.mean() / (air - outdoors).mean() == pytest.approx(loss, rel=0.05)
    for past in range(1, 5):
        lagged = [z[past - j : -j] for z in (air, power, outdoors) for j in range(1, past + 1)]
        fit = np.linalg.lstsq(np.column_stack([*lagged, np.ones(len(air) - past)]), air[past:])[0]
        assert 2 < (1 - fit[:past].sum()) / fit[past : 2 * past].sum() / loss < 6


def test_a_room_in_which_the_reference_misses_a_tier_is_drawn_again():
    # The first room of this seed gives a discomfort of 0.44, and Tier 6 allows 0.35.
    assert failed_tests(for_points_alone(for_term(ASSIGNMENTS["6-project"], 77))) == set()


def test_no_term_is_drawn_for_a_reference_that_always_misses(tmp_path):
    thermostat = {"    sensor_noise = 0.15": "    return lambda reading, _: 3 * (21 - reading)"}
    weak = tmp_path / "6-project.ipynb"
    nbformat.write(changed(nbformat.read(ASSIGNMENTS["6-project"], as_version=4), thermostat), weak)
    with pytest.raises(RuntimeError, match="missed Tier 6"):
        for_term(weak, 0)


def test_the_release_has_all_that_a_student_needs(pristine_course):
    release = pristine_course / "release"
    assert len(list(release.glob("*/*.ipynb"))) == len(ASSIGNMENTS) == 6
    (wheel,) = release.glob("*.whl")
    readme = (release / "README.md").read_text("utf-8")
    assert set(re.findall(r"[\w.-]+\.whl", readme)) == {wheel.name}
    assert (release / re.search("jupyter lab (.*)", readme)[1]).is_file()
    with ZipFile(wheel) as archive:
        names = archive.namelist()
    assert "affine_sls/companion/classroom.py" in names
    assert not [name for name in names if "assignments" in name]


@pytest.mark.slow
def test_a_course_without_a_seed_draws_one_and_stores_it(tmp_path):
    private = tmp_path.stat().st_mode
    assert main(["course", str(tmp_path)]) == 0
    assert tmp_path.stat().st_mode == private
    seed = int(re.search(r"--seed (\d+)", (tmp_path / "nbgrader_config.py").read_text())[1])
    drawn = text_of(read(tmp_path, "source", "4-log"))
    assert seed > 10**6  # so it is not the site's, and cannot be found by trying
    assert drawn == text_of(for_term(ASSIGNMENTS["4-log"], seed))


def test_a_course_is_never_overwritten(course, capsys):
    before = {path: path.read_bytes() for path in course.rglob("*") if path.is_file()}
    assert main(["course", str(course)]) == 2
    assert "never overwritten" in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in course.rglob("*") if path.is_file()}
