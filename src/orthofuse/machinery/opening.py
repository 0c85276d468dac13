"""Opens a job's files as typed tables."""

from orthofuse.data.request import Request
from orthofuse.data.sources import find_files
from orthofuse.data.tables import read_cells
from orthofuse.data.tidying import tidy
from orthofuse.errors import DataError
from orthofuse.machinery.columns import likely_names
from orthofuse.machinery.job import Job
from orthofuse.table.cells import Cells
from orthofuse.table.table import Conventions, Table


def _conventions(job: Job) -> Conventions:
    data = job.params.data
    missing = data.missing if isinstance(data.missing, dict) else {"*": data.missing or []}
    return Conventions(data.decimal, data.date_order, data.encoding, missing)


def open_source(job: Job) -> Table:
    data, source, conventions = job.params.data, job.source, _conventions(job)
    if source.files is None:
        return Table(tidy(Cells("the synthetic sample", source.frame)), conventions)
    sheets = [data.sheet] if isinstance(data.sheet, str) else data.sheet or []
    request = Request(likely_names(job.params), job.params.study.task, sheets, data.encoding, data.decimal)
    cells = read_cells(source.files, request)
    if source.files.changed():
        raise DataError(f"{source.path} changed while it was being read. Run again when it is complete.")
    return Table(cells, conventions)


def open_beside(job: Job, path: str) -> Table:
    """Another file that has the task's column, read by the source's conventions."""
    data, task = job.params.data, job.params.study.task
    request = Request({task}, None, [], data.encoding, data.decimal)
    return Table(read_cells(find_files(path), request), _conventions(job))
