"""Under staggered adoption: the event study, each cohort's effect in each period, and tests of the trends before."""

from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
from scipy.special import stdtr

from orthofuse.arrays import Array, kish, renumber
from orthofuse.models.staggered import CELL, EVENT_COUNT, EVENT_MOMENT, replicate_error
from orthofuse.nuisance.scores import Scores
from orthofuse.summaries.sandwich import Hat, influences_by_group

POWERS = np.array([0, 1, 1, 2, 2, 2, 2])  # of the weights, in each of the `_sums`


@dataclass(frozen=True)
class EventStudy:
    events: list[tuple[int, float, float, float]]  # periods since adoption, effect, error, degrees of freedom
    cells: list[tuple[Any, str, str, int, float, float]]  # task, cohort, period, periods since, effect, error
    trends: list[tuple[Any, float]]  # each task's p-value for no effect before adoption
    sums: Array = field(default_factory=lambda: np.empty((0, len(POWERS))))  # of each event, for joining studies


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
    seen = np.flatnonzero(counts.sum(0)).tolist()
    sums = np.array([_sums(scores, k) for k in seen])
    return EventStudy([(k - reach, *_effect(scores, [k])) for k in seen], cells, trends, sums)


def _sums(scores: Scores, column: int) -> list[Any]:
    """Over units with counts c and moments m: treated units, c, m, c c, c m, and m m in the treated and the others."""
    unit = renumber(scores.unit)
    c, m = (np.bincount(unit, scores.weight * scores.rows[key][:, column]) for key in (EVENT_COUNT, EVENT_MOMENT))
    return [np.count_nonzero(c), c.sum(), m.sum(), c @ c, c @ m, m**2 @ (c != 0), m**2 @ (c == 0)]


def joined_events(studies: list[tuple[EventStudy, float]]) -> EventStudy | None:
    """Each comes with the factor on its weights. CR2 takes the treated units' mean leverage, which equal ones have."""
    totals: dict[int, Array] = {}
    for study, scale in studies:
        for (since, *_), sums in zip(study.events, study.sums, strict=True):
            totals[since] = totals.get(since, 0) + sums * scale**POWERS
    events = []
    for since, (treated, c, m, cc, cm, own, others) in sorted(totals.items()):
        effect, leverage = m / c, cc / c**2
        variance = (own - 2 * effect * cm + effect**2 * cc) / (1 - leverage) + others if treated > 1 else 0
        events.append((since, effect, np.sqrt(max(variance, 0)) / c or np.nan, max(1 / leverage - 1, 1)))
    cells, trends = ([each for study, _ in studies for each in getattr(study, key)] for key in ("cells", "trends"))
    return EventStudy(events, cells, trends, np.array([totals[each[0]] for each in events])) if events else None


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
