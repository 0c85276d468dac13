"""A study's typed columns, with an account of the rows that have been dropped."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from orthofuse.arrays import Array
from orthofuse.errors import DataError, NothingUsable, some
from orthofuse.table.roles import Roles

COMMON, TARGET_WEIGHT = "common", "weight in the target"  # the mix of all the rows; a column of any other mix
TABLE_ROWS = "rows of the table"  # a column of the frame, where a row stands for several, as a panel's unit does


@dataclass(frozen=True)
class TypedRows:
    """A column may be both a role and a covariate, and be read differently as each."""

    roles: Roles
    frame: pd.DataFrame  # a column for each role
    covariates: pd.DataFrame  # on the same rows: numbers, dates and categories
    notes: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)  # notes that are no cause for a warning
    given: pd.DataFrame | None = None  # the covariates in the user's own types, on these rows or more
    unused_periods: pd.DataFrame = field(default_factory=pd.DataFrame)  # codes of periods with no role, likewise
    target: pd.DataFrame | None = None  # a population of the user's choice: some covariates, and any weights
    dropped: dict[str, int] = field(default_factory=dict)  # rows of the table, by reason
    usable: bool = False  # whether they have been reshaped for the model, and their missing values dealt with

    def only(self, rows: Array) -> Self:
        return self if rows.all() else replace(self, frame=self.frame[rows], covariates=self.covariates[rows])

    def count(self, rows: Array) -> int:
        """How many rows of the table these stand for."""
        return int(self.frame[TABLE_ROWS].to_numpy()[rows].sum() if TABLE_ROWS in self.frame else rows.sum())

    def counting(self, reason: str, count: int) -> Self:
        return replace(self, dropped=self.dropped | {reason: self.dropped.get(reason, 0) + count}) if count else self

    def without(self, rows: Array, reason: str) -> Self:
        return self.counting(reason, self.count(rows)).only(~rows)

    def faults(self, more: Sequence[Any] = ()) -> dict[str, Array]:
        """Masks of the rows that lack a sound value in some role, or in `more` columns."""
        frame, roles = self.frame, self.roles
        numbers = {n: frame[n].to_numpy() for n in (*roles.numbers(), *roles.treatment) if frame[n].dtype.kind == "f"}
        faults = {f"missing {name}": frame[name].isna().to_numpy() for name in [*roles.required(), *more]}
        faults |= {f"infinite {name}": np.isinf(values) for name, values in numbers.items()}
        if roles.weights is None:
            return faults
        if (numbers[roles.weights] < 0).any():
            raise DataError(f"Column '{roles.weights}' holds negative weights. Correct them, or leave those rows out.")
        return faults | {"zero weight": numbers[roles.weights] == 0}

    def complete(self, more: Sequence[Any] = ()) -> Self:
        """Without those rows, each of which is counted under its first fault."""
        keep, found = np.ones(len(self.frame), dtype=bool), self
        for reason, fault in self.faults(more).items():
            found, keep = found.counting(reason, self.count(keep & fault)), keep & ~fault
        if not keep.any():
            reasons = some(f"{count:,} {reason}" for reason, count in found.dropped.items()) or "it has no rows"
            message = f"The data has no usable row ({reasons}). Check the columns' roles."
            raise NothingUsable(message, dropped=found.dropped)
        return found.only(keep)
