"""Builds the result: pooled and robust inference, the verdict, and what a reader must be warned of."""

from dataclasses import asdict, dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from orthofuse.answers.second_opinions import second_opinions
from orthofuse.answers.tables import overall_and_spread, robust_columns, task_columns, unbounded
from orthofuse.arrays import Array, diagonal, inverse, members, one_thread, pool, scaled, sum_by
from orthofuse.errors import Inestimable, SettingsError, some
from orthofuse.estimator.doubts import NOTABLE, WANDERING, doubts_about
from orthofuse.estimator.events import event_study
from orthofuse.estimator.evidence import Evidence, from_rows
from orthofuse.estimator.fragility import fragility
from orthofuse.estimator.fusing import Fused, fuse_tasks
from orthofuse.estimator.sharpening import VARIATE
from orthofuse.fusion.partition import Candidate
from orthofuse.fusion.settings import Fusion
from orthofuse.inference.estimates import LEVEL
from orthofuse.inference.pooling import combined_variance, pooled_variance
from orthofuse.inference.robust import robust, starting_partition
from orthofuse.inference.verdict import adjusted_rand, heterogeneity, judge
from orthofuse.models.staggered import CELL
from orthofuse.nuisance.scores import ALONE, LEAST_SQUARES, MANTEL_HAENSZEL, PROBE, PULL, SMALL, Scores
from orthofuse.nuisance.scoring import LeftOut
from orthofuse.result import Result

MOST_SHRINKAGE = 0.25  # pooled standard errors by which penalties between clusters may move an estimate


@dataclass(frozen=True)
class Background:
    """What happened before the tasks were scored."""

    dropped: dict[str, int] = field(default_factory=dict)
    left_out: list[LeftOut] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    wording: dict[str, Any] = field(default_factory=dict)
    yardstick: pd.DataFrame | None = None
    labels: pd.Series | None = None  # the user's own name for each row, by its number


def check_level(level: float) -> None:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise SettingsError(f"level must lie between 0 and 1, such as 0.95 for 95% intervals, not {level!r}.")


def pooled(evidence: Evidence, fused: Fused, fusion: Fusion, level: float = LEVEL) -> dict[str, Array]:
    """Each cluster's estimate, se, ci_low, ci_high and p_value, as (K, d), taking the clusters as known.

    The automatic rule corrects for small samples. The other rules keep the paper's plain sandwich.
    """
    label, model = fused.label, evidence.model
    centre = fused.theta[np.unique(label, return_index=True)[1]]
    if model is None or evidence.scores is None:
        error = np.sqrt(diagonal(inverse(sum_by(label, evidence.curvature))))
    else:
        scale = evidence.scale(fusion)[1]
        variance = combined_variance(evidence.own, scaled(scale, evidence.curvature), label)
        if fusion.rule != "auto":
            plain = diagonal(pooled_variance(model, evidence.scores, scale, fused.theta, label))
            variance = np.where(plain > 0, plain, variance)
        error = np.sqrt(variance)
    margin, p_value = ndtri((1 + level) / 2) * error, 2 * ndtr(-np.abs(centre / error))
    return {"estimate": centre, "se": error, "ci_low": centre - margin, "ci_high": centre + margin, "p_value": p_value}


def infer(
    evidence: Evidence,
    fused: Fused,
    fusion: Fusion,
    background: Background,
    level: float = LEVEL,
    weighting: str = "auto",
) -> Result:
    label, own = fused.label, evidence.own
    together = pooled(evidence, fused, fusion, level)
    options, chosen = evidence.partitions
    start = starting_partition(options, len(evidence.terms))
    with one_thread():
        posterior = robust(own, start, together["estimate"], label, level)
        answers, disagreements = overall_and_spread(own, evidence.terms, posterior, level, weighting)
    others, gaps = second_opinions(evidence.scores.diagnostics if evidence.scores else {}, own, answers, level)
    diagnostics = _diagnostics(evidence.scores) if evidence.scores else pd.DataFrame()
    events, trends = event_study(evidence.scores, level)
    doubts = doubts_about(evidence, diagnostics, label)
    scale_name, scale = evidence.scale(fusion)
    unshrunk = pool(scale[:, None, None] * evidence.curvature, evidence.minimum, label)[1]
    objection = doubts.objection or _against_the_rule(evidence, fusion, together, unshrunk)
    verdict, explanation = judge(own, label, chosen.label, posterior, objection)
    test = heterogeneity(own)
    if evidence.wanders and len(label) > 1:
        verdict, explanation, test = "uncertain", WANDERING, replace(test, statistic=np.nan, df=0, p_value=np.nan)
    if doubts.refusal:
        verdict, explanation = "uncertain", f"No estimate or interval here should be quoted: {doubts.refusal}."

    columns = {
        "n": _rows(evidence),
        "cluster": label,
        **{name: values[label] for name, values in together.items() if name != "p_value"},
        "own_estimate": evidence.shown,
        "own_se": np.sqrt(diagonal(evidence.variance)),
    }
    notes = list(background.notes)
    if background.left_out:
        reasons = some((f"{name} ({reason})" for name, _, reason in background.left_out))
        notes.append(f"{len(background.left_out):,} task(s) left out: {reasons}.")
    tasks = _long("task", evidence.names, evidence.terms, columns).assign(**task_columns(own, posterior, label, level))
    clusters = cluster_table(evidence, label, together).assign(**robust_columns(posterior.clusters))
    answers |= (
        events
        | others
        | fragility(evidence, background.labels)
        | ({} if background.yardstick is None else {"yardstick": background.yardstick})
    )
    if doubts.refusal:
        tasks, clusters = unbounded(tasks, len(label)), unbounded(clusters, len(label))
        answers = {name: unbounded(table, len(label)) for name, table in answers.items()}
    return Result(
        tasks=tasks,
        clusters=clusters,
        verdict=verdict,
        explanation=explanation,
        heterogeneity=asdict(test),
        candidates=_candidates(evidence, scale, options, chosen),
        diagnostics=diagnostics,
        left_out=pd.DataFrame(background.left_out, columns=["task", "n", "reason"]),
        dropped=background.dropped,
        notes=notes + trends + doubts.notes + ([explanation] if doubts.refusal else disagreements + gaps),
        stability=_stability(evidence, fusion, label),
        convergence=asdict(fused.convergence),
        settings=background.settings | fusion.describe() | {"scale": scale_name, "level": float(level)},
        _sharing=posterior.nearest,
        _own=own,
        _answers=answers,
        _wording=background.wording,
    )


def _diagnostics(scores: Scores) -> pd.DataFrame:
    unlisted = "plugin ", CELL, PROBE, VARIATE, LEAST_SQUARES, PULL, MANTEL_HAENSZEL
    noted = {name: values for name, values in scores.diagnostics.items() if not name.startswith(unlisted)}
    return pd.DataFrame({"task": scores.names, "n": scores.n} | noted).astype({ALONE: bool, SMALL: bool})


def _against_the_rule(evidence: Evidence, fusion: Fusion, together: dict[str, Array], unshrunk: Array) -> str | None:
    """Why the pooled intervals of a rule other than the automatic one may not hold."""
    if fusion.rule == "auto":
        return None
    if evidence.optimism > NOTABLE:
        return "the groups look distinct, but the tasks have too little data for this rule's pooled errors"
    if (np.abs(together["estimate"] - unshrunk) > MOST_SHRINKAGE * together["se"]).any():
        return "the penalties pull the groups' estimates towards each other"
    return None


def cluster_table(evidence: Evidence, label: Array, together: dict[str, Array]) -> pd.DataFrame:
    tasks = members(label)
    columns = {"size": np.bincount(label), "n": np.bincount(label, _rows(evidence)), **together}
    table = _long("cluster", list(range(len(tasks))), evidence.terms, columns)
    return table.assign(members=[[evidence.names[j] for j in tasks[k]] for k in table["cluster"]])


def _rows(evidence: Evidence) -> Array:
    return evidence.scores.n.astype(float) if evidence.scores else np.full(len(evidence.names), np.nan)


def _long(key: str, names: list[Any], terms: list[str], columns: dict[str, Array]) -> pd.DataFrame:
    """A row for each name and term, from arrays (m,) or (m, d)."""
    d = len(terms)
    long = {name: np.repeat(v, d) if v.ndim == 1 else v.ravel() for name, v in columns.items()}
    counts = pd.array(long["n"], "Int64") if np.isnan(long["n"]).any() else long["n"].astype("int64")
    return pd.DataFrame({key: [name for name in names for _ in terms], "term": terms * len(names), **long, "n": counts})


def _candidates(evidence: Evidence, scale: Array, options: list[Candidate], chosen: Candidate) -> pd.DataFrame:
    """A row for each partition that the automatic rule weighed, with its clusters' sizes and first-term estimates."""
    weight, rows = scale[:, None, None] * evidence.curvature, []
    for option in options:
        centres = pool(weight, evidence.minimum, option.label)[1][:, 0]
        order = np.argsort(centres)
        sizes = np.bincount(option.label)[order].tolist()
        rows.append((option.size, option.criterion, option is chosen, sizes, centres[order].tolist()))
    return pd.DataFrame(rows, columns=["clusters", "criterion", "chosen", "sizes", "estimates"])


def _stability(evidence: Evidence, fusion: Fusion, label: Array) -> dict[str, float] | None:
    """How the clusters of each single split agree with those of the splits' average."""
    if evidence.scores is None or (repeats := evidence.scores.repeats) == 1:
        return None
    agreement = []
    for repeat in range(repeats):
        try:
            alone = from_rows(evidence, evidence.scores.repeat == repeat)
        except Inestimable:  # a split in which some task has no estimate agrees with nothing
            agreement.append(0.0)
        else:
            agreement.append(adjusted_rand(label, fuse_tasks(alone, fusion).label))
    return {"repeats": repeats, "same": agreement.count(1.0), "mean_ari": float(np.mean(agreement))}
