"""Affine SLS on a network: maps that are local to each node, found by `admm`.

A node's states are zero beyond `hops` from it, and its inputs beyond ``hops + 1``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import dijkstra

from .. import _checks as check
from .._checks import Array, Indices
from ..errors import InvalidInputError
from ..mpc import features
from ..mpc.base import Controller
from ..mpc.controllers import model_dynamics
from ..mpc.plan import Plan
from ..paper.problem import Problem
from ..paper.system import AffineSystem
from ..qp.problem import Request
from ..qp.scaling import for_feasible_set
from ..qp.solve import Solver
from ..qp.sparse import Scaled
from ..tolerances import TINY
from .admm import RESIDUAL, Admm, Pieces

MAX_LOCAL = 2_000  # unknowns, or equations, in one node's dense problem
MAX_STORED = 100_000_000  # numbers in the bases of all nodes, by an upper bound
LOCAL_RANK = 1e-11  # a pivot under this shows that a node's equations depend on each other
LOCALISED = 1e-8  # maps that miss those equations by more do not keep a node's effects near it


class DistributedPlan(Plan):
    """A plan, with the work that it took."""

    iterations: int
    messages: int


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
        check.count("hops", hops, 0)
        check.count("max_iterations", max_iterations)
        tolerance = check.number("tolerance", tolerance)
        if not 0 < tolerance < 1:
            raise InvalidInputError(f"tolerance must lie between 0 and 1; got {tolerance:g}")
        owner = _owners(subsystems, plant.n, plant.m)

        # ADMM is far quicker if the signals are scaled to the bounds that they meet.
        scaled = Scaled(self._program, for_feasible_set(plant, problem))
        _require_separable(scaled, owner)
        network = Network(scaled.scaling.plant(plant), problem.horizon, owner)
        self._pieces = Pieces(scaled, owner, network.entries(hops), network.localise(hops))
        self.stored = np.array(self._pieces.stored)
        self.stored.flags.writeable = False
        self._admm = Admm(self._pieces, tolerance, max_iterations)
        self._solver = Solver(self._program, [self._admm.method], None, rescale=False)

    def _plan(self, request: Request) -> Plan:
        solution = self._solve(request)
        plan = DistributedPlan(request, solution, self._pieces.response)
        plan.iterations = solution.iterations
        plan.messages = 2 * self._pieces.links * plan.iterations  # to a row's owner, and back
        return plan


def _owners(subsystems: Any, n: int, m: int) -> Indices:
    """Return the node of each entry of [x; u], if `subsystems` is a partition."""
    with suppress(TypeError, ValueError):
        named = []
        for node, (states, inputs) in enumerate(subsystems):
            named += [(0, i, node) for i in states] + [(1, i, node) for i in inputs]
        _, indices, owner = zip(*sorted(named), strict=True)
        if indices == (*range(n), *range(m)) and len(set(owner)) > node:
            return np.array(owner)
    raise InvalidInputError(
        "subsystems must be a list of pairs (states, inputs), such as [([0, 1], [0]), ([2], [])], "
        f"that names each of the {n} states and {m} inputs once and has no empty node; "
        f"got {subsystems!r:.60}"
    )


def _require_separable(scaled: Scaled, owner: Indices) -> None:
    """Refuse a row of the weights or of the constraints that involves two nodes."""
    row, signal = sparse.vstack([scaled.W.matrix, scaled.rows], "csr").nonzero()
    node = owner[signal % len(owner)]
    for i in np.flatnonzero((np.diff(row) == 0) & (np.diff(node) != 0)):
        raise InvalidInputError(
            f"a weight or a constraint couples nodes {node[i]} and {node[i + 1]}; DistributedSLS "
            "needs costs and constraints that separate by node"
        )


class Network:
    """The graph of a normalised plant, and the trajectories that are local to each node."""

    def __init__(self, plant: AffineSystem, horizon: int, owner: Indices) -> None:
        self.owner = owner
        self.size = owner.max() + 1
        self._n, self._steps = plant.n, horizon + 1
        # The plant is x+ = step [x; u] + drift.
        A, B, self._drift = plant.at(0)
        self._step = sparse.hstack([sparse.csr_array(A), B], "csc")
        self._step.eliminate_zeros()
        members = sparse.eye_array(self.size, format="csr")[owner]
        acts = members[: plant.n].T @ abs(self._step) @ members
        self._adjacent = sparse.csr_matrix(acts + acts.T)

    def near(self, node: int, hops: int) -> tuple[Indices, Indices]:
        """Return the signals that a node may move, and the states that these reach in a step."""
        distance = dijkstra(self._adjacent, indices=node, unweighted=True, limit=hops + 1)
        of_signals = distance[self.owner]
        of_signals[self._n :] -= 1
        signals = np.flatnonzero(of_signals <= hops)
        reached = np.union1d(signals[signals < self._n], self._step[:, signals].indices)
        what = f"at {hops} hops, the size of node {node}'s local problem"
        advice = "It grows with the subsystems, the horizon and the hops that localised maps need"
        check.within_limit(what, max(len(signals), len(reached)) * self._steps, MAX_LOCAL, advice)
        return signals, reached

    def entries(self, hops: int) -> list[Indices]:
        """Return the entries of y that each node may move. What is too large is refused."""
        near = [self.near(node, hops)[0] for node in range(self.size)]
        stored = self._steps**2 * sum(len(part) * sum(part >= self._n) for part in near)
        check.within_limit("the size of the local maps", stored, MAX_STORED, "Use fewer hops")
        step_starts = len(self.owner) * np.arange(self._steps)[:, None]
        return [(step_starts + signals).ravel() for signals in near]

    def localise(self, hops: int) -> Iterator[tuple[Array, Array]]:
        """Yield each node's local trajectories, or raise with the least `hops` that has some."""
        least = hops
        for node in range(self.size):
            # What works for a node works with more hops too, so one pass is enough.
            while not (local := self._local_trajectories(node, least)):
                least += 1
            if least == hops:
                yield local
        if least > hops:
            raise InvalidInputError(
                f"no localised map exists with hops = {hops}: the inputs cannot keep each node's "
                f"effects within that distance. The smallest that works is hops = {least}"
            )

    def _local_trajectories(self, node: int, hops: int) -> tuple[Array, Array] | None:
        """Solve (11) for the node's columns, with all signals that are not near held at zero.

        Return the least maps from ``[1; x0 of the node]`` and a basis of the kernel, or None if
        the equations have no solution.
        """
        signals, reached = self.near(node, hops)
        steps, step = self._steps, self._step[:, signals][reached].toarray()
        E = np.kron(np.eye(steps), reached[:, None] == signals) - np.kron(np.eye(steps, k=-1), step)
        own, is_input = self.owner[signals] == node, signals >= self._n
        units = reached[:, None] == signals[own & ~is_input]
        # Locality is free only if the effect of each input can be contained as well. That
        # follows from the rest where inputs act on their own node, but not otherwise.
        pushes = step[:, own & is_input]
        pushes /= abs(pushes).max(axis=0, initial=TINY)
        # The right sides: the node's offset, a unit of x0 on each of its states, and those pushes.
        offset, at_first = self._drift[reached] * units.any(axis=1), np.eye(steps, 1)
        parts = np.kron(1 - at_first, offset[:, None]), np.kron(at_first, np.c_[units, pushes])
        row_sizes = abs(E).max(axis=1, keepdims=True, initial=TINY)  # a weak link counts too
        E, wanted = E / row_sizes, np.hstack(parts) / row_sizes

        # An orthogonal factorisation, unlike a simulation, is safe for an unstable plant.
        Q, R, order = linalg.qr(E.T, pivoting=True)
        rank = np.count_nonzero(abs(R.diagonal()) > LOCAL_RANK)
        Y = Q[:, :rank] @ linalg.solve_triangular(R[:rank, :rank], wanted[order[:rank]], "T")
        if not abs(E @ Y - wanted)[:, 1:].max(initial=0) <= LOCALISED:
            if set(reached) <= set(signals):  # nothing leaves, so more hops would not help
                raise InvalidInputError(f"node {node}'s response grows too fast for this horizon")
            return None
        return Y[:, : 1 + units.shape[1]], Q[:, rank:]
