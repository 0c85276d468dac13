"""Splits a data frame into tasks, and accounts for every row."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import Array, members
from orthofuse.errors import DataError, SettingsError, some, suggestion
from orthofuse.estimator.adoption import by_adoption
from orthofuse.estimator.counts import TRIALS, one_row_each
from orthofuse.estimator.covariates import Covariates
from orthofuse.estimator.panel import has_many_periods, period_ranks, widen
from orthofuse.estimator.reading import Typed, read_study
from orthofuse.estimator.roles import Roles, as_list, check_roles, panel_of
from orthofuse.estimator.survey import replicate_scale
from orthofuse.estimator.yardstick import strongest
from orthofuse.models.loss import Loss, Quadratic
from orthofuse.nuisance.absorbing import nested
from orthofuse.nuisance.folds import draws
from orthofuse.nuisance.learners import check_learner
from orthofuse.nuisance.scores import PERSON, ROW, SECOND, SUSPECT, TIME
from orthofuse.nuisance.task import FEWEST_GROUPS, TaskData
from orthofuse.nuisance.weighting import check_takes_weights
from orthofuse.table.cells import as_text
from orthofuse.table.ids import in_order, key_of
from orthofuse.table.numbers import TRUTH

BLOCKS_OF_TIME = 15  # in a typical series: long, so that neighbours share a fold, yet several for each fold
CONTROL_NAMES = {"0", "0.0", "false", "no", "none", "control", "ctrl", "placebo", "untreated", "baseline"}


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


def usable(typed: Typed, model: Loss) -> tuple[Typed, dict[str, int]]:
    """The complete rows, with a long panel made wide, and a count of the others by reason."""
    check_roles(typed.roles, model)
    dropped: dict[str, int] = {}
    panel = panel_of(model)
    if panel and (getattr(model, "sample", "panel") != "panel" or has_many_periods(typed, panel[1])):
        typed = typed.only(_complete_rows(typed.frame, typed.roles, dropped, 1, panel))
        typed, always = by_adoption(typed, arms_of(typed.frame[typed.roles.treatment[0]], model, [])[0] == 1, model)
        return typed, dropped | always
    if panel:
        typed, dropped = widen(typed, *panel)
    typed = typed.only(_complete_rows(typed.frame, typed.roles, dropped, 2 if panel else 1, []))
    return one_row_each(typed, dropped) if typed.roles.extra.get(TRIALS) else typed, dropped


def split(typed: Typed, model: Loss, learner: Any = None, classifier: Any = None) -> Study:
    names, panel = in_order(typed.frame[typed.roles.task])[1], panel_of(model)
    typed, dropped = usable(typed, model)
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
        if classifier is not None:
            notes.append("classifier= is unused, since this model has no propensities. Only learner= is fitted.")
    weight = np.ones(len(frame)) if roles.weights is None else numbers(roles.weights)[:, 0]
    task, present = in_order(frame[roles.task])
    unit, block, links = _dependence(typed, task)
    for name, codes in zip(as_list(roles.groups), (unit, links.get(SECOND)), strict=False):
        if codes is not None and not nested(codes, task):
            remarks.append(f"Groups of '{name}' recur in other tasks. The clusters and all intervals allow for that.")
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
        by_row["replicates"] = numbers(*roles.replicates) / weight[:, None]
        scale, note, doubt = replicate_scale(by_row["replicates"], roles.replicate_scale)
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
    learners = _learners(learner, names, "learner", bool(np.ptp(weight)))
    classifiers = _learners(classifier, names, "classifier", bool(np.ptp(weight) and arms))
    tasks, idle = [], f"in a level of a fixed effect {'that lacks an arm' if arms else 'with no other row'}"
    dropped[idle] = 0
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
            "extra": {role: values[compared] for role, values in extra.items()},
        }
        tasks.append(TaskData(name, **own | covariates.of_task(name, compared, own, *inputs)))
    kept = set(present)
    emptied = [(name, 0, "none of its rows is complete") for name in names if name not in kept]
    notes, remarks = notes + covariates.notes(), remarks + covariates.remarks()
    dropped = {reason: count for reason, count in dropped.items() if count}
    yardstick = strongest(typed.covariates, effects, task, weight, terms) if hasattr(model, "confounding") else None
    return Study(tasks, terms, arms, dropped, emptied, remarks + notes, remarks, yardstick)


def _dependence(typed: Typed, task: Array) -> tuple[Array, Array | None, dict[str, Array]]:
    """Each row's unit, any longer block that it stays with in the folds, and its other links to rows."""
    frame, roles = typed.frame, typed.roles
    ways = [in_order(frame[name])[0] for name in as_list(roles.groups)]
    links = {SUSPECT + name: codes.loc[frame.index].to_numpy() for name, codes in typed.suspects.items()}
    links[ROW], block = frame.index.to_numpy(), None
    if not frame.index.is_unique:
        links[PERSON] = np.arange(len(frame))
    if roles.time is not None:
        links[TIME] = period = period_ranks(frame[roles.time])
        lengths = np.bincount(np.unique(task * (period.max() + 1) + period) // (period.max() + 1))
        span = max(1, min(int(np.median(lengths)) // BLOCKS_OF_TIME, lengths.min() // FEWEST_GROUPS))
        block, ways = None if ways else period // span, [*ways, period]
    if len(ways) == 2:
        links[SECOND] = ways[1]
    return ways[0] if ways else np.arange(len(frame)), block, links


def _learners(given: Any, names: list[Any], role: str, weighted: bool) -> dict[Any, Any]:
    learners = _by_task(given, names, role, given)
    for learner in {id(learner): learner for learner in learners.values()}.values():
        check_learner(learner, role)
        if weighted and learner is not None and not isinstance(learner, str):
            check_takes_weights(learner, role)
    return learners


def _complete_rows(
    frame: pd.DataFrame, roles: Roles, dropped: dict[str, int], rows_each: int, more: list[Any]
) -> Array:
    """Marks the rows to keep, and adds the others to `dropped` under their first fault."""
    numbers = {n: frame[n].to_numpy() for n in (*roles.numbers(), *roles.treatment) if frame[n].dtype.kind == "f"}
    faults = {f"missing {name}": frame[name].isna().to_numpy() for name in [*roles.required(), *more]}
    faults |= {f"infinite {name}": np.isinf(values) for name, values in numbers.items()}
    if roles.weights is not None:
        if (numbers[roles.weights] < 0).any():
            raise DataError(f"Column '{roles.weights}' holds negative weights. Correct them, or leave those rows out.")
        faults["zero weight"] = numbers[roles.weights] == 0
    keep = np.ones(len(frame), dtype=bool)
    for reason, fault in faults.items():
        dropped[reason] = rows_each * int((keep & fault).sum())
        keep &= ~fault
    if not keep.any():
        reasons = some(f"{count:,} {reason}" for reason, count in dropped.items() if count) or "it has no rows"
        raise DataError(f"The data has no usable row ({reasons}). Check the columns' roles.")
    return keep


def arms_of(series: pd.Series, model: Loss, notes: list[str]) -> tuple[Array, list[str], list[str]]:
    """Each row's arm (0 for control), the arms' names, and the terms."""
    codes, levels = in_order(series)
    arms = [as_text(level) if not isinstance(level, float) or level.is_integer() else f"{level:g}" for level in levels]
    most = getattr(model, "most_arms", Quadratic.most_arms)
    if not 2 <= len(arms) <= most:
        raise DataError(
            f"Column '{series.name}' has {len(arms):,} different values ({some(arms)}), but this model takes "
            f"{'2' if most == 2 else f'2 to {most}'} arms. Recode it; for a continuous treatment use the model 'plm'."
        )
    control = getattr(model, "control", None)
    if control is None:
        usual = [k for k, arm in enumerate(arms) if arm.lower() in CONTROL_NAMES]
        first = usual[0] if usual else 0
        if not usual and isinstance(series.dtype, pd.CategoricalDtype):
            first = int(codes[series.cat.codes.argmin()])
        if not usual and most == 2:
            raise DataError(f"Which value of '{series.name}' is untreated: {some(arms)}? Name it with control.")
        if not usual:
            notes.append(f"'{arms[first]}' is taken as the control arm of '{series.name}'. Set control to change that.")
    elif named := [k for k, arm in enumerate(arms) if _is_named(levels[k], arm, control)]:
        first = named[0]
    else:
        raise SettingsError(f"control is {control!r}, but the arms are {some(arms)}.{suggestion(control, arms)}")
    arms.insert(0, arms.pop(first))
    plain = arms in (["0", "1"], ["False", "True"])
    terms = [str(series.name)] if plain else [f"{arm} vs {arms[0]}" for arm in arms[1:]]
    return np.where(codes == first, 0, codes + (codes < first)), arms, terms


def _is_named(level: Any, arm: str, control: Any) -> bool:
    """Whether `control` means this arm. True and false are read as 1 and 0."""
    names = {TRUTH.get(key.lower(), key) for key in (key_of(arm), key_of(control))}
    return level == control or len(names) == 1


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
