"""Compares fusion settings on one set of nuisance fits."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from orthofuse.arrays import LEVEL, ROUNDING, Array, inverse
from orthofuse.fusion.partition import criterion
from orthofuse.fusion.settings import Fusion
from orthofuse.inference.fusing import fuse_tasks, pooled
from orthofuse.inference.infer import cluster_table
from orthofuse.inference.pilots import Pilots, pilots_from
from orthofuse.inference.robust import robust, starting_partition
from orthofuse.inference.verdict import adjusted_rand
from orthofuse.models.model import Model
from orthofuse.nuisance.scores import SMALL, Scores
from orthofuse.summaries.minimum import expand
from orthofuse.summaries.summary import RowLoss, completed, summarise_part

PARTS = 5  # of the rows, each left out in turn
STABLE = 0.75  # Hennig's least agreement between resamples for a cluster that is more than a pattern in noise


@dataclass(frozen=True)
class Split:
    train: Pilots
    test: RowLoss


def splits(model: Model, scores: Scores, terms: list[str], seed: int) -> list[Split]:
    """Fifths of each task's scored rows. Tasks with too few groups to spare any are always trained on whole."""
    scores = completed(model, scores, len(terms))
    (unit, units), rng, found = scores.by.cells(scores.unit), np.random.default_rng([seed, PARTS]), []
    place = np.argsort(np.lexsort((rng.random(len(units.task)), units.task))) - units.starts[units.task]
    part = np.where(scores.noted(SMALL, 0)[scores.by.task], -1, place[unit] % PARTS)
    for k in range(PARTS * (part.max() >= 0)):
        if train := summarise_part(model, scores, terms, part != k):
            found.append(Split(pilots_from(train), RowLoss(model, replace(scores, weight=scores.weight * (part == k)))))
    return found


def assess(pilots: Pilots, held_out: list[Split], fusion: Fusion) -> tuple[dict[str, float], pd.DataFrame, Array]:
    """A setting's metrics, its cluster table, and each task's held-out loss.

    The held-out loss is measured from each task's own estimate, in units of its variance, and averaged over tasks.
    Stability is the mean adjusted Rand index between the clusters of all rows and of each four fifths.
    """
    fused = fuse_tasks(pilots, fusion)
    label = fused.label
    metrics = {
        "clusters": label.max() + 1,
        "criterion": criterion(pilots.own.values, inverse(pilots.own.widened.whole), label),
    }
    by_task = np.zeros(len(label))
    if held_out:
        trained = [fuse_tasks(split.train, fusion) for split in held_out]
        by_task = _held_out_loss(pilots, held_out, [each.theta for each in trained])
        agreement = np.mean([adjusted_rand(label, each.label) for each in trained])
        metrics |= {"held_out_loss": float(by_task.mean()), "stability": float(agreement)}
    return metrics, cluster_table(pilots, label, pooled(pilots, fused, fusion)), by_task


def _held_out_loss(pilots: Pilots, held_out: list[Split], estimates: list[Array]) -> Array:
    """Each task's, for the (m, d) estimates from each split's training rows."""
    excess = [
        expand(split.test.model, split.test.scores, theta)[0]
        - expand(split.test.model, split.test.scores, pilots.minimum)[0]
        for split, theta in zip(held_out, estimates, strict=True)
    ]
    return PARTS * pilots.precision * np.mean(excess, 0)


def robust_loss(pilots: Pilots, held_out: list[Split]) -> Array:
    """Each task's held-out loss under the robust estimates, which no setting changes."""
    estimates = []
    for train in (split.train for split in held_out):
        start, one = starting_partition(train.partitions[0], len(train.terms)), np.zeros(len(train.names), dtype=int)
        estimates.append(robust(train.own, start, train.own.values[:1], one, LEVEL).tasks.estimate)
    return _held_out_loss(pilots, held_out, estimates)


def worth_adopting(metrics: dict[str, float], losses: Array, rivals: list[Array]) -> bool:
    """Whether a setting pools, gives clusters that hold up, and clearly predicts better than each rival."""
    sound = metrics["clusters"] <= len(losses) / 2 and metrics["stability"] >= STABLE
    return sound and all(clearly_lower(losses, rival) for rival in rivals)


def clearly_lower(losses: Array, others: Array) -> bool:
    """By over two standard errors, paired by task. Among many settings, some will win a little by chance."""
    gain = others - losses
    return len(gain) > 1 and bool(gain.mean() > 2 * gain.std(ddof=1) / np.sqrt(len(gain)) + np.sqrt(ROUNDING))
