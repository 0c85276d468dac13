"""Gives a table's cells their types, without ever turning a mistyped number into a missing value or a category."""

import re
from collections.abc import Iterable
from numbers import Number

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from orthofuse.arrays import Array
from orthofuse.data.tables import Table
from orthofuse.errors import DataError

MISSING = [".", "NA", "N/A", "n/a", "na", "NaN", "nan", "NULL", "null", "#N/A", "<NA>"]
TRUTH = {"true": "1", "false": "0"}
_SPACE = "[ '’\u00a0\u202f]"
# A number as written with each decimal mark. The other mark, or a space, may separate thousands.
NUMBER = {
    mark: rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:[{other}]|{_SPACE})\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
    rf"(?:[eE][-+]?\d+)?|[-+]?(?i:inf|infinity)"
    for mark, other in (".,", ",.")
}
WITH_A_SYMBOL = re.compile(r"[-+(]?\s*[$€£¥]?\s*[-+]?[\d.,' ]*\d\s*[%$€£¥]?\)?")


class Values:
    """Reads columns on demand. `decimal` is "." or ","; None takes it from the numbers themselves."""

    def __init__(self, table: Table, decimal: str | None = None) -> None:
        self.table, self.decimal = table, decimal
        self._file_marks: set[str] | None = None

    def labels(self, name: str) -> pd.Series:
        """Identifiers, as written: only a blank or a dot is missing."""
        column = self.table.frame[name]
        if self._has_value_labels(name):
            column = column.map(self.table.value_labels[name])
        codes, cells = pd.factorize(column)
        written = np.array([*map(_as_text, cells), None], dtype=object)
        return pd.Series(written[codes], column.index, "str").replace(".", np.nan)

    def category(self, name: str) -> pd.Series:
        try:
            return self.numbers(name).astype("category")
        except DataError:
            return self._text(name)

    def infer(self, name: str) -> pd.Series:
        """Numbers, or a category if the column is plainly text."""
        column = self.table.frame[name]
        if pd.api.types.is_datetime64_any_dtype(column):
            return column
        if self._has_value_labels(name):
            return self._text(name)
        values, text = self._parse(name)
        if text.any():
            numbers, words = values[np.isfinite(values)], column[text].astype(str)
            many = len(numbers) >= len(words) or len(np.unique(numbers)) > words.nunique()
            if many or words.head(200).str.fullmatch(WITH_A_SYMBOL).mean() > 0.5:
                raise self._stray(name, text, " If the column is a category, list it under categorical.")
            return self._text(name)
        return pd.Series(values, column.index)

    def numbers(self, name: str) -> pd.Series:
        values, text = self._parse(name)
        if text.any():
            raise self._stray(name, text, "")
        return pd.Series(values, self.table.frame.index)

    def _text(self, name: str) -> pd.Series:
        labels = self.labels(name)
        return labels.mask(labels.isin(MISSING)).astype("category")

    def _has_value_labels(self, name: str) -> bool:
        """Stata's labels are used only where they name every value."""
        labels = self.table.value_labels.get(name)
        return bool(labels and self.table.frame[name].dropna().isin(list(labels)).all())

    def _stray(self, name: str, text: Array, remedy: str) -> DataError:
        cells = self.table.frame[name][text]
        return DataError(
            f"{self.table.name}: column '{name}' needs numbers, but data row {cells.index[0]} holds "
            f"{str(cells.iloc[0])!r} ({len(cells):,} such cell(s)). Write plain numbers, or leave cells blank.{remedy}"
        )

    def _parse(self, name: str) -> tuple[Array, Array]:
        """The column's numbers, and which cells hold other text."""
        column = self.table.frame[name]
        if pd.api.types.is_numeric_dtype(column):
            return column.to_numpy(float, na_value=np.nan), np.zeros(len(column), dtype=bool)
        codes, cells = pd.factorize(column)
        if column.dtype == "str" and cells.str.fullmatch(r"-?[0-9]+").all():  # most columns of a survey
            return np.append(cells.astype(float), np.nan)[codes], np.zeros(len(column), dtype=bool)
        values, text = np.full(len(cells) + 1, np.nan), np.zeros(len(cells) + 1, dtype=bool)
        typed = np.zeros(len(cells), dtype=bool)
        if column.dtype == object:  # a spreadsheet's cells have types of their own
            typed[:] = [isinstance(cell, Number | np.bool_) for cell in cells]
            values[:-1][typed] = cells[typed].astype(float)
        written = np.flatnonzero(~typed)
        words = pd.Series(cells[written].astype("str")).str.replace("−", "-").str.strip('"')
        if len(words) <= 10 + len(MISSING):
            words = words.map(lambda word: TRUTH.get(word.lower(), word)).astype("str")
        fits = _fits(words)
        mark = self._mark(name, words, fits)
        digits = words[fits[mark]].str.replace(f"[+{',' if mark == '.' else '.'}]|{_SPACE}", "", regex=True)
        values[written[fits[mark]]] = pc.cast(pa.array(digits.str.replace(",", ".")), pa.float64()).to_numpy(False)
        text[written] = ~fits[mark] & ~words.isin(MISSING).to_numpy()
        return values[codes], text[codes]

    def _mark(self, name: str, words: pd.Series, fits: dict[str, Array]) -> str:
        """The decimal mark: as set, else as this column shows it, else as the file's other columns do."""
        if self.decimal:
            return self.decimal
        only = {".": (fits["."] & ~fits[","]).sum(), ",": (fits[","] & ~fits["."]).sum()}
        if any(only.values()):
            return max(only, key=lambda mark: only[mark])
        either = words[fits["."] & words.str.contains("[.,]").to_numpy()]
        if not len(either):
            return "."
        if self._file_marks is None:
            self._file_marks = _marks(column for _, column in self.table.frame.items())
        if len(self._file_marks) == 1:
            return next(iter(self._file_marks))
        if self.table.delimiter != ";" and not self._file_marks and not either.str.contains(",").any():
            return "."
        raise DataError(
            f"{self.table.name}: in column '{name}', the mark in {either.iloc[0]!r} could be a decimal mark or a "
            "thousands separator. Set data.decimal to '.' or ','."
        )


def _fits(words: pd.Series) -> dict[str, Array]:
    return {mark: words.str.fullmatch(f"(?:{pattern})").to_numpy(bool) for mark, pattern in NUMBER.items()}


def _marks(columns: Iterable[pd.Series]) -> set[str]:
    """The decimal marks that columns of numbers show beyond doubt."""
    marks = set()
    for column in columns:
        cells = [cell for cell in column.head(2000).dropna().unique() if isinstance(cell, str) and cell not in MISSING]
        fits = _fits(pd.Series(cells, dtype="str"))
        marks |= {mark for mark, other in (".,", ",.") if fits[mark].all() and not fits[other].all()}
    return marks


def _as_text(cell: object) -> str:
    return str(int(cell)) if isinstance(cell, float | np.floating) and float(cell).is_integer() else str(cell)
