"""A quadratic program with x0 as its parameter, and the region of each active set.

With v = [x0; 1], every trajectory is ``y = best v + N z``. The entries of z are of two kinds:
the first cost nothing, and the cost is the squared length of the rest. The plan wanted is

    the z with G z <= S v whose priced part is least and, among those, whose free part is least,

which is unique. Among plans of equal cost, a shorter free part means a shorter y.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._checks import Array
from ...errors import InfeasibleError, InvalidInputError, SolverError
from ...numerics.elimination import eliminate
from ...numerics.stacked import StackedProblem
from . import polyhedra
from .polyhedra import RANK

FAR = 1e4  # how far from the reference, in normalised units, an unbounded set is explored
# Weights on the free part. They only guess an active set; its region is exact, and is checked.
_TIE_WEIGHTS = (1e-8, 1e-11, 1e-5, 1e-14)


@dataclass(frozen=True, eq=False)
class Cell:
    """The maps from v to the plan, and the polyhedron on which they are optimal."""

    active: tuple[str, ...]
    maps: Array
    rows: Array


class Parametric:
    """`domain` holds further rows on x0 alone, normalised."""

    def __init__(self, program: StackedProblem, reference: Array, domain: Array) -> None:
        self.n, self.zero = program.n, 1e-10 + 100 * program.scaling.rounding
        self._best, self._N, self._free = _coordinates(program, reference)
        band, start = program.band, program.start
        if self._N.shape[1] == program.m * program.T:  # u_T repeats u_{T-1}, and so do its rows
            band = band[(band.step < program.T) | ~band.on_input]
        one = np.eye(1, self.n + 1, self.n)
        C = sparse.vstack([band.C, start.C @ sparse.eye_array(self.n, program.size)]).tocsr()
        limits = np.vstack([band.limits, start.limits])
        row, side = np.nonzero(np.isfinite(limits))
        sign = 2.0 * side[:, None] - 1
        G = sign * (C[row] @ self._N)
        S = sign * (limits[row, side, None] * one - C[row] @ self._best)
        length = np.linalg.norm(G, axis=1)
        moved = length > 1e-11 * max(1.0, np.abs(self._N).max())
        self._G, self._S = G[moved] / length[moved, None], S[moved] / length[moved, None]
        self._fixed = np.vstack([polyhedra.unit(S[~moved], self.zero), domain])
        self._labels = [
            f"{band.labels[i, j]} at step {band.step[i]}"
            for i, j in zip(row[moved], side[moved], strict=True)
        ]
        self._cells: dict[bytes, Cell] = {}
        self._guesses: dict[bytes, Cell] = {}

    def guesses(self, x0: Array) -> Iterator[Cell]:
        """Yield cells that are likely to hold `x0`."""
        room = polyhedra.values(self._S, x0)
        if room.min(initial=0) >= 0:
            yield self._cell(np.zeros(len(room), dtype=bool))
            return
        import daqp

        count, size = self._G.shape[1], max(1.0, np.abs(x0).max())
        for weight in _TIE_WEIGHTS if self._free else _TIE_WEIGHTS[:1]:
            G = self._G / np.where(np.arange(count) < self._free, np.sqrt(weight), 1)
            length = np.linalg.norm(G, axis=1)
            for tolerance in (1e-13, self.zero):
                _, _, flag, info = daqp.solve(
                    *(np.eye(count), np.zeros(count), G / length[:, None], room / length / size),
                    primal_tol=tolerance,
                    sing_tol=1e-14,
                )
                if flag == 1:
                    yield self._cell(info["lam"] != 0)
                    break

    def _cell(self, held: NDArray[np.bool_]) -> Cell:
        """Return the cell of the plan that meets the rows `held` with equality."""
        if held.tobytes() in self._guesses:
            return self._guesses[held.tobytes()]
        G, S, free = self._G[held], self._S[held], self._free
        # The priced part meets what the free part cannot; the free part then meets the rest.
        U, sizes, V = np.linalg.svd(G[:, :free])
        rank = int((sizes > RANK).sum())
        rest = U[:, rank:].T
        priced = np.linalg.lstsq(rest @ G[:, free:], rest @ S, rcond=RANK)[0]
        costless = V[:rank].T / sizes[:rank] @ U[:, :rank].T @ (S - G[:, free:] @ priced)
        Z = np.vstack([costless, priced])
        room = self._S - self._G @ Z
        zero = self.zero * (1 + np.abs(self._S[:, :-1]).max(axis=1)) + 1e-13 * np.abs(Z).max()
        # A cell is known by all the rows that are tight throughout, whichever the solver held.
        active = np.abs(room).max(axis=1) <= zero
        if (held & ~active).any():  # rows that cannot be held together: an empty cell
            return Cell((), self._best, -np.eye(1, self.n + 1, self.n))
        if active.tobytes() not in self._cells:
            tight, gradient = self._G[active], np.vstack([0 * costless, priced])
            rows = [
                polyhedra.unit(room[~active], zero[~active]),
                polyhedra.in_cone(tight, -gradient, self.zero),
                polyhedra.in_cone(tight[:, :free], -costless, self.zero),
                self._fixed,
            ]
            labels = tuple(self._labels[i] for i in np.flatnonzero(active))
            self._cells[active.tobytes()] = Cell(labels, self._best + self._N @ Z, np.vstack(rows))
        return self._guesses.setdefault(held.tobytes(), self._cells[active.tobytes()])

    @cached_property
    def _lifted(self) -> tuple[Array, Array, Array]:
        """Return X, G, b, such that the feasible pairs are those with ``X x0 + G z <= b``."""
        S = np.vstack([self._S, self._fixed, polyhedra.box(*np.outer([-FAR, FAR], [1] * self.n))])
        return -S[:, :-1], np.pad(self._G, [(0, len(S) - len(self._G)), (0, 0)]), S[:, -1]

    def reach(self, direction: Array) -> float:
        """Return the largest ``direction . x0`` over the feasible states."""
        X, G, b = self._lifted
        found = polyhedra.maximise(np.pad(direction, (0, G.shape[1])), np.hstack([X, G]), b)
        if found is None:
            raise SolverError("the extent of the feasible set could not be found")
        return float(direction @ found[: self.n])

    def interior(self) -> Array:
        """Return the corners of a simplex of feasible states."""
        (X, G, b), n = self._lifted, self.n
        corners = np.vstack([np.eye(n), -np.ones(n)])
        shared = np.vstack([np.column_stack([X @ corner, X]) for corner in corners])
        A = sparse.hstack([sparse.csr_array(shared), sparse.block_diag([G] * (n + 1))])
        bounds = [(0, 1)] + [(None, None)] * (A.shape[1] - 1)
        found = polyhedra.maximise(np.eye(1, A.shape[1])[0], A, np.tile(b, n + 1), bounds)
        if found is None:
            raise InfeasibleError("infeasible: no state has a plan that meets the constraints")
        if found[0] < 100 * polyhedra.THIN:
            raise InvalidInputError(
                "the states from which problem is feasible form a set without interior, so it has "
                "no regions. Lengthen the horizon, or relax an equality among the constraints"
            )
        return np.asarray(found[1 : n + 1] + found[0] * corners)


def _coordinates(program: StackedProblem, reference: Array) -> tuple[Array, Array, int]:
    """Return `best`, N and the number of free entries of z."""
    eliminated = eliminate(program, reference)
    if eliminated is None:
        raise SolverError(
            "some inputs have a cost too small to resolve, yet not zero, so the regions cannot be "
            "found. Raise R, or shorten the horizon"
        )
    best, N, free, _ = eliminated
    counted = slice(program.n * (program.T + 1) + N.shape[1])  # without a u_T that repeats u_{T-1}
    priced = N[:, free:]
    Q, R = np.linalg.qr(N[counted, :free])
    costless = N[:, :free] @ np.linalg.inv(R)
    best -= costless @ (Q.T @ best[counted])
    return best, np.hstack([costless, priced - costless @ (Q.T @ priced[counted])]), free
