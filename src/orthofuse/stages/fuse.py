"""The stages pilot and fuse: each task's own estimate, then the penalties and the fused solve."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

from orthofuse.arrays import Array
from orthofuse.estimator.evidence import Evidence
from orthofuse.estimator.fusing import Fused, fuse_tasks
from orthofuse.fusion.problem import Convergence
from orthofuse.stages.artifacts import read_json, write_json
from orthofuse.stages.job import Job
from orthofuse.stages.nuisance import evidence_of


def _write(path: Path, evidence: Evidence, **columns: Array) -> None:
    """A row for each task and term, from arrays (m, d)."""
    index = pd.MultiIndex.from_product([evidence.names, evidence.terms], names=["task", "term"])
    pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index).reset_index().to_parquet(path)


def _read(path: Path, column: str) -> Array:
    table = pd.read_parquet(path)
    return table[column].to_numpy().reshape(-1, table["term"].nunique())


def pilot(job: Job, out: Path) -> None:
    for name, evidence in evidence_of(job).items():
        _write(out / f"{name}.parquet", evidence, pilot=evidence.pilots(job.params.pilot.kind))


def pilots_of(job: Job, name: str) -> Array:
    return _read(job.folder("pilot") / f"{name}.parquet", "pilot")


def fuse(job: Job, out: Path) -> None:
    records = {}
    for name, evidence in evidence_of(job).items():
        fused = fuse_tasks(evidence, job.params.fusion(), pilots_of(job, name))
        _write(
            out / f"{name}.parquet", evidence, estimate=fused.theta, cluster=np.repeat(fused.label, len(evidence.terms))
        )
        records[name] = asdict(fused.convergence)
    write_json(out / "convergence.json", records)


def fused_of(job: Job, name: str) -> Fused:
    record = read_json(job.folder("fuse") / "convergence.json")[name]
    return Fused(_read(job.folder("fuse") / f"{name}.parquet", "estimate"), Convergence(**record))
