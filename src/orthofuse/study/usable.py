"""Whether the roles suit the model, and which rows can be used, in the shape that it needs."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import Array
from orthofuse.errors import SettingsError
from orthofuse.models.model import Model
from orthofuse.nuisance.picking import imputes
from orthofuse.study.anomalies import repeated_rows
from orthofuse.study.missing_covariates import with_gaps_mended
from orthofuse.study.nonresponse import answered
from orthofuse.table.formulas import LOOKS_BACK
from orthofuse.table.ids import in_order
from orthofuse.table.roles import Roles, as_list
from orthofuse.table.rows import TypedRows


def check_roles(roles: Roles, model: Model) -> None:
    if not roles.treatment or any(pd.api.types.is_list_like(name) for name in (roles.task, roles.outcome)):
        raise SettingsError("Name one task column, one outcome column, and at least one treatment column.")
    if any(pd.api.types.is_list_like(name) for name in (roles.pre_outcome, roles.weights, roles.time, roles.strata)):
        raise SettingsError("pre_outcome, weights, strata and time each take the name of one column.")
    ways, panel = [*as_list(roles.groups), *as_list(roles.time)], roles.panel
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
    if model.uses_arms and len(roles.treatment) > 1:
        raise SettingsError("This model takes one treatment column, whose values are the arms.")
    model.check_roles(roles)


def usable(typed: TypedRows, model: Model, learner: Any = None) -> tuple[TypedRows, Model]:
    """The rows that can be used, and the model for them."""
    if typed.usable:
        return typed, model
    check_roles(typed.roles, model)
    typed, model = model.reshape(given := _levels_as_flags(typed))
    frame, outcome = typed.frame, typed.roles.outcome
    if frame is given.frame:
        typed = replace(typed, notes=typed.notes + repeated_rows(typed.only(_has_outcome(typed))))
    complete = typed.complete()
    if frame[outcome].isna().any() and not LOOKS_BACK.search(str(outcome)):
        asked = ~np.any([*replace(typed, frame=frame.fillna({outcome: 0})).faults().values()], 0)
        complete = answered(replace(typed.only(asked), dropped=complete.dropped), model.uses_arms)
    return replace(with_gaps_mended(complete, model, imputes(learner)), usable=True), model


def _has_outcome(typed: TypedRows) -> Array:
    return typed.frame[[typed.roles.outcome, typed.roles.task]].notna().all(axis=1).to_numpy()


def _levels_as_flags(typed: TypedRows) -> TypedRows:
    """For instruments and mediators that are categories.

    Where tasks have different levels, as courts have judges, each task's are numbered anew.
    """
    roles, flags = typed.roles, {}

    def expanded(names: Any, by_task: bool) -> list[Any]:
        found = []
        for name in names:
            if (column := typed.frame[name]).dtype != "category":
                found.append(name)
                continue
            code = pd.Series(in_order(column)[0], column.index).where(column.notna())
            if by_task and (code.groupby(typed.frame[roles.task]).nunique() < code.nunique()).any():
                code = code.groupby(typed.frame[roles.task]).rank(method="dense") - 1
            own = {
                f"{name}, level {k + 1}": (code == k).where(code.notna()) for k in range(1, max(int(code.max()), 1) + 1)
            }
            flags.update(own)
            found += own
        return found

    extra = {role: expanded(names, False) for role, names in roles.extra.items()}
    roles = replace(roles, instrument=expanded(roles.instrument, True), extra=extra)
    return replace(typed, roles=roles, frame=typed.frame.join(pd.DataFrame(flags, dtype=float))) if flags else typed
