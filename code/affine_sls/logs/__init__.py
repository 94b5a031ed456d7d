"""Logs in: from a logger's file, a spreadsheet or a DataFrame to a Trajectory."""

from .read import read_log

__all__ = ["read_log"]
