"""Cleans and ranks the predictors. Covariates that the user listed are dropped only if no learner could use them."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from orthofuse.pipeline.artifacts import read_json
from orthofuse.pipeline.job import Job
from orthofuse.specification import Specification
from orthofuse.study.screening import screened, screening_notes
from orthofuse.table.rows import TypedRows


def screen(job: Job, out: Path) -> None:
    folder, spec = job.folder("ingest"), job.params.specification()
    frame, covariates = (pd.read_parquet(folder / f"{name}.parquet") for name in ("study", "covariates"))
    account = read_json(folder / "account.json")
    features = pd.DataFrame(account["columns"], columns=["column", "status", "reason"]).set_index("column")
    features = features.assign(importance=float("nan"), read_as=pd.Series(account["read_as"]))
    if covariates.shape[1]:
        typed = TypedRows(
            spec.roles, frame, covariates if len(covariates) == len(frame) else covariates.loc[frame.index]
        )
        limits = {**job.recipe.screening, **job.params.screen.model_dump(exclude_none=True)}
        found = screened(typed, spec.follows_units, limits if spec.covariates == "rest" else None, job.in_parts)
        features.loc[found.index, found.columns] = found
    features.reset_index().to_parquet(out / "features.parquet")


def features_of(job: Job) -> pd.DataFrame:
    return pd.read_parquet(job.folder("screen") / "features.parquet")


def specification_of(job: Job) -> Specification:
    """That of the parameters, with the columns that its patterns stand for, and the covariates that were kept."""
    roles, features = read_json(job.folder("ingest") / "account.json")["roles"], features_of(job)
    kept = features["column"][features["status"] == "kept"].tolist()
    spec = job.params.specification(roles.get("groups", ()))
    return replace(spec, covariates=kept, replicate_weights=roles.get("replicate_weights"))


def typed_of(job: Job, name: str = "study") -> TypedRows:
    """The rows and those covariates, of the study or of one that its recipe sets beside it."""
    folder, spec = job.folder("ingest"), specification_of(job)
    asked = folder / "asked.parquet"  # the study's rows, with those that lack only the outcome
    frame = pd.read_parquet(asked if name == "study" and asked.exists() else asked.with_stem(name))
    covariates = pd.read_parquet(folder / "covariates.parquet", columns=spec.covariates).reindex(frame.index)
    periods = pd.read_parquet(folder / "periods.parquet")
    target = pd.read_parquet(folder / "target.parquet") if job.target else None
    return TypedRows(
        spec.roles, frame, covariates, screening_notes(features_of(job)), unused_periods=periods, target=target
    )
