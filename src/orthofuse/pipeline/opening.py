"""Opens a job's files as typed tables: its source, and the tasks' traits."""

import os
from collections.abc import Iterable
from contextlib import suppress

import pandas as pd

from orthofuse.errors import DataError, SettingsError, some
from orthofuse.pipeline.job import Job
from orthofuse.pipeline.schema import Params
from orthofuse.pipeline.workspace import UPGRADE_PIPELINE, has_early_pipeline, pipeline_text
from orthofuse.table import formulas
from orthofuse.table.cells import Cells, matches
from orthofuse.table.readers.request import Request
from orthofuse.table.readers.sources import find_files
from orthofuse.table.readers.tables import read_cells
from orthofuse.table.readers.tidying import tidy
from orthofuse.table.roles import WHOLE_TABLE
from orthofuse.table.table import Conventions, Table
from orthofuse.terminal import warn


def _likely_names(params: Params) -> set[str]:
    """The columns that the roles and the formulas seem to name."""
    study = params.study
    names = {text for texts in params.roles().values() for text in texts} | set(study.categorical)
    names |= {name for name in (study.id, study.groups) if isinstance(name, str)}
    listed = [] if isinstance(study.covariates, str) else study.covariates
    for text in [*names, params.data.filter or "", *(text for text in listed if not text.isidentifier())]:
        with suppress(SettingsError):
            names |= set(formulas.Formula(text).names)
    return names


def _conventions(job: Job) -> Conventions:
    data = job.params.data
    missing = data.missing if isinstance(data.missing, dict) else {"*": data.missing or []}
    return Conventions(data.decimal, data.date_order, data.encoding, missing)


def open_source(job: Job) -> Table:
    data, source, conventions = job.params.data, job.source, _conventions(job)
    if source.files is None:
        return Table(tidy(Cells("the synthetic sample", source.frame)), conventions)
    sheets = [data.sheet] if isinstance(data.sheet, str) else data.sheet or []
    task = None if job.params.study.task == WHOLE_TABLE else job.params.study.task
    request = Request(_likely_names(job.params), task, sheets, data.encoding, data.decimal)
    cells = read_cells(source.files, request)
    if source.files.changed():
        raise DataError(f"{source.path} changed while it was being read. Run again when it is complete.")
    return Table(cells, conventions)


def open_beside(job: Job, path: str, names: Iterable[str]) -> Table:
    """Another file that has some of these columns, read by the source's conventions."""
    request = Request(set(names), None, [], job.params.data.encoding, job.params.data.decimal)
    return Table(read_cells(find_files(path), request), _conventions(job))


def traits_of(job: Job) -> pd.DataFrame | None:
    """Indexed by task."""
    study, names, path = job.params.study, job.params.report.traits, job.params.report.traits_file
    if not (names or path):
        return None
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
    by_task = traits.loc[used].groupby(tasks[used].rename(study.task), observed=True)
    for name, counts in by_task.nunique().items():
        if (counts > 1).any():
            raise DataError(
                f"Trait '{name}' varies within task {some(counts.index[counts > 1], 4)}. A trait has one value for "
                "each task: work out such a value, and give it in a second file (--traits-file)."
            )
    return by_task.first()
