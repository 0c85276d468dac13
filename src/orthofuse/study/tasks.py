"""Splits a study's rows into tasks, and accounts for every row."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import Array, members, taken
from orthofuse.errors import DataError, SettingsError, some, suggestion
from orthofuse.models.arms import arms_of
from orthofuse.models.model import Model
from orthofuse.models.reshaping import period_ranks
from orthofuse.nuisance.absorbing import nested
from orthofuse.nuisance.estimators import check_takes_weights, takes_weights
from orthofuse.nuisance.folds import draws
from orthofuse.nuisance.learners import check_learner
from orthofuse.nuisance.task import Replicates, Task, TaskData
from orthofuse.study.admission import Account, reasons_against
from orthofuse.study.anomalies import ids_as_amounts
from orthofuse.study.benchmark import Benchmark, strongest
from orthofuse.study.covariates import Covariates
from orthofuse.study.dependence import lagged_outcome, links_of, needs_half_panels
from orthofuse.study.nonresponse import RESPONSE
from orthofuse.study.sites import whole_sites_note
from orthofuse.study.survey import replicate_ratios, replicate_scale, within_tasks
from orthofuse.study.target import Population, population_of
from orthofuse.study.usable import usable
from orthofuse.table.ids import in_order, key_of
from orthofuse.table.roles import as_list
from orthofuse.table.rows import TypedRows


@dataclass(frozen=True)
class Study:
    model: Model
    tasks: list[Task]  # those that hold a comparison
    names: list[Any]  # of all, in the order in which they are listed
    terms: list[str]
    arms: list[str]  # control first; empty where the model has none
    account: Account
    benchmark: list[Benchmark]  # where the model has bounds to set it against
    half_panels: bool  # whether a lagged outcome calls for that jackknife
    population: Population | None  # on whose mix effects are wanted
    weighing: tuple[float, int]  # the sum of the weights as given, and their number; the tasks' have a mean of 1


def split(typed: TypedRows, model: Model, learner: Any = None, classifier: Any = None, mix: bool = False) -> Study:
    names = in_order(typed.frame[typed.roles.task])[1]
    if (advice := whole_sites_note(typed)) and typed.roles.panel:
        raise DataError(advice[0])
    typed, model = usable(typed, model, learner)
    roles, notes, remarks = typed.roles, list(typed.notes), list(typed.remarks)
    task, present = in_order(typed.frame[roles.task])
    arm, arms, terms = None, list[str](), list(map(str, roles.treatment))
    if model.uses_arms:
        arm, arms, terms = arms_of(typed.frame[roles.treatment[0]], model, notes)
    terms = list(model.own_terms) or terms
    if classifier is not None and (not arms or model.known_propensity):
        notes.append("classifier= is unused, since this model learns no propensities. Only learner= is fitted.")
    weight = _weights(typed, all(map(takes_weights, (learner, classifier))), notes)
    rows, lagged = _all_rows(typed, task, arm, weight, notes, remarks)
    effects = np.column_stack([rows.response, rows.treatment, *([] if rows.instrument is None else [rows.instrument])])
    lists = _by_task(roles.covariates, names, "covariates", list(typed.covariates), required=present)
    own = [values for role, values in rows.extra.items() if role in model.keys]  # a mediator is confounded too
    given = [as_list(lists[name]) for name in present]
    covariates = Covariates(typed, given, task, rows, np.hstack([effects, *own]), model.stacks)
    ties = [rows.response, rows.outcome, *(column for values in rows.extra.values() for column in values.T), weight]
    ties += [codes for codes in (rows.links.time, rows.links.second, rows.unit) if codes is not None]
    draw, ranks = draws(task, [*effects.T[1:], *covariates.keys()], ties)
    replicates = rows.replicates and within_tasks(rows.replicates, task, present, rows.unit, draw, notes)
    rows = replace(rows, draw=draw, replicates=replicates)
    notes += ids_as_amounts(typed, task, effects)
    learners = _learners(learner, names, "learner", bool(np.ptp(weight)))
    classifiers = _learners(classifier, names, "classifier", bool(np.ptp(weight) and arms))
    tasks, faults, idle = [], [], np.ones(len(task), dtype=bool)
    for name, places, rank in zip(present, members(task), ranks.tolist(), strict=True):
        inputs = as_list(lists[name]), learners[name], classifiers[name] if arms else None
        idle[places := covariates.comparable(places, *inputs)] = False
        tasks.append(covariates.task(replace(taken(rows, places), name=name), places, rank, *inputs))
        faults.append(covariates.fault(tasks[-1], inputs[0], places))
    reason = f"in a level of a fixed effect {'that lacks an arm' if arms else 'with no other row'}"
    half_panels = lagged is not None and needs_half_panels(lagged, model, [t.rows for t in tasks], notes, remarks)
    judged = list(zip(tasks, reasons_against(model, arms, [each.rows for each in tasks], faults), strict=True))
    left_out = [(each.rows.name, len(each.rows.outcome), why) for each, why in judged if why]
    left_out += [(name, 0, "none of its rows is complete") for name in set(names) - set(present)]
    population = population_of(typed, covariates.shared(), task, weight, remarks) if mix else None
    notes, remarks = notes + covariates.notes(), remarks + covariates.remarks()
    return Study(
        model=model,
        tasks=[each for each, why in judged if not why],
        names=list(dict.fromkeys([*present, *names])),
        terms=terms,
        arms=arms,
        account=Account(
            typed.counting(reason, typed.count(idle)).dropped,
            left_out,
            advice + remarks + notes,
            remarks,
            "".join(advice),
        ),
        benchmark=strongest(typed.covariates, effects, task, weight, terms) if model.has_bounds else [],
        half_panels=half_panels,
        population=population,
        weighing=(float(weight.sum()), len(weight)),
    )


def _weights(typed: TypedRows, reweight: bool, notes: list[str]) -> Array:
    frame, name = typed.frame, typed.roles.weights
    weight = np.ones(len(frame)) if name is None else frame[name].to_numpy(float)
    if RESPONSE in frame and not reweight:
        notes.append("Your learner takes no weights, so rows are not reweighted for missing values. Choose another.")
    return weight * frame[RESPONSE].to_numpy() if RESPONSE in frame and reweight else weight


def _all_rows(
    typed: TypedRows, task: Array, arm: Array | None, weight: Array, notes: list[str], remarks: list[str]
) -> tuple[TaskData, object]:
    """Of all tasks, as yet without covariates or random draws; and the name of any lagged outcome."""
    frame, roles, lagged, replicates = typed.frame, typed.roles, None, None

    def numbers(*columns: Any) -> Array:
        return np.column_stack([frame[name].to_numpy(float) for name in columns])

    unit, block, links = links_of(typed, task)
    for name, codes in zip(as_list(roles.groups), (unit, links.second), strict=False):
        if codes is not None and not nested(codes, task):
            remarks.append(f"Groups of '{name}' recur in other tasks. The clusters and all intervals allow for that.")
    if roles.time is not None and links.time is None:
        remarks.append(f"'{roles.time}' has fixed effects, so errors are clustered by the groups alone.")
    if not roles.panel and roles.pre_outcome is None:
        columns = pd.concat([frame[roles.treatment], typed.covariates.set_axis(frame.index)], axis=1)
        series, period = unit if roles.groups else None, None if roles.time is None else period_ranks(frame[roles.time])
        lagged, place = lagged_outcome(columns, numbers(roles.outcome)[:, 0], task, series, period)
        links = replace(links, place=place)
    if roles.replicates:
        ratios = replicate_ratios(frame[list(roles.replicates)], numbers(roles.weights)[:, 0], notes)
        scale, note, suspect = replicate_scale(ratios, roles.replicate_scale)
        (notes if suspect else remarks).append(note)
        replicates = Replicates(ratios, scale)
    return TaskData(
        name=None,
        outcome=numbers(roles.outcome)[:, 0],
        treatment=numbers(*roles.treatment) if arm is None else np.eye(arm.max() + 1)[arm][:, 1:],
        covariates=np.empty((len(task), 0)),
        weight=weight / weight.mean(),
        unit=unit,
        blocks=unit if block is None else block,
        links=links,
        draw=unit,
        arm=arm,
        pre_outcome=None if roles.pre_outcome is None else numbers(roles.pre_outcome)[:, 0],
        instrument=numbers(*roles.instrument) if roles.instrument else None,
        fold=None if roles.folds is None else in_order(frame[roles.folds])[0],
        replicates=replicates,
        extra={role: numbers(*columns) for role, columns in roles.extra.items()},
    ), lagged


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
