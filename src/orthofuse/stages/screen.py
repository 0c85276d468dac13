"""Cleans and ranks the predictors. Covariates that the user listed are dropped only if no learner could use them."""

from pathlib import Path
from typing import Any

import pandas as pd

from orthofuse.data.screening import fault, importances
from orthofuse.estimator.covariates import why_unused
from orthofuse.estimator.panel import period_within
from orthofuse.estimator.roles import own_columns
from orthofuse.machinery.artifacts import read_json
from orthofuse.machinery.job import Job
from orthofuse.machinery.schema import Study


def screen(job: Job, out: Path) -> None:
    folder, study = job.folder("ingest"), job.params.study
    limits = job.params.screen.model_dump(exclude_none=True)
    limits = {**job.recipe.screening, **limits}
    frame, covariates = (pd.read_parquet(folder / f"{name}.parquet") for name in ("study", "covariates"))
    covariates = covariates if len(covariates) == len(frame) else covariates.loc[frame.index]
    account = read_json(folder / "account.json")
    features = pd.DataFrame(account["columns"], columns=["column", "status", "reason"]).set_index("column")
    features = features.assign(importance=float("nan"), read_as=pd.Series(account["read_as"]))
    chosen_for_them = study.covariates == "rest"
    seen: Any = slice(None)
    if study.follows_units:  # its learners see only each unit's first period
        seen = period_within(frame[study.time], frame[study.task], frame[study.unit]) == 1
    task = pd.factorize(frame[study.task][seen])[0]
    for name, column in covariates.items():
        reason = fault(column, limits["max_missing"], limits["min_variance"]) if chosen_for_them else None
        if reason := reason or why_unused(_first_known(column, frame, study)[seen], task, listed=not chosen_for_them):
            features.loc[name, ["status", "reason"]] = "cleaned", reason
    clean = features.index[features["status"] == "candidate"]
    if len(clean):
        own = [name for names in own_columns(job.params.model()).values() for name in names]
        targets = [frame[name] for name in (study.outcome, *study.treatment, *study.instrument, *own)]
        if study.pre_outcome:
            targets[0] = targets[0] - frame[study.pre_outcome]
        ranked = importances(covariates[clean], targets, frame[study.task]).sort_values(ascending=False, kind="stable")
        features.loc[ranked.index, "importance"] = ranked
        features.loc[clean, "status"] = "kept"
        if chosen_for_them and (keep := limits["keep"]):
            features.loc[ranked.index[keep:], ["status", "reason"]] = "screened", f"not in the top {keep}"
    features.reset_index().to_parquet(out / "features.parquet")


def _first_known(column: pd.Series, frame: pd.DataFrame, study: Study) -> pd.Series:
    """In a long panel, a later period may hold what the first lacks."""
    if not study.follows_units or not column.isna().any():
        return column
    return column.fillna(column.groupby([frame[study.task], frame[study.unit]]).transform("first"))
