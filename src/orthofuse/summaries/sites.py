"""Each treated site's effect beside untreated ones, with errors from placebos among those.

A site's estimate is a contrast over periods of its own path less a weighted sum of others'. The same is done to
controls, as Conley and Taber do, and their variance is carried over by each site's size, as Ferman and Pinto do. Sites
are taken to be independent, so estimates covary through the controls that they share.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy.special import ndtri, softmax

from orthofuse.arrays import (
    CELLS_AT_ONCE,
    NOTE_BY_CHANCE,
    ROUNDING,
    Array,
    members,
    one_thread,
    ratio,
    renumber,
    scaled,
    sum_by,
)
from orthofuse.errors import DataError
from orthofuse.models.model import SiteDesign
from orthofuse.models.staggered import REACH
from orthofuse.nuisance.synthetic import synthetic_weights
from orthofuse.study.sites import FEWEST_BEFORE, SitePanel
from orthofuse.summaries.events import EventStudy
from orthofuse.summaries.series import WANDERING

MOST_PLACEBOS = 100  # more would narrow an interval by about 1%
SHARES = np.linspace(0, 0.9, 10)  # of a typical variance, that may go with a measure of a site's noise
POOR = "poor fit before"  # a diagnostic
POOR_FIT = 5  # times the placebos' median squared gap, at which Abadie, Diamond and Hainmueller set a fit aside


@dataclass(frozen=True)
class SiteEffects:
    """Of the m treated sites."""

    names: list[Any]
    terms: list[str]
    n: Array  # (m,) rows
    population: Array  # (m,), treated periods times the site's weight
    estimate: Array  # (m,)
    covariance: Array  # (m, m)
    own: Array  # (m,), the part of each variance that is the site's own noise
    df: float  # of these, which all rest on the same placebos
    box: float  # Box's factor on degrees of freedom, for their tails
    diagnostics: dict[str, Array]
    events: EventStudy
    paths: list[tuple[Any, str, int, float, float]]  # task, period, periods since adoption, observed, counterfactual
    donors: list[tuple[Any, Any, float]]  # task, donor, weight


@dataclass(frozen=True)
class Contrast:
    """Of one site. Its donors may change from one stretch of periods to the next."""

    gap: Array  # (T,), from the counterfactual
    stretch: Array  # (T,), a number for each period
    weights: Array  # (stretches, N): 1 on the site, less each donor's weight


@dataclass(frozen=True)
class Cohort:
    """The sites that are seen in the same periods before and after adoption, and their P placebos."""

    sites: dict[int, Contrast]
    before: Array  # (T,) a mask
    after: Array
    deviation: Array  # (N,), of each site's noise, beside a typical one's
    placebos: Array  # (P, T), their gaps if they were typical, and had no donors' noise
    typical_fit: float  # their median squared gap before adoption


def cohorts_of(panel: SitePanel, design: SiteDesign) -> list[tuple[SitePanel, SiteDesign, list[int]]]:
    """The pieces of work for `fit_cohort`."""
    if design.base == "auto":
        design = replace(design, base="last" if np.ptp(panel.start[panel.treated]) else "all")
    alike = renumber(np.column_stack([panel.start, np.isnan(panel.outcome)])[panel.treated])
    return [(panel, design, panel.treated[positions].tolist()) for positions in members(alike)]


def fit_cohort(work: tuple[SitePanel, SiteDesign, list[int]]) -> Cohort:
    panel, design, sites = work
    y, controls, start = panel.outcome, panel.controls, panel.start[sites[0]]
    seen, period = ~np.isnan(y[sites[0]]), np.arange(y.shape[1])
    before, after, whole = seen & (period < start), seen & (period >= start), ~np.isnan(y).any(1)

    def compare(site: int, pools: Sequence[Array], stretch: Array) -> Contrast:
        weights, base = np.zeros((len(pools), len(y))), 1.0 * before
        for row, donors in zip(weights, pools, strict=True):
            shares = panel.weight[donors] / panel.weight[donors].sum()
            if design.synthetic:
                shares, base[before] = synthetic_weights(y[site], y[donors], before, after)
            row[donors], row[site] = -_calibrated(shares, panel.traits[donors], panel.traits[site]), 1
        if design.base == "last" and not design.synthetic:
            base = 1.0 * (period == period[before][-1])
        gaps = weights @ filled
        gaps -= gaps @ base[:, None] / base.sum()
        return Contrast(np.where(seen, gaps[stretch, period], np.nan), stretch, weights)

    # The same controls, spread evenly from the quietest to the noisiest, are the placebos of every cohort.
    filled, one = np.nan_to_num(y), np.zeros(len(period), dtype=int)
    rising = controls[np.argsort(np.diff(y[controls] - y[controls].mean(0)).std(1), kind="stable")]
    chosen = rising[np.unique(np.linspace(0, len(rising) - 1, MOST_PLACEBOS).round().astype(int))]
    ends = np.unique(panel.start[panel.start > start]) if design.not_yet else [len(period)]
    pools = [np.flatnonzero(whole & (panel.start >= end)) for end in ends]
    with one_thread():
        placebos = [compare(site, [controls[controls != site]], one) for site in chosen]
        found = {site: compare(site, pools, np.searchsorted(ends, period, "right")) for site in sites}
    gaps, squares = np.array([each.gap for each in placebos]), np.vstack([each.weights for each in placebos]) ** 2
    if np.abs(gaps[:, after].mean(1)).max() <= ROUNDING * np.ptp(y[controls]):
        raise DataError("The untreated tasks all move exactly alike, so they show no noise, and there are no errors.")
    variance = _variances(gaps[:, after].mean(1), squares, _measures_of_noise(panel, before))
    standard = np.nan_to_num(scaled(1 / np.sqrt(squares @ variance), gaps))
    return Cohort(found, before, after, np.sqrt(variance), standard, float(np.median(gaps[:, before].var(1))))


def _calibrated(shares: Array, traits: Array, wanted: Array) -> Array:
    """The nearest weights that match the wanted traits, which is the same as adjusting for these by regression."""
    if not traits.size:
        return shares
    centred = traits - traits.mean(0)
    return shares + np.linalg.lstsq(centred.T, wanted - shares @ traits, rcond=ROUNDING)[0]


def _measures_of_noise(panel: SitePanel, before: Array) -> list[Array]:
    """Each (N,), with a mean of 1 over the controls: one over a site's size, and its unrest before this adoption."""
    found, steps = [1 / panel.size], np.diff((panel.outcome - panel.outcome[panel.controls].mean(0))[:, before])
    if before.sum() >= FEWEST_BEFORE:
        found.append(np.nansum(steps**2, 1) / np.maximum(np.isfinite(steps).sum(1), 1))
    return [each / each[panel.controls].mean() for each in found if np.ptp(each[panel.controls]) > 0]


def _variances(placebos: Array, squares: Array, measures: list[Array]) -> Array:
    """Each site's (N,), up to a factor: a constant plus shares of the measures, averaged by their likelihood.

    `squares` (P, N) holds each site's squared weight in each of the placebo estimates.
    """
    shares = np.array([each for each in product(SHARES, repeat=len(measures)) if sum(each) <= SHARES[-1] + ROUNDING])
    options = 1 + shares @ (np.array(measures).reshape(-1, squares.shape[1]) - 1)
    scale = np.mean(placebos**2 / (expected := options @ squares.T), 1)
    return softmax(-(len(placebos) * np.log(scale) + np.log(expected).sum(1)) / 2) @ scaled(scale, options)


def site_effects(panel: SitePanel, design: SiteDesign, cohorts: list[Cohort], term: str) -> SiteEffects:
    sites = sorted(
        ((j, own, cohort) for cohort in cohorts for j, own in cohort.sites.items()), key=lambda each: each[0]
    )
    treated, count = panel.treated, len(cohorts[0].placebos)
    # For each site and stretch, the placebos' value of its part of the contrast, and each site's factor on that.
    stretches = max(len(own.weights) for _, own, _ in sites)
    values, factors = np.zeros((len(sites), stretches, count)), np.zeros((len(sites), len(panel.names), stretches))
    for k, (_, own, cohort) in enumerate(sites):
        parts = sum_by(own.stretch, scaled(cohort.after / cohort.after.sum(), cohort.placebos.T), stretches)
        values[k], factors[k, :, : len(own.weights)] = parts / np.sqrt(count), (own.weights * cohort.deviation).T
    covariance = np.zeros((len(sites), len(sites)))
    for first in range(0, len(panel.names), step := max(CELLS_AT_ONCE // (len(sites) * count), 1)):
        part = (factors[:, first : first + step] @ values).reshape(len(sites), -1)
        covariance += part @ part.T
    whole = values.sum(1)
    box = 2 / max(np.mean(np.mean(whole**4, 1) / np.mean(whole**2, 1) ** 2) - 1, 2)
    df = max(box * min(count, len(panel.controls) - 1 - panel.traits.shape[1]), 1)
    gaps = [own.gap[cohort.before] for _, own, cohort in sites]
    fit = ratio(np.array([gap.var() for gap in gaps]), np.array([cohort.typical_fit for *_, cohort in sites]))
    names = [panel.names[j] for j in treated]
    return SiteEffects(
        names=names,
        terms=[term],
        n=panel.rows[treated],
        population=panel.weight[treated] * [cohort.after.sum() for *_, cohort in sites],
        estimate=np.array([own.gap[cohort.after].mean() for _, own, cohort in sites]),
        covariance=covariance,
        own=(whole**2).sum(1) * factors[np.arange(len(sites)), treated, 0] ** 2,
        df=df,
        box=box,
        diagnostics={
            "periods before": np.array([len(gap) for gap in gaps]),
            "gap before": np.array([gap.std() for gap in gaps]),
            "gap before over placebos'": np.sqrt(fit),
            POOR: np.array([_fits_poorly(*each) for each in zip(gaps, fit, strict=True)]),
        },
        events=EventStudy(list(_events(panel, sites, df)), [], []),
        paths=[
            (panel.names[j], panel.periods[t], t - int(panel.start[j]), seen, seen - own.gap[t])
            for j, own, _ in sites
            for t, seen in enumerate(panel.observed[j].tolist())
            if not np.isnan(seen)
        ],
        donors=[
            (panel.names[j], panel.names[k], float(-own.weights[0, k]))
            for j, own, _ in (sites if design.synthetic else ())
            for k in np.argsort(own.weights[0], kind="stable")
            if k != j and own.weights[0, k]
        ],
    )


def _fits_poorly(gap: Array, beside_placebos: float) -> bool:
    """Whether the gap before adoption is far wider than the placebos', or wanders, by von Neumann's ratio and test."""
    if (n := len(gap)) <= FEWEST_BEFORE:
        return False
    persistence = 1 - ratio(np.mean(np.diff(gap) ** 2), 2 * gap.var(ddof=1), 1)
    by_chance = ndtri(1 - NOTE_BY_CHANCE) * np.sqrt((n - 2) / (n**2 - 1))
    return bool(persistence > max(WANDERING, by_chance) or beside_placebos > POOR_FIT)


def _events(
    panel: SitePanel, sites: list[tuple[int, Contrast, Cohort]], df: float
) -> Iterator[tuple[int, float, float, float]]:
    for since in range(-REACH, REACH + 1):
        at = [(j, own, cohort, panel.start[j] + since) for j, own, cohort in sites]
        at = [(j, own, cohort, t) for j, own, cohort, t in at if 0 <= t < len(own.gap) and not np.isnan(own.gap[t])]
        if not at:
            continue
        share = panel.weight[[j for j, *_ in at]]
        share, effects = share / share.sum(), [own.gap[t] for _, own, _, t in at]
        factors = scaled(share, np.array([own.weights[own.stretch[t]] * cohort.deviation for _, own, cohort, t in at]))
        values = np.array([cohort.placebos[:, t] for *_, cohort, t in at])
        if values.any():  # or else it is the base
            yield (
                since,
                float(share @ effects),
                float(np.linalg.norm(factors.T @ values) / np.sqrt(values.shape[1])),
                df,
            )
