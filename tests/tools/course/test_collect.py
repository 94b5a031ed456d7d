"""A platform's download is taken as it comes, and nothing in it is lost or let out."""

from zipfile import ZipFile, ZipInfo

import pytest

from affine_sls import InvalidInputError
from affine_sls_tools.course import platforms
from affine_sls_tools.course.platforms import ORIGIN_FILE, Origin, collect
from downloads import INDEX, LAYOUTS, download, zipped

NAME = "1-maps"
ANA = "Ana_1_assignsubmission_file"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "course").mkdir()
    return tmp_path / "course"


def contents(folder):
    files = [path for path in folder.rglob("*") if path.is_file() and path.name != ORIGIN_FILE]
    return {path.relative_to(folder).as_posix(): path.read_text("utf-8") for path in files}


def collected(folder, entries):
    collect(folder, zipped(folder.parent / "download.zip", entries), NAME)
    return contents(folder)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout(layout, folder, capsys):
    assert collect(folder, download(layout, folder.parent), NAME) == []
    assert f"Collected {len(list(folder.glob('submitted/*')))} hand-ins" in capsys.readouterr().out
    expected = {f"submitted/{place}": entry for entry, place in LAYOUTS[layout].items()}
    found = {path: text for path, text in contents(folder).items() if "timestamp" not in path}
    if layout == "Gradescope":  # the second of a group
        assert found.pop("submitted/Cy Doe (456)/1-maps/a.ipynb").endswith("43/a.ipynb")
    assert found == expected
    late = {path.parent.name for path in folder.glob("submitted/*/*") if Origin.read(path).late}
    assert late == {place.split("/")[0] for e, place in LAYOUTS[layout].items() if "LATE" in e}


def test_files_without_an_owner_are_listed_and_kept(folder):
    strays = [
        "notes.txt",
        "../outside.txt",
        f"{ANA}/../../../outside.txt",
        f"{ANA}\\..\\..\\..\\outside.txt",
        f"{folder.parent}/outside.txt",
        f"C:/{ANA}/outside.txt",
        f"{ANA}/timestamp.txt",  # a student does not get to say when they handed in
    ]
    entries = {f"{ANA}/a.ipynb": "work"} | {name: str(i) for i, name in enumerate(strays)}
    entries[f"__MACOSX/{ANA}/._a.ipynb"] = "what macOS adds is no work of a student's"
    listed = collect(folder, zipped(folder.parent / "download.zip", entries), NAME)
    found = contents(folder)
    assert found.pop("submitted/Ana (1)/1-maps/a.ipynb") == "work"
    assert all(path.startswith("unplaced/1-maps/") for path in found)
    assert sorted(found.values()) == [str(i) for i in range(len(listed))] == list("0123456")
    assert sorted(path.name for path in folder.parent.iterdir()) == ["course", "download.zip"]


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_odd_entries_become_ordinary_files(folder):
    link = ZipInfo(f"{ANA}/link")
    link.external_attr = 0o120777 << 16
    with ZipFile(folder.parent / "download.zip", "w") as archive:
        archive.writestr(link, "../../..")
        archive.writestr(f"{ANA}/twice.txt", "first")
        archive.writestr(f"{ANA}/twice.txt", "second")
        archive.writestr(f"{ANA}/{'n' * 400}?.ipynb", "long")
        archive.writestr(".._2_assignsubmission_file/a.ipynb", "dots")
    collect(folder, folder.parent / "download.zip", NAME)
    found = contents(folder / "submitted")
    assert sorted(found.values()) == ["../../..", "dots", "first", "long", "second"]
    assert not any(path.is_symlink() for path in folder.rglob("*"))


def test_names_in_utf_8_that_do_not_say_so(folder):
    path = zipped(folder.parent / "download.zip", {"nuXXez_1_2_a.ipynb": ""})
    path.write_bytes(path.read_bytes().replace(b"XX", "ñ".encode()))
    collect(folder, path, NAME)
    assert list(contents(folder)) == ["submitted/nuñez (1)/1-maps/a.ipynb"]


def test_collecting_again_keeps_repairs_and_earlier_work(folder):
    collected(folder, {f"{ANA}/a.ipynb": "first"})
    (folder / "submitted/Ana (1)/1-maps/a.ipynb").write_text("mended")
    namesake = {"Ana_2_assignsubmission_file/a.ipynb": "another Ana"}
    assert collected(folder, namesake | {f"{ANA}/a.ipynb": "first"}) == {
        "submitted/Ana (1)/1-maps/a.ipynb": "mended",
        "submitted/Ana (2)/1-maps/a.ipynb": "another Ana",
    }
    assert collected(folder, {f"{ANA}/b.ipynb": "second"}) == {
        "submitted/Ana (1)/1-maps/b.ipynb": "second",
        "submitted/Ana (2)/1-maps/a.ipynb": "another Ana",
        "replaced/Ana (1)/1-maps/a.ipynb": "mended",
    }


def test_of_two_submissions_of_a_student_the_later_gives_the_time(folder):
    index = INDEX + INDEX[4:].replace("submission_4", "submission_5").replace("01-15", "01-14")
    entries = {"submission_metadata.yml": index, "submission_42/a": "", "submission_52/b": ""}
    assert "01-15" in collected(folder, entries)["submitted/Ana Núñez (00123)/1-maps/timestamp.txt"]


def test_a_folder_is_shared_only_by_hand_ins_with_one_id(folder):
    downloads = {
        "1-maps": ["Ana_1_assignsubmission_file/a", "libo_1002_1_a"],
        "2-mpc": ["Ana_9_assignsubmission_file/a", "newnamebo_1002_2_a"],
        "3-data": ["Team_1_assignsubmission_file/a"],
    }
    for assignment, entries in downloads.items():
        for entry in entries:
            collect(folder, zipped(folder.parent / "download.zip", {entry: ""}), assignment)
    students = sorted(path.name for path in folder.glob("submitted/*"))
    assert students == ["Ana (1)", "Ana (9)", "Team (1)", "libo (1002)"]


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"ana/1-maps.ipynb": ""}, "is no download from"),
        ({"a_2027_01_ana.ipynb": "", "a_2027_01_bo.ipynb": ""}, "is no download from"),
        ({"a_15_01_ana.ipynb": "", "a_15_01_bo.ipynb": ""}, "is no download from"),
        ({"x/submission_metadata.yml": "- ["}, "not as Gradescope writes it"),
        ({f"{ANA}/a": "0" * 5000}, "exceeds 2,000 bytes"),
        ({f"{ANA}/{i}": "" for i in range(4)}, "or 3 files"),
    ],
)
def test_a_download_that_is_refused(entries, message, folder, monkeypatch):
    monkeypatch.setattr(platforms, "MAX_BYTES", 2000)
    monkeypatch.setattr("affine_sls_tools.course.MAX_FILES", 3)
    with pytest.raises(InvalidInputError, match=message):
        collected(folder, entries)
    assert not list(folder.iterdir())


def test_a_damaged_download_changes_nothing(folder):
    path = folder.parent / "download.zip"
    with ZipFile(path, "w") as archive:
        archive.writestr(f"{ANA}/a", "whole")
        archive.writestr(f"{ANA}/b", "broken")
    whole = path.read_bytes()
    for damaged in (whole.replace(b"broken", b"BROKEN"), whole[:-30], b"text"):
        path.write_bytes(damaged)
        with pytest.raises(InvalidInputError, match="cannot be read as a ZIP file"):
            collect(folder, path, NAME)
        assert not list(folder.iterdir())
