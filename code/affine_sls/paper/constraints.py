"""The constraints of problem (2): ``Hx x_t + Hu u_t <= h`` at each step, and x_T in a polytope."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .. import _checks as check
from .. import _names, _schedules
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
        (rows,), limits = _schedules.inequalities({"H": H}, check.flat("h", h, infinite=True))
        check.store(self, H=rows, h=limits)
        _names.remember(self, H=H)

    @staticmethod
    def box(lower: ArrayLike, upper: ArrayLike) -> Polytope:
        """Return the box between two vectors; equal ones give a single point."""
        low, high = _schedules.corners(lower, upper)
        identity = np.eye(len(low))
        box = Polytope(np.vstack([identity, -identity]), np.concatenate([high, -low]))
        _names.remember(box, lower=lower, upper=upper)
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
    h : (rows,) or (times, rows) array_like
        An entry of inf switches its row off. Limits that vary with time are our addition: a plan
        from time t reads T + 1 rows from t on, and is refused if they end before that.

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
        (on_x, on_u), limits = _schedules.inequalities({"Hx": Hx, "Hu": Hu}, h)
        check.store(self, Hx=on_x, Hu=on_u, h=limits)
        _names.remember(self, Hx=Hx, Hu=Hu, h=h)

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

        Each may have a row a step, like `h`. `du_min` and `du_max` bound the changes
        ``u_t - u_{t-1}``, for t < T; they are our addition.
        The result keeps the bounds as attributes, in place of `Hx`, `Hu` and `h`.
        """
        return _Box(
            x_min=x_min, x_max=x_max, u_min=u_min, u_max=u_max, du_min=du_min, du_max=du_max
        )

    def matrices(self, n: int, m: int) -> tuple[Array, Array, Array]:
        """Return dense ``Hx, Hu, h`` at t = 0, for a plant with n states and m inputs."""
        n, m = check.count("n", n), check.count("m", m)
        H, h, _ = Rows.join([rows_of(self, n, m)], n + m)
        return H[:, :n].toarray(), H[:, n:].toarray(), h

    # The rest of this file is ours: how each kind of constraint hands over its rows.

    def _left_side(self, n: int, m: int) -> tuple[Matrix, list[str]]:
        size = self.h.shape[-1]
        Hx = check.block("Hx", self.Hx, size, n)
        Hu = check.block("Hu", self.Hu, size, m)
        return sparse.hstack([Hx, Hu]), [f"row {i} of the constraints" for i in range(size)]

    def _right_side(self, n: int, m: int, t: int, steps: int) -> Array:
        h = np.empty((steps, self.h.shape[-1]))
        _schedules.fill(h, "h", self.h, t, needed=steps)
        return h

    def _change_limits(self, m: int, t: int, steps: int) -> Array | None:
        return None

    def _steps(self, n: int, m: int) -> int:
        return len(np.atleast_2d(self.h))


class _Box(Constraints):
    """Bounds, for which ``H = [I; -I]`` and ``h = [upper; -lower]``."""

    def __init__(self, **given: ArrayLike | None) -> None:
        fields = vars(self)
        for low, high in (("x_min", "x_max"), ("u_min", "u_max"), ("du_min", "du_max")):
            fields[low], fields[high] = _schedules.bounds(low, given[low], high, given[high])
        fields["_named"] = {name for name, bound in given.items() if bound is not None}
        _names.remember(self, **given)

    def __repr__(self) -> str:
        bounds = (f"{name}={v.tolist()}" for name, v in vars(self).items() if name[0] != "_")
        return f"Constraints.box({', '.join(bounds)})"

    def _left_side(self, n: int, m: int) -> tuple[Matrix, list[str]]:
        identity = sparse.eye_array(n + m)
        signals = [f"x[{i}]" for i in range(n)] + [f"u[{i}]" for i in range(m)]
        labels = [f"the {side} bound on {name}" for side in ("upper", "lower") for name in signals]
        return sparse.vstack([identity, -identity]), labels

    def _right_side(self, n: int, m: int, t: int, steps: int) -> Array:
        sizes = {"x_max": n, "u_max": m, "x_min": n, "u_min": m}
        return _schedules.of_a_box(vars(self), sizes, t, steps)

    def _change_limits(self, m: int, t: int, steps: int) -> Array | None:
        return _schedules.of_changes(vars(self), m, t, steps)

    def _steps(self, n: int, m: int) -> int:
        return _schedules.steps_of_a_box(vars(self), n, m)


def overridden(
    own: Sequence[Constraints], new: Sequence[Constraints], n: int, m: int, t: int
) -> list[Constraints]:
    """Return the constraints from time `t` on, when a solve brings `new` ones.

    A box replaces the bounds that it names, and general rows replace general rows.
    """
    parts = list(new)
    boxes = [i for i, part in enumerate(new) if isinstance(part, _Box)]
    named = set[str]().union(*(vars(new[i])["_named"] for i in boxes))
    for part in own:
        if isinstance(part, _Box):
            kept = _schedules.from_time(vars(part), vars(part)["_named"] - named, n, m, t)
            if kept:  # one box is quicker to solve with than two
                place = boxes.pop(0) if boxes else len(parts)
                box = copy(new[place]) if place < len(new) else Constraints.box()
                check.store(box, **kept)
                parts[place : place + 1] = [box]
        elif all(isinstance(given, _Box) for given in new):
            parts.append(copy(part))
            if part._steps(n, m) > 1:
                check.store(parts[-1], h=_schedules.rest_of("h", part.h, t))
    return parts


def rows_of(constraints: Constraints | Polytope, n: int, m: int, t: int = 0) -> Rows:
    """Return the rows that `constraints` put on [x; u] at time `t`."""
    if isinstance(constraints, Polytope):
        return constraints._rows(n, m)
    H, labels = constraints._left_side(n, m)
    return Rows(H, constraints._right_side(n, m, t, 1)[0], labels)


def limits_of(constraints: Constraints, n: int, m: int, t: int, steps: int) -> Array:
    """Return h for so many steps from time `t`, a row a step."""
    return constraints._right_side(n, m, t, steps)


def change_limits_of(constraints: Constraints, m: int, t: int, steps: int) -> Array | None:
    """Return ``[du_max, -du_min]`` likewise, or None if the changes are free."""
    return constraints._change_limits(m, t, steps)


def steps_of(constraints: Constraints, n: int, m: int) -> int:
    """Return for how many steps limits are given: 1, unless they vary with time."""
    return constraints._steps(n, m)
