"""The penalties and the fused solve."""

from pathlib import Path

from orthofuse.inference.fusing import Fused, fuse_tasks
from orthofuse.pipeline.job import Job
from orthofuse.pipeline.stages.nuisance import studies_of
from orthofuse.pipeline.stages.pilot import pilots_of
from orthofuse.records import dump_record, load_record


def fuse(job: Job, out: Path) -> None:
    for name in studies_of(job):
        (out / f"{name}.parquet").write_bytes(dump_record(fuse_tasks(pilots_of(job, name), job.params.fusion())))


def fused_of(job: Job, name: str = "study") -> Fused:
    return load_record(job.folder("fuse") / f"{name}.parquet")
