"""What chapters call to state a claim or show a figure, and the command that runs them."""

from .report import claim, measure, show
from .sliders import slider

__all__ = ["claim", "measure", "show", "slider"]
