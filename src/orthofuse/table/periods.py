"""Puts a panel's periods in order. The wrong order flips the sign of an effect, so doubt ends in a refusal."""

import re
from collections.abc import Collection
from datetime import date

import numpy as np
import pandas as pd

from orthofuse.arrays import Array, renumber
from orthofuse.errors import DataError, some
from orthofuse.table.dates import calendar
from orthofuse.table.refusals import ambiguous_dates
from orthofuse.table.table import Table

STAGES = {"pre": 0, "before": 0, "baseline": 0, "post": 1, "after": 1, "endline": 1, "followup": 1, "follow": 1}
STAGE = re.compile(rf"({'|'.join(STAGES)})[-_ ]?(?:up|test|treatment|period|intervention|policy|reform)?")
PERIOD_NAME = re.compile(r"(?<![a-z])(date|day|week|wk|month|quarter|qtr|year|yr|period|wave|time|season)(?![a-z])")
DATE_TEXT = re.compile(r"\d{4}[-/ ]?(\d\d?[-/]|[-/]\d|[QMW]\d)|\d\d?[-/.]\d\d?[-/.]\d\d", re.IGNORECASE)
COUNTED = re.compile(r"(\D*?)(\d{1,9})(\D*)")


def read_periods(table: Table, name: object) -> pd.Series:
    """An ordered category, whose levels are the periods as written."""
    index, codes, labels, rank = _ranked(table, name)
    rank = renumber(rank)
    levels = [labels[k].removesuffix(" 00:00:00") for k in np.unique(rank, return_index=True)[1]]
    table.read_as[name] = f"period ({some(levels)})"
    return pd.Series(pd.Categorical.from_codes(np.append(rank, -1)[codes], levels, ordered=True), index)


def period_values(table: Table, name: object) -> pd.Series:
    """Each row's period as a date or a number, by which the distance between periods can be told."""
    index, codes, _, rank = _ranked(table, name)
    return pd.Series(rank).reindex(codes).set_axis(index)


def _ranked(table: Table, name: object) -> tuple[pd.Index, Array, list[str], Array]:
    """The rows, each one's code, the labels of those codes, and something to sort them by."""
    written = table.category(name)
    codes, labels = pd.factorize(written)
    labels, first = [str(label) for label in labels], np.unique(codes, return_index=True)[1][int(codes.min() < 0) :]
    stored = table.stored_order(name)
    stored = None if stored is None else stored[first]
    # Stata's encode and pandas' ordered=True sort alphabetically by default, which puts "post" before "pre".
    spellings = labels, [label.lower() for label in labels]
    deliberate = stored is not None and not any(_agree(stored, np.array(words)) for words in spellings)
    rank = stored if deliberate else _by_meaning(table, name, labels, first)
    if (rank := stored if rank is None else rank) is None:
        raise DataError(
            f"The order of the periods in '{name}' is unclear ({some(labels)}). Use numbers or full dates, or give "
            f'the time as a formula that is true in the later period, such as "`{name}` == {labels[-1]!r}".'
        )
    return written.index, codes, labels, rank


def named_like_a_period(name: object) -> bool:
    return bool(PERIOD_NAME.search(re.sub("(?<=[a-z])(?=[A-Z])", " ", str(name)).lower()))


def unused_periods(table: Table, used: Collection[object]) -> pd.DataFrame:
    """Codes for each other column that holds dates, or is named like a period, and whose values recur."""
    found, frame = {}, table.cells.frame
    for name in frame.columns[~frame.columns.duplicated(keep=False)]:
        cells = frame[name]
        first = cells.iloc[cells.notna().argmax()] if len(cells) else None
        dated = isinstance(first, date | pd.Period) or (isinstance(first, str) and DATE_TEXT.match(first))
        if name not in used and (dated or named_like_a_period(name)) and pd.api.types.is_hashable(first):
            codes, periods = pd.factorize(cells)
            if 3 <= len(periods) <= len(cells) / 2:  # a row without a period shares nothing
                found[str(name)] = np.where(codes < 0, len(periods) + np.cumsum(codes < 0), codes)
    return pd.DataFrame(found, frame.index)


def _agree(one: Array, other: Array) -> bool:
    return np.array_equal(renumber(one), renumber(other))


def _by_meaning(table: Table, name: object, labels: list[str], first: Array) -> Array | None:
    """Something to sort the labels by. `first` holds the row at which each first appears."""
    lower = [label.lower().strip() for label in labels]
    if len(labels) < 2:
        return np.zeros(len(labels))
    if all(stages := [STAGE.fullmatch(word) for word in lower]):
        return np.array([STAGES[stage[1]] for stage in stages if stage])
    if readings := table.date_readings(name, eager=True):
        if not all(_agree(readings[0].start[first], other.start[first]) for other in readings):
            raise ambiguous_dates(table.cells, name, readings)
        return readings[0].start[first]
    if not table.has_labels(name) and not (numbers := table.parse(name)).stray.any():
        return None if _could_be_other_dates(lower, numbers.values[first]) else numbers.values[first]
    years = [re.findall(r"(?<!\d)(?:19|20)\d\d(?!\d)", word) for word in lower]
    if all(len(found) == 1 for found in years) and len({found[0] for found in years}) == len(labels):
        return np.array([int(found[0]) for found in years])  # Fall 2019, Spring 2020
    counted = [found for word in lower if (found := COUNTED.fullmatch(word))]
    frames = {(found[1].strip(), re.sub("^(st|nd|rd|th)", "", found[3])) for found in counted}
    if len(counted) < len(labels) or len(frames) > 1:
        return None
    # Q4 may come before Q1, "t-2" comes before "t-1" though "wave-2" does not, and so does "2 years ago".
    words = " ".join(frames.pop())
    if re.search(r"^(q|qtr|quarter)\b|quarter|^t? ?[-−]|\b(ago|before|prior|earlier|pre|lag|minus|bce?)\b", words):
        return None
    return np.array([int(found[2]) for found in counted])


def _could_be_other_dates(words: list[str], numbers: Array) -> bool:
    """Whether the numbers also read as dates in another order: 2019.9 and 2019.10, 11.20 and 03.21, or 112019."""
    if all(re.fullmatch(r"(0?[1-9]|1[0-2])\.[0-3]\d?", word) for word in words) and (numbers % 1).all():
        return not _agree(numbers, (numbers % 1 * 100).round() * 12 + numbers // 1)
    if all(re.fullmatch(r"(19|20)\d\d\.(0?[1-9]|1[0-2])", word) for word in words):
        return not _agree(numbers, np.array([100 * int(word[:4]) + int(word[5:]) for word in words]))
    if not all(re.fullmatch(r"\d{1,4}(199|20[0-4])\d", word) for word in words):
        return False
    head, year = np.divmod(numbers.astype(int), 10_000)
    rivals = calendar(year, head, 1), calendar(year, head % 100, head // 100), calendar(year, head // 100, head % 100)
    return any(not np.isnat(rival).any() and not _agree(numbers, rival) for rival in rivals)
