"""Opens a table in any supported format."""

import warnings
import zipfile
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from orthofuse.data import text
from orthofuse.errors import DataError, some, suggestion

MOST_COLUMNS, MOST_CELLS, MOST_EXCEL_BYTES = 20_000, 1_000_000_000, 1_000_000_000


@dataclass
class Table:
    """Cells as the file holds them. The index counts data rows from 1."""

    name: str
    frame: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    delimiter: str | None = None
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    unnamed: list[str] = field(default_factory=list)
    empty_rows: int = 0

    def find(self, name: str) -> str | None:
        """The column with this name, allowing another letter case and stray spaces."""
        name = text.tidy_name(name)
        if name in self.frame.columns:
            return name
        matches = [column for column in self.frame.columns if column.lower() == name.lower()]
        if len(matches) > 1:
            raise DataError(f"{self.name}: '{name}' could be any of {some(matches)}. Give its exact spelling.")
        return matches[0] if matches else None

    def need(self, name: str, remedy: str = "") -> str:
        if (found := self.find(name)) is None:
            hint = suggestion(name, self.frame.columns) or f" Its columns are {some(self.frame.columns, 12)}."
            raise DataError(f"{self.name} has no column '{name}'.{hint}{remedy}")
        return found


def check_size(path: Path) -> None:
    """Before the file is hashed or read. Parquet is limited by its cells instead."""
    if path.stat().st_size > text.MOST_BYTES and path.suffix.lower() != ".parquet":
        limit = f"{text.MOST_BYTES / 1e9:g} GB"
        raise DataError(f"{path} is over the limit of {limit}. Save it as Parquet, or drop columns.")


def read_table(path: Path, wanted: Collection[str], sheet: str | None = None, encoding: str | None = None) -> Table:
    """`wanted` holds names that the header may have, which tell it from title rows and pick the sheet."""
    table, wanted = Table(path.name, pd.DataFrame()), {text.tidy_name(name).lower() for name in wanted}
    try:
        with warnings.catch_warnings(action="ignore"):
            _read(path, table, wanted, sheet, encoding)
        return tidy(table)
    except DataError as error:
        raise DataError(f"Cannot read {path}: {error}") from None
    except Exception as error:  # each format's library has its own errors for a damaged file
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise DataError(f"Cannot read {path}: {reason}. The file may be damaged: save or fetch it again.") from error


def _read(path: Path, table: Table, wanted: set[str], sheet: str | None, encoding: str | None) -> None:
    with path.open("rb") as file:
        start = file.read(32)
    suffixes = [suffix.lower() for suffix in path.suffixes]
    if start.startswith(b"PAR1") or suffixes[-1:] == [".parquet"]:
        shape = pyarrow.parquet.read_metadata(path)
        if shape.num_rows * shape.num_columns > MOST_CELLS:
            raise DataError(f"it has over {MOST_CELLS:,} cells. Drop the columns that you do not need.")
        frame = pd.read_parquet(path)
        table.frame = frame.reset_index(drop=not any(frame.index.names))
    elif start.startswith(b"\xd0\xcf\x11\xe0") or (start.startswith(b"PK") and _is_workbook(path)):
        table.frame = _read_excel(path, wanted, sheet, table.notes)
    elif start.startswith(b"<stata_dta>") or ".dta" in suffixes:
        table.frame = pd.read_stata(path, convert_categoricals=False)
        table.value_labels = _stata_labels(path)
    elif {".sas7bdat", ".xpt"} & set(suffixes):
        table.frame = _read_sas(path, encoding)
    else:
        table.frame, table.delimiter = text.read_text(path, wanted, encoding, table.notes)


def _is_workbook(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return False
        if sum(item.file_size for item in archive.infolist()) > MOST_EXCEL_BYTES:
            raise DataError(f"it unpacks to over {MOST_EXCEL_BYTES / 1e9:g} GB. Save it as CSV or Parquet.")
    return True


def _read_excel(path: Path, wanted: set[str], sheet: str | None, notes: list[str]) -> pd.DataFrame:
    options: dict[str, Any] = {"header": None, "dtype": object, "keep_default_na": False}
    with path.open("rb") as file, pd.ExcelFile(file) as book:
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(f"it has no sheet '{sheet}'. Set data.sheet to one of {some(book.sheet_names)}.")
        headers = {
            name: text.find_header(book.parse(name, nrows=text.HEADER_WITHIN, **options).to_numpy().tolist(), wanted)
            for name in ([sheet] if sheet else book.sheet_names)
        }
        best = max(found for found, _, _ in headers.values())
        likely = [name for name, (found, width, _) in headers.items() if found == best and width]
        if len(likely) != 1:
            raise DataError(
                f"the table could be on any of the sheets {some(likely)}. Set data.sheet." if likely else "it is empty."
            )
        cells, start = book.parse(likely[0], **options), headers[likely[0]][2]
    if start:
        notes.append(f"{start} row(s) above the header were skipped.")
    return cells.iloc[start + 1 :].set_axis(list(cells.iloc[start]), axis=1)


def _stata_labels(path: Path) -> dict[str, dict[Any, str]]:
    import pyreadstat

    return dict(pyreadstat.read_dta(str(path), metadataonly=True)[1].variable_value_labels)


def _read_sas(path: Path, encoding: str | None) -> pd.DataFrame:
    import pyreadstat

    read = pyreadstat.read_xport if path.suffix.lower() == ".xpt" else pyreadstat.read_sas7bdat
    return read(str(path), encoding=encoding)[0]


def tidy(table: Table) -> Table:
    """Trims names and text, and drops rows that are empty and columns that are both empty and unnamed."""
    frame, names = table.frame, [text.tidy_name(name) for name in table.frame.columns]
    if len(names) > MOST_COLUMNS:
        raise DataError(f"it has over {MOST_COLUMNS:,} columns. Drop those that you do not need.")
    columns: dict[str, pd.Series] = {}
    filled = pd.Series(False, index=pd.RangeIndex(1, len(frame) + 1))
    for k, name in enumerate(names):
        column = _trim(frame.iloc[:, k].set_axis(filled.index))
        filled |= column.notna()
        if name in columns:
            raise DataError(f"two columns are named '{name}'. Rename one.")
        if not name and column.notna().any():
            table.unnamed.append(name := f"unnamed column {k + 1}")
        if name:
            columns[name] = column
    if not filled.any():
        raise DataError("it has no rows.")
    table.frame, table.empty_rows = pd.DataFrame(columns, copy=False), int((~filled).sum())
    if table.empty_rows:
        table.frame = table.frame[filled]
    return table


def _trim(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if column.dtype == object:
        return column.map(lambda cell: (cell.strip() or None) if isinstance(cell, str) else cell).astype(object)
    if isinstance(column.dtype, pd.StringDtype):
        cells = pc.utf8_trim_whitespace(pa.array(column))
        return pd.Series(pc.if_else(pc.equal(cells, ""), None, cells), column.index, "str")
    return column
