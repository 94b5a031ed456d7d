"""A mark goes only into a row whose id and name agree with the hand-in, and the rest is listed."""

import re
import shutil

import pytest

from affine_sls_tools.main import main
from classroom import grades, hand_in, marks_book, rows
from downloads import INDEX, zipped
from habits import WRITTEN

NAME = "1-maps"
WORKSHEET = "Identifier,Full name,Status,Grade,Maximum grade\n"
GROUPS = "Identifier,Full name,Group,Grade,Maximum Grade\n"
TEAMS = GROUPS + "Participant 12,Bo Li,Team Blue,,100.00\n"
TEAMS += "Participant 13,Ana Ruiz,Team Red,{0},100.00\nParticipant 14,Cy Doe,Team Red,{0},100.00\n"
GRADEBOOK = "Student,ID,SIS User ID,Section,1-maps (901)\n    Points Possible,,,,100.00\n"


@pytest.fixture
def grade(capsys):
    """Grade with a roster and a download. Return the exit code, the sheet and the messages."""

    def run(course, roster=None, entries=None, *flags, name=NAME):
        if roster is not None:
            (course / "roster.csv").write_bytes(roster.encode() if type(roster) is str else roster)
        if entries:
            path = zipped(course.parent / "download.zip", entries)
            flags += ("--collect", str(path), "--assignment", name)
        code = main(["grade", str(course), *flags])
        sheet = course / "sheet.csv"
        text = sheet.read_bytes().decode(errors="replace") if sheet.exists() else None
        return code, text, re.sub(r"\rgrading:.*\n", "", capsys.readouterr().err)

    return run


def as_0_points(*entries):
    return {f"{entry}a.txt": entry for entry in entries}


def moodle(folder):
    return f"{folder}_assignsubmission_file/"


@pytest.mark.parametrize(
    ("roster", "entry", "mark"),
    [
        (WORKSHEET + "Participant 7,Bo Li,,{},20.00\n", moodle("Bo Li_7"), "16"),
        (WORKSHEET + 'Participant 7,Bo Li,,{},"24,00"\n', moodle("Bo Li_7"), '"19,2"'),
        ("ID,Student,1-Maps (9)\n,Points Possible,10\n7,Bo Li,{}\n", "libo_7_1_", "8"),
        (GRADEBOOK.replace("100.00", "20.00") + '"Li, Bo",7,,A,{}\n', "libo_7_1_", "16"),
        (TEAMS, moodle("Team Red_12"), "80"),  # to the members, and not to participant 12
    ],
)
def test_a_mark_is_placed_and_scaled_to_the_maximum(roster, entry, mark, course, grade):
    grade(course, None, as_0_points(entry))
    with marks_book(course) as book:  # the teacher gives points for an unreadable hand-in
        (submission,) = book.find_assignment(NAME).submissions
        book.find_grade(WRITTEN, NAME, NAME, submission.student_id).manual_score = 80
        book.db.commit()
    filled = roster.format(mark)
    assert grade(course, roster.format("")) == (0, filled, "")
    assert grade(course, filled) == (0, filled, "")


@pytest.mark.parametrize(
    ("roster", "entry"),
    [
        (GRADEBOOK + '"Li, Bo",1001,1002,A,\n"Li, Bo",1002,1001,A,{}\n', "libo_1002_1_"),
        (GRADEBOOK + '"Núñez López, Ana M.",5,,A,{}\n', "núñezlópezanam_LATE_5_1_"),
        ("name,1-maps\nAna María Nunez Lopez,{}\nBo Li,\n", "núñezlópezanamaría_5_1_"),
        (WORKSHEET + "Participant 1,Bo Li,,,9\nParticipant 2,Bo Li,,{},9\n", moodle("Bo Li_2")),
        ("Identifier,Grade\nParticipant 1,\nParticipant 2,{}\n", moodle("Participant_2")),
        (GROUPS + "Participant 1,Bo,Red,{},9\nParticipant 2,Cy,Red,,9\n", moodle("Red-Bo_1")),
        ("Last name,First name,id,1-maps\nLi,Bo,s2,{}\n", moodle("Bo Li_7")),
    ],
)
def test_a_mark_finds_its_row_and_nothing_else_changes(roster, entry, course, grade):
    assert grade(course, roster.format(""), as_0_points(entry)) == (0, roster.format(0), "")


@pytest.mark.parametrize(
    ("roster", "entry", "reason"),
    [
        (GRADEBOOK + '"Li, Bo",1001,1002,A,\n', "libo_1002_1_", "no single row"),
        (GRADEBOOK + '"Ruiz, Ana",1002,,A,\n', "libo_1002_1_", "no single row"),
        ("name,id\nBo Li,1001\n", "libo_1002_1_", "no single row"),
        (WORKSHEET + "Participant 1,Bo Li,,,100\n", moodle("Bo Li_2"), "no single row"),
        (GROUPS + "Participant 12,Bo Li,Blue,,100\n", moodle("Red_12"), "no single row"),
        ("Identifier,Grade\nParticipant 12,\n", moodle("Red_12"), "no single row"),
        (GROUPS + "Participant 1,A,1.1,,\nParticipant 2,B,11,,\n", moodle("11_5"), "no single row"),
        ("name,id\nBo Li,s1\nBo Li,s2\n", moodle("Bo Li_1"), "no single row"),
        (GRADEBOOK.replace(NAME, "Maps") + '"Li, Bo",7,,A,\n', "libo_7_1_", "0 columns named"),
        ("Student,ID,SIS Login ID,1-maps (9)\nBo Li,7,bo,\n", "libo_7_1_", "cannot be scaled"),
        (WORKSHEET + "Participant 1,Bo Li,,,\n", moodle("Bo Li_1"), "cannot be scaled"),
        ("name,1-maps (1),1-maps (2)\nBo Li,,\n", "libo_7_1_", "2 columns named"),
        (GRADEBOOK + '"Li, Bo",7,,A,EX\n', "libo_7_1_", "the roster has 'EX' there"),
        ('Identifier,Grade,Scale\nParticipant 1,,"no\nyes"\n', moodle("Participant_1"), "scaled"),
    ],
)
def test_a_mark_that_cannot_be_placed_is_listed(roster, entry, reason, course, grade):
    code, sheet, told = grade(course, roster, as_0_points(entry))
    assert (code, sheet) == (1, roster)
    (student,) = grades(course)
    assert told.startswith(f"not placed: {student}, 1-maps, 0 points") and reason in told


def test_the_names_numbers_and_addresses_of_gradescope(course, grade):
    roster = "Name,SID,Email,1-maps\nBo Li,,BO@example.org,{0}\nAna Nunez,00123,,{0}\nCy Doe,9,,\n"
    entries = as_0_points("submission_42/", "submission_43/") | {"submission_metadata.yml": INDEX}
    code, sheet, told = grade(course, roster.format(""), entries)
    assert (code, sheet) == (1, roster.format(0))
    assert told.startswith("not placed: Cy Doe (456)") and told.count("\n") == 1


def test_a_folder_made_by_hand_is_named_by_the_name_or_the_id(course, grade):
    for student in ("ana_nunez", "S2", "s3", "Cy Doe"):
        hand_in(course, student, NAME, "{}")
    code, sheet, told = grade(course, "name,id\nAna Núñez,s1\nBo Li,s2\nCy Doe,s3\nDi Roe\n")
    assert sheet == "name,id,1-maps\nAna Núñez,s1,0\nBo Li,s2,0\nCy Doe,s3,\nDi Roe,,\n"
    assert code == 1 and told.count("another hand-in fits the same row") == 2


def test_without_a_roster_namesakes_in_moodle_have_a_row_each(course, grade):
    grade(course, None, as_0_points(moodle("Bo Li_1")))
    code, sheet, _ = grade(course, None, as_0_points(moodle("Bo Li_9")), name="2-mpc")
    assert (code, sheet) == (0, "student_id,1-maps,2-mpc\r\nBo Li (1),0,\r\nBo Li (9),,0\r\n")
    assert len(rows(course / "grades.csv")) == 2
    assert grade(course, "name\nBo Li\n") == (0, "name,1-maps,2-mpc\nBo Li,0,0\n", "")


def test_a_worksheet_is_for_one_assignment(course, grade):
    grade(course, None, as_0_points(moodle("Red_12"), moodle("Bo Li_1")))
    grade(course, None, as_0_points(moodle("Red_12"), moodle("Cy Doe_2")), name="2-mpc")
    alone = WORKSHEET + "Participant 2,Cy Doe,,{},100\n"
    _, sheet, told = grade(course, alone.format(""))
    assert sheet == alone.format(0) and NAME not in told

    teams = GROUPS + "Participant 5,Di Roe,Red,{},100\n"
    code, _, told = grade(course, teams.format(""))
    assert code == 2 and "fits several assignments; give --assignment" in told
    assert grade(course, None, None, "--assignment", NAME)[1] == teams.format(0)


def test_a_worksheet_says_who_was_late(course, grade):
    roster = (
        WORKSHEET + "Participant 2,Bo Li,Submitted for grading - 2 hours 5 mins late,,100\n"
        "Participant 1,Bo Li,Submitted for grading,,100\n"
    )
    grade(course, roster, as_0_points(moodle("Bo Li_1"), moodle("Bo Li_2")))
    grade(course, "name\n", as_0_points(moodle("Bo Li_2")))  # collecting again changes nothing
    found = grades(course)
    assert found["Bo Li (1)"]["late"] == "False"
    assert found["Bo Li (2)"]["note"].startswith("2 hours 5 mins late, says Moodle")


def test_the_rosters_cells_stay_and_a_formula_stays_text(course, grade):
    hand_in(course, "Bo Li", NAME, "{}")
    kept = "name,a,b,c,1-maps\r\nBo Li,-,-2,+0.5%,{}\r\n"
    kept += ' Cy ,"two\r\nlines",a\u00a0b,\u22121,-\r\n'
    code, sheet, _ = grade(course, kept.format("") + "Di,=1+1,-A1,@x,\r\n")
    assert (code, sheet) == (0, kept.format(0) + "Di,'=1+1,'-A1,'@x,\r\n")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('name,id,1-maps\n"Núñez, Ana",007,{}\n', "utf-8-sig"),
        ("sep=;\r\nname;id;1-maps;\r\nNúñez, Ana;007;{};\r\n;;;\r\n", "cp1252"),
        ("Autumn term\n\nname\tid\t1-maps\nNúñez, Ana\t007\t{}\n", "utf-16"),
        ("name\tid\t1-maps\nNúñez, Ana\t007\t{}\n", "utf-16-be"),
    ],
)
def test_the_sheet_is_saved_as_the_roster_was(text, encoding, course, grade):
    hand_in(course, "Ana Núñez", NAME, "{}")
    assert grade(course, text.format("").encode(encoding))[0] == 0
    assert (course / "sheet.csv").read_bytes() == text.format(0).encode(encoding)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no column headed name"),
        ("who,what\na,b", "no column headed name"),
        ("name,id\nDoe, Cy,1", "more cells than headings"),
        (b"PK\x03\x04" + bytes(range(256)), "save the roster as CSV"),
        ("ID,Vollständiger Name,Bewertung,Bestwertung\nTeilnehmer/in7,Bo Li,,20\n", "in English"),
        ("Identifiant,Nom complet,Note,Note maximale\nParticipant7,Bo Li,,20\n", "in English"),
    ],
)
def test_a_roster_that_is_refused(text, message, course, grade):
    code, sheet, told = grade(course, text, as_0_points(moodle("Bo Li_7")))
    assert (code, sheet) == (2, None) and message in told


def test_a_file_without_an_owner_is_listed(course, grade):
    code, sheet, told = grade(course, None, as_0_points(moodle("Bo_1"), "stray-"))
    assert code == 1 and "Bo (1),0" in sheet and "'stray-a.txt' has no owner" in told
    hand_in(course, "Cy", "homework", "{}")
    hand_in(course, "Di", "", "", file="work.zip")
    code, _, told = grade(course)
    assert code == 1 and "homework" in told and "work.zip" in told


def test_a_folder_that_is_taken_away_keeps_its_row(course, grade):
    roster = GRADEBOOK + '"Li, Bo",1,,A,{0}\n"Li, Bo",2,,A,{0}\n'
    grade(course, None, as_0_points("libo_1_1_", "libo_2_2_"))
    shutil.rmtree(course / "submitted" / "libo (1)")
    assert grade(course, roster.format("")) == (0, roster.format(0), "")
