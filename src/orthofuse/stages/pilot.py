"""Each task's own estimate. It is worked out here once, and the later stages read it."""

from pathlib import Path
from typing import Any

import pandas as pd

from orthofuse.arrays import Array
from orthofuse.estimator.evidence import Evidence, from_scores
from orthofuse.estimator.summaries import from_summaries
from orthofuse.machinery.artifacts import read_json
from orthofuse.machinery.job import Job
from orthofuse.machinery.records import dump_record, load_record
from orthofuse.machinery.score_files import load_scores
from orthofuse.models.loss import Loss
from orthofuse.nuisance.scores import Scores


def pilot(job: Job, out: Path) -> None:
    study, about = job.params.study, read_json(job.folder("nuisance") / "study.json")
    for name in about["studies"]:
        model, scores = job.params.model(), _scores(job, name)
        if scores is None:
            frame = pd.read_parquet(job.folder("ingest") / "study.parquet")
            evidence = from_summaries(frame[[study.estimate]], frame[[study.std_error]], frame[study.task])
        else:
            evidence = from_scores(model, scores, about["terms"])
        dump_record(evidence, out / f"{name}.evidence.parquet", _held_already(model, scores))
        write_by_task(out / f"{name}.parquet", evidence, pilot=evidence.pilots(job.params.pilot.kind))


def evidence_of(job: Job) -> dict[str, Evidence]:
    """What this stage hands on: the study first, then any that the recipe sets beside it."""
    return {
        name: load_record(
            job.folder("pilot") / f"{name}.evidence.parquet", _held_already(job.params.model(), _scores(job, name))
        )
        for name in read_json(job.folder("nuisance") / "study.json")["studies"]
    }


def pilots_of(job: Job, name: str) -> Array:
    return read_by_task(job.folder("pilot") / f"{name}.parquet", "pilot")


def _scores(job: Job, name: str) -> Scores | None:
    return None if job.params.study.estimate else load_scores(job.folder("nuisance") / f"{name}.parquet")[0]


def _held_already(model: Loss, scores: Scores | None) -> list[Any]:
    """The parameters give the model, and the stage nuisance keeps the rows."""
    return [model, scores, scores.rows] if scores else [model]


def write_by_task(path: Path, evidence: Evidence, **columns: Array) -> None:
    """A row for each task and term, from arrays (m, d)."""
    evidence.index.assign(**{name: values.ravel() for name, values in columns.items()}).to_parquet(path)


def read_by_task(path: Path, column: str) -> Array:
    table = pd.read_parquet(path)
    return table[column].to_numpy().reshape(-1, table["term"].nunique())
