"""The lecture decks. The slow tests open the built site in a browser: run `make book` first."""

import re

import pytest
from playwright.sync_api import expect

from affine_sls_tools import sources
from typeset import assert_typeset, prose

ROOT = sources.root()
DECKS = [page for page in sources.pages() if page.startswith("book/slides/")]
TEACHING = (ROOT / "book/reference/teaching.md").read_text(encoding="utf-8")
SLIDE = re.compile(r"^(?:\((\S+)\)=\n)?##? .*?^:::\{notes\} (\d+) min$", re.MULTILINE | re.DOTALL)

# Shows each slide with all its steps. Goes by where things are drawn.
OVERFLOWS = """async () => {
    const faults = [];
    const canvas = Reveal.getSlidesElement().getBoundingClientRect();
    if (canvas.right > innerWidth || canvas.bottom > innerHeight) faults.push('the canvas');
    for (const [i, slide] of Reveal.getSlides().entries()) {
        Reveal.slide(i, 0, 99);
        if (slide.querySelector('.sls-live'))  // it draws itself once it has a size
            await new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)));
        const things = slide.querySelectorAll('h1, p, li, table, pre span, img, svg, mjx-math');
        for (const thing of things) {
            const box = thing.getBoundingClientRect();
            const frame = thing.parentElement.closest('li, .admonition, .answer, section');
            const right = Math.min(canvas.right, frame.getBoundingClientRect().right);
            if (box.width && (box.right > right + 1 || box.bottom > canvas.bottom + 1)) {
                faults.push(`${slide.id}: ${thing.localName}`);
                break;
            }
        }
    }
    return faults;
}"""


def source(deck):
    return (ROOT / f"{deck}.md").read_text(encoding="utf-8")


def slides(deck):
    """Return the label, which may be empty, and the minutes of each slide."""
    return [(label, int(minutes)) for label, minutes in SLIDE.findall(source(deck))]


def minutes_between(first, last):
    [deck] = [found for found in map(slides, DECKS) if first in dict(found)]
    labels, minutes = zip(*deck, strict=True)
    return sum(minutes[labels.index(first) : labels.index(last) + 1])


@pytest.mark.parametrize("deck", DECKS)
def test_a_deck_is_a_lecture_of_90_minutes(deck):
    text = source(deck)
    assert len(slides(deck)) == len(re.findall("^##? ", text, re.MULTILINE))
    assert sum(minutes for _, minutes in slides(deck)) == 90
    questions = [slide for slide in text.split("\n## ") if ":class: question" in slide]
    assert len(questions) in (2, 3)
    for question in questions:
        [letter] = re.findall(r"\{container\} answer\n\*\*([A-D])\.", question)
        assert f"{letter} is correct" in question.partition("{notes}")[2]
    assert deck.replace("book/", "../") in TEACHING


def test_the_two_lecture_route_has_the_minutes_of_its_slides():
    tables = re.findall(r"\| Minutes \|\n.*\n((?:\|.*\n)+)", TEACHING)
    assert len(tables) == 2
    for table in tables:
        stated, real = [], []
        for row in table.splitlines():
            labels = re.findall(r"\(#(slide-[\w-]+)\)", row)
            stated.append(int(row.split("|")[-2]))
            real.append(minutes_between(labels[0], labels[-1]))
        assert stated == real
        assert sum(real) == 90


def ready(page):
    page.wait_for_function("Reveal.isReady()")
    return page


def current(page):
    return page.evaluate("Reveal.getCurrentSlide().id")


@pytest.mark.slow
@pytest.mark.parametrize("deck", DECKS)
def test_every_slide_fits_and_is_typeset(deck, visit):
    page = ready(visit(f"{deck}.html"))
    assert page.evaluate("Reveal.getTotalSlides()") == len(slides(deck))
    for width, height in [(1920, 1080), (1024, 768)]:
        page.set_viewport_size({"width": width, "height": height})
        page.evaluate("Reveal.layout()")
        assert page.evaluate(OVERFLOWS) == []
    assert_typeset(page, ".reveal .slides")
    assert "**" not in prose(page, ".reveal .slides")


@pytest.mark.slow
@pytest.mark.parametrize("with_notes", [False, True])
def test_a_handout_has_a_page_a_slide_and_answers_only_with_notes(with_notes, visit):
    deck = "book/slides/1-mpc"
    query = "?print-pdf" + "&showNotes=separate-page" * with_notes
    page = ready(visit(f"{deck}.html{query}", width=1280))
    expect(page.locator(".pdf-page")).to_have_count(len(slides(deck)))
    expect(page.locator(".deck-links")).to_be_hidden()
    answers = source(deck).count("{container} answer")
    assert page.locator(".answer:visible").count() == answers * with_notes
    pages = re.findall(rb"/Type /Page\b", page.pdf(prefer_css_page_size=True))
    assert len(pages) == len(slides(deck)) * (1 + with_notes)


@pytest.mark.slow
def test_a_link_opens_its_slide_and_the_live_figures_can_be_used(visit):
    page = ready(visit("book/slides/1-mpc.html#slide-receding-horizon", width=1920))
    assert current(page) == "the-receding-horizon"
    slider = page.locator(".present input")
    slider.press("ArrowRight")
    assert (slider.input_value(), current(page)) == ("3", "the-receding-horizon")
    page.keyboard.press("PageDown")  # as a remote control does
    assert current(page) == "question-where-is-the-feedback"

    page.set_viewport_size({"width": 1920, "height": 1080})
    page.evaluate("location.hash = 'the-mpc-law-of-the-generator'")
    page.locator(".present .live-plane").click()
    plane, knob = (page.locator(part).bounding_box() for part in (".live-plane", ".live-knob"))
    for side, size in [("x", "width"), ("y", "height")]:
        middle = plane[side] + plane[size] / 2
        assert knob[side] + knob[size] / 2 == pytest.approx(middle, abs=5)


@pytest.mark.slow
def test_the_speaker_view_follows_the_slides_from_disk(site, browser):
    with browser.new_context(offline=True) as context:
        page = context.new_page()
        page.goto((ROOT / "_build/html/book/slides/6-paper.html").as_uri())
        with ready(page).expect_popup() as opened:
            page.keyboard.press("s")
        notes = opened.value.locator(".speaker-controls-notes .value")
        expect(notes).to_contain_text("1 min", timeout=30_000)
        page.keyboard.press("Space")
        expect(notes).to_contain_text("2 min", timeout=30_000)
