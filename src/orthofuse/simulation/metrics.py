"""Scores each replicate, and averages over replicates."""

import numpy as np
import pandas as pd

from orthofuse.inference.verdict import adjusted_rand

CELL = ["protocol", "model", "delta", "estimator"]
METRICS = ["rmse", "wrmse", "ari", "coverage", "wrmse_normalised", "width"]


def score(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each cell, setting and replicate. `wrmse` is not normalised, as in the paper's table."""
    square = (rows["estimate"] - rows["truth"]) ** 2
    groups = rows.assign(
        square=square,
        weighted=square * rows["cluster_rows"],
        coverage=rows["truth"].between(rows["low"], rows["high"]),
        width=rows["high"] - rows["low"],
    ).groupby([*CELL, "setting", "replicate"])
    scores = groups[["coverage", "width"]].mean()
    scores["rmse"] = np.sqrt(groups["square"].mean())
    scores["wrmse"] = np.sqrt(groups["weighted"].sum())
    scores["wrmse_normalised"] = scores["wrmse"] / np.sqrt(groups["cluster_rows"].sum())
    truth, found, where = rows["cluster"].to_numpy(), rows["label"].to_numpy(), groups.indices
    scores["ari"] = [adjusted_rand(truth[where[key]], found[where[key]]) for key in scores.index]
    return scores.reset_index()


def best_settings(scores: pd.DataFrame) -> pd.DataFrame:
    """As in the paper, a rival with a grid keeps the setting that did best in the cell, judged by the truth."""
    means = scores.groupby([*CELL, "setting"], as_index=False)["wrmse"].mean()
    return means.loc[means.groupby(CELL)["wrmse"].idxmin(), [*CELL, "setting"]]


def summarise(scores: pd.DataFrame) -> pd.DataFrame:
    """Means over replicates, with Monte Carlo standard errors in the columns that end in `_se`."""
    groups = scores.groupby(CELL)
    parts = [groups.size().rename("replicates"), groups[METRICS].mean(), groups[METRICS].sem().add_suffix("_se")]
    return pd.concat([*parts, groups["setting"].first()], axis=1).reset_index()
