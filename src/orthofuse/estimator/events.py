"""Under staggered adoption: the event study, each cohort's effect in each period, and signs of trends before."""

import numpy as np
import pandas as pd
from scipy.special import stdtr

from orthofuse.answers.tables import INFERENCE, Tables, inference
from orthofuse.arrays import CHANCE, kish, renumber
from orthofuse.errors import some
from orthofuse.inference.sandwich import Hat, changes_by_group
from orthofuse.models.staggered import CELL, EVENT_COUNT, EVENT_MOMENT, replicate_error
from orthofuse.nuisance.scores import REPLICATE_SCALE, REPLICATES, Scores


def event_study(scores: Scores | None, level: float) -> tuple[Tables, list[str]]:
    """The tables events and group_time, and notes. Nothing, for any other design."""
    if scores is None or EVENT_COUNT not in scores.rows:
        return {}, []
    counts, noted = scores.rows[EVENT_COUNT], scores.diagnostics
    reach, rows, before = counts.shape[1] // 2, [], []
    for column in np.flatnonzero(counts.sum(0)).tolist():
        estimate, error, df = _effect(scores, [column])
        rows.append([column - reach, *inference(estimate, error, level, df)])
    events = pd.DataFrame(rows, columns=["periods_since", *INFERENCE])
    for j in np.flatnonzero(scores.by.sum(counts[:, :reach].sum(1))):
        estimate, error, df = _effect(scores.select(np.array([j])), list(range(reach)))
        before.append((scores.names[j], 2 * stdtr(df, -abs(estimate / error))))
    keys = [key for key in noted if key.startswith(CELL) and key.endswith("estimate")]
    cells = [
        [name, *key.split("\t")[1:4], noted[key][j], noted[key.removesuffix("estimate") + "se"][j]]
        for j, name in enumerate(scores.names)
        for key in keys
        if not np.isnan(noted[key][j])
    ]
    group_time = pd.DataFrame(cells, columns=["task", "cohort", "period", "periods_since", "estimate", "se"])
    return {"events": events, "group_time": group_time.astype({"periods_since": int})}, _notes(scores, events, before)


def _effect(scores: Scores, columns: list[int]) -> tuple[float, float, float]:
    """Over all the treated units in these columns: the effect, its error, and its degrees of freedom."""
    count, moment = (scores.weight * scores.rows[key][:, columns].sum(1) for key in (EVENT_COUNT, EVENT_MOMENT))
    effect, share = moment.sum() / count.sum(), count / count.sum()
    treated = np.bincount(renumber(scores.unit), share)
    df = max(kish(treated) - 1, 1)
    if np.count_nonzero(treated) < 2:  # one unit's own noise cannot be told from its effect
        return effect, np.nan, df
    if (ratios := scores.rows.get(REPLICATES)) is not None:
        error = replicate_error(count, moment, ratios, scores.diagnostics[REPLICATE_SCALE][0])
        return effect, error or np.nan, min(df, ratios.shape[1] - 1)
    influence = (moment - effect * count)[:, None] / count.sum()
    hat = Hat(share[:, None, None], share[:, None, None], influence)
    changes = changes_by_group(scores, np.zeros(len(share), dtype=int), influence, hat)
    return effect, np.sqrt(changes.variance.item()) or np.nan, df


def _notes(scores: Scores, events: pd.DataFrame, before: list[tuple[object, float]]) -> list[str]:
    """Half of the chance of a false alarm goes to the periods, and half to the tasks, each by Bonferroni."""
    notes, earlier = [], events["p_value"][events["periods_since"] < 0]
    odd = [name for name, p_value in before if p_value * len(before) < CHANCE / 2]
    if odd or (earlier * len(earlier) < CHANCE / 2).any():
        notes.append(
            f"The treated were already on a different trend before adoption{f', in task {some(odd)}' * bool(odd)}. "
            "The effects then hold that trend too. Look at the event study, and for covariates that explain it."
        )
    if lost := scores.diagnostics["periods without a comparison"].sum():
        notes.append(
            f"{lost:,.0f} treated row(s) are not in the average: too few controls are seen in their period, or their "
            "cohort is not seen just before adoption."
        )
    return notes
