"""What the tasks say on their own: the first stage of the estimator."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from orthofuse.arrays import Array, diagonal, inverse
from orthofuse.errors import DataError, SettingsError, some
from orthofuse.fusion.settings import Fusion
from orthofuse.inference.moderation import moderate
from orthofuse.inference.scores import Scores, own_estimate
from orthofuse.models.loss import Loss


@dataclass(frozen=True)
class Evidence:
    """`model` and `scores` are absent where tasks came as summaries."""

    names: list[Any]
    terms: list[str]
    estimate: Array  # (m, d)
    variance: Array  # (m, d, d), as reported
    cautious: Array  # (m, d, d), for comparing tasks
    curvature: Array  # (m, d, d), half the Hessian of the summed loss
    precision: Array  # (m,), the factor on a task's loss that makes its curvature its inverse variance
    optimism: Array  # (m,), the factor by which the reported variance is likely too small
    model: Loss | None = None
    scores: list[Scores] = field(default_factory=list)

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
            return self.estimate
        if not self.scores or "plugin 0" not in self.scores[0].diagnostics:
            raise SettingsError("Plug-in pilots need rows and a built-in model. Use 'own', or give numbers.")
        return np.array([[task.diagnostics[f"plugin {k}"] for k in range(len(self.terms))] for task in self.scores])


def from_scores(model: Loss, scores: list[Scores], terms: list[str]) -> Evidence:
    owns = [own_estimate(model, task, len(terms)) for task in scores]
    steady, cautious = moderate(owns)
    curvature = np.array([own.hessian for own in owns]) / 2
    return Evidence(
        names=[task.name for task in scores],
        terms=terms,
        estimate=np.array([own.estimate for own in owns]),
        variance=np.array([own.variance for own in owns]),
        cautious=cautious,
        curvature=curvature,
        precision=len(terms) / (curvature * steady).sum((1, 2)),
        optimism=np.array([np.mean(np.diag(own.jackknife) / np.diag(own.variance)) for own in owns]),
        model=model,
        scores=scores,
    )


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


def from_summaries(estimates: Any, std_errors: Any, names: Any = None) -> Evidence:
    """Estimates (m,) or (m, d), with standard errors of the same shape or covariances (m, d, d)."""
    estimate, error = _floats(estimates, "estimates"), _floats(std_errors, "std_errors")
    if estimate.ndim not in (1, 2) or not estimate.size:
        raise DataError("estimates must hold one number, or one row of numbers, for each of at least one task.")
    m, d = estimate.reshape(len(estimate), -1).shape
    if error.shape not in (estimate.shape, (m, d, d)):
        raise DataError(f"estimates has shape {estimate.shape} but std_errors has {error.shape}. They must match.")
    labelled = [item for item in (estimates, std_errors) if hasattr(item, "to_numpy")]
    if len(labelled) == 2 and not estimates.index.equals(std_errors.index):
        raise DataError("estimates and std_errors have different indexes. Put them in the same order.")
    if names is None:
        names = labelled[0].index if labelled else range(m)
    names = [name.item() if isinstance(name, np.generic) else name for name in names]
    if not all(isinstance(name, str | int | float) for name in names):
        names = [str(name) for name in names]
    if len(names) != m or len(set(names)) != m or any(name != name for name in names):
        raise DataError(f"names must hold {m} different names, one a task: it has {len(set(names))}.")
    sound: Any = np.isfinite(estimate.reshape(m, -1)).all(1) & np.isfinite(error.reshape(m, -1)).all(1)
    if error.ndim == 3:
        variance = np.where(sound[:, None, None], error, 0)
        sound &= np.isclose(variance, variance.transpose(0, 2, 1), atol=0).all((1, 2))
        sound &= np.linalg.eigvalsh(variance)[:, 0] > 0
    else:
        variance = np.where(np.eye(d, dtype=bool), error.reshape(m, d, 1) ** 2, 0)
        sound &= ((error > 1e-100) & (error < 1e100)).reshape(m, d).all(1)
    if not sound.all():
        raise DataError(
            f"Task {some(names[j] for j in np.flatnonzero(~sound))} needs a finite estimate and a positive standard "
            "error (or a symmetric, positive definite covariance). Correct it, or leave it out."
        )
    terms = [str(term) for term in getattr(estimates, "columns", ["effect"] if d == 1 else range(d))]
    return Evidence(names, terms, estimate.reshape(m, d), variance, variance, inverse(variance), np.ones(m), np.ones(m))


def _floats(values: Any, name: str) -> Array:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold numbers: {error}.") from None
