"""Read the data of a fit. Masked arrays, dates and pandas columns mean the same in every fit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import as_floats


def is_pandas(value: Any) -> bool:
    return hasattr(value, "to_numpy") and hasattr(value, "isna")


def is_array_or_column(value: Any) -> bool:
    """As against a table, which may have gaps in columns that the model never reads."""
    return isinstance(value, np.ndarray) or (is_pandas(value) and value.ndim == 1)


def numbers(value: Any, name: str) -> np.ndarray:
    """With NaN for what is masked or missing. Dates count in their own unit, as in SciPy.

    An array of plain numbers, which may be huge, is neither copied nor converted.
    """
    if type(value) is np.ndarray and value.dtype.kind in "biuf":
        return value
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, numbers(np.asarray(value.data), name))
    if is_pandas(value):
        if _holds_dates(value):
            return numbers(np.asarray(value.values), name)
        try:
            return np.asarray(value.to_numpy(float, na_value=np.nan))
        except (TypeError, ValueError):
            raise TypeError(f"{name} must hold real numbers or dates") from None
    if isinstance(value, list | tuple) and len(value) and _needs_reading(value[0]):
        return as_floats([numbers(part, name) for part in value], name)
    if isinstance(value, np.ndarray) or (
        isinstance(value, list | tuple) and len(value) and isinstance(value[0], np.generic)
    ):
        array = np.asarray(value)
        if array.dtype.kind in "Mm":
            return np.where(np.isnat(array), np.nan, array.astype(np.int64).astype(float))
        if array.dtype.kind in "biuf":
            return array
    return as_floats(value, name)


def _needs_reading(part: Any) -> bool:
    is_dates = isinstance(part, np.ndarray) and part.dtype.kind in "Mm"
    return is_dates or is_pandas(part) or isinstance(part, np.ma.MaskedArray)


def _holds_dates(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", "") in ("M", "m")


def masked_points(value: Any, size: int) -> np.ndarray | None:
    """A flag for each point of which some entry is masked, or None if there is no mask."""
    if isinstance(value, list | tuple) and len(value) and isinstance(value[0], np.ndarray):
        masks = [mask for part in value if (mask := masked_points(part, size)) is not None]
        return np.any(masks, axis=0) if masks else None
    if not (isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)):
        return None
    return by_point(np.ma.getmaskarray(value), size)


def by_point(flags: np.ndarray, size: int) -> np.ndarray | None:
    """Whether any flag of each point is set. None if no axis runs over the points."""
    if size not in flags.shape:
        return None
    axis = -1 if flags.shape[-1] == size else flags.shape.index(size)
    return np.asarray(np.moveaxis(flags, axis, 0).reshape(size, -1).any(axis=1))


def as_argument(xdata: Any, try_on: Callable[[Any], Any]) -> Any:
    """`xdata` as the model gets it. It may be any object; an array is copied, as f might change it.

    A pandas column stays one. If it holds dates that the model cannot compute with, or has missing
    values of pandas' own kind, it becomes numbers.
    """
    if isinstance(xdata, list | tuple | np.ndarray):
        return np.array(numbers(xdata, "xdata"), float)
    if not (is_pandas(xdata) and xdata.ndim == 1):
        return xdata
    if _holds_dates(xdata):
        try:
            with np.errstate(all="ignore"):
                as_floats(try_on(xdata), "the values")
        except (TypeError, ValueError, ArithmeticError):
            return numbers(xdata, "xdata")
    elif not isinstance(xdata.dtype, np.dtype) and xdata.dtype.kind in "biuf":
        return numbers(xdata, "xdata")
    return xdata


def predictors_of(xdata: Any, size: int) -> list[Floats]:
    """Those parts of `xdata` that have a number for each point."""
    if type(xdata) is np.ndarray and xdata.shape == (size,) and xdata.dtype == float:
        return [xdata]
    if isinstance(xdata, dict) or (is_pandas(xdata) and xdata.ndim == 2):
        return [x for _, part in xdata.items() for x in predictors_of(part, size)]
    try:
        x = np.asarray(numbers(xdata, "xdata"), float)
    except TypeError:
        return []
    if size not in x.shape:
        return []
    return list(
        np.moveaxis(x, -1 if x.shape[-1] == size else x.shape.index(size), -1).reshape(-1, size)
    )


def order_of(predictors: list[Floats]) -> np.ndarray | None:
    """That sorts the points along the one predictor. None if they are sorted, or there is none."""
    if len(predictors) != 1 or (predictors[0][1:] >= predictors[0][:-1]).all():
        return None
    return np.argsort(predictors[0], kind="stable").astype(np.int64)


def check_counts(y: np.ndarray, sigma: Any) -> None:
    """For Poisson's likelihood."""
    if sigma is not None:
        raise ValueError("likelihood='poisson' takes no sigma: the variance of a count is its mean")
    if y.size and y.dtype.kind != "u" and np.fmin.reduce(y, axis=None) < 0:
        raise ValueError(
            "likelihood='poisson' needs counts, but ydata has negative values: "
            "put a background in the model, and do not subtract it"
        )
