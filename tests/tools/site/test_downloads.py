"""What a reader takes from the built site: the wheel and the notebooks. Run `make book` first."""

import html
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path
from urllib.parse import urljoin
from urllib.request import urlopen

import nbformat
import pytest
from bs4 import BeautifulSoup

from affine_sls_tools import downloads, sources
from classroom import markdown_of, secret_lines, text_of

ROOT = sources.root()
SITE = ROOT / "_build" / "html"
GET_STARTED = "book/reference/get-started"
CHAPTERS = [f"book/{path.parent.name}/{name}" for name, path in sources.chapters().items()]
ASSIGNMENTS = [f"book/classroom/{name}" for name in sources.assignments()]


def fetch(address):
    with urlopen(address) as response:
        return response.read()


def page_at(address):
    return BeautifulSoup(fetch(address), "html.parser")


def follow(address, selector):
    """Return where the first such link on a page leads."""
    return urljoin(address, page_at(address).select_one(selector)["href"])


def download_of(page):
    return nbformat.read(SITE / "_sources" / f"{page}.ipynb", as_version=4)


def graded(notebook):
    return [(c.source, c.metadata.nbgrader) for c in notebook.cells if "nbgrader" in c.metadata]


def contents_of(wheel):
    with zipfile.ZipFile(wheel) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def run(command, folder, **variables):
    """Run a shell command away from the checkout, and return what it printed."""
    inherited = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    arguments, variables = ["bash", "-ec", command], inherited | variables
    done = subprocess.run(arguments, cwd=folder, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done.stdout


def test_get_started_names_this_wheel_and_fits_the_column():
    page = (ROOT / f"{GET_STARTED}.md").read_text("utf-8")
    assert set(re.findall(r"[\w.-]+\.whl", page)) == {downloads.wheel_name()}
    for block in re.findall(r"```\w+\n(.*?)```", page, re.DOTALL):
        assert max(map(len, block.splitlines())) < 76


def test_the_wheel_leaves_out_solutions_and_stray_files(tmp_path, monkeypatch):
    wanted = ["_config.yml", "_toc.yml", "book/index.ipynb", "book/references.bib"]
    unwanted = [
        "book/assignments/1-maps.ipynb",
        "book/assignments/notes.md",
        "book/1-maps-Copy1.ipynb",
        "book/.ipynb_checkpoints/index-checkpoint.md",
        "book/__pycache__/conftest.pyc",
        "book/results/simulation/record.yaml",
    ]
    for name in wanted + unwanted:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("root: book/index")
    monkeypatch.setattr(sources, "root", lambda: tmp_path)
    files = contents_of(downloads.write_wheel(tmp_path / "out"))
    assert sorted(name.partition("_sources/")[2] for name in files if "_sources/" in name) == wanted
    assert not [name for name in files if "__pycache__" in name]
    assert not [name for name, content in files.items() if str(ROOT).encode() in content]


@pytest.mark.slow
def test_an_installed_wheel_makes_the_same_wheel_and_no_course(tmp_path):
    first = downloads.write_wheel(tmp_path / "first")
    python = f"'{sys.executable}'"
    run(f"{python} -m pip install --no-deps --no-compile --target installed '{first}'", tmp_path)
    script = (
        "from pathlib import Path; from affine_sls_tools import downloads, main, sources;"
        "assert 'installed' in sources.root().parts;"
        "downloads.write_wheel(Path('second'));"
        "assert main.main(['course', 'course']) == 2"
    )
    printed = run(f'{python} -c "{script}" 2>&1', tmp_path, PYTHONPATH=str(tmp_path / "installed"))
    assert contents_of(tmp_path / "second" / first.name) == contents_of(first)
    assert "has no instructor versions" in printed
    assert not (tmp_path / "course").exists()


def test_the_download_of_a_removed_page_does_not_stop_a_build(tmp_path):
    (tmp_path / "page.ipynb").write_text("from an earlier build")
    downloads.write(tmp_path, tmp_path / "absent", repository="")
    assert (tmp_path / "page.ipynb").read_text() == "from an earlier build"


@pytest.mark.slow
@pytest.mark.parametrize("page", CHAPTERS + ASSIGNMENTS)
def test_a_download_is_plain_markdown_and_says_how_to_install(page, site):
    notebook = download_of(page)
    nbformat.validate(notebook)
    assert notebook.cells[0].source.startswith("**Install first.**")
    markup = (
        r"^:::|^```\{|^:\w+:|^: |^\([\w-]+\)=|\{(?:cite|py|ref|doc|numref|eq)[\w:]*\}`|\]\((?!http)"
    )
    without_code = re.sub(r"(?ms)^(`+)python$.*?^\1$", "", markdown_of(notebook))
    prose = re.sub(r"(?s)\$\$.*?\$\$|\$.*?\$", "a formula", without_code)
    assert not re.findall(f".*(?:{markup}).*", prose, re.MULTILINE)
    assert graded(notebook) == graded(nbformat.read(ROOT / f"{page}.ipynb", as_version=4))


@pytest.mark.slow
@pytest.mark.parametrize("page", CHAPTERS)
def test_a_download_has_the_numbers_and_the_folded_solutions_of_its_page(page, site):
    article = page_at(f"{site}{page}.html").select_one("article")
    for code in article.select(".cell_input"):
        code.decompose()
    notebook = download_of(page)
    text = markdown_of(notebook)

    chapter = re.match(r"\d+\. ", article.h1.get_text())[0]
    assert re.search("(?m)^# .*", text)[0].startswith(f"# {chapter}")
    # Captions, titles and references, all in their order. The site's solutions have no number.
    for kind in ("Figure", "Exercise"):
        numbered = rf"(?<!Solution to ){kind}\s+(\d+\.\d+)"
        assert re.findall(numbered, text) == re.findall(numbered, article.get_text())
    assert f"### Exercise {chapter.strip()}3" in text or page.endswith("overview")

    headings = [c for c in notebook.cells if c.metadata.get("jp-MarkdownHeadingCollapsed")]
    assert len(headings) + text.count("<summary><b>Solution") == len(article.select(".solution"))


def readable_files():
    """Yield the name and the bytes of each file of the site, and of each inside its wheel."""
    for path in filter(Path.is_file, SITE.rglob("*")):
        yield path.relative_to(SITE), path.read_bytes()
    (wheel,) = SITE.rglob("*.whl")
    for name, content in contents_of(wheel).items():
        yield Path(wheel.name, name), content


@pytest.mark.slow
def test_no_solution_or_hidden_test_is_in_the_site_or_its_wheel(site):
    secrets = set().union(*map(secret_lines, sources.assignments().values()))
    assert secrets
    for path, content in readable_files():
        text = ""
        if path.suffix == ".ipynb":
            text = text_of(nbformat.reads(content.decode(), as_version=4))
        elif path.suffix == ".html" or path.name == "searchindex.js":
            text = html.unescape(re.sub("<[^>]*>", "", content.decode()))
        elif path.suffix in (".md", ".txt", ".py"):
            text = content.decode()
        assert "assignments" not in path.parts
        assert not [line for line in secrets if line in text], path


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it types the commands for Linux and macOS")
def test_a_new_reader_follows_get_started(site, tmp_path):
    address = follow(f"{site}book/index.html", 'a[href$="get-started.html"]')
    chapter = follow(address, 'article a[href$="simulation.html"]')
    for link in (follow(address, 'a[href$=".whl"]'), follow(chapter, 'a[href$=".ipynb"]')):
        (tmp_path / Path(link).name).write_bytes(fetch(link))
    page = page_at(address)
    install, lab, rerun = [code.get_text().strip() for code in page.select(".highlight-bash pre")]
    first_lines = page.select_one(".highlight-python pre").get_text()

    # The pins keep a new release elsewhere from failing this test. `python3` is the one under test.
    shutil.copy(ROOT / "constraints.txt", tmp_path)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    run(f"{install} -c constraints.txt --no-compile", tmp_path, PATH=path)
    activate = install.splitlines()[1]

    def typed(command):
        return run(f"{activate}\n{command}", tmp_path, JUPYTER_PREFER_ENV_PATH="1")

    assert str(tmp_path) in typed("python -c 'import affine_sls; print(affine_sls.__file__)'")

    # In place of a window and "Run All Cells": JupyterLab is there, and its kernel runs the file.
    typed(f"{lab} --version")
    name = lab.split()[-1]
    typed(f"jupyter execute --inplace {name}")
    cells = nbformat.read(tmp_path / name, as_version=4).cells
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)

    (tmp_path / "first.py").write_text(first_lines, encoding="utf-8")
    assert typed("python first.py") == first_lines.rpartition("# ")[2]

    typed(rerun)
    assert (tmp_path / "results/simulation/closed-loop.pdf").is_file()
