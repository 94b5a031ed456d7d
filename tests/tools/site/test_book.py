"""`affine-sls book`, on a copy of the book cut down to one page."""

import re
import shutil
import subprocess
import sys

import nbformat
import pytest
import yaml
from pypdf import PdfReader

from affine_sls_tools import site, sources
from affine_sls_tools.main import main
from classroom import text_of

ADDRESS = "https://github.com/OWNER/NAME"
SOURCE_OF = "```{source-of} affine_sls.closed_loop_response affine_sls.simulate\n```"


@pytest.fixture
def small(tmp_path, monkeypatch):
    root, source = sources.root(), tmp_path / "source"
    for name in ("book/_static", "book/_templates"):
        shutil.copytree(root / name, source / name)
    for name in ("_config.yml", "book/references.bib"):
        shutil.copy(root / name, source / name)
    (source / "_toc.yml").write_text("format: jb-book\nroot: book/page\n")
    cells = [nbformat.v4.new_markdown_cell("# Page\n\n$\\boldsymbol{\\Phi}$")]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    page = nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})
    nbformat.write(page, source / "book/page.ipynb")
    monkeypatch.setattr(sources, "root", lambda: source)
    monkeypatch.chdir(tmp_path)
    return tmp_path / "_build"


def add_text(text, new_cell=nbformat.v4.new_markdown_cell):
    path = sources.root() / "book/page.ipynb"
    page = nbformat.read(path, as_version=4)
    page.cells.append(new_cell(text))
    nbformat.write(page, path)


def add_pages(pages, **more_parts):
    """Give the book its real shape: an unnumbered part, then `pages` and the notebook, numbered."""
    root, parts = sources.root(), []
    (root / "book/reference").mkdir()
    (root / "book/index.md").write_text("# Book")
    for caption, texts in {"Start": {"start": "# Start"}, "Chapters": pages, **more_parts}.items():
        for name, text in texts.items():
            (root / f"book/{name}.md").write_text(text)
        parts.append({"caption": caption, "chapters": [{"file": f"book/{name}"} for name in texts]})
    parts[1]["chapters"].append({"file": "book/page"})
    parts[1]["numbered"] = 1
    contents = {"format": "jb-book", "root": "book/index", "parts": parts}
    (root / "_toc.yml").write_text(yaml.safe_dump(contents))


@pytest.mark.slow
@pytest.mark.parametrize("flags", [["--repository", f"{ADDRESS}.git"], []])
def test_a_page_shows_source_and_an_address_brings_buttons_and_an_install_cell(flags, small):
    add_text(SOURCE_OF)
    if not flags:
        config = sources.root() / "_config.yml"
        config.write_text(config.read_text().replace('&repository ""', f'&repository "{ADDRESS}"'))
    assert main(["book", *flags]) == 0
    html = (small / "html/book/page.html").read_text("utf-8")
    assert '<span class="nf">closed_loop_response</span>' in html
    assert '<span class="nf">simulate</span>' in html
    download = text_of(nbformat.read(small / "html/_sources/book/page.ipynb", as_version=4))
    assert "\n````python\ndef closed_loop_response(" in download

    assert "colab.research.google.com/github/OWNER/NAME/blob/notebooks/book/page.ipynb" in html
    assert "mybinder.org/v2/gh/OWNER/NAME/notebooks?urlpath=lab/tree/book/page.ipynb" in html
    assert f'%pip install --quiet "git+{ADDRESS}"' in download
    assert (small / "html/_sources/requirements.txt").read_text() == f"git+{ADDRESS}\n"
    assert (small / "html/_sources/runtime.txt").read_text() == "python-3.13\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[lost](#nowhere)", "nowhere"),
        ("```{source-of} absent.f\n```", "{source-of} cannot show absent.f"),
    ],
)
def test_a_warning_or_an_unknown_function_fails_the_build(text, message, small, capfd):
    add_text(text)
    assert main(["book"]) == 1
    assert message in capfd.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "holds another site"),
        (["--repository", f'{ADDRESS}"; rm x'], "must have the form"),
        (["--pdf"], "apt install texlive-xetex"),
    ],
)
def test_a_refused_build_overwrites_nothing(flags, message, small, monkeypatch, capsys):
    monkeypatch.setattr(site, "which", lambda program: None)
    (small / "html").mkdir(parents=True)
    (small / "html/index.html").write_text("mine")
    assert main(["book", *flags]) == 2
    assert message in capsys.readouterr().err
    assert (small / "html/index.html").read_text() == "mine"


@pytest.mark.slow
def test_jupyter_book_alone_runs_an_unchanged_chapter_again(small):
    add_text("print(open('library.txt').read())", nbformat.v4.new_code_cell)
    build = [sys.executable, "-c", "from jupyter_book.cli.main import main; main()", "build", "."]
    for result in ("the old result", "the new result"):
        (sources.root() / "book/library.txt").write_text(result)
        subprocess.run(build, cwd=sources.root(), check=True)
        assert result in (sources.root() / "_build/html/book/page.html").read_text("utf-8")


@pytest.mark.slow
def test_the_tex_for_the_pdf(small, monkeypatch):
    monkeypatch.setattr(site, "which", lambda program: program)
    monkeypatch.setattr(site, "typeset", lambda pdf: True)
    tools = "# Tools\n\n(flags)=\n## Flags\n\nOmitted.\n\n```{py:function} run()\n```"
    add_pages({"reference/glossary": "# Glossary\n\nIncluded."}, Tools={"reference/tools": tools})
    add_text("[Page](reference/tools.md), [section](#flags), {py:func}`run`.")
    add_text("[Terms](reference/glossary.md)")
    add_text(SOURCE_OF)
    add_text(":::{admonition} Fact\n:name: fact\n\nSee [here](#fact).\n:::")
    add_text("# Check: 100% of it.\nprint('verdict')", nbformat.v4.new_code_cell)
    assert main(["book", "--pdf"]) == 0
    text = (small / "latex/affine-sls.tex").read_text("utf-8")

    # The tools and their part are left out, and links to them keep their text.
    assert "Included." in text and r"\hyperref[\detokenize{book/reference/glossary::doc}]" in text
    assert "Omitted." not in text and "reference/tools" not in text
    assert re.search(r"\{Page\}+, .*\{section\}+, .*\{run\(\)\}", text)
    assert re.findall(r"\\part\{(.*)\}", text) == ["Start", "Chapters"]

    # Source is highlighted, a check is one line, and a box has a label.
    assert r"\PYG{n+nf}{simulate}" in text
    assert r"\DUrole{checked}{Checked: 100\% of it.}" in text and "verdict" not in text
    assert r"\hyperref[\detokenize{book/page:fact}]" in text
    assert r"\label{\detokenize{book/page:fact}}" in text


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("xelatex"), reason="there is no TeX")
def test_the_pdf_has_the_sites_equation_numbers_and_bold_maps_and_nothing_sticks_out(small):
    listing = "```python\n" + "x = 1\n" * 15 + "```\n\n"
    for lines in range(1, 9):  # so that the boxes meet the foot of a page at different heights
        paragraphs = "A line.\n\n" * lines
        add_text(f"````{{note}}\n{paragraphs}{listing}{paragraphs}{listing}The end.\n````")
    for name in ["--font-size", "test_an_unknown_load_leaves_no_error"]:
        add_text(f"| Name | Meaning |\n|---|---|\n| `{name}` | {'Many words. ' * 40} |")
    # In chapter 2, one of the paper's equations stands between two of the book's own.
    add_pages({"first": "# First\n\n$$\na = 1\n$$ (eq-a)\n\nSee {eq}`eq-c`."})
    add_text("## One\n\n$$\nb = 2\n$$ (eq-b)\n\n$$\nn = 0\n$$")
    add_text("(eq-6)=\n\\begin{equation*}\np = 6 \\tag{6}\n\\end{equation*}")
    add_text("## Two\n\n:::{note}\n$$\nc = 3\n$$ (eq-c)\n:::")
    add_text("See {eq}`eq-b`, (6), {eq}`eq-c`.")
    assert main(["book", "--pdf"]) == 0

    text = "".join(page.extract_text() for page in PdfReader(small / "latex/affine-sls.pdf").pages)
    assert re.findall(r"\(([\d.]+)\)", text) == ["1.1", "2.2", *["2.1", "6", "2.2"] * 2]
    assert "\N{MATHEMATICAL BOLD CAPITAL PHI}" in text

    # No listing runs into the footer, and no table cuts off a name.
    log = (small / "latex/affine-sls.log").read_text(errors="replace")
    excesses = re.findall(r"Overfull \\vbox \(([\d.]+)pt", log)
    assert [points for points in map(float, excesses) if points > 1] == []
    assert "Overfull \\hbox" not in log
