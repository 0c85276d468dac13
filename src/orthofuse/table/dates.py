"""Dates from text, and from numbers that spell them. Clock times are taken as written, whatever their zone."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from orthofuse.arrays import Array
from orthofuse.table.cells import MISSING
from orthofuse.table.spellings import Fields, fields_of

MOMENT = "datetime64[us]"
NEVER = np.datetime64("NaT", "us")
ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
SAMPLE = 300  # different values
LATEST_SHORT_YEAR = 2049
CLOCK = (
    r"^(?P<day>.*?)(?:(?:[t:_]|,? +(?:at )?)(?P<clock>\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)?)"
    r" ?(?:z|[a-z]{3,4})? ?(?:[-+]\d\d(?::?\d\d)?)?)?$"
)


@dataclass(frozen=True)
class Dates:
    """One reading of some words: when each begins and ends, with NaT for a word that is no date."""

    start: Array
    end: Array
    order: str | None = None  # of day, month and year, where the spelling leaves that open
    from_numbers: bool = False


def could_be_dates(words: pd.Series) -> bool:
    """Whether most of a column's different values are dates."""
    sample = words.iloc[:: 1 + len(words) // SAMPLE]
    return bool(sample.str.contains(r"\d\d").any() and np.isnat(read_dates(sample, None)[0].start).mean() <= 0.5)


def iso_dates(column: pd.Series) -> Array | None:
    """The usual case, which Arrow reads far faster: text that is all ISO dates or missing."""
    top = column.head(SAMPLE)
    if top.str.match(r"\d{4}-\d\d-\d\d").any():
        with suppress(pa.ArrowInvalid):
            cells = pa.array(column.mask(column.isin(MISSING)))
            return pc.cast(cells, pa.timestamp("us")).to_numpy(zero_copy_only=False)
    return None


SERIALS = 20_000, 60_000  # a spreadsheet's counts of days, from 1954 to 2064


def read_dates(words: pd.Series, order: str | None) -> list[Dates]:
    """The readings that fit the most words. There are several only where they differ and nothing tells them apart."""
    split = pc.extract_regex(pa.array(words.str.lower().str.replace(r"\s+", " ", regex=True)), CLOCK)
    (day, days), (clock, clocks) = (pd.factorize(pd.Series(pc.struct_field(split, k), dtype="str")) for k in (0, 1))
    since_midnight = np.array([_clock(text) for text in clocks], "timedelta64[us]")[clock]
    timed = np.array([bool(text) for text in clocks])[clock]
    fields = pd.DataFrame(_years_running(list(days)) or map(fields_of, days), columns=list(Fields._fields))
    readings = []
    for reading in _readings(fields, order):
        start = reading.start[day] + since_midnight
        end = np.where(timed, start + np.timedelta64(1, "us"), reading.end[day])
        readings.append(Dates(start, end, reading.order))
    return readings


def half_converted(column: pd.Series) -> bool:
    """Whether a spreadsheet seems to have read day and month the wrong way round, and left as text what did not fit."""
    typed = [cell for cell in column.dropna().unique() if isinstance(cell, date)] if column.dtype == object else []
    return len(typed) >= 3 and all(cell.day <= 12 for cell in typed) and any(cell.day != cell.month for cell in typed)


def _clock(text: str) -> np.timedelta64:
    hour, minute, second = (*map(float, re.findall(r"[\d.]+", text.replace(",", "."))), 0, 0, 0)[:3]
    if hour > 24 or minute >= 60 or second >= 61:
        return np.timedelta64("NaT", "us")
    if text.endswith("m"):
        hour = hour % 12 + 12 * text.endswith("pm")
    return np.timedelta64(round(1e6 * (3600 * hour + 60 * minute + second)), "us")


def _years_running(words: list[str]) -> list[Fields]:
    """School and fiscal years, if that is what every word is: 2011-12 is then not a December."""
    spans = [re.fullmatch(r"((?:19|20)\d\d)[-/–](?:19|20)?(\d\d)", word) for word in words]
    years = [int(span[1]) for span in spans if span and (int(span[1]) + 1) % 100 == int(span[2])]
    running = len(years) == len(words) and (len(years) > 1 or any(year % 100 > 11 for year in years))
    return [Fields(year, 1, 1, 12) for year in years] if running else []


def _readings(fields: pd.DataFrame, order: str | None) -> list[Dates]:
    if not fields["open"].any():
        return [_reading(fields, None)]
    if order:
        return [_reading(fields, order)]
    readings = [_reading(fields, each) for each in ORDERS]
    misfits = [np.isnat(reading.start).sum() for reading in readings]
    best = [reading for reading, count in zip(readings, misfits, strict=True) if count == min(misfits)]
    # Any 15/11/19 could be year first. That is a rival only if it does not scatter the dates over more years.
    if len(best) > 1 and best[-1].order == "ymd" and _extent(best[-1]) > min(map(_extent, best[:-1])):
        best.pop()
    return [one for k, one in enumerate(best) if not any(np.array_equal(one.start, b.start, True) for b in best[:k])]


def _extent(dates: Dates) -> int:
    known = dates.start[~np.isnat(dates.start)].astype(np.int64)
    return int(np.ptp(known)) if len(known) else 0


def _reading(fields: pd.DataFrame, order: str | None) -> Dates:
    year, month, day, months, days = (fields[name].to_numpy(int) for name in Fields._fields[:5])
    short, is_open = fields["short_year"].to_numpy(bool), fields["open"].to_numpy(bool)
    if order == "mdy":
        month, day = np.where(is_open, day, month), np.where(is_open, month, day)
    elif order == "ymd":
        year, day = np.where(is_open, day, year), np.where(is_open, year, day)
    if short.any():
        year = np.where(short, _with_century(year, np.unique(year[short])), year)
    start = calendar(year, month, day)
    end = np.where(
        months > 0, (start.astype("datetime64[M]") + months).astype(MOMENT), start + days.astype("timedelta64[D]")
    )
    return Dates(start, end, order)


def _with_century(year: Array, seen: Array) -> Array:
    """Two-digit years form one run, which begins after their widest gap: 55 to 05 is 1955 to 2005."""
    first = seen[np.argmax(np.diff(seen, prepend=seen[-1] - 100))]
    run = first + (year - first) % 100
    return run + (2000 if 2000 + first + ((seen - first) % 100).max() <= LATEST_SHORT_YEAR else 1900)


def calendar(year: Array, month: Array, day: Array | int) -> Array:
    """NaT where there is no such day."""
    first = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    found = first.astype("datetime64[D]") + (day - 1)
    real = (year > 0) & (month >= 1) & (month <= 12) & (found.astype("datetime64[M]") == first)
    return np.where(real, found.astype(MOMENT), NEVER)


def dates_in_numbers(values: Array, eager: bool) -> Array | None:
    """The dates, if every number reads as 20200331, as 202003 or as 3.2020.

    Unless a date is expected (`eager`), there must be enough different values to rule out chance. Only then may they
    be a spreadsheet's serial numbers.
    """
    if eager and (serial := _is_serial(values)).any() and (serial | np.isnan(values)).all():
        return _from_serials(values)
    for part in (values[:50], values):  # nearly every column of true numbers fails on its first few
        if ((part < 1) | ((part >= 13) & (part < 190_000)) | (part > 21_000_000)).any():
            return None
        seen = np.unique(part[~np.isnan(part)])
        if all(np.isnat(reading).any() for reading in _spelt_by(seen)):
            return None
    for reading, fewest in zip(_spelt_by(seen), (3, 6, 3), strict=True):
        if len(seen) and not np.isnat(reading).any():
            month = reading.astype("datetime64[M]").astype(int)
            # 1.1987 and 1.2011 are exchange rates, and 1.2, 2.2 and 3.2 are not months of the year 2000.
            varied = seen[0] > 13 or (len(np.unique(month % 12)) >= 3 and (month // 12 % 10).any())
            if eager or (len(seen) >= fewest and varied):
                return np.append(reading, NEVER)[np.searchsorted(seen, values)]
    return None


def _is_serial(values: Array) -> Array:
    return (values >= SERIALS[0]) & (values < SERIALS[1])


def _from_serials(values: Array) -> Array:
    return np.datetime64("1899-12-30", "us") + (values * 86_400).round().astype("timedelta64[s]")


def with_serials_spelt(words: pd.Series) -> pd.Series:
    """Where a spreadsheet left only some of a column's dates as serial numbers, those are written out."""
    plain = words.str.fullmatch(r"[2-5]\d{4}(?:\.\d+)?").fillna(False).to_numpy(bool)
    if not plain.any() or not len(others := words[~plain].dropna()) or not others.str.contains(r"\d{4}-|/").all():
        return words
    words = words.copy()
    words[plain] = pd.DatetimeIndex(_from_serials(words[plain].to_numpy(float))).astype(str)
    return words


def _spelt_by(numbers: Array) -> list[Array]:
    whole, scaled = numbers.astype(int), (numbers * 1e4).round().astype(int)
    is_whole, four_places = whole == numbers, np.abs(numbers * 1e4 - scaled) < 0.01
    parts = [
        (is_whole, whole // 10_000, whole // 100 % 100, whole % 100),
        (is_whole, whole // 100, whole % 100, np.ones_like(whole)),
        (four_places, scaled % 10_000, np.minimum(whole, 13), np.ones_like(whole)),
    ]
    return [calendar(np.where(fit & (year >= 1900) & (year < 2100), year, 0), *rest) for fit, year, *rest in parts]
