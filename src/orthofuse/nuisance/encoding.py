"""Turns typed covariates into a complete matrix of numbers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from orthofuse.arrays import SLIGHT, Array, label_means
from orthofuse.errors import DataError
from orthofuse.nuisance.task import FEWEST_A_COLUMN, FEWEST_ROWS

MOST_LEVELS = 100  # of a category that get flags: a limit on the work


@dataclass(frozen=True)
class Column:
    """Numbers, or category codes. NaN is missing in both."""

    values: Array
    categorical: bool
    dated: bool = False  # the numbers are days


def as_column(series: pd.Series) -> Column:
    """From a typed column: a category, dates, or numbers."""
    if series.dtype.kind == "M":
        days = (series - series.min()) / pd.Timedelta(days=1)
        return Column(days.to_numpy(float, na_value=np.nan), False, dated=True)
    if series.dtype.kind == "O":
        levels = series.astype("category").cat
        rank = pd.factorize(levels.categories.astype("string"), sort=True)[0]
        return Column(np.append(rank, np.nan)[levels.codes], True)
    values = series.to_numpy(float, na_value=np.nan)
    if np.isinf(values).any():
        raise DataError(f"Column '{series.name}' holds infinite values. Replace them, or make them missing.")
    return Column(values, False)


def encode(columns: list[Column], rows: Array) -> tuple[Array, Array]:
    """The matrix (n, p) for these rows, and the position in `columns` that each of its columns came from.

    A missing number becomes the median, plus a flag. A category becomes one flag a level, with missing as a level;
    rare levels have no flag, and so share the baseline.
    """
    parts: list[Array] = []
    for column in columns:
        values = column.values[rows]
        missing = np.isnan(values)
        if column.categorical:
            values = np.where(missing, -1, values)
            levels, count = np.unique(values, return_counts=True)
            common = np.argsort(-count, kind="stable")[:MOST_LEVELS]
            common = np.sort(common[count[common] >= FEWEST_A_COLUMN])
            flags = values[:, None] == levels[common]
            parts.append(flags[:, 1:] if len(common) == len(levels) <= 2 else flags)
        elif missing.all():
            parts.append(np.empty((len(rows), 0)))
        elif missing.any():
            parts.append(np.column_stack([np.where(missing, np.median(values[~missing]), values), missing]))
        else:
            parts.append(values[:, None])
    source = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts]).astype(int)
    return np.hstack([np.empty((len(rows), 0)), *parts]), source


def date_flags(column: Column, rows: Array, treatment: Array) -> Array:
    """A flag for each of a few dates that many rows share, since such periods have shocks that no trend follows.

    There are none if they would all but determine the (n, k) treatment, which then leaves only the trend to adjust for.
    """
    date, count = np.unique(column.values[rows], return_inverse=True, return_counts=True)[1:]
    if 2 < len(count) <= min(MOST_LEVELS, len(rows) / FEWEST_ROWS):
        left = treatment - label_means(date, treatment)
        if (left.var(0) > SLIGHT * treatment.var(0)).all():
            return encode([Column(column.values, True)], rows)[0]
    return np.empty((len(rows), 0))
