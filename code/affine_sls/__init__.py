"""System Level Synthesis for affine policies, from a model or from data.

Numbers in parentheses, and those of theorems, refer to Schüepp, De Pasquale, Dörfler and
Amo Alonso, arXiv:2504.01677.
"""

from . import examples
from .beyond.bounded import bounded_model
from .beyond.distributed import DistributedSLS
from .beyond.explicit import ExplicitLaw, Region, explicit_law, local_law
from .beyond.robust import RobustSLS
from .beyond.terminal import lqr_gain, with_terminal_ingredients
from .data.assess import Assessment, assess
from .data.experiment import record_data
from .data.weights import (
    data_rank,
    response_from_weights,
    trajectory_weights,
    weights_from_response,
)
from .errors import (
    DataError,
    InfeasibleError,
    InvalidInputError,
    SLSError,
    SLSWarning,
    SolverError,
)
from .logs import read_log
from .models import discretise, equilibrium, from_state_space, linearise, to_python_control
from .mpc.controllers import DataDrivenSLS, ModelBasedSLS, TraditionalMPC
from .mpc.loop import Loop
from .mpc.map_variables import MapVariables
from .mpc.plan import Plan
from .mpc.simulate import simulate
from .paper.constraints import Constraints, Polytope
from .paper.cost import NormCost, QuadraticCost
from .paper.hankel import excitation_order, hankel_matrix
from .paper.problem import Problem
from .paper.response import AffinePolicy, SystemResponse, closed_loop_response, stacked_dynamics
from .paper.system import AffineSystem, Trajectory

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
    "Loop",
    "MapVariables",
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
    "bounded_model",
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
