"""A table of counts becomes a row for each person, and gets the trialist's ratio beside ours."""

from dataclasses import replace

import numpy as np

from orthofuse.errors import DataError
from orthofuse.estimator.reading import Typed
from orthofuse.nuisance.scores import MANTEL_HAENSZEL, REPLICATES, Scores
from orthofuse.nuisance.scoring import Plan
from orthofuse.nuisance.task import TaskData, stack

TRIALS = "trials"
MOST_PEOPLE = 20_000_000  # who take about 10 GB


def one_row_each(typed: Typed, dropped: dict[str, int]) -> Typed:
    """From complete rows, whose outcome is the number of events among their trials."""
    roles, frame = typed.roles, typed.frame
    (name,), events = roles.extra[TRIALS], frame[roles.outcome].to_numpy(float)
    trials = frame[name].to_numpy(float)
    if name == roles.outcome:
        raise DataError(f"'{name}' is the outcome, so it cannot count the trials too. Name the column of arms' sizes.")
    if (wrong := (events % 1 != 0) | (trials % 1 != 0) | (events < 0) | (events > trials)).any():
        raise DataError(
            f"Task {frame[roles.task].iloc[wrong.argmax()]} has {events[wrong][0]:g} events in '{roles.outcome}' among "
            f"{trials[wrong][0]:g} in '{name}'. Both must be whole numbers, with no more events than trials."
        )
    if not 0 < trials.sum() <= MOST_PEOPLE:
        raise DataError(
            f"Column '{name}' counts {trials.sum():,.0f} trials, where 1 to {MOST_PEOPLE:,} can be taken. With more, "
            "give each task's estimate and standard error to fuse."
        )
    dropped["no trials"], row = int((trials == 0).sum()), np.repeat(np.arange(len(frame)), trials.astype(int))
    people = frame.iloc[row].copy()
    people[roles.outcome] = 1.0 * (np.arange(len(row)) - (np.cumsum(trials) - trials)[row] < events[row])
    rest = replace(roles, extra={role: columns for role, columns in roles.extra.items() if role != TRIALS})
    return replace(typed, roles=rest, frame=people, covariates=typed.covariates.iloc[row])


def with_mantel_haenszel(plan: Plan, tasks: list[TaskData], scores: Scores) -> Scores:
    """For a ratio of plain counts, with Greenland and Robins's variance."""
    if not getattr(getattr(plan.model, "words", None), "ratio", False) or REPLICATES in scores.rows:
        return scores
    if any(task.covariates.shape[1] or task.levels or task.extra.keys() for task in tasks):
        return scores
    rows = stack(tasks)
    if not np.isin(rows.outcome, (0, 1)).all() or np.ptp(rows.weight) or np.bincount(rows.unit).max() > 1:
        return scores
    flags, found = np.eye(len(plan.arms))[rows.arm], dict[str, float]()
    (controls, *sizes), (base, *counts) = rows.by.sum(flags).T, rows.by.sum(flags * rows.outcome[:, None]).T
    for k, (size, events) in enumerate(zip(sizes, counts, strict=True)):
        total = size + controls
        above, below = events @ (controls / total), base @ (size / total)
        if not above * below:
            return scores
        variance = ((size * controls * (events + base) - events * base * total) / total**2).sum() / (above * below)
        found |= {f"{MANTEL_HAENSZEL}{k}": np.log(above / below), f"{MANTEL_HAENSZEL}se {k}": np.sqrt(variance)}
    return scores.noting({key: np.full(len(tasks), value) for key, value in found.items()})
