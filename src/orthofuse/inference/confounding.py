"""Bounds on the bias from an omitted confounder, by Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from orthofuse.arrays import Array
from orthofuse.inference.grouping import changes_by_group
from orthofuse.inference.own import own_estimate
from orthofuse.inference.scores import Scores, row_gradients
from orthofuse.models.loss import Loss


def exposure(model: Loss, task: Scores, d: int) -> Array | None:
    """(d, 3): their S = sigma nu, the most bias for each unit of a confounder's strength; then its variance and its
    covariance with the estimate, each over the estimate's variance. None, where the model has no such bounds.
    """
    own, share, found = own_estimate(model, task, d), task.weight / task.weight.sum(), []
    if not (parts := hasattr(model, "confounding") and model.confounding(own.estimate, task.rows, share)):
        return None
    residual, riesz = parts
    influence = -row_gradients(model, task, own.estimate) @ np.linalg.inv(own.hessian)
    sigma2 = share @ residual**2
    for k, nu2 in enumerate(share @ riesz):
        most = np.sqrt(sigma2 * nu2)
        change = share * (sigma2 * (riesz[:, k] - nu2) + nu2 * (residual**2 - sigma2)) / (2 * most or 1)
        both = changes_by_group([task], np.column_stack([influence[:, k], change])).variance
        found.append([most, *both[1, ::-1] / (both[0, 0] or 1)])
    return np.array(found)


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
        for _ in range(50):
            share = (low + high) / 2
            reached = side * (self.limit(strength(share, share, rho), side, level) - null) >= 0
            low, high = np.where(reached, low, share), np.where(reached, share, high)
        return low
