"""Whether the clusters can be trusted, in plain words."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaln, chdtrc, chdtri, fdtrc, gammaln, xlogy

from orthofuse.arrays import CHANCE, NOTE_BY_CHANCE, ROUNDING, Array, diagonal, inverse, label_means, pool, quadratic
from orthofuse.inference.estimates import Estimates, as_chi_square
from orthofuse.inference.robust import Robust
from orthofuse.nuisance.task import FEWEST_TASKS

FALSE_CLUSTERS = 0.005  # the level of the test against a smooth spread, which each pattern of sizes gets anew
LARGE = 3.0  # a spread, in standard errors, that even two tasks of equal precision would show half of the time
CROWD = 10  # tasks in a cluster, beside which lone tasks and pairs are only outliers


@dataclass(frozen=True)
class Heterogeneity:
    """Cochran's Q for the hypothesis that all tasks share one effect. It does not use the clusters."""

    statistic: float
    df: int
    p_value: float


def heterogeneity(own: Estimates, label: Array | None = None) -> Heterogeneity:
    """With a label, the same test within its clusters, which only serves as a check on them.

    Where variances are estimated, each task's part is first put on the scale of a chi-square. That would mute a lone
    outlier, so a part stays whole if it passes Bonferroni's test by the task's own sandwich too, as in Fan, Liao and
    Yao's power enhancement. Where variances all rest on the same placebos, the test is Box and Andersen's F.
    """
    (m, d), precision = own.values.shape, inverse(own.separate)
    label = np.zeros(m, dtype=int) if label is None else label
    shocks, df = own.noise.shocks(own.values, label), int((m - label.max() - 1) * d)
    left = own.values - own.loadings @ shocks
    parts = quadratic(precision, left - pool(precision, left, label)[1][label])
    if own.box is not None and df:
        statistic = float(parts.sum() + shocks @ shocks)
        return Heterogeneity(statistic, df, float(fdtrc(own.box[0] * df, own.df[0], statistic / df)))
    surest = as_chi_square(parts / np.maximum(diagonal(precision @ own.sandwich).mean(1), 1), own.df, d)
    parts = np.where(surest > chdtri(d, NOTE_BY_CHANCE / m), parts, as_chi_square(parts, own.df, d))
    statistic = float(parts.sum() + shocks @ shocks)
    return Heterogeneity(statistic, df, float(chdtrc(df, statistic)) if df else 1.0)


def visible_spread(variance: Array) -> Array:
    """For each term, the deviation of effects that Q would detect half of the time, after Hedges and Pigott."""
    weight, df = 1 / diagonal(variance), len(variance) - 1
    others = np.maximum(weight.sum(0) - weight, ROUNDING * weight)
    typical = df * weight.sum(0) / (weight * others).sum(0)  # Higgins and Thompson's
    return np.sqrt(typical * (chdtri(df, CHANCE) / chdtri(df, 0.5) - 1))


def chance_of_smooth(values: Array, label: Array) -> float:
    """At most how often one normal spread of effects falls into groups of these sizes that are this tight.

    It is the F test of an analysis of variance, with Bonferroni's factor for all the ways of forming such groups.
    """
    (m, d), count = values.shape, np.bincount(label)
    within = ((values - label_means(label, values)) ** 2).sum(0)
    total = m * values.var(0)
    share = np.divide(within, total, out=np.ones(d), where=total > 0).min()
    ways = gammaln(m + 1) - gammaln(count + 1).sum() - gammaln(np.bincount(count) + 1).sum()
    # The beta tail underflows for many tasks, so it is bounded in logarithms.
    a, b = (m - len(count)) / 2, (len(count) - 1) / 2
    tail = xlogy(a, share) + xlogy(min(b - 1, 0), 1 - share) - np.log(a) - betaln(a, b)
    return float(np.exp(min(tail + ways + np.log(d), 0)))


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


def judge(own: Estimates, label: Array, supported: Array, posterior: Robust, objection: str | None) -> tuple[str, str]:
    """The verdict on the reported partition `label`, and its explanation.

    `supported` is the automatic partition. `objection` is any reason, from outside the estimates, to doubt clusters.
    """
    values, m, size = own.values, len(label), int(label.max()) + 1
    if m == 1:
        return "homogeneous", "There is only one task, so there is nothing to compare or to pool."
    if not supported.any() and heterogeneity(own).p_value > CHANCE:
        visible = visible_spread(own.separate)
        hidden = " and ".join(f"{float(f'{value:.2g}'):,g}" for value in visible)
        # The errors to compare with are those of the tasks that carry the weight.
        if (visible**2 * (1 / diagonal(own.separate)).mean(0) > LARGE**2).any():
            return "uncertain", (
                "There is no sign that the tasks differ, but these data could hardly have shown one: a few tasks hold "
                f"nearly all of the precision, and effects with a standard deviation of {hidden} would be missed half "
                "of the time. Use the robust intervals, not the pooled ones."
            )
        chance = f" The {size} clusters that these penalties give may be chance." if size > 1 else ""
        return "homogeneous", (
            f"There is no sign that the tasks differ.{chance} Effects with a standard deviation of {hidden} would "
            "still be missed half of the time. Use the robust intervals, which allow for that."
        )
    if adjusted_rand(label, supported) < 1:
        reason = "these penalties group the tasks otherwise than their standard errors support"
    elif size == 1:
        reason = "the tasks differ by more than chance, but fall into no clear groups"
    elif posterior.all_nearest < 1 - CHANCE:
        reason = "the tasks differ, but the groups lie too close to be sure which task belongs where"
    elif heterogeneity(own, label).p_value <= CHANCE:
        reason = "tasks in the same group seem to differ too"
    elif size < m and chance_of_smooth(values, label) > FALSE_CLUSTERS:
        reason = "the tasks differ, but a smooth spread of effects could also explain the groups"
    elif (counts := np.sort(np.bincount(label)))[-2] < FEWEST_TASKS and counts[-1] >= CROWD:
        reason = (
            f"{m - counts[-1]} of the tasks stand apart, but so few may be the tail of a smooth spread, and were "
            "picked partly for their noise"
        )
    elif objection:
        reason = objection
    else:
        return "separated", (
            f"The {size} clusters are well separated. Use the pooled intervals for clusters, and the robust ones for "
            "single tasks."
        )
    return "uncertain", f"The clusters are uncertain: {reason}. Use the robust intervals, not the pooled ones."
