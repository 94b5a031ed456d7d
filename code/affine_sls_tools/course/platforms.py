"""Moodle, Canvas and Gradescope: sort a download into folders, and fill in a roster for upload.

The owner of a file in a download is read from the file's name:

| Platform   | A file of the download                                        |
|------------|---------------------------------------------------------------|
| Moodle     | `Ana Ruiz_4711_assignsubmission_file/1-maps.ipynb`, or with   |
|            | `_` for the `/` if it was not downloaded in folders           |
| Canvas     | `ruizana_LATE_1001_5001_1-maps.ipynb`: user, then attachment  |
| Gradescope | `assignment_7_export/submission_42/1-maps.ipynb`, beside the  |
|            | `submission_metadata.yml` that names the students             |

The sources are Moodle's `mod/assign/classes/downloader.php` and Canvas's `lib/content_zipper.rb`.
A folder around it all, as from unpacking and packing again, does no harm.

A mark goes only into a row of the roster whose id and name agree with the hand-in.
"""

from __future__ import annotations

import csv
import json
import re
import unicodedata
from collections import Counter
from contextlib import suppress
from dataclasses import asdict, dataclass
from io import StringIO
from math import inf, nan
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml
from charset_normalizer import from_bytes

from affine_sls.errors import InvalidInputError

from . import (
    TIMESTAMP_FILE,
    Work,
    digest,
    digest_of_folder,
    free_name,
    refusing,
    safe_name,
    unzip,
    write_new,
)
from .handins import belongs_to, read_cells

MOODLE, CANVAS, GRADESCOPE = "Moodle", "Canvas", "Gradescope"
ORIGIN_FILE = ".origin.json"
MAX_BYTES = 2_000_000_000  # of a download, packed or unpacked
_MAX_ROSTER_BYTES = 10_000_000
_FILE_NAMES = {
    MOODLE: r"(?:.*?/)??(?P<name>[^/]+?)(_(?P<number>\d+))?"
    r"_assignsubmission_[a-z]+(_?/|_)(?P<file>.+)",
    # A date, as in work_2027_11_ana.ipynb or work_15_01_ana.ipynb, is no user and attachment.
    CANVAS: r"(.*/)?((?P<name>[^/]*?)_)??(?P<late>LATE_|late_)?(?!20\d\d_[01]\d_)"
    r"(?P<number>\d+|anon_[^\W_]+)_([1-9]\d*_|(?=(text|link)\.html$))(?P<file>[^/]+)",
}
_GRADESCOPE_INDEX = "submission_metadata.yml"
# A path that leads out of the archive, or a file that would pass for one of ours.
_UNSAFE = re.compile(r"(?i)^/|^\w:|(^|/)\.\./|timestamp\.txt|\.origin\.json")


@dataclass
class Origin:
    """Who a platform says that a hand-in is from. It is kept in a hidden file beside the work."""

    platform: str = ""
    name: str = ""
    number: str = ""  # in Moodle, that of a group, or of a student in this one assignment
    email: str = ""
    late: str = ""  # what the platform says, where it gives no time
    handed_in_at: str = ""
    download: str = ""  # a digest of the files, as they were collected

    @property
    def person(self) -> str:
        """In Moodle a group and a student may have the same number, so the name counts too."""
        name = self.name if self.platform == MOODLE else ""
        return digest(self.platform, name, self.email or self.number or self.name)

    @classmethod
    def read(cls, handin: Path) -> Origin:
        """Return an empty origin for a hand-in that was put there by hand."""
        path = handin / ORIGIN_FILE
        with refusing(f"{path} is damaged; delete it, and collect again"):
            return cls(**json.loads(path.read_bytes())) if path.exists() else cls()

    def write(self, handin: Path) -> None:
        (handin / ORIGIN_FILE).write_text(json.dumps(asdict(self)))


# The download.

# For a file's name, each of its owners, and its name in the owner's folder.
Claims = dict[str, list[tuple[Origin, str]]]


def collect(course: Path, download: Path, assignment: str, force: bool = False) -> list[str]:
    """Sort a download into `submitted/STUDENT/ASSIGNMENT/`. Return a message for each stray file.

    Nothing is lost: a file with no owner goes to `unplaced/`, and a hand-in that a newer one
    displaces goes to `replaced/`. Nothing is moved until the whole download has been accepted.
    """
    entries = unzip(download, MAX_BYTES)
    safe = {name: content for name, content in entries if not _UNSAFE.search(name)}
    claims = _by_name(safe, MOODLE) or _gradescope(safe) or _by_name(safe, CANVAS)
    if not claims:
        raise InvalidInputError(f"{download} is no download from Moodle, Canvas or Gradescope")
    with TemporaryDirectory(dir=course) as scratch:
        drafts: dict[Path, Origin] = {}
        for name, content in entries:
            for origin, file in claims.get(name, []):
                draft = Path(scratch, origin.person)
                drafts[draft] = max(origin, drafts.get(draft, origin), key=lambda o: o.handed_in_at)
                write_new(draft, file, content)
        if not force:
            _require_assignment(course, Path(scratch), assignment)
        earlier = {Origin.read(p).person: p.parent.name for p in course.glob("submitted/*/*")}
        for draft, origin in drafts.items():
            name, number = origin.name.lstrip(". "), origin.number or origin.email
            # With the id in its name, no namesake gets the same folder.
            student = safe_name(f"{name} ({number})" if name and number else name or number)
            _move_in(draft, origin, Work(course, assignment, earlier.get(origin.person, student)))
    print(f"Collected {len(drafts)} hand-ins from {origin.platform}")
    messages = []
    for name, content in entries:
        if name not in claims:
            write_new(course / "unplaced" / assignment, safe_name(name), content)
            messages.append(f"{name!r} has no owner; it is kept in unplaced/{assignment}")
    return messages


def _by_name(files: dict[str, bytes], platform: str) -> Claims:
    claims = {}
    for name in files:
        if match := re.fullmatch(_FILE_NAMES[platform], name):
            part = match.groupdict("")
            late = f"late, says {platform}" if part.get("late") else ""
            origin = Origin(platform, part["name"], part["number"], late=late)
            claims[name] = [(origin, part["file"])]
    return claims


def _gradescope(files: dict[str, bytes]) -> Claims:
    indices = [name for name in files if Path(name).name == _GRADESCOPE_INDEX]
    if not indices:
        return {}
    index = min(indices, key=len)  # a deeper one would be a student's file
    top = index.removesuffix(_GRADESCOPE_INDEX)
    claims: Claims = {index: []}
    with refusing(f"{index} is not as Gradescope writes it"):
        # This loader leaves all values as text, so that a student's number keeps its leading zeros.
        submissions = yaml.load(files[index], getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        for name in files:
            folder, _, file = name.removeprefix(top).partition("/")
            about = submissions.get(folder, {})
            for person in about.get(":submitters", []):  # Ruby writes a colon before a key
                who = [person.get(key, "").strip() for key in (":name", ":sid", ":email")]
                origin = Origin(GRADESCOPE, *who)
                origin.handed_in_at = about.get(":created_at", "")
                claims.setdefault(name, []).append((origin, file))
    return claims


def _require_assignment(course: Path, drafts: Path, named: str) -> None:
    """A slip in --assignment would displace the class's work on another one."""
    released = {path: read_cells(path) for path in course.glob("release/*/*.ipynb")}
    found: Counter[str] = Counter()
    for path in drafts.rglob("*.ipynb*"):
        with suppress(InvalidInputError):
            cells = read_cells(path)
            found.update(one.parent.name for one in released if belongs_to(cells, released[one]))
    for likeliest, count in found.most_common(1):
        if count > found[named]:
            raise InvalidInputError(f"the download is mostly of {likeliest}; name that, or --force")


def _move_in(draft: Path, origin: Origin, work: Work) -> None:
    if origin.handed_in_at:
        (draft / TIMESTAMP_FILE).write_text(origin.handed_in_at)
    origin.download = digest_of_folder(draft)
    target = work.folder()
    before = Origin.read(target)
    if before.download != origin.download:  # or else the teacher's repairs stay
        if target.exists():
            kept = target.rename(free_name(work.folder("replaced")))
            print(f"{work.student} has handed in anew; the earlier work is in {kept}")
        draft.rename(free_name(target))
    elif origin.platform == MOODLE:  # only its worksheet says who was late
        origin.late = before.late
    origin.write(target)  # even of the same files, since Canvas may have granted an extension


# The roster.

# Patterns of the headings, as `_plain` spells them.
_IDS = "studentid|s?id|idnumber|sis(user|login)id|username|login"
_EMAILS = "email(address)?"
_NAMES = "(full|student)?name|student"
_NAME_PARTS = "(first|given|last|sur|family)name"
_FOR_MOODLE = re.compile(f"{_NAMES}|{_NAME_PARTS}|identifier")  # its download has no other id
_KNOWN = re.compile(f"{_IDS}|{_EMAILS}|{_FOR_MOODLE.pattern}")
_MAXIMA = re.compile("maximumgrade|scale")  # of Moodle's worksheet
_NO_NAMES = "the roster has no column headed name. If it is Moodle's, export it in English"
_FORMULA = re.compile(r"^(?=\s*([=@]|[+-](?![\d., ]*%?\Z)))")  # a dash or a signed number is none
_MOODLE_LATE = re.compile(r" - (\d[^-]* late)\b")  # Submitted for grading - 2 hours 5 mins late


@dataclass
class Roster:
    """The cells of a class list, into which the marks are entered. A row indexes `lines`."""

    lines: list[list[str]]
    header: int = 0
    delimiter: str = ","
    newline: str = "\r\n"
    encoding: str = "utf_8"

    def __post_init__(self) -> None:
        self._headings = list(map(_plain, self.lines[self.header]))
        # Moodle makes a worksheet for each assignment, and takes the marks from its column Grade.
        self.is_worksheet = {"identifier", "grade"} <= set(self._headings)
        # Canvas takes any column of its gradebook that it does not know for a new assignment.
        self._maxima = next((x for x in self.lines if "pointspossible" in map(_plain, x)), [])
        self._is_gradebook = bool(self._maxima) or "sisloginid" in self._headings
        self._keys = {row: self._keys_of(row) for row in range(self.header + 1, len(self.lines))}

    def _cells(self, row: int, heading: str) -> list[str]:
        """Return the filled cells of a row under the headings that match a pattern."""
        pairs = zip(self._headings, map(str.strip, self.lines[row]), strict=False)
        return [cell.casefold() for name, cell in pairs if cell and re.fullmatch(heading, name)]

    def _keys_of(self, row: int) -> dict[str, list[str]]:
        """Return the names and ids of a row. Gradescope's number may be any kind of id."""
        names = []
        for name in [*self._cells(row, _NAMES), " ".join(self._cells(row, _NAME_PARTS))]:
            words = re.findall(r"[^\s,]+", name)  # each goes first, as the last name does in Canvas
            names += [_plain("".join(words[i:] + words[:i])) for i in range(len(words))]
        groups = self._cells(row, "group")
        if self.is_worksheet:
            names.append("participant")  # everyone's name in blind marking
            # Older versions of Moodle name each member's folder after the group too.
            names += [_plain(group) + name for group in groups for name in names]
        return {
            "name": names,
            "group": groups,
            "email": self._cells(row, _EMAILS),
            MOODLE: [_plain(c).removeprefix("participant") for c in self._cells(row, "identifier")],
            GRADESCOPE: self._cells(row, _IDS),
            CANVAS: self._cells(row, "id" if self._is_gradebook else _IDS),
        }

    def rows_of(self, student: str, origin: Origin) -> list[int]:
        """Return the one row that agrees with a hand-in, or the rows of its group, or none."""
        if origin.platform == MOODLE and not any(map(_FOR_MOODLE.fullmatch, self._headings)):
            raise InvalidInputError(_NO_NAMES)
        name = _plain(origin.name or student)
        # A group's folder has the group's id, which the worksheet does not show.
        members = [row for row, keys in self._keys.items() if name in map(_plain, keys["group"])]
        if members and self.is_worksheet:
            return members if len({self._keys[row]["group"][0] for row in members}) == 1 else []
        given = {"name": name, "email": origin.email, origin.platform: origin.number}
        rows = []
        for row, keys in self._keys.items():
            agree = [v.casefold() in keys[kind] for kind, v in given.items() if v and keys[kind]]
            # A folder that was made by hand has one label, which may be the name or the id.
            is_label = (
                not origin.platform and student.casefold() in keys[GRADESCOPE] + keys["email"]
            )
            if is_label or (agree and all(agree)):
                rows.append(row)
        return rows if len(rows) == 1 else []

    def lateness(self, row: int) -> str:
        """Moodle's download has no times, but its worksheet says who was late."""
        found = _MOODLE_LATE.search("".join(self._cells(row, "status")))
        return f"{found[1]}, says Moodle" if found else ""

    def enter(self, row: int, assignment: str, score: float, max_score: float) -> None:
        """Enter a mark, scaled to the platform's maximum. A filled cell is never changed."""
        column = self._column(assignment)
        maximum = "".join(self._maxima[column : column + 1] or self._cells(row, _MAXIMA.pattern))
        if self._is_gradebook or any(map(_MAXIMA.fullmatch, self._headings)):
            if not (0 < _number(maximum) < inf and max_score):
                raise InvalidInputError(f"it cannot be scaled to the maximum {maximum!r}")
            score = round(score * _number(maximum) / max_score, 2)
        for line in filter(None, self.lines[self.header :]):
            line += [""] * (column + 1 - len(line))
        line = self.lines[row]
        if line[column].strip() in ("", "-"):  # Moodle has a dash for no grade
            line[column] = f"{score:g}".replace(".", "," if "," in maximum else ".")
        elif _number(line[column]) != score:
            raise InvalidInputError(f"the roster has {line[column]!r} there; empty that cell")

    def _column(self, name: str) -> int:
        """Return an assignment's column. It is added only to a list that is no platform's."""
        if self.is_worksheet:
            return self._headings.index("grade")
        header = self.lines[self.header]
        pattern = rf"(?i)\s*{re.escape(name)}( \(\d+\))?\s*"  # Canvas puts a number after the name
        found = [i for i, heading in enumerate(header) if re.fullmatch(pattern, heading)]
        if len(found) == 1:
            return found[0]
        if found or self._is_gradebook:
            raise InvalidInputError(f"the roster has {len(found)} columns named {name}")
        header.append(name)
        return len(header) - 1

    def encode(self) -> bytes:
        """Return the cells in the form of the roster's own file. A formula gets an apostrophe."""
        text = StringIO()
        writer = csv.writer(text, delimiter=self.delimiter, lineterminator=self.newline)
        writer.writerows([_FORMULA.sub("'", cell) for cell in line] for line in self.lines)
        return text.getvalue().encode(self.encoding, errors="replace")


def read_roster(path: Path) -> Roster:
    """The delimiter and the header are those that show the most known headings."""
    content = path.read_bytes()
    encodings = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]
    match = len(content) < _MAX_ROSTER_BYTES and from_bytes(content, cp_isolation=encodings).best()
    if not match:
        raise InvalidInputError(f"{path} is not text of under 10 MB; save the roster as CSV")
    encoding = "utf_8_sig" if match.bom and match.encoding == "utf_8" else match.encoding
    text = content.decode(encoding)
    with refusing(f"{path} cannot be read as CSV"):
        tables = {d: list(csv.reader(StringIO(text, newline=""), delimiter=d)) for d in ",;\t"}
    known = {
        (delimiter, header): len(set(filter(_KNOWN.fullmatch, map(_plain, line))))
        for delimiter, lines in tables.items()
        for header, line in enumerate(lines[:10])
    }
    if not any(known.values()):
        raise InvalidInputError(_NO_NAMES)
    delimiter, header = max(known, key=known.__getitem__)
    lines = tables[delimiter]
    for line in lines[header:]:
        if any(line[len(lines[header]) :]):
            raise InvalidInputError(f"{path} has more cells than headings in the row {line}")
    return Roster(lines, header, delimiter, "\r\n" if "\r\n" in text else "\n", encoding)


def _plain(text: str) -> str:
    """Return the letters and digits alone, without case or accents."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", text).casefold())


def _number(text: str) -> float:
    with suppress(ValueError):
        return float(text.replace(",", "."))
    return nan
