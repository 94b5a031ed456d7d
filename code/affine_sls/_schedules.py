"""Values that are given once, or with a row a step: references, prices, forecasts, limits."""

from __future__ import annotations

from collections.abc import Collection
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks as check
from . import _names
from ._checks import Array, Matrix
from .errors import InvalidInputError


def moves(value: Array, size: int) -> bool:
    """Whether `value`, for `size` signals, has a row a step. One row or column is a vector."""
    return value.ndim > 1 and value.shape not in ((1, size), (size, 1))


def fill(rows: Array, name: str, value: Array, t: int, needed: int = 0) -> None:
    """Write `value` into `rows`, from time `t` on. Past the `needed` rows, its last row holds."""
    (steps, size), shape = rows.shape, value.shape
    if not shape or shape == (size,) or (t == 0 and shape == rows.shape):
        rows[...] = value
    elif not moves(value, size) and value.size == size:
        rows[...] = value.ravel()
    elif shape[1:] != (size,) or len(value) == 0:
        raise check.wrong_shape(name, f"({size},) or (times, {size})", value.shape)
    elif len(value) >= t + steps:
        rows[...] = value[t : t + steps]
    elif needed and len(value) < t + needed:
        cause = f"it has {len(value)} rows, and the plan from its row {t} needs {t + needed}"
        raise InvalidInputError(f"{name} is too short: {cause}")
    else:
        rows[...] = value.take(range(t, t + steps), axis=0, mode="clip")


def fill_prices(rows: Array, name: str, price: Array, t: int) -> None:
    """For a single signal, a vector is a price for each step."""
    by_step = price[:, None] if rows.shape[1] == price.ndim == 1 else price
    fill(rows, name, by_step, t, needed=len(rows))


def forecast(
    d: ArrayLike | None, names: Collection[str], steps: int, dt: float | None = None
) -> Array | None:
    """Return `steps` rows of the measured disturbances that have these `names`, if any have.

    A forecast that ends early is refused: a guess in its place would go unnoticed.
    """
    size = len(names)
    if d is None and size == 0:
        return None
    if d is None:
        raise InvalidInputError(f"d is missing: the plant has the disturbances {list(names)}")
    if size == 0:
        raise InvalidInputError("d is given, but the model has no E, or the data have no d")
    rows = check.array("d", _names.by_name("d", d, names, dt))
    if rows.shape == (size,) or (rows.ndim == 0 and size == 1):
        return rows.reshape(1, size).repeat(steps, axis=0)
    by_step = rows[:, None] if rows.ndim == 1 else rows
    if by_step.shape[1:] != (size,):
        raise check.wrong_shape("d", f"({size},) or (steps, {size})", rows.shape)
    if len(rows) < steps:
        raise InvalidInputError(f"d is too short: it has {len(rows)} rows, and needs {steps}")
    return by_step[:steps]


# ---- Limits

NO_LOWER = check.array("lower", -np.inf, infinite=True)
NO_UPPER = check.array("upper", np.inf, infinite=True)


def limit(name: str, value: ArrayLike) -> Array:
    """Return a right side or a bound, which may be infinite. A single row holds at every step."""
    given = check.array(name, value, infinite=True)
    return given[0] if given.ndim == 2 and len(given) == 1 else given


def bounds(low_name: str, lower: Any, high_name: str, upper: Any) -> dict[str, Array]:
    """Return those of a lower and an upper bound that are not None, checked, by their names."""
    given = {} if lower is None else {low_name: limit(low_name, lower)}
    if upper is not None:
        given[high_name] = limit(high_name, upper)
    require_room(low_name, given.get(low_name, NO_LOWER), high_name, given.get(high_name, NO_UPPER))
    return given


# A loop that makes its constraints anew at each step mostly gives the same few numbers.
bounds_of_numbers = lru_cache(maxsize=64)(bounds)


def require_room(low_name: str, low: Array, high_name: str, high: Array) -> None:
    """Raise if no number lies between two bounds. Their sizes are checked against a plant later."""
    if low.ndim and high.ndim and low.shape[-1] != high.shape[-1]:
        return
    if low.ndim == high.ndim > 1:
        low, high = low[: len(high)], high[: len(low)]
    if not check.all_true(low < high):
        low, high = np.broadcast_arrays(low, high)
        empty = (low > high) | (low == np.inf) | (high == -np.inf)
        if empty.any():
            pair = f"{low_name} = {low[empty][0]:g} and {high_name} = {high[empty][0]:g}"
            where = np.argwhere(empty)[0].tolist() or [0]
            raise InvalidInputError(f"no value lies between {pair}, at index {where}")


def inequalities(parts: dict[str, ArrayLike | None], h: ArrayLike) -> tuple[list[Matrix], Array]:
    """Check matrices that share the right side `h`. An empty one is returned as None."""
    limits = np.atleast_1d(limit("h", h))
    given = {name: check.matrix(name, H) for name, H in parts.items() if H is not None}
    if limits.shape[1:] == (1,) and all(H.shape[:1] == limits.shape[:1] for H in given.values()):
        limits = limits[:, 0]  # a column, and not one limit over time
    count = limits.shape[-1]
    matrices: dict[str, Matrix] = dict.fromkeys(parts)
    has_entries = np.zeros(count, dtype=bool)
    for name, H in given.items():
        if count or H.size:
            needed = f"({count}, signals), with a row for each entry of h"
            matrices[name] = H = check.with_rows(name, H, count, needed, axes=2)
            has_entries |= abs(H).sum(axis=1) > 0
    least = np.atleast_2d(limits).min(axis=0, initial=np.inf)
    for row in np.flatnonzero((least == -np.inf) | (~has_entries & (least < 0))):
        raise InvalidInputError(f"row {row}, with h = {least[row]:g}, can never be met")
    return list(matrices.values()), limits
