"""The report's controller as a short program. The user's text enters it only through `repr`."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..._checks import Array, dense
from ...paper.system import AffineSystem, Trajectory
from .design import BOUNDS, Design
from .logged import LogStudy, reading_options, steps_of_history
from .settings import Settings, is_given

FILE = "controller.py"
_WIDTH = 79

_OPENING = '''"""The controller of the report. Run this file, or import `mpc` from it."""'''

_ON_THE_MODEL = """\
if __name__ == "__main__":
    loop = sls.Loop(mpc)
    x = {x0}
    for _ in range({steps}):
        u = loop(x)
        # On the real plant: apply u, wait one sample time, and measure x.
        x = plant.step(x, u)
    print("x after {steps} steps:", x)
"""

_ON_THE_PREDICTOR = """\
if __name__ == "__main__":
    # This carries on from the log. If the plant has moved since, put its
    # latest samples into `recent`, with the inputs between them.
    now = {now}
    first = now - {needed}
    recent = sls.Trajectory(data.x[first : now + 1], data.u[first:now])
    loop = sls.Loop(mpc, history=recent)
    x = recent.x[-1]
    for _ in range({steps}):
        u = loop(x)
        # The predictor stands in for the plant, and only it needs `recent`.
        # On the real plant: apply u, wait one sample time, and measure x.
        x = mpc.predict(x, [u], history=recent)[1]
        recent = sls.Trajectory([*recent.x[1:], x], [*recent.u[1:], u])
    print("x after {steps} steps:", x)
"""


def for_matrices(settings: Settings, design: Design) -> str:
    given = AffineSystem(settings.A, settings.B, settings.s if is_given(settings.s) else None)
    arguments = {"A": _literal(dense(given.A)), "B": _literal(dense(given.B))}
    if is_given(settings.s):
        arguments["s"] = _literal(given.s)
    if settings.dt:
        arguments["dt"] = repr(float(settings.dt))
    arguments |= {kind: repr(names) for kind, names in settings.names().items()}
    if settings.continuous:
        plant = "# dx/dt = A x + B u + s, sampled every dt\n"
        plant += _call("plant = sls.discretise", arguments)
    else:
        plant = _call("plant = sls.AffineSystem", arguments)
    controller = "mpc = sls.ModelBasedSLS(plant, problem)"
    loop = _ON_THE_MODEL.format(x0=_value(design, "x0"), steps=settings.steps)
    return _program(plant, design, controller, loop)


def for_log(settings: Settings, study: LogStudy) -> str:
    arguments = {"path": repr(str(Path(settings.log).absolute()))}
    arguments |= {name: repr(chosen) for name, chosen in reading_options(settings).items()}
    found = study.assessment
    options = f'method="{found.method}", past={found.past}'
    controller = f"mpc = sls.DataDrivenSLS(data, problem, {options})"
    now = "len(data.x) - 1"
    if not study.starts_at_the_end:
        now = f"{study.start}  # too few samples follow the gap after this one"
    loop = _ON_THE_PREDICTOR.format(now=now, needed=steps_of_history(found), steps=settings.steps)
    return _program(_call("data = sls.read_log", arguments), study.design, controller, loop)


def _program(source: str, design: Design, controller: str, loop: str) -> str:
    body = [source, _cost(design), f"{_problem(design)}\n{controller}", loop]
    imports = []
    if any("np." in part for part in body[1:]):
        imports.append("import numpy as np")
    if design.has_riccati_weight:
        imports.append("from scipy.linalg import solve_discrete_are")
    parts = [_OPENING, "\n".join(imports), "import affine_sls as sls", *body]
    return "\n\n".join(part for part in parts if part)


def _cost(design: Design) -> str:
    weights = {name: _value(design, name) for name in "QR"}
    lines = []
    if design.has_riccati_weight:
        for name, text in weights.items():
            maker = "np.diag" if design[name].ndim == 1 else "np.array"
            lines.append(f"{name} = {maker}({text})")
        lines.append("P = solve_discrete_are(plant.A, plant.B, Q, R)  # the terminal weight")
        weights = {name: name for name in "QRP"}
    elif "P" not in design.reasons:  # otherwise it is Q, which is the library's default
        weights["P"] = _value(design, "P")
    references = {name: _value(design, name) for name in ("x_ref", "u_ref")}
    return "\n".join([*lines, _call("cost = sls.QuadraticCost", weights | references)])


def _problem(design: Design) -> str:
    bounds = {name: _value(design, name) for name in BOUNDS if name in design.values}
    arguments = {"horizon": str(design.horizon), "cost": "cost"}
    if "du_max" in design.values:
        bounds |= {"du_min": _literal(-design["du_max"]), "du_max": _value(design, "du_max")}
    lines = []
    if bounds:
        lines.append(_call("limits = sls.Constraints.box", bounds))
        arguments["constraints"] = "limits"
    if "du_max" in design.values or isinstance(design.signals, Trajectory):  # it may look back
        arguments["u_init"] = _value(design, "u_init")
    return "\n".join([*lines, _call("problem = sls.Problem", arguments)])


def _call(head: str, arguments: Mapping[str, str]) -> str:
    """Return a call on one line if it fits, and otherwise with a line for each argument."""
    pairs = [f"{name}={text}" for name, text in arguments.items()]
    line = f"{head}({', '.join(pairs)})"
    if len(line) <= _WIDTH and "\n" not in line:
        return line
    lines = [f"    {pair},".replace("\n", "\n    ") for pair in pairs]
    return "\n".join([f"{head}(", *lines, ")"])


def _value(design: Design, name: str) -> str:
    """Return a value in full if it was given. Ten digits will do for one that was worked out."""
    return _literal(design[name], digits=10 if name in design.reasons else None)


def _literal(values: Array, digits: int | None = None) -> str:
    if values.ndim == 1:
        return f"[{', '.join(_number(value, digits) for value in values)}]"
    rows = [_literal(row, digits) for row in values]
    line = f"[{', '.join(rows)}]"
    if len(line) <= _WIDTH - 10:
        return line
    return "\n".join(["[", *(f"    {row}," for row in rows), "]"])


def _number(value: Any, digits: int | None) -> str:
    number = float(f"{value:.{digits}g}" if digits else value) + 0.0
    return repr(number).removesuffix(".0").replace("inf", "np.inf")
