"""`affine-sls book`, which builds the site or the PDF, and the book's Sphinx extension."""

from __future__ import annotations

import os
import re
import subprocess
import sys
from argparse import Namespace
from base64 import b64decode
from hashlib import sha256
from html import escape
from pathlib import Path
from shutil import which
from typing import Any

import sphinx_revealjs  # type: ignore[import-untyped]
from docutils import nodes
from docutils.parsers.rst import Directive
from docutils.parsers.rst.directives.body import Sidebar
from joblib import cpu_count  # unlike os.cpu_count, it heeds a container's limit
from sphinx import addnodes
from sphinx.transforms import SphinxTransform
from sphinx.util.nodes import NodeMatcher

from affine_sls.companion import CHECK
from affine_sls.errors import InvalidInputError

from . import child_variables, downloads, sources, versions

# ---- The command

_REPOSITORY_VARIABLE = "AFFINE_SLS_REPOSITORY"  # it takes `--repository` to the extension
# On Ctrl-C the builder ends without a traceback, and this process gives the message.
_JUPYTER_BOOK = """import signal; signal.signal(signal.SIGINT, signal.SIG_DFL)
from jupyter_book.cli.main import main; main()"""


def main(options: Namespace) -> int:
    variables = child_variables() | {_REPOSITORY_VARIABLE: _repository(options.repository)}
    builder, file = ("latex", "affine-sls.pdf") if options.pdf else ("html", "index.html")
    result = options.out / "_build" / builder / file
    if options.pdf and not (which("latexmk") and which("xelatex")):
        raise InvalidInputError(f"the PDF needs latexmk and xelatex. {sources.text('tex.txt')}")
    if not options.pdf and result.exists() and not result.with_name("book").is_dir():
        raise InvalidInputError(f"{result.parent} holds another site; pass --out to keep it")

    options.out.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-c", _JUPYTER_BOOK, "build", str(sources.root()), "--all"]
    command += ["-W", "-n", "--keep-going"]  # report every warning and dead reference, then fail
    command += ["--path-output", str(options.out), "--builder", builder]
    if subprocess.run(command, env=variables).returncode != 0:
        failure = "the book did not build cleanly; see the messages above"
    elif options.pdf and not typeset(result):
        failure = f"TeX failed; see {result.with_suffix('.log')}. {sources.text('tex.txt')}"
    else:
        print(f"Open {result}")
        return 0
    print(f"affine-sls: {failure}", file=sys.stderr)
    return 1


def typeset(pdf: Path) -> bool:
    """Run TeX on the sources beside `pdf`, and return whether it succeeded."""
    command = ["latexmk", "-g", "-xelatex", "-interaction=nonstopmode", "-halt-on-error", pdf.stem]
    return subprocess.run(command, cwd=pdf.parent, capture_output=True).returncode == 0


def _repository(address: str | None) -> str:
    """Return the address of a GitHub repository, checked since it goes into links and code."""
    bare = (address or "").removesuffix("/").removesuffix(".git")
    if address and not re.fullmatch(r"https://github\.com/[\w.-]+/[\w.-]+", bare, re.ASCII):
        raise InvalidInputError(f"{address!r} must have the form https://github.com/OWNER/NAME")
    return bare


# ---- The extension

_BUILDERS = ["jupyter-book", "sphinx", "myst-nb", "sphinx-book-theme", "sphinx-exercise"]
_SLIDES = "book/slides"  # `book/_templates/deck.html` hands these pages to reveal.js


def setup(app: Any) -> dict[str, bool]:
    app.add_config_value("pdf_reference_pages", [], "")
    app.add_directive("source-of", SourceOf)
    app.add_directive("book-figure", BookFigure)
    app.add_directive("notes", Sidebar)  # the speaker's, on a slide
    app.add_transform(AddLinks)
    app.add_post_transform(LayOut)
    app.connect("config-inited", _configure)
    app.connect("env-before-read-docs", _read_all_pages)
    app.connect("source-read", _fill_in_versions)
    app.connect("autodoc-process-signature", _without_private_arguments)
    app.connect("html-page-context", _finish_page, priority=900)
    app.connect("build-finished", _add_downloads)
    return {"parallel_read_safe": True, "parallel_write_safe": True}


def _configure(app: Any, config: Any) -> None:
    """Set what `_config.yml` cannot."""
    app.parallel = cpu_count()  # chapters run side by side
    for name in ("sphinx-mathjax-offline", "sphinx_multitoc_numbering", "sphinx_jupyterbook_latex"):
        if name in app.extensions:  # these keep no state while pages are read, but do not say so
            app.extensions[name].parallel_read_safe = True
    config.html_static_path.append(f"{sphinx_revealjs.__path__[0]}/_static")
    theme = config.html_theme_options
    address = _repository(os.environ.get(_REPOSITORY_VARIABLE) or theme["repository_url"])
    theme.update(repository_url=address, use_repository_button=bool(address))
    if not address:
        theme["launch_buttons"] = {}


def _read_all_pages(app: Any, env: Any, pages: list[str]) -> None:
    """Sphinx cannot see that the library has changed, and would keep a chapter's old numbers.

    It gives each core a run of consecutive pages. This order spreads the chapters over them.
    """
    runs = 2 * app.parallel
    pages[:] = [page for first in range(runs) for page in sorted(env.found_docs)[first::runs]]


def _fill_in_versions(app: Any, page: str, source: list[str]) -> None:
    """Add a table of versions to its page, whose text Sphinx hands over as `source[0]`."""
    if page == "book/reference/versions":
        rows = [f"| {name} | {version} |" for name, version in versions(*_BUILDERS).items()]
        source[0] += "\n".join(["", "| Package | Version |", "|---|---|", *rows])


def _without_private_arguments(*arguments: Any) -> tuple[str | None, Any]:
    """A dataclass keeps some private fields among its arguments, for `replace`."""
    *_, signature, result = arguments
    return signature and re.sub(r", _\w+=[^,)]+", "", signature), result


def _add_downloads(app: Any, failure: Exception | None) -> None:
    if app.builder.format == "html" and not failure:
        downloads.write_wheel(app.outdir / "_downloads")  # the page "Get started" links to it
        repository = app.config.html_theme_options["repository_url"]
        downloads.write(app.outdir / "_sources", app.srcdir, repository)


class SourceOf(Directive):  # type: ignore[misc]
    """Show the functions that the argument names, as highlighted Python."""

    required_arguments = 1
    final_argument_whitespace = True  # that one argument may hold several names

    def run(self) -> list[nodes.Node]:
        code = sources.source_of(self.arguments[0])
        return [nodes.literal_block(code, code, language="python")]


class BookFigure(Directive):  # type: ignore[misc]
    """On a slide, show the figure of a chapter that has the given name, without its caption."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        return [nodes.container(classes=["book-figure"], figure=self.arguments[0])]


# ---- Links to the paper's equations and results

# (1) to (18), but not the argument in "x(1)", nor the numbers in "Theorem 1(2)".
_EQUATION = r"(?<![\w)\]])\((?:[1-9]|1[0-8])\)"
_RESULT = r"(?:Theorem|Lemma|Corollary|Definition|Remark) \d"
_VERBATIM = nodes.FixedTextElement | nodes.literal | nodes.math | addnodes.desc_signature
_NO_LINKS_IN = _VERBATIM | nodes.title | nodes.reference | addnodes.pending_xref


class AddLinks(SphinxTransform):  # type: ignore[misc]
    """Link "(13)" in running text to that equation, and "Theorem 1" in docstrings to its box."""

    default_priority = 500

    def apply(self, **options: Any) -> None:
        is_api = self.env.docname == "book/reference/api"
        pattern = re.compile(f"({_EQUATION}|{_RESULT})" if is_api else f"({_EQUATION})")
        for text in list(self.document.findall(nodes.Text)):
            if pattern.search(text) and _may_hold_a_link(text):
                pieces = [nodes.Text(piece) for piece in pattern.split(str(text))]
                pieces[1::2] = map(self._link, pieces[1::2])  # every second one is a match
                text.parent.replace(text, pieces)
        # Sphinx counts every equation that has an anchor, so the paper's would leave gaps in the
        # book's own numbers. `LayOut` puts these anchors back.
        for equation in self.document.findall(nodes.math_block):
            if not equation.get("label"):
                equation["anchors"], equation["ids"] = equation["ids"], []
        for box in self.document.findall(nodes.Admonition):
            if "solution" not in box["classes"]:  # a solution has its label already
                self._label(box)

    def _link(self, text: str) -> Any:
        target = f"eq-{text[1:-1]}" if text.startswith("(") else nodes.make_id(text)
        options = {"refdomain": "std", "reftype": "ref", "reftarget": target, "refexplicit": True}
        return addnodes.pending_xref("", nodes.inline("", text), **options)

    def _label(self, box: Any) -> None:
        """Give a named box the label that TeX lacks, and a named statement an index entry."""
        for anchor in box["ids"]:
            label = rf"\phantomsection\label{{\detokenize{{{self.env.docname}:{anchor}}}}}"
            box.insert(1, nodes.raw("", label, format="latex"))  # after its title
            if "statement" in box["classes"]:
                # "Lemma 1 (its subject)" is the entry "Lemma 1" with a subentry. The search
                # lists a main entry first.
                entry = re.sub(r" \((.*)\)$", r"; \1", box[0].astext())
                box.insert(1, addnodes.index(entries=[("single", entry, anchor, "main", None)]))


def _may_hold_a_link(node: Any) -> bool:
    return node is None or (not isinstance(node, _NO_LINKS_IN) and _may_hold_a_link(node.parent))


# ---- The layout of the site, the slides and the PDF

_FORMULA_AND_PUNCTUATION = r'<span class="math [^<>]*>[^<]*</span>[.,;:?)]+'
_NUMBERED_EQUATION = (
    r'(?P<start><div class="[^"]*math [^"]*") id="(?P<anchor>[^"]+)">'
    r'(\n<span class="eqno">\((?P<number>[^)]+)\).*?</span>)?'  # the book's own
    r"(?P<tex>(<span[^>]*></span>|[^<])*?)(?(number)|\\tag\{(?P<tag>[^}]*)\})(?P<end>[^<]*</div>)"
)
# The number becomes a link, which stays in view while a wide equation scrolls.
_WITH_NUMBER_BESIDE = (
    r'<div class="numbered-equation docutils container" id="\g<anchor>">\g<start>>\g<tex>\g<end>'
    r'<p><a class="reference internal" href="#\g<anchor>">(\g<number>\g<tag>)</a></p></div>'
)
_EMBEDDED_PICTURE = r"data:image/png;base64,([A-Za-z0-9+/=]+)"


class LayOut(SphinxTransform):  # type: ignore[misc]
    """Arrange a page for its format. In the PDF, the whole book is one page."""

    default_priority = 1  # before links are resolved, and myst-nb chooses the form of each figure

    def apply(self, **options: Any) -> None:
        on_the_web = self.app.builder.format == "html"
        for code in list(self.document.findall(NodeMatcher(nb_element="cell_code_source"))):
            _fold(code.parent, on_the_web)
        if not on_the_web:
            self._leave_out_of_pdf()
            return
        for equation in self.document.findall(nodes.math_block):
            equation["ids"] += equation.get("anchors", [])
        if self.env.docname.startswith(_SLIDES):
            self._make_slides()

    def _leave_out_of_pdf(self) -> None:
        """Drop the slides, and the reference pages that `pdf_reference_pages` does not name."""
        for page in list(self.document.findall(addnodes.start_of_file)):
            folder, _, name = page["docname"].rpartition("/")
            is_manual = folder == "book/reference" and name not in self.config.pdf_reference_pages
            if is_manual or folder == _SLIDES:
                part = page.parent
                part.remove(page)
                if not part.children:
                    part.parent.remove(part)
                self.app.builder.docnames.remove(page["docname"])  # links to it become text

    def _make_slides(self) -> None:
        """Make a slide of a deck's title, and one of each section."""
        for slide in list(self.document.findall(nodes.section)):
            slide.parent.remove(slide)
            self.document += slide
        for notes in self.document.findall(nodes.sidebar):
            notes["classes"].append("notes")
        labels = self.env.domains["std"].anonlabels
        for place in list(self.document.findall(NodeMatcher(figure=Any))):
            if place["figure"] not in labels:
                raise InvalidInputError(f"{self.env.docname}: no figure is named {place['figure']}")
            page, anchor = labels[place["figure"]]
            place += self.env.get_doctree(page).ids[anchor][0].deepcopy()


def _fold(cell: Any, on_the_web: bool) -> None:
    """Fold a cell that a reader need not read behind one line.

    A check is a cell whose first line is `# Check: what it verifies`. It folds with its output, and
    the PDF keeps only that line. The parameters, and cells tagged `hide-input`, fold their code.
    """
    code, *output = cell.children
    first_line = code.astext().partition("\n")[0]
    has_parameters = "tag_parameters" in cell["classes"]
    if first_line.startswith(CHECK):
        # In an assignment it has no output, since it waits for the student.
        line = f"{'Checked' if output else 'Check'}: {first_line.removeprefix(CHECK)}"
        if on_the_web:
            cell[:] = _details(cell, [code, *output], line, "check" if output else "code")
        else:
            cell.replace_self(nodes.paragraph("", "", nodes.inline("", line, classes=["checked"])))
    elif on_the_web and (cell.get("hide_mode") == "input" or has_parameters):
        line = "Parameters of this chapter" if has_parameters else "Code"
        if shown := cell.next_node(nodes.figure) or cell.next_node(nodes.table):
            line = f"Code for this {shown.tagname}"
        elif first_line.startswith("# "):
            line = first_line.removeprefix("# ")
        cell[:] = output + _details(cell, [code], line, "code")  # a figure comes before its code


def _details(cell: Any, content: list[Any], line: str, kind: str) -> list[Any]:
    """Return the `content` of a cell inside a <details> element."""
    cell["hide_mode"] = None  # or myst-nb would fold it too
    start = f'<details class="quiet {kind}"><summary>{escape(line)}</summary>'
    opening, closing = (nodes.raw("", html, format="html") for html in (start, "</details>"))
    return [opening, *content, closing]


def _finish_page(app: Any, page: str, template: str, context: dict[str, Any], tree: Any) -> Any:
    """Edit a page's HTML. Return the template for a deck, and None for any other page."""

    def as_file(embedded: re.Match[str]) -> Any:
        """A slider's frames become files, which are fetched only when it is used."""
        picture = b64decode(embedded[1])
        name = f"_frames/{sha256(picture).hexdigest()[:16]}.png"
        (app.outdir / "_frames").mkdir(exist_ok=True)
        (app.outdir / name).write_bytes(picture)
        return context["pathto"](name, resource=True)

    body = re.sub(_EMBEDDED_PICTURE, as_file, context.get("body", ""))
    body = re.sub(_NUMBERED_EQUATION, _WITH_NUMBER_BESIDE, body)
    # A browser would put the punctuation after a formula on the next line.
    context["body"] = re.sub(_FORMULA_AND_PUNCTUATION, r'<span class="unbroken">\g<0></span>', body)
    return "deck.html" if page.startswith(_SLIDES) else None
