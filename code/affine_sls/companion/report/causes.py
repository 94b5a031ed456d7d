"""Why a loop did not reach its reference, and what to change."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ... import tolerances
from ..._checks import Array
from .design import Design
from .holding import Holding
from .loops import Run
from .outcome import MISSES, Outcome

_SOFT = "With soft=True in the script's Problem, the controller exceeds a bound and carries on."
_SAME = 0.001  # relatively


def explained(
    outcome: Outcome,
    run: Run,
    design: Design,
    holding: Holding,
    matrices: tuple[Array, Array] | None = None,
) -> Outcome:
    """Return the outcome with its causes. `matrices` are A and B, if the plant has known ones."""
    if outcome.verdict in ("reaches", "on its way") and not outcome.has_error:
        return outcome
    if not run.steps:
        return replace(outcome, advice=(_of_the_start(design), _SOFT))

    # A loop that has come to rest has mastered any mode that grows.
    growing = [] if matrices is None or outcome.has_error else _growing_modes(matrices[0])
    overlooked = _of_an_overlooked_mode(*matrices, growing, design) if matrices else ""
    if overlooked:
        return replace(outcome, advice=(overlooked,))

    if outcome.verdict == "unsettled" and _of_the_reference(design, holding):
        outcome = Outcome("misses", MISSES, outcome.detail)  # it is no use to wait

    limits = _of_the_limits(run, design, holding)
    short_sight = _of_short_sight(design, has_model=matrices is not None)
    if outcome.verdict == "infeasible":
        causes = _why_infeasible(limits, short_sight, is_unstable=bool(growing))
    elif outcome.verdict in ("unsettled", "on its way"):  # these come with advice of their own
        causes = limits or _of_the_cost(design, holding)
    elif outcome.has_error:
        causes = limits or _of_the_cost(design, holding) or [short_sight]
    else:  # it diverges, keeps swinging, or cannot get there
        causes = limits or [short_sight]
    return replace(outcome, advice=(*outcome.advice, *_of_instability(growing), *causes))


def vector(values: Array) -> str:
    """Return numbers as a parameter file takes them."""
    texts = [f"{value + 0.0:.6g}" for value in values]
    return texts[0] if len(texts) == 1 else f"[{', '.join(texts)}]"


def _why_infeasible(limits: list[str], short_sight: str, is_unstable: bool) -> list[str]:
    if is_unstable:  # soft bounds would only let it run away
        return limits or [short_sight]
    return [*limits, short_sight, _SOFT]


def _of_the_start(design: Design) -> str:
    if (design.within("x", design["x0"]) == design["x0"]).all():
        return "From this start no input keeps the bounds: widen them, or start elsewhere."
    return "The start lies outside the bounds on the states, which hold at step 0 too."


def _growing_modes(A: Array) -> list[complex]:
    """Return the eigenvalues outside the unit circle, the largest first."""
    eigenvalues = sorted(np.linalg.eigvals(A), key=abs, reverse=True)
    return [value for value in eigenvalues if abs(value) > 1 + tolerances.NEAR]


def _of_an_overlooked_mode(A: Array, B: Array, growing: list[complex], design: Design) -> str:
    """Name a growing mode that the inputs or the cost overlook, by the test of Hautus."""
    for value in growing:
        shifted = A - value * np.eye(len(A))
        mode = f"The plant has a mode that grows {_rate(value)}"
        if np.linalg.matrix_rank(np.hstack([shifted, B])) < len(A):
            return f"{mode}, and no input acts on it: no controller can help. Check A and B."
        if np.linalg.matrix_rank(np.vstack([shifted, design.weight("Q")])) < len(A):
            return f"{mode}, and the cost does not see it. Give every state a weight in Q."
    return ""


def _of_instability(growing: list[complex]) -> list[str]:
    if not growing:
        return []
    return [f"The plant is unstable: left alone, it grows {_rate(growing[0])}."]


def _rate(eigenvalue: complex) -> str:
    return f"by {100 * (abs(eigenvalue) - 1):.3g}% a step"


def _of_the_limits(run: Run, design: Design, holding: Holding) -> list[str]:
    """Name what keeps the loop from x_ref, whatever the cost."""
    unreachable = _of_the_reference(design, holding)
    if unreachable and holding.holds:  # the bound in the way has been named
        return unreachable
    return unreachable + _of_saturation(run, design)


def _of_the_reference(design: Design, holding: Holding) -> list[str]:
    """Say why the plant cannot rest at x_ref within its bounds, if it cannot."""
    causes = []
    allowed = design.within("x", design["x_ref"])
    for i in design.tracked():
        if allowed[i] != design["x_ref"][i]:
            name = design.full_names("x")[i]
            causes.append(f"The reference of {name} lies beyond its bound of {allowed[i]:.6g}.")
    if not holding.holds:
        causes.append(
            "No constant input holds all the states that have a weight at x_ref, so the "
            "controller seeks a compromise. Choose an x_ref at which the plant can rest; "
            "sls.equilibrium finds one from a model."
        )
        return causes
    lower, upper = design.bounds("x")
    for i, value in holding.others.items():
        bound = np.clip(value, lower[i], upper[i])
        if not np.isclose(bound, value):
            causes.append(
                f"Holding x_ref takes {design.full_names('x')[i]} = {value:.4g}, beyond its bound "
                f"of {bound:.6g}. Widen that, or move x_ref."
            )
    allowed = design.within("u", holding.u)
    for j in np.flatnonzero(~np.isclose(allowed, holding.u)).tolist():
        causes.append(
            f"Holding x_ref takes {design.full_names('u')[j]} = {holding.u[j]:.4g}, beyond "
            f"{_bound(design, j, allowed[j])}. Widen that, or move x_ref."
        )
    return causes


def _of_saturation(run: Run, design: Design) -> list[str]:
    """Name the bounds that the inputs press against at the end of the run."""
    u = run.trajectory.u[-max(run.steps // 4, 2) :]
    causes = []
    lower, upper = design.bounds("u")
    for j, name in enumerate(design.full_names("u")):
        reached = [bound for bound in (lower[j], upper[j]) if np.isclose(u[:, j], bound).any()]
        if reached:
            causes.append(f"The input {name} is held back by {_bound(design, j, reached[0])}.")
        rate = design.values.get("du_max", np.full(design.m, np.inf))[j]
        if np.isclose(np.abs(np.diff(u[:, j])), rate).any():
            causes.append(f"The input {name} changes as fast as du_max = {rate:.6g} allows.")
    if causes:
        causes.append("Allow more input, or ask for a smaller move from the start to x_ref.")
    return causes


def _of_the_cost(design: Design, holding: Holding) -> list[str]:
    """Name the references that pull the loop away from x_ref."""
    causes = []
    if not np.allclose(design["u_ref"], holding.u, rtol=_SAME):
        assumed = " (assumed)" if "u_ref" in design.reasons else ""
        causes.append(
            f"The cost pulls the inputs towards u_ref = {vector(design['u_ref'])}{assumed}, but "
            f"holding x_ref takes {vector(holding.u)}. Set u_ref to that, or lower R."
        )
    for i, value in holding.others.items():
        reference = design["x_ref"][i]
        if design.weight("P")[i].any() and not np.isclose(reference, value, rtol=_SAME):
            causes.append(
                f"The weight P pulls {design.full_names('x')[i]} towards {reference + 0.0:.6g}, "
                f"but it must rest at {value:.6g} to hold the others. Set its x_ref to that."
            )
    return causes


def _of_short_sight(design: Design, has_model: bool) -> str:
    advice = f"A horizon of {design.horizon} may be too short to see where the inputs lead"
    if has_model and "P" not in design.reasons:
        return f"{advice}: raise it, or leave P out, which then comes from the Riccati equation."
    return f"{advice}: raise it."


def _bound(design: Design, j: int, value: float) -> str:
    name = "u_max" if value == design.bounds("u")[1][j] else "u_min"
    assumed = f" (assumed: {design.reasons[name]})" if name in design.reasons else ""
    return f"its bound {name} = {value:.6g}{assumed}"
