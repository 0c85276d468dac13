"""Reshapes a long two-period panel to one row a unit."""

from dataclasses import replace
from typing import Any

import pandas as pd

from orthofuse.errors import DataError, some
from orthofuse.estimator.roles import Roles

EARLIER = "outcome before"
PERIODS = {"pre": 0, "before": 0, "baseline": 0, "post": 1, "after": 1, "endline": 1}


def widen(frame: pd.DataFrame, roles: Roles, unit: Any, time: Any) -> tuple[pd.DataFrame, Roles, dict[str, int]]:
    """Also returns the rows dropped, by reason. Covariates and weights come from the earlier period."""
    treatment, keys = roles.treatment[0], list(dict.fromkeys([roles.task, unit]))
    whole = frame.dropna(subset=[*keys, time, roles.outcome, treatment]).reset_index(drop=True)
    when = _in_order(whole[time]).groupby(whole[roles.task], observed=True).rank(method="dense")
    if (when > 2).any():
        raise DataError(
            f"Task {whole[roles.task][when > 2].iloc[0]} has more than two periods in '{time}'. "
            "Keep one period before the treatment and one after."
        )
    twice = whole.duplicated([*keys, time])
    if twice.any():
        raise DataError(f"Unit {whole[unit][twice].iloc[0]} has two rows for one period of '{time}'. Keep one.")
    wide = (
        whole[when == 1]
        .drop(columns=time)
        .merge(whole.loc[when == 2, [*keys, roles.outcome, treatment]], on=keys, suffixes=(" (before)", ""))
    )
    earlier = wide.pop(f"{treatment} (before)")
    # The treatment marks either the treated group in both periods, or the treated period alone.
    if (earlier != wide[treatment]).any() and earlier.nunique() > 1:
        raise DataError(
            f"'{treatment}' changes over time, yet some units are treated in the earlier period. Leave those out."
        )
    wide = wide.rename(columns={f"{roles.outcome} (before)": EARLIER})
    covariates = roles.covariates
    if isinstance(covariates, str):
        covariates = [name for name in roles.all_covariates(frame.columns) if name not in (unit, time)]
    dropped = {
        "missing task, unit, period, outcome or treatment": len(frame) - len(whole),
        "unit seen in one period only": len(whole) - 2 * len(wide),
    }
    groups = unit if roles.groups is None else roles.groups
    return wide, replace(roles, pre_outcome=EARLIER, covariates=covariates, groups=groups), dropped


def _in_order(time: pd.Series) -> pd.Series:
    if isinstance(time.dtype, pd.CategoricalDtype) and time.cat.ordered:
        return time.cat.codes
    if pd.api.types.is_numeric_dtype(time) or pd.api.types.is_datetime64_any_dtype(time):
        return time
    text = time.astype(str).str.lower()
    for order in (
        text.map(PERIODS),
        pd.to_numeric(text, errors="coerce"),
        pd.to_datetime(text, format="ISO8601", errors="coerce"),
    ):
        if order.notna().all():
            return order
    raise DataError(f"The order of the periods in '{time.name}' is unclear ({some(time.unique())}). Use numbers.")
