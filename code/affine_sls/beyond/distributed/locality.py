"""The trajectories that stay near one node of a network.

A trajectory is local to node i if its states are zero beyond `hops` from i, and its inputs
beyond ``hops + 1``. All signals are normalised, and ordered as in `StackedProblem`.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._checks import Array, within_limit
from ...errors import InvalidInputError
from ...tolerances import LOCAL_RANK, LOCALISED, TINY
from .network import Indices, Neighbourhood, Network

MAX_LOCAL = 2_000  # unknowns, or equations, in one node's dense problem
MAX_STORED = 100_000_000  # numbers in the bases of all nodes, by an upper bound
_ADVICE = "Use smaller subsystems, fewer hops or a shorter horizon"


class LocalTrajectories(NamedTuple):
    """Those of one node: ``maps @ [x0 of the node; 1] + free @ anything``."""

    entries: Indices  # of y
    maps: Array
    free: Array


def localise(network: Network, hops: int) -> Iterator[LocalTrajectories]:
    """Yield each node's local trajectories, or raise with the least `hops` that has some."""
    for node, near in enumerate(_neighbourhoods(network, hops)):
        local = _local_trajectories(network, node, near)
        if local is None:
            raise InvalidInputError(
                f"no localised map exists with hops = {hops}: the inputs near node {node} cannot "
                f"keep its effects within that distance. {_advice_on_hops(network, node, hops)}"
            )
        yield local


def _neighbourhoods(network: Network, hops: int) -> list[Neighbourhood]:
    """Return that of each node. What is too large is refused before anything is solved."""
    steps = network.stacked.T + 1
    neighbourhoods = []
    stored = 0
    for node in range(network.size):
        near = network.neighbourhood(node, hops)
        what = f"with hops = {hops}, the size of node {node}'s local problem"
        within_limit(what, _problem_size(network, near), MAX_LOCAL, _ADVICE)
        inputs = int((near.signals >= network.stacked.n).sum())
        stored += len(near.signals) * inputs * steps**2
        neighbourhoods.append(near)
    within_limit("the size of the local maps", stored, MAX_STORED, _ADVICE)
    return neighbourhoods


def _problem_size(network: Network, near: Neighbourhood) -> int:
    return max(len(near.signals), len(near.equations)) * (network.stacked.T + 1)


def _advice_on_hops(network: Network, node: int, hops: int) -> str:
    """Say which `hops` works, given that these do for the nodes before `node`."""
    # What works for a node works with more hops too, so one pass is enough.
    while node < network.size:
        near = network.neighbourhood(node, hops)
        if _problem_size(network, near) > MAX_LOCAL:
            return f"It needs hops of at least {hops}, where the local problems are too large"
        if _local_trajectories(network, node, near) is not None:
            node += 1
        elif np.array_equal(near.signals, network.neighbourhood(node, network.size).signals):
            return f"No hops works: node {node}'s response grows too fast for this horizon"
        else:
            hops += 1
    return f"The smallest that works is hops = {hops}"


def _local_trajectories(
    network: Network, node: int, near: Neighbourhood
) -> LocalTrajectories | None:
    """Solve (11) for the node's columns, with all signals outside `near` held at zero."""
    solved = _all_solutions(*_local_equations(network, node, near))
    if solved is None:
        return None
    responses, free = solved

    states = network.states(node)
    to_x0, to_offsets, _ = np.hsplit(responses, [len(states), 2 * len(states)])
    maps = np.column_stack([to_x0, to_offsets @ network.drift[states]])
    step_starts = np.arange(network.stacked.T + 1) * len(network.owner)
    entries = (step_starts[:, None] + near.signals).ravel()
    return LocalTrajectories(entries, maps, free)


def _local_equations(network: Network, node: int, near: Neighbourhood) -> tuple[Array, Array]:
    """Return the dynamics E of the signals `near`, and the right-hand sides that must be met.

    These are a unit of x0 on each of the node's states, a unit of offset on each, and the push of
    each of its inputs.
    """
    steps = network.stacked.T + 1
    signals, equations = near
    step = network.step[:, signals][equations].toarray()
    same_state = equations[:, None] == signals
    E = np.kron(np.eye(steps), same_state) - np.kron(np.eye(steps, k=-1), step)

    # Locality is free only if the effect of each input can be contained as well. That
    # follows from the rest where inputs act on their own node, but not otherwise.
    own_inputs = (signals >= network.stacked.n) & (network.owner[signals] == node)
    pushes = step[:, own_inputs]
    pushes = pushes / np.maximum(np.abs(pushes).max(axis=0), TINY)

    own_states = equations[:, None] == network.states(node)
    at_first = np.eye(steps, 1)
    later = 1 - at_first
    wanted = [np.kron(at_first, own_states), np.kron(later, own_states), np.kron(at_first, pushes)]
    return E, np.hstack(wanted)


def _all_solutions(E: Array, wanted: Array) -> tuple[Array, Array] | None:
    """Return the least Y with ``E Y = wanted`` and a basis of E's kernel, or None if no Y fits."""
    used = E.any(axis=1)
    if wanted[~used].any():
        return None
    row_sizes = np.abs(E[used]).max(axis=1, keepdims=True)  # a weak link must be closed too
    E = E[used] / row_sizes
    wanted = wanted[used] / row_sizes

    # An orthogonal factorisation, unlike a simulation, is safe for an unstable plant.
    Q, R, order = linalg.qr(E.T, pivoting=True, check_finite=False)
    rank = int((np.abs(R.diagonal()) > LOCAL_RANK).sum())
    Y = Q[:, :rank] @ linalg.solve_triangular(R[:rank, :rank], wanted[order[:rank]], "T")
    if not np.abs(E @ Y - wanted).max(initial=0) <= LOCALISED:
        return None
    return Y, Q[:, rank:]
