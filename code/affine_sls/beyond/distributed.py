"""Affine SLS on a network: maps that are local to each node, found by ADMM.

A trajectory is local to node i if its states are zero beyond `hops` from i, and its inputs beyond
``hops + 1``. This file finds those trajectories, and `admm` finds their best sum.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.csgraph import dijkstra

from .. import _checks as check
from .._checks import Array, Indices
from ..errors import InvalidInputError
from ..mpc import features
from ..mpc.base import Controller
from ..mpc.controllers import model_dynamics
from ..mpc.plan import Plan
from ..paper import cost
from ..paper.problem import Problem, last_rows
from ..paper.system import AffineSystem
from ..qp.problem import Request, Solution
from ..qp.scaling import for_feasible_set
from ..qp.solve import Solver
from ..qp.sparse import Scaled
from ..tolerances import TINY
from .admm import RESIDUAL, Admm, Pieces

MAX_LOCAL = 2_000  # unknowns, or equations, in one node's dense problem
MAX_STORED = 100_000_000  # numbers in the bases of all nodes, by an upper bound
LOCAL_RANK = 1e-11  # a pivot under this shows that a node's equations depend on each other
LOCALISED = 1e-8  # maps that miss those equations by more do not keep a node's effects near it
NOBODY = -1
Neighbourhood = tuple[Indices, Indices]  # the signals that may move, and the states that they reach


class DistributedPlan(Plan):
    """A plan, with the work that it took."""

    def __init__(self, request: Request, solution: Solution, pieces: Pieces) -> None:
        super().__init__(request, solution, pieces.response)
        self.iterations = solution.iterations
        self.messages = 2 * pieces.links * self.iterations  # to a row's owner, and back


class DistributedSLS(Controller):
    """Problem (13) with the affine column split by node, and a localised system response.

    Two nodes are adjacent if a state or an input of one enters the dynamics of the other. The
    optimum is that of problem (2), as Li and Amo Alonso (2023) showed for linear plants. It is
    found by ADMM with local steps, after Amo Alonso and Matni (2020). Everything runs in one
    process, vectorised over the nodes: the message pattern is simulated, and nothing is sent.

    Its plans have two more attributes. ``plan.iterations`` counts the ADMM iterations, and
    ``plan.messages`` the vectors that they pass from one node to another. Each solve starts from
    the last, so both depend on it, as the plan does within the tolerance. ``plan.response`` is
    dense, and is built only when asked for.

    Scaling, tuning the penalty, choosing the warm start and stopping are global, and are not
    counted in ``plan.messages``. So is the proof that a problem is infeasible. Where ADMM finds no
    plan for a `Loop`, a central solver gives the one that violates the limits on the state least,
    and ``plan.iterations`` is 0.

    Parameters
    ----------
    plant : AffineSystem
        Time-invariant. A and B may be sparse.
    problem : Problem
        With a quadratic cost and hard constraints. No weight, constraint or row of the terminal
        set may involve two nodes. Input changes and previewed references are not supported.
    subsystems : list of (list of int, list of int)
        The states and the inputs of each node. Each belongs to exactly one node.
    hops : int
        A node's response moves the states within this distance, and the inputs within one more.
    tolerance : float
        On the residuals, in normalised units and relative to the size of the problem. The duality
        gap that passes is in proportion. Whatever it is, a plan meets the constraints as
        closely as those of the other controllers.
    max_iterations : int
        `solve` raises `SolverError` if this many are not enough.

    Attributes
    ----------
    stored : (nodes,) ndarray of int
        How many numbers each node keeps: its response, a basis of its local trajectories, and its
        part of the iteration's state. In this process, many identical nodes share one basis.

    Raises
    ------
    InvalidInputError
        If the problem does not separate by node, or if no localised response contains the effect of
        each state and each input. The message then gives the smallest `hops` that works.

    Examples
    --------
    >>> from affine_sls import examples
    >>> plant, problem, subsystems = examples.swing_grid(1, 6, every=2)
    >>> plan = DistributedSLS(plant, problem, subsystems, hops=1).solve([0] * 12)
    >>> plan.u[0].round(3), plan.messages // plan.iterations
    (array([0.5, 0.5, 0.5]), 28)
    """

    def __init__(
        self,
        plant: AffineSystem,
        problem: Problem,
        subsystems: Sequence[tuple[Sequence[int], Sequence[int]]],
        hops: int = 1,
        *,
        tolerance: float = RESIDUAL,
        max_iterations: int = 20_000,
    ) -> None:
        dynamics = model_dynamics(plant, problem)
        features.present("DistributedSLS", (), plant, problem)  # only a Loop may soften the limits
        super().__init__("DistributedSLS", ["new reference", "soft"], dynamics, problem)
        hops = check.count("hops", hops, 0)
        max_iterations = check.count("max_iterations", max_iterations)
        tolerance = check.number("tolerance", tolerance)
        if not 0 < tolerance < 1:
            raise InvalidInputError(f"tolerance must lie between 0 and 1; got {tolerance:g}")
        owner = _owners(subsystems, plant.n, plant.m)
        _require_separable(problem, owner, plant.n, plant.m)

        # ADMM is far quicker if the signals are scaled to the bounds that they meet.
        scaled = Scaled(self._program, for_feasible_set(plant, problem))
        network = _Network(scaled.scaling.plant(plant), problem.horizon, owner)
        near = network.neighbourhoods(hops)
        step_starts = len(owner) * np.arange(problem.horizon + 1)[:, None]
        entries = [(step_starts + signals).ravel() for signals, _ in near]
        pieces = Pieces(scaled, owner, entries, network.localise(near, hops))
        self.stored: NDArray[np.int_] = pieces.stored
        self.stored.flags.writeable = False
        self._admm = Admm(pieces, tolerance, max_iterations)
        self._solver = Solver(self._program, [self._admm.method], None, rescale=False)

    def _plan(self, request: Request) -> Plan:
        return DistributedPlan(request, self._solve(request), self._admm.pieces)


def _owners(subsystems: Any, n: int, m: int) -> Indices:
    """Return the node of each entry of [x; u], if `subsystems` is a partition."""
    try:
        pairs = [(list(states), list(inputs)) for states, inputs in subsystems]
    except (TypeError, ValueError):
        raise InvalidInputError(
            "subsystems must be a list of pairs (state indices, input indices), such as "
            f"[([0, 1], [0]), ([2, 3], [])]; got {subsystems!r:.60}"
        ) from None
    for node, (states, inputs) in enumerate(pairs):
        if not states and not inputs:
            raise InvalidInputError(f"subsystems[{node}] is empty; it needs a state or an input")
    of_states = _owners_of("state", n, [states for states, _ in pairs])
    return np.append(of_states, _owners_of("input", m, [inputs for _, inputs in pairs]))


def _owners_of(kind: str, count: int, indices_by_node: list[list[Any]]) -> Indices:
    """Return the node of each of the `count` states, or inputs."""
    owner, need = np.full(count, NOBODY), "it needs exactly one node"
    for node, indices in enumerate(indices_by_node):
        here = f"subsystems[{node}]"
        for given in indices:
            i = check.count(f"each {kind} index in {here}", given, 0)
            if i >= count:
                raise InvalidInputError(f"{here} names {kind} {i}, but the last is {count - 1}")
            if owner[i] != NOBODY:
                raise InvalidInputError(
                    f"{kind} {i} is in subsystems[{owner[i]}] and again in {here}; {need}"
                )
            owner[i] = node
    if NOBODY in owner:
        raise InvalidInputError(f"subsystems leaves out {kind} {owner.argmin()}; {need}")
    return owner


def _require_separable(problem: Problem, owner: Indices, n: int, m: int) -> None:
    """Refuse a weight or a constraint that involves two nodes."""
    need = "DistributedSLS needs costs and constraints that separate by node"
    Q, R, P, *_ = cost.weights(problem.cost, n, m)
    for name, weight, node in [("Q", Q, owner[:n]), ("R", R, owner[n:]), ("P", P, owner[:n])]:
        for i, j in zip(*weight.nonzero(), strict=True):
            if node[i] != node[j]:
                coupling = f"{name}[{i}, {j}] couples nodes {node[i]} and {node[j]}"
                raise InvalidInputError(f"{coupling}; {need}")
    H, _, labels = last_rows(problem, n, m)
    for i, j in zip(*H.nonzero(), strict=True):
        if (first := owner[H.indices[H.indptr[i]]]) != owner[j]:
            raise InvalidInputError(f"{labels[i]} couples nodes {first} and {owner[j]}; {need}")


class _Network:
    """The graph of a normalised plant. Two nodes are adjacent if one acts on the other."""

    def __init__(self, plant: AffineSystem, horizon: int, owner: Indices) -> None:
        self._n, self._steps, self._owner = plant.n, horizon + 1, owner
        self._size = int(owner.max()) + 1
        # The plant is x+ = step [x; u] + drift.
        A, B, self._drift = plant.at(0)
        self._step = sparse.hstack([sparse.csr_array(A), sparse.csr_array(B)], "csc")
        self._step.eliminate_zeros()
        edges = owner[np.array(self._step.nonzero())].astype(np.int32)
        acts = sparse.csr_array((np.ones(edges.shape[1]), tuple(edges)), (self._size, self._size))
        self._adjacent = acts + acts.T

    def neighbourhoods(self, hops: int) -> list[Neighbourhood]:
        """Return that of each node. What is too large is refused before anything is solved."""
        advice = "Use smaller subsystems, fewer hops or a shorter horizon"
        neighbourhoods, stored = [], 0
        for node in range(self._size):
            signals, _ = near = self._neighbourhood(node, hops)
            what = f"with hops = {hops}, the size of node {node}'s local problem"
            check.within_limit(what, max(map(len, near)) * self._steps, MAX_LOCAL, advice)
            stored += len(signals) * int((signals >= self._n).sum()) * self._steps**2
            neighbourhoods.append(near)
        check.within_limit("the size of the local maps", stored, MAX_STORED, advice)
        return neighbourhoods

    def localise(self, near: list[Neighbourhood], hops: int) -> Iterator[tuple[Array, Array]]:
        """Yield each node's local trajectories, or raise with the least `hops` that has some."""
        for node, neighbourhood in enumerate(near):
            local = self._local_trajectories(node, *neighbourhood)
            if local is None:
                raise InvalidInputError(
                    f"no localised map exists with hops = {hops}: the inputs near node {node} "
                    f"cannot keep its effects within that distance. {self._advice(node, hops)}"
                )
            yield local

    def _neighbourhood(self, node: int, hops: int) -> Neighbourhood:
        """Take the states within `hops` of the node, and the inputs within one more."""
        distance = dijkstra(self._adjacent, indices=node, unweighted=True, limit=hops + 1)
        of_signals = distance[self._owner]
        of_signals[self._n :] -= 1
        signals = np.flatnonzero(of_signals <= hops)
        return signals, np.union1d(signals[signals < self._n], self._step[:, signals].indices)

    def _advice(self, node: int, hops: int) -> str:
        """Say which `hops` works, given that these do for the nodes before `node`."""
        # What works for a node works with more hops too, so one pass is enough.
        while node < self._size:
            near = self._neighbourhood(node, hops)
            if max(map(len, near)) * self._steps > MAX_LOCAL:
                return f"It needs hops of at least {hops}, where the local problems are too large"
            if self._local_trajectories(node, *near):
                node += 1
            elif np.array_equal(near[0], self._neighbourhood(node, self._size)[0]):
                return f"No hops works: node {node}'s response grows too fast for this horizon"
            else:
                hops += 1
        return f"The smallest that works is hops = {hops}"

    def _local_trajectories(
        self, node: int, signals: Indices, reached: Indices
    ) -> tuple[Array, Array] | None:
        """Solve (11) for the node's columns, with all other than these `signals` held at zero.

        Return the least maps from ``[x0 of the node; 1]`` and a basis of the kernel, or None if
        the equations have no solution.
        """
        steps, step = self._steps, self._step[:, signals][reached].toarray()
        E = np.kron(np.eye(steps), reached[:, None] == signals) - np.kron(np.eye(steps, k=-1), step)
        own = signals[self._owner[signals] == node]
        states, at_first = own[own < self._n], np.eye(steps, 1)
        # Locality is free only if the effect of each input can be contained as well. That
        # follows from the rest where inputs act on their own node, but not otherwise.
        pushes = step[:, np.searchsorted(signals, own[own >= self._n])]
        pushes = pushes / np.maximum(np.abs(pushes).max(axis=0, initial=0), TINY)
        # The right sides: a unit of x0 on each state, a unit of offset on each, and those pushes.
        units = reached[:, None] == states
        parts = np.kron(at_first, units), np.kron(1 - at_first, units), np.kron(at_first, pushes)
        row_sizes = np.abs(E).max(axis=1, keepdims=True, initial=TINY)  # a weak link counts too
        E, wanted = E / row_sizes, np.hstack(parts) / row_sizes

        # An orthogonal factorisation, unlike a simulation, is safe for an unstable plant.
        Q, R, order = linalg.qr(E.T, pivoting=True, check_finite=False)
        rank = int((np.abs(R.diagonal()) > LOCAL_RANK).sum())
        Y = Q[:, :rank] @ linalg.solve_triangular(R[:rank, :rank], wanted[order[:rank]], "T")
        if not np.abs(E @ Y - wanted).max(initial=0) <= LOCALISED:
            return None
        to_x0, to_offsets, _ = np.hsplit(Y, [len(states), 2 * len(states)])
        return np.column_stack([to_x0, to_offsets @ self._drift[states]]), Q[:, rank:]
