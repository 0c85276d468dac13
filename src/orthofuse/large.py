"""A table beyond memory. Its rows are dealt into parts of whole tasks, and each part takes the ordinary path.

Workers read their own rows and return summaries, so the driver's memory follows the tasks. Each part's tasks share a
model of their own, which learns from a sample as it would in memory.
"""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import psutil
import pyarrow as pa

from orthofuse.checkpoints import Checkpoints
from orthofuse.errors import DataError, NothingUsable, SettingsError
from orthofuse.parallel import FanOut, give_back_memory
from orthofuse.records import dump_record, load_record
from orthofuse.specification import Specification
from orthofuse.study.admission import Account
from orthofuse.table.cells import Cells, matches
from orthofuse.table.formulas import Formula, resolve, sources
from orthofuse.table.ids import in_order
from orthofuse.table.periods import named_like_a_period
from orthofuse.table.readers.dealing import Dealing, Survey, count_tasks, deal_for, deal_rows, sees_the_files
from orthofuse.table.readers.scanning import ROW, Chunk, Outline, Scan
from orthofuse.table.readers.spilling import Part, clashes
from orthofuse.table.roles import WHOLE_TABLE, as_list
from orthofuse.table.rows import TypedRows
from orthofuse.table.table import Table
from orthofuse.terminal import say

if TYPE_CHECKING:  # the statistics are slow to load, and reading a table needs none of them
    from orthofuse.runner import Summarised

PART_CELLS, FEWEST_ROWS_A_PART = 12_000_000, 200_000
PARTS_IN_MEMORY = 4  # a table of up to so many parts is taken whole
BYTES_A_CELL = 24  # less than any fit in memory takes
MOST_CHUNKS = 32  # since each writes a file for every part


@dataclass(frozen=True)
class Workplace:
    """Where work is done, and a folder that keeps each finished piece, so that an interrupted run resumes."""

    folder: Path
    fan_out: FanOut

    def drop_others(self) -> "Workplace":
        """Deletes what other data or parameters left beside this folder."""
        Checkpoints(self.folder).drop_others()
        return self

    def map(self, function: Callable[[Any], Any], items: Sequence[Any], kind: str, key: str = "") -> list[Any]:
        """`key` stands for whatever the answers depend on, beyond what the folder's name stands for."""
        saved = Checkpoints(self.folder / f"{function.__name__}{key}".strip("_"))
        work = {str(k): item for k, item in enumerate(items)}
        if saved.paths.keys() >= work.keys():  # as when a later stage needs the parts again
            return [load_record(saved.paths[name]) for name in work]
        return list(map(load_record, saved.complete(self.fan_out, function, work, dump_record, kind)))


class Large:
    """The columns that a study needs of some Parquet files."""

    def __init__(
        self, scan: Scan, spec: Specification, needed: Collection[Any], part_rows: int | None, in_file: bool
    ) -> None:
        """`needed` holds names and formulas, beyond those of the specification's roles."""
        if part_rows is not None and (not isinstance(part_rows, int | np.integer) or part_rows < 1):
            raise SettingsError(f"part_rows must be a whole number, 1 or more, not {part_rows!r}.")
        self.scan, self.spec, self.outline = scan, spec, Outline(scan.name, scan.names, in_file)
        self.header = Table(self.outline.cells())
        used = columns_for(self.header, spec, needed)
        # A period that was given no role may show that tasks share shocks.
        self.columns = [n for n in scan.names if n in used or scan.is_dated(n) or named_like_a_period(n)]
        self.notes, self._asked = scan.notes + scan.gaps(used), part_rows is not None
        self.part_rows = part_rows or max(PART_CELLS // len(self.columns), FEWEST_ROWS_A_PART)

    def sources(self, texts: Sequence[Any]) -> list[str]:
        return _sources(self.header, texts)

    def chunks(self, columns: Sequence[str] = ()) -> list[Chunk]:
        return self.scan.chunks(columns or self.columns, max(self.part_rows, -(-self.scan.rows // MOST_CHUNKS)))

    def whole(self, columns: Sequence[str] = ()) -> Cells:
        tables = (chunk.table(chunk.schema.names) for chunk in self.chunks(columns))
        return self.outline.cells(pa.concat_tables(tables), self.notes)

    @property
    def is_small(self) -> bool:
        return self.scan.rows <= self.part_rows * (1 if self._asked else PARTS_IN_MEMORY)

    def must_be_whole(self, cause: str) -> None:
        """Refuses, unless the table may well fit in memory and the user did not ask for parts."""
        rows, remedy = self.scan.rows, "Leave that out, keep fewer rows, or raise part_rows to take the table whole."
        if self._asked or rows * len(self.columns) * BYTES_A_CELL > psutil.virtual_memory().total:
            raise SettingsError(f"{self.scan.name} has {rows:,} rows, and is fitted in parts. {cause}. {remedy}")
        say(f"{cause}, so all {rows:,} rows are read into memory.", logging.WARNING)

    def parts(self, place: Workplace, cause: str | None = None) -> list[Part] | None:
        """None, where the table is to be taken whole."""
        if self.is_small:
            return None
        spec, header = self.spec, self.header
        task = None if spec.task in (None, WHOLE_TABLE) else resolve(header, spec.task)
        group = next((resolve(header, name) for name in spec.linked_by), None)
        if isinstance(task, Formula) or isinstance(group, Formula):
            cause = "A formula for the task or the groups needs all rows together"
        if cause := cause or needs_all_rows(spec):
            self.must_be_whole(cause)
            return None
        for name in (name for name in (task, group) if name and self.scan.is_nested(name)):
            raise DataError(f"{self.scan.name}: column '{name}' holds lists or records. Give a column of names.")
        place.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        chunks, buckets = self.chunks(), -(-self.scan.rows // self.part_rows)
        folder = place.folder.resolve()
        surveys = [Survey(each, task, group, folder / "groups" / str(k), buckets) for k, each in enumerate(chunks)]
        if not all(seen for _, seen in place.fan_out(sees_the_files, surveys[:1])):
            self.must_be_whole(f"The workers cannot see the table's files, or {place.folder}")
            return None
        counts = sum(map(Counter, place.map(count_tasks, surveys, "chunks to count")), Counter[str]())
        looks = [(folder / "groups", k) for k in range(buckets if task and group else 0)]
        if looks and any(place.map(clashes, looks, "buckets of groups")):
            self.must_be_whole(
                f"Groups of '{group}' recur in other tasks, which needs all rows together (if they are only numbered "
                "alike, give each a name of its own)"
            )
            return None
        deal = deal_for(counts, self.part_rows, task, group, cuts=not spec.roles.panel)
        dealt = [Dealing(each, deal, folder / "rows" / str(k)) for k, each in enumerate(chunks)]
        sizes = np.sum(place.map(deal_rows, dealt, "chunks to deal"), 0)
        if self.scan.files.changed():
            raise DataError(f"{self.scan.name} changed while it was being read. Run again when it is complete.")
        return [Part(folder / "rows", k, size, self.outline) for k, size in enumerate(sizes.tolist()) if size]

    def rows_at(self, numbers: Collection[int], columns: Sequence[str]) -> pa.Table:
        """A few rows, by their numbers."""
        wanted, chunks = np.array(sorted(numbers), dtype=int), self.scan.chunks(columns, 1)
        ends = [chunk.spans[0].first for chunk in chunks[1:]]
        tables = (table for k in {0, *np.searchsorted(ends, wanted, "right")} for table in chunks[k].tables(columns))
        return pa.concat_tables(table.filter(np.isin(table[ROW].to_numpy(), wanted)) for table in tables)


def _sources(header: Table, texts: Sequence[Any]) -> list[str]:
    """The columns that these names and formulas read."""
    return list(dict.fromkeys(name for text in texts if text != WHOLE_TABLE for name in sources(header, text)))


def columns_for(header: Table, spec: Specification, needed: Collection[Any]) -> list[str]:
    roles, patterns = replace(spec, replicate_weights=None).roles.by_role(), as_list(spec.replicate_weights)
    texts = [text for texts in roles.values() for text in texts]
    return _sources(header, [*texts, *needed, *(n for n in header.cells.frame if matches(n, map(str, patterns)))])


def needs_all_rows(spec: Specification) -> str | None:
    """What, if anything, keeps tasks from being summarised apart."""
    by_task = any(isinstance(each, Mapping) for each in (spec.covariates, spec.learner, spec.classifier))
    options = {
        "time": spec.time is not None,
        "groups, with two columns,": len(as_list(spec.groups)) > 1,
        "strata": spec.strata is not None,
        "replicate_weights": bool(as_list(spec.replicate_weights)),
        "mix": spec.mix is not None,
        "DiD with whole tasks treated": bool(spec.site_design),
        "model, as a Loss of your own,": not spec.model.built_in,
        "of covariates or learners by task": by_task,
    }
    return next((f"The option {name} needs all rows together" for name, given in options.items() if given), None)


def summarise_parts(
    spec: Specification, parts: list[Part], read: Callable[[Cells], TypedRows], place: Workplace, key: str = ""
) -> "Summarised":
    from orthofuse.runner import Summarised

    found = Summarised.joined(place.map(_summarise_part, [(spec, part, read) for part in parts], "parts to fit", key))
    remark = (
        f"The table's {sum(part.rows for part in parts):,} rows were fitted in {len(parts):,} parts. Tasks borrow "
        "their nuisances from the others in their part, and all else from all tasks."
    )
    account = found.account
    return replace(found, account=replace(account.noting([remark]), remarks=[remark, *account.remarks]))


def _summarise_part(work: tuple[Specification, Part, Callable[[Cells], TypedRows]]) -> "Summarised":
    from orthofuse.runner import Summarised, on, summarised

    spec, part, read = work
    try:
        typed = read(part.outline.cells(part.table()))
    except NothingUsable:  # whoever read them has counted them
        return Summarised(None, Account())
    finally:
        give_back_memory()
    try:
        return summarised(replace(spec, strict=False, covariates=typed.roles.covariates), typed, on(1))
    except NothingUsable as error:
        codes, names = in_order(typed.frame[typed.roles.task])
        nameless, *rows = np.bincount(codes + 1).tolist()
        if dropped := error.account.get("dropped"):
            return Summarised(None, Account(dropped, [(name, 0, error.reason) for name in names]))
        dropped = {f"missing {typed.roles.task}": nameless} if nameless else {}
        return Summarised(None, Account(dropped, [(*each, error.reason) for each in zip(names, rows, strict=True)]))
