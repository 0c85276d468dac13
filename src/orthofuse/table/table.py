"""The typed table: gives each column as numbers, dates, a category or ids, and records how it was read."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import Array
from orthofuse.errors import DataError, some
from orthofuse.table import ids, refusals
from orthofuse.table.cells import MISSING, Cells, Unreadable, as_text, distinct, is_text, matches, plain, spread
from orthofuse.table.dates import (
    MOMENT,
    NEVER,
    ORDERS,
    Dates,
    could_be_dates,
    dates_in_numbers,
    half_converted,
    iso_dates,
    read_dates,
    with_serials_spelt,
)
from orthofuse.table.lags import Lags
from orthofuse.table.missing import without_codes
from orthofuse.table.numbers import Numbers, could_be_numbers, marks_shown, read_numbers

FEW_LEVELS = 20  # up to here each level can have a flag of its own, so a category loses nothing
MANY_LEVELS = 100  # beyond here a stored category of dates or amounts is more likely a way to save space
NO_ID = ["", "."]
COUNTABLE = r"(?i)\d|^(?:true|false|[-+]?inf(?:inity)?|\.[a-z])$"  # what any number or date has
NO_ANSWER = re.compile(r"(?i)refus|n.?t know|unknown|missing|not? (applic|answer|stated|asked)|inap|^(dk|n/?a)$")


YES_OR_NO = {"yes": 1, "y": 1, "no": 0, "n": 0}


@dataclass(frozen=True)
class Conventions:
    """What a source cannot say for itself."""

    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    missing: Mapping[str, Sequence[str]] = field(default_factory=dict)  # codes, by a pattern of columns' names


class Table:
    """Columns are read on demand, so that a fault in one that nothing uses stops nothing."""

    def __init__(self, cells: Cells, conventions: Conventions | None = None) -> None:
        self.cells, self.conventions = cells, conventions or Conventions()
        self.notes: list[str] = list(cells.notes)
        self.read_as: dict[Any, str] = {}
        self.id_columns: set[Any] = set()
        self.private: set[Any] = set()  # columns that may name people, whose cells no message quotes
        self.lags = Lags(None, lambda: np.empty(0), [])  # until the roles are known
        self._parts = [Table(part, conventions) for part in cells.parts]
        self._plain: dict[Any, pd.Series] = {}
        self._distinct: dict[Any, tuple[Array, pd.Series]] = {}
        self._parsed: dict[Any, Numbers] = {}

    def with_frame(self, frame: pd.DataFrame) -> "Table":
        """Other cells, such as some of these rows, under the same conventions."""
        return Table(replace(self.cells, frame=frame, parts=[]), self.conventions)

    def column(self, name: Any) -> pd.Series:
        """Numbers, dates or a category, whichever the column holds."""
        cells = self.plain(name)
        if self.has_labels(name):
            return self.category(name)
        if is_text(cells) and (moments := iso_dates(cells)) is not None:
            self.read_as[name] = "date"
            return pd.Series(moments, cells.index)
        if isinstance(cells.dtype, pd.CategoricalDtype) and cells.nunique() <= MANY_LEVELS:
            return self.category(name)
        if cells.dtype.kind in "biufmM" or isinstance(cells.dtype, pd.PeriodDtype):
            dates = self.dates(name)
            return self._numbers(name) if dates is None else dates
        return self._from_text(name)

    def _from_text(self, name: Any) -> pd.Series:
        cells = self.plain(name)
        words = self._words(name)[1].dropna()
        declared, few = isinstance(cells.dtype, pd.CategoricalDtype), len(words) <= FEW_LEVELS
        if len(words) and not words.str.contains(COUNTABLE).any():
            return self.category(name)
        # Where a source can hold numbers, digits that it holds as text are codes.
        if (declared or (few and self.cells.typed and is_text(cells))) and words.str.fullmatch(r"-?\d+").all():
            return self.category(name)
        if (dates := self.dates(name, strict=not few and not declared)) is not None:
            return dates
        if not could_be_numbers(words):
            return self.category(name)
        found = self.parse(name)
        if not found.stray.any():
            return self.category(name) if declared and not found.unit else self._numbers(name)
        numbers, others = found.values[np.isfinite(found.values)], cells[found.stray]
        mostly = len(numbers) >= len(others) or len(np.unique(numbers)) > others.nunique() or found.mixed_units
        if mostly and not declared and not (few and (self.cells.typed or found.unit)):
            raise refusals.stray(self.cells, name, found.stray, "numbers", could_be_codes=True)
        return self.category(name)

    def numbers(self, name: Any, hint: str = "") -> pd.Series:
        """For a role or a formula, where the unit bears on the result."""
        found = self.parse(name)
        if found.stray.any():
            codes, words = self._words(name)
            if (answers := words.str.lower().map(YES_OR_NO))[words.notna()].notna().all():
                self.read_as[name] = "yes (1) or no (0)"
                return pd.Series(np.append(answers.to_numpy(float), np.nan)[codes], self.cells.frame.index)
            raise refusals.stray(self.cells, name, found.stray, "numbers", hint=hint)
        if found.unit:
            example = " (12.5% is 12.5)" * (found.unit == "%")
            self._note(f"Column '{name}' is read as numbers in {found.unit}{example}.")
        return self._numbers(name)

    def _numbers(self, name: Any) -> pd.Series:
        found = self.parse(name)
        for code, label in self.cells.value_labels.get(name, {}).items():
            if NO_ANSWER.search(label) and (found.values == code).any():
                self._note(
                    f"In '{name}', {as_text(code)} ({label}) is read as a number. "
                    "If it means missing, list it in data.missing (--missing)."
                )
        self.read_as.setdefault(name, f"number ({found.unit})" if found.unit else "number")
        return pd.Series(found.values, self.cells.frame.index, copy=False)

    def dates(self, name: Any, eager: bool = False, strict: bool = True) -> pd.Series | None:
        """None if the column does not hold dates. See `date_readings`."""
        if not (readings := self.date_readings(name, eager, strict)):
            return None
        if len(readings) > 1:
            raise refusals.ambiguous_dates(self.cells, name, readings)
        order = readings[0].order
        self.read_as[name] = f"date ({ORDERS[order]})" if order else "date"
        if readings[0].from_numbers and not eager:
            example = as_text(self.plain(name)[~np.isnat(readings[0].start)].iloc[0])
            self._note(f"Column '{name}' is read as dates, since all its numbers spell one, as {example} does.")
        return pd.Series(readings[0].start, self.cells.frame.index)

    def date_readings(self, name: Any, eager: bool = False, strict: bool = True) -> list[Dates]:
        """Each way to read the rows as dates. `eager` expects dates; `strict` refuses other text among them."""
        cells = self.plain(name)
        if isinstance(cells.dtype, pd.PeriodDtype):
            cells = cells.dt.start_time
        if cells.dtype.kind == "M":
            moments = pd.DatetimeIndex(cells).tz_localize(None).to_numpy(MOMENT)
            return [Dates(moments, moments)]
        if cells.dtype.kind in "bm":
            return []
        if cells.dtype.kind in "iuf" and not self.has_labels(name):
            spelt = dates_in_numbers(self.parse(name).values, eager)
            return [] if spelt is None else [Dates(spelt, spelt, from_numbers=True)]
        if is_text(cells) and (iso := iso_dates(cells)) is not None:
            return [Dates(iso, iso)]
        codes, words = self._words(name)
        words, known = with_serials_spelt(words), words.notna().to_numpy()
        if (digits := words[known].str.fullmatch(r"[0-9]+(?:\.[0-9]+)?")).mean() > 0.5:
            spelt = dates_in_numbers(words.astype(float).to_numpy(), eager) if digits.all() else None
            if spelt is None:
                return []
            spelt = np.append(spelt, NEVER)[codes]
            return [Dates(spelt, spelt, from_numbers=True)]
        if not known.any() or not could_be_dates(words[known]):
            return []
        rows = np.append(np.where(known, np.cumsum(known) - 1, -1), -1)[codes]
        readings = [
            Dates(np.append(found.start, NEVER)[rows], np.append(found.end, NEVER)[rows], found.order)
            for found in read_dates(words[known], self.conventions.date_order)
        ]
        if readings[0].order and half_converted(cells):
            raise refusals.swapped_dates(self.cells, name)
        if not (stray := np.isnat(readings[0].start) & (rows >= 0)).any():
            return readings
        if strict:
            order = readings[0].order
            raise refusals.stray(
                self.cells, name, stray, f"dates ({ORDERS[order]})" if order else "dates", could_be_codes=True
            )
        return []

    def category(self, name: Any) -> pd.Series:
        """Its levels are text. A stored category keeps their order."""
        cells = self.plain(name)
        declared = isinstance(cells.dtype, pd.CategoricalDtype)
        codes, names = self._names(name, NO_ID if declared else MISSING)
        levels = spread(ids.as_category(names), codes, cells.index)
        if declared:
            rank = cells.cat.codes.groupby(levels, observed=True).min().sort_values(kind="stable")
            levels = levels.cat.reorder_categories(rank.index.tolist())
        self.read_as.setdefault(name, "category")
        return levels

    def labels(self, name: Any) -> pd.Series:
        """An id as a category, however it is stored."""
        return self.ids(name).map(ids.key_of, na_action="ignore").astype("category")

    def arms(self, name: Any) -> pd.Series:
        """Plain numbers, or else a category: "10 mg" is an arm's name."""
        cells = self.plain(name)
        if cells.dtype.kind == "b" and not self.cells.in_file:
            return self.category(name)
        numeric = cells.dtype.kind in "biuf" or not (self.cells.typed or isinstance(cells.dtype, pd.CategoricalDtype))
        if numeric and not self.has_labels(name):
            found = self.parse(name)
            if not found.unit and found.stray.mean() < 0.01:  # text that rare is a slip, and is refused
                return self.numbers(name)
        return self._in_one_case(name, self.category(name))

    def _in_one_case(self, name: Any, levels: pd.Series) -> pd.Series:
        """Levels that differ only in letter case or spaces take the commonest of their spellings."""
        counts = levels.value_counts().sort_index(key=lambda names: names.astype(str))
        spellings = counts.sort_values(ascending=False, kind="stable").index.astype(str).to_series()
        usual = spellings.groupby(spellings.str.casefold().str.replace(r"\s", "", regex=True)).transform("first")
        if (odd := usual[usual != spellings]).empty:
            return levels
        merged = some(f"'{one}' as '{other}'" for one, other in odd.items())
        self._note(f"In '{name}', arms that differ only in letter case or spaces are merged: {merged}.")
        kept = [level for level in levels.cat.categories if level not in odd.index]
        return levels.astype("str").map(usual).astype(pd.CategoricalDtype(kept))

    def numbers_or_levels(self, name: Any) -> pd.Series:
        """For a role that may be a category: one that is stored as such, has value labels, or is all words."""
        cells, found = self.plain(name), self.parse(name)
        worded = found.stray.any() and not np.isfinite(found.values).any()
        coded = isinstance(cells.dtype, pd.CategoricalDtype) and not np.nan_to_num(found.values % 1).any()
        if worded or coded or self.has_labels(name):
            return self.category(name)
        return self.numbers(name)

    def ids(self, name: Any) -> pd.Series:
        """Names as written, where only a blank or a dot is missing. A frame's numbers stay numbers."""
        cells = self.plain(name)
        if isinstance(cells.dtype, pd.CategoricalDtype):
            cells = plain(cells.astype(object))
        if ids.were_rounded(cells):
            raise DataError(
                f"{self.cells.name}: column '{name}' holds ids{self._quoting(name, f' such as {cells.max():.0f}')} as "
                "floating-point numbers, which cannot keep so many digits, so different ids may have merged. Store "
                "them as text or integers."
            )
        self.read_as[name] = "id"
        self.id_columns.add(name)
        if cells.dtype.kind in "biuf" and not self.cells.in_file:
            return cells
        codes, found = self._names(name, NO_ID)
        names, found = spread(found, codes, cells.index), found.dropna()
        for word in found[found.isin(MISSING)]:
            remedy = "list it in data.missing (--missing)" if self.cells.in_file else "replace it with None"
            rows = f"{(names == word).sum():,} rows"
            self._note(f"'{word}' is read as a name in '{name}' ({rows}). If it means missing, {remedy}.")
        # A spreadsheet keeps 15 digits of a number, and writes fewer to a CSV file.
        spoilt = r"\d[.,]\d+[eE]\+\d\d" if self.cells.typed or is_text(cells) else r"\d{16,}"
        if len(cut := found[found.str.fullmatch(spoilt)]):
            example = self._quoting(name, f" such as {cut.iloc[0]}")
            self._note(f"Ids in '{name}'{example} may have lost digits, and so have merged.")
        return names

    def missing(self, name: Any) -> pd.Series:
        cells = self.plain(name)
        if cells.dtype.kind != "O":
            return cells.isna()
        codes, words = self._words(name)
        return pd.Series(np.append(words.isna(), True)[codes], cells.index)

    def text(self, name: Any) -> pd.Series:
        """For comparing with a word: as `ids.key_of` gives each name."""
        codes, written = self._written(name)
        keys = ids.keys_of(written)
        return spread(keys.mask(keys.isin(NO_ID)), codes, self.cells.frame.index)

    def stored_order(self, name: Any) -> Array | None:
        """Each row's rank, where the source ranks the levels."""
        cells = self.plain(name)
        if isinstance(cells.dtype, pd.CategoricalDtype) and cells.cat.ordered:
            return cells.cat.codes.to_numpy()
        return cells.to_numpy() if self.has_labels(name) and cells.dtype.kind in "iuf" else None

    def has_labels(self, name: Any) -> bool:
        """Value labels are used only where they name every value."""
        labels = self.cells.value_labels.get(name)
        return bool(labels and self.plain(name).dropna().isin(list(labels)).all())

    def plain(self, name: Any) -> pd.Series:
        """The cells, less the codes for missing."""
        if name not in self._plain:
            try:
                if name in self.cells.unreadable:
                    raise Unreadable(self.cells.unreadable[name])
                column = plain(self.cells.frame[name], self.conventions.encoding)
            except Unreadable as error:
                message = f"{self.cells.name}: column '{name}' {error.reason}. Mend it, or leave it out."
                raise Unreadable(message, error.reason) from None
            lists = [codes for pattern, codes in self.conventions.missing.items() if matches(name, [pattern])]
            codes, labels = [code for codes in lists for code in codes], self.cells.value_labels.get(name, {})
            self._plain[name] = without_codes(column, codes, labels)
        return self._plain[name]

    def parse(self, name: Any) -> Numbers:
        """The column's numbers, and which rows hold something else."""
        if name not in self._parsed:
            if self._parts:
                self._parsed[name] = self._parse_parts(name)
            else:
                self._parsed[name] = read_numbers(
                    self.plain(name), self.conventions.decimal, lambda *doubt: self._mark(name, *doubt)
                )
        return self._parsed[name]

    def _parse_parts(self, name: Any) -> Numbers:
        """Each file has its own decimal mark, but all must have one unit."""
        self.plain(name)
        found = [part.parse(name) for part in self._parts]
        units = [each.unit for each in found if np.isfinite(each.values).any()]
        unit = units[0] if units else ""
        stray = [each.stray | (np.isfinite(each.values) & (each.unit != unit)) for each in found]
        mixed = len(set(units)) > 1 or any(each.mixed_units for each in found)
        return Numbers(np.concatenate([each.values for each in found]), np.concatenate(stray), unit, mixed)

    def _written(self, name: Any) -> tuple[Array, pd.Series]:
        """As `distinct` gives them, with value labels in place of their codes."""
        if name not in self._distinct:
            cells = self.plain(name)
            if self.has_labels(name):
                cells = cells.map(ids.distinct_labels(self.cells.value_labels[name], cells.dropna().unique()))
            self._distinct[name] = distinct(cells)
        return self._distinct[name]

    def _words(self, name: Any) -> tuple[Array, pd.Series]:
        codes, written = self._written(name)
        words = written.str.strip()
        return codes, words.mask(words.isin(MISSING))

    def _names(self, name: Any, missing: list[str]) -> tuple[Array, pd.Series]:
        codes, written = self._written(name)
        names, twins = ids.read_names(written, missing, trim=self.cells.in_file)
        if twins:
            examples = self._quoting(name, f": {some(twins)}")
            self._note(f"In '{name}', spellings that differ only in form are read as one name{examples}.")
        return codes, names

    def _quoting(self, name: Any, cells: str) -> str:
        return "" if name in self.private else cells

    @cached_property
    def _marks(self) -> set[str]:
        return self.cells.marks | marks_shown(c for _, c in self.cells.frame.items() if is_text(c) or c.dtype == object)

    def _mark(self, name: Any, example: str, doubtful: bool) -> str:
        """The decimal mark of a column that does not show it: that of the other columns."""
        if len(self._marks) == 1:
            return next(iter(self._marks))
        if not (self._marks or doubtful or self.cells.delimiter == ";"):
            return "."
        raise refusals.ambiguous_mark(self.cells, name, example)

    def _note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)
