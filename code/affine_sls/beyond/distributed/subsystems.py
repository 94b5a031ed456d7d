"""The checks that `subsystems` divides the signals among nodes, and the problem with them."""

from __future__ import annotations

from typing import Any

import numpy as np

from ... import _checks as check
from ..._checks import Matrix
from ...errors import InvalidInputError
from ...paper import cost
from ...paper.constraints import Rows
from ...paper.problem import Problem, last_rows
from .network import Indices

_NOBODY = -1
_NEED = "DistributedSLS needs costs and constraints that separate by node"


def owners(subsystems: Any, n: int, m: int) -> Indices:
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
    of_inputs = _owners_of("input", m, [inputs for _, inputs in pairs])
    return np.concatenate([of_states, of_inputs])


def _owners_of(kind: str, count: int, indices_by_node: list[list[Any]]) -> Indices:
    """Return the node of each of the `count` states, or inputs."""
    owner = np.full(count, _NOBODY)
    for node, indices in enumerate(indices_by_node):
        for given in indices:
            i = check.count(f"each {kind} index in subsystems[{node}]", given, 0)
            if i >= count:
                raise InvalidInputError(
                    f"subsystems[{node}] names {kind} {i}, but the last is {count - 1}"
                )
            if owner[i] != _NOBODY:
                raise InvalidInputError(
                    f"{kind} {i} is in subsystems[{owner[i]}] and again in subsystems[{node}]; "
                    "it needs exactly one node"
                )
            owner[i] = node
    left_out = np.flatnonzero(owner == _NOBODY)
    if left_out.size:
        raise InvalidInputError(
            f"subsystems leaves out {kind} {left_out[0]}; it needs exactly one node"
        )
    return owner


def require_separable(problem: Problem, owner: Indices, n: int) -> None:
    """Refuse a weight or a constraint that involves two nodes."""
    m = len(owner) - n
    weights = cost.weights(problem.cost, n, m)
    _require_separable_weight("Q", weights.Q, owner[:n])
    _require_separable_weight("R", weights.R, owner[n:])
    _require_separable_weight("P", weights.P, owner[:n])
    _require_separable_rows(last_rows(problem, n, m), owner)


def _require_separable_weight(name: str, weight: Matrix, owner: Indices) -> None:
    rows, columns = weight.nonzero()
    coupling = np.flatnonzero(owner[rows] != owner[columns])
    if coupling.size:
        i = rows[coupling[0]]
        j = columns[coupling[0]]
        raise InvalidInputError(
            f"{name}[{i}, {j}] couples nodes {owner[i]} and {owner[j]}; {_NEED}"
        )


def _require_separable_rows(constraints: Rows, owner: Indices) -> None:
    H = constraints.H
    rows, columns = H.nonzero()
    node = owner[columns]
    first_node = owner[H.indices[H.indptr[rows]]]  # for each entry, that of the first in its row
    coupling = np.flatnonzero(node != first_node)
    if coupling.size:
        k = coupling[0]
        raise InvalidInputError(
            f"{constraints.labels[rows[k]]} couples nodes {first_node[k]} and {node[k]}; {_NEED}"
        )
