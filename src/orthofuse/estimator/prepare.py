"""Splits a data frame into tasks, and accounts for every row."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import Array, members
from orthofuse.errors import DataError, SettingsError, some, suggestion
from orthofuse.estimator.panel import widen
from orthofuse.estimator.roles import Roles, as_list, check_roles
from orthofuse.models.did import DiD
from orthofuse.models.loss import Loss
from orthofuse.nuisance.crossfit import TaskData
from orthofuse.nuisance.encoding import MOST_LEVELS, as_column, encode
from orthofuse.nuisance.learners import check_learner

MOST_ARMS = 12
CONTROL_NAMES = {"0", "0.0", "false", "no", "none", "control", "ctrl", "placebo", "untreated", "baseline"}


@dataclass(frozen=True)
class Study:
    tasks: list[TaskData]
    terms: list[str]
    arms: list[str]  # control first; empty where the model has none
    dropped: dict[str, int]  # rows, by reason
    emptied: list[tuple[Any, int, str]]  # tasks that lost every row: name, rows, reason
    notes: list[str]


def prepare(frame: pd.DataFrame, roles: Roles, model: Loss, learner: Any = None, classifier: Any = None) -> Study:
    check_roles(frame, roles, model)
    names = _labels(frame[roles.task])[1]
    dropped: dict[str, int] = {}
    if isinstance(model, DiD) and model.time is not None:
        frame, roles, dropped = widen(frame, roles, model.unit, model.time)
    uses_arms = getattr(model, "uses_arms", False)
    numbers = {name: _numbers(frame[name], "") for name in roles.numbers()}
    if not uses_arms:
        numbers |= {name: _numbers(frame[name], " For arms, use the model 'ate'.") for name in roles.treatment}
    keep = _complete_rows(frame, roles, numbers, dropped)
    frame, numbers = frame if keep.all() else frame[keep], {name: values[keep] for name, values in numbers.items()}

    notes: list[str] = []
    arms: list[str] = []
    arm, terms = None, [str(name) for name in roles.treatment]
    if uses_arms:
        arm, arms, terms = _arms(frame[roles.treatment[0]], model, notes)
        treatment = np.eye(len(arms))[arm][:, 1:]
    else:
        treatment = np.column_stack([numbers[name] for name in roles.treatment])
    weight = (
        numbers[roles.weights] / numbers[roles.weights].mean() if roles.weights is not None else np.ones(len(frame))
    )
    task, present = _labels(frame[roles.task])
    unit = np.arange(len(frame)) if roles.groups is None else _labels(frame[roles.groups])[0]
    if roles.groups is not None and (shared := len(np.unique(unit * len(present) + task)) - len(np.unique(unit))):
        notes.append(
            f"Groups of '{roles.groups}' recur in other tasks ({shared:,} times). Pooled errors allow for that, but "
            "the clusters, the verdict and the robust intervals treat tasks as independent."
        )
    optional = {
        "arm": arm,
        "pre_outcome": numbers.get(roles.pre_outcome),
        "instrument": np.column_stack([numbers[name] for name in roles.instrument]) if roles.instrument else None,
        "fold": None if roles.folds is None else _labels(frame[roles.folds])[0],
    }
    columns = {name: as_column(frame[name]) for name in roles.all_covariates(frame.columns)}
    chosen = _by_task(roles.covariates, names, "covariates", list(columns), required=present)
    learners = _by_task(learner, names, "learner", learner)
    classifiers = _by_task(classifier, names, "classifier", classifier)
    tasks, crowded = [], set()
    for name, rows in zip(present, members(task), strict=True):
        check_learner(learners[name], "learner")
        check_learner(classifiers[name], "classifier")
        own = as_list(chosen[name])
        covariates, source = encode([columns[column] for column in own], rows)
        crowded |= {own[k] for k in np.flatnonzero(np.bincount(source) >= MOST_LEVELS)}
        extras = {key: values[rows] for key, values in optional.items() if values is not None}
        parts = numbers[roles.outcome][rows], treatment[rows], covariates, weight[rows], unit[rows]
        tasks.append(TaskData(name, *parts, learner=learners[name], classifier=classifiers[name], **extras))
    if crowded:
        notes.append(
            f"Only the {MOST_LEVELS} commonest levels in a task are adjusted for in: {some(sorted(map(str, crowded)))}."
        )
    kept = set(present)
    emptied = [(name, 0, "none of its rows is complete") for name in names if name not in kept]
    return Study(tasks, terms, arms, {reason: count for reason, count in dropped.items() if count}, emptied, notes)


def _labels(series: pd.Series) -> tuple[Array, list[Any]]:
    """Codes, and the sorted labels as plain values that JSON can hold."""
    values = series.astype(object)
    if pd.api.types.infer_dtype(values) not in ("string", "integer", "floating", "mixed-integer-float", "boolean"):
        values = values.map(str, na_action="ignore")
    codes, labels = pd.factorize(values, sort=True)
    if len(labels) and all(isinstance(label, str) and label.isdecimal() for label in labels):
        order = np.argsort([float(label) for label in labels], kind="stable")  # so that "2" comes before "10"
        codes, labels = np.where(codes < 0, -1, np.argsort(order)[codes]), labels[order]
    return codes, [label.item() if isinstance(label, np.generic) else label for label in labels]


def _numbers(series: pd.Series, hint: str) -> Array:
    if pd.api.types.is_numeric_dtype(series):
        return series.to_numpy(float, na_value=np.nan)
    values = pd.to_numeric(series.astype(object), errors="coerce")
    text = series[values.isna() & series.notna()]
    if len(text):
        raise DataError(f"Column '{series.name}' must hold numbers, but holds {text.iloc[0]!r}. Correct it.{hint}")
    return values.to_numpy(float, na_value=np.nan)


def _complete_rows(frame: pd.DataFrame, roles: Roles, numbers: dict[Any, Array], dropped: dict[str, int]) -> Array:
    """Marks the rows to keep, and adds the others to `dropped` under their first fault."""
    faults = {f"missing {name}": frame[name].isna().to_numpy() for name in roles.required()}
    faults |= {f"infinite {name}": np.isinf(values) for name, values in numbers.items()}
    if roles.weights is not None:
        if (numbers[roles.weights] < 0).any():
            raise DataError(f"Column '{roles.weights}' holds negative weights. Correct them, or leave those rows out.")
        faults["zero weight"] = numbers[roles.weights] == 0
    keep = np.ones(len(frame), dtype=bool)
    for reason, fault in faults.items():
        dropped[reason] = int((keep & fault).sum())
        keep &= ~fault
    if not keep.any():
        reasons = some(f"{count:,} {reason}" for reason, count in dropped.items() if count) or "it has no rows"
        raise DataError(f"The data has no usable row ({reasons}). Check the columns' roles.")
    return keep


def _arms(series: pd.Series, model: Loss, notes: list[str]) -> tuple[Array, list[str], list[str]]:
    """Each row's arm (0 for control), the arms' names, and the terms."""
    codes, levels = _labels(series)
    arms = [f"{level:g}" if isinstance(level, float) else str(level) for level in levels]
    most = 2 if isinstance(model, DiD) else MOST_ARMS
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
        if not usual and isinstance(model, DiD):
            raise DataError(f"Which value of '{series.name}' is untreated: {some(arms)}? Name it with control.")
        if not usual:
            notes.append(f"'{arms[first]}' is taken as the control arm of '{series.name}'. Set control to change that.")
    elif control in levels or str(control) in arms:
        first = levels.index(control) if control in levels else arms.index(str(control))
    else:
        raise SettingsError(f"control is {control!r}, but the arms are {some(arms)}.{suggestion(control, arms)}")
    arms.insert(0, arms.pop(first))
    plain = arms in (["0", "1"], ["False", "True"])
    terms = [str(series.name)] if plain else [f"{arm} vs {arms[0]}" for arm in arms[1:]]
    return np.where(codes == first, 0, codes + (codes < first)), arms, terms


def _by_task(value: Any, names: list[Any], role: str, shared: Any, required: list[Any] | None = None) -> dict[Any, Any]:
    if not isinstance(value, Mapping):
        return dict.fromkeys(names, shared)
    known = set(names)
    if absent := [name for name in required or [] if name not in value]:
        raise SettingsError(f"{role} has no entry for task {some(absent)}. Give every task a list, even an empty one.")
    if unknown := [name for name in value if name not in known]:
        raise SettingsError(
            f"{role} names task {unknown[0]!r}, which is not in the data.{suggestion(unknown[0], names)}"
        )
    return {name: value.get(name) for name in names}
