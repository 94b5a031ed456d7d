"""What chapters call to state a claim or show a figure."""

from .claims import claim, measure
from .figures import show
from .sliders import slider

__all__ = ["claim", "measure", "show", "slider"]
