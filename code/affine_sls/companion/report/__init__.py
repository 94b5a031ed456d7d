"""The report on a user's own plant, which `affine-sls reproduce your-plant` writes."""

# settings.py     the parameters, as they were given
# design.py       the problem that they describe, with what was assumed
# study.py        what is found out about a plant,
# matrices.py       from its matrices
# logged.py         or from a log
# holding.py      the input that holds it at a state,
# predicted.py      as a log's predictor sees it
# loops.py        a closed loop, run for as long as it can be
# outcome.py      what became of it,
# causes.py         and why
# script.py       the same controller, as a program
# drawing.py      the figures
# page.py         text that is safe to display
# sections.py     the report, from top to bottom

from .matrices import compare_controllers
from .sections import show_report
from .settings import Settings

__all__ = ["Settings", "compare_controllers", "show_report"]
