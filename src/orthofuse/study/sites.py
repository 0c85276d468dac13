"""A panel in which whole tasks are treated, as a matrix of sites by periods."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import ROUNDING, Array, in_ranges, ratio, renumber, scaled, sum_by
from orthofuse.errors import DataError, SettingsError, some
from orthofuse.models.arms import arms_of
from orthofuse.models.model import Model, SiteDesign
from orthofuse.models.reshaping import period_ranks
from orthofuse.nuisance.encoding import as_column, encode
from orthofuse.nuisance.task import FEWEST_GROUPS
from orthofuse.study.admission import Account
from orthofuse.study.usable import check_roles
from orthofuse.table.cells import as_text
from orthofuse.table.ids import in_order
from orthofuse.table.periods import PERIOD_NAME
from orthofuse.table.roles import as_list
from orthofuse.table.rows import TypedRows

FEWEST_CONTROLS = FEWEST_GROUPS  # fewer placebos, like fewer groups, show next to nothing of a variance
FEWEST_BEFORE = 3  # periods, without which no path can be followed
WHOLE_SITES = (
    "Whole tasks are treated from some period on, and others never. Only those others can be their controls: use "
    "DiD(unit={task!r}, time={time!r}), or --model did --unit {task} --time {time}."
)


@dataclass(frozen=True)
class SitePanel:
    names: list[Any]  # of N sites
    periods: list[str]  # T of them
    outcome: Array  # (N, T), NaN in gaps, less what covariates that change over time explain
    observed: Array  # (N, T), as it was
    start: Array  # (N,), the first period that counts as treated; T for never
    weight: Array  # (N,)
    size: Array  # (N,), its weight or rows in a period
    rows: Array  # (N,)
    traits: Array  # (N, p), the covariates that do not change

    @property
    def treated(self) -> Array:
        return np.flatnonzero(self.start < len(self.periods))

    @property
    def controls(self) -> Array:
        return np.flatnonzero(self.start >= len(self.periods))


def site_rows(typed: TypedRows, model: Model, design: SiteDesign) -> tuple[TypedRows, Array, Array, Array]:
    """The complete rows, with each one's site, its period, and whether it is treated."""
    check_roles(roles := typed.roles, model)
    dependence = {"groups": set(as_list(roles.groups)) - {roles.task}, "strata": roles.strata, "folds": roles.folds}
    if given := [key for key, value in (dependence | {"replicate_weights": roles.replicates}).items() if value]:
        raise SettingsError(
            f"Where whole tasks are treated, errors come from placebos among them. Leave {given[0]} out."
        )
    frame = (typed := typed.complete([time := roles.panel[1]])).frame
    if not design.many_rows and (twice := frame.duplicated([roles.task, time])).any():
        raise DataError(
            f"Task {frame[roles.task][twice].iloc[0]} has two rows for one period of '{time}'. Keep one; or if they "
            "are different people, set sample to cross-sections."
        )
    treated = arms_of(frame[roles.treatment[0]], model, [])[0] == 1
    return typed, in_order(frame[roles.task])[0], period_ranks(frame[time]), treated


def first_treated(site: Array, period: Array, treated: Array) -> Array:
    """Each site's period, or one beyond the last."""
    return pd.Series(np.where(treated, period, period.max() + 1)).groupby(site).min().to_numpy()


def site_panel(typed: TypedRows, model: Model, design: SiteDesign) -> tuple[SitePanel, Account]:
    everyone = in_order(typed.frame[typed.roles.task])[1]
    typed, site, period, treated = site_rows(typed, model, design)
    frame, roles, notes, start = typed.frame, typed.roles, list(typed.notes), first_treated(site, period, treated)
    names, count = in_order(frame[roles.task])[1], period.max() + 1
    labels = [as_text(label) for label in frame[roles.panel[1]].iloc[np.unique(period, return_index=True)[1]]]
    if (off := ~treated & (period >= start[site])).any():
        raise DataError(
            f"'{roles.treatment[0]}' switches off in task {some(frame[roles.task][off].unique())}, first in "
            f"{labels[period[off].min()]}. This model needs a treatment that is 1 from adoption on: end those tasks' "
            "rows there, or make it 1 for ever after."
        )
    start, seen = np.where(start < count, start - design.anticipation, count), np.zeros((len(names), count), bool)
    seen[site, period] = True
    end = _last_comparable(start, seen)
    if end < count:
        notes.append(
            f"Under {FEWEST_CONTROLS} tasks are never treated, so the periods from {labels[end]} on are left out, and "
            "the tasks that adopt in them serve as controls."
        )
    start, seen, before = np.minimum(start, end), seen[:, :end], np.arange(end) < start[:, None]
    reasons = {
        "it is a control, and lacks a period": (start == end) & ~seen.all(1),
        "it is already treated when first seen": ~(seen & before).any(1),
        f"it has under {FEWEST_BEFORE} periods before adoption": ((seen & before).sum(1) < FEWEST_BEFORE)
        & design.synthetic,
        "it is not seen from adoption on": (start < end) & ~(seen & ~before).any(1),
    }
    why = np.select(list(reasons.values()), list(reasons), "")
    rows = np.bincount(site[period < end], minlength=len(names))
    left_out = [(names[j], int(rows[j]), str(why[j])) for j in np.flatnonzero(why != "")]
    left_out += [(name, 0, "none of its rows is complete") for name in everyone if name not in set(names)]
    kept, used = why == "", (why == "")[site] & (period < end)
    dropped = typed.counting("too few tasks are still untreated", int((period >= end).sum())).dropped
    Account(dropped, left_out).require(bool((kept & (start < end)).any()), False)
    if not (kept & (start < end)).any():
        raise DataError(f"No task adopts '{roles.treatment[0]}' while {FEWEST_CONTROLS} others are still untreated.")
    means = _means(typed.only(used), renumber(site[used]) * end + period[used], (int(kept.sum()), end))
    outcome, traits = _adjusted(means[..., 2], means[..., 3:], start[kept] == end)
    weight = np.nanmean(means[..., 1], 1) if roles.weights is not None else np.ones(kept.sum())
    panel = SitePanel(
        names=[names[j] for j in np.flatnonzero(kept)],
        periods=labels[:end],
        outcome=outcome,
        observed=means[..., 2],
        start=start[kept],
        weight=weight,
        size=np.nanmean(means[..., 0], 1) if design.many_rows else weight,
        rows=rows[kept],
        traits=traits,
    )
    remark = (
        f"In '{roles.panel[1]}', the periods run from '{labels[0]}' to '{labels[end - 1]}'. The controls are "
        f"{len(panel.controls):,} untreated tasks, with {panel.rows[panel.controls].sum():,} rows more."
    )
    return panel, Account(dropped, left_out, [remark, *notes], [remark])


def _last_comparable(start: Array, seen: Array) -> int:
    """The number of periods in all of which enough sites are seen untreated."""
    whole = np.cumprod(seen & (np.arange(seen.shape[1]) < start[:, None]), 1).sum(0) >= FEWEST_CONTROLS
    if whole.all() or (whole.sum() > 1 and (start >= seen.shape[1]).sum() < FEWEST_CONTROLS):
        return int(whole.sum())
    raise DataError(
        f"Errors come from placebos among the untreated tasks, and need {FEWEST_CONTROLS} of them with a row in every "
        "period. Add untreated tasks, or filter out the periods that they lack."
    )


def _means(typed: TypedRows, cell: Array, shape: tuple[int, int]) -> Array:
    """(N, T, 3 + p): each cell's rows and total weight, then its mean outcome and covariates. NaN where it is empty."""
    frame, roles = typed.frame, typed.roles
    weight = np.ones(len(frame)) if roles.weights is None else frame[roles.weights].to_numpy(float)
    names = [name for name in typed.covariates if name not in roles.panel]  # whose effects cancel
    x = encode([as_column(typed.covariates[name]) for name in names], np.arange(len(frame)))[0]
    values = scaled(weight, np.column_stack([np.ones(len(frame)), frame[roles.outcome].to_numpy(float), x]))
    sums, count = sum_by(cell, values, shape[0] * shape[1]), np.bincount(cell, minlength=shape[0] * shape[1])
    found = np.column_stack([count, sums[:, 0], ratio(sums[:, 1:], sums[:, :1])])
    return np.where(count[:, None] > 0, found, np.nan).reshape(*shape, -1)


def _adjusted(outcome: Array, x: Array, controls: Array) -> tuple[Array, Array]:
    """Takes out the covariates that change, by the controls' slopes as Kranz does. Returns the others."""
    reach = np.nanmax(x, (0, 1)) - np.nanmin(x, (0, 1))
    changes = (np.nanmax(x, 1) - np.nanmin(x, 1)).max(0, initial=0) > ROUNDING * reach
    traits = np.nanmean(x[..., ~changes], 1)
    traits = in_ranges(traits - traits[0])
    if traits.size and (rank := np.linalg.matrix_rank(traits)) > controls.sum() / FEWEST_BEFORE:
        raise DataError(
            f"{controls.sum():,} controls are too few for covariates that make {rank:,} columns and never change. A "
            "task's own level cancels anyway: give only those that may bear on its trend."
        )
    if changes.any():
        x, fixed = x[..., changes] / reach[changes], np.column_stack([np.ones(len(x)), traits])[controls]
        left = np.dstack([outcome, x])[controls]
        left = left - np.tensordot(fixed, np.tensordot(np.linalg.pinv(fixed, rtol=ROUNDING), left, 1), 1)
        left = (left - left.mean(1, keepdims=True)).reshape(-1, left.shape[2])
        varies = np.abs(left[:, 1:]).max(0) > ROUNDING  # or else it goes with the period alone
        outcome = outcome - x[..., varies] @ np.linalg.lstsq(left[:, 1:][:, varies], left[:, 0], rcond=ROUNDING)[0]
    return outcome, traits


def whole_sites_note(typed: TypedRows) -> list[str]:
    """For a table of this shape that another model is given: some tasks switch once, as a whole, and others never."""
    roles, frame = typed.roles, typed.frame.dropna(subset=[typed.roles.task, *typed.roles.treatment])
    if len(roles.treatment) > 1 or frame[roles.treatment[0]].nunique() != 2:
        return []
    arm, site = pd.Series(in_order(frame[roles.treatment[0]])[0], frame.index), in_order(frame[roles.task])[0]
    if not 0 < (arm.groupby(site).nunique() > 1).mean() < 1 or not frame.index.is_unique:
        return []
    times = {name: frame[name] for name in [*roles.panel[1:], *as_list(roles.time)]}
    times |= {name: column for name, column in typed.covariates.items() if PERIOD_NAME.search(str(name).lower())}
    for name, time in (times | dict(typed.unused_periods.items())).items():
        cells = arm.groupby([site, time.reindex(frame.index)], observed=True)
        switches = cells.first().groupby(level=0).diff().abs().groupby(level=0).sum()
        if cells.nunique().max() == 1 == switches.max():
            return [WHOLE_SITES.format(task=roles.task, time=name)]
    return []
