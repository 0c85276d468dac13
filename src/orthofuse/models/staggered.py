"""Difference in differences with many periods and adoption dates, by Callaway and Sant'Anna.

Each cohort is compared with untreated units, from its last period before adoption to each other period. Its effects may
instead be averaged over all such base periods, as Lee and Wooldridge do. A row is a unit with all its periods; in
repeated cross-sections it is one person in one period, with Sant'Anna and Zhao's comparison.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from orthofuse.arrays import ROUNDING, Array, members, renumber
from orthofuse.errors import Inestimable, SettingsError
from orthofuse.models.diagnostics import note_overlap, note_reach
from orthofuse.models.model import Drawn
from orthofuse.nuisance.crossfit import CrossFit
from orthofuse.nuisance.scores import Rows
from orthofuse.nuisance.task import FEWEST_IN_AN_ARM, TaskData
from orthofuse.table.lags import in_steps
from orthofuse.table.roles import Roles

# Keys of `TaskData.extra`. Periods are numbered from 0, and the adoption of a unit that is never treated comes last.
ADOPTION, OUTCOMES, SEEN, PERIOD, ADOPTER = "adoption", "outcomes", "seen", "period", "adopter"
# Keys of the rows, with a column for each period since adoption, up to REACH either way; and how a cell's key starts.
EVENT_COUNT, EVENT_MOMENT, CELL = "event count", "event moment", "cell\t"
REACH = 12  # periods either side of adoption, in the event study


@dataclass(frozen=True)
class Cell:
    """One cohort in one period. Its effect is the weighted sum of `moment` over that of `count`; all are (n,)."""

    count: Array
    moment: Array
    now: Array  # the factor on each row's outcome in the period
    before: Array  # and in the base period


def normalised(odds: Array, controls: Array, treated: Array, weight: Array) -> Array:
    """The controls' odds of treatment, scaled to weigh as much as the treated."""
    return controls * odds * (weight @ treated) / (weight @ (controls * odds))


def panel_cell(change: Array, treated: Array, controls: Array, trend: Array, odds: Array, weight: Array) -> Cell:
    """`trend` is E[change | controls, X]."""
    riesz = treated - normalised(odds, controls, treated, weight)
    return Cell(1.0 * treated, riesz * (change - trend), riesz, -riesz)


def cross_section_cell(residual: Array, treated: Array, controls: Array, odds: Array, weight: Array) -> Cell:
    """`treated` and `controls` (2, n) mark the period, then the base. `residual` is from the controls' mean in each."""
    now = treated[0] - normalised(odds, controls[0], treated[0], weight)
    earlier = normalised(np.ones(len(odds)), treated[1], treated[0], weight)
    before = normalised(odds, controls[1], treated[0], weight) - earlier
    # The cohort's own level cancels between the periods, and must not count as noise.
    residual = residual - treated.any(0) * np.average(residual, weights=weight * earlier)
    return Cell(1.0 * treated[0], (now + before) * residual, now, before)


@cache
def steps_of(periods: tuple[str, ...]) -> tuple[int, ...]:
    """Their places on a regular grid, where they are numbers or dates, so that a year that no task has still counts."""
    for values in (pd.to_numeric(list(periods), "coerce"), pd.to_datetime(periods, "coerce", format="ISO8601")):
        if not pd.isna(values).any() and (np.diff(values := np.asarray(values)) > values[:1] - values[:1]).all():
            steps = in_steps(values)
            if len(steps) and steps[-1] < 2 * len(steps):  # or else they are waves, at no regular intervals
                return tuple(steps.tolist())
    return tuple(range(len(periods)))


class Design(NamedTuple):
    periods: tuple[str, ...]
    not_yet: bool  # whether later adopters are controls too
    all_bases: bool  # whether effects start from each of up to REACH periods before adoption
    clip: float


class Comparisons:
    def __init__(self, task: TaskData, crossfit: CrossFit, design: Design) -> None:
        periods, self._not_yet, self._all_bases, self._clip = design
        self._task, self._crossfit = task, crossfit
        self._adoption, self._weight = task.extra[ADOPTION][:, 0].astype(int), task.weight * crossfit.evaluated
        self._panel, self._never, self._steps = OUTCOMES in task.extra, len(periods), steps_of(periods)
        self._seen = task.extra[SEEN] > 0 if self._panel else task.extra[PERIOD] == np.arange(self._never)
        self._not_yet |= not (self._adoption == self._never).any()
        self._latest: tuple[bytes, Array] = b"", np.empty(0)
        self.highest, self.squares, self.expected = np.zeros((3, len(self._adoption)))  # for the account of overlap
        self.uncompared = 0  # treated unit-periods
        self.factors = np.zeros(self._seen.shape)  # on each row's outcome in each period, over the cells after adoption

    def __iter__(self) -> Iterator[tuple[int, int, int, Array, Array]]:
        """The cohort, the period, the periods since adoption, and their cells' mean count and moment over the bases."""
        periods, grid = np.flatnonzero(self._seen.any(0)).tolist(), self._steps
        for k, cohort in enumerate(periods[1:], 1):
            for period in periods if (own := self._adoption == cohort).any() else ():
                if period == periods[k - 1] or (step := grid[period] - grid[cohort]) < -REACH:
                    continue
                bases = periods[:k][-REACH if self._all_bases and step >= 0 else -1 :]
                cells = {base: cell for base in bases if (cell := self._cell(cohort, period, base))}
                count, moment = np.zeros((2, len(own)))
                for base, cell in cells.items():
                    count, moment = count + cell.count / len(cells), moment + cell.moment / len(cells)
                    if step >= 0:
                        self.factors[:, [period, base]] += np.column_stack([cell.now, cell.before]) / len(cells)
                self.uncompared += int((own & self._seen[:, period] & (count == 0)).sum()) * (step >= 0)
                if cells:
                    yield cohort, period, step, count, moment

    def _cell(self, cohort: int, period: int, base: int) -> Cell | None:
        own = self._adoption == cohort
        seen: Any = self._seen[:, [period, base]].T
        others = ~own & (self._adoption > max(period, base) if self._not_yet else self._adoption == self._never)
        if self._panel:
            seen = seen.all(0, keepdims=True)
        else:  # a unit's own level cancels only if it is seen in both periods
            unit = renumber(self._task.extra[ADOPTER][:, 0])
            seen = seen & np.all([np.bincount(unit, rows) > 0 for rows in seen], 0)[unit]
        treated, controls, scored = own & seen, others & seen, self._weight > 0
        if not (treated & scored).any(1).all() or ((controls & scored).sum(1) < FEWEST_IN_AN_ARM).any():
            return None
        odds = self._odds(treated.any(0), controls.any(0), period >= cohort)
        if self._panel:
            change = self._task.extra[OUTCOMES][:, period] - self._task.extra[OUTCOMES][:, base]
            return panel_cell(change, treated[0], controls[0], self._mean(change, controls[0]), odds, self._weight)
        means = np.where(seen[0], *(self._mean(self._task.outcome, rows) for rows in controls))
        return cross_section_cell(self._task.outcome - means, treated, controls, odds, self._weight)

    def _mean(self, values: Array, controls: Array) -> Array:
        if not self._task.covariates.shape[1]:  # a plain mean cannot overfit
            return np.full(len(values), np.average(values, weights=self._weight * controls))
        return self._crossfit.regress(
            "" if "rmse control" in self._crossfit.diagnostics else "control", values, controls
        )

    def _odds(self, treated: Array, controls: Array, counts: bool) -> Array:
        if (key := treated.tobytes() + controls.tobytes()) != self._latest[0]:
            share = np.full(len(treated), np.average(treated, weights=self._task.weight * (treated | controls)))
            plain = not self._task.covariates.shape[1]
            self._latest = key, share if plain else self._crossfit.propensity(treated, treated | controls, share[0])
        raw = self._latest[1]
        odds = (chance := np.clip(raw, ROUNDING, 1 - self._clip)) / (1 - chance)
        if counts:
            self.highest = np.maximum(self.highest, raw * (treated | controls))
            self.squares += treated + controls * odds**2
            self.expected += (treated | controls) * odds
        return odds


def replicate_error(count: Array, moment: Array, ratios: Array, scale: float) -> float:
    """Of the ratio of two weighted sums, from a survey's (n, R) replicate weights over its full ones."""
    counts = count @ ratios
    changes = moment @ ratios / np.where(counts > 0, counts, np.nan) - moment.sum() / count.sum()
    return float(np.sqrt(scale * changes @ changes))


def _alone(task: TaskData, count: Array, moment: Array) -> tuple[float, float]:
    """A cell's effect and its standard error, from its weighted rows."""
    effect, unit = float(moment.sum() / count.sum()), renumber(task.unit)
    if len(np.unique(unit[count > 0])) < FEWEST_IN_AN_ARM:
        return effect, np.nan
    if task.replicates is not None:
        return effect, replicate_error(count, moment, task.replicates.ratios, task.replicates.scale)
    return effect, float(np.linalg.norm(np.bincount(unit, moment - effect * count)) / count.sum())


def staggered_rows(task: TaskData, crossfit: CrossFit, design: Design) -> Rows:
    """For the average over the task's treated unit-periods."""
    if task.levels:
        raise SettingsError(
            "With more than two periods, a category of many small levels cannot be absorbed. Units' own effects "
            "cancel anyway: leave it out of the covariates, or merge its levels."
        )
    n, weight, periods = len(task.outcome), task.weight * crossfit.evaluated, design.periods
    comparisons, reach = Comparisons(task, crossfit, design), min(REACH, steps_of(periods)[-1] + 1)
    (count, moment), events = np.zeros((2, n)), np.zeros((2, n, 2 * reach + 1))
    for cohort, period, step, counted, moved in comparisons:
        effect, error = _alone(task, weight * counted, weight * moved)
        name = f"{CELL}{periods[cohort]}\t{periods[period]}\t{step}"
        crossfit.diagnostics |= {f"{name}\testimate": effect, f"{name}\tse": error}
        if step <= reach:
            events[:, :, reach + step] += counted, moved
        if step >= 0:
            count, moment = count + counted, moment + moved
    if not count.any():
        raise Inestimable(
            "none of its treated units is seen both just before and after adoption, beside enough controls"
        )
    highest = comparisons.highest[:, None]
    note_overlap(crossfit, highest, np.minimum(highest, 1 - design.clip), comparisons.squares, comparisons.expected)
    note_reach(crossfit, 1 - highest, count > 0)
    crossfit.diagnostics["periods without a comparison"] = float(comparisons.uncompared)
    riesz = np.where(count > 0, 1, -1) * np.linalg.norm(comparisons.factors, axis=1)
    rows = {"curvature": count[:, None, None], "moment": moment[:, None], "riesz": riesz[:, None]}
    return rows | {EVENT_COUNT: events[0], EVENT_MOMENT: events[1]}


def plant_adoption(frame: pd.DataFrame, roles: Roles, drawn: Drawn) -> None:
    """Each row gets an adoption date of its task and arm, another's outcomes as noise, and a trend of its own."""
    name, arm = roles.extra[ADOPTION][0], drawn.treatment[:, 0]
    real, adoption = frame[name].to_numpy(), frame[name].to_numpy().copy()
    for rows in members(renumber(2 * drawn.task + arm)):
        dates = np.sort(real[(drawn.task == drawn.task[rows[0]]) & (drawn.real_arm == arm[rows[0]])])[::-1]
        adoption[rows] = dates[np.minimum(drawn.place[rows] * len(dates), len(dates) - 1).astype(int)]
    frame[name] = adoption
    columns = roles.extra.get(OUTCOMES, [roles.outcome])
    period = np.arange(len(columns)) if OUTCOMES in roles.extra else frame[roles.extra[PERIOD]].to_numpy()
    planted = drawn.mean[:, None] * 2 * period / period.max() + drawn.effects * (period >= adoption[:, None])
    frame[columns] = frame[columns].to_numpy()[drawn.donor] + planted
    if OUTCOMES in roles.extra:
        frame[roles.extra[SEEN]] = frame[roles.extra[SEEN]].to_numpy()[drawn.donor]
