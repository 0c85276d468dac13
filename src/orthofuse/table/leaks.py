"""Finds predictors that all but determine the outcome or the treatment, whatever they are called."""

from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import Array, renumber, sum_by

MOST_ROWS, FEWEST_ROWS = 20_000, 30
USUAL_R2 = 0.95  # the library's limit, and the default of study.leak_r2


def find_leaks(covariates: pd.DataFrame, targets: pd.DataFrame, task: pd.Series, r2: float) -> dict[Any, str]:
    """The covariates that explain this much of a target, each with words that say so."""
    if covariates.empty:
        return {}
    found = closest_targets(covariates, targets, task)
    return {
        name: f"all but determines {target} (R² {fit:.3f})" for name, target, fit in found.itertuples() if fit >= r2
    }


def leak_note(name: Any, reason: str) -> str:
    return f"Covariate '{name}' {reason}. If it is derived from that, remove it."


def closest_targets(covariates: pd.DataFrame, targets: pd.DataFrame, task: pd.Series) -> pd.DataFrame:
    """For each covariate, the `target` that it best explains within tasks, and that `r2`.

    Numbers are compared as they are and by rank, so a change of units or a logarithm hides nothing.
    """
    every = slice(None, None, 1 + len(task) // MOST_ROWS)
    codes, targets = pd.factorize(task.iloc[every])[0], targets.iloc[every]
    named = [(name, _forms(column, flags=True)) for name, column in targets.items()]
    names = [name for name, forms in named for _ in range(forms.shape[1])]
    wanted, found = np.hstack([forms for _, forms in named]), []
    whole = _within(wanted, codes)
    for _, column in covariates.iloc[every].items():
        seen = column.notna().to_numpy()
        r2 = np.zeros(len(names))
        if seen.sum() - len(np.unique(codes[seen])) >= FEWEST_ROWS:
            target = whole if seen.all() else _within(wanted[seen], codes[seen])
            r2 = _explained(column[seen], target, codes[seen])
        found.append((names[r2.argmax()], r2.max()))
    return pd.DataFrame(found, covariates.columns, ["target", "r2"])


def _forms(column: pd.Series, flags: bool = False) -> Array:
    if flags and isinstance(column.dtype, pd.CategoricalDtype):
        return pd.get_dummies(column).to_numpy(float)[:, :20]
    ranks = column.rank().to_numpy()
    return np.nan_to_num(
        np.column_stack([column.to_numpy(float) if column.dtype.kind == "f" else ranks, ranks]), posinf=0, neginf=0
    )


def _within(values: Array, task: Array) -> Array:
    left = values - (sum_by(task, values) / np.maximum(np.bincount(task), 1)[:, None])[task]
    return left * (np.einsum("ij,ij->j", left, left) > 1e-18 * np.einsum("ij,ij->j", values, values))


def _explained(column: pd.Series, target: Array, task: Array) -> Array:
    total = np.maximum(np.einsum("ij,ij->j", target, target), 1e-300)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        forms = _within(_forms(column), task)
        return ((forms.T @ target) ** 2 / np.maximum((forms**2).sum(0), 1e-300)[:, None]).max(0) / total
    cell = renumber(task * len(column.cat.categories) + column.cat.codes.to_numpy())
    count = np.bincount(cell)
    if len(cell) - len(count) < max(FEWEST_ROWS, len(cell) / 2):
        return np.zeros(len(total))
    between = (sum_by(cell, target) ** 2 / count[:, None]).sum(0)
    return 1 - (1 - between / total) * (len(cell) - len(np.unique(task))) / (len(cell) - len(count))
