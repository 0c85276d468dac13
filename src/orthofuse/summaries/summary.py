"""The tasks' summaries: all that fusion and inference know of the rows."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from orthofuse.arrays import Array
from orthofuse.errors import Inestimable
from orthofuse.models.model import COMPARED, SHOWN, SIZE, Model
from orthofuse.models.staggered import CELL
from orthofuse.nuisance.scores import NOISELESS, SERIAL, Scores
from orthofuse.study.benchmark import Benchmark
from orthofuse.summaries.derivatives import Derivatives, derivatives
from orthofuse.summaries.events import EventStudy, event_study
from orthofuse.summaries.influence import InfluentialRows, exposure, influential_rows
from orthofuse.summaries.own import OwnFit, own_estimates
from orthofuse.summaries.series import UnusedPeriod, in_spells, unused_period
from orthofuse.summaries.textbook import LeastSquares
from orthofuse.summaries.transport import Mix


@dataclass(frozen=True)
class Comparators:
    """What else was worked out while the covariates were at hand."""

    least_squares: LeastSquares | None = None
    mantel_haenszel: Array | None = None  # (d, 2)
    balancing: Array | None = None  # (m, d), how far balancing curves moved each estimate
    variates: Array | None = None  # (4, m)
    benchmark: list[Benchmark] = field(default_factory=list)
    mix: Mix | None = None


@dataclass(frozen=True)
class RowLoss:
    """A user's loss need not be quadratic, and so it alone keeps its rows."""

    model: Model
    scores: Scores


@dataclass(frozen=True)
class Summaries:
    """Of m tasks and d terms. Their size follows the tasks, and any groups, periods or replicates that tasks share."""

    names: list[Any]
    terms: list[str]
    n: Array  # (m,) rows
    weight: Array  # (m,), the sum over the scored rows
    population: Array  # (m,), and over all rows
    folds: Array  # (m,) whose losses are summed
    fit: OwnFit  # of the loss that is fused
    shown: OwnFit  # of the own estimate that is shown; the same, except for PLIV and ratios
    compared: OwnFit  # of that by which tasks are compared; likewise
    fixed_design: bool
    uses_arms: bool
    size: Array | None  # (m,), where a model has weights of its own for its tasks: their inverse root
    plugin: Array | None  # (m, d), the roots of a score that is not orthogonal
    diagnostics: dict[str, Array]  # (m,)
    loss: RowLoss | None
    derivatives: Derivatives | None = None
    comparators: Comparators = field(default_factory=Comparators)
    influential: list[InfluentialRows] = field(default_factory=list)  # for each term
    exposure: Array | None = None  # (m, d, 3)
    events: EventStudy | None = None
    unused_periods: list[UnusedPeriod] = field(default_factory=list)
    observed: "Summaries | None" = None  # on each task's own mix, where these are for a common one
    by_repeat: "list[Summaries | None]" = field(default_factory=list)  # None for a split that leaves a task no estimate

    def inflated(self, factor: float) -> Self:
        """With every variance times this factor, which counts as serial correlation."""
        more: dict[str, Any] = {name: getattr(self, name).inflated(factor) for name in ("fit", "shown", "compared")}
        if self.derivatives:
            more["derivatives"] = replace(self.derivatives, factor=factor * self.derivatives.factor)
        return replace(self, diagnostics=self.diagnostics | {SERIAL: factor * self.diagnostics[SERIAL]}, **more)


def completed(model: Model, scores: Scores, d: int) -> Scores:
    """After the two steps that need every task's scores: a ratio's expansion, and the spells of series."""
    if anew := model.together(scores):
        scores = replace(scores, rows=anew)
    return scores if scores.links.time is None else in_spells(model, scores, d, scores.links.time)


def summarise(model: Model, scores: Scores, terms: list[str], comparators: Comparators | None = None) -> Summaries:
    scores = completed(model, scores, d := len(terms))
    core, unused = _core(model, scores, terms), scores.links.unused_periods if len(scores.names) > 1 else {}
    repeats = range(scores.repeats if scores.repeats > 1 else 0)
    return replace(
        core,
        derivatives=derivatives(model, scores, core.fit.estimate),
        comparators=comparators or Comparators(),
        influential=influential_rows(model, scores, d),
        exposure=exposure(model, scores, d),
        events=event_study(scores),
        unused_periods=[unused_period(model, scores, d, name) for name in unused],
        by_repeat=[summarise_part(model, scores, terms, scores.repeat == repeat) for repeat in repeats],
    )


def summarise_part(model: Model, whole: Scores, terms: list[str], keep: Array) -> Summaries | None:
    """Enough to fuse the completed scores that a mask marks. None, if that leaves some task without an estimate."""
    try:
        part = whole.take(keep)
        # Weights keep their total, so that the penalties stand in the same relation to the loss.
        part = replace(part, weight=part.weight * (whole.by.sum(whole.weight) / part.by.sum(part.weight))[part.by.task])
        return _core(model, completed(model, part, len(terms)), terms)
    except Inestimable:
        return None


def _core(model: Model, scores: Scores, terms: list[str]) -> Summaries:
    by, d, noted = scores.by, len(terms), scores.diagnostics
    fit, shown, compared = (own_estimates(model, each, d) for each in (scores, *map(scores.version, (SHOWN, COMPARED))))
    if not fit.shows_noise.any():
        raise Inestimable(
            "no task has more rows or groups than its effect uses up, so there are no standard errors. Merge tasks "
            "into larger ones, and give the small ones as a covariate"
            if not fit.seen.any()
            else "the outcome shows no noise in any task, so there are no standard errors"
        )
    return Summaries(
        names=scores.names,
        terms=terms,
        n=scores.n,
        weight=by.sum(scores.weight),
        population=scores.n * by.mean(scores.weight),
        folds=scores.folds,
        fit=fit,
        shown=shown,
        compared=compared,
        fixed_design=model.fixed_design,
        uses_arms=model.uses_arms,
        size=by.mean(scores.rows[SIZE]) if SIZE in scores.rows else None,
        plugin=np.column_stack([noted[f"plugin {k}"] for k in range(d)]) if "plugin 0" in noted else None,
        diagnostics={key: values for key, values in noted.items() if not key.startswith(("plugin ", CELL, NOISELESS))},
        loss=None if model.built_in else RowLoss(model, scores),
    )
