"""Which column plays which part, and whether that suits the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import pandas as pd
from pandas.api.types import is_hashable

from orthofuse.errors import SettingsError, suggestion
from orthofuse.models.catalogue import About, Role, goes_with, model_class, models
from orthofuse.models.loss import Loss


def as_model(model: str | Loss) -> Loss:
    if isinstance(model, str) and model in models():
        return model_class(model)()
    if not isinstance(model, Loss) or isinstance(model, type):
        raise SettingsError(
            f"model must be one of {', '.join(models())}, or an object with the methods rows, loss, gradient and "
            f"hessian, not {model!r}.{suggestion(model, models())}"
        )
    return model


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
    folds: Any = None
    time: Any = None  # of a series; a long DiD panel has its own
    replicates: Sequence[Any] = ()  # a survey's replicate weights
    replicate_scale: Any = None
    extra: Mapping[str, list[Any]] = field(default_factory=dict)  # columns of numbers, by a role of the model's own

    def with_columns_of(self, model: Loss) -> "Roles":
        return replace(self, extra=own_columns(model))

    def numbers(self) -> list[Any]:
        extra = [name for names in (self.replicates, *self.extra.values()) for name in names]
        return [self.outcome, *self.instrument, *as_list(self.pre_outcome), *as_list(self.weights), *extra]

    def required(self) -> list[Any]:
        """The columns in which every row needs a value."""
        labels = [*as_list(self.groups), *as_list(self.strata), *as_list(self.folds), *as_list(self.time)]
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


def _keys_of(model: Loss) -> Mapping[str, Any]:
    return about.keys if isinstance(about := getattr(model, "about", None), About) else {}


def own_columns(model: Loss) -> dict[str, list[Any]]:
    """The columns in the model's fields, for the roles that it declares and that `Roles` lacks, such as a mediator."""
    usual = {"unit", *(item.name for item in fields(Roles))}
    own = {key: kind for key, kind in _keys_of(model).items() if isinstance(kind, Role) and key not in usual}
    return {key: role.columns(getattr(model, key)) for key, role in own.items()}


def panel_of(model: Loss) -> list[Any]:
    """The unit and the time of a long panel, or nothing."""
    panel = [getattr(model, key) for key in ("unit", "time") if "unit" in _keys_of(model)]
    if all(name is None for name in panel):
        return []
    if None in panel:
        raise SettingsError("A long panel needs both unit and time.")
    return panel


def check_roles(roles: Roles, model: Loss) -> None:
    if not roles.treatment or any(pd.api.types.is_list_like(name) for name in (roles.task, roles.outcome)):
        raise SettingsError("Name one task column, one outcome column, and at least one treatment column.")
    if any(pd.api.types.is_list_like(name) for name in (roles.pre_outcome, roles.weights, roles.time, roles.strata)):
        raise SettingsError("pre_outcome, weights, strata and time each take the name of one column.")
    ways, panel = [*as_list(roles.groups), *as_list(roles.time)], panel_of(model)
    if len(ways) > 2 or len(set(ways)) < len(ways):
        raise SettingsError("Errors allow for two different columns at most: two as groups, or one beside the time.")
    if roles.time is not None and (panel or roles.time in (roles.task, *roles.numbers(), *roles.treatment)):
        raise SettingsError(
            "A long DiD panel takes its time from DiD(time=...). Leave time out."
            if panel
            else f"'{roles.time}' is the time, so it cannot be the task, the outcome or a treatment too."
        )
    if roles.replicates and roles.time is not None:
        raise SettingsError("Replicate weights already allow for the survey's dependence. Leave time out, or them.")
    if roles.strata is not None and (roles.replicates or roles.time is not None or len(ways) > 1):
        raise SettingsError(
            "strata goes with one column of groups at most, the sampling units, and with neither time nor replicate "
            "weights, which hold the strata already. Leave one of them out."
        )
    if roles.replicate_scale is not None and not roles.replicates:
        raise SettingsError("replicate_scale goes with replicate weights. Name them, or leave it out.")
    if panel and panel[1] in [*roles.required(), panel[0]]:
        raise SettingsError(f"'{panel[1]}' is the panel's time, so it cannot have another role too. Choose another.")
    effects = [roles.outcome, *roles.treatment, *as_list(roles.pre_outcome), roles.task]
    if len(set(effects)) < len(effects):
        raise SettingsError("The task, the outcomes and each treatment must be different columns.")
    if getattr(model, "uses_arms", False) and len(roles.treatment) > 1:
        raise SettingsError("This model takes one treatment column, whose values are the arms.")
    if not isinstance(about := getattr(model, "about", None), About):  # a user's own loss may take any role
        return
    if check := getattr(model, "check_roles", None):
        check(roles)
    for role, remedy in {"instrument": "leave instrument out", "pre_outcome": "make it a covariate"}.items():
        if as_list(getattr(roles, role)) and role not in about.keys:
            raise SettingsError(f"{goes_with(role)}. Choose that model, or {remedy}.")
