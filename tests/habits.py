"""What students do to a correct hand-in of Assignment 1. Each habit changes a notebook in place."""

from copy import deepcopy

from nbformat.v4 import new_code_cell, new_markdown_cell

from classroom import named

PROSE = "The maps are causal."
WRITTEN = "plot-answer"
HABITS = {}  # each with words of the note that it must get


def habit(note):
    def register(function):
        HABITS[function.__name__] = function, note
        return function

    return register


def copy_of(notebook, name):
    cell = deepcopy(notebook.cells[named(notebook, name)])
    cell.id = f"copy-of-{name}"
    return cell


def take(notebook, name):
    return notebook.cells.pop(named(notebook, name))


def unwritten(notebook, blank):
    """Undo the written answer, and return its index."""
    index = named(notebook, WRITTEN)
    notebook.cells[index] = deepcopy(blank.cells[named(blank, WRITTEN)])
    return index


@habit("below their test counts: load, test-load, plot-answer")
def copies_cells(notebook, blank):
    for name in ("load", "test-load", WRITTEN):
        notebook.cells.insert(named(notebook, name) + 1, copy_of(notebook, name))


@habit("below their test counts: load")
def keeps_the_blank_cell_below_its_copy(notebook, blank):
    notebook.cells.insert(named(notebook, "load") + 1, copy_of(blank, "load"))


@habit("below their test counts: load")
def spoils_a_copy_at_the_end(notebook, blank):
    notebook.cells.append(copy_of(notebook, "load"))
    notebook.cells[-1].source = "def with_load(maps, load):\n    return maps"


@habit("below their test counts: test-load")
def writes_a_helper_into_a_copy_of_a_test(notebook, blank):
    helper = copy_of(notebook, "test-load")
    helper.source = "resize = np.resize"
    answer = notebook.cells[named(notebook, "load")]
    answer.source = answer.source.replace("np.resize", "resize")
    notebook.cells.insert(named(notebook, "load"), helper)


@habit("taken from the cells beside them: plot-answer")
def retypes_a_written_answer(notebook, blank):
    notebook.cells[named(notebook, WRITTEN)] = new_markdown_cell(PROSE)


@habit("taken from the cells beside them: plot-answer")
def answers_in_a_new_cell(notebook, blank):
    notebook.cells.insert(unwritten(notebook, blank), new_markdown_cell(PROSE))


@habit("taken from the cells beside them: plot-answer")
def answers_in_a_cell_of_code(notebook, blank):
    notebook.cells.insert(unwritten(notebook, blank) + 1, new_code_cell(PROSE))


@habit("taken from the cells beside them: plot-answer")
def answers_inside_the_question(notebook, blank):
    notebook.cells[unwritten(notebook, blank) - 1].source += f"\n\n{PROSE}"


@habit("taken from the cells beside them: plot-answer")
def answers_under_the_heading_above_the_plot(notebook, blank):
    unwritten(notebook, blank)
    notebook.cells[named(notebook, "plot") - 1].source += f"\n\n{PROSE}"


@habit("were mended: load")
def leaves_a_comment_and_solves_it_below_the_test(notebook, blank):
    index = named(notebook, "load")
    solution = notebook.cells[index].source
    notebook.cells[index].source = f"{blank.cells[index].source}\n# see below"
    notebook.cells.insert(named(notebook, "test-load") + 1, new_code_cell(solution))


@habit("were mended: numbers, set-up, test-measure")
def deletes_locked_cells(notebook, blank):
    for name in ("numbers", "set-up", "test-measure"):
        take(notebook, name)


@habit("were mended: numbers, set-up, measure")
def strips_the_metadata(notebook, blank):
    notebook.metadata.clear()
    for cell in notebook.cells:
        cell.metadata.clear()


@habit("were mended: numbers, set-up, measure")
def strips_the_ids_too(notebook, blank):
    strips_the_metadata(notebook, blank)
    notebook.nbformat_minor = 4
    for cell in notebook.cells:
        del cell["id"]


@habit("were mended: load")
def solves_a_task_at_the_end(notebook, blank):
    index = named(notebook, "load")
    solution = notebook.cells[index].source.replace("np.resize", "resize")
    notebook.cells[index] = deepcopy(blank.cells[index])
    notebook.cells += [new_code_cell(solution), new_code_cell("resize = np.resize")]


@habit("were mended: load")
def merges_two_answers(notebook, blank):
    second = take(notebook, "load")
    notebook.cells[named(notebook, "measure")].source += f"\n\n{second.source}"


@habit("edited, and were restored: plot")
def writes_a_comment_into_a_locked_cell(notebook, blank):
    notebook.cells[named(notebook, "plot")].source += f"\n# {PROSE}"
