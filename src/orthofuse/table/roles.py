"""Which column plays which part, and how each role's column is read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable

from orthofuse.arrays import Array
from orthofuse.errors import DataError, SettingsError, some
from orthofuse.table.cells import matches
from orthofuse.table.formulas import LOOKS_BACK, Formula, read, resolve
from orthofuse.table.lags import Lags, in_steps
from orthofuse.table.periods import period_values, read_periods
from orthofuse.table.table import Table

IDS = ("task", "unit", "groups", "strata", "folds", "nest")
MAY_BE_LEVELS = ("instrument", "mediator")
WHOLE_TABLE = "whole table"  # the task's column where none is named


def as_list(names: Any) -> list[Any]:
    if names is None:
        return []
    return list(names) if pd.api.types.is_list_like(names) else [names]


@dataclass(frozen=True)
class Roles:
    task: Any
    outcome: Any
    treatment: list[Any]
    covariates: Sequence[Any] | Mapping[Any, Sequence[Any]] | str
    instrument: Sequence[Any] = ()
    pre_outcome: Any = None
    weights: Any = None
    groups: Any = None  # one column, or two
    strata: Any = None  # a survey's, within which any groups are numbered
    nest: Sequence[Any] = ()  # the larger places in which tasks lie
    folds: Any = None
    time: Any = None  # of a series
    panel: Sequence[Any] = ()  # the unit and the time of a long panel, which the model reshapes
    adopted: Any = None  # in such a panel, each unit's first period of treatment
    replicates: Sequence[Any] = ()  # a survey's replicate weights
    replicate_scale: Any = None
    extra: Mapping[str, list[Any]] = field(default_factory=dict)  # columns of numbers, by a role of the model's own

    def by_role(self) -> dict[str, list[Any]]:
        """The columns or formulas of each role that is filled, but for the covariates."""
        order = "task", "outcome", "pre_outcome", "unit", "time", "weights", "strata", "folds", "treatment"
        found = {
            role: as_list(getattr(self, role, None)) for role in (*order, "instrument", "groups", "nest", "adopted")
        }
        found |= {role: [name] for role, name in zip(("unit", "time"), self.panel, strict=False)}
        found |= {**self.extra, "replicate_weights": list(self.replicates)}
        return {role: names for role, names in found.items() if names}

    def numbers(self) -> list[Any]:
        extra = [name for names in (self.replicates, *self.extra.values()) for name in names]
        return [self.outcome, *self.instrument, *as_list(self.pre_outcome), *as_list(self.weights), *extra]

    def labels(self) -> list[Any]:
        """The columns that are labels even as covariates, whatever they hold."""
        return [*as_list(self.groups), *self.panel[:1], *as_list(self.strata)]

    def required(self) -> list[Any]:
        """The columns in which every row needs a value."""
        labels = [*as_list(self.groups), *as_list(self.strata), *as_list(self.folds), *as_list(self.time), *self.nest]
        return list(dict.fromkeys([self.task, *self.numbers(), *self.treatment, *labels]))

    def all_covariates(self, columns: Sequence[Any]) -> list[Any]:
        if isinstance(self.covariates, Mapping):
            return list(dict.fromkeys(name for names in self.covariates.values() for name in as_list(names)))
        if isinstance(self.covariates, str) and self.covariates == "rest":
            required = self.required()
            return [name for name in columns if name not in required]
        if not pd.api.types.is_list_like(self.covariates) or not all(map(is_hashable, listed := [*self.covariates])):
            raise SettingsError(
                f"covariates must be a list (which may be empty), a dict of lists by task, or 'rest': "
                f"got {self.covariates!r}."
            )
        return list(dict.fromkeys(listed))


def read_roles(
    table: Table, roles: Mapping[str, Sequence[Any]], uses_arms: bool, remedy: str = "", codes: Sequence[str] = ()
) -> pd.DataFrame:
    """A column for each name or formula. The time is a category until `ordered` has ranked it.

    `codes` are patterns for the columns whose numbers stand for categories.
    """

    def numbers_or_levels(table: Table, name: Any) -> pd.Series:
        return table.category(name) if matches(name, codes) else table.numbers_or_levels(name)

    if WHOLE_TABLE in roles["task"] and WHOLE_TABLE not in table.cells.frame:
        table.cells.frame[WHOLE_TABLE] = pd.Series("all", table.cells.frame.index, "category")
    time, adopted = (next(iter(roles.get(role, ())), None) for role in ("time", "adopted"))
    keys = [text for role in ("task", "unit", "groups") for text in roles.get(role, ())]
    if looking := [text for text in (time, *keys) if isinstance(text, str) and looks_back(table, text)]:
        raise SettingsError(f"{looking[0]!r} sets the order of the rows, so it cannot use lag or diff.")
    people = {text for role in ("unit", "groups") for text in roles.get(role, ())} - set(roles.get("task", ()))
    table.private |= set(map(table.cells.find, people))
    table.lags = Lags(time, partial(_places, table, time), [partial(read, table, key, Table.ids) for key in keys])
    readers: dict[str, Callable[[Table, Any], pd.Series]] = dict.fromkeys(IDS, Table.ids)
    readers |= dict.fromkeys(MAY_BE_LEVELS, numbers_or_levels)
    readers["time"] = Table.category
    readers["treatment"] = Table.arms if uses_arms else partial(Table.numbers, hint=" For arms, use the model 'ate'.")
    columns: dict[Any, pd.Series] = {}
    for role, texts in roles.items():
        for text in texts:
            if text == adopted:
                columns[text] = _since_adoption(table, time, adopted)
            elif role == "treatment" and adopted is not None:
                columns[text] = read(table, text, Table.numbers, remedy) * _since_adoption(table, time, adopted)
            elif text not in columns or role not in IDS:  # numbers can serve as ids, but not the reverse
                columns[text] = read(table, text, readers.get(role, Table.numbers), remedy)
    return pd.DataFrame(columns, copy=False)


def _since_adoption(table: Table, time: Any, adopted: Any) -> pd.Series:
    """1 from the period in `adopted` on. A blank there stands for never, and so does a 0 before all the periods."""
    now, first = (read(table, name, Table.column) for name in (time, adopted))
    if now.dtype.kind not in "fM" or now.dtype.kind != first.dtype.kind:  # they are matched by their names
        now, labels = read(table, time, period_values), read(table, time, Table.category).astype("str")
        named = read(table, adopted, Table.category).astype("str")
        first = named.map(now.groupby(labels).first())
        if (unknown := named[first.isna() & named.notna()]).size:
            raise DataError(
                f"'{adopted}' holds {some(unknown.unique(), 3)}, which is no period of '{time}'. Write it as the "
                "periods are written, and leave it blank for those that never adopt."
            )
    elif now.dtype.kind == "f" and now.min() > 0:
        first = first.mask(first == 0)
    return 1.0 * (now >= first)


def looks_back(table: Table, text: Any) -> bool:
    return isinstance(text, str) and bool(LOOKS_BACK.search(text)) and table.cells.find(text) is None


def _places(table: Table, time: Any) -> Array:
    codes, periods = pd.factorize(read(table, time, period_values), sort=True)
    return np.append(in_steps(periods.to_numpy()), np.nan)[codes]


def ordered(table: Table, time: Any, rows: Array) -> pd.Series:
    """The periods. Other rows may settle day and month, but an odd period among them is no reason to stop."""
    try:
        return read(table, time, read_periods)
    except DataError:
        if rows.all() or not rows.any():
            raise
    used = table.with_frame(table.cells.frame[rows])
    periods = read(used, time, read_periods).reindex(table.cells.frame.index)
    table.read_as |= used.read_as
    return periods


def refuse_effects(table: Table, covariates: Sequence[Any], effects: Sequence[Any]) -> None:
    """`effects` are the outcome, the treatments and the instruments."""

    def identity(text: Any) -> Any:
        return found.text if isinstance(found := resolve(table, text), Formula) else found

    taken = [identity(text) for text in effects]
    for name in map(identity, covariates):
        if name in taken:
            shown = f"'{name}'" if table.cells.in_file else name
            raise SettingsError(f"{shown} cannot be a covariate too. Remove it from the covariates.")


def left_out_note(name: Any, reason: str) -> str:
    return f"Column '{name}' is not adjusted for: {reason}."
