"""`affine-sls check`: will this log do?"""

from __future__ import annotations

import json
import warnings
from argparse import Namespace

from affine_sls import assess, read_log
from affine_sls.errors import InvalidInputError, SLSWarning


def main(options: Namespace) -> int:
    plot = options.plot
    if plot and (plot.exists() or plot.suffix.lower() not in (".png", ".pdf", ".svg")):
        raise InvalidInputError(f"--plot must be a new .png, .pdf or .svg file; got {plot}")
    states, inputs, measured = map(_columns, (options.states, options.inputs, options.disturbances))
    time = False if options.time == "none" else options.time
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = read_log(
            options.log, states, inputs, time, disturbances=measured, decimal=options.decimal
        )
    found = assess(data, options.horizon, past="auto" if options.past is None else options.past)
    # What is amiss with the file comes first.
    found.advice[:0] = [str(note.message) for note in caught if note.category is SLSWarning]

    if plot and found.prediction_rmse is None:
        found.advice.append("There are no predictions to plot")
    elif plot:
        from affine_sls import plots

        plots.use_style()
        plots.predictions(found).savefig(plot, dpi=150)
    public = {name: value for name, value in vars(found).items() if not name.startswith("_")}
    public |= {"singular_values": found.singular_values.tolist(), "dt": data.dt}
    print(json.dumps(public, indent=2) if options.json else found)
    return 1 if found.verdict == "insufficient" else 0


def _columns(words: list[str]) -> list[str]:
    """Return the columns, which may be separated by commas as well as by spaces."""
    return [name.strip() for name in ",".join(words).split(",") if name.strip()]
