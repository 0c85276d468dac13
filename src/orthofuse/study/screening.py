"""The paper's cleaning, and LightGBM's ranking of the predictors."""

from collections.abc import Mapping
from typing import Any

import lightgbm
import numpy as np
import pandas as pd

from orthofuse.arrays import TINY, Array, label_means
from orthofuse.errors import some
from orthofuse.models.reshaping import period_within
from orthofuse.nuisance.encoding import Column, as_column, encode
from orthofuse.nuisance.task import MANY_ROWS
from orthofuse.nuisance.trees import BINS, QUIET, RATE
from orthofuse.study.covariates import EMPTY, FREE_TEXT, RARE, why_unused
from orthofuse.table.roles import left_out_note
from orthofuse.table.rows import TypedRows

ROUNDS = 70  # enough to rank columns, which needs no close fit
MOST_LEAVES = 20  # in a small table, a leaf need hold only a twentieth of the rows
# Small and coarse, since there may be hundreds of columns.
TREES = {"num_leaves": 15, "min_data_in_leaf": 40, "learning_rate": RATE, "max_bin": BINS, "force_row_wise": True}


def screened(typed: TypedRows, by_unit: bool, limits: Mapping[str, Any] | None, sample: bool = False) -> pd.DataFrame:
    """Each covariate's status, reason and importance. `limits` hold where the user did not list the covariates.

    The learners of a model that works `by_unit` see each unit's first period only. A `sample` cannot show that levels
    are rare, which is then left to each part of the table.
    """
    frame, roles, covariates = typed.frame, typed.roles, typed.covariates
    features = pd.DataFrame({"status": "kept", "reason": "", "importance": np.nan}, covariates.columns)
    seen: Any = (
        period_within(frame[roles.panel[1]], frame[roles.task], frame[roles.panel[0]]) == 1 if by_unit else slice(None)
    )
    task = pd.factorize(frame[roles.task][seen])[0]
    for name, column in covariates.items():
        reason = fault(column, limits["max_missing"], limits["min_variance"]) if limits else None
        if by_unit and column.isna().any():  # a later period may hold what the first lacks
            column = column.fillna(column.groupby([frame[roles.task], frame[roles.panel[0]]]).transform("first"))
        if reason := reason or (None if sample else why_unused(column[seen], task, listed=not limits)):
            features.loc[name, ["status", "reason"]] = "cleaned", reason
    if len(clean := features.index[features["status"] == "kept"]):
        own = [name for names in roles.extra.values() for name in names]
        targets = [frame[name] for name in (roles.outcome, *roles.treatment, *roles.instrument, *own)]
        if roles.pre_outcome:
            targets[0] = targets[0] - frame[roles.pre_outcome]
        ranked = importances(covariates[clean], targets, frame[roles.task]).sort_values(ascending=False, kind="stable")
        features.loc[ranked.index, "importance"] = ranked
        if limits and (keep := limits["keep"]):
            features.loc[ranked.index[keep:], ["status", "reason"]] = "screened", f"not in the top {keep}"
    return features


def screening_notes(features: pd.DataFrame) -> list[str]:
    """Announces the columns that were taken away."""
    lost = features["reason"].isin([EMPTY, FREE_TEXT, RARE])
    cut = features[~lost & features["status"].isin(["cleaned", "screened"])]
    return list(map(left_out_note, features["column"][lost], features["reason"][lost])) + [
        f"{len(columns):,} column(s) are {reason}, and so not adjusted for: {some(columns, 4)}."
        + (" If they could confound, raise screen.keep." if str(reason).startswith("not in") else "")
        for reason, columns in cut.groupby("reason", sort=False)["column"]
    ]


def fault(column: pd.Series, max_missing: float, min_variance: float) -> str | None:
    """Why the cleaning drops a column, if it does."""
    if column.isna().mean() > max_missing:
        return f"over {max_missing:.0%} missing"
    if column.nunique(dropna=False) < 2 or (column.dtype.kind == "f" and column.var() < min_variance):
        return "nearly constant"
    return None


def importances(covariates: pd.DataFrame, targets: list[pd.Series], task: pd.Series) -> pd.Series:
    """Each column's share of LightGBM's gain, averaged over the targets so that each counts equally.

    Categories are one-hot encoded. Numbers and targets are normalised within tasks, since the differences between
    tasks are of no use to a task's own learner. No step is random.
    """
    rows = np.arange(0, len(task), 1 + len(task) // MANY_ROWS)
    codes = pd.factorize(task.iloc[rows])[0]

    def within(values: Array) -> Array:
        values = values - label_means(codes, values)
        return np.divide(values, spread := values.std(0), out=np.zeros_like(values), where=spread > 0)

    def block(column: Column) -> Array:
        """Flags stay 0 or 1, which LightGBM bundles and scans many times faster."""
        matrix = encode([column], rows)[0]
        return (matrix if column.categorical or not matrix.size else within(matrix)).astype(np.float32)

    parts, shares = [block(as_column(column)) for _, column in covariates.items()], np.zeros(covariates.shape[1])
    source = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
    if not len(source):
        return pd.Series(shares, covariates.columns)
    least = np.clip(len(rows) // MOST_LEAVES, 2, TREES["min_data_in_leaf"])
    settings = QUIET | TREES | {"min_data_in_leaf": int(least)}
    data = lightgbm.Dataset(np.hstack(parts), params=settings)
    for target in targets:
        labels = within(encode([as_column(target)], rows)[0])
        for label in labels.T:
            gain = lightgbm.train(settings, data.set_label(label), ROUNDS).feature_importance("gain")
            shares += np.bincount(source, gain, len(shares)) / max(gain.sum(), TINY) / labels.shape[1]
    return pd.Series(shares / len(targets), covariates.columns)
