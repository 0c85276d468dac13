"""Resolves the study's roles against a table, and decides which columns may be predictors."""

from contextlib import suppress
from fnmatch import fnmatchcase

import pandas as pd

from orthofuse.data import recs
from orthofuse.data.formulas import Formula
from orthofuse.data.tables import Table
from orthofuse.data.values import Values
from orthofuse.errors import DataError, SettingsError, suggestion
from orthofuse.stages.schema import Params


def matches(name: str, patterns: list[str]) -> bool:
    return any(name.lower() == pattern.lower() or fnmatchcase(name.lower(), pattern.lower()) for pattern in patterns)


def roles_of(params: Params) -> dict[str, list[str]]:
    """The column or formula in each role that is filled."""
    study = params.study
    if study.estimate and study.std_error:
        return {"task": [study.task], "estimate": [study.estimate], "std_error": [study.std_error]}
    single = {role: getattr(study, role) for role in ("pre_outcome", "unit", "time", "weights", "groups")}
    single = {"task": study.task, "outcome": study.outcome, **single, "folds": params.nuisance.fold_column}
    several = {"treatment": study.treatment, "instrument": study.instrument}
    return {role: [text] for role, text in single.items() if text} | {r: texts for r, texts in several.items() if texts}


def likely_names(params: Params) -> set[str]:
    names = {text for texts in roles_of(params).values() for text in texts}
    for text in list(names):
        with suppress(SettingsError):
            names |= set(Formula(text).names)
    return names


class Columns:
    def __init__(self, table: Table, params: Params) -> None:
        self.table, self.params, self.values = table, params, Values(table, params.data.decimal)
        self.is_recs = params.study.recipe == "recs"
        self._remedy = " If this is not the RECS survey, set study.recipe to table." if self.is_recs else ""
        for key in ("categorical", "exclude", "allow"):
            for pattern in getattr(params.study, key):
                if not any(matches(name, [pattern]) for name in table.frame.columns):
                    hint = suggestion(pattern, table.frame.columns)
                    raise DataError(f"study.{key} names '{pattern}', which matches no column of {table.name}.{hint}")

    def need(self, name: str) -> str:
        return self.table.need(name, self._remedy)

    def _formula(self, text: str) -> Formula | None:
        """None where the text is a column's name, however odd."""
        if self.table.find(text) or (text.startswith("`") and self.table.find(text[1:-1])):
            return None
        if not any(sign in text for sign in "+-*/(<>=`") and " in " not in text and not text.startswith("not "):
            self.need(text)
        try:
            formula = Formula(text)
        except SettingsError as error:
            raise SettingsError(f"{error}{suggestion(text, self.table.frame.columns)}") from None
        if not all(map(self.table.find, formula.names)) and not any(map(self.table.find, formula.names)):
            self.need(text if suggestion(text, self.table.frame.columns) else formula.names[0])
        return formula

    def sources(self, text: str) -> list[str]:
        formula = self._formula(text)
        return [self.need(name) for name in (formula.names if formula else [text.strip("`")])]

    def read(self, text: str, kind: str, replaced: dict[str, pd.Series] | None = None) -> pd.Series:
        """A column or a formula, as "labels", as "numbers", or as "either" numbers or a category."""

        def numbers(name: str) -> pd.Series:
            name = self.need(name)
            return replaced[name] if replaced and name in replaced else self.values.numbers(name)

        if formula := self._formula(text):
            return formula.evaluate(lambda name: self._comparable(self.need(name)), numbers)
        name = self.need(text.strip("`"))
        if kind != "either":
            return self.values.labels(name) if kind == "labels" else numbers(name)
        if matches(name, self.params.study.categorical):
            return self.values.category(name)
        return self.values.infer(name)

    def _comparable(self, name: str) -> pd.Series:
        if name == self.table.find(self.params.study.task):
            return self.values.labels(name)
        return self.values.labels(name).where(self.values.category(name).notna())

    def predictors(self, roles: dict[str, list[str]]) -> tuple[list[str], dict[str, tuple[str, str]]]:
        """The candidates, and the status and reason of every other column."""
        study = self.params.study
        others = {
            name: ("role", f"gives the {role.replace('_', ' ')}")
            for role, texts in reversed((roles | {"id": [study.id] if study.id else []}).items())
            for text in texts
            for name in self.sources(text)
        }
        rules = (self.params.recs.exclude if self.is_recs else {}) | {"listed in study.exclude": study.exclude}
        barred = {
            name: reason
            for reason, patterns in reversed(rules.items())
            for name in self.table.frame.columns
            if matches(name, patterns) and not matches(name, study.allow)
        }
        others = {name: ("excluded", reason) for name, reason in barred.items()} | others
        if study.covariates == "rest" and not study.estimate:
            others |= dict.fromkeys(self.table.unnamed, ("excluded", "has no name"))
            return [name for name in self.table.frame.columns if name not in others], others
        listed = [] if isinstance(study.covariates, str) or study.estimate else study.covariates
        chosen = list(dict.fromkeys(self.table.find(text.strip("`")) or text for text in listed))
        effects = [t for role in ("outcome", "treatment", "instrument") for t in roles.get(role, [])]
        for text in chosen:
            if text in [self.table.find(effect) or effect for effect in effects]:
                raise SettingsError(f"'{text}' cannot be a covariate too. Remove it from the covariates.")
            for name in self.sources(text):
                if name in barred:
                    raise SettingsError(
                        f"Covariate '{name}' is excluded ({barred[name]}). Drop it, or list it in study.allow."
                    )
                others.setdefault(name, ("role", f"gives the covariate {text}"))
        others = dict.fromkeys(self.table.frame.columns, ("excluded", "not among the covariates")) | others
        return chosen, {name: entry for name, entry in others.items() if name not in chosen}

    def predictor(self, text: str) -> pd.Series:
        column = self.read(text, "either")
        if self.is_recs and text in self.table.frame.columns:
            column = recs.recode(text, column, matches(text, self.params.recs.numeric))
        # Parquet keeps a category's type only if its levels are text.
        return column.cat.rename_categories(str) if isinstance(column.dtype, pd.CategoricalDtype) else column
