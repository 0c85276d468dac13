"""Steadies noisy standard errors before they decide the clusters.

A task's variance is its dispersion over its information. Information is known well and dispersion is not, so log
dispersions are shrunk towards each other, by as much as their degrees of freedom and their spread over tasks allow.
"""

import numpy as np
from scipy.special import digamma, ndtri, polygamma, softmax, stdtrit

from orthofuse.arrays import Array
from orthofuse.inference.scores import Own

LEAST_KEPT = 0.7  # a large variance may come from a real outlier that also moved the estimate, so most of it stays


def moderate(owns: list[Own]) -> tuple[Array, Array]:
    """Variances (m, d, d) for weighting the tasks' losses, and more cautious ones for comparing the tasks."""
    variance = np.array([own.jackknife for own in owns])
    half_df = np.array([own.df for own in owns]) / 2
    observed = np.log([np.trace(own.hessian @ own.jackknife) * own.design for own in owns])
    # Half the chi-square's bias: its degrees of freedom are estimated, and are lowest where the variance ran high.
    centred, noise = observed - (digamma(half_df) - np.log(half_df)) / 2, polygamma(1, half_df)

    between = np.geomspace(0.01, 30, 60)[:, None] ** 2
    weight = 1 / (between + noise)
    mean = (weight * centred).sum(1, keepdims=True) / weight.sum(1, keepdims=True)
    fit = 0.5 * ((np.log(weight) - weight * (centred - mean) ** 2).sum(1) - np.log(weight.sum(1)))
    belief = softmax(fit + np.log(np.sqrt(between) / (1 + between))[:, 0])  # half-Cauchy, on a logarithmic grid
    kept = between * weight
    means = mean + kept * (centred - mean)
    shrunk = belief @ means
    doubt = belief @ (kept * noise + (1 - kept) ** 2 / weight.sum(1, keepdims=True) + (means - shrunk) ** 2)

    ratio = np.exp(shrunk - observed)
    tails = (stdtrit(np.maximum(2 / doubt, 2), 0.975) / ndtri(0.975)) ** 2
    return variance * ratio[:, None, None], variance * (np.maximum(ratio, LEAST_KEPT) * tails)[:, None, None]
