"""The plant (1), and what it leaves behind: trajectories."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _names, _schedules
from .._checks import Array, Matrix
from .._names import Described, Names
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
    E : (n, q) or (steps, n, q) array_like, optional
        Our addition too: it adds ``E d(t)``, for q disturbances d that are measured or forecast.
    dt : float, optional
        The sample time.
    states, inputs, disturbances : list of str, or dict of str to str, optional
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
    E: Matrix | None
    n: int = field(init=False, repr=False)
    m: int = field(init=False, repr=False)
    steps: int | None = field(init=False, repr=False)

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        s: ArrayLike | None = None,
        *,
        E: ArrayLike | None = None,
        dt: float | None = None,
        states: Names | None = None,
        inputs: Names | None = None,
        disturbances: Names | None = None,
    ) -> None:
        a = check.with_rows("A", A, None, "(n, n) or (steps, n, n)")
        n = a.shape[-1]
        needed = f"({n}, signals) or (steps, {n}, signals), to match A"
        b = check.with_rows("B", B, n, needed)
        e: Matrix = None if E is None else check.with_rows("E", E, n, needed)
        offset = check.array("s", 0 if s is None else s)
        if offset.shape == (n, 1) or (offset.ndim == 0 and (n == 1 or offset == 0)):
            offset = np.broadcast_to(offset.ravel(), n)
        if offset.ndim > 2 or offset.shape[-1:] != (n,) or offset.size == 0:
            raise check.wrong_shape("s", f"({n},) or (steps, {n}), to match A", offset.shape)
        parts = {"A": a, "B": b, "s": offset[..., None], "E": e}
        lengths = {name: len(M) for name, M in parts.items() if M is not None and M.ndim == 3}
        if len(set(lengths.values())) > 1:
            found = ", ".join(f"{name} has {size}" for name, size in lengths.items())
            raise InvalidInputError(f"the plant's parts must cover the same steps; {found}")
        steps = min(lengths.values(), default=None)
        check.store(self, A=a, B=b, s=offset, E=e, n=n, m=b.shape[-1], steps=steps)
        _names.describe(self, (a, b, e), dt, (states, inputs, disturbances))

    def at(self, t: int) -> tuple[Matrix, Matrix, Array]:
        """Return ``A(t), B(t), s(t)``."""
        require_steps(self, check.count("t", t, 0) + 1, f"t = {t}")
        return (
            self.A[t] if self.A.ndim == 3 else self.A,
            self.B[t] if self.B.ndim == 3 else self.B,
            self.s[t] if self.s.ndim == 2 else self.s,
        )

    def step(self, x: ArrayLike, u: ArrayLike, t: int = 0, *, d: ArrayLike | None = None) -> Array:
        """Return the state that follows `x` under the input `u` at time `t`, with w = 0."""
        A, B, s = self.at(t)
        state, applied = _names.vector("x", x, self.states), _names.vector("u", u, self.inputs)
        measured = _schedules.forecast(d, self.disturbances, steps=1)
        if self.E is not None and measured is not None:
            s = s + (self.E[t] if self.E.ndim == 3 else self.E) @ measured[0]
        return np.asarray(A @ state + B @ applied + s)  # (1)


@dataclass(frozen=True, eq=False, init=False)
class Trajectory(Described):
    """States and inputs over time: a simulated run, or recorded data.

    Parameters
    ----------
    x : (samples, n) array_like
    u : (samples, m) or (samples - 1, m) array_like
        ``u[k]`` is applied at ``x[k]`` and leads to ``x[k + 1]``.
    dt : float, optional
        The sample time.
    breaks : sequence of int
        The rows at which a separate stretch begins. No transition is read across a break.
    d : array_like, optional
        Measured disturbances, with a row for each row of `u`.
    states, inputs, disturbances : list of str, or dict of str to str, optional
        As for `AffineSystem`. If a DataFrame's columns have these names, they are matched by them.
        By default, its columns give the names.

    Examples
    --------
    >>> Trajectory(x=[0, 1, 3], u=[1, 2]).x.shape
    (3, 1)
    """

    x: Array
    u: Array
    breaks: tuple[int, ...]
    d: Array | None

    def __init__(
        self,
        x: ArrayLike,
        u: ArrayLike,
        dt: float | None = None,
        breaks: Sequence[int] = (),
        *,
        d: ArrayLike | None = None,
        states: Names | None = None,
        inputs: Names | None = None,
        disturbances: Names | None = None,
    ) -> None:
        named = map(_names.named_columns, (x, u, d), (states, inputs, disturbances))
        (x, u, d), names = zip(*named, strict=True)
        X, U = check.signal("x", x), check.signal("u", u)
        if len(X) == 0 or len(X) - len(U) not in (0, 1):
            raise InvalidInputError(
                "x needs at least one row, and u as many as x or one fewer (time is the first "
                f"axis); x has shape {X.shape} and u has shape {U.shape}"
            )
        D = None if d is None else check.signal("d", d)
        if D is not None and len(D) not in (len(U), len(X)):
            raise check.wrong_shape("d", f"({len(U)}, signals), with a row for each of u", D.shape)
        if not np.iterable(breaks):
            raise InvalidInputError(f"breaks must be a sequence of row numbers; got {breaks!r}")
        starts = sorted({check.count("each of breaks", row, 0) for row in breaks} - {0})
        if starts and starts[-1] >= len(X):
            raise InvalidInputError(f"breaks names row {starts[-1]}, but x has {len(X)} rows")
        check.store(self, x=X, u=U, d=None if D is None else D[: len(U)], breaks=tuple(starts))
        _names.describe(self, (X, U, D), dt, names)
        for name, table in zip("xud", (x, u, d), strict=True):
            _names.require_index(name, table, None if starts else self.dt)


def require_steps(plant: AffineSystem, steps: int, purpose: str) -> None:
    """Raise unless the plant is known for so many steps."""
    if plant.steps is not None and plant.steps < steps:
        raise InvalidInputError(
            f"plant is time-varying and covers {plant.steps} steps, but {purpose} needs {steps}"
        )


def require_no_disturbances(source: Described, who: str) -> None:
    """Raise if a plant or a record has measured disturbances, which `who` would overlook."""
    if source.disturbances:
        raise InvalidInputError(
            f"{who} does not support measured disturbances. For a constant d, add E d to s"
        )
