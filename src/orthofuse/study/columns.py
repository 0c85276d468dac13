"""Resolves the study's roles against a table, and decides which columns may be predictors."""

from collections.abc import Callable
from dataclasses import dataclass, field

import pandas as pd

from orthofuse.errors import DataError, SettingsError, suggestion
from orthofuse.table import formulas
from orthofuse.table.cells import as_text, matches
from orthofuse.table.roles import refuse_effects
from orthofuse.table.table import Table


@dataclass(frozen=True)
class Selection:
    """How a source's rows and columns are narrowed to a study's. The lists hold names or patterns."""

    covariates: list[str] | None  # None for all the rest
    filter: str | None
    id: str | None
    categorical: list[str]
    exclude: list[str]
    allow: list[str]
    leak_r2: float
    row_rule: str | None = None  # a formula that usable rows satisfy
    barred: dict[str, list[str]] = field(default_factory=dict)  # what never reaches a learner, by reason
    secrets: tuple[str, ...] = ()  # besides the outcome and the treatments, what no predictor may give away
    removes_leaks: bool = False  # rather than letting validation stop the run
    recode: Callable[[str, pd.Series], pd.Series] | None = None
    remedy: str = ""  # added to the error for a column that is not there


class Columns:
    def __init__(self, table: Table, roles: dict[str, list[str]], uses_arms: bool, selection: Selection) -> None:
        self.table, self.roles, self.uses_arms, self.selection = table, roles, uses_arms, selection
        self.names, self.remedy = list(table.cells.frame.columns), selection.remedy
        lists = {f"study.{key}": getattr(selection, key) for key in ("categorical", "exclude", "allow")}
        for key, patterns in (lists | {"data.missing": table.conventions.missing}).items():
            for pattern in patterns:
                if not any(matches(name, [pattern]) for name in self.names):
                    hint = suggestion(pattern, self.names)
                    raise DataError(f"{key} names '{pattern}', which matches no column of {table.cells.name}.{hint}")
        for name in self.in_roles("outcome", "weights", *["treatment"] * (not uses_arms)):
            if name in selection.categorical:
                raise SettingsError(
                    f"study.categorical names '{name}', whose role needs numbers. Leave it out; for a treatment that "
                    "is a set of arms, use the model 'ate'."
                )

    def in_roles(self, *roles: str) -> list[str]:
        return [text for role in roles for text in self.roles.get(role, [])]

    def sources(self, text: str) -> list[str]:
        return formulas.sources(self.table, text, self.remedy)

    def read(self, text: str, reader: Callable[[Table, str], pd.Series] = Table.numbers) -> pd.Series:
        return formulas.read(self.table, text, reader, self.remedy)

    def predictors(self) -> tuple[list[str], dict[str, tuple[str, str]]]:
        """The candidates, and the status and reason of every other column."""
        selection, cells = self.selection, self.table.cells
        others = {
            name: ("role", f"gives the {role.replace('_', ' ')}")
            for role, texts in reversed((self.roles | {"id": [selection.id] if selection.id else []}).items())
            for text in texts
            for name in self.sources(text)
        }
        rules = selection.barred | {"listed in study.exclude": selection.exclude}
        barred = {
            name: reason
            for reason, patterns in reversed(rules.items())
            for name in self.names
            if matches(name, patterns) and not matches(name, selection.allow)
        }
        others = {name: ("excluded", reason) for name, reason in barred.items()} | others
        if selection.covariates is None:
            others |= dict.fromkeys(cells.unnamed, ("excluded", "has no name"))
            return [name for name in self.names if name not in others], others
        chosen = list(dict.fromkeys(cells.find(text.strip("`")) or text for text in selection.covariates))
        refuse_effects(self.table, chosen, self.in_roles("outcome", "treatment", "instrument"))
        for text in chosen:
            for name in self.sources(text):
                if name in barred:
                    raise SettingsError(
                        f"Covariate '{name}' is excluded ({barred[name]}). Drop it, or list it in study.allow."
                    )
                others.setdefault(name, ("role", f"gives the covariate {text}"))
        others = dict.fromkeys(self.names, ("excluded", "not among the covariates")) | others
        return chosen, {name: entry for name, entry in others.items() if name not in chosen}

    def predictor(self, text: str) -> pd.Series:
        self.table.read_as.pop(text, None)  # a role or the filter may have read it in another way
        reader = Table.category if matches(text, self.selection.categorical) else Table.column
        ids = list(map(self.table.cells.find, self.in_roles("groups", "unit", "strata")))
        column = self.read(text, Table.labels if text in ids else reader)
        if self.selection.recode and text in self.names:
            column = self.selection.recode(text, column)
        if isinstance(column.dtype, pd.CategoricalDtype):
            self.table.read_as[text] = "category"
            # Parquet keeps a category's type only if its levels are text.
            return column if column.cat.categories.dtype == "str" else column.cat.rename_categories(as_text)
        self.table.read_as.setdefault(text, "number")
        return column
