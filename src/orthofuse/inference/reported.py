"""Checks estimates and standard errors that a user brings in place of rows."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import TINY, Array
from orthofuse.errors import DataError, some
from orthofuse.inference.pilots import Pilots, from_estimates
from orthofuse.table.frames import as_frame, as_series

Indexed = pd.Series | pd.DataFrame


def from_reported(estimates: Any, std_errors: Any, names: Any = None) -> Pilots:
    """Estimates (m,) or (m, d), with standard errors of the same shape or covariances (m, d, d)."""
    (estimates, terms), (std_errors, error_terms) = _plain(estimates), _plain(std_errors)
    estimates, std_errors, names = _by_label(estimates, std_errors, _listed(as_series(names)))
    estimate, error = _floats(estimates, "estimates"), _floats(std_errors, "std_errors")
    if estimate.ndim not in (1, 2) or not estimate.size:
        raise DataError("estimates must hold one number, or one row of numbers, for each of at least one task.")
    m, d = estimate.reshape(len(estimate), -1).shape
    if error.shape not in (estimate.shape, (m, d, d)):
        raise DataError(f"estimates has shape {estimate.shape} but std_errors has {error.shape}. They must match.")
    if terms and error_terms:
        error = error[:, _matching_terms(terms, error_terms)]
    if names is None:
        names = next((item.index for item in (estimates, std_errors) if isinstance(item, Indexed)), range(m))
    names = [name.item() if isinstance(name, np.generic) else name for name in names]
    if not all(isinstance(name, str | int | float) for name in names):
        names = [name if name is None or name is pd.NA else str(name) for name in names]
    if len(names) != m or len(set(names)) != m or any(pd.isna(name) for name in names):
        raise DataError(f"names must hold {m} different names, one a task: it has {len(set(names))}.")
    sound: Any = np.isfinite(estimate.reshape(m, -1)).all(1) & np.isfinite(error.reshape(m, -1)).all(1)
    if error.ndim == 3:
        variance = np.where(sound[:, None, None], error, 0)
        sound &= np.isclose(variance, variance.transpose(0, 2, 1), atol=0).all((1, 2))
        sound &= np.linalg.eigvalsh(variance)[:, 0] > 0
    else:
        variance = np.where(np.eye(d, dtype=bool), error.reshape(m, d, 1) ** 2, 0)
        sound &= ((error > np.cbrt(TINY)) & (error < 1 / np.cbrt(TINY))).reshape(m, d).all(1)  # or powers overflow
    if not sound.all():
        raise DataError(
            f"Task {some(names[j] for j in np.flatnonzero(~sound))} needs a finite estimate and a positive standard "
            "error (or a symmetric, positive definite covariance). Correct it, or leave it out."
        )
    return from_estimates(
        names, [str(term) for term in terms or (["effect"] if d == 1 else range(d))], estimate.reshape(m, d), variance
    )


def _plain(values: Any) -> tuple[Any, list[Any]]:
    """As pandas if the rows have labels, and otherwise as an array or a list; and the columns' names, if any."""
    if isinstance(values, pd.DataFrame):
        return values, list(values.columns)
    if isinstance(values, Mapping):
        return pd.Series(dict(values), dtype=object), []
    if hasattr(values, "columns"):
        frame = as_frame(values)
        return frame.to_numpy(object), list(frame.columns)
    return as_series(values), []


def _by_label(estimates: Any, std_errors: Any, names: Any) -> tuple[Any, Any, Any]:
    """Puts whatever has labels in the order of the estimates."""
    if not isinstance(estimates, Indexed):
        if isinstance(std_errors, Indexed) and _are_labels(names, std_errors.index):
            std_errors = std_errors.reindex(list(names))
        return estimates, std_errors, names
    index = estimates.index
    if isinstance(std_errors, Indexed) and not std_errors.index.equals(index):
        if not _same_labels(index, std_errors.index):
            odd = index.symmetric_difference(std_errors.index, sort=False)
            raise DataError(
                f"estimates and std_errors have different indexes ({some(odd) or 'a label recurs'}). "
                "Give each task one label, the same in both."
            )
        std_errors = std_errors.reindex(index)
    if isinstance(names, pd.Series) and _same_labels(index, names.index):
        return estimates, std_errors, names.reindex(index)
    if _are_labels(names, index):  # so they must not be matched by position
        order = index.get_indexer(pd.Index(names))
        errors = _floats(std_errors, "std_errors")
        return estimates.iloc[order], errors[order] if errors.shape[:1] == order.shape else errors, names
    return estimates, std_errors, names


def _listed(names: Any) -> Any:
    if names is not None and not isinstance(names, Iterable):
        raise DataError(f"names must hold a name for each task, not {names!r}.")
    return names if names is None or isinstance(names, pd.Series) else list(names)


def _are_labels(names: Any, index: pd.Index) -> bool:
    """Whether the names are the index's own labels in some order. Whole numbers could be so by chance."""
    return names is not None and index.dtype.kind == "O" and _same_labels(index, pd.Index(list(names)))


def _same_labels(one: pd.Index, other: pd.Index) -> bool:
    return one.is_unique and other.is_unique and set(one) == set(other)


def _matching_terms(terms: list[Any], error_terms: list[Any]) -> list[int]:
    """For each column of estimates, that of its errors: `price` goes with `price`, or else with `price_se`."""
    stems, error_stems = _stems(terms), _stems(error_terms)
    for ours, theirs in ((terms, error_terms), ([*map(str, terms)], error_stems), (stems, error_stems)):
        if _same_labels(pd.Index(ours), pd.Index(theirs)):
            return [theirs.index(term) for term in ours]
    if terms != error_terms and set(terms) & set(error_terms):
        raise DataError(
            f"estimates has the columns {some(terms)}, but std_errors has {some(error_terms)}. Name them alike."
        )
    return list(range(len(terms)))


def _stems(terms: list[Any]) -> list[str]:
    """The names less the words that all of them have."""
    words = [re.split(r"[\W_]+|(?<=\D)(?=\d)", str(term)) for term in terms]
    shared = set.intersection(*map(set, words))
    return ["_".join(word for word in each if word and word not in shared) for each in words]


def _is_masked(values: Any) -> bool:
    return np.ma.isMaskedArray(values) or (isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)))


def _floats(values: Any, name: str) -> Array:
    """Whatever is missing or masked becomes NaN."""
    if isinstance(values, pd.Series) and values.dtype == object:  # which may hold a vector for each task
        values = values.tolist()
    try:
        cells = np.ma.asanyarray(values).astype(float).filled(np.nan) if _is_masked(values) else np.asarray(values)
        return np.where(pd.isna(cells), np.nan, cells).astype(float) if cells.dtype == object else cells.astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold numbers: {error}.") from None


def reported_nests(nest: Any, names: list[Any], estimates: Any) -> pd.DataFrame:
    """Indexed by task. Labels are matched by their index, if that holds the estimates' labels or the tasks' names."""
    if isinstance(nest, Mapping) and not any(map(pd.api.types.is_list_like, nest.values())):
        nest = pd.Series(nest)
    if isinstance(nest, Mapping) or hasattr(nest, "columns"):
        frame = as_frame(nest)
    elif pd.api.types.is_list_like(nest) and np.ndim(nest := as_series(nest)) in (1, 2):
        frame = pd.DataFrame(nest)
        frame.columns = [name if isinstance(name, str) else f"nest {k + 1}" for k, name in enumerate(frame)]
    else:
        raise DataError(f"nest must hold a label for each task, not {nest!r}.")
    if len(frame) != len(names):
        raise DataError(f"nest has {len(frame):,} labels for {len(names):,} tasks. Give one for each.")
    if _are_labels(names, frame.index):
        return frame
    own = (
        estimates.index
        if isinstance(estimates, Indexed)
        else pd.Index(list(estimates) if isinstance(estimates, Mapping) else [])
    )
    if isinstance(nest, Indexed) and len(own):
        if not frame.index.equals(own) and not _same_labels(own, frame.index):
            raise DataError("estimates and nest have different indexes. Give each task one label, the same in both.")
        frame = frame if frame.index.equals(own) else frame.reindex(own)
    return frame.set_axis(own if _are_labels(names, own) else pd.Index(names))
