"""The built site, in a real browser. Run `make book` first."""

import html
import os
import re
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urldefrag, urljoin

import nbformat
import pytest
import yaml
from nbclient import NotebookClient
from playwright.sync_api import expect, sync_playwright

from affine_sls.cli import sources
from classroom import secret_lines

pytestmark = pytest.mark.slow

ROOT = sources.root()
SITE = ROOT / "_build" / "html"
CONTENTS = yaml.safe_load((ROOT / "_toc.yml").read_text())
PAGES = [CONTENTS["root"], *(c["file"] for part in CONTENTS["parts"] for c in part["chapters"])]
WITH_SLIDERS = [
    f"book/{path.parent.name}/{name}"
    for name, path in sources.chapters().items()
    if "slider(" in path.read_text(encoding="utf-8")
]


def need(present, reason):
    if not present:
        (pytest.fail if os.environ.get("REQUIRE_BROWSER") else pytest.skip)(reason)


class Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def site():
    need((SITE / "index.html").exists(), "the site is not built; run `make book`")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Quiet, directory=SITE)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.fixture(scope="module")
def browser():
    names = ["google-chrome", "chromium", "chromium-browser"]
    program = next(filter(None, map(shutil.which, names)), None)
    need(program, "there is no Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-quic"])


@pytest.fixture
def visit(site, browser):
    """Open pages at phone width. An outside request, a missing file or a script error fails."""
    page, faults = browser.new_page(viewport={"width": 390, "height": 900}), []

    def refuse(route):
        faults.append(f"outside request: {route.request.url}")
        route.abort()

    page.route(lambda url: not url.startswith(site), refuse)
    page.on("pageerror", lambda error: faults.append(f"script error: {error}"))
    page.on("response", lambda r: r.status >= 400 and faults.append(f"{r.status}: {r.url}"))

    def go(address):
        page.goto(site + address)
        page.evaluate("window.MathJax?.startup?.promise")
        return page

    yield go
    page.close()
    assert faults == []


@pytest.mark.parametrize("name", [*PAGES, "genindex", "search"])
def test_page(name, visit, site):
    page = visit(f"{name}.html")
    page.evaluate("""() => {
        for (const e of document.querySelectorAll('.toggle-hidden'))
            e.classList.remove('toggle-hidden');
        document.querySelectorAll('article details').forEach(e => e.open = true);
    }""")
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert page.locator(".math:not(:has(mjx-container)), mjx-merror").count() == 0
    assert page.locator('mjx-container [style*="color: red"]').count() == 0
    prose = page.evaluate("""() => {
        const copy = (document.querySelector('article') ?? document.body).cloneNode(true);
        copy.querySelectorAll('pre, code, script, mjx-container').forEach(e => e.remove());
        return copy.textContent;
    }""")
    assert not re.findall(r".{0,30}(?:\$|\\[a-z]{3}|:::|\{[\w:-]+\}`).{0,30}", prose)

    for figure in page.locator(".cell_output img, .sls-slider > div").all():
        alt = figure.get_attribute("alt") or figure.get_attribute("aria-label") or ""
        assert len(alt.split()) >= 5, f"a figure's alt text is {alt!r}"

    links = page.eval_on_selector_all("a[href]", "all => all.map(a => a.getAttribute('href'))")
    for address, anchor in {urldefrag(urljoin(page.url, link)) for link in links}:
        if address.startswith(site):
            target = SITE / unquote(address.removeprefix(site))
            assert target.is_file(), f"dead link to {address}"
            assert not anchor or f'id="{anchor}"' in target.read_text("utf-8"), (
                f"{address}#{anchor}"
            )
    assert (SITE / f"{name}.html").stat().st_size < 1_000_000


def test_three_pages_have_sliders():
    assert len(WITH_SLIDERS) >= 3


@pytest.mark.parametrize("name", WITH_SLIDERS)
def test_each_slider_changes_its_figure(name, visit):
    page = visit(f"{name}.html")
    page.wait_for_selector(".slider-rail-touch-rect")
    for chart in page.locator(".js-plotly-plot").all():
        for rail in chart.locator(".slider-rail-touch-rect").all():
            rail.scroll_into_view_if_needed()
            box, pictures = rail.bounding_box(), []
            for x in (box["x"] + 3, box["x"] + box["width"] - 3):
                page.mouse.click(x, box["y"] + 10, delay=50)
                page.wait_for_timeout(300)
                pictures.append(chart.locator(".cartesianlayer").first.inner_html())
            drawn = [re.findall(r' (?:d|xlink:href|href)="([^"]+)"', svg) for svg in pictures]
            assert drawn[0] != drawn[1]


def test_a_solution_unfolds(visit):
    solution = visit("book/paper/simulation.html").locator(".solution").nth(1)
    assert solution.bounding_box()["height"] < 100
    solution.locator(".toggle-button").first.click()
    expect(solution.locator(".cell_output")).to_be_visible()
    assert solution.bounding_box()["height"] > 200


def test_search_finds_the_chapter_on_hankel_matrices(visit):
    page = visit("search.html?q=Hankel")
    expect(page.locator('#search-results a[href*="fundamental-lemma"]').first).to_be_visible()
    page.wait_for_load_state("networkidle")


def test_without_an_address_there_are_no_launch_buttons(site):
    page = (SITE / "book/paper/simulation.html").read_text("utf-8")
    assert "colab" not in page.lower() and "mybinder" not in page


@pytest.mark.parametrize("name", sources.chapters())
def test_a_download_is_plain_markdown(name, site):
    notebook = nbformat.read(next((SITE / "_sources").rglob(f"{name}.ipynb")), as_version=4)
    nbformat.validate(notebook)
    text = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    markup = (
        r"^:::|^```\{|^:\w+:|^\([\w-]+\)=|\{(?:cite|py|ref|doc|numref|eq)[\w:]*\}`|\]\((?!http)"
    )
    without_code = re.sub(r"^```python$.*?^```$", "", text, flags=re.DOTALL | re.MULTILINE)
    prose = re.sub(r"\$\$.*?\$\$|\$.*?\$", "", without_code, flags=re.DOTALL)
    assert not re.findall(f".*(?:{markup}).*", prose, re.MULTILINE)
    assert "**Exercise 3" in text


def test_a_download_runs_alone(site, tmp_path):
    download = Path(shutil.copy(SITE / "_sources/book/paper/simulation.ipynb", tmp_path))
    notebook = NotebookClient(nbformat.read(download, as_version=4)).execute(cwd=tmp_path)
    kinds = {
        k for cell in notebook.cells for o in cell.get("outputs", []) for k in o.get("data", {})
    }
    assert {"image/png", "application/vnd.plotly.v1+json"} <= kinds


def test_no_solution_or_hidden_test_is_in_the_site(site):
    secrets = set().union(*map(secret_lines, sources.assignments().values()))
    for path in SITE.rglob("*"):
        text = ""
        if path.suffix == ".ipynb":
            text = "\n".join(cell.source for cell in nbformat.read(path, as_version=4).cells)
        elif path.suffix in (".html", ".md", ".txt") or path.name == "searchindex.js":
            text = html.unescape(re.sub("<[^>]*>", "", path.read_text("utf-8")))
        assert "assignments" not in path.parts
        assert not [line for line in secrets if line in text], path
