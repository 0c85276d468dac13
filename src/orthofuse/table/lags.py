"""Finds each row's earlier self, for `lag` and `diff` in formulas."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import Array
from orthofuse.errors import DataError, SettingsError

NEXT_PERIOD = 1.5  # times the shortest step, which takes in months of any length


def in_steps(periods: Array) -> Array:
    """The place of each of the rising numbers or dates on their regular grid, from 0. A gap keeps its places."""
    if len(periods) < 2:
        return np.zeros(len(periods), dtype=int)
    gaps = np.diff(periods) / np.diff(periods).min()
    if periods.dtype.kind == "M":
        days = periods.astype("datetime64[D]")
        if np.diff(days).min() == np.timedelta64(1, "D") and np.is_busday(days).all():  # a weekend is no gap
            gaps = np.busday_count(days[:-1], days[1:])
    return np.append(0, np.cumsum(np.round(gaps / gaps[gaps < NEXT_PERIOD].mean()))).astype(int)


class Lags:
    """`places` gives each row's period in steps, or NaN. `keys` give the task, then what may be a unit within it."""

    def __init__(self, time: Any, places: Callable[[], Array], keys: Sequence[Callable[[], pd.Series]]) -> None:
        self._time, self._places, self._keys = time, places, keys

    @cached_property
    def _rows(self) -> pd.Series:
        """The position of each row that has a series and a period, by those two."""
        if self._time is None:
            raise SettingsError("lag and diff need the periods. Name their column as the time (time=, or --time).")
        place, task = self._places(), self._keys[0]()
        for unit in (key() for key in self._keys):
            known = np.flatnonzero(~np.isnan(place) & task.notna() & unit.notna())
            series = pd.factorize(task)[0] * len(task) + pd.factorize(unit)[0]
            if (index := pd.MultiIndex.from_arrays([series[known], place[known]])).is_unique:
                return pd.Series(known, index)
        raise DataError(
            f"lag and diff need one row for each period of '{self._time}', and task "
            f"{task.iloc[known[index.duplicated()][0]]} has several. Name the column that tells its series apart as "
            "groups, or remove the repeated rows."
        )

    def earlier(self, values: pd.Series, steps: int) -> pd.Series:
        series, place = (self._rows.index.get_level_values(k) for k in range(2))
        found = self._rows.index.get_indexer(pd.MultiIndex.from_arrays([series, place - steps]))
        rows, before = self._rows.to_numpy(), np.full(len(values), np.nan)
        before[rows[found >= 0]] = values.to_numpy(float)[rows[found[found >= 0]]]
        return pd.Series(before, values.index)
