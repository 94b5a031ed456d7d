"""What chapters call to state a claim or show a figure."""

from .report import claim, measure, show
from .sliders import slider

__all__ = ["claim", "measure", "show", "slider"]
