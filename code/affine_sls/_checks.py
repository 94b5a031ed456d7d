"""Turn arguments into checked, read-only arrays, or say what is wrong with them."""

from __future__ import annotations

from numbers import Integral
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from .errors import InvalidInputError

Array: TypeAlias = NDArray[np.floating[Any]]
Matrix: TypeAlias = Any  # an Array or a scipy.sparse array, which has no type stubs
_T = TypeVar("_T")


def array(name: str, value: ArrayLike, *, infinite: bool = False) -> Array:
    """Return a read-only float copy of `value`, finite unless `infinite` is set."""
    try:
        raw = np.asarray(dense(value))
        if value is None or raw.dtype.kind not in "biufO":
            raise TypeError
        result = raw.astype(float, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InvalidInputError(
            f"{name} must be a rectangular array of real numbers; got {value!r:.60}"
        ) from None
    bad = np.isnan(result) if infinite else ~np.isfinite(result)
    if np.ma.is_masked(value):
        raise InvalidInputError(f"{name} has masked entries; every entry needs a value")
    if np.count_nonzero(bad):
        where = tuple(int(i) for i in np.argwhere(np.atleast_1d(bad))[0])
        found = np.atleast_1d(result)[where]
        raise InvalidInputError(
            f"{name} has {'NaN' if np.isnan(found) else found} at index {list(where)}; "
            f"it needs {'' if infinite else 'finite '}numbers"
        )
    result.flags.writeable = False
    return result


def matrix(name: str, value: Matrix) -> Matrix:
    """Like `array`, but a sparse matrix stays sparse."""
    if not sparse.issparse(value):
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


def spread(name: str, value: Array, size: int) -> Array:
    """Repeat a scalar `size` times; a vector must have that size already."""
    if value.ndim and value.shape != (size,):
        raise InvalidInputError(f"{name} has {value.size} entries; it needs {size}")
    return np.broadcast_to(value, (size,))


def signal(name: str, value: ArrayLike, width: int | None = None) -> Array:
    """Return a time series, one row a sample; a vector is a scalar signal."""
    result = array(name, value)
    shape = result.shape
    if result.ndim == 1:
        result = result[:, None]
    if result.ndim != 2 or result.shape[1] == 0 or width not in (None, result.shape[1]):
        raise InvalidInputError(
            f"{name} must have shape (samples, {width or 'signals'}); got {shape}"
        )
    return result


def count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an integer of at least `least`."""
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


def one_of(name: str, value: object, choices: list[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InvalidInputError(f"{name} must be one of {choices}; got {value!r}")


def within_limit(what: str, size: int, limit: int, advice: str = "") -> None:
    """Refuse a job that is too large, before any of it is done."""
    if size > limit:
        raise InvalidInputError(f"{what} is {size:,}; the limit is {limit:,}. {advice}".strip())


def dense(value: Matrix) -> Any:
    """Return a sparse matrix as an array, and anything else as it is."""
    return value.toarray() if sparse.issparse(value) else value


def store(owner: object, **fields: object) -> None:
    """Set the fields of a frozen dataclass from its own constructor."""
    vars(owner).update(fields)
