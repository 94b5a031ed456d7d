"""What the cells of an assignment call: checks that advise, and tests that mark."""

from __future__ import annotations

import io
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from types import FrameType
from typing import Any
from unittest import mock

__all__ = ["advice", "marking", "spare_solver"]

_PACKAGE = __name__.partition(".")[0]
_ALWAYS_ALLOWED = (__name__, f"{_PACKAGE}.plots")
_SPARE_REGULARISATION = 1e-6  # Clarabel's, in a second attempt: it then copes with many optima


class OffLimitsError(AssertionError):
    """The student's code called a part of the library that the task does not allow."""


@contextmanager
def advice(
    task: str, passed: str = "passes the visible check", *, allowed: Iterable[Any] | None = None
) -> Iterator[None]:
    """Run a visible check, print what came of it, and let the notebook go on.

    Parameters
    ----------
    task, passed
        What to print: the task's name, and the words for a success.
    allowed
        The only functions and classes of the library that may be called. By default, all may.

    Examples
    --------
    >>> with advice("Task 1"):
    ...     assert 1 + 1 == 3, "your sum is one short"
    Task 1: not yet right: your sum is one short
    >>> import affine_sls as sls
    >>> with advice("Task 2", allowed=[]):
    ...     H = sls.hankel_matrix([1, 2, 3], 2)
    Task 2: earns no points: it uses parts of the library that are not allowed: hankel_matrix
    """
    try:
        with marking(allowed=allowed):
            yield
    except NotImplementedError:
        print(f"{task}: not solved yet")
    except OffLimitsError as error:
        print(f"{task}: earns no points: {error}")
    except AssertionError as error:
        print(f"{task}: not yet right: {error}")
    except Exception as error:
        *_, place = (frame for frame in traceback.extract_tb(error.__traceback__) if frame.line)
        print(f"{task}: {type(error).__name__}: {error}\n  in {place.name}: {place.line}")
    else:
        if passed:
            print(f"{task}: {passed}")


@contextmanager
def marking(*forbidden: Any, allowed: Iterable[Any] | None = None) -> Iterator[None]:
    """Run a test that fails if the library is called where it must not be.

    Parameters
    ----------
    forbidden
        Functions and classes that nothing may call.
    allowed
        The only functions and classes of the library that may be called; a class brings its
        methods. Prefer this: a list of what is forbidden misses every other way to the answer.
    """
    forbidden_names = {_code_of(function): function.__name__ for function in forbidden}
    allowed_names = None if allowed is None else {function.__name__ for function in allowed}
    off_limits = set()
    harmless = set()  # looked at once, since a solve makes many thousands of calls

    # Watching the code that runs, not the student's text, sees through `import ... as`.
    def watch(frame: FrameType, event: str, argument: Any) -> None:
        if event != "call" or frame.f_code in harmless:
            return
        if frame.f_code in forbidden_names:
            off_limits.add(forbidden_names[frame.f_code])
        elif allowed_names is None or not _is_library(frame):
            harmless.add(frame.f_code)
        elif _comes_from_outside(frame):
            off_limits.update({_name_of(frame)} - allowed_names)

    previous = sys.getprofile()
    if forbidden or allowed is not None:
        sys.setprofile(watch)
    try:
        # nbgrader gives no points to a cell that writes to stderr, even a solver's warning.
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            yield
    finally:
        sys.setprofile(previous)
        if off_limits:  # this goes before any other fault, since mending those would earn nothing
            names = ", ".join(sorted(off_limits))
            raise OffLimitsError(f"it uses parts of the library that are not allowed: {names}")


@contextmanager
def spare_solver() -> Iterator[None]:
    """Where a solver gives up on a program of cvxpy, solve it again with sturdier settings.

    A program over maps or weights has many optima, on which Clarabel fails now and then. That
    should cost a correct program no points. If the second attempt fails too, its error is raised.
    """
    import cvxpy as cp

    solve = cp.Problem.solve

    def solve_or_retry(program: Any, *arguments: Any, **options: Any) -> Any:
        options["warm_start"] = False  # OSQP's can keep an outdated matrix
        with suppress(cp.SolverError):
            value = solve(program, *arguments, **options)
            if program.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
                return value
        sturdy = {"static_regularization_constant": _SPARE_REGULARISATION, "warm_start": False}
        return solve(program, cp.CLARABEL, **sturdy)

    with mock.patch.object(cp.Problem, "solve", solve_or_retry):
        yield


def _code_of(function_or_class: Any) -> Any:
    """Return the code that a call runs, which for a class is that of its constructor."""
    return getattr(function_or_class, "__code__", None) or function_or_class.__init__.__code__


def _comes_from_outside(frame: FrameType) -> bool:
    """What an allowed function calls is its own affair, and an import is no call."""
    if frame.f_code.co_name == "<module>":
        return False
    return not any(_is_library(caller) for caller, _ in traceback.walk_stack(frame.f_back))


def _is_library(frame: FrameType) -> bool:
    module = str(frame.f_globals.get("__name__"))
    return module.partition(".")[0] == _PACKAGE and module not in _ALWAYS_ALLOWED


def _name_of(frame: FrameType) -> str:
    """Return the name of the function, or for a method that of its object's class."""
    if "self" in frame.f_locals:
        return type(frame.f_locals["self"]).__name__
    return frame.f_code.co_qualname.partition(".")[0]
