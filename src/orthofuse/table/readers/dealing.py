"""Deals a table's rows into parts of whole tasks: one pass counts each task's rows, and a second spills them."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from orthofuse.arrays import Array
from orthofuse.table.cells import from_arrow
from orthofuse.table.readers.scanning import ROW, Chunk
from orthofuse.table.readers.spilling import PART, hashed, keyed, pairs, spill
from orthofuse.table.roles import as_list


@dataclass(frozen=True)
class Survey:
    chunk: Chunk
    task: str | None
    group: str | None
    folder: Path
    buckets: int


def sees_the_files(survey: Survey) -> bool:
    return survey.folder.parents[1].is_dir() and all(Path(span.path).is_file() for span in survey.chunk.spans)


def count_tasks(survey: Survey) -> dict[str, int]:
    """It also spills which task each group is seen in."""
    counts, task, group = Counter[str](), survey.task, survey.group
    if task is None:
        return {"": sum(sum(span.sizes) for span in survey.chunk.spans)}

    def tables() -> Iterator[pa.Table]:
        for table in survey.chunk.tables([task, *as_list(group)]):
            codes, keys = keyed(tasks := from_arrow(table[task]))
            counts.update(pd.Series(np.bincount(codes + 1, minlength=len(keys) + 1)[1:]).groupby(keys).sum().to_dict())
            if group:
                known = (codes >= 0) & (groups := from_arrow(table[group])).notna().to_numpy()
                yield pairs(hashed(groups)[known], hashed(tasks)[known], survey.buckets)

    spill(tables(), survey.folder, survey.buckets)
    return dict(counts)


@dataclass(frozen=True)
class Deal:
    """Task j goes to part `first[j]`, or is cut into `pieces[j]` parts from there on."""

    task: str | None
    by: str | None  # whose values stay in one piece
    keys: pd.Index
    first: Array
    pieces: Array
    count: int

    def __call__(self, table: pa.Table) -> Array:
        at, row = np.zeros(len(table), dtype=int), table[ROW].to_numpy()
        if self.task:
            codes, keys = keyed(from_arrow(table[self.task]))
            at = np.append(self.keys.get_indexer(keys), -1)[codes]
        found, pieces = np.append(self.first, 0)[at], np.append(self.pieces, self.count)[at]  # the last: no task
        if pieces.max() > 1:
            bits = (hashed(from_arrow(table[self.by or ROW])) >> np.uint64(1)).astype(int)
            found = found + np.where(at < 0, row, bits) % pieces
        return found


def deal_for(counts: Mapping[str, int], part_rows: int, task: str | None, by: str | None, cuts: bool) -> Deal:
    """Round by round from the largest task down, so that parts are alike. A task beyond a part's size is on its own."""
    keys, rows = pd.Index(list(counts), dtype="str"), np.array(list(counts.values()), dtype=int)
    order, giant = np.lexsort((pd.util.hash_array(keys.to_numpy(object)), -rows)), rows > part_rows
    pieces, first = -(-rows // part_rows) if cuts else np.ones_like(rows), np.empty_like(rows)
    common, order, giants = int(-(-rows[~giant].sum() // part_rows)), order[~giant[order]], order[giant[order]]
    first[order] = np.arange(len(order)) % max(common, 1)
    first[giants] = common + np.cumsum(pieces[giants]) - pieces[giants]
    return Deal(task, by, keys, first, pieces, max(common + int(pieces[giants].sum()), 1))


@dataclass(frozen=True)
class Dealing:
    chunk: Chunk
    deal: Deal
    folder: Path


def deal_rows(dealing: Dealing) -> Array:
    """Returns how many went to each part."""
    sizes = np.zeros(dealing.deal.count, dtype=int)

    def tables() -> Iterator[pa.Table]:
        for table in dealing.chunk.tables(dealing.chunk.schema.names):
            sizes[:] += np.bincount(numbers := dealing.deal(table), minlength=len(sizes))
            yield table.append_column(PART, [numbers])

    spill(tables(), dealing.folder, len(sizes))
    return sizes
