"""System Level Synthesis for affine policies, from a model or from data.

Numbers in parentheses, and those of theorems, refer to Schüepp, De Pasquale, Dörfler and
Amo Alonso, arXiv:2504.01677.
"""

from . import examples
from .assessment import Assessment, assess
from .beyond.distributed import DistributedSLS
from .beyond.explicit import ExplicitLaw, Region, explicit_law, local_law
from .beyond.robust import RobustSLS
from .beyond.stability import lqr_gain, with_terminal_ingredients
from .controllers import DataDrivenSLS, ModelBasedSLS, TraditionalMPC
from .convert import discretise, equilibrium, from_state_space, linearise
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
from .logs import read_log
from .plan import Plan
from .problem import Constraints, Polytope, Problem
from .python_control import to_python_control
from .response import AffinePolicy, SystemResponse, closed_loop_response, stacked_dynamics
from .simulation import record_data, simulate
from .system import AffineSystem, Trajectory

__all__ = [
    "AffinePolicy",
    "AffineSystem",
    "Assessment",
    "Constraints",
    "DataDrivenSLS",
    "DataError",
    "DistributedSLS",
    "ExplicitLaw",
    "InfeasibleError",
    "InvalidInputError",
    "ModelBasedSLS",
    "NormCost",
    "Plan",
    "Polytope",
    "Problem",
    "QuadraticCost",
    "Region",
    "RobustSLS",
    "SLSError",
    "SLSWarning",
    "SolverError",
    "SystemResponse",
    "TraditionalMPC",
    "Trajectory",
    "assess",
    "closed_loop_response",
    "data_rank",
    "discretise",
    "equilibrium",
    "examples",
    "excitation_order",
    "explicit_law",
    "from_state_space",
    "hankel_matrix",
    "linearise",
    "local_law",
    "lqr_gain",
    "read_log",
    "record_data",
    "response_from_weights",
    "simulate",
    "stacked_dynamics",
    "to_python_control",
    "trajectory_weights",
    "weights_from_response",
    "with_terminal_ingredients",
]
