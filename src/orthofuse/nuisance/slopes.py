"""Rough effects for all tasks at once, from a linear mixed model with a random slope."""

import numpy as np

from orthofuse.arrays import Array, ByTask, outer, ratio, times

RATIOS = np.append(0, np.geomspace(1e-4, 1e6, 21))  # of the slopes' variance to the noise's, for standardised columns


def rough_slopes(by: ByTask, y: Array, t: Array, x: Array, weight: Array) -> tuple[Array, Array]:
    """Each task's shrunken slopes (m, k) of y on t (N, k), and the slopes (p,) on x (N, p) that all share.

    The columns have had their levels taken out. The ratio of variances is the likeliest.
    """
    k, columns = t.shape[1], np.column_stack([t, x, y]) * np.sqrt(weight)[:, None]
    size = np.sqrt((columns**2).mean(0))
    columns = ratio(columns, size)
    own = by.sum(outer(columns[:, :k], columns))
    power, axes = np.linalg.eigh(own[:, :, :k])
    power, own, gram = np.maximum(power, 0), axes.transpose(0, 2, 1) @ own, columns.T @ columns
    # A light ridge: a standard normal prior on the covariates' slopes together.
    penalty, flat = np.diag(np.append(np.full(k, 1e-9), np.full(x.shape[1], x.shape[1]))), own.reshape(-1, len(gram))

    def fitted(between: float) -> tuple[float, Array, Array]:
        shrink = between / (1 + between * power)
        left = gram - flat.T * shrink.ravel() @ flat
        slopes = np.linalg.solve(left[:-1, :-1] + penalty, left[:-1, -1])
        error = max(left[-1, -1] - slopes @ left[:-1, -1], 1e-12 * len(y))
        return (len(y) - len(by)) * np.log(error) + np.log1p(between * power).sum(), slopes, shrink

    _, slopes, shrink = min(map(fitted, RATIOS), key=lambda fit: fit[0])
    departures = times(axes, shrink * (own @ np.append(-slopes, 1)))
    return ratio(size[-1] * (slopes[:k] + departures), size[:k]), ratio(size[-1] * slopes[k:], size[k:-1])
