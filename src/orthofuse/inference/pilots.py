"""Each task's pilot estimate, with the variance that all tasks together give it: the estimator's first stage."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import (
    MOST_SHOCKS,
    ROUNDING,
    Array,
    diagonal,
    inverse,
    log_det,
    one_thread,
    outer,
    ratio,
    scaled,
    trace,
)
from orthofuse.errors import SettingsError, some
from orthofuse.fusion.partition import Candidate, candidates
from orthofuse.fusion.settings import Fusion
from orthofuse.inference.estimates import Estimates, student
from orthofuse.inference.joint import Noise, joint_noise
from orthofuse.inference.moderation import Moderated, design_variance, moderate
from orthofuse.inference.verdict import heterogeneity
from orthofuse.nuisance.scores import HALVES, SMALL, WANDERS
from orthofuse.summaries.control_variates import variate_adjustments
from orthofuse.summaries.own import OwnFit
from orthofuse.summaries.sites import SiteEffects
from orthofuse.summaries.summary import Summaries


@dataclass(frozen=True)
class Pilots:
    """They come from `summaries`, from `sites`, or with neither from estimates and errors alone."""

    names: list[Any]
    terms: list[str]
    minimum: Array  # (m, d), of each task's loss
    curvature: Array  # (m, d, d), half the Hessian of the summed loss
    precision: Array  # (m,), the factor on a task's loss that makes its curvature the precision of its design
    shown: Array  # (m, d), each task's own estimate; the same as the minimum, except for PLIV
    variance: Array  # (m, d, d), as shown
    own: Estimates  # for comparing tasks; the values are the minimum, except for PLIV
    optimism: float = 1.0  # the factor by which the variances shown are likely too small
    summaries: Summaries | None = None
    sites: SiteEffects | None = None

    @cached_property
    def partitions(self) -> tuple[list[Candidate], Candidate]:
        """The automatic rule's candidates, and its choice."""
        values, noise = self.own.values, self.own.widened
        options = candidates(values, inverse(noise.whole))
        if noise.loadings.size:  # a conservative first partition shows the shared shocks, which are then taken out
            first = min(options, key=lambda option: option.criterion).label
            options = candidates(values - noise.loadings @ noise.shocks(values, first), inverse(noise.separate))
        return options, min(options, key=lambda option: option.criterion)

    @property
    def wanders(self) -> bool:
        return self.summaries is not None and WANDERS in self.summaries.diagnostics

    @property
    def index(self) -> pd.DataFrame:
        """The columns task and term, in the order of any (m, d) array's values."""
        return pd.DataFrame({"task": [n for n in self.names for _ in self.terms], "term": self.terms * len(self.names)})

    def scale(self, fusion: Fusion) -> tuple[str, Array]:
        """The loss scale in force, and the factor (m,) on each task's summed loss."""
        name = fusion.scale or ("precision" if fusion.rule == "auto" else "mean")
        if name == "precision" or (name == "sum" and not self.summaries):
            return name, self.precision
        if not self.summaries:  # a mean loss has a curvature near 1; among themselves, summaries keep their precisions
            return name, self.precision / diagonal(self.curvature).mean()
        # The paper averages the folds' sums.
        return name, 1 / (self.summaries.folds if name == "sum" else self.summaries.weight)

    def chosen(self, choice: str | Mapping[Any, Any]) -> Array:
        """The (m, d) pilots of the paper's rule."""
        if isinstance(choice, Mapping):
            if absent := [name for name in self.names if name not in choice]:
                raise SettingsError(f"pilots has no number for task {some(absent)}.")
            try:
                pilots = np.array([choice[name] for name in self.names], dtype=float).reshape(self.shown.shape)
            except (TypeError, ValueError):
                raise SettingsError(f"Each task's pilot must be {len(self.terms)} number(s).") from None
            if not np.isfinite(pilots).all():
                raise SettingsError("Every pilot must be a finite number.")
            return pilots
        if choice == "own":
            return self.shown
        if not self.summaries or self.summaries.plugin is None:
            raise SettingsError("This model has no plug-in pilots, or there are no rows. Use 'own', or give numbers.")
        return self.summaries.plugin


def pilots_from(summaries: Summaries | SiteEffects) -> Pilots:
    with one_thread():
        if isinstance(summaries, SiteEffects):
            return _of_sites(summaries)
        pilots = _moderated(summaries)
        if pilots.wanders and (test := heterogeneity(pilots.own)).statistic > test.df > 0:
            # A wandering series cannot show its own error. The tasks' scatter bounds it, as for Ibragimov and Müller.
            scatter = pilots.own.values.var(0, ddof=1) / diagonal(pilots.own.sandwich).mean(0)
            return _moderated(summaries.inflated(max(test.statistic / test.df, *scatter)))
    return pilots


def _moderated(summaries: Summaries) -> Pilots:
    own, shown, compared, d = summaries.fit, summaries.shown, summaries.compared, len(summaries.terms)
    curvature, design = own.hessian / 2, design_variance(own)
    lagged = HALVES in summaries.diagnostics  # the design then holds outcomes, and only its size may set a weight
    fixed, arms = summaries.fixed_design and not lagged, summaries.uses_arms
    moderated = moderate(compared, design_variance(compared), fixed, summaries.size is not None, arms)
    if lagged:
        size = np.exp(log_det(design) / d) * own.units
        design = scaled(np.median(size) / size, design)
    # One dispersion serves all: a weight that followed the task's own outcomes would bias the pool.
    dispersion = np.median(own.dispersion[own.dispersion > 0])
    borrowed = (summaries.diagnostics[SMALL] == 1) | (own.seen < 1)
    judged = diagonal(shown.variance).all(1) & ~borrowed
    ratios = diagonal(shown.corrected)[judged] / diagonal(shown.variance)[judged]
    variance = np.where(borrowed[:, None, None], scaled(student(moderated.df), moderated.variance), shown.variance)
    mix = summaries.comparators.mix
    return Pilots(
        names=summaries.names,
        terms=summaries.terms,
        minimum=own.estimate,
        curvature=curvature,
        precision=d / (dispersion * trace(curvature @ design)),
        shown=shown.estimate,
        variance=variance + (mix.separate + mix.loadings @ mix.loadings.transpose(0, 2, 1) if mix else 0),
        own=_estimates(summaries, compared, moderated),
        optimism=float(ratios.mean()) if judged.any() else 1.0,
        summaries=summaries,
    )


def _estimates(summaries: Summaries, own: OwnFit, moderated: Moderated) -> Estimates:
    """Groups that tasks share give shocks, and what these leave of the variance of the tasks' sum raises each one's."""
    (noise, spare), (_, d) = joint_noise(own.by_group, moderated.variance), own.estimate.shape
    part = np.sqrt(diagonal(noise.separate) / diagonal(moderated.variance))
    sandwich, shared_df = moderated.sandwich * outer(part, part), np.full(d, np.inf)
    if own.by_group:
        total, shared_df = own.by_group.summed()
        beyond = total + diagonal(moderated.sandwich - own.corrected).sum(0) - (noise.loadings.sum(0) ** 2).sum(1)
        excess = np.sqrt(np.maximum(ratio(beyond, diagonal(sandwich).sum(0)), 1))
        sandwich = sandwich * np.outer(excess, excess)
    if mix := summaries.comparators.mix:
        noise = Noise(noise.separate + mix.separate, np.dstack([noise.loadings, mix.loadings]))
        sandwich = sandwich + mix.separate
    return Estimates(
        own.estimate,
        noise.separate,
        noise.loadings,
        np.minimum(moderated.df, spare),
        sandwich,
        np.where((own.seen < 1)[:, None], moderated.df[:, None], np.maximum(own.df, 1)),
        shared_df,
        moderated.size if summaries.size is None else summaries.size,
        summaries.population,
        *variate_adjustments(summaries.comparators.variates, moderated.variance[:, 0, 0]),
        size_df=moderated.size_df if summaries.size is None else None,
    )


def _of_sites(sites: SiteEffects) -> Pilots:
    """What the sites' covariance holds beyond their own noise becomes shocks, and the sum keeps its exact variance."""
    root, variance, m = np.sqrt(sites.own), np.diag(sites.covariance), len(sites.names)
    power, axes = np.linalg.eigh(sites.covariance / np.outer(root, root) - np.eye(m))
    kept = np.flatnonzero(power > ROUNDING)[-MOST_SHOCKS:] if m > 1 else np.arange(0)
    loadings = scaled(root, axes[:, kept] * np.sqrt(power[kept]))
    separate = np.maximum(variance - (loadings**2).sum(1), sites.own)[:, None, None]
    excess = max((sites.covariance.sum() - (loadings.sum(0) ** 2).sum()) / separate.sum(), 1)
    values, df = sites.estimate[:, None], np.full(m, sites.df)
    own = Estimates.known(values, separate, np.sqrt(separate.ravel()))
    own = replace(own, loadings=loadings[:, None], df=df, sandwich=excess * separate, shared_df=df[:1])
    found = from_estimates(sites.names, sites.terms, values, separate)
    own = replace(own, rows=sites.population, box=np.array([sites.box]))
    return replace(found, variance=variance[:, None, None], own=own, sites=sites)


def from_estimates(names: list[Any], terms: list[str], estimate: Array, variance: Array) -> Pilots:
    """Estimates (m, d) whose variances (m, d, d) are taken as known."""
    return Pilots(
        names=names,
        terms=terms,
        minimum=estimate,
        curvature=inverse(variance),
        precision=np.ones(len(names)),
        shown=estimate,
        variance=variance,
        own=Estimates.known(estimate, variance, np.exp(log_det(variance) / (2 * len(terms)))),
    )
