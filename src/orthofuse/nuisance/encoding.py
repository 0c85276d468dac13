"""Turns covariates of any type into a complete matrix of numbers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from orthofuse.arrays import Array
from orthofuse.errors import DataError

MOST_LEVELS = 100
FEWEST_ROWS_A_LEVEL = 2


@dataclass(frozen=True)
class Column:
    """Numbers, or category codes. NaN is missing in both."""

    values: Array
    categorical: bool


def as_column(series: pd.Series) -> Column:
    if isinstance(series.dtype, pd.CategoricalDtype):
        rank = pd.factorize(series.cat.categories.astype("string"), sort=True)[0]
        return Column(np.append(rank, np.nan)[series.cat.codes], True)
    if pd.api.types.is_datetime64_any_dtype(series):
        return Column(((series - series.min()) / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan), False)
    if pd.api.types.is_numeric_dtype(series := series.infer_objects()) or _all_numbers(series):
        values = pd.to_numeric(series).to_numpy(float, na_value=np.nan)
        if np.isinf(values).any():
            raise DataError(f"Column '{series.name}' holds infinite values. Replace them, or make them missing.")
        return Column(values, False)
    _refuse_numbers_as_text(series)
    codes = pd.factorize(series.astype("string"), sort=True)[0]
    return Column(np.where(codes < 0, np.nan, codes), True)


def _all_numbers(series: pd.Series) -> bool:
    return pd.api.types.infer_dtype(series) in ("integer", "floating", "mixed-integer-float", "decimal", "empty")


def _refuse_numbers_as_text(series: pd.Series) -> None:
    levels = pd.Series(series.dropna().astype(str).unique())
    text = levels[pd.to_numeric(levels, errors="coerce").isna()]
    if len(levels) > 20 and len(text) < len(levels) / 2:
        example = f", such as {text.iloc[0]!r}" if len(text) else ""
        raise DataError(
            f"Column '{series.name}' looks like numbers but holds text{example}. "
            "Convert it with pandas.to_numeric, or with .astype('category') if it is a category."
        )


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
            common = np.sort(common[count[common] >= FEWEST_ROWS_A_LEVEL])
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
