"""Under staggered adoption: the event study, each cohort's effect in each period, and signs of trends before."""

import numpy as np
import pandas as pd
from scipy.special import stdtr

from orthofuse.answers.tables import INFERENCE, Tables, inference
from orthofuse.arrays import kish, renumber
from orthofuse.errors import some
from orthofuse.inference.grouping import changes_by_group
from orthofuse.inference.scores import REPLICATE_SCALE, REPLICATES, Scores
from orthofuse.inference.verdict import CHANCE
from orthofuse.models.staggered import CELL, EVENT_COUNT, EVENT_MOMENT, replicate_error


def event_study(tasks: list[Scores], level: float) -> tuple[Tables, list[str]]:
    """The tables events and group_time, and notes. Nothing, for any other design."""
    if not tasks or EVENT_COUNT not in tasks[0].rows:
        return {}, []
    reach, rows, before = tasks[0].rows[EVENT_COUNT].shape[1] // 2, [], []
    for column in np.flatnonzero(sum(task.rows[EVENT_COUNT].sum(0) for task in tasks)).tolist():
        estimate, error, df = _effect(tasks, [column])
        rows.append([column - reach, *inference(estimate, error, level, df)])
    events = pd.DataFrame(rows, columns=["periods_since", *INFERENCE])
    for task in tasks:
        if task.rows[EVENT_COUNT][:, :reach].any():
            estimate, error, df = _effect([task], list(range(reach)))
            before.append((task.name, 2 * stdtr(df, -abs(estimate / error))))
    cells = [
        [task.name, *key.split("\t")[1:4], value, task.diagnostics[key.removesuffix("estimate") + "se"]]
        for task in tasks
        for key, value in task.diagnostics.items()
        if key.startswith(CELL) and key.endswith("estimate")
    ]
    group_time = pd.DataFrame(cells, columns=["task", "cohort", "period", "periods_since", "estimate", "se"])
    return {"events": events, "group_time": group_time.astype({"periods_since": int})}, _notes(tasks, events, before)


def _effect(tasks: list[Scores], columns: list[int]) -> tuple[float, float, float]:
    """Over all the treated units in these columns: the effect, its error, and its degrees of freedom."""
    count, moment = (
        np.concatenate([task.weight * task.rows[key][:, columns].sum(1) for task in tasks])
        for key in (EVENT_COUNT, EVENT_MOMENT)
    )
    effect, share = moment.sum() / count.sum(), count / count.sum()
    treated = np.bincount(renumber(np.concatenate([task.unit for task in tasks])), share)
    df = max(kish(treated) - 1, 1)
    if np.count_nonzero(treated) < 2:  # one unit's own noise cannot be told from its effect
        return effect, np.nan, df
    if REPLICATES in tasks[0].rows:
        ratios = np.vstack([task.rows[REPLICATES] for task in tasks])
        error = replicate_error(count, moment, ratios, tasks[0].diagnostics[REPLICATE_SCALE])
        return effect, error or np.nan, min(df, ratios.shape[1] - 1)
    influence = (moment - effect * count)[:, None] / count.sum()
    return effect, np.sqrt(changes_by_group(tasks, influence, share).variance.item()) or np.nan, df


def _notes(tasks: list[Scores], events: pd.DataFrame, before: list[tuple[object, float]]) -> list[str]:
    """Half of the chance of a false alarm goes to the periods, and half to the tasks, each by Bonferroni."""
    notes, earlier = [], events["p_value"][events["periods_since"] < 0]
    odd = [name for name, p_value in before if p_value * len(before) < CHANCE / 2]
    if odd or (earlier * len(earlier) < CHANCE / 2).any():
        notes.append(
            f"The treated were already on a different trend before adoption{f', in task {some(odd)}' * bool(odd)}. "
            "The effects then hold that trend too. Look at the event study, and for covariates that explain it."
        )
    if lost := sum(task.diagnostics["periods without a comparison"] for task in tasks):
        notes.append(
            f"{lost:,.0f} treated row(s) are not in the average: too few controls are seen in their period, or their "
            "cohort is not seen just before adoption."
        )
    return notes
