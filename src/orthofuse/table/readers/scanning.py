"""Parquet files as one table that is never held: its outline, and chunks that any worker can stream."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from orthofuse.errors import DataError, some
from orthofuse.table.cells import Cells, from_arrow, loose_name, tidy_name
from orthofuse.table.readers.sources import Files
from orthofuse.table.readers.stacking import check_names_differ, named_after_files
from orthofuse.table.readers.tables import NUMBERED_PART, naming, partitions_of

ROW = "\0row"  # a column of each row's number in the whole table, from 1
CELLS_A_BATCH = 4_000_000
UNNAMED_INDEX = re.compile(r"__index_level_\d+__")  # as pandas and Dask store it


@dataclass(frozen=True)
class Span:
    """Consecutive row groups of one file."""

    path: str
    groups: list[int]
    sizes: list[int]
    first: int  # the number of its first row
    spelt: dict[str, str]  # the file's own name for each column that it has
    constants: dict[str, str | None]  # from the names of its folders, or its own


@dataclass(frozen=True)
class Chunk:
    spans: list[Span]
    schema: pa.Schema

    def tables(self, names: Sequence[str]) -> Iterator[pa.Table]:
        """These columns and `ROW`, a few megabytes at a time."""
        for span in self.spans:
            stored, first = [span.spelt[name] for name in names if name in span.spelt], span.first
            with naming(Path(span.path)), pq.ParquetFile(span.path, buffer_size=2**20, pre_buffer=False) as file:
                size = max(CELLS_A_BATCH // (len(names) + 4), 1000)
                for batch in file.iter_batches(size, span.groups, stored, use_threads=False):
                    columns = {name: self._column(span, batch, name) for name in names}
                    yield pa.table(columns | {ROW: np.arange(first, first := first + len(batch))})

    def _column(self, span: Span, batch: pa.RecordBatch, name: str) -> pa.Array:
        kind = self.schema.field(name).type
        if name in span.spelt:
            return batch[span.spelt[name]].cast(kind)
        return pa.repeat(pa.scalar(span.constants.get(name)), len(batch)).cast(kind)

    def table(self, names: Sequence[str]) -> pa.Table:
        return pa.concat_tables(self.tables(names))


class Scan:
    """Reads only the files' footers. Columns are matched by name, and one that a file lacks is missing in its rows."""

    def __init__(self, files: Files, task: str | None) -> None:
        self.name, self.rows, self.notes = files.path.name or str(files.path), 0, list[str]()
        self.files = files
        self._spans, self._types, names = list[Span](), dict[str, dict[pa.DataType, str]](), dict[str, str]()
        for path in files.tables:
            with naming(path), pq.ParquetFile(path) as file:
                sizes = [file.metadata.row_group(k).num_rows for k in range(file.num_row_groups)]
                fields = [each for each in file.schema_arrow if not UNNAMED_INDEX.fullmatch(each.name)]
                by_case = len({loose_name(each.name) for each in fields}) < len(fields)
                same = [
                    names.setdefault((tidy_name if by_case else loose_name)(f.name), tidy_name(f.name)) for f in fields
                ]
                if len(set(same)) < len(same):
                    raise DataError(f"two columns are named '{max(same, key=same.count)}'. Rename one.")
            if not sum(sizes):
                continue
            spelt = {name: each.name for name, each in zip(same, fields, strict=True)}
            folders = partitions_of(Path(files.name_of(path)).parts[:-1]).items()
            constants = {names.setdefault(loose_name(key), key): value for key, value in folders}
            kinds = dict.fromkeys(constants, pa.string()) | {n: f.type for n, f in zip(same, fields, strict=True)}
            for name in [*spelt, *constants]:
                self._types.setdefault(name, {}).setdefault(kinds[name], files.name_of(path))
            self._spans.append(Span(str(path.resolve()), [*range(len(sizes))], sizes, self.rows + 1, spelt, constants))
            self.rows += sum(sizes)
        if not self.rows:
            raise DataError(f"Cannot read {files.path}: it has no rows.")
        self.notes += [f"Not read: {some(map(files.name_of, files.passed_over))}."] * bool(files.passed_over)
        stems = [Path(span.path).stem for span in self._spans]
        if task and len(stems) > 1 and not self._names_any(task) and not any(map(NUMBERED_PART.fullmatch, stems)):
            with naming(files.path):
                check_names_differ(task, stems)
            self._types[task] = {pa.string(): self.name}
            for span, stem in zip(self._spans, stems, strict=True):
                span.constants[task] = stem
            self.notes.append(named_after_files(task, stems))

    def _names_any(self, name: str) -> bool:
        return loose_name(name) in map(loose_name, self._types)

    @property
    def names(self) -> list[str]:
        return list(self._types)

    def gaps(self, names: Sequence[str]) -> list[str]:
        """Notes on those of these columns that some file lacks."""
        lacking = {n: [Path(s.path).name for s in self._spans if n not in s.spelt | s.constants] for n in names}
        return [
            f"Column '{n}' is not in {some(at)}, so it is missing in those rows." for n, at in lacking.items() if at
        ]

    def is_dated(self, name: str) -> bool:
        return any(pa.types.is_date(kind) or pa.types.is_timestamp(kind) for kind in self._types[name])

    def is_nested(self, name: str) -> bool:
        return any(map(pa.types.is_nested, self._types[name]))

    def _common_type(self, name: str) -> pa.DataType:
        kinds = [kind for kind in self._types[name] if kind != pa.null()] or [pa.float64()]
        if not all(map(pa.types.is_dictionary, kinds)):
            kinds = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds]
        try:
            schemas = [pa.schema({name: kind}) for kind in kinds]
            kind = pa.unify_schemas(schemas, promote_options="permissive").field(0).type
        except pa.ArrowException:
            held = some(f"{kind} in {file}" for kind, file in self._types[name].items())
            raise DataError(f"{self.name}: column '{name}' is {held}. Store it alike in every file.") from None
        # The files' levels together may be too many for a file's own codes.
        return pa.dictionary(pa.int32(), kind.value_type, kind.ordered) if pa.types.is_dictionary(kind) else kind

    def chunks(self, names: Sequence[str], rows: int) -> list[Chunk]:
        """Each has about so many rows, unless a row group has more."""
        schema, found = pa.schema({name: self._common_type(name) for name in names}), dict[int, list[Span]]()
        for span in self._spans:
            starts = span.first + np.cumsum(span.sizes) - span.sizes
            for number in np.unique(numbers := (starts - 1) // rows).tolist():
                at = np.flatnonzero(numbers == number).tolist()
                part = replace(span, groups=at, sizes=span.sizes[at[0] : at[-1] + 1], first=int(starts[at[0]]))
                found.setdefault(number, []).append(part)
        return [Chunk(spans, schema) for spans in found.values()]


def is_parquet(files: Files) -> bool:
    return all(path.suffix.lower() in (".parquet", ".pq") for path in files.tables)


@dataclass(frozen=True)
class Outline:
    """What makes any of a table's rows into cells."""

    name: str
    columns: list[str]  # all of them. One that was not read is blank, so that patterns and messages still know of it
    in_file: bool

    def cells(self, table: pa.Table | None = None, notes: Sequence[str] = ()) -> Cells:
        frame = pd.DataFrame() if table is None else from_arrow(table.drop_columns(ROW))
        index = pd.RangeIndex(0) if table is None else pd.Index(table[ROW].to_numpy())
        blank = pd.Series(pd.Categorical.from_codes(np.full(len(index), -1, np.int8), pd.Index([], dtype="str")))
        frame = pd.DataFrame({name: frame.get(name, blank) for name in self.columns}, copy=False)
        return Cells(self.name, frame.set_axis(index), self.in_file, notes=list(notes))
