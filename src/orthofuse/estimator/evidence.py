"""What the tasks say on their own: the first stage of the estimator."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import Array, diagonal, inverse, log_det, trace
from orthofuse.errors import Inestimable, SettingsError, some
from orthofuse.fusion.partition import Candidate, candidates
from orthofuse.fusion.settings import Fusion
from orthofuse.inference.estimates import Estimates
from orthofuse.inference.grouping import added
from orthofuse.inference.joint import Noise, joint_noise
from orthofuse.inference.moderation import design_variance, moderate
from orthofuse.inference.own import own_estimate
from orthofuse.inference.scores import TIME, Scores
from orthofuse.inference.series import in_spells
from orthofuse.models.loss import COMPARED, SHOWN, TYPICAL_LEVER, Loss, Quadratic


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
    estimate: Array  # (m, d), for comparing tasks; the same as the minimum, except for PLIV
    cautious: Array  # (m, d, d), its variance
    noise: Noise  # that variance, split into the shocks that tasks share and the rest
    total: Array  # (d,), the variance of those estimates' sum, beyond the shocks
    size: Array  # (m,), in proportion to the standard error, without the part that follows the estimate's own noise
    widening: Array  # (m,), the factor by which caution raised that variance
    optimism: float = 1.0  # the factor by which the variances shown are likely too small
    model: Loss | None = None
    scores: list[Scores] = field(default_factory=list)

    @cached_property
    def partitions(self) -> tuple[list[Candidate], Candidate]:
        """The automatic rule's candidates, and its choice."""
        values, noise = self.estimate, self.noise
        options = candidates(values, inverse(self.cautious))
        if noise.loadings.size:  # a cautious first partition shows the shared shocks, which are then taken out
            first = min(options, key=lambda option: option.criterion).label
            options = candidates(values - noise.loadings @ noise.shocks(values, first), inverse(noise.separate))
        return options, min(options, key=lambda option: option.criterion)

    @property
    def index(self) -> pd.DataFrame:
        """The columns task and term, in the order of any (m, d) array's values."""
        return pd.DataFrame({"task": [n for n in self.names for _ in self.terms], "term": self.terms * len(self.names)})

    @property
    def own(self) -> Estimates:
        rows = np.array([task.n * task.weight.mean() for task in self.scores]) if self.scores else None
        noise = self.noise
        return Estimates(self.estimate, noise.separate, noise.loadings, self.total, self.size, self.widening, rows)

    def scale(self, fusion: Fusion) -> tuple[str, Array]:
        """The loss scale in force, and the factor (m,) on each task's summed loss."""
        name = fusion.scale or ("precision" if fusion.rule == "auto" else "mean")
        if name == "precision" or (name == "sum" and not self.scores):
            return name, self.precision
        if not self.scores:  # a mean loss has a curvature near 1; among themselves, summaries keep their precisions
            return name, self.precision / diagonal(self.curvature).mean()
        # The paper averages the folds' sums.
        return name, 1 / np.array([task.folds if name == "sum" else task.weight.sum() for task in self.scores])

    def pilots(self, choice: str | Mapping[Any, Any]) -> Array:
        """(m, d)."""
        if isinstance(choice, Mapping):
            if absent := [name for name in self.names if name not in choice]:
                raise SettingsError(f"pilots has no number for task {some(absent)}.")
            try:
                pilots = np.array([choice[name] for name in self.names], dtype=float).reshape(self.estimate.shape)
            except (TypeError, ValueError):
                raise SettingsError(f"Each task's pilot must be {len(self.terms)} number(s).") from None
            if not np.isfinite(pilots).all():
                raise SettingsError("Every pilot must be a finite number.")
            return pilots
        if choice == "own":
            return self.shown
        if not self.scores or "plugin 0" not in self.scores[0].diagnostics:
            raise SettingsError("This model has no plug-in pilots, or there are no rows. Use 'own', or give numbers.")
        return np.array([[task.diagnostics[f"plugin {k}"] for k in range(len(self.terms))] for task in self.scores])


def from_scores(model: Loss, scores: list[Scores], terms: list[str]) -> Evidence:
    d = len(terms)
    together = getattr(model, "together", None) if isinstance(model, Quadratic) else None
    if together and (anew := together([task.rows for task in scores], [task.weight for task in scores])):
        scores = [replace(task, rows=rows) for task, rows in zip(scores, anew, strict=True)]
    if TIME in scores[0].links:
        scores = in_spells(model, scores, d)
    owns = [own_estimate(model, task, d) for task in scores]
    if not any(own.dispersion for own in owns):
        raise Inestimable("the outcome shows no noise in any task, so there are no standard errors")
    shown, compared = (
        owns if scores[0].version(prefix) is scores[0] else [own_estimate(model, t.version(prefix), d) for t in scores]
        for prefix in (SHOWN, COMPARED)
    )
    curvature = np.array([own.hessian for own in owns]) / 2
    design = design_variance(owns)
    moderated = moderate(
        compared, design if compared is owns else design_variance(compared), getattr(model, "fixed_design", False)
    )
    # One dispersion serves all: a weight that followed the task's own outcomes would bias the pool.
    dispersion = np.median([own.dispersion for own in owns if own.dispersion])
    changes = [own.changes for own in compared]
    noise = joint_noise(changes, moderated.cautious)
    beyond = np.diag(added(changes).widened) - (noise.loadings.sum(0) ** 2).sum(1)
    ratios = [np.diag(own.jackknife) / np.diag(own.variance) for own in shown if np.diag(own.variance).all()]
    return Evidence(
        names=[task.name for task in scores],
        terms=terms,
        minimum=np.array([own.estimate for own in owns]),
        curvature=curvature,
        precision=d / (dispersion * trace(curvature @ design)),
        shown=np.array([own.estimate for own in shown]),
        variance=np.array([own.variance for own in shown]),
        estimate=np.array([own.estimate for own in compared]),
        cautious=moderated.cautious,
        noise=noise,
        total=np.maximum(diagonal(noise.separate).sum(0), beyond),
        size=moderated.size * [_at_a_typical_effect(task) for task in scores],
        widening=moderated.widening,
        optimism=float(np.mean(ratios or 1)),
        model=model,
        scores=scores,
    )


def _at_a_typical_effect(task: Scores) -> float:
    """The factor on a task's standard error, where that depends on its effect."""
    if TYPICAL_LEVER not in task.rows:
        return 1.0
    typical, own = (task.weight**2 @ task.rows[key] ** 2 for key in (TYPICAL_LEVER, "lever"))
    return float(np.exp(np.log(typical / own).mean() / 2))


def from_rows(evidence: Evidence, keep: list[Array]) -> Evidence:
    """The evidence of some of each task's scored rows."""
    assert evidence.model is not None
    parts = [task.take(rows) for task, rows in zip(evidence.scores, keep, strict=True)]
    # Weights keep their total, so that the penalties stand in the same relation to the loss.
    parts = [
        replace(part, weight=part.weight * task.weight.sum() / part.weight.sum())
        for part, task in zip(parts, evidence.scores, strict=True)
    ]
    return from_scores(evidence.model, parts, evidence.terms)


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
        estimate=estimate,
        cautious=variance,
        noise=Noise.independent(variance),
        total=diagonal(variance).sum(0),
        size=np.exp(log_det(variance) / (2 * len(terms))),
        widening=np.ones(len(names)),
    )
