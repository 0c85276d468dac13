"""Learns the nuisances and scores the tasks, for the study and for any checks beside it."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from orthofuse.checkpoints import Checkpoints
from orthofuse.pipeline.artifacts import read_json, write_json
from orthofuse.pipeline.job import Job
from orthofuse.pipeline.records import dump_record, load_record
from orthofuse.pipeline.stages.screen import specification_of, typed_of
from orthofuse.runner import ScoredStudy, score
from orthofuse.study.admission import Account

BATCHES_A_CHECK = 8


def checkpoints(job: Job) -> Path:
    return job.work / "cache" / "nuisance"


def nuisance(job: Job, out: Path) -> None:
    ingest, spec, numbers = read_json(job.folder("ingest") / "account.json"), specification_of(job), count()
    account, studies = Account(ingest["dropped"], list(map(tuple, ingest["lost_tasks"])), ingest["notes"]), ["study"]
    saved = Checkpoints(checkpoints(job) / job.key("nuisance")).drop_others()

    def mapper(function: Callable[[Any], Any], items: Sequence[Any], kind: str) -> list[Any]:
        """Every piece is kept as it is done, under its place in the order of the work."""
        work = {str(next(numbers)): item for item in items}
        return list(map(load_record, saved.complete(job.each, function, work, dump_record, kind)))

    if spec.outcome is not None:  # summaries have nothing to fit
        scored = score(spec, typed_of(job), mapper)
        own = scored.account
        dropped = Counter(own.dropped | {f"missing {spec.outcome}": 0})  # ingest has counted those
        account = replace(
            own, dropped=Counter(account.dropped) + dropped, left_out=own.left_out + account.left_out
        ).noting(account.notes)
        account.require(bool(scored.scores or scored.sites), spec.strict)
        (out / "study.parquet").write_bytes(dump_record(scored))
    for name in ingest["checks"]:
        if (scored := score(spec, typed_of(job, name), mapper, BATCHES_A_CHECK)).scores is not None:
            (out / f"{name}.parquet").write_bytes(dump_record(scored))
            studies.append(name)
    write_json(out / "study.json", vars(account) | {"studies": studies})


def account_of(job: Job) -> Account:
    stored = read_json(job.folder("nuisance") / "study.json")
    return Account(stored["dropped"], list(map(tuple, stored["left_out"])), stored["notes"])


def studies_of(job: Job) -> list[str]:
    """The study first, then any that the recipe sets beside it."""
    return read_json(job.folder("nuisance") / "study.json")["studies"]


def scored_of(job: Job, name: str = "study") -> ScoredStudy:
    return load_record(job.folder("nuisance") / f"{name}.parquet")
