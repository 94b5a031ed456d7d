"""What chapters call to state a claim or show a figure, and the command that runs them."""

from .report import claim, show

__all__ = ["claim", "show"]
