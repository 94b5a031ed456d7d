"""The sheet gives each score to its own student, or says that it cannot."""

import pytest

from affine_sls import InvalidInputError
from affine_sls.cli.course import origins, roster, sheet
from affine_sls.cli.course.collect import collect
from affine_sls.cli.course.gradebook import Work
from classroom import rows
from downloads import download, zipped


def scored(*pairs):
    return {student: {"1-maps": score} for student, score in pairs}


def sheet_of(folder, marks, listed=None, layout=None):
    if layout:
        collect(folder, download(layout, folder), "1-maps")
    if listed:
        (folder / "roster.csv").write_text(listed, encoding="utf-8")
    sheet.write(folder, marks, listed and roster.read(folder / "roster.csv"))
    return [list(row.values()) for row in rows(folder / "sheet.csv")]


def test_without_a_roster(tmp_path):
    marks = {"a": {"1-maps": 80, "2-mpc": 72.5}, "=b": {"1-maps": 0}}
    assert sheet_of(tmp_path, marks) == [["'=b", "0", ""], ["a", "80", "72.5"]]
    assert list(rows(tmp_path / "sheet.csv")[0]) == ["student_id", "1-maps", "2-mpc"]


def test_a_list_of_names(tmp_path, capsys):
    listed = "Last name,First name,id\nNunez,Ana,s1\nLi,Bo,s2\nLi,Bo,s3\nDoe,Cy,s4\nRoe,Di,s5\n"
    marks = scored(("Ana Núñez", 1), ("Bo Li", 2), ("S4", 3), ("Cy Doe", 4))
    assert sheet_of(tmp_path, marks, listed) == [
        ["Nunez", "Ana", "s1", "Ana Núñez", "1"],
        ["Li", "Bo", "s2", "", ""],
        ["Li", "Bo", "s3", "", ""],
        ["Doe", "Cy", "s4", "S4", "3"],
        ["Roe", "Di", "s5", "", ""],
        ["", "", "", "Bo Li", "2"],  # which of the two?
        ["", "", "", "Cy Doe", "4"],  # that row has its hand-in already
    ]
    assert capsys.readouterr().err.count("no row of the roster is clearly") == 2


def test_a_renamed_folder_takes_the_row(tmp_path):
    (tmp_path / "submitted" / "Ana Li").mkdir(parents=True)
    found = sheet_of(tmp_path, scored(("ana_li", 1), ("Ana Li", 2)), "name\nAna Li")
    assert found == [["Ana Li", "Ana Li", "2"], ["", "ana_li", "1"]]


def test_the_gradebook_of_canvas(tmp_path):
    listed = (
        "Student,ID,SIS User ID,1-maps (901),Quiz (902)\n"
        "    Points Possible,,,100,10\n"
        '"Married, Bo",1002,1001,,7\n'
        '"Núñez, Ana",1001,1002,,8\n'
    )
    marks = scored(("núñezana (1001)", 80), ("libo (1002)", 60))
    assert sheet_of(tmp_path, marks, listed, "Canvas") == [
        ["Points Possible", "", "", "100", "10", ""],
        ["Married, Bo", "1002", "1001", "60", "7", "libo (1002)"],
        ["Núñez, Ana", "1001", "1002", "80", "8", "núñezana (1001)"],
    ]


def test_a_grade_that_the_roster_has_is_kept_and_named(tmp_path, capsys):
    listed = 'name,1-maps (901)\nAna Li,EX\nBo Li,"80,00"\nCy Li,85.00\nDi Li,-\n'
    marks = scored(("Ana Li", 80), ("Bo Li", 80), ("Cy Li", 0), ("Di Li", 7))
    assert [row[1] for row in sheet_of(tmp_path, marks, listed)] == ["EX", "80,00", "85.00", "7"]
    told = capsys.readouterr().err.splitlines()
    assert [line.partition(",")[0] for line in told] == ["Ana Li", "Cy Li"]


def test_namesakes_from_two_downloads_of_moodle_are_named(tmp_path, capsys):
    for number, name in enumerate(["1-maps", "2-mpc"]):
        entries = {f"Bo Li_{number}_assignsubmission_file/a": ""}
        collect(tmp_path, zipped(tmp_path / "download.zip", entries), name)
    listed = "Identifier,Full name,Grade\nParticipant 1,Bo Li,\nParticipant 2,Bo Li,\n"
    found = sheet_of(tmp_path, {"Bo Li": {"1-maps": 80, "2-mpc": 60}}, listed)
    assert [row[2] for row in found] == ["60", ""]
    assert "the roster has Bo Li twice" in capsys.readouterr().err


def test_a_number_of_canvas_is_no_students_number(tmp_path):
    listed = "name,id\nBo Li,1001\nAna Núñez,7\n"
    found = sheet_of(tmp_path, scored(("núñezana (1001)", 80)), listed, "Canvas")
    assert [row[-1] for row in found] == ["", "80"]


def test_the_worksheet_of_moodle(tmp_path):
    listed = (
        "Identifier,Full name,Status,Grade\n"
        "Participant 2,Bo Li,Submitted for grading - 2 hours 5 mins late,\n"
        "Participant 1,Bo Li,Submitted for grading,\n"
    )
    marks = scored(("Bo Li (1)", 10), ("Bo Li (2)", 20))
    found = sheet_of(tmp_path, marks, listed, "Moodle with namesakes, or blind")
    assert [row[3:] for row in found] == [["20", "Bo Li (2)"], ["10", "Bo Li (1)"]]

    both = [Work("1-maps", student) for student in marks]
    sheet.take_lateness_from(roster.read(tmp_path / "roster.csv"), tmp_path, both)
    late = [origins.read(work.folder(tmp_path, "submitted")).late for work in both]
    assert late == ["", "2 hours 5 mins late, says Moodle"]


def test_the_numbers_and_addresses_of_gradescope(tmp_path):
    listed = "SID,Email\n,BO@example.org\n00123,\n"
    marks = scored(("Ana Núñez (00123)", 1), ("Bo Li (bo@example.org)", 2))
    assert [row[-1] for row in sheet_of(tmp_path, marks, listed, "Gradescope")] == ["2", "1"]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('name,id\n"Núñez, Ana",007\n', "utf-8-sig"),
        ("sep=;\r\nname;id;\r\nNúñez, Ana;007;\r\n;;\r\n", "cp1252"),
        ("Autumn term\n\nname\tid\nNúñez, Ana\t007", "utf-16"),
    ],
)
def test_a_roster_reads_the_same_however_it_was_saved(text, encoding, tmp_path):
    (tmp_path / "list").write_bytes(text.encode(encoding))
    assert roster.read(tmp_path / "list").rows == [{"name": "Núñez, Ana", "id": "007"}]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no column that tells"),
        ("who,what\na,b", "no column that tells"),
        ("name,name\na,b", "two columns named 'name'"),
        ("name,id\nDoe, Cy,1", "more cells than headings"),
        ("PK\x03\x04", "save the roster as CSV"),
    ],
)
def test_a_roster_that_is_refused(text, message, tmp_path):
    (tmp_path / "list").write_text(text)
    with pytest.raises(InvalidInputError, match=message):
        roster.read(tmp_path / "list")


def test_an_edited_sheet_is_kept(tmp_path):
    sheet_of(tmp_path, scored(("a", 1)))
    (tmp_path / "sheet.csv").write_text("mine")
    assert sheet_of(tmp_path, scored(("a", 2))) == [["a", "2"]]
    assert (tmp_path / "sheet-edited-1.csv").read_text() == "mine"
