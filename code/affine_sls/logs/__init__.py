"""Files in: from a logger's or a spreadsheet's output to a Trajectory."""

from .read import read_log

__all__ = ["read_log"]
