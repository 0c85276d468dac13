"""Cleans and ranks the predictors. Covariates that the user listed are ranked, but never dropped."""

from pathlib import Path

import pandas as pd

from orthofuse.data.screening import fault, importances
from orthofuse.stages.artifacts import read_json
from orthofuse.stages.job import Job


def screen(job: Job, out: Path) -> None:
    folder, study, limits = job.folder("ingest"), job.params.study, job.params.screen
    frame, covariates = (pd.read_parquet(folder / f"{name}.parquet") for name in ("study", "covariates"))
    features = pd.DataFrame(read_json(folder / "account.json")["columns"], columns=["column", "status", "reason"])
    features = features.set_index("column").assign(importance=float("nan"))
    chosen_for_them = study.covariates == "rest"
    for name, column in covariates.items() if chosen_for_them else ():
        if reason := fault(column, limits.max_missing, limits.min_variance):
            features.loc[name, ["status", "reason"]] = "cleaned", reason
    clean = features.index[features["status"] == "candidate"]
    if len(clean):
        targets = [frame[name] for name in (study.outcome, *study.treatment, *study.instrument)]
        if study.pre_outcome:
            targets[0] = targets[0] - frame[study.pre_outcome]
        ranked = importances(covariates[clean], targets, frame[study.task]).sort_values(ascending=False, kind="stable")
        features.loc[ranked.index, "importance"] = ranked
        features.loc[clean, "status"] = "kept"
        if chosen_for_them:
            features.loc[ranked.index[limits.keep :], ["status", "reason"]] = (
                "screened",
                f"not in the top {limits.keep}",
            )
    features.reset_index().to_parquet(out / "features.parquet")
