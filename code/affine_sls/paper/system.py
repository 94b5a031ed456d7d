"""The plant (1), and what it leaves behind: trajectories."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _labels
from .._checks import Array, Matrix
from .._labels import Described, Names
from ..errors import InvalidInputError


@dataclass(frozen=True, eq=False, init=False)
class AffineSystem(Described):
    """The plant (1): ``x(t+1) = A(t) x(t) + B(t) u(t) + s + w(t)``.

    Parameters
    ----------
    A : (n, n) or (steps, n, n) array_like
        A leading axis makes it time-varying. A constant `A` may be sparse.
    B : (n, m) or (steps, n, m) array_like
        Likewise. A vector of n entries is a single input.
    s : (n,) or (steps, n) array_like, optional
        The offset; zero by default. The paper's is constant, and a row a step is our addition.
    dt : float, optional
        The sample time.
    states, inputs : list of str, or dict of str to str, optional
        Names of the signals, or names with their units, for messages and plots.

    Attributes
    ----------
    n : int
        The number of states.
    m : int
        The number of inputs.
    steps : int or None
        For how many steps a time-varying plant is known; None if it is time-invariant.

    Examples
    --------
    >>> plant = AffineSystem(A=[[1, 1], [0, 1]], B=[0, 1], s=[0, -0.5])
    >>> plant.step([0, 2], [1])
    array([2. , 2.5])
    """

    A: Matrix
    B: Matrix
    s: Array

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        s: ArrayLike | None = None,
        *,
        dt: float | None = None,
        states: Names | None = None,
        inputs: Names | None = None,
    ) -> None:
        a = _state_matrix(A)
        n = a.shape[-1]
        check.store(self, A=a, B=_input_matrix(B, n), s=_offset(s, n))
        _labels.describe(self, n, self.m, dt, states, inputs)
        lengths = self._lengths()
        if len(set(lengths.values())) > 1:
            found = ", ".join(f"{name} has {size}" for name, size in lengths.items())
            raise InvalidInputError(f"A, B and s must cover the same steps; {found}")

    def _lengths(self) -> dict[str, int]:
        """Return the number of steps of each part that varies with time."""
        parts = [("A", self.A, 3), ("B", self.B, 3), ("s", self.s, 2)]
        return {name: len(part) for name, part, with_time in parts if part.ndim == with_time}

    @property
    def n(self) -> int:
        return int(self.B.shape[-2])

    @property
    def m(self) -> int:
        return int(self.B.shape[-1])

    @property
    def steps(self) -> int | None:
        return min(self._lengths().values(), default=None)

    def at(self, t: int) -> tuple[Matrix, Matrix, Array]:
        """Return ``A(t), B(t), s(t)``."""
        require_steps(self, check.count("t", t, 0) + 1, f"t = {t}")
        return (
            self.A[t] if self.A.ndim == 3 else self.A,
            self.B[t] if self.B.ndim == 3 else self.B,
            self.s[t] if self.s.ndim == 2 else self.s,
        )

    def step(self, x: ArrayLike, u: ArrayLike, t: int = 0) -> Array:
        """Return the state that follows `x` under the input `u` at time `t`, undisturbed."""
        A, B, s = self.at(t)
        state = check.vector("x", _labels.by_name("x", x, self.states), self.n)
        applied = check.vector("u", _labels.by_name("u", u, self.inputs), self.m)
        return np.asarray(A @ state + B @ applied + s)  # (1)


@dataclass(frozen=True, eq=False, init=False)
class Trajectory(Described):
    """States and inputs over time: a simulated run, or a record of data.

    Parameters
    ----------
    x : (samples, n) array_like
    u : (samples, m) or (samples - 1, m) array_like
        ``u[k]`` is applied at ``x[k]`` and leads to ``x[k + 1]``.
    dt : float, optional
        The sample time.
    breaks : sequence of int
        The rows at which a separate stretch begins. No transition is read across a break.
    states, inputs : list of str, or dict of str to str, optional
        As for `AffineSystem`. If a DataFrame's columns have these names, they are matched by them.

    Examples
    --------
    >>> Trajectory(x=[0, 1, 3], u=[1, 2]).x.shape
    (3, 1)
    """

    x: Array
    u: Array
    breaks: tuple[int, ...]

    def __init__(
        self,
        x: ArrayLike,
        u: ArrayLike,
        dt: float | None = None,
        breaks: Sequence[int] = (),
        *,
        states: Names | None = None,
        inputs: Names | None = None,
    ) -> None:
        X = check.signal("x", _labels.columns_by_name(x, states))
        U = check.signal("u", _labels.columns_by_name(u, inputs))
        if len(X) == 0 or len(X) - len(U) not in (0, 1):
            raise InvalidInputError(
                "x needs at least one row, and u as many as x or one fewer (time is the first "
                f"axis); x has shape {X.shape} and u has shape {U.shape}"
            )
        _labels.describe(self, X.shape[1], U.shape[1], dt, states, inputs)
        if not np.iterable(breaks):
            raise InvalidInputError(f"breaks must be a sequence of row numbers; got {breaks!r}")
        rows = sorted({check.count("each of breaks", row, 0) for row in breaks} - {0})
        if rows and rows[-1] >= len(X):
            raise InvalidInputError(f"breaks names row {rows[-1]}, but x has {len(X)} rows")
        check.store(self, x=X, u=U, breaks=tuple(rows))


def require_steps(plant: AffineSystem, steps: int, purpose: str) -> None:
    """Raise unless the plant is known for so many steps."""
    if plant.steps is not None and plant.steps < steps:
        raise InvalidInputError(
            f"plant is time-varying and covers {plant.steps} steps, but {purpose} needs {steps}"
        )


def _state_matrix(value: ArrayLike) -> Matrix:
    A = check.matrix("A", value)
    if A.ndim < 2 and A.size == 1:
        A = A.reshape(1, 1)
    if A.ndim not in (2, 3) or A.shape[-1] != A.shape[-2] or 0 in A.shape:
        raise InvalidInputError(f"A must have shape (n, n) or (steps, n, n); got {A.shape}")
    return A


def _input_matrix(value: ArrayLike, n: int) -> Matrix:
    B = check.matrix("B", value)
    given = B.shape
    if B.ndim < 2:
        B = B.reshape((1, -1) if n == 1 else (-1, 1))
    if B.ndim > 3 or B.shape[-2] != n or 0 in B.shape:
        raise InvalidInputError(
            f"B must have shape ({n}, m) or (steps, {n}, m), to match A; got {given}"
        )
    return B


def _offset(value: ArrayLike | None, n: int) -> Array:
    s = check.array("s", 0 if value is None else value)
    if s.ndim == 0 and (n == 1 or s == 0):
        s = check.spread("s", s, n)
    if s.shape == (n, 1):
        s = s.ravel()
    if s.ndim not in (1, 2) or s.shape[-1] != n or s.size == 0:
        raise InvalidInputError(
            f"s must have shape ({n},) or (steps, {n}), to match A; got {s.shape}"
        )
    return s
