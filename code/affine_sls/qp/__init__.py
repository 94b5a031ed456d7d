"""From a request to a verified plan.

============= =============================================================================
problem.py    The one statement of the quadratic program, in the user's units
dynamics.py   Its equations ``E y = b``, from a model or from a fitted predictor
scaling.py    The change of units under which a solver sees it
solve.py      The one loop: solve, verify, rescale; and the penalty for soft constraints
condensed.py  The short cut for a quadratic cost: eliminate the states, then DAQP
sparse.py     The general method: PIQP or Clarabel
literal.py    The paper's own programs as a method: cvxpy
verify.py     The check of a solution, and the proof that there is none
============= =============================================================================

A call of a controller makes a `Request`. `Solver.solve` tries the short cut and then each method,
and checks the answer. If that fails, it tests feasibility, rescales and tries again. If one
state's cost hides another's, it solves once more with closer weights.

Several things are called a size. Each is a vector over the signals [x; u], except the last.

===================== =====================================================================
`Scaling.scale`       The unit in which a solver sees a signal
`Program.stated`      What the reference, the offset and the data say, or else 0
`Program.units`       The same, never 0, and capped. It sets the tolerance on a limit.
`Check.given`         What x0 and the offsets of one request say
`Check.typical`       The same, never 0. It sets the tolerances on the dynamics and the gap.
`Check.extents`       What a plan reaches
`Vectors.size`        One number: how large a request is, in multiples of the scale
===================== =====================================================================

To add a constraint on x_t, u_t and u_{t-1}, write a subclass of `Constraints` like `_Box`. For one
across more steps, add its rows in `Program._stacked_constraints`, with the last step that they
read. Name it in `mpc/features.py`, so that the extensions refuse it.
For a constraint with variables of its own, call `Program.extended`, as `with_slacks` does.

For a value that changes between solves, add a keyword to `Controller.solve` and `CHANGES`, a name
in `mpc/features.py`, and a field of `Request`. `QP` and the short cut must both read it.

For a solver, write a class like `Piqp`, multipliers included, and list it in `METHODS`.
"""
