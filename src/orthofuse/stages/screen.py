"""Cleans and ranks the predictors. Covariates that the user listed are dropped only if no learner could use them."""

from pathlib import Path

import pandas as pd

from orthofuse.data.screening import fault, importances
from orthofuse.estimator.covariates import why_unused
from orthofuse.estimator.panel import period_in_task
from orthofuse.machinery.artifacts import read_json
from orthofuse.machinery.job import Job


def screen(job: Job, out: Path) -> None:
    folder, study = job.folder("ingest"), job.params.study
    limits = job.params.screen.model_dump(exclude_none=True)
    limits = {**job.recipe.screening, **limits}
    frame, covariates = (pd.read_parquet(folder / f"{name}.parquet") for name in ("study", "covariates"))
    account = read_json(folder / "account.json")
    features = pd.DataFrame(account["columns"], columns=["column", "status", "reason"]).set_index("column")
    features = features.assign(importance=float("nan"), read_as=pd.Series(account["read_as"]))
    chosen_for_them = study.covariates == "rest"
    # A panel's learners see only its earlier period.
    seen = period_in_task(frame[study.time], frame[study.task]) == 1 if study.long_panel else slice(None)
    task = pd.factorize(frame[study.task][seen])[0]
    for name, column in covariates.items():
        reason = fault(column, limits["max_missing"], limits["min_variance"]) if chosen_for_them else None
        if reason := reason or why_unused(column[seen], task, listed=not chosen_for_them):
            features.loc[name, ["status", "reason"]] = "cleaned", reason
    clean = features.index[features["status"] == "candidate"]
    if len(clean):
        targets = [frame[name] for name in (study.outcome, *study.treatment, *study.instrument)]
        if study.pre_outcome:
            targets[0] = targets[0] - frame[study.pre_outcome]
        ranked = importances(covariates[clean], targets, frame[study.task]).sort_values(ascending=False, kind="stable")
        features.loc[ranked.index, "importance"] = ranked
        features.loc[clean, "status"] = "kept"
        if chosen_for_them and (keep := limits["keep"]):
            features.loc[ranked.index[keep:], ["status", "reason"]] = "screened", f"not in the top {keep}"
    features.reset_index().to_parquet(out / "features.parquet")
