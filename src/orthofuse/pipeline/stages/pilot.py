"""Sums each task's scores up. The later stages read these summaries, and no rows."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from orthofuse.inference.pilots import Pilots, pilots_from
from orthofuse.inference.reported import from_reported
from orthofuse.pipeline.job import Job
from orthofuse.pipeline.stages.nuisance import scored_of, studies_of
from orthofuse.records import dump_record, load_record
from orthofuse.runner import summaries_of


def pilot(job: Job, out: Path) -> None:
    spec, study = replace(job.params.specification(), strict=False), job.params.study
    for name in studies_of(job):
        if study.estimate:
            frame = pd.read_parquet(job.folder("ingest") / "study.parquet")
            saved: Any = from_reported(frame[[study.estimate]], frame[[study.std_error]], frame[study.task])
        else:
            saved = summaries_of(spec, scored_of(job, name))
        (out / f"{name}.summaries.parquet").write_bytes(dump_record(saved))
        pilots = saved if study.estimate else pilots_from(saved)
        pilots.index.assign(pilot=pilots.chosen(spec.fusion.pilots).ravel()).to_parquet(out / f"{name}.parquet")


def pilots_of(job: Job, name: str = "study") -> Pilots:
    saved = load_record(job.folder("pilot") / f"{name}.summaries.parquet")
    return saved if job.params.study.estimate else pilots_from(saved)
