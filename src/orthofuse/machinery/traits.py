"""The tasks' traits, from a second file or from the source's columns that are constant within a task."""

import os

import pandas as pd

from orthofuse.errors import DataError, some
from orthofuse.machinery.job import Job
from orthofuse.machinery.opening import open_beside, open_source
from orthofuse.machinery.workspace import UPGRADE_PIPELINE, has_early_pipeline, pipeline_text
from orthofuse.table import formulas
from orthofuse.table.cells import matches
from orthofuse.table.table import Table
from orthofuse.terminal import warn


def traits_of(job: Job) -> pd.DataFrame | None:
    """Indexed by task."""
    study, names, path = job.params.study, job.params.report.traits, job.params.report.traits_file
    if not (names or path):
        return None
    table = open_beside(job, path) if path else open_source(job)
    tasks = formulas.read(table, study.task, Table.ids, " The traits need a column that names each task.")
    names = names or [
        n for n in table.cells.frame if n not in [*formulas.sources(table, study.task), *table.cells.unnamed]
    ]
    readers = {name: Table.category if matches(name, study.categorical) else Table.column for name in names}
    traits = pd.DataFrame({name: formulas.read(table, name, reader) for name, reader in readers.items()}, tasks.index)
    if path:
        if os.environ.get("DVC_STAGE") == "report" and has_early_pipeline() and path not in pipeline_text():
            warn(f"DVC will not notice a change in {path}. {UPGRADE_PIPELINE}")
        return traits.set_index(tasks.rename(study.task))[tasks.notna().to_numpy()]
    used = pd.read_parquet(job.folder("ingest") / "study.parquet", columns=[study.task]).index
    by_task = traits.loc[used].groupby(tasks[used].rename(study.task), observed=True)
    for name, counts in by_task.nunique().items():
        if (counts > 1).any():
            raise DataError(
                f"Trait '{name}' varies within task {some(counts.index[counts > 1], 4)}. A trait has one value for "
                "each task: work out such a value, and give it in a second file (--traits-file)."
            )
    return by_task.first()
