"""The paper's sets of maps as cvxpy variables and constraints, for a program of one's own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from .. import _checks as check
from .._checks import Array
from ..data.records import Records, echelon, reduced_hankel
from ..errors import InvalidInputError
from ..paper.response import SystemResponse, stacked_dynamics
from ..paper.system import AffineSystem, Trajectory, require_no_disturbances
from ..qp.dynamics import signal_columns

if TYPE_CHECKING:  # cvxpy takes a second to import, so the functions do that
    from ..paper.programs import Maps

MAX_COEFFICIENTS = 10_000_000


class MapVariables:
    """The achievable system responses, as the unknowns of your own cvxpy problem.

    Parameters
    ----------
    plant_or_data : AffineSystem, Trajectory or list of Trajectory
        A plant, or exact data from a time-invariant one.
    horizon : int
        T.
    noiseless : bool
        Whether to keep the first block column alone, as Corollary 1 and Theorem 2 do.

    Attributes
    ----------
    Phi_x : (n(T+1), n(T+1)) or (n(T+1), n) cvxpy expression
        Like the next three, it is in the shape of `SystemResponse` and in your units. The entries
        above the block diagonal are constant zeros.
    phi_x : (n(T+1),) cvxpy expression
    Phi_u : (m(T+1), n(T+1)) or (m(T+1), n) cvxpy expression
    phi_u : (m(T+1),) cvxpy expression
    constraints : list
        Put these into your program. From a plant they are (10), or (11) if noiseless. From data
        they are the sets of Theorem 2, and for a full response a similar set for each later block
        column.

    Raises
    ------
    DataError
        If the data fail the rank condition, or are not exact.

    Notes
    -----
    Clarabel may fail if a program leaves most of the response free, as (13) does, or if its
    equations repeat each other, as zeros in a response from data can. Then give `solve` the option
    ``static_regularization_constant=1e-6``, which steadies its linear algebra and does not change
    the problem. With it, scale the cost so that the terms that matter are not far below 1.

    Examples
    --------
    The H2-optimal policy for ``x+ = x + u + w`` has the gains of the Riccati recursion.

    >>> import cvxpy as cp
    >>> maps = MapVariables(AffineSystem(A=1, B=1), horizon=2)
    >>> h2 = cp.sum_squares(maps.Phi_x) + cp.sum_squares(maps.Phi_u)
    >>> _ = cp.Problem(cp.Minimize(h2), maps.constraints).solve(cp.CLARABEL)
    >>> np.diag(maps.response().policy().K)[:2].round(6)
    array([-0.6, -0.5])
    """

    def __init__(
        self,
        plant_or_data: AffineSystem | Trajectory | Sequence[Trajectory],
        horizon: int,
        noiseless: bool = False,
    ) -> None:
        self._horizon = T = check.count("horizon", horizon)
        if not isinstance(noiseless, bool | np.bool_):
            raise InvalidInputError(f"noiseless must be True or False; got {noiseless!r}")
        if isinstance(plant_or_data, AffineSystem):
            X, U, constraints = _from_a_plant(plant_or_data, T, noiseless)
            of_states, of_inputs = (X[:, :-1], X[:, -1]), (U[:, :-1], U[:, -1])
        else:
            source: Any = plant_or_data  # RobustSLS passes its records, normalised
            records = source if isinstance(source, Records) else Records(source)
            X, U, constraints = _from_data(records, T, noiseless)
            of_states, of_inputs = records.scaling.maps(X, U, T)
        self.Phi_x, self.phi_x = of_states
        self.Phi_u, self.phi_u = of_inputs
        self.constraints: list[Any] = constraints

    def response(self) -> SystemResponse:
        """Return the value of the system response, once your problem has been solved."""
        Phi_x, phi_x, Phi_u, phi_u = self.Phi_x, self.phi_x, self.Phi_u, self.phi_u
        if any(part.value is None for part in (Phi_x, phi_x, Phi_u, phi_u)):
            cure = "Solve a cvxpy problem with the `constraints` to optimality first"
            raise InvalidInputError(f"the maps have no values. {cure}")
        return SystemResponse(Phi_x.value, phi_x.value, Phi_u.value, phi_u.value, self._horizon)


def _from_a_plant(plant: AffineSystem, T: int, noiseless: bool) -> Maps:
    from ..paper import programs

    ZA, ZB, Zs = stacked_dynamics(plant, T)
    ZA, ZB = sparse.csr_array(ZA), sparse.csr_array(ZB)
    per_column = len(Zs) + np.size(ZA) + np.size(ZB)  # a sparse matrix counts its nonzeros
    _refuse_if_too_large(per_column, plant.n, T, noiseless)
    maps = programs.noiseless_maps if noiseless else programs.full_maps
    return maps(ZA, ZB, Zs, plant.n)


def _from_data(records: Records, T: int, noiseless: bool) -> Maps:
    """Return the maps of the normalised signals."""
    import cvxpy as cp

    from ..paper import programs

    n, m = records.n, records.m
    require_no_disturbances(records.described, "MapVariables")
    _refuse_if_too_large((n + m) * (T + 1) * records.rank_needed(T), n, T, noiseless)
    records.require(T)
    H = reduced_hankel(records, T, records.scaling)
    states, inputs = signal_columns(n, m, T)

    weights, constraints = programs.data_weights(H[states], np.eye(1, H.shape[1])[0], n)
    maps = H @ weights  # Theorem 2
    if not noiseless:
        later = [_later_column(H, j, T, n, m) for j in range(1, T + 1)]
        maps = cp.hstack([maps[:, :n], *(column for column, _ in later), maps[:, n:]])
        constraints += [rule for _, rules in later for rule in rules]
    return programs.Maps(maps[states], maps[inputs], constraints)


def _later_column(whole: Array, j: int, T: int, n: int, m: int) -> tuple[Any, list[Any]]:
    """Return block column j of the full maps, and what it must satisfy. This is not in the paper.

    It is the response to a disturbance at step j: a difference of trajectories, delayed. Weights
    that add up to 0 give such a difference, in which the offset s cancels. In the echelon form,
    their sum is the first weight.
    """
    import cvxpy as cp

    H = echelon(whole[: (T + 1 - j) * (n + m)], n, m)
    G = cp.Variable((H.shape[1], n), name=f"G_{j}")
    before = np.zeros((j * (n + m), n))
    return cp.vstack([before, H @ G]), [H[:n] @ G == np.eye(n), G[0] == 0]


def _refuse_if_too_large(per_column: int, n: int, T: int, noiseless: bool) -> None:
    # The later block columns are half empty, on average.
    columns = n + 1 if noiseless else n + 1 + n * T // 2
    what = "the number of coefficients in the maps and their constraints"
    check.within_limit(what, per_column * columns, MAX_COEFFICIENTS, "Shorten the horizon")
