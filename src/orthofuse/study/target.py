"""The population for whose mix of people every task's effect is given."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import Array
from orthofuse.errors import DataError, OrthofuseError, some
from orthofuse.nuisance.encoding import as_column, encode
from orthofuse.table.cells import as_text
from orthofuse.table.formulas import read, resolve
from orthofuse.table.ids import key_of
from orthofuse.table.rows import TARGET_WEIGHT, TypedRows
from orthofuse.table.table import Table


@dataclass(frozen=True)
class Population:
    ids: Array  # (N,) of the study's rows
    rows: Array  # (N, p), their covariates
    target: Array  # (M, p)
    weight: Array  # (M,)
    owners: list[str]  # the covariate behind each column


def read_target(table: Table, covariates: pd.DataFrame, weights: Any) -> pd.DataFrame:
    """Those of the study's covariates that the table can give, each read as the study's was; and its weights."""
    found = {}
    for name, column in covariates.items():
        try:
            resolve(table, name)
        except OrthofuseError:
            continue
        reader = {"f": Table.numbers, "M": Table.column}.get(column.dtype.kind, Table.category)
        found[name] = read(table, name, reader)
        found[name] = found[name].cat.rename_categories(as_text) if column.dtype == "category" else found[name]
    if not found or table.cells.frame.empty:
        raise DataError(
            f"The table for mix needs rows, and some of the covariates: {some(covariates) or 'none is given'}."
        )
    given = weights is not None and table.cells.find(weights)
    weight = table.numbers(given) if given else np.ones(len(table.cells.frame))
    if not (np.isfinite(weight) & (weight >= 0)).all() or not np.sum(weight):
        raise DataError(f"In the table for mix, '{weights}' must hold weights of 0 or more. Correct it, or drop it.")
    return pd.DataFrame(found).assign(**{TARGET_WEIGHT: weight})


def population_of(typed: TypedRows, names: list[Any], task: Array, weight: Array, remarks: list[str]) -> Population:
    """`names` are the covariates that mean the same in all tasks."""
    own, target = typed.covariates, typed.target
    varies = [name for name in names if (own[name].groupby(task).nunique(dropna=False) > 1).any()]
    if not (used := [name for name in varies if target is None or name in target]):
        raise DataError("mix needs a covariate that varies within tasks, and that any table for it holds too.")
    both = own[used]
    if target is not None:
        both = pd.DataFrame({name: _beside(own[name], target[name]) for name in used})
    x, source = encode([as_column(column) for _, column in both.items()], np.arange(len(both)))
    whose = "all the rows" if target is None else f"the {len(target):,} rows given"
    others = f" Tasks keep their own {some(rest)}." if (rest := [name for name in own if name not in used]) else ""
    remarks.append(f"Each task's effect is for the mix of {some(used)} in {whose}.{others}")
    ids = np.arange(len(own)) if not typed.frame.index.is_unique else typed.frame.index.to_numpy()
    wanted, weight = (x, weight) if target is None else (x[len(own) :], target[TARGET_WEIGHT].to_numpy(float))
    return Population(ids, x[: len(own)], wanted, weight, [str(used[k]) for k in source])


def _beside(own: pd.Series, target: pd.Series) -> pd.Series:
    if own.dtype != "category":
        return pd.concat([own, target], ignore_index=True)
    own, target = (each.astype(object).map(key_of, na_action="ignore") for each in (own, target))
    if not target.isin(own).any():
        raise DataError(
            f"The table for mix has other values of '{own.name}' ({some(target.unique(), 3)}). Code it alike."
        )
    return pd.concat([own, target], ignore_index=True).astype("category")
