"""`affine-sls check`: will this log do?"""

from __future__ import annotations

import json
import warnings
from argparse import Namespace
from dataclasses import fields

from ..data.assessment import Assessment, assess
from ..errors import InvalidInputError, SLSWarning
from ..logs import read_log


def main(options: Namespace) -> int:
    plot = options.plot
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InvalidInputError("--plot must end in .png, .pdf or .svg")
    if plot and plot.exists():
        raise InvalidInputError(f"{plot} exists and is never overwritten")
    states, inputs = (
        [c.strip() for word in words for c in word.split(",") if c.strip()]
        for words in (options.states, options.inputs)
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SLSWarning)
        time = False if options.time == "none" else options.time
        data = read_log(options.log, states, inputs, time, decimal=options.decimal)
    found = assess(data, options.horizon, "auto" if options.past is None else options.past)
    found.advice[:0] = [str(w.message) for w in caught if w.category is SLSWarning]
    if plot and found.prediction_rmse is None:
        found.advice.append("There are no predictions to plot")
    elif plot:
        from .. import plots

        plots.use_style()
        plots.predictions(found).savefig(plot, dpi=150)
    if options.json:
        print(json.dumps(_as_plain_values(found) | {"dt": data.dt}, indent=2))
    else:
        print(found)
    return int(found.verdict == "insufficient")


def _as_plain_values(found: Assessment) -> dict[str, object]:
    """Return the public fields, as values that JSON can hold."""
    public = [field.name for field in fields(found) if not field.name.startswith("_")]
    values: dict[str, object] = {name: getattr(found, name) for name in public}
    values["singular_values"] = found.singular_values.tolist()
    return values
