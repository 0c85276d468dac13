"""Bounds on the bias from an omitted confounder, by Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from orthofuse.arrays import ROUNDING, Array, inverse, ratio, times
from orthofuse.inference.minimum import row_gradients
from orthofuse.inference.own import own_estimates
from orthofuse.inference.sandwich import changes_by_group
from orthofuse.models.loss import Loss
from orthofuse.nuisance.scores import SMALL, Scores


def exposure(model: Loss, scores: Scores, d: int) -> Array | None:
    """(m, d, 3): their S = sigma nu, the most bias for each unit of a confounder's strength; then its variance and its
    covariance with the estimate, each over the estimate's variance. None, where the model has no such bounds.
    """
    own, by, found = own_estimates(model, scores, d), scores.by, []
    share = scores.weight / by.sum(scores.weight)[by.task]
    if not (parts := hasattr(model, "confounding") and model.confounding(own.estimate, scores.rows, share, by)):
        return None
    residual, riesz = parts
    influence = -times(inverse(own.hessian)[by.task], row_gradients(model, scores, own.estimate))
    sigma2 = by.sum(share * residual**2)
    if (small := scores.noted(SMALL, 0) == 1).any():  # their few residuals understate their noise, or show none
        sigma2 = np.where(small, np.average(own.dispersion, weights=np.maximum(own.units - d - 1, ROUNDING)), sigma2)
    for k in range(d):
        nu2 = np.maximum(by.sum(share * riesz[:, k]), 0)
        most = np.sqrt(sigma2 * nu2)
        change = sigma2[by.task] * (riesz[:, k] - nu2[by.task]) + nu2[by.task] * (residual**2 - sigma2[by.task])
        columns = np.column_stack([influence[:, k], ratio(share * change, 2 * most[by.task])])
        both = changes_by_group(scores, by.task, columns).variance
        found.append(np.column_stack([most, ratio(both[:, 1, ::-1], both[:, 0, :1] * ~small[:, None])]))
    return np.stack(found, 1)


def strength(cf_y: Array | float, cf_d: Array | float, rho: float = 1.0) -> Array:
    return abs(rho) * np.sqrt(cf_y * cf_d / (1 - cf_d))


@dataclass(frozen=True)
class Exposed:
    """Estimates, each with its S. All are (n,)."""

    estimate: Array
    se: Array
    most: Array
    variance: Array  # of S, over that of the estimate
    covariance: Array  # likewise

    def limit(self, shift: Array | float, side: Array | int, level: float) -> Array:
        """The one-sided confidence limit, below (-1) or above (1), of the bound at this strength."""
        relative = 1 + 2 * side * shift * self.covariance + shift**2 * self.variance
        return self.estimate + side * (shift * self.most + ndtri(level) * self.se * np.sqrt(np.maximum(relative, 0)))

    def robustness(self, null: float, rho: float, level: float = 0.5) -> Array:
        """The cf_y = cf_d at which that limit reaches the null. At a level of a half, it is the bound that does."""
        side, low, high = np.where(self.estimate > null, -1, 1), np.zeros(len(self.se)), np.ones(len(self.se))
        while (high - low).max() > np.finfo(float).eps:
            share = (low + high) / 2
            reached = side * (self.limit(strength(share, share, rho), side, level) - null) >= 0
            low, high = np.where(reached, low, share), np.where(reached, share, high)
        return low
