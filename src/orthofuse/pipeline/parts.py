"""What the stages do with a source that is too large to hold. They check a sample, and fit it a part at a time."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from orthofuse.arrays import Array
from orthofuse.errors import DataError, NothingUsable
from orthofuse.large import Large, Workplace, summarise_parts
from orthofuse.parallel import give_back_memory
from orthofuse.pipeline.job import Job
from orthofuse.pipeline.opening import conventions_of, open_large
from orthofuse.specification import Specification
from orthofuse.study.admission import Account
from orthofuse.study.columns import Columns, Selection
from orthofuse.study.ingest import Ingested, ingested, no_usable_row
from orthofuse.table.cells import Cells, from_arrow
from orthofuse.table.readers.scanning import ROW
from orthofuse.table.readers.spilling import Part, clashes, hashed, pairs, spill
from orthofuse.table.rows import TypedRows
from orthofuse.table.table import Conventions, Table

if TYPE_CHECKING:
    from orthofuse.runner import Summarised

SAMPLE = 200_000  # rows, which is as many as screening ranks by


@dataclass(frozen=True)
class Reading:
    """All that a worker needs to read a part as the stage ingest would."""

    roles: dict[str, list[str]]
    uses_arms: bool
    selection: Selection
    conventions: Conventions

    def columns(self, cells: Cells) -> Columns:
        table = Table(cells, self.conventions)
        table.private.add(self.selection.id and cells.find(self.selection.id))
        return Columns(table, self.roles, self.uses_arms, self.selection)


def _reading(job: Job, large: Large) -> Reading:
    roles = job.params.roles(large.scan.names)
    return Reading(roles, job.params.study.uses_arms, job.recipe.selection(), conventions_of(job))


def place_of(job: Job) -> Workplace:
    return Workplace(job.work / "cache" / "parts" / job.key("ingest"), job.each)


def parts_of(job: Job, large: Large) -> list[Part] | None:
    study, place = job.params.study, place_of(job).drop_others()
    causes = {
        "The option standardise needs all rows together": study.standardise,
        "A table of summaries is read whole": study.estimate,
        "The recipe 'recs' needs all rows together": study.recipe != "table",
    }
    return large.parts(place, next((cause for cause, holds in causes.items() if holds), None))


def sample_and_account(job: Job, large: Large, parts: list[Part]) -> tuple[Cells, dict[str, Any]]:
    """The account is of all rows. Beside rows at random, the sample has any that would fail validation."""
    place, reading, count = place_of(job), _reading(job, large), len(parts)
    folder, ranged = place.folder.resolve() / "ids", list(job.params.validation.ranges)
    looks = [_Look(part, reading, ranged, SAMPLE // count + 1, folder / str(part.number), count) for part in parts]
    found = place.map(_look_at_part, looks, "parts to check")
    tables = [pa.ipc.open_stream(each.pop("sample").tobytes()).read_all() for each in found]
    if job.identifier:
        twice = place.map(clashes, [(folder, k) for k in range(count)], "buckets of ids", key="ids")
        tables.append(large.rows_at(next(filter(None, twice), []), large.columns).cast(tables[0].schema))
    sample = pa.concat_tables(tables)
    sample = sample.take(np.unique(sample[ROW].to_numpy(), return_index=True)[1])
    sizes = sum((Counter(dict(each["sizes"])) for each in found), Counter[str]())
    joined = Account.joined([Account(e["dropped"], e["lost_tasks"], e["notes"]) for e in found], sizes)
    account = {key: sum(each[key] for each in found) for key in ("rows_read", "rows_wanted", "rows_kept")}
    account |= {"dropped": joined.dropped, "lost_tasks": joined.left_out, "task_rows": sizes}
    if not account["rows_kept"]:
        raise no_usable_row(large.scan.name, account)
    return large.outline.cells(sample, large.notes), account | {"notes_of_parts": joined.notes}


@dataclass(frozen=True)
class _Look:
    part: Part
    reading: Reading
    ranged: list[str]  # the columns whose range is checked
    quota: int
    folder: Path
    buckets: int


def _look_at_part(look: _Look) -> dict[str, Any]:
    give_back_memory()
    columns = look.reading.columns(look.part.outline.cells(table := look.part.table()))
    try:
        found = ingested(columns, part=True)
    except NothingUsable as error:
        account, chosen, sizes = error.account, table[ROW].to_numpy()[:1], []
    else:
        tasks = found.frame[columns.roles["task"][0]]
        account, chosen = found.account, _sampled(look, columns, found)
        sizes = [(str(name), int(rows)) for name, rows in tasks.value_counts(sort=False).items() if rows]
        if name := look.reading.selection.id:
            ids = columns.read(name, Table.ids).loc[tasks.index].dropna()
            spill(iter([pairs(hashed(ids), ids.index.to_numpy(), look.buckets)]), look.folder, look.buckets)
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as stream:
        stream.write_table(table.filter(np.isin(table[ROW].to_numpy(), chosen)))
    counted = {key: account[key] for key in ("rows_read", "rows_wanted", "rows_kept", "dropped", "lost_tasks")}
    return counted | {"sizes": sizes, "notes": columns.table.notes, "sample": np.frombuffer(sink.getvalue(), np.uint8)}


def _sampled(look: _Look, columns: Columns, found: Ingested) -> Array:
    """Whole tasks as far as the quota goes, and the rows that hold each column's lowest and highest value."""
    frame, roles = found.frame, columns.roles
    keys = [hashed(frame[roles[role][0]]) for role in ("task", "unit") if role in roles]
    rows = frame.index.to_numpy()
    first = keys[0] <= np.partition(keys[0], min(look.quota, len(rows)) - 1)[min(look.quota, len(rows)) - 1]
    chosen = [
        rows[first][np.lexsort([pd.util.hash_array(rows[first]), *(key[first] for key in keys[::-1])])[: look.quota]]
    ]
    covariates = found.covariates if found.asked is None else found.covariates.loc[frame.index]
    checked = (columns.read(name).loc[frame.index] for name in look.ranged)
    for column in [*(c for _, c in frame.items()), *(c for _, c in covariates.items()), *checked]:
        if column.dtype.kind not in "fiuM":
            column = pd.Series(pd.factorize(column)[0], column.index).where(column.notna())
        if column.notna().any():
            chosen.append(np.array([column.idxmin(), column.idxmax()]))
    return np.concatenate(chosen)


def few_of_each_task(job: Job, large: Large, columns: list[str]) -> Cells:
    """Rows that pass the filter and differ in these columns, led by the task's: enough to show that one varies."""
    reading, kept, rule = _reading(job, large), list[pa.Table](), job.params.data.filter
    needed = large.sources([*columns, *filter(None, [rule])])
    for table in (table for chunk in large.chunks(needed) for table in chunk.tables(needed)):
        if rule:
            table = table.filter(reading.columns(large.outline.cells(table)).read(rule).fillna(0).to_numpy() != 0)
        table = pa.concat_tables([*kept, table.select([*columns, ROW])])
        frame = from_arrow(table.drop_columns(ROW)).drop_duplicates()
        kept = [table.take(frame.groupby(columns[0], observed=True).head(len(columns) + 1).index.to_numpy())]
    return large.outline.cells(kept[0])


def summarised_in_parts(job: Job, spec: Specification) -> "Summarised":
    """`spec` has the covariates that screening kept."""
    large = open_large(job)
    if large is None or (parts := parts_of(job, large)) is None:
        raise DataError(f"The stage ingest read the table in parts, which cannot be done now. Delete {job.work}.")
    reading = _reading(job, large)
    read = partial(_typed, replace(reading, selection=replace(reading.selection, covariates=spec.covariates)), spec)
    return summarise_parts(spec, parts, read, place_of(job), job.key("nuisance"))


def _typed(reading: Reading, spec: Specification, cells: Cells) -> TypedRows:
    found = ingested(reading.columns(cells), part=True)
    frame, roles = (
        found.frame if found.asked is None else found.asked,
        replace(spec, covariates=[*found.covariates]).roles,
    )
    return TypedRows(roles, frame, found.covariates, unused_periods=found.unused_periods)
