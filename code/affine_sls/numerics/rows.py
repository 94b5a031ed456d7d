"""What the constraint rows of one step say about single signals."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._checks import Array, Matrix
from ..paper.constraints import Rows


def is_bound(H: Matrix) -> NDArray[np.bool_]:
    """Return which rows of a sparse matrix have one entry, and so bound a single variable."""
    return np.asarray(np.diff(H.indptr) == 1)


def bounds(rows: Rows) -> tuple[Array, Array]:
    """Return the lower and upper bounds that the rows put on [x; u]."""
    single = is_bound(rows.H)
    entries = rows.H[single].tocoo()
    limit = rows.h[single] / entries.data
    above = entries.data > 0
    lower = np.full(rows.H.shape[1], -np.inf)
    upper = np.full(rows.H.shape[1], np.inf)
    np.maximum.at(lower, entries.col[~above], limit[~above])
    np.minimum.at(upper, entries.col[above], limit[above])
    return lower, upper


def titled(rows: Rows, titles: list[str]) -> Rows:
    """Return the rows with the signal's title in the label of each that is a bound."""
    labels = list(rows.labels)
    for i in np.flatnonzero(is_bound(rows.H)):
        entry = rows.H.indptr[i]
        title = titles[rows.H.indices[entry]]
        symbol = title.partition(" ")[0]  # x[0] of "x[0] (level, m)"
        if symbol in labels[i]:
            labels[i] = labels[i].replace(symbol, title)
        else:
            side = "upper" if rows.H.data[entry] > 0 else "lower"
            labels[i] = f"the {side} bound on {title} in {labels[i]}"
    return rows._replace(labels=labels)
