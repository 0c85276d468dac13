"""Resolves the study's roles against a table, and decides which columns may be predictors."""

from collections.abc import Callable, Container
from contextlib import suppress

import pandas as pd

from orthofuse.errors import DataError, SettingsError, suggestion
from orthofuse.machinery.schema import Params
from orthofuse.models.catalogue import Role, model_keys
from orthofuse.recipes import recipe_of
from orthofuse.table import formulas
from orthofuse.table.cells import as_text, matches
from orthofuse.table.roles import refuse_effects
from orthofuse.table.table import Table


def roles_of(params: Params, columns: Container[str] = ()) -> dict[str, list[str]]:
    """The column or formula in each role that is filled."""
    study = params.study
    if study.estimate and study.std_error:
        return {"task": [study.task], "estimate": [study.estimate], "std_error": [study.std_error]}
    single = {role: getattr(study, role) for role in ("pre_outcome", "unit", "time", "weights", "strata")}
    single = {"task": study.task, "outcome": study.outcome, **single, "folds": params.nuisance.fold_column}
    several = {"treatment": study.treatment, "instrument": study.instrument, "groups": study.group_columns(columns)}
    for role, given in study.given().items():
        if isinstance(kind := model_keys()[role], Role) and role not in single | several:
            several[role] = kind.columns(given)
    return {role: [text] for role, text in single.items() if text} | {r: texts for r, texts in several.items() if texts}


def likely_names(params: Params) -> set[str]:
    """The columns that the roles and the formulas seem to name."""
    study = params.study
    names = {text for texts in roles_of(params).values() for text in texts} | set(study.categorical)
    names |= {name for name in (study.id, study.groups) if isinstance(name, str)}
    listed = [] if isinstance(study.covariates, str) else study.covariates
    for text in [*names, params.data.filter or "", *(text for text in listed if not text.isidentifier())]:
        with suppress(SettingsError):
            names |= set(formulas.Formula(text).names)
    return names


class Columns:
    def __init__(self, table: Table, params: Params) -> None:
        self.table, self.params, self.names = table, params, list(table.cells.frame.columns)
        self.recipe = recipe_of(params)
        self.remedy = self.recipe.remedy
        lists = {f"study.{key}": getattr(params.study, key) for key in ("categorical", "exclude", "allow")}
        for key, patterns in (lists | {"data.missing": table.conventions.missing}).items():
            for pattern in patterns:
                if not any(matches(name, [pattern]) for name in self.names):
                    hint = suggestion(pattern, self.names)
                    raise DataError(f"{key} names '{pattern}', which matches no column of {table.cells.name}.{hint}")
        study = params.study
        for name in [study.outcome, study.weights, *([] if study.uses_arms else study.treatment)]:
            if name in study.categorical and not study.estimate:
                raise SettingsError(
                    f"study.categorical names '{name}', whose role needs numbers. Leave it out; for a treatment that "
                    "is a set of arms, use the model 'ate'."
                )

    def sources(self, text: str) -> list[str]:
        return formulas.sources(self.table, text, self.remedy)

    def read(self, text: str, reader: Callable[[Table, str], pd.Series] = Table.numbers) -> pd.Series:
        return formulas.read(self.table, text, reader, self.remedy)

    def predictors(self, roles: dict[str, list[str]]) -> tuple[list[str], dict[str, tuple[str, str]]]:
        """The candidates, and the status and reason of every other column."""
        study, cells = self.params.study, self.table.cells
        others = {
            name: ("role", f"gives the {role.replace('_', ' ')}")
            for role, texts in reversed((roles | {"id": [study.id] if study.id else []}).items())
            for text in texts
            for name in self.sources(text)
        }
        rules = self.recipe.barred() | {"listed in study.exclude": study.exclude}
        barred = {
            name: reason
            for reason, patterns in reversed(rules.items())
            for name in self.names
            if matches(name, patterns) and not matches(name, study.allow)
        }
        others = {name: ("excluded", reason) for name, reason in barred.items()} | others
        if study.covariates == "rest" and not study.estimate:
            others |= dict.fromkeys(cells.unnamed, ("excluded", "has no name"))
            return [name for name in self.names if name not in others], others
        listed = [] if isinstance(study.covariates, str) or study.estimate else study.covariates
        chosen = list(dict.fromkeys(cells.find(text.strip("`")) or text for text in listed))
        effects = [text for role in ("outcome", "treatment", "instrument") for text in roles.get(role, [])]
        refuse_effects(self.table, chosen, effects)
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
        study = self.params.study
        reader = Table.category if matches(text, study.categorical) else Table.column
        ids = [
            self.table.cells.find(name) for name in (*study.group_columns(self.names), study.unit, study.strata) if name
        ]
        column = self.read(text, Table.labels if text in ids else reader)
        if text in self.names:
            column = self.recipe.recode(text, column)
        if isinstance(column.dtype, pd.CategoricalDtype):
            self.table.read_as[text] = "category"
            # Parquet keeps a category's type only if its levels are text.
            return column if column.cat.categories.dtype == "str" else column.cat.rename_categories(as_text)
        self.table.read_as.setdefault(text, "number")
        return column
