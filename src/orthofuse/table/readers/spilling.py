"""Brings rows with the same key together on the disk. Arrow's dataset writer does the work."""

import shutil
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from orthofuse.arrays import Array
from orthofuse.errors import DataError
from orthofuse.table.cells import distinct, plain
from orthofuse.table.ids import keys_of
from orthofuse.table.readers.scanning import ROW, Outline

PART = "\0part"
MOST_OPEN_FILES = 200  # well within what systems allow a process
CELLS_HELD, ROWS_A_GROUP = 15_000_000, 100_000  # rows wait for others of their part, since small row groups are slow
EXAMPLES = 4


def spill(tables: Iterator[pa.Table], folder: Path, parts: int) -> None:
    """Into a folder for each value of the column `PART`. All is written or nothing, and a second writer gives way."""
    if (first := next(tables, None)) is None:
        return
    partial, kind = folder.with_name(f".{folder.name}.{uuid.uuid4().hex[:8]}"), ds.ParquetFileFormat()
    coded = [each.name for each in first.schema if not pa.types.is_primitive(each.type)]
    try:
        ds.write_dataset(
            (batch for table in chain([first], tables) for batch in table.sort_by(PART).to_batches()),
            partial,
            schema=first.schema,
            format=kind,
            file_options=kind.make_write_options(compression=None, use_dictionary=coded, write_statistics=False),
            partitioning=[PART],
            use_threads=False,
            min_rows_per_group=min(max(CELLS_HELD // (parts * first.num_columns), 1), ROWS_A_GROUP),
            max_rows_per_group=ROWS_A_GROUP,
            max_partitions=2**30,
            max_open_files=MOST_OPEN_FILES,
        )
        try:
            partial.rename(folder)
        except OSError:
            if not folder.is_dir():
                raise
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _spilt(folder: Path, number: int) -> list[pa.Table]:
    return [pq.ParquetFile(path).read(use_threads=False) for path in sorted(folder.glob(f"[0-9]*/{number}/*.parquet"))]


@dataclass(frozen=True)
class Part:
    """Rows that one worker can hold."""

    folder: Path
    number: int
    rows: int
    outline: Outline

    def table(self) -> pa.Table:
        try:
            tables = _spilt(self.folder, self.number)
        except pa.ArrowException:
            tables = []
        if sum(map(len, tables)) != self.rows:
            raise DataError(f"The working files in {self.folder.parent} are damaged. Delete it, and run again.")
        table = pa.concat_tables(tables)
        return table if (np.diff(table[ROW].to_numpy()) > 0).all() else table.sort_by(ROW)


def keyed(column: pd.Series) -> tuple[Array, pd.Series]:
    """Each row's place among the column's values (-1 for none), and those as keys that other spellings share."""
    codes, written = distinct(plain(column))
    return codes, keys_of(written)


def hashed(column: pd.Series) -> Array:
    """64 bits for each row, which are the same for the same id in any chunk."""
    if column.dtype.kind in "iuf":
        kind = float if column.dtype.kind == "f" else np.uint64
        return pd.util.hash_array(column.fillna(0).to_numpy().astype(kind) + kind(0))
    codes, keys = keyed(column)
    return np.append(pd.util.hash_array(keys.to_numpy(object), categorize=False), np.uint64(0))[codes]


def pairs(keys: Array, values: Array, buckets: int) -> pa.Table:
    """To be spilt, so that `clashes` can look at a bucket at a time."""
    both = pd.DataFrame({"key": keys, "value": values}).drop_duplicates()
    return pa.table({**{name: each.to_numpy() for name, each in both.items()}, PART: both["key"].to_numpy() % buckets})


def clashes(bucket: tuple[Path, int]) -> list[int]:
    """A few of the values that share a key with another value."""
    if not (tables := _spilt(*bucket)):
        return []
    both = pa.concat_tables(tables).to_pandas().drop_duplicates()
    return both[both["key"].duplicated(keep=False)].sort_values(["key", "value"])["value"].head(EXAMPLES).tolist()
