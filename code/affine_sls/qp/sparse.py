"""The general method: keep the states as variables, and hand sparse matrices to PIQP or Clarabel.

A solver never sees the user's units. It works on z, where ``y = centre + size * scale * z``. The
scaling is fixed, and `size` is that of the request, so that the solver's tolerances are relative.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._checks import Array, Indices, Matrix, dense
from .problem import (
    NO_LIMITS,
    OUTWARD,
    QP,
    Multipliers,
    Operator,
    Program,
    Solution,
    widened,
)
from .scaling import Scaling, largest_weights

FAR = 300.0  # a solver is not told of limits further off than this many times the request's size
AT_REST = 0.01  # a request counts as no smaller than this share of the reference and the offset
LEAST_SIZE = 1e-30  # of a request, where there is no reference or offset either
# Were the largest weight the unit of cost, a huge P would push the stage cost under the solvers'
# absolute tolerances. So the unit stays within this factor of the main weight, as far as it can.
# The main weight is the least positive one in the first of Q, P, R and S that is not zero.
NEAR_MAIN_WEIGHT = 1e3
MOST_REDUCTION = 1e12  # of the unit, below the largest weight


class Vectors(NamedTuple):
    """A request in the variables z. The cost is divided by ``unit * size**power * divisor``."""

    size: float
    b: Array
    target: Array
    limits: Array  # without those that are far off, which would cost a solver its accuracy
    slopes: Array | None  # of the prices and the penalty
    divisor: float


class Scaled:
    """A program in the variables z of one scaling.

    The pairs of a centre and a scale are for the variables, the two-sided rows (``row_``) and the
    entries of ``F y`` (``error_``). The weights in `W` and `ridge` are divided by `unit`.
    `unevenness` is the largest weight over the main one.
    """

    def __init__(self, program: Program, scaling: Scaling) -> None:
        self.program = program
        self.scaling = scaling
        rows, F = program.constraints.rows, program.F.matrix
        self.centre = program.padded(np.tile(scaling.centre, program.T + 1))
        sizes = program.size_map.dot(scaling.scale)
        self.scale = np.where(sizes, sizes, 1)  # departures are in standard deviations already

        # Each row is divided by its largest coefficient, and each equation by its state's scale.
        self.row_centre, self.row_scale = rows @ self.centre, self._largest(rows)
        self.rows = sparse.csr_array(rows * self.scale / self.row_scale[:, None])
        self.equation_scale = np.tile(scaling.scale[: program.n], program.T + 1)
        self.error_centre, self.error_scale = F @ self.centre, self._largest(F)

        weights = largest_weights(program.weights, scaling.scale)
        main = next((part[part > 0] for part in weights if part.any()), np.ones(1))
        self.largest_weight = weights.max() or 1.0
        self.unevenness = self.largest_weight / main.min()
        reduction = np.clip(self.unevenness / NEAR_MAIN_WEIGHT, 1, MOST_REDUCTION)
        self.unit = self.largest_weight / reduction
        W = program.W.matrix * self.error_scale / self.unit
        self.W = Operator(W * self.error_scale[:, None] if program.power == 2 else W)
        self.ridge = sparse.csr_array(program.ridge * self.scale * self.scale[:, None] / self.unit)

        self._weighted = np.flatnonzero(program.sensitivity[: program.length])
        self._least_size = AT_REST * min(1.0, (program.stated / scaling.scale).max())
        self._equations: tuple[Operator, Matrix, Array] | None = None

    def _largest(self, M: Matrix) -> Array:
        return np.ravel(dense((abs(M) * self.scale).max(axis=1)))

    def equations(self, E: Operator) -> tuple[Matrix, Array]:
        """Return E in the variables z, with its value at the centre in the user's units."""
        if self._equations is None or self._equations[0] is not E:
            scaled = sparse.csr_array(E.matrix * self.scale / self.equation_scale[:, None])
            self._equations = E, scaled, E.dot(self.centre)
        return self._equations[1:]

    def vectors(self, qp: QP, least: float = 0.0) -> Vectors:
        """Return the request in the variables z.

        Its `size` is the largest scaled residual of an equation, target or violated limit at the
        centre, and at least `least`.
        """
        b = (qp.b - self.equations(qp.E)[1]) / self.equation_scale
        target = (qp.target - self.error_centre) / self.error_scale
        limits = (qp.limits - self.row_centre) / self.row_scale
        lower, upper = limits.take(self._weighted, axis=1)
        wanted = np.minimum(np.maximum(target.take(self._weighted), lower), upper)
        residuals = np.concatenate([np.abs(b), np.abs(wanted), limits[0], -limits[1]])
        size = max(least, self._least_size, residuals.item(residuals.argmax()))
        if qp.price is not None:
            # A price drives its signal to a bound. That may be a placeholder, so 1 is the most.
            sought = np.where(qp.price > 0, *limits[:, : len(qp.price)])[qp.price != 0]
            size = max(size, min(np.abs(sought[np.isfinite(sought)]).max(initial=0), 1.0)) or 1.0
        size = max(size, LEAST_SIZE)
        limits /= size
        limits = np.where(limits * OUTWARD > FAR, NO_LIMITS, limits)

        slopes, divisor = None, 1.0
        if qp.price is not None or qp.penalty is not None:
            per_unit = self.scale / (self.unit * size ** (self.program.power - 1))
            slopes = per_unit * sum(part for part in (qp.price, qp.penalty) if part is not None)
        if qp.price is not None:
            # It moves in coarse steps, since a solver must be set up again whenever it does.
            steepest = np.abs(qp.price * per_unit).max()
            if self.W.matrix.nnz or self.ridge.count_nonzero():
                steepest = max(steepest, 1.0)
            divisor = 16.0 ** np.round(np.log2(steepest) / 4)
        return Vectors(size, b / size, target / size, limits, slopes, divisor)

    def next_limit(self, qp: QP, vectors: Vectors) -> float:
        """Return the size at which a plan would reach a limit that the `vectors` left out."""
        distances = np.abs(qp.limits - self.row_centre) / self.row_scale
        nearest = distances.min(where=np.isinf(vectors.limits), initial=np.inf)
        return float(nearest if nearest < np.inf else FAR * vectors.size)

    def restored(self, z: Array, size: float) -> Array:
        """Return y."""
        return np.asarray(self.centre + size * self.scale * z)


# Solves the programs of one scaling, or returns None, for whatever reason.
Method = Callable[[QP, Vectors], Solution | None]
MethodMaker = Callable[[Scaled], Method | None]  # None if it does not apply, or is not installed


def with_piqp(scaled: Scaled) -> Method | None:
    """PIQP is the quicker of the two, and takes no cones."""
    p = scaled.program.weights.p
    if p == 2 or not installed("piqp"):
        return None
    return SparseMethod(scaled, Piqp(linear=bool(p) or not scaled.W.matrix.nnz))


def with_clarabel(scaled: Scaled) -> Method:
    """Clarabel takes every program."""
    return SparseMethod(scaled, Clarabel())


METHODS: tuple[MethodMaker, ...] = (with_piqp, with_clarabel)


def installed(package: str) -> bool:
    """Whether an optional solver can be imported."""
    return find_spec(package) is not None


class StandardForm(NamedTuple):
    """Minimise ``z'Pz / 2 + q'z`` subject to ``A z = b`` and ``lower <= [z; G z] <= upper``.

    If there are `cones`, the slacks ``upper - G z`` of the last rows must lie in second-order cones
    of these sizes.
    """

    P: Matrix
    A: Matrix
    G: Matrix  # each row needs a finite limit
    cones: Sequence[int] = ()


# z, and the multipliers of A and of the limits on [z; G z].
Result = tuple[Array, Array, Array]


class SparseMethod:
    """Writes a program in standard form.

    For a sum of norms it takes the epigraph: each norm gets a variable that bounds it from above,
    and the sum of these takes the place of J. The rows of the epigraph are
    ``spread W e <= bounds``. For p = 1 and inf, `spread` gives each entry of ``W e`` both signs.
    For p = 2, it puts the entries of a norm after its bound, where they make one cone.
    """

    def __init__(self, scaled: Scaled, solver: Piqp | Clarabel) -> None:
        self.solver = solver
        self._scaled = scaled
        program, term = scaled.program, scaled.program.term
        self._norms = int(term.max(initial=-1)) + 1
        self._equal = np.flatnonzero(program.equal)
        self._mixed = np.arange(program.width, scaled.rows.shape[0])
        self._form: StandardForm | None = None
        self._made_for: tuple[Any, ...] = ()

        # A norm whose weight is far from 1 is scaled toward it, and the cost makes up for that.
        W, weights = scaled.W.matrix, np.zeros(self._norms)
        np.maximum.at(weights, term, abs(W).sum(axis=1)[: len(term)])
        weights /= np.clip(weights, 1 / NEAR_MAIN_WEIGHT, NEAR_MAIN_WEIGHT)
        self._q = np.append(np.zeros(program.width), weights)
        entries = sparse.eye_array(len(term), W.shape[0]) / weights[term, None]
        bounds = sparse.eye_array(self._norms, format="csr")
        self._cones: list[int] = []
        if program.weights.p == 2:
            order = np.argsort(np.append(np.arange(self._norms), term), kind="stable")
            rows = sparse.block_array([[None, -bounds], [entries, None]], format="csr")[order]
            self._cones = (np.bincount(term) + 1).tolist()
        else:
            rows = sparse.block_array([[entries, -bounds[term]], [-entries, -bounds[term]]]).tocsr()
        self._spread, self._WF = Operator(rows[:, : W.shape[0]]), W @ program.F.matrix
        self._epigraph = rows @ sparse.block_diag([self._WF, bounds])

    def __call__(self, qp: QP, vectors: Vectors) -> Solution | None:
        scaled, program, width, norms = self._scaled, qp.program, qp.program.width, self._norms
        size, b, target, limits, slopes, divisor = vectors
        if len(self._equal):
            b, limits = np.append(b, limits[1, self._equal]), limits.copy()
            limits[:, self._equal] = NO_LIMITS
        mixed = self._mixed
        if len(mixed):
            mixed = mixed[np.isfinite(limits[:, width:]).any(axis=0)]
        # Beside large prices, the multipliers of the norms would be lost in a solver's tolerance.
        # Dividing their rows by this makes them larger, and the rows smaller by as much.
        root = divisor**0.5
        form = self._standard_form(qp, mixed, size, divisor)

        # The solver minimises half of a quadratic cost.
        pull = scaled.W.dot(target)
        q = -program.F.T.dot(pull) if program.power == 2 else self._q.copy()
        if slopes is not None:
            q[:width] += slopes / program.power
        both, rows = self._open.copy(), slice(len(q), len(q) + len(mixed))
        both[:, :width], both[:, rows] = limits[:, :width], limits.take(mixed, axis=1)
        if norms:
            both[1, rows.stop :] = self._spread.dot(pull) / root
        found = self.solver.solve(form, q / divisor, b, both)
        if found is None:
            return None

        z, on_equations, on_both = found
        on_limits = np.zeros(limits.shape[1])
        on_limits[:width], on_limits[mixed] = on_both[:width], on_both[rows]
        on_limits[self._equal] = on_equations[len(qp.b) :]
        factor = scaled.unit * divisor * program.power * size ** (program.power - 1)
        multipliers = Multipliers(
            on_equations[: len(qp.b)] * factor / scaled.equation_scale,
            on_limits * factor / scaled.row_scale,
            self._spread.T.dot(on_both[rows.stop :]) * root,
        )
        return Solution(scaled.restored(z[:width], size), program, multipliers)

    def _standard_form(self, qp: QP, mixed: Indices, size: float, divisor: float) -> StandardForm:
        """A solver keeps its set-up for as long as it is given the same object."""
        scaled, program = self._scaled, qp.program
        # Beside a norm, a ridge does not scale with the request.
        ridge_factor = 2 * size if program.power == 1 and program.dynamics.departures else 1.0
        made_for = qp.E, mixed.tobytes(), ridge_factor, divisor
        if self._form is None or made_for != self._made_for:
            width, P = program.width + self._norms, ridge_factor * scaled.ridge
            if program.power == 2:
                P = P + program.F.T.matrix @ self._WF
            A = sparse.vstack([scaled.equations(qp.E)[0], scaled.rows[self._equal]])
            G = sparse.vstack([widened(scaled.rows[mixed], width), self._epigraph / divisor**0.5])
            P, A = widened(P / divisor, width, width), widened(A, width)
            self._form = StandardForm(P, A, G, self._cones)
            self._made_for, self._open = made_for, np.tile(NO_LIMITS, width + G.shape[0])
        return self._form


class Piqp:
    """An interior-point solver for quadratic and linear programs."""

    SETTINGS = (
        ("eps_abs", 1e-10),
        ("eps_rel", 1e-11),
        ("eps_duality_gap_abs", 1e-11),
        ("eps_duality_gap_rel", 1e-10),
        ("max_iter", 80),
    )
    # A linear program's error shrinks with the gap, not with its root. Asked for more, PIQP stalls.
    LINEAR = (
        *((name, 1e-9) for name in ("eps_abs", "eps_duality_gap_abs", "eps_duality_gap_rel")),
        *((name, 1e-8) for name in ("reg_lower_limit", "reg_finetune_lower_limit")),
        ("max_iter", 50),
    )

    def __init__(self, linear: bool) -> None:
        self._linear = linear
        self._form: StandardForm | None = None
        self.workspace: Any = None

    def solve(self, form: StandardForm, q: Array, b: Array, limits: Array) -> Result | None:
        import piqp

        box, rows = limits[:, : len(q)], limits[:, len(q) :]
        if form is self._form:
            self.workspace.update(None, q, None, b, None, *rows, *box)
        else:
            self.workspace = piqp.SparseSolver()
            linear = [*self.LINEAR, ("kkt_solver", piqp.KKTSolver.sparse_ldlt_ineq_cond)]
            for name, value in [*self.SETTINGS, *(linear if self._linear else [])]:
                setattr(self.workspace.settings, name, value)
            P, A, G = map(sparse.csc_matrix, form[:3])
            self.workspace.setup(P, q, A, b, G, *rows, *box)
        status, found = self.workspace.solve(), self.workspace.result
        # Where it stalls, the point often passes the check. After a failure it is set up anew.
        self._form = form if status in (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED) else None
        on_limits = np.concatenate([found.z_bu - found.z_bl, found.z_u - found.z_l])
        return (found.x, found.y, on_limits) if self._form else None


def _accuracy(aim: float, enough: float) -> dict[str, Any]:
    names = "tol_gap_abs", "tol_gap_rel", "tol_feas"
    return dict.fromkeys(names, aim) | {f"reduced_{name}": enough for name in names}


class Clarabel:
    """An interior-point solver for cone programs: ``b - A z`` lies in a product of cones."""

    _EXACT = _accuracy(1e-12, 1e-10) | {"tol_gap_abs": 1e-13, "max_threads": 1}
    _MODEST = _EXACT | _accuracy(1e-10, 1e-8) | {"max_step_fraction": 0.9}
    # These are tried in turn, where it stalls. Only the last two settle for less.
    SETTINGS = (
        _EXACT,
        _EXACT | {"static_regularization_constant": 1e-11, "equilibrate_enable": False},
        _MODEST,
        _MODEST | {"static_regularization_constant": 1e-7},
    )

    def __init__(self) -> None:
        self._made_for: tuple[StandardForm | None, bytes] = None, b""

    def solve(self, form: StandardForm, q: Array, b: Array, limits: Array) -> Result | None:
        import clarabel

        # Each finite limit becomes one inequality.
        outward = (limits * OUTWARD).ravel()
        finite = np.isfinite(outward)
        if form is not self._made_for[0] or finite.tobytes() != self._made_for[1]:
            rows = sparse.vstack([sparse.eye_array(len(q)), form.G])
            self._A = sparse.vstack([form.A, sparse.vstack([-rows, rows], "csr")[finite]], "csc")
            self._P = sparse.triu(form.P, format="csc")
            self._made_for = form, finite.tobytes()
        right_side, linear = np.append(b, outward[finite]), int(finite.sum()) - sum(form.cones)
        cones = [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(linear)]
        cones += map(clarabel.SecondOrderConeT, form.cones)
        for chosen in self.SETTINGS:
            settings = clarabel.DefaultSettings()
            for name, value in (chosen | {"verbose": False}).items():
                setattr(settings, name, value)
            found = clarabel.DefaultSolver(self._P, q, self._A, right_side, cones, settings).solve()
            if found.status in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
                break
        else:
            return None
        on_limits = np.zeros(len(outward))
        on_equations, on_limits[finite] = np.split(found.z, [len(b)])
        return np.array(found.x), on_equations, OUTWARD[:, 0] @ on_limits.reshape(2, -1)
