"""Opens a job's files as typed tables: its source, and any beside it."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

from orthofuse.errors import DataError, SettingsError
from orthofuse.large import PART_CELLS, PARTS_IN_MEMORY, Large
from orthofuse.pipeline.job import Job
from orthofuse.pipeline.schema import Params
from orthofuse.table import formulas
from orthofuse.table.cells import Cells, matches
from orthofuse.table.frames import of_one_site
from orthofuse.table.readers.request import Request
from orthofuse.table.readers.scanning import Scan, is_parquet
from orthofuse.table.readers.sources import find_files
from orthofuse.table.readers.tables import read_cells
from orthofuse.table.readers.tidying import tidy
from orthofuse.table.roles import WHOLE_TABLE
from orthofuse.table.table import Conventions, Table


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


def conventions_of(job: Job) -> Conventions:
    data = job.params.data
    missing = data.missing if isinstance(data.missing, dict) else {"*": data.missing or []}
    return Conventions(data.decimal, data.date_order, data.encoding, missing)


def open_large(job: Job) -> Large | None:
    """None, unless the source is Parquet with more cells than are best read at once."""
    params, files = job.params, job.source.files
    if files is None or not is_parquet(files):
        return None
    try:
        scan = Scan(files, _task_column(job))
    except DataError:  # the reader of all formats goes by what a file holds, and has more to say
        return None
    if params.data.part_rows is None and scan.rows * len(scan.names) <= PARTS_IN_MEMORY * PART_CELLS:
        return None
    selection, spec = job.recipe.selection(), params.specification(scan.names)
    spec = spec if job.site is None or spec.task in scan.names else replace(spec, task=None)
    needed = [*(selection.covariates or ()), selection.id, selection.filter, *params.validation.ranges]
    if selection.covariates is None:
        needed += [
            name for name in scan.names if not matches(name, selection.exclude) or matches(name, selection.allow)
        ]
    if params.study.recipe != "table" or params.study.estimate:
        needed = list(scan.names)
    large = Large(scan, spec, [text for text in needed if text], params.data.part_rows, True)
    try:
        large.chunks()
    except DataError as error:  # in memory, files may hold a column in different types
        large.must_be_whole(str(error).rstrip("."))
        return None
    return large


def take_whole(job: Job, work: str) -> None:
    """For work that needs all rows in memory."""
    if (large := open_large(job)) and not large.is_small:
        large.must_be_whole(f"A {work} needs all rows together")
        data = job.params.data.model_copy(update={"part_rows": large.scan.rows})
        job.params = job.params.model_copy(update={"data": data})


def open_source(job: Job, large: Large | None = None) -> Table:
    data, source, conventions = job.params.data, job.source, conventions_of(job)
    if source.files is None:
        return Table(tidy(Cells("the synthetic sample", source.frame)), conventions)
    sheets = [data.sheet] if isinstance(data.sheet, str) else data.sheet or []
    request = Request(_likely_names(job.params), _task_column(job), sheets, data.encoding, data.decimal)
    cells = large.whole() if large else read_cells(source.files, request)
    require_unchanged(job)
    return Table(cells if job.site is None else of_one_site(cells, job.params.study.task, job.site), conventions)


def _task_column(job: Job) -> str | None:
    """Where the source should have one."""
    return None if job.site or job.params.study.task == WHOLE_TABLE else job.params.study.task


def require_unchanged(job: Job) -> None:
    if job.source.files and job.source.files.changed():
        raise DataError(f"{job.source.path} changed while it was being read. Run again when it is complete.")


def open_beside(job: Job, path: str, names: Iterable[str]) -> Table:
    """Another file that has some of these columns, read by the source's conventions."""
    request = Request(set(names), None, [], job.params.data.encoding, job.params.data.decimal)
    return Table(read_cells(find_files(path), request), conventions_of(job))
