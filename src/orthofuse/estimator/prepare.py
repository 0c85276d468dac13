"""Splits a data frame into tasks, and accounts for every row."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import Array, members
from orthofuse.errors import SettingsError, some, suggestion
from orthofuse.estimator.adoption import steps_of
from orthofuse.estimator.arms import arms_of
from orthofuse.estimator.covariates import Covariates
from orthofuse.estimator.dynamics import in_halves, lagged_outcome
from orthofuse.estimator.links import links_of
from orthofuse.estimator.oddities import ids_as_amounts
from orthofuse.estimator.panel import period_ranks
from orthofuse.estimator.reading import Typed, read_study
from orthofuse.estimator.response import RESPONSE
from orthofuse.estimator.roles import Roles, as_list, panel_of
from orthofuse.estimator.survey import replicate_ratios, replicate_scale, within_tasks
from orthofuse.estimator.usable import usable
from orthofuse.estimator.yardstick import strongest
from orthofuse.models.loss import Loss
from orthofuse.nuisance.absorbing import nested
from orthofuse.nuisance.folds import draws
from orthofuse.nuisance.learners import check_learner
from orthofuse.nuisance.scores import PLACE, SECOND, TIME
from orthofuse.nuisance.task import TaskData
from orthofuse.nuisance.weighting import check_takes_weights, takes_weights
from orthofuse.table.ids import in_order, key_of


@dataclass(frozen=True)
class Study:
    tasks: list[TaskData]
    terms: list[str]
    arms: list[str]  # control first; empty where the model has none
    dropped: dict[str, int]  # rows, by reason
    emptied: list[tuple[Any, int, str]]  # tasks that lost every row: name, rows, reason
    notes: list[str]
    remarks: list[str]  # those of the notes that are no cause for a warning
    yardstick: pd.DataFrame | None  # the strongest covariate, where the model has bounds to set it against


def prepare(frame: Any, roles: Roles, model: Loss, learner: Any = None, classifier: Any = None) -> Study:
    """From a data frame of any library."""
    return split(read_study(frame, roles, model), model, learner, classifier)


def split(typed: Typed, model: Loss, learner: Any = None, classifier: Any = None) -> Study:
    names, panel = in_order(typed.frame[typed.roles.task])[1], panel_of(model)
    typed, dropped = usable(typed, model, learner)
    frame, roles, notes, remarks = typed.frame, typed.roles, list(typed.notes), list(typed.remarks)

    def numbers(*columns: Any) -> Array:
        return np.column_stack([frame[name].to_numpy(float) for name in columns])

    arms: list[str] = []
    arm, terms = None, [str(name) for name in roles.treatment]
    if getattr(model, "uses_arms", False):
        arm, arms, terms = arms_of(frame[roles.treatment[0]], model, notes)
        treatment, terms = np.eye(len(arms))[arm][:, 1:], list(getattr(model, "own_terms", ())) or terms
    else:
        treatment = numbers(*roles.treatment)
    if classifier is not None and (not arms or getattr(model, "propensity", None) is not None):
        notes.append("classifier= is unused, since this model learns no propensities. Only learner= is fitted.")
    if getattr(model, "comparison", None) == "not-yet" and not typed.periods:
        notes.append("comparison is unused, since with two periods every control is untreated throughout.")
    weight = np.ones(len(frame)) if roles.weights is None else numbers(roles.weights)[:, 0]
    design_weight, (task, present) = weight, in_order(frame[roles.task])
    if RESPONSE in frame and all(map(takes_weights, (learner, classifier))):
        weight = weight * frame[RESPONSE].to_numpy()
    elif RESPONSE in frame:
        notes.append("Your learner takes no weights, so rows are not reweighted for missing values. Choose another.")
    unit, block, links = links_of(typed, task)
    for name, codes in zip(as_list(roles.groups), (unit, links.get(SECOND)), strict=False):
        if codes is not None and not nested(codes, task):
            remarks.append(f"Groups of '{name}' recur in other tasks. The clusters and all intervals allow for that.")
    if roles.time is not None and TIME not in links:
        remarks.append(f"'{roles.time}' has fixed effects, so errors are clustered by the groups alone.")
    lagged, place = None, None
    if not panel and roles.pre_outcome is None:
        columns = pd.concat([frame[roles.treatment], typed.covariates.set_axis(frame.index)], axis=1)
        series = unit if roles.groups else None
        period = None if roles.time is None else period_ranks(frame[roles.time])
        lagged, place = lagged_outcome(columns, numbers(roles.outcome)[:, 0], task, series, period)
        links |= {} if place is None else {PLACE: place}
    by_row: dict[str, Any] = {
        "outcome": numbers(roles.outcome)[:, 0],
        "treatment": treatment,
        "weight": weight / weight.mean(),
        "unit": unit,
        "block": block,
        "arm": arm,
        "pre_outcome": None if roles.pre_outcome is None else numbers(roles.pre_outcome)[:, 0],
        "instrument": numbers(*roles.instrument) if roles.instrument else None,
        "fold": None if roles.folds is None else in_order(frame[roles.folds])[0],
    }
    scale, extra = 1.0, {role: numbers(*columns) for role, columns in roles.extra.items() if columns}
    if roles.replicates:
        ratios = replicate_ratios(frame[list(roles.replicates)], design_weight, notes)
        scale, note, doubt = replicate_scale(ratios, roles.replicate_scale)
        (notes if doubt else remarks).append(note)
    response = by_row["outcome"] if roles.pre_outcome is None else by_row["outcome"] - by_row["pre_outcome"]
    effects = np.column_stack([response, treatment, *([numbers(*roles.instrument)] if roles.instrument else [])])
    chosen = _by_task(roles.covariates, names, "covariates", list(typed.covariates), required=present)
    moving = effects if typed.periods else np.hstack([effects, *extra.values()])  # a mediator is confounded too
    lists = [as_list(chosen[name]) for name in present]
    covariates = Covariates(typed, lists, task, unit, by_row["weight"], moving, arm)
    design = [*effects.T[1:], *covariates.keys()]
    rest = [response, by_row["outcome"], *(column for values in extra.values() for column in values.T), weight]
    by_row["draw"], lots = draws(task, design, [*rest, *(links[key] for key in (TIME, SECOND) if key in links), unit])
    if roles.replicates:
        by_row["replicates"] = within_tasks(ratios, scale, task, present, unit, by_row["draw"], notes)
    notes += ids_as_amounts(typed, task, effects)
    learners = _learners(learner, names, "learner", bool(np.ptp(weight)))
    classifiers = _learners(classifier, names, "classifier", bool(np.ptp(weight) and arms))
    tasks, idle = [], f"in a level of a fixed effect {'that lacks an arm' if arms else 'with no other row'}"
    dropped[idle], steps = 0, steps_of(typed.periods)
    for name, rows, lot in zip(present, members(task), lots.tolist(), strict=True):
        inputs = as_list(chosen[name]), learners[name], classifiers[name] if arms else None
        compared = covariates.comparable(rows, *inputs)
        dropped[idle] += (len(rows) - len(compared)) * (2 if panel else 1)
        own = {key: values[compared] for key, values in by_row.items() if values is not None}
        own["links"] = {key: codes[compared] for key, codes in links.items()}
        own |= {
            "lot": lot,
            "replicate_scale": scale,
            "periods": typed.periods,
            "steps": steps,
            "extra": {role: values[compared] for role, values in extra.items()},
        }
        tasks.append(TaskData(name, **own | covariates.of_task(name, compared, own, *inputs)))
    if lagged is not None:
        in_halves(lagged, model, tasks, notes, remarks)
    kept = set(present)
    emptied = [(name, 0, "none of its rows is complete") for name in names if name not in kept]
    notes, remarks = notes + covariates.notes(), remarks + covariates.remarks()
    dropped = {reason: count for reason, count in dropped.items() if count}
    yardstick = strongest(typed.covariates, effects, task, weight, terms) if hasattr(model, "confounding") else None
    return Study(tasks, terms, arms, dropped, emptied, remarks + notes, remarks, yardstick)


def _learners(given: Any, names: list[Any], role: str, weighted: bool) -> dict[Any, Any]:
    learners = _by_task(given, names, role, given)
    for learner in {id(learner): learner for learner in learners.values()}.values():
        check_learner(learner, role)
        if weighted and learner is not None and not isinstance(learner, str):
            check_takes_weights(learner, role)
    return learners


def _by_task(value: Any, names: list[Any], role: str, shared: Any, required: list[Any] | None = None) -> dict[Any, Any]:
    if not isinstance(value, Mapping):
        return dict.fromkeys(names, shared)
    known, spelt = set(names), {key_of(name): name for name in names}
    value = {name if name in known else spelt.get(key_of(name), name): item for name, item in value.items()}
    if absent := [name for name in required or [] if name not in value]:
        raise SettingsError(f"{role} has no entry for task {some(absent)}. Give every task a list, even an empty one.")
    if unknown := [name for name in value if name not in known]:
        raise SettingsError(
            f"{role} names task {unknown[0]!r}, which is not in the data.{suggestion(unknown[0], names)}"
        )
    return {name: value.get(name) for name in names}
