"""The tasks' traits, from the study's own rows or from a second file."""

import os

import pandas as pd

from orthofuse.errors import DataError, some
from orthofuse.pipeline.job import Job
from orthofuse.pipeline.opening import conventions_of, open_beside, open_large, open_source
from orthofuse.pipeline.parts import few_of_each_task
from orthofuse.pipeline.workspace import UPGRADE_PIPELINE, has_early_pipeline, pipeline_text
from orthofuse.table import formulas
from orthofuse.table.cells import matches
from orthofuse.table.table import Table
from orthofuse.terminal import warn


def traits_of(job: Job) -> pd.DataFrame | None:
    """Indexed by task."""
    study, names, path = job.params.study, job.params.report.traits, job.params.report.traits_file
    if not (names or path):
        return None
    large = None if path else open_large(job)
    sampled = bool(large) and job.in_parts
    if large:
        columns = large.sources([study.task, *names])
        table = Table(few_of_each_task(job, large, columns) if sampled else large.whole(columns), conventions_of(job))
    else:
        table = open_beside(job, path, [study.task]) if path else open_source(job)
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
    used = traits.index if sampled else used
    by_task = traits.loc[used].groupby(tasks[used].rename(study.task), observed=True)
    for name, counts in by_task.nunique().items():
        if (counts > 1).any():
            raise DataError(
                f"Trait '{name}' varies within task {some(counts.index[counts > 1], 4)}. A trait has one value for "
                "each task: work out such a value, and give it in a second file (--traits-file)."
            )
    return by_task.first()
