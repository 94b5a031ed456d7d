"""The built site, in a real browser. Run `make book` first."""

import re
from itertools import pairwise
from urllib.parse import unquote, urldefrag, urljoin

import nbformat
import pytest
from bs4 import BeautifulSoup
from playwright.sync_api import expect

from affine_sls_tools import sources
from classroom import text_of
from typeset import RAW_MARKUP, assert_typeset, prose

pytestmark = pytest.mark.slow

ROOT = sources.root()
SITE = ROOT / "_build" / "html"
PAGES = [page for page in sources.pages() if "/slides/" not in page]
NUMBERED = sources.pages(numbered=True)
WITH_SLIDERS = [
    f"book/{path.parent.name}/{name}"
    for name, path in sources.chapters().items()
    if "slider(" in path.read_text(encoding="utf-8")
]
COUNTS = {"Definition": 3, "Remark": 2, "Theorem": 2, "Lemma": 2, "Corollary": 3}
STATEMENTS = [f"{kind} {i + 1}" for kind, count in COUNTS.items() for i in range(count)]

UNFOLD_TEXT = """document.querySelectorAll('.toggle-hidden')
    .forEach(e => e.classList.remove('toggle-hidden'))"""
UNFOLD_CODE = "document.querySelectorAll('article details').forEach(e => e.open = true)"
SETTLE = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"

# Goes by where things are drawn, and trusts none of the site's own classes.
OUT_OF_REACH = """() => {
    const faults = [];
    const clips = e => getComputedStyle(e).overflowX !== 'visible';
    const scrolls = e => ['auto', 'scroll'].includes(getComputedStyle(e).overflowX);
    for (const thing of document.querySelectorAll('article :is(mjx-math, table)')) {
        const windows = [];
        for (let e = thing.parentElement; e; e = e.parentElement) if (clips(e)) windows.push(e);
        const edges = side => windows.map(e => e.getBoundingClientRect()[side]);
        const box = () => thing.getBoundingClientRect();
        const leftShows = () => box().left > Math.max(0, ...edges('left')) - 2;
        const rightShows = () => box().right < Math.min(innerWidth, ...edges('right')) + 2;
        const name = thing.parentElement.textContent.slice(0, 50);
        if (!leftShows()) faults.push(`starts out of view: ${name}`);
        if (rightShows()) continue;
        const scrollers = windows.filter(e => scrolls(e) && e.scrollWidth > e.clientWidth);
        if (!scrollers.some(e => getComputedStyle(e).maskImage !== 'none'))
            faults.push(`no cue: ${name}`);
        scrollers.forEach(e => e.scrollLeft = e.scrollWidth);
        if (!rightShows()) faults.push(`cannot be scrolled to its end: ${name}`);
        scrollers.forEach(e => e.scrollLeft = 0);
    }
    return faults;
}"""
TOO_WIDE = "all => all.filter(e => e.scrollWidth > e.clientWidth + 1).map(e => e.textContent)"
# Whether such a box widens the page depends on the fonts, so it is looked for directly.
WIDER_THAN_PARENT = """all => all
    .filter(e => e.offsetWidth > e.parentElement.offsetWidth + 1).map(e => e.textContent)"""
LINES = "e => e.offsetHeight / parseFloat(getComputedStyle(e).lineHeight)"


@pytest.mark.parametrize("name", [*PAGES, "genindex", "search"])
def test_page(name, visit, site):
    page = visit(f"{name}.html")
    page.add_style_tag(content="* { transition: none !important }")  # or widths would still move
    page.evaluate(UNFOLD_TEXT)
    if name in [PAGES[0], *NUMBERED]:
        assert not re.findall("^holds: .*", page.inner_text("body"), re.MULTILINE)

    page.evaluate(UNFOLD_CODE)
    page.evaluate(SETTLE)
    assert page.eval_on_selector_all("mjx-assistive-mml", WIDER_THAN_PARENT) == []
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert page.evaluate(OUT_OF_REACH) == []
    assert page.locator("h1:visible").first.evaluate(LINES) < 3.5
    assert_typeset(page, "article")

    page.set_viewport_size({"width": 1280, "height": 800})
    page.evaluate(SETTLE)
    assert page.eval_on_selector_all("article :is(pre, div.math)", TOO_WIDE) == []
    assert page.locator(".too-wide").count() == 0  # such a box could cut off a superscript

    for alt in page.eval_on_selector_all(".cell_output img", "all => all.map(e => e.alt)"):
        assert len(alt.split()) >= 5, f"a figure's alt text is {alt!r}"
    assert_links_lead_somewhere(page, site)
    assert (SITE / f"{name}.html").stat().st_size < 500_000


def assert_links_lead_somewhere(page, site):
    links = page.eval_on_selector_all("a[href]", "all => all.map(a => a.getAttribute('href'))")
    for address, anchor in {urldefrag(urljoin(page.url, link)) for link in links}:
        if address.startswith(site):
            target = SITE / unquote(address.removeprefix(site))
            assert target.is_file(), f"dead link to {address}"
            assert not anchor or f'id="{anchor}"' in target.read_text("utf-8"), (address, anchor)


@pytest.mark.parametrize("name", WITH_SLIDERS)
def test_sliders_move_their_figure_and_not_each_other(name, visit):
    assert len(WITH_SLIDERS) >= 3
    page = visit(f"{name}.html", width=1280)
    for figure in page.locator(".sls-slider").all():
        assert figure.bounding_box()["height"] < 700  # the rest of 800 is for the site's header
        picture = figure.locator("img")
        sliders = figure.get_by_role("slider").all()
        seen = set()
        for slider in sliders:
            slider.press("Home")
        for slider in sliders:
            expect(slider).to_have_accessible_name(re.compile(r"\w"))
            for _ in range(int(slider.get_attribute("max"))):
                seen.add(picture.get_attribute("src"))
                slider.press("ArrowRight")
                # A frame's file is named after its contents.
                assert picture.get_attribute("src") not in seen
        assert all(slider.input_value() == slider.get_attribute("max") for slider in sliders)
        assert picture.evaluate("e => e.decode().then(() => e.naturalWidth)") > 0


def test_an_equation_and_its_mentions_link_to_it(visit):
    page = visit("book/paper/affine-maps.html")
    expect(page.locator('#eq-10 a[href="#eq-10"]')).to_have_text("(10)")
    unlinked = prose(page, "article", without="a, summary, .admonition-title")
    assert not re.findall(r".{0,30} \(1?\d\)", unlinked)


def parsed(path):
    return BeautifulSoup(path.read_text("utf-8"), "html.parser")


@pytest.mark.parametrize("name", PAGES)
def test_equations_have_the_same_numbers_everywhere(name, site):
    page = parsed(path := SITE / f"{name}.html")
    beside = {row["id"]: row.a.text for row in page.select(".numbered-equation[id^=equation-]")}
    # Elsewhere they would be (1), (2) and so on, which in this book are the paper's.
    assert name in NUMBERED or not beside
    for link in page.select('article a[href*="#equation-"]'):
        file, anchor = urldefrag(link["href"])
        target = parsed(path.parent / file) if file else page
        assert link.text == target.find(id=anchor).a.text
    download = SITE / f"_sources/{name}.ipynb"
    if download.exists():
        text = text_of(nbformat.read(download, as_version=4))
        assert [f"({n})" for n in re.findall(r"\\tag\{(\d+\.\d+)\}", text)] == [*beside.values()]


@pytest.mark.parametrize("width", [390, 1280])
def test_both_theorems_and_the_figure_are_one_click_from_the_first_screen(width, visit):
    page = visit("book/index.html", width=width)
    line = page.locator("article h1 + p")
    expect(line).to_contain_text("System Level Synthesis for Affine Control Policies")
    expect(line).to_be_in_viewport(ratio=1)
    line.get_by_role("link", name="the paper in ten minutes").click()
    for name in ("Theorem 1", "Theorem 2"):
        expect(page.locator(".statement > .admonition-title", has_text=name)).to_be_visible()
    expect(page.locator("#fig-overview img")).to_be_visible()


@pytest.mark.parametrize("width", [390, 1280])
def test_no_heading_outweighs_the_one_above_it(width, visit):
    page = visit("book/paper/affine-maps.html", width=width)
    font = "e => ['fontSize', 'fontWeight'].map(key => parseFloat(getComputedStyle(e)[key]))"
    fonts = [page.locator(f"article {tag}").first.evaluate(font) for tag in ("h1", "h2", "h3", "p")]
    for (size, weight), (lower_size, lower_weight) in pairwise(fonts):
        assert size > lower_size and weight >= lower_weight


def test_the_dark_theme_prints_black_on_white(visit):
    page = visit("book/paper/overview.html", width=1280)
    page.add_style_tag(content="* { transition: none !important }")
    page.evaluate("document.documentElement.dataset.theme = 'dark'")
    page.emulate_media(media="print")
    styles = """all => [...new Set(all.map(e => getComputedStyle(e))
        .map(style => `${style.color} on ${style.backgroundColor}, filter ${style.filter}`))]"""
    printed = page.eval_on_selector_all("body, article :is(h2, p, pre span, img)", styles)
    assert printed == ["rgb(0, 0, 0) on rgba(0, 0, 0, 0), filter none"]


def test_a_check_unfolds(visit):
    check = visit("book/paper/affine-maps.html").locator("details.check").first
    assert check.inner_text().startswith("Checked: ")
    assert check.bounding_box()["height"] < 30  # one line
    check.locator("summary").click()
    expect(check.locator(".cell_output")).to_contain_text("holds: ", use_inner_text=True)


def test_the_checks_of_an_assignment_fold_and_claim_nothing(visit):
    page = visit("book/classroom/1-maps.html")
    check = page.locator("details.quiet", has_text="Check: Task 1")
    assert check.bounding_box()["height"] < 60
    assert page.locator("details.check").count() == 0  # those have a tick
    check.locator("summary").click()
    expect(check).to_contain_text('with advice("Task 1"', use_inner_text=True)


def test_any_part_of_its_title_bar_unfolds_a_solution(visit):
    solution = visit("book/paper/affine-maps.html").locator(".solution").first
    bar = solution.locator(".admonition-title")
    for x in range(10, int(bar.bounding_box()["width"]), 55):
        for opens in (True, False):
            bar.click(position={"x": x, "y": 15})
            assert ("toggle-hidden" not in solution.get_attribute("class")) == opens


@pytest.mark.parametrize("link", ['a[href="#eq-10"]', 'a[href$="problem.html#eq-1"]'])
@pytest.mark.parametrize("width", [320, 1280])  # at 320, many equations get a cue below them
def test_back_returns_to_where_the_reader_was(link, width, visit):
    page = visit("book/paper/affine-maps.html#definition-1", width=width)
    page.locator("details.check summary").first.click()
    followed = page.locator(f"article {link}:visible").last
    followed.evaluate("e => e.scrollIntoView({block: 'center', behavior: 'instant'})")
    height = followed.bounding_box()["y"]
    followed.click()
    page.wait_for_url(re.compile(r"#eq-\d+$"))
    page.evaluate("MathJax.startup.promise")
    expect(page.locator(":target")).to_be_in_viewport()
    page.go_back()
    page.evaluate("MathJax.startup.promise")
    expect(followed).to_be_in_viewport(timeout=20_000)
    page.wait_for_timeout(500)  # in case a script still moves the page
    assert followed.bounding_box()["y"] == pytest.approx(height, abs=5)


def search(page, site, words):
    page.goto(f"{site}search.html?q={words}")
    expect(page.locator("#search-results")).to_contain_text("Search finished", timeout=20_000)
    return page.locator("#search-results li a")


@pytest.mark.parametrize("from_disk", [False, True])
def test_search_gives_a_statement_first(from_disk, site, browser):
    address = f"{SITE.as_uri()}/" if from_disk else site
    with browser.new_page(viewport={"width": 390, "height": 800}) as page:
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        for name in STATEMENTS:
            first = search(page, address, name).first
            assert first.get_attribute("href").endswith("#" + name.lower().replace(" ", "-"))
        first.click()
        page.wait_for_url(re.compile("#"))
        page.evaluate("MathJax.startup.promise")
        page.wait_for_timeout(1000)  # in case the page still moves
        title = page.locator(".statement:target > .admonition-title")
        expect(title).to_contain_text(name)
        expect(title).to_be_in_viewport()
    assert errors == []


def test_search_finds_a_term_in_the_glossary_and_in_its_chapter(visit, site):
    page = visit("search.html")
    found = search(page, site, "Hankel matrix").evaluate_all("all => all.map(a => a.href)")
    assert any(link.endswith("glossary.html#term-Hankel-matrix") for link in found[:2])
    assert any("fundamental-lemma" in link for link in found)
    assert not re.findall(rf"{RAW_MARKUP}|undefined", page.inner_text("#search-results"))


def test_the_reference_shows_no_private_argument(site):
    arguments = parsed(SITE / "book/reference/api.html").select(".sig-param .n")
    names = {argument.text for argument in arguments}
    assert "u_init" in names and not any(name.startswith("_") for name in names)


def test_without_an_address_there_are_no_launch_buttons(site):
    page = (SITE / "book/paper/simulation.html").read_text("utf-8")
    assert "colab" not in page.lower() and "mybinder" not in page
