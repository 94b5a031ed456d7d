"""The constraints of problem (2): ``Hx x_t + Hu u_t <= h`` at each step, and x_T in a polytope."""

from __future__ import annotations

import pickle
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise, starmap
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .. import _checks as check
from .. import _names, _schedules
from .._checks import Array, Matrix

_NUMBERS = (float, int, type(None))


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
        low = check.flat("lower", -np.inf if lower is None else lower, infinite=True)
        high = check.flat("upper", np.inf if upper is None else upper, infinite=True)
        size = max(low.size, high.size)
        low, high = check.spread("lower", low, size), check.spread("upper", high, size)
        _schedules.require_room("lower", low, "upper", high)
        identity = np.eye(size)
        box = Polytope(np.vstack([identity, -identity]), np.concatenate([high, -low]))
        _names.remember(box, lower=lower, upper=upper)
        return box

    def rows(self, n: int, m: int) -> Rows:
        """Return the rows that the set puts on [x_T; u_T]."""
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
    given: ClassVar[dict[str, Array]]  # the right sides, by the names of their arguments
    limits_changes = False

    def __init__(self, Hx: ArrayLike | None, Hu: ArrayLike | None, h: ArrayLike) -> None:
        (on_x, on_u), limits = _schedules.inequalities({"Hx": Hx, "Hu": Hu}, h)
        check.store(self, Hx=on_x, Hu=on_u, h=limits, given={"h": limits})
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
        on_x, on_u = ("x_min", x_min, "x_max", x_max), ("u_min", u_min, "u_max", u_max)
        return _Box(on_x, on_u, ("du_min", du_min, "du_max", du_max))

    def matrices(self, n: int, m: int) -> tuple[Array, Array, Array]:
        """Return dense ``Hx, Hu, h`` at t = 0, for a plant with n states and m inputs."""
        n, m = check.count("n", n), check.count("m", m)
        H, h, _ = rows_at([self], n, m, 0)
        return H[:, :n].toarray(), H[:, n:].toarray(), h

    # The rest of this file is ours: how each kind of constraint hands over its rows.

    def left_side(self, n: int, m: int) -> tuple[Matrix, list[str]]:
        """Return the matrix on ``[x_t; u_t; u_t - u_{t-1}]``, and a label for each row."""
        size = self.h.shape[-1]
        Hx = check.block("Hx", self.Hx, size, n)
        Hu = check.block("Hu", self.Hu, size, m)
        H = sparse.hstack([Hx, Hu, sparse.csr_array((size, m))], "csr")
        return H, [f"row {i} of the constraints" for i in range(size)]

    def right_side(self, n: int, m: int, t: int, steps: int, lifted: Collection[str] = ()) -> Array:
        """Return h for so many steps from time `t`, with inf for the `lifted` arguments."""
        h = np.full((steps, self.h.shape[-1]), np.inf)
        if "h" not in lifted:
            _schedules.fill(h, "h", self.h, t, needed=steps)
        return h

    def steps(self, n: int, m: int) -> int:
        """Return for how many steps the limits are given: 1, unless they vary with time."""
        return len(np.atleast_2d(self.h))

    @cached_property
    def key(self) -> Hashable:
        """A value that is equal for constraints with the same left side."""
        return pickle.dumps((self.Hx, self.Hu))


class _Box(Constraints):
    """Bounds, for which ``H = [I; -I]`` and ``h = [upper; -lower]``."""

    key = None
    x_min = u_min = du_min = _schedules.NO_LOWER
    x_max = u_max = du_max = _schedules.NO_UPPER

    def __init__(self, *pairs: tuple[str, Any, str, Any]) -> None:
        given: dict[str, Array] = {}
        for low, lower, high, upper in pairs:
            if type(lower) in _NUMBERS and type(upper) in _NUMBERS:
                given |= _schedules.bounds_of_numbers(low, lower, high, upper)
            else:
                given |= _schedules.bounds(low, lower, high, upper)
                if hasattr(lower, "iloc") or hasattr(upper, "iloc"):
                    _names.remember(self, **{low: lower, high: upper})
        vars(self).update(given, given=given)
        if "du_min" in given or "du_max" in given:
            finite = np.isfinite(self.du_min).any() or np.isfinite(self.du_max).any()
            check.store(self, limits_changes=bool(finite))

    def __repr__(self) -> str:
        bounds = (f"{name}={bound.tolist()}" for name, bound in self.given.items())
        return f"Constraints.box({', '.join(bounds)})"

    def left_side(self, n: int, m: int) -> tuple[Matrix, list[str]]:
        identity, inputs = sparse.eye_array(n + 2 * m), [f"u[{i}]" for i in range(m)]
        signals = [f"x[{i}]" for i in range(n)] + inputs + [f"the change of {u}" for u in inputs]
        labels = [f"the {side} bound on {name}" for side in ("upper", "lower") for name in signals]
        return sparse.vstack([identity, -identity], "csr"), labels

    def right_side(self, n: int, m: int, t: int, steps: int, lifted: Collection[str] = ()) -> Array:
        columns, signs, unbounded = _layout(n, m, steps)
        h = unbounded.copy()
        for name, bound in self.given.items():
            if name not in lifted:
                needed = steps if name[0] == "x" else steps - 1  # u_T never acts
                _schedules.fill(h[:, columns[name]], name, bound, t, needed)
        h *= signs
        return h

    def steps(self, n: int, m: int) -> int:
        given = self.given.items()
        moving = [b for name, b in given if _schedules.moves(b, n if name[0] == "x" else m)]
        return min(map(len, moving), default=1)


@lru_cache(maxsize=8)
def _layout(n: int, m: int, steps: int) -> tuple[dict[str, slice], Array, Array]:
    """Return the columns of each bound in the right side of a box, their signs, and no bounds."""
    names = "x_max", "u_max", "du_max", "x_min", "u_min", "du_min"
    columns = starmap(slice, pairwise(accumulate([0, n, m, m, n, m, m])))
    signs = np.tile(np.repeat([1.0, -1.0], n + 2 * m), (steps, 1))
    return dict(zip(names, columns, strict=True)), signs, np.inf * signs


def left_sides(parts: Sequence[Constraints], n: int, m: int) -> tuple[Matrix, list[str]]:
    """Return the `left_side` of all the `parts`, stacked."""
    matrices, labels = [sparse.csr_array((0, n + 2 * m))], []
    for i, part in enumerate(parts):
        H, own = part.left_side(n, m)
        matrices.append(H)
        name = f"constraints[{i}]" if len(parts) > 1 else "the constraints"
        labels += [label.replace("the constraints", name) for label in own]
    H = sparse.vstack(matrices, "csr")
    H.eliminate_zeros()
    return H, labels


def rows_at(parts: Sequence[Constraints], n: int, m: int, t: int) -> Rows:
    """Return the rows that the `parts` put on [x; u] at time `t`."""
    H, labels = left_sides(parts, n, m)
    h = np.concatenate([[], *(part.right_side(n, m, t, 1)[0] for part in parts)])
    return Rows.join([Rows(H[:, : n + m], h, labels)], n + m)
