"""Downloads as the learning platforms lay them out."""

from zipfile import ZIP_DEFLATED, ZipFile

INDEX = """\
---
submission_42:
  :submitters:
  - :name: Ana Núñez
    :sid: '00123'
    :email: ana@example.org
  :created_at: 2027-01-15 09:30:00.861687000 -08:00
  :score: 0.0
submission_43:
  :submitters:
  - :name: Bo Li
    :sid:
    :email: bo@example.org
  - :name: Cy Doe
    :sid: '456'
    :email: cy@example.org
  :created_at: 2027-01-16 20:00:00.000000000 Z
  :history: []
"""

# For each layout, the entries of the download and where each must end up under submitted/.
LAYOUTS = {
    "Moodle": {
        "Ana_4711_assignsubmission_file/1-maps.ipynb": "Ana (4711)/1-maps/1-maps.ipynb",
        "Bø_4712_assignsubmission_file/old/a.ipynb": "Bø (4712)/1-maps/old/a.ipynb",
        "Bø_4712_assignsubmission_onlinetext/onlinetext.html": "Bø (4712)/1-maps/onlinetext.html",
    },
    "Moodle before 4.1, packed again": {
        "week/Ana_4711_assignsubmission_file_/1-maps.ipynb": "Ana (4711)/1-maps/1-maps.ipynb",
    },
    "Moodle without folders": {
        "Ana_4711_assignsubmission_file_my_1_2.ipynb": "Ana (4711)/1-maps/my_1_2.ipynb",
    },
    "Canvas": {
        "núñezana_1001_5001_1-maps.ipynb": "núñezana (1001)/1-maps/1-maps.ipynb",
        "libo_LATE_1002_5002_1_2_maps-1.ipynb": "libo (1002)/1-maps/1_2_maps-1.ipynb",
        "doecy_1003_text.html": "doecy (1003)/1-maps/text.html",
    },
    "Canvas, anonymous": {
        "anon_Xy3Zq_5001_a.ipynb": "anon_Xy3Zq/1-maps/a.ipynb",
        "LATE_anon_ab12C_5002_a.ipynb": "anon_ab12C/1-maps/a.ipynb",
    },
    "Gradescope": {
        "assignment_7_export/submission_42/1-maps.ipynb": "Ana Núñez (00123)/1-maps/1-maps.ipynb",
        "assignment_7_export/submission_43/a.ipynb": "Bo Li (bo@example.org)/1-maps/a.ipynb",
    },
}


def zipped(path, entries):
    with ZipFile(path, "w", ZIP_DEFLATED) as archive:
        for name, content in entries.items():
            archive.writestr(name, content)
    return path


def download(layout, folder):
    """Write the layout's download. Each file holds its entry's name."""
    entries = {name: name for name in LAYOUTS[layout]}
    if layout == "Gradescope":
        entries["assignment_7_export/submission_metadata.yml"] = INDEX
    return zipped(folder / "download.zip", entries)
