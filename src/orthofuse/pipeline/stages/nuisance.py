"""Learns the nuisances and scores the tasks, for the study and for any checks beside it."""

from collections.abc import Callable, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd

from orthofuse.checkpoints import Checkpoints
from orthofuse.pipeline.artifacts import read_json, write_json
from orthofuse.pipeline.job import Job
from orthofuse.pipeline.parts import place_of, summarised_in_parts
from orthofuse.pipeline.stages.screen import features_of, specification_of, typed_of
from orthofuse.records import dump_record, load_record
from orthofuse.runner import ScoredStudy, nests_from, score
from orthofuse.study.admission import Account
from orthofuse.study.dependence import nests_of
from orthofuse.study.screening import screening_notes

BATCHES_A_CHECK = 8


def checkpoints(job: Job) -> list[Path]:
    """What is of no more use once this stage is done."""
    return [job.work / "cache" / "nuisance", place_of(job).folder.parent]


def nuisance(job: Job, out: Path) -> None:
    ingest, spec, numbers = read_json(job.folder("ingest") / "account.json"), specification_of(job), count()
    account, studies = ingest_account(job), ["study"]
    saved = Checkpoints(checkpoints(job)[0] / job.key("nuisance")).drop_others()

    def mapper(function: Callable[[Any], Any], items: Sequence[Any], kind: str) -> list[Any]:
        """Every piece is kept as it is done, under its place in the order of the work."""
        work = {str(next(numbers)): item for item in items}
        return list(map(load_record, saved.complete(job.each, function, work, dump_record, kind)))

    nests = None
    if spec.outcome is not None:  # summaries have nothing to fit
        if job.in_parts:
            found = summarised_in_parts(job, spec)
            notes = screening_notes(features_of(job))
            scored, nests = ScoredStudy(None, [], found.account.noting(notes), summaries=found.summaries), found.nests
        else:
            scored = score(spec, typed_of(job), mapper)
        account = scored.account.after(account, spec.outcome)
        account.require(bool(scored.scores or scored.summaries), spec.strict)
        (out / "study.parquet").write_bytes(dump_record(scored))
    for name in ingest["checks"]:
        if (scored := score(spec, typed_of(job, name), mapper, BATCHES_A_CHECK)).scores is not None:
            (out / f"{name}.parquet").write_bytes(dump_record(scored))
            studies.append(name)
    write_json(out / "study.json", vars(account) | {"studies": studies, "nests": nests})


def ingest_account(job: Job) -> Account:
    stored = read_json(job.folder("ingest") / "account.json")
    return Account(stored["dropped"], list(map(tuple, stored["lost_tasks"])), stored["notes"])


def account_of(job: Job) -> Account:
    stored = read_json(job.folder("nuisance") / "study.json")
    return Account(stored["dropped"], list(map(tuple, stored["left_out"])), stored["notes"])


def nests_in(job: Job) -> pd.DataFrame | None:
    """Each task's larger places."""
    if (places := read_json(job.folder("nuisance") / "study.json")["nests"]) is not None:
        return nests_from(job.params.specification(), places)
    task, levels = job.params.study.task, job.params.study.nest
    return nests_of(pd.read_parquet(job.folder("ingest") / "study.parquet", columns=[*{task, *levels}]), task, levels)


def studies_of(job: Job) -> list[str]:
    """The study first, then any that the recipe sets beside it."""
    return read_json(job.folder("nuisance") / "study.json")["studies"]


def scored_of(job: Job, name: str = "study") -> ScoredStudy:
    return load_record(job.folder("nuisance") / f"{name}.parquet")
