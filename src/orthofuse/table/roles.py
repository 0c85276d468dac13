"""How each role's column is read. The library and the stage `ingest` both read them here."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import Array
from orthofuse.errors import DataError, SettingsError
from orthofuse.table.cells import matches
from orthofuse.table.formulas import LOOKS_BACK, Formula, read, resolve
from orthofuse.table.lags import Lags, in_steps
from orthofuse.table.periods import period_values, read_periods
from orthofuse.table.table import Table

IDS = ("task", "unit", "groups", "strata", "folds")
MAY_BE_LEVELS = ("instrument", "mediator")


def read_roles(
    table: Table, roles: Mapping[str, Sequence[Any]], uses_arms: bool, remedy: str = "", codes: Sequence[str] = ()
) -> pd.DataFrame:
    """A column for each name or formula. The time is a category until `ordered` has ranked it.

    `codes` are patterns for the columns whose numbers stand for categories.
    """

    def numbers_or_levels(table: Table, name: Any) -> pd.Series:
        return table.category(name) if matches(name, codes) else table.numbers_or_levels(name)

    time = next(iter(roles.get("time", ())), None)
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
            if text not in columns or role not in IDS:  # numbers can serve as ids, but not the reverse
                columns[text] = read(table, text, readers.get(role, Table.numbers), remedy)
    return pd.DataFrame(columns, copy=False)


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
