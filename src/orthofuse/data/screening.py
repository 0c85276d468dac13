"""The paper's cleaning, and LightGBM's ranking of the predictors."""

import lightgbm
import numpy as np
import pandas as pd

from orthofuse.arrays import Array, sum_by
from orthofuse.nuisance.encoding import as_column, encode

MOST_ROWS = 200_000
TREES = {"num_leaves": 15, "learning_rate": 0.1, "max_bin": 63, "deterministic": True, "force_col_wise": True}


def fault(column: pd.Series, max_missing: float, min_variance: float) -> str | None:
    """Why the cleaning drops a column, if it does."""
    if column.isna().mean() > max_missing:
        return f"over {max_missing:.0%} missing"
    levels = column.nunique(dropna=False)
    if levels < 2 or (column.dtype.kind == "f" and column.var() < min_variance):
        return "nearly constant"
    if isinstance(column.dtype, pd.CategoricalDtype) and levels > max(50, len(column) / 2):
        return "text that is different in most rows"
    return None


def importances(covariates: pd.DataFrame, targets: list[pd.Series], task: pd.Series) -> pd.Series:
    """Each column's share of LightGBM's gain, averaged over the targets so that each counts equally.

    Predictors are one-hot encoded and normalised. Everything is centred within tasks, since the differences between
    tasks are of no use to a task's own learner. No step is random.
    """
    rows = np.arange(0, len(task), 1 + len(task) // MOST_ROWS)
    codes = pd.factorize(task.iloc[rows])[0]

    def within(values: Array) -> Array:
        values = values - (sum_by(codes, values) / np.bincount(codes)[:, None])[codes]
        return np.divide(values, spread := values.std(0), out=np.zeros_like(values), where=spread > 0)

    matrix, source = encode([as_column(column) for _, column in covariates.items()], rows)
    shares = np.zeros(covariates.shape[1])
    settings = TREES | {"num_threads": 1, "verbosity": -1, "min_data_in_leaf": int(np.clip(len(rows) // 20, 2, 40))}
    if matrix.shape[1]:
        data = lightgbm.Dataset(within(matrix), params=settings | {"feature_pre_filter": False})
        for target in targets:
            labels = within(encode([as_column(target)], rows)[0])
            for label in labels.T:
                booster = lightgbm.train(settings | {"feature_pre_filter": False}, data.set_label(label), 100)
                gain = np.bincount(source, booster.feature_importance("gain"), len(shares))
                shares += gain / max(gain.sum(), 1e-300) / labels.shape[1]
    return pd.Series(shares / len(targets), covariates.columns)
