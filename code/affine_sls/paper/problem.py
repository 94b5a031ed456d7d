"""Problem (2) apart from the plant: a horizon, a cost, constraints and a terminal set."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .. import _checks as check
from .. import _labels
from .._checks import Array, Matrix
from ..errors import InvalidInputError
from .cost import NormCost, QuadraticCost

_BOUNDS = ("x_min", "x_max", "u_min", "u_max", "du_min", "du_max")


class Rows(NamedTuple):
    """The inequalities ``H [x; u] <= h`` of one step, each with a label for messages."""

    H: Matrix
    h: Array
    labels: list[str]

    @staticmethod
    def join(parts: Sequence[Rows], width: int) -> Rows:
        """Stack `parts`, leaving out the rows that constrain nothing."""
        H = sparse.vstack([sparse.csr_array((0, width)), *(part.H for part in parts)]).tocsr()
        H.eliminate_zeros()
        h = np.concatenate([np.zeros(0), *(part.h for part in parts)])
        labels = [label for part in parts for label in part.labels]
        keep = np.flatnonzero(np.isfinite(h) & (np.diff(H.indptr) > 0))
        return Rows(H[keep], h[keep], [labels[i] for i in keep])

    def titled(self, titles: list[str]) -> Rows:
        """Return the rows with the signal's name in the label of each that is a bound."""
        labels = list(self.labels)
        for i in np.flatnonzero(np.diff(self.H.indptr) == 1):
            entry = self.H.indptr[i]
            title, side = (
                titles[self.H.indices[entry]],
                "upper" if self.H.data[entry] > 0 else "lower",
            )
            plain = title.partition(" ")[0]
            known = plain in labels[i]
            labels[i] = (
                labels[i].replace(plain, title)
                if known
                else f"the {side} bound on {title} in {labels[i]}"
            )
        return self._replace(labels=labels)

    def bounds(self) -> tuple[Array, Array]:
        """Return the lower and upper bounds that the rows with one entry put on [x; u]."""
        single = np.diff(self.H.indptr) == 1
        entries = self.H[single].tocoo()
        limit, above = self.h[single] / entries.data, entries.data > 0
        lower, upper = np.full(self.H.shape[1], -np.inf), np.full(self.H.shape[1], np.inf)
        np.maximum.at(lower, entries.col[~above], limit[~above])
        np.minimum.at(upper, entries.col[above], limit[above])
        return lower, upper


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
        (rows,), limits = _inequalities({"H": H}, h)
        check.store(self, H=rows, h=limits, _labels=_labels.labels_of(H=H))

    @staticmethod
    def box(lower: ArrayLike, upper: ArrayLike) -> Polytope:
        """Return the box between two vectors; equal ones give a single point."""
        low, high = map(np.atleast_1d, _bounds("lower", lower, "upper", upper))
        low, high = np.broadcast_arrays(low, high)
        identity = np.eye(len(low))
        box = Polytope(np.vstack([identity, -identity]), np.concatenate([high, -low]))
        check.store(box, _labels=_labels.labels_of(lower=lower, upper=upper))
        return box

    def _rows(self, n: int, m: int) -> Rows:
        H = _beside(_columns("H of terminal_set", self.H, len(self.h), n), (len(self.h), m))
        return Rows(H, self.h, [f"row {i} of the terminal set" for i in range(len(self.h))])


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
        (on_x, on_u), limits = _inequalities({"Hx": Hx, "Hu": Hu}, h)
        check.store(self, Hx=on_x, Hu=on_u, h=limits, _labels=_labels.labels_of(Hx=Hx, Hu=Hu))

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

        `du_min` and `du_max` bound the changes ``u_t - u_{t-1}``, for t < T. The result keeps the
        bounds as attributes, in place of `Hx`, `Hu` and `h`.
        """
        states = _bounds("x_min", x_min, "x_max", x_max)
        inputs = _bounds("u_min", u_min, "u_max", u_max)
        box = _Box(*states, *inputs, *_bounds("du_min", du_min, "du_max", du_max))
        given = dict(zip(_BOUNDS, [x_min, x_max, u_min, u_max, du_min, du_max], strict=True))
        check.store(box, _labels=_labels.labels_of(**given))
        return box

    def matrices(self, n: int, m: int) -> tuple[Array, Array, Array]:
        """Return dense ``Hx, Hu, h`` for a plant with n states and m inputs."""
        H, h, _ = Rows.join([self._rows(check.count("n", n), check.count("m", m))], n + m)
        return H[:, :n].toarray(), H[:, n:].toarray(), h

    def _rows(self, n: int, m: int) -> Rows:
        size = len(self.h)
        H = _beside(_columns("Hx", self.Hx, size, n), _columns("Hu", self.Hu, size, m))
        return Rows(H, self.h, [f"row {i} of the constraints" for i in range(size)])


class _Box(Constraints):
    def __init__(self, *bounds: Array) -> None:
        check.store(self, **dict(zip(_BOUNDS, bounds, strict=True)))

    def __repr__(self) -> str:
        bounds = ", ".join(f"{name}={vars(self)[name].tolist()}" for name in _BOUNDS)
        return f"Constraints.box({bounds})"

    def _rows(self, n: int, m: int) -> Rows:
        def bound(name: str) -> Array:
            return check.spread(name, vars(self)[name], n if name[0] == "x" else m)

        identity = sparse.eye_array(n + m)
        signals = [f"x[{i}]" for i in range(n)] + [f"u[{i}]" for i in range(m)]
        return Rows(
            sparse.vstack([identity, -identity]),
            np.concatenate([bound("x_max"), bound("u_max"), -bound("x_min"), -bound("u_min")]),
            [f"the {side} bound on {name}" for side in ("upper", "lower") for name in signals],
        )


@dataclass(frozen=True, eq=False, init=False)
class Problem:
    """What a controller is asked to do: problem (2) without the plant.

    Parameters
    ----------
    horizon : int
        The number T of inputs that are planned.
    cost : QuadraticCost or NormCost
    constraints : Constraints or list of Constraints, optional
        They hold for t = 0..T. As in the paper, u_T is a free variable without cost.
    terminal_set : Polytope, optional
        Where x_T must lie.
    soft : bool or float, optional
        Softens every row that involves the state, the terminal set too. With True the penalty is
        exact: a plan violates them only if none can meet them. A number is the price of a unit of
        violation, in the units of J. By default they are hard, unless the data are noisy.
    u_init : array_like
        The input before the run, for input changes and past samples where `solve` has no history.
    """

    horizon: int
    cost: QuadraticCost | NormCost
    constraints: Constraints | tuple[Constraints, ...] | None
    terminal_set: Polytope | None
    soft: bool | float | None
    u_init: Array

    def __init__(
        self,
        horizon: int,
        cost: QuadraticCost | NormCost,
        constraints: Constraints | Sequence[Constraints] | None = None,
        terminal_set: Polytope | None = None,
        *,
        soft: bool | float | None = None,
        u_init: ArrayLike = 0,
    ) -> None:
        if not isinstance(cost, QuadraticCost | NormCost):
            raise InvalidInputError(
                f"cost must be a QuadraticCost or a NormCost; got {type(cost).__name__}"
            )
        if isinstance(constraints, list | tuple):
            constraints = tuple(check.instance("constraints", c, Constraints) for c in constraints)
        elif constraints is not None:
            check.instance("constraints", constraints, Constraints)
        if terminal_set is not None:
            check.instance("terminal_set", terminal_set, Polytope)
        if isinstance(soft, np.generic | np.ndarray) and soft.size == 1:
            soft = soft.item()  # numpy's True is no bool, and would pass for a price of 1
        if soft is not None and not isinstance(soft, bool):
            soft = float(check.vector("soft", soft, 1)[0])
            if soft <= 0:
                raise InvalidInputError(f"soft must be True, False or a positive price; got {soft}")
        check.store(self, soft=soft, u_init=check.flat("u_init", u_init))
        check.store(self, _labels=_labels.labels_of(u_init=u_init))
        check.store(self, horizon=check.count("horizon", horizon), cost=cost)
        check.store(self, constraints=constraints, terminal_set=terminal_set)

    @property
    def _parts(self) -> tuple[Constraints, ...]:
        given = self.constraints
        return (given,) if isinstance(given, Constraints) else given or ()

    def _warn_of_order(self, states: Iterable[str], inputs: Iterable[str]) -> None:
        """Warn of each argument that came with the plant's names in another order."""
        for part in filter(None, [self, self.cost, *self._parts, self.terminal_set]):
            for argument, labels in vars(part).get("_labels", {}).items():
                on_inputs = argument in ("R", "S", "Hu") or "u_" in argument
                _labels.warn_of_order(argument, labels, inputs if on_inputs else states)

    def _changes(self, m: int) -> Array | None:
        """Return the bounds on the input's changes as (m, 2), or None if changes play no part."""
        lower, upper = np.full(m, -np.inf), np.full(m, np.inf)
        for box in (vars(part) for part in self._parts if isinstance(part, _Box)):
            lower = np.maximum(lower, check.spread("du_min", box["du_min"], m))
            upper = np.minimum(upper, check.spread("du_max", box["du_max"], m))
        bounds = np.column_stack([lower, upper])
        return bounds if np.isfinite(bounds).any() or abs(self.cost.S).max() > 0 else None

    def _conflicts(self, titles: list[str], n: int, m: int) -> list[str]:
        """Return a warning if the reference lies where the states may not."""
        Q, _, P, _ = self.cost._weights(n, m)
        unweighted = np.append(abs(Q).sum(axis=0) + abs(P).sum(axis=0) == 0, np.ones(m))
        H, h, labels = self._rows(n, m)[1].titled(titles)
        # A previewed reference is judged by where it ends.
        reference = self.cost._reference(n, m, len(np.atleast_2d(self.cost.x_ref)), 0).ravel()
        excess = H @ reference - h
        found = (excess > 1e-9 * (abs(H) @ np.abs(reference) + np.abs(h))) & (
            abs(H) @ unweighted == 0
        )
        return [
            f"x_ref violates {labels[i]} by {excess[i]:.4g}, so no plan can end at it"
            for i in np.flatnonzero(found)[:1]
        ]

    def _only_problem_2(self, who: str, n: int, m: int) -> None:
        """Refuse, by name, what goes beyond the paper's problem with a quadratic cost."""
        for part, present in [
            ("a NormCost", isinstance(self.cost, NormCost)),
            ("soft constraints", bool(self.soft)),
            ("limits or a weight on input changes", self._changes(m) is not None),
            ("a previewed reference", self.cost._reference(n, m, 0, 1).ndim == 2),
        ]:
            if present:
                raise InvalidInputError(f"{who} does not support {part}")

    def _rows(self, n: int, m: int) -> tuple[Rows, Rows]:
        """Return the rows of the steps before T, and those of step T."""
        parts = [part._rows(n, m) for part in self._parts]
        if len(parts) > 1:
            parts = [
                part._replace(labels=[f"{label} (constraints[{i}])" for label in part.labels])
                for i, part in enumerate(parts)
            ]
        terminal = [] if self.terminal_set is None else [self.terminal_set._rows(n, m)]
        return Rows.join(parts, n + m), Rows.join(parts + terminal, n + m)


def _bounds(
    low_name: str, lower: ArrayLike | None, high_name: str, upper: ArrayLike | None
) -> tuple[Array, Array]:
    low = check.flat(low_name, -np.inf if lower is None else lower, infinite=True)
    high = check.flat(high_name, np.inf if upper is None else upper, infinite=True)
    if low.ndim and high.ndim and low.shape != high.shape:
        raise InvalidInputError(f"{low_name} has {low.size} entries, {high_name} has {high.size}")
    for i, (a, b) in enumerate(np.broadcast(low, high)):
        if a > b or a == np.inf or b == -np.inf:
            raise InvalidInputError(
                f"no value lies between {low_name} = {a:g} and {high_name} = {b:g} (entry {i}); "
                "the lower bound must not be above the upper"
            )
    return low, high


def _inequalities(parts: dict[str, ArrayLike | None], h: ArrayLike) -> tuple[list[Matrix], Array]:
    """Check matrices that share the right-hand side `h`; one that is left out stays None."""
    limits = np.atleast_1d(check.flat("h", h, infinite=True))
    used = np.zeros(len(limits), dtype=bool)
    matrices = []
    for name, value in parts.items():
        H = (
            None
            if value is None or len(limits) == np.size(value) == 0
            else check.matrix(name, value)
        )
        if H is not None:
            given = H.shape
            if H.ndim < 2:
                H = H.reshape((1, -1) if len(limits) == 1 else (-1, 1))
            if H.ndim != 2 or H.shape[0] != len(limits):
                raise InvalidInputError(
                    f"{name} needs a row for each of the {len(limits)} entries of h; "
                    f"got shape {given}"
                )
            used |= abs(H).sum(axis=1) > 0
        matrices.append(H)
    impossible = np.flatnonzero((limits == -np.inf) | (~used & (limits < 0)))
    if impossible.size:
        row = impossible[0]
        raise InvalidInputError(f"row {row}, with h = {limits[row]:g}, can never be met")
    return matrices, limits


def _columns(name: str, H: Matrix, rows: int, columns: int) -> Matrix:
    if H is not None and H.shape[1] != columns:
        raise InvalidInputError(f"{name} has {H.shape[1]} columns; the plant needs {columns}")
    return (rows, columns) if H is None else H


def _beside(left: Matrix, right: Matrix) -> Matrix:
    """Join two matrices side by side; a shape stands for zeros."""
    return sparse.hstack([sparse.csr_array(left), sparse.csr_array(right)])
