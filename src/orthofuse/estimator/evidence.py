"""What the tasks say on their own: the first stage of the estimator."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import Array, diagonal, inverse, log_det, outer, ratio, scaled, trace
from orthofuse.errors import Inestimable, SettingsError, some
from orthofuse.estimator.sharpening import VARIATE, sharpened
from orthofuse.fusion.partition import Candidate, candidates
from orthofuse.fusion.settings import Fusion
from orthofuse.inference.estimates import Estimates, student
from orthofuse.inference.joint import joint_noise
from orthofuse.inference.moderation import Moderated, design_variance, moderate
from orthofuse.inference.own import Own, own_estimates
from orthofuse.inference.series import in_spells
from orthofuse.inference.verdict import heterogeneity
from orthofuse.models.loss import COMPARED, SHOWN, SIZE, Loss, Quadratic
from orthofuse.nuisance.scores import HALVES, SERIAL, SMALL, TIME, WANDERS, Scores


@dataclass(frozen=True)
class Evidence:
    """`model` and `scores` are absent where tasks came as summaries."""

    names: list[Any]
    terms: list[str]
    minimum: Array  # (m, d), of each task's loss
    curvature: Array  # (m, d, d), half the Hessian of the summed loss
    precision: Array  # (m,), the factor on a task's loss that makes its curvature the precision of its design
    shown: Array  # (m, d), each task's own estimate; the same as the minimum, except for PLIV
    variance: Array  # (m, d, d), as shown
    own: Estimates  # for comparing tasks; the values are the minimum, except for PLIV
    optimism: float = 1.0  # the factor by which the variances shown are likely too small
    model: Loss | None = None
    scores: Scores | None = None

    @cached_property
    def partitions(self) -> tuple[list[Candidate], Candidate]:
        """The automatic rule's candidates, and its choice."""
        values, noise = self.own.values, self.own.cautious
        options = candidates(values, inverse(noise.whole))
        if noise.loadings.size:  # a cautious first partition shows the shared shocks, which are then taken out
            first = min(options, key=lambda option: option.criterion).label
            options = candidates(values - noise.loadings @ noise.shocks(values, first), inverse(noise.separate))
        return options, min(options, key=lambda option: option.criterion)

    @property
    def wanders(self) -> bool:
        return self.scores is not None and WANDERS in self.scores.diagnostics

    @property
    def index(self) -> pd.DataFrame:
        """The columns task and term, in the order of any (m, d) array's values."""
        return pd.DataFrame({"task": [n for n in self.names for _ in self.terms], "term": self.terms * len(self.names)})

    def scale(self, fusion: Fusion) -> tuple[str, Array]:
        """The loss scale in force, and the factor (m,) on each task's summed loss."""
        name = fusion.scale or ("precision" if fusion.rule == "auto" else "mean")
        if name == "precision" or (name == "sum" and not self.scores):
            return name, self.precision
        if not self.scores:  # a mean loss has a curvature near 1; among themselves, summaries keep their precisions
            return name, self.precision / diagonal(self.curvature).mean()
        # The paper averages the folds' sums.
        return name, 1 / (self.scores.folds if name == "sum" else self.scores.by.sum(self.scores.weight))

    def pilots(self, choice: str | Mapping[Any, Any]) -> Array:
        """(m, d)."""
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
        if not self.scores or "plugin 0" not in self.scores.diagnostics:
            raise SettingsError("This model has no plug-in pilots, or there are no rows. Use 'own', or give numbers.")
        return np.column_stack([self.scores.diagnostics[f"plugin {k}"] for k in range(len(self.terms))])


def from_scores(model: Loss, scores: Scores, terms: list[str]) -> Evidence:
    d = len(terms)
    together = getattr(model, "together", None) if isinstance(model, Quadratic) else None
    if together and (anew := together(scores)):
        scores = replace(scores, rows=anew)
    if TIME in scores.links:
        scores = in_spells(model, scores, d)
    evidence = _evidence(model, scores, terms)
    if evidence.wanders and (test := heterogeneity(evidence.own)).statistic > test.df > 0:
        # A series that wanders cannot show its own error. The tasks' scatter bounds it, as for Ibragimov and Müller.
        values, variance = evidence.own.values, diagonal(evidence.own.sandwich).mean(0)
        factor = scores.diagnostics[SERIAL] * max(test.statistic / test.df, *values.var(0, ddof=1) / variance)
        return _evidence(model, replace(scores, diagnostics=scores.diagnostics | {SERIAL: factor}), terms)
    return evidence


def _evidence(model: Loss, scores: Scores, terms: list[str]) -> Evidence:
    d = len(terms)
    own, shown, compared = (own_estimates(model, each, d) for each in (scores, *map(scores.version, (SHOWN, COMPARED))))
    if not own.shows_noise.any():
        raise Inestimable(
            "no task has more rows or groups than its effect uses up, so there are no standard errors. Merge tasks "
            "into larger ones, and give the small ones as a covariate"
            if not own.seen.any()
            else "the outcome shows no noise in any task, so there are no standard errors"
        )
    curvature, design = own.hessian / 2, design_variance(own)
    its_design = design if compared is own else design_variance(compared)
    lagged = HALVES in scores.diagnostics  # the design then holds outcomes, and only its size may set a weight
    moderated = moderate(
        compared, its_design, getattr(model, "fixed_design", False) and not lagged, SIZE in scores.rows
    )
    if lagged:
        size = np.exp(log_det(design) / d) * own.units
        design = scaled(np.median(size) / size, design)
    # One dispersion serves all: a weight that followed the task's own outcomes would bias the pool.
    dispersion = np.median(own.dispersion[own.dispersion > 0])
    borrowed = (scores.noted(SMALL, 0) == 1) | (own.seen < 1)
    judged = diagonal(shown.variance).all(1) & ~borrowed
    ratios = diagonal(shown.changes.variance)[judged] / diagonal(shown.variance)[judged]
    return Evidence(
        names=scores.names,
        terms=terms,
        minimum=own.estimate,
        curvature=curvature,
        precision=d / (dispersion * trace(curvature @ design)),
        shown=shown.estimate,
        variance=np.where(borrowed[:, None, None], scaled(student(moderated.df), moderated.variance), shown.variance),
        own=_estimates(scores, compared, moderated),
        optimism=float(ratios.mean()) if judged.any() else 1.0,
        model=model,
        scores=scores,
    )


def _estimates(scores: Scores, own: Own, moderated: Moderated) -> Estimates:
    """Groups that tasks share give shocks, and what these leave of the variance of the tasks' sum raises each one's."""
    (noise, spare), (_, d) = joint_noise(own.changes, moderated.variance), own.estimate.shape
    part = np.sqrt(diagonal(noise.separate) / diagonal(moderated.variance))
    sandwich, shared_df = moderated.sandwich * outer(part, part), np.full(d, np.inf)
    if len(np.unique(own.changes.group)) < len(own.changes.group):
        total, shared_df = own.changes.summed()
        beyond = (
            total + diagonal(moderated.sandwich - own.changes.variance).sum(0) - (noise.loadings.sum(0) ** 2).sum(1)
        )
        excess = np.sqrt(np.maximum(ratio(beyond, diagonal(sandwich).sum(0)), 1))
        sandwich = sandwich * np.outer(excess, excess)
    return Estimates(
        own.estimate,
        noise.separate,
        noise.loadings,
        np.minimum(moderated.df, spare),
        sandwich,
        np.where((own.seen < 1)[:, None], moderated.df[:, None], np.maximum(own.df, 1)),
        shared_df,
        scores.by.mean(scores.rows[SIZE]) if SIZE in scores.rows else moderated.size,
        scores.n * scores.by.mean(scores.weight),
        *sharpened(scores, moderated.variance[:, 0, 0]),
    )


def from_rows(evidence: Evidence, keep: Array) -> Evidence:
    """The evidence of the scored rows that a mask marks."""
    assert evidence.model is not None and evidence.scores is not None
    whole, part = evidence.scores, evidence.scores.take(keep)
    # Weights keep their total, so that the penalties stand in the same relation to the loss.
    factor = whole.by.sum(whole.weight) / part.by.sum(part.weight)
    noted = {key: values for key, values in part.diagnostics.items() if not key.startswith(VARIATE)}
    part = replace(part, weight=part.weight * factor[part.by.task], diagnostics=noted)
    return from_scores(evidence.model, part, evidence.terms)


def from_estimates(names: list[Any], terms: list[str], estimate: Array, variance: Array) -> Evidence:
    """Estimates (m, d) whose variances (m, d, d) are taken as known."""
    return Evidence(
        names=names,
        terms=terms,
        minimum=estimate,
        curvature=inverse(variance),
        precision=np.ones(len(names)),
        shown=estimate,
        variance=variance,
        own=Estimates.known(estimate, variance, np.exp(log_det(variance) / (2 * len(terms)))),
    )
