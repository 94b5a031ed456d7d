"""The plant (1), and what it leaves behind: trajectories."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _labels
from .._checks import Array, Matrix
from ..errors import InvalidInputError

Names = Sequence[str] | Mapping[str, str]


@dataclass(frozen=True, eq=False, init=False)
class _Described:
    """The sample time, and the names and units of the signals."""

    dt: float | None
    states: dict[str, str]
    inputs: dict[str, str]

    def _describe(self, n: int, m: int, dt: float | None, *names: Names | None) -> None:
        if dt is not None:
            dt = float(check.vector("dt", dt, 1)[0])
            if dt <= 0:
                raise InvalidInputError(f"dt must be positive; got {dt}")
        check.store(self, dt=dt)
        for field, letter, size, given in zip(
            ["states", "inputs"], "xu", [n, m], names, strict=True
        ):
            listed = [given] if isinstance(given, str) else given
            if listed is None:
                listed = [f"{letter}[{i}]" for i in range(size)]
            units = listed if isinstance(listed, Mapping) else {}
            if not np.iterable(listed) or not all(
                isinstance(v, str) for v in [*listed, *units.values()]
            ):
                raise InvalidInputError(f"{field} must be names, or a mapping of names to units")
            if not len(listed) == len(set(listed)) == size:
                raise InvalidInputError(f"{field} needs {size} different names; got {given!r:.80}")
            check.store(self, **{field: {name: units.get(name, "") for name in listed}})

    @property
    def _titles(self) -> list[str]:
        """Return "x[0] (level, m)" and the like, for messages."""
        return [
            f"{letter}[{i}]"
            + ("" if name == f"{letter}[{i}]" else f" ({name}{unit and ', '}{unit})")
            for letter, signals in [("x", self.states), ("u", self.inputs)]
            for i, (name, unit) in enumerate(signals.items())
        ]


@dataclass(frozen=True, eq=False, init=False)
class AffineSystem(_Described):
    """The plant (1): ``x(t+1) = A(t) x(t) + B(t) u(t) + s + w(t)``.

    Parameters
    ----------
    A : (n, n) or (steps, n, n) array_like
        A leading axis makes it time-varying. A constant `A` may be sparse.
    B : (n, m) or (steps, n, m) array_like
        Likewise. A vector of n entries is a single input.
    s : (n,) or (steps, n) array_like, optional
        The offset; zero by default.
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
        a, b = check.matrix("A", A), check.matrix("B", B)
        if a.ndim < 2 and a.size == 1:
            a = a.reshape(1, 1)
        if a.ndim not in (2, 3) or a.shape[-1] != a.shape[-2] or 0 in a.shape:
            raise InvalidInputError(f"A must have shape (n, n) or (steps, n, n); got {a.shape}")
        n, given = a.shape[-1], b.shape
        if b.ndim < 2:
            b = b.reshape((1, -1) if n == 1 else (-1, 1))
        if b.ndim > 3 or b.shape[-2] != n or 0 in b.shape:
            raise InvalidInputError(
                f"B must have shape ({n}, m) or (steps, {n}, m), to match A; got {given}"
            )
        offset = check.array("s", 0 if s is None else s)
        if offset.ndim == 0 and (n == 1 or offset == 0):
            offset = check.spread("s", offset, n)
        if offset.shape == (n, 1):
            offset = offset.ravel()
        if offset.ndim not in (1, 2) or offset.shape[-1] != n or offset.size == 0:
            raise InvalidInputError(
                f"s must have shape ({n},) or (steps, {n}), to match A; got {offset.shape}"
            )
        check.store(self, A=a, B=b, s=offset)
        self._describe(n, self.m, dt, states, inputs)
        if len(set(self._lengths().values())) > 1:
            found = ", ".join(f"{name} has {size}" for name, size in self._lengths().items())
            raise InvalidInputError(f"A, B and s must cover the same steps; {found}")

    def _lengths(self) -> dict[str, int]:
        parts = [("A", self.A, 3), ("B", self.B, 3), ("s", self.s, 2)]
        return {name: part.shape[0] for name, part, varying in parts if part.ndim == varying}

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
        self._require(check.count("t", t, 0) + 1, f"t = {t}")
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
        return np.asarray(A @ state + B @ applied + s)

    def _require(self, steps: int, purpose: str) -> None:
        if self.steps is not None and self.steps < steps:
            raise InvalidInputError(
                f"plant is time-varying and covers {self.steps} steps, but {purpose} needs {steps}"
            )


@dataclass(frozen=True, eq=False, init=False)
class Trajectory(_Described):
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
        self._describe(X.shape[1], U.shape[1], dt, states, inputs)
        if not np.iterable(breaks):
            raise InvalidInputError(f"breaks must be a sequence of row numbers; got {breaks!r}")
        rows = sorted({check.count("each of breaks", row, 0) for row in breaks} - {0})
        if rows and rows[-1] >= len(X):
            raise InvalidInputError(f"breaks names row {rows[-1]}, but x has {len(X)} rows")
        check.store(self, x=X, u=U, breaks=tuple(rows))


def axis_labels(signals: Mapping[str, str]) -> list[str]:
    """Return "name (unit)" for each signal. A dollar in a name must not start a formula."""
    labels = (f"{name} ({unit})" if unit else name for name, unit in signals.items())
    return [label.replace("$", r"\$") for label in labels]


def stabilising_gains(stages: Sequence[tuple[Array, Array]]) -> list[Array]:
    """Return the finite-horizon LQR gains, u = K x, for unit weights and the pairs (A, B).

    Unlike the algebraic Riccati equation, the recursion has an answer for every plant.
    """
    n, m = stages[0][1].shape
    P, gains = np.eye(n), []
    for A, B in reversed(stages):
        K = -np.linalg.lstsq(np.eye(m) + B.T @ P @ B, B.T @ P @ A, rcond=None)[0]
        closed = A + B @ K
        P = np.eye(n) + K.T @ K + closed.T @ P @ closed
        # A mode that no input reaches would grow until it swamped the others.
        P /= max(1.0, np.abs(P).max() / 1e12)
        gains.append(K)
    return gains[::-1]
