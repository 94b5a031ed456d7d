"""A chapter's text, rewritten for plain Jupyter."""

import inspect
from itertools import count

import pytest

import affine_sls as sls
from affine_sls.cli import listings, sources
from affine_sls.cli.plain.blocks import plain_markdown


def plain(myst):
    return plain_markdown(myst, exercise_numbers=count(1))


@pytest.mark.parametrize(
    ("myst", "expected"),
    [
        ("(eq-1)=\n\\begin{equation*}\nx\n\\end{equation*}\nnext", "$$\nx\n$$\nnext"),
        (":::{admonition} Fact\n:name: fact\n\nSo.\n:::", "**Fact.**\n\nSo.\n\n---"),
        (":::{note}\nSo.\n:::", "**Note.**\n\nSo.\n\n---"),
        (
            "```{exercise} Gain\n:label: a\n\nOne.\n```\n\n```{exercise}\nTwo.\n```",
            "**Exercise 1 (Gain).**\n\nOne.\n\n**Exercise 2.**\n\nTwo.",
        ),
        (
            "```{solution} a\n:class: dropdown\n\nSo.\n```",
            "<details>\n<summary><b>Solution</b></summary>\n\nSo.\n\n</details>",
        ),
        ("```{solution-start} a\n:class: dropdown\n```", "**Solution.**"),
        ("```{solution-end}\n```", "---"),
        ("::::{exercise}\n:::{hint}\nSo.\n:::\n::::", "**Exercise 1.**\n\n**Hint.**\n\nSo.\n\n---"),
        ("- One\n\n  :::{hint}\n  So.\n  :::", "- One\n\n  **Hint.**\n\n  So.\n\n  ---"),
        ("{numref}`a` and {numref}`b`. {numref}`c`", "The figure and the figure. The figure"),
        ("# Title\n\n{numref}`a` shows", "# Title\n\nThe figure shows"),
        ("{py:meth}`~affine_sls.Polytope.box`", "`box`"),
        ("{py:func}`the loop <affine_sls.simulate>`", "`the loop`"),
        ("> [The next\n> one](../a.ipynb#b), [(2)](#eq-2)", "> The next\n> one, (2)"),
        ("| [$x[0]$ in {py:class}`Plan`](api.md) |", "| $x[0]$ in `Plan` |"),
        ("{cite:t}`xue2021, johansson2000`", "Xue and Matni (2021); Johansson (2000)"),
        ("{cite:p}`schuepp2025,dorfler2023`", "(Schüepp et al., 2025; Dörfler et al., 2023)"),
    ],
)
def test_markup_is_rewritten(myst, expected):
    assert plain(myst) == expected


@pytest.mark.parametrize(
    "text",
    [
        "[a paper](https://example.org/paper.md)",
        "`[a](b.md)` and $[a](#b)$",
        "$$\n[a](#b)\n$$",
        "```python\n(a)=\nsteps[0](x.md)\n```",
        "````text\n```{exercise}\n```\n````",
        "Two  spaces, *stars*, _lines_ &amp; \\* an escape",
    ],
)
def test_all_else_stays_as_it_was_written(text):
    assert plain(text) == text


def test_names_in_any_form_of_bibtex(tmp_path, monkeypatch):
    (tmp_path / "book").mkdir()
    entry = r'@book{key, AUTHOR = "Henk van Waarde and Poincar{\'e}, Henri", year = 1999}'
    (tmp_path / "book/references.bib").write_text(entry)
    monkeypatch.setattr(sources, "root", lambda: tmp_path)
    assert plain("{cite:t}`key`") == "van Waarde and Poincaré (1999)"
    with pytest.raises(sls.InvalidInputError, match="there is no reference 'kye'"):
        plain("{cite:t}`kye`")


def test_source_of_becomes_a_block_of_python():
    first = inspect.getsource(sls.closed_loop_response)
    second = inspect.getsource(sls.simulate)
    myst = "```{source-of} affine_sls.closed_loop_response  affine_sls.simulate\n```"
    assert plain(myst) == f"```python\n{first}\n\n{second}```"


def test_source_that_holds_a_fence_gets_a_longer_one():
    assert plain("```{source-of} affine_sls.cli.listings\n```").startswith("````python\n")


def test_a_method_is_shown_without_its_indent():
    assert listings.source_of("affine_sls.AffineSystem.step").startswith("def step(")


@pytest.mark.parametrize("name", ["affine_sls.absent", "absent.f", "affine_sls.__all__", "a-b", ""])
def test_a_name_without_source_is_refused(name):
    with pytest.raises(sls.InvalidInputError, match="source-of"):
        plain(f"```{{source-of}} {name}\n```")
