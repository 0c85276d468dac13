"""The penalties and the fused solve."""

from dataclasses import asdict
from pathlib import Path

import numpy as np

from orthofuse.estimator.fusing import Fused, fuse_tasks
from orthofuse.fusion.problem import Convergence
from orthofuse.machinery.artifacts import read_json, write_json
from orthofuse.machinery.job import Job
from orthofuse.stages.pilot import evidence_of, pilots_of, read_by_task, write_by_task


def fuse(job: Job, out: Path) -> None:
    records = {}
    for name, evidence in evidence_of(job).items():
        fused = fuse_tasks(evidence, job.params.fusion(), pilots_of(job, name))
        write_by_task(
            out / f"{name}.parquet", evidence, estimate=fused.theta, cluster=np.repeat(fused.label, len(evidence.terms))
        )
        records[name] = asdict(fused.convergence)
    write_json(out / "convergence.json", records)


def fused_of(job: Job, name: str) -> Fused:
    record = read_json(job.folder("fuse") / "convergence.json")[name]
    return Fused(read_by_task(job.folder("fuse") / f"{name}.parquet", "estimate"), Convergence(**record))
