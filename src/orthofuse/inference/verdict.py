"""Whether the clusters can be trusted, in plain words."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from orthofuse.arrays import Array, inverse
from orthofuse.fusion.partition import misfit
from orthofuse.inference.mixture import APART, least_gap
from orthofuse.inference.robust import Robust

LEVEL = 0.05
MOST_DOUBT = 0.01  # expected share of tasks in the wrong cluster
MOST_OPTIMISM = 1.2  # a variance too small by this factor leaves a 95% interval covering 92.6%
HOPELESS = 4.0  # the same factor, where a typical task's standard error is half what it should be
MOST_SHRINKAGE = 0.25  # pooled standard errors by which penalties between clusters may move an estimate


@dataclass(frozen=True)
class Heterogeneity:
    """Cochran's Q for the hypothesis that all tasks share one effect. It does not use the clusters."""

    statistic: float
    df: int
    p_value: float


def heterogeneity(values: Array, variance: Array, label: Array | None = None) -> Heterogeneity:
    """With a label, the same test within its clusters, which only serves as a check on them."""
    label = np.zeros(len(values), dtype=int) if label is None else label
    statistic, df = misfit(values, inverse(variance), label), int((len(values) - label.max() - 1) * values.shape[1])
    return Heterogeneity(statistic, df, float(chdtrc(df, statistic)) if df else 1.0)


def adjusted_rand(first: Array, second: Array) -> float:
    """The adjusted Rand index of two partitions: 1 if they are the same, about 0 by chance."""

    def pairs(label: Array) -> float:
        count = np.unique(label, return_counts=True)[1]
        return float(count @ (count - 1) / 2)

    both, one, other = pairs(first * (second.max() + 1) + second), pairs(first), pairs(second)
    if both == one == other:
        return 1.0
    chance = one * other / (len(first) * (len(first) - 1) / 2)
    return (both - chance) / ((one + other) / 2 - chance)


def judge(
    values: Array, variance: Array, label: Array, supported: Array, averaged: Robust, shrinkage: float, optimism: Array
) -> tuple[str, str]:
    """The verdict on the reported partition `label`, and its explanation. `supported` is the automatic partition."""
    m, size = len(values), int(label.max()) + 1
    if m == 1:
        return "homogeneous", "There is only one task, so there is nothing to compare or to pool."
    if np.median(optimism) > HOPELESS:
        return "uncertain", (
            "The clusters are uncertain: most tasks have too little overlap or too few rows to be compared. "
            "Use the robust intervals, not the pooled ones, and read the notes."
        )
    if not supported.any() and heterogeneity(values, variance).p_value > LEVEL:
        chance = f" The {size} clusters that these penalties give may be chance." if size > 1 else ""
        return "homogeneous", (
            f"There is no sign that the tasks differ.{chance} Small differences could still hide in the noise: "
            "the robust intervals allow for them."
        )
    doubt = 1 - averaged.belonging[np.arange(m), supported].mean()
    if adjusted_rand(label, supported) < 1:
        reason = "these penalties group the tasks otherwise than their standard errors support"
    elif size == 1:
        reason = "the tasks differ by more than chance, but fall into no clear groups"
    elif doubt > MOST_DOUBT or least_gap(values, variance, label) < APART:
        reason = "the tasks differ, but the groups lie too close to be sure which task belongs where"
    elif heterogeneity(values, variance, label).p_value <= LEVEL:
        reason = "tasks in the same group seem to differ too"
    elif size < m and averaged.no_clusters > 0.2:
        reason = "the tasks differ, but a smooth spread of effects could also explain the groups"
    elif optimism.mean() > MOST_OPTIMISM:
        reason = "the groups look distinct, but the tasks have too little data for pooled errors to be reliable"
    elif shrinkage > MOST_SHRINKAGE:
        reason = "the penalties pull the groups' estimates towards each other"
    else:
        return "separated", f"The {size} clusters are well separated. Use the pooled intervals."
    return "uncertain", f"The clusters are uncertain: {reason}. Use the robust intervals, not the pooled ones."
