"""What the cells of an assignment call: checks that advise, and tests that mark."""

from __future__ import annotations

import io
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from types import FrameType
from typing import Any

__all__ = ["advice", "marking"]


@contextmanager
def advice(task: str, passed: str = "passes the visible check") -> Iterator[None]:
    """Run a visible check, print what came of it, and let the notebook go on.

    Examples
    --------
    >>> with advice("Task 1"):
    ...     assert 1 + 1 == 3, "your sum is one short"
    Task 1: not yet right: your sum is one short
    """
    try:
        with _quiet():
            yield
    except NotImplementedError:
        print(f"{task}: not solved yet")
    except AssertionError as error:
        print(f"{task}: not yet right: {error}")
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        with_source = [frame for frame in frames if frame.line]
        place = with_source[-1]
        print(f"{task}: {type(error).__name__}: {error}\n  in {place.name}: {place.line}")
    else:
        if passed:
            print(f"{task}: {passed}")


@contextmanager
def marking(*forbidden: Any) -> Iterator[None]:
    """Run a test that fails if anything calls one of the `forbidden` functions or classes."""
    watched = {_code_of(function): function.__name__ for function in forbidden}
    called = set()

    def watch(frame: FrameType, event: str, argument: Any) -> None:
        # Watching the code, not the name, sees through `from ... import ... as`.
        if event == "call" and frame.f_code in watched:
            called.add(watched[frame.f_code])

    previous = sys.getprofile()
    sys.setprofile(watch if watched else previous)
    try:
        with _quiet():
            yield
    finally:
        sys.setprofile(previous)
    if called:
        raise AssertionError(
            f"write this yourself, without the library's {', '.join(sorted(called))}"
        )


def _code_of(function_or_class: Any) -> Any:
    """Return the code that a call runs, which for a class is that of its constructor."""
    if hasattr(function_or_class, "__code__"):
        return function_or_class.__code__
    return function_or_class.__init__.__code__


@contextmanager
def _quiet() -> Iterator[None]:
    """nbgrader gives no points to a cell that writes to stderr, even a solver's warning."""
    with warnings.catch_warnings(), redirect_stderr(io.StringIO()):
        warnings.simplefilter("ignore")
        yield
