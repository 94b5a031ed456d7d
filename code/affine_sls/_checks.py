"""Turn arguments into checked, read-only arrays, or say what is wrong with them."""

from __future__ import annotations

from contextlib import suppress
from numbers import Integral
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from .errors import InvalidInputError

Array: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = Any  # an Array or a scipy.sparse array, which has no type stubs
_T = TypeVar("_T")
SYMMETRY = 1e-8  # how far a weight with a unit diagonal may differ from its transpose
DEFINITENESS = 1e-9  # and how far an eigenvalue of it may lie below zero
FLOAT = np.dtype(float)


def array(name: str, value: ArrayLike, *, infinite: bool = False) -> Array:
    """Return a read-only float copy of `value`, finite unless `infinite` is set."""
    # The usual case comes first, since a loop may pass several small arrays at every step.
    plain = type(value) is np.ndarray and value.dtype is FLOAT
    result: Array = value.copy() if plain else as_floats(name, value)  # type: ignore[union-attr]
    good = result == result if infinite else np.isfinite(result)
    if not all_true(good):
        where = np.argwhere(~np.atleast_1d(good))[0].tolist()
        found = str(result[~good][0]).replace("nan", "NaN")
        needed = "numbers" if infinite else "finite numbers"
        raise InvalidInputError(f"{name} has {found} at index {where}; it needs {needed}")
    result.setflags(write=False)
    return result


def wrong_shape(name: str, needed: str, found: tuple[int, ...]) -> InvalidInputError:
    return InvalidInputError(f"{name} must have shape {needed}; got {found}")


def all_true(mask: Any) -> bool:
    """Return ``mask.all()``, in a tenth of the time that numpy takes for a small array."""
    return 0 not in mask.tobytes()


def as_floats(name: str, value: ArrayLike) -> Array:
    """Return a float copy of `value`, whatever numbers it holds."""
    if np.ma.is_masked(value):
        raise InvalidInputError(f"{name} has masked entries; every entry needs a value")
    try:
        raw = np.asarray(dense(value))
        if value is None or raw.dtype.kind not in "biufO":
            raise TypeError
        return raw.astype(float, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InvalidInputError(
            f"{name} must be a rectangular array of real numbers; got {value!r:.60}"
        ) from None


def matrix(name: str, value: Matrix) -> Matrix:
    """Like `array`, but a sparse matrix stays sparse."""
    if not hasattr(value, "toarray"):
        return array(name, value)
    result = sparse.csr_array(value, copy=True)
    result.sum_duplicates()
    result.data = array(name, result.data)
    return result


def flat(name: str, value: ArrayLike, *, infinite: bool = False) -> Array:
    """Return a scalar or a vector; a single row or column counts as a vector."""
    result = array(name, value, infinite=infinite)
    if result.ndim == 2 and 1 in result.shape:
        return result.ravel()
    if result.ndim > 1:
        raise InvalidInputError(f"{name} must be a vector; got shape {result.shape}")
    return result


def vector(name: str, value: ArrayLike, size: int) -> Array:
    """Return a finite vector of exactly `size` entries."""
    return spread(name, np.atleast_1d(flat(name, value)), size)


def number(name: str, value: ArrayLike) -> float:
    """Return one finite number."""
    return float(vector(name, value, 1)[0])


def spread(name: str, value: Array, size: int) -> Array:
    """Repeat a scalar `size` times; a vector must have that size already."""
    if value.ndim and value.shape != (size,):
        raise InvalidInputError(f"{name} has {value.size} entries; it needs {size}")
    return np.broadcast_to(value, (size,))


def signal(name: str, value: ArrayLike, width: int | None = None, rows: int | None = None) -> Array:
    """Return a time series, one row a sample; a vector is a scalar signal."""
    given = array(name, value)
    result = given[:, None] if given.ndim == 1 else given
    if result.ndim != 2 or result.shape != (rows or len(result), width or result.shape[1] or 1):
        raise wrong_shape(name, f"({rows or 'samples'}, {width or 'signals'})", given.shape)
    return result


def with_rows(name: str, value: ArrayLike, rows: int | None, needed: str, axes: int = 3) -> Matrix:
    """Return a matrix with so many `rows`, or else a square one. A third axis is for time.

    A vector is a column, unless there is one row. `needed` describes the shape in a message.
    """
    given = matrix(name, value)
    M = given if given.ndim > 1 else given.reshape((1, -1) if rows == 1 else (-1, 1))
    if M.ndim > axes or M.shape[-2] != (M.shape[-1] if rows is None else rows) or 0 in M.shape:
        raise wrong_shape(name, needed, given.shape)
    return M


def weight_matrix(name: str, W: Matrix, size: int, signals: str) -> Matrix:
    """Return a weight as a sparse matrix with a column for each of `size` signals."""
    if W.ndim > 2 or (W.ndim and W.shape[-1] != size):
        raise InvalidInputError(f"{name} has shape {W.shape}, but there are {size} {signals}")
    return sparse.csr_array(W if W.ndim == 2 else sparse.diags_array(np.full(size, W)))


def semidefinite(name: str, given: Matrix) -> None:
    """Raise unless a weight is symmetric and positive semidefinite."""
    if given.ndim < 2 and all_true(given >= 0):
        return
    if given.ndim > 1 and given.shape != given.shape[:1] * 2:
        raise wrong_shape(name, "(), (signals,) or (signals, signals)", given.shape)
    W = weight_matrix(name, given, given.shape[0] if given.ndim else 1, "rows")
    # A unit diagonal makes both tests independent of the signals' units.
    size = np.sqrt(np.abs(W.diagonal()))
    size[size == 0] = size.max() or 1.0
    W = W / size / size[:, None]
    if abs(W - W.T).max() > SYMMETRY:
        raise InvalidInputError(f"{name} must be symmetric; it differs from its transpose")
    # Elimination without pivoting is a Cholesky test that stays sparse.
    shifted = sparse.csc_array(W + DEFINITENESS * sparse.eye_array(len(size)))
    with suppress(RuntimeError):
        lu = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
        if np.array_equal(lu.perm_r, lu.perm_c) and (lu.U.diagonal() > 0).all():
            return
    raise InvalidInputError(f"{name} must be positive semidefinite; it has a negative eigenvalue")


def block(name: str, H: Matrix, rows: int, columns: int) -> Matrix:
    """Return H as a sparse matrix with so many columns. None stands for zeros."""
    if H is None:
        return sparse.csr_array((rows, columns))
    if H.shape[1] != columns:
        raise InvalidInputError(f"{name} has {H.shape[1]} columns; the plant needs {columns}")
    return sparse.csr_array(H)


def count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an integer of at least `least`."""
    if type(value) is int and value >= least:
        return value
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InvalidInputError(f"{name} must be an integer of at least {least}; got {value!r}")
    return int(value)


def instance(name: str, value: object, kind: type[_T]) -> _T:
    """Return `value` if it is a `kind`."""
    if not isinstance(value, kind):
        raise InvalidInputError(
            f"{name} must be of type {kind.__name__}; got {type(value).__name__}"
        )
    return value


def several(name: str, value: object, kind: type[_T]) -> tuple[_T, ...]:
    """Return a `kind`, or a list of them, as a tuple."""
    if isinstance(value, kind):
        return (value,)
    parts = value if isinstance(value, list | tuple) else [value]
    return tuple(instance(name, part, kind) for part in parts)


def flag_or_positive(name: str, value: Any, meaning: str) -> bool | float | None:
    """Return True, False or None as it is, and anything else as a positive number."""
    if isinstance(value, np.generic | np.ndarray) and value.size == 1:
        value = value.item()  # numpy's True is no bool, and would pass for a 1
    if value is None or isinstance(value, bool):
        return value
    amount = number(name, value)
    if amount <= 0:
        raise InvalidInputError(f"{name} must be True, False or a positive {meaning}; got {amount}")
    return amount


def one_of(name: str, value: object, choices: list[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InvalidInputError(f"{name} must be one of {choices}; got {value!r}")


def within_limit(what: str, size: int, limit: int, advice: str = "") -> None:
    """Refuse a job that is too large, before any of it is done."""
    if size > limit:
        raise InvalidInputError(f"{what} is {size:,}; the limit is {limit:,}. {advice}".strip())


def dense(value: Matrix) -> Any:
    """Return a sparse matrix as an array, and anything else as it is."""
    return value.toarray() if hasattr(value, "toarray") else value


def store(owner: object, **fields: object) -> None:
    """Set the fields of a frozen dataclass from its own constructor."""
    vars(owner).update(fields)


# ---- Stacked matrices: block lower triangular, up to a solver's noise

# An entry of a map that should be zero may be this large, relative to the size expected of it.
# It is the accuracy that cvxpy asks of SCS, the least accurate of its usual solvers.
SOLVER_NOISE = 1e-5
# Where a whole row of a map should be zero, nothing tells its units. Then only this much passes,
# relative to the largest entry of the matrix or to 1, whichever is less.
NOISE_WITHOUT_UNITS = 1e-9


def blocks(name: str, value: ArrayLike, T: int, n: int | None = None) -> Array:
    """Return a stacked matrix by block row, row, block column and column.

    It has T + 1 block rows, and T + 1 block columns, or else one with `n` columns.
    """
    M = signal(name, value)
    height, width = len(M) // (T + 1), n or M.shape[1] // (T + 1)
    columns = 1 if M.shape[1] == n else T + 1
    if M.size == 0 or M.shape != ((T + 1) * height, columns * width):
        needed = f"(a multiple of horizon + 1 = {T + 1}, {columns} × {n or 'states'})"
        raise wrong_shape(name, needed, M.shape)
    return M.reshape(T + 1, height, columns, width)


def noise_level(*maps: Array) -> Array:
    """Return how much of a solver's noise an entry may hold, for each pair of signals.

    The `maps` are `blocks` that share their columns. An entry has the unit of its row over that of
    its column. So a size for each row, times one for each column, also covers the pairs of signals
    that happen not to affect each other.
    """
    by_step = [[np.abs(M[t, :, : t + 1]).max(axis=1) for t in range(len(M))] for M in maps]
    effects = np.vstack([np.max(steps, axis=0) for steps in by_step])
    row_sizes = effects.max(axis=1, keepdims=True)
    column_sizes = (effects / np.where(row_sizes, row_sizes, 1)).max(axis=0)
    # A response that grows with time must not hide an acausal entry at its start.
    growth = effects.diagonal().max(initial=1) if len(maps) > 1 else 1
    return np.asarray(SOLVER_NOISE * row_sizes * column_sizes / growth)


def causal(name: str, M: Array, noise: Array) -> Array:
    """Return `blocks` as a block lower triangular matrix. `noise` above the diagonal goes."""
    allowed = np.maximum(noise, NOISE_WITHOUT_UNITS * min(1.0, np.abs(M).max()))
    M = M.copy()
    for t, row in enumerate(M):
        future = row[:, t + 1 :]
        acausal = np.flatnonzero((np.abs(future) > allowed[:, None]).any(axis=(0, 2)))
        if acausal.size:
            raise InvalidInputError(
                f"{name} is not causal: step {t} depends on step {t + 1 + acausal[0]}"
            )
        future[:] = 0
    return array(name, M.reshape(len(M) * len(noise), -1))
