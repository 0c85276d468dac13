"""Under staggered adoption: the event study, each cohort's effect in each period, and tests of the trends before."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.special import stdtr

from orthofuse.arrays import kish, renumber
from orthofuse.models.staggered import CELL, EVENT_COUNT, EVENT_MOMENT, replicate_error
from orthofuse.nuisance.scores import Scores
from orthofuse.summaries.sandwich import Hat, influences_by_group


@dataclass(frozen=True)
class EventStudy:
    events: list[tuple[int, float, float, float]]  # periods since adoption, effect, error, degrees of freedom
    cells: list[tuple[Any, str, str, int, float, float]]  # task, cohort, period, periods since, effect, error
    trends: list[tuple[Any, float]]  # each task's p-value for no effect before adoption


def event_study(scores: Scores) -> EventStudy | None:
    if EVENT_COUNT not in scores.rows:
        return None
    counts, noted, trends, cells = scores.rows[EVENT_COUNT], scores.diagnostics, [], []
    reach = counts.shape[1] // 2
    for j in np.flatnonzero(scores.by.sum(counts[:, :reach].sum(1))):
        estimate, error, df = _effect(scores.select(np.array([j])), list(range(reach)))
        trends.append((scores.names[j], 2 * stdtr(df, -abs(estimate / error))))
    keys = [key for key in noted if key.startswith(CELL) and key.endswith("estimate")]
    for (j, name), key in product(enumerate(scores.names), keys):
        if not np.isnan(estimate := noted[key][j]):
            cohort, period, since = key.split("\t")[1:4]
            cells.append((name, cohort, period, int(since), estimate, noted[key.removesuffix("estimate") + "se"][j]))
    return EventStudy(
        [(k - reach, *_effect(scores, [k])) for k in np.flatnonzero(counts.sum(0)).tolist()], cells, trends
    )


def _effect(scores: Scores, columns: list[int]) -> tuple[float, float, float]:
    """Over all the treated units in these columns: the effect, its error, and its degrees of freedom."""
    count, moment = (scores.weight * scores.rows[key][:, columns].sum(1) for key in (EVENT_COUNT, EVENT_MOMENT))
    effect, share = moment.sum() / count.sum(), count / count.sum()
    treated = np.bincount(renumber(scores.unit), share)
    df = max(kish(treated) - 1, 1)
    if np.count_nonzero(treated) < 2:  # one unit's own noise cannot be told from its effect
        return effect, np.nan, df
    if survey := scores.replicates:
        error = replicate_error(count, moment, survey.ratios, survey.scale)
        return effect, error or np.nan, min(df, survey.ratios.shape[1] - 1)
    influence = (moment - effect * count)[:, None] / count.sum()
    hat = Hat(share[:, None, None], share[:, None, None], influence)
    changes = influences_by_group(scores.unit, scores.links, np.zeros(len(share), dtype=int), influence, hat)
    return effect, np.sqrt(changes.variance.item()) or np.nan, df
