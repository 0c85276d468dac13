"""The estimator's second stage: the fused solve, and the errors of the pooled estimates that it gives."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from orthofuse.arrays import LEVEL, Array, diagonal, inverse, ratio, renumber, scaled, sum_by
from orthofuse.fusion import penalties
from orthofuse.fusion.problem import Convergence
from orthofuse.fusion.settings import Fusion
from orthofuse.fusion.solve import solve_quadratic, solve_smooth
from orthofuse.inference.estimates import Estimates, student
from orthofuse.inference.pilots import Pilots
from orthofuse.summaries.derivatives import derivatives
from orthofuse.summaries.minimum import expand


@dataclass(frozen=True)
class Fused:
    theta: Array  # (m, d)
    convergence: Convergence

    @property
    def label(self) -> Array:
        """Tasks with identical estimates are a cluster. Clusters are numbered by rising estimate."""
        return renumber(self.theta)


def fuse_tasks(pilots: Pilots, fusion: Fusion) -> Fused:
    if fusion.rule == "auto":
        between = penalties.from_partition(pilots.partitions[1].label)
    elif fusion.penalty is not None:
        between = penalties.fixed(fusion.penalty)
    else:
        given = pilots.chosen(fusion.pilots)
        between = penalties.adaptive(given, fusion.c_w, fusion.gamma, fusion.tau, fusion.epsilon)
    return solve(pilots, between, fusion)


def solve(pilots: Pilots, between: penalties.Penalties, fusion: Fusion) -> Fused:
    scale = pilots.scale(fusion)[1]
    if pilots.summaries is None or (rows := pilots.summaries.loss) is None:
        a = scale[:, None, None] * pilots.curvature
        return Fused(*solve_quadratic(a, pilots.minimum, between, fusion.solver))

    def expansion(theta: Array) -> tuple[float, Array, Array]:
        loss, gradient, hessian = expand(rows.model, rows.scores, theta)
        return float(scale @ loss), scale[:, None] * gradient, scale[:, None, None] * hessian

    return Fused(*solve_smooth(expansion, pilots.minimum, between, fusion.solver))


def pooled(pilots: Pilots, fused: Fused, fusion: Fusion, level: float = LEVEL) -> dict[str, Array]:
    """Each cluster's estimate, se, ci_low, ci_high and p_value, as (K, d), taking the clusters as known.

    The automatic rule corrects for small samples. The other rules keep the paper's plain sandwich.
    """
    label, summaries = fused.label, pilots.summaries
    centre = fused.theta[np.unique(label, return_index=True)[1]]
    if summaries is None:
        error = np.sqrt(combined_variance(pilots.own, pilots.curvature, label))
    else:
        scale = pilots.scale(fusion)[1]
        variance = combined_variance(pilots.own, scaled(scale, pilots.curvature), label)
        if fusion.rule != "auto":
            loss = summaries.loss
            sums = derivatives(loss.model, loss.scores, fused.theta) if loss else summaries.derivatives
            assert sums is not None
            plain = diagonal(sums.sandwich(scale, fused.theta, label))
            variance = np.where(plain > 0, plain, variance)
        error = np.sqrt(variance)
    margin, p_value = ndtri((1 + level) / 2) * error, 2 * ndtr(-np.abs(centre / error))
    return {"estimate": centre, "se": error, "ci_low": centre - margin, "ci_high": centre + margin, "p_value": p_value}


def combined_variance(own: Estimates, weight: Array, label: Array) -> Array:
    """(K, d), of the means by (m, d, d) weights, widened for Satterthwaite's degrees of freedom.

    A small cluster's sandwich is too small just when an arm lacks its share of rare outcomes, and is nil without any.
    The moderated variances then stand in.
    """
    share = inverse(sum_by(label, weight))[label] @ weight
    sandwich, moderated = (diagonal(share @ each @ share.transpose(0, 2, 1)) for each in (own.sandwich, own.separate))
    df = ratio(
        np.ones(1), sum_by(label, scaled(1 / own.df, (moderated / sum_by(label, moderated)[label]) ** 2)), np.inf
    )
    shocks = (sum_by(label, share @ own.loadings) ** 2).sum(2)
    return (np.maximum(sum_by(label, sandwich), sum_by(label, moderated)) + shocks) * student(
        np.minimum(df, own.shared_df)
    )
