"""The constraints of problem (2): ``Hx x_t + Hu u_t <= h`` at each step, and x_T in a polytope."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .. import _checks as check
from .. import _labels
from .._checks import Array, Matrix


class Rows(NamedTuple):
    """The inequalities ``H [x; u] <= h`` of one step, each with a label for messages."""

    H: Matrix  # [Hx, Hu], sparse
    h: Array
    labels: list[str]

    @staticmethod
    def join(parts: Sequence[Rows], width: int) -> Rows:
        """Stack `parts`, leaving out the rows that constrain nothing."""
        H = sparse.vstack([sparse.csr_array((0, width)), *(part.H for part in parts)]).tocsr()
        H.eliminate_zeros()
        h = np.concatenate([np.zeros(0), *(part.h for part in parts)])
        labels = [label for part in parts for label in part.labels]
        entries_in_row = np.diff(H.indptr)
        keep = np.flatnonzero(np.isfinite(h) & (entries_in_row > 0))
        return Rows(H[keep], h[keep], [labels[i] for i in keep])


@dataclass(frozen=True, eq=False, init=False)
class Polytope:
    """The set of x with ``H x <= h``.

    Examples
    --------
    >>> Polytope.box([-1, 0], [1, 2]).h
    array([ 1.,  2.,  1., -0.])
    """

    H: Matrix
    h: Array

    def __init__(self, H: ArrayLike, h: ArrayLike) -> None:
        (rows,), limits = check.inequalities({"H": H}, h)
        check.store(self, H=rows, h=limits)
        _labels.remember(self, H=H)

    @staticmethod
    def box(lower: ArrayLike, upper: ArrayLike) -> Polytope:
        """Return the box between two vectors; equal ones give a single point."""
        low, high = check.bounds("lower", lower, "upper", upper)
        low, high = np.broadcast_arrays(np.atleast_1d(low), np.atleast_1d(high))
        identity = np.eye(len(low))
        box = Polytope(np.vstack([identity, -identity]), np.concatenate([high, -low]))
        _labels.remember(box, lower=lower, upper=upper)
        return box

    def _rows(self, n: int, m: int) -> Rows:
        size = len(self.h)
        Hx = check.block("H of terminal_set", self.H, size, n)
        H = sparse.hstack([Hx, sparse.csr_array((size, m))])
        return Rows(H, self.h, [f"row {i} of the terminal set" for i in range(size)])


@dataclass(frozen=True, eq=False, init=False)
class Constraints:
    """The constraints ``Hx x_t + Hu u_t <= h``, for t = 0..T.

    Parameters
    ----------
    Hx : (rows, n) array_like or None
    Hu : (rows, m) array_like or None
        None stands for zeros.
    h : (rows,) array_like
        An entry of inf switches its row off.

    Examples
    --------
    >>> Hx, Hu, h = Constraints.box(u_min=-1, u_max=2).matrices(n=2, m=1)
    >>> Hu.ravel(), h
    (array([ 1., -1.]), array([2., 1.]))
    """

    Hx: Matrix
    Hu: Matrix
    h: Array

    def __init__(self, Hx: ArrayLike | None, Hu: ArrayLike | None, h: ArrayLike) -> None:
        (on_x, on_u), limits = check.inequalities({"Hx": Hx, "Hu": Hu}, h)
        check.store(self, Hx=on_x, Hu=on_u, h=limits)
        _labels.remember(self, Hx=Hx, Hu=Hu)

    @staticmethod
    def box(
        x_min: ArrayLike | None = None,
        x_max: ArrayLike | None = None,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
        *,
        du_min: ArrayLike | None = None,
        du_max: ArrayLike | None = None,
    ) -> Constraints:
        """Return bounds on each state and input. A scalar bounds them all; inf bounds nothing.

        `du_min` and `du_max` bound the changes ``u_t - u_{t-1}``, for t < T; they are our addition.
        The result keeps the bounds as attributes, in place of `Hx`, `Hu` and `h`.
        """
        return _Box(x=(x_min, x_max), u=(u_min, u_max), du=(du_min, du_max))

    def matrices(self, n: int, m: int) -> tuple[Array, Array, Array]:
        """Return dense ``Hx, Hu, h`` for a plant with n states and m inputs."""
        n, m = check.count("n", n), check.count("m", m)
        H, h, _ = Rows.join([self._rows(n, m)], n + m)
        return H[:, :n].toarray(), H[:, n:].toarray(), h

    def _rows(self, n: int, m: int) -> Rows:
        size = len(self.h)
        Hx = check.block("Hx", self.Hx, size, n)
        Hu = check.block("Hu", self.Hu, size, m)
        labels = [f"row {i} of the constraints" for i in range(size)]
        return Rows(sparse.hstack([Hx, Hu]), self.h, labels)

    def _change_bounds(self, m: int) -> tuple[Array, Array]:
        return np.full(m, -np.inf), np.full(m, np.inf)


class _Box(Constraints):
    """Bounds, for which ``H = [I; -I]`` and ``h = [upper; -lower]``."""

    def __init__(self, **pairs: tuple[ArrayLike | None, ArrayLike | None]) -> None:
        for signal, (lower, upper) in pairs.items():
            low_name, high_name = f"{signal}_min", f"{signal}_max"
            low, high = check.bounds(low_name, lower, high_name, upper)
            check.store(self, **{low_name: low, high_name: high})
            _labels.remember(self, **{low_name: lower, high_name: upper})

    def __repr__(self) -> str:
        names = ["x_min", "x_max", "u_min", "u_max", "du_min", "du_max"]
        bounds = ", ".join(f"{name}={vars(self)[name].tolist()}" for name in names)
        return f"Constraints.box({bounds})"

    def _bound(self, name: str, size: int) -> Array:
        return check.spread(name, vars(self)[name], size)

    def _rows(self, n: int, m: int) -> Rows:
        upper = np.concatenate([self._bound("x_max", n), self._bound("u_max", m)])
        lower = np.concatenate([self._bound("x_min", n), self._bound("u_min", m)])
        identity = sparse.eye_array(n + m)
        signals = [f"x[{i}]" for i in range(n)] + [f"u[{i}]" for i in range(m)]
        labels = [f"the {side} bound on {name}" for side in ("upper", "lower") for name in signals]
        return Rows(sparse.vstack([identity, -identity]), np.concatenate([upper, -lower]), labels)

    def _change_bounds(self, m: int) -> tuple[Array, Array]:
        return self._bound("du_min", m), self._bound("du_max", m)


def rows_of(constraints: Constraints | Polytope, n: int, m: int) -> Rows:
    """Return the rows that `constraints` put on [x; u]."""
    return constraints._rows(n, m)


def change_bounds_of(constraints: Constraints, m: int) -> tuple[Array, Array]:
    """Return the lower and upper bounds that `constraints` put on ``u_t - u_{t-1}``."""
    return constraints._change_bounds(m)
