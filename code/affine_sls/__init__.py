"""System Level Synthesis for affine policies, from a model or from data.

Numbers in parentheses, and those of theorems, refer to Schüepp, De Pasquale, Dörfler and
Amo Alonso, arXiv:2504.01677.
"""

from . import examples
from .beyond.distributed import DistributedSLS
from .controllers import DataDrivenSLS, ModelBasedSLS, TraditionalMPC
from .convert import discretise, equilibrium, from_state_space, linearise, to_python_control
from .cost import NormCost, QuadraticCost
from .errors import (
    DataError,
    InfeasibleError,
    InvalidInputError,
    SLSError,
    SLSWarning,
    SolverError,
)
from .hankel import (
    data_rank,
    excitation_order,
    hankel_matrix,
    response_from_weights,
    trajectory_weights,
    weights_from_response,
)
from .plan import Plan
from .problem import Constraints, Polytope, Problem
from .response import AffinePolicy, SystemResponse, closed_loop_response, stacked_dynamics
from .simulation import record_data, simulate
from .system import AffineSystem, Trajectory

__all__ = [
    "AffinePolicy",
    "AffineSystem",
    "Constraints",
    "DataDrivenSLS",
    "DataError",
    "DistributedSLS",
    "InfeasibleError",
    "InvalidInputError",
    "ModelBasedSLS",
    "NormCost",
    "Plan",
    "Polytope",
    "Problem",
    "QuadraticCost",
    "SLSError",
    "SLSWarning",
    "SolverError",
    "SystemResponse",
    "TraditionalMPC",
    "Trajectory",
    "closed_loop_response",
    "data_rank",
    "discretise",
    "equilibrium",
    "examples",
    "excitation_order",
    "from_state_space",
    "hankel_matrix",
    "linearise",
    "record_data",
    "response_from_weights",
    "simulate",
    "stacked_dynamics",
    "to_python_control",
    "trajectory_weights",
    "weights_from_response",
]
