"""Variances for weighting and comparing tasks, which do not rise and fall with the estimates' own noise.

With rare or skewed outcomes a sandwich variance follows the estimate that it belongs to, and with few groups it is
mostly noise. So it is split into three factors. The design's part uses no outcome. The dispersion pools the arms, so
that chance differences between them do not move it. What is left, from noise that varies with the treatment or within
groups, is of much the same size in every task. The last two are moderated across tasks as in Smyth's limma.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, gammaln, softmax

from orthofuse.arrays import Array, diagonal, inverse, log_det, scaled, trace
from orthofuse.inference.grouping import student
from orthofuse.inference.own import Own

PRIOR_DF = np.geomspace(0.25, 4096, 29)[:, None]
TRANSLATION = 0.1  # a variance stays above its own lower confidence limit at this level, after Efron and Morris


@dataclass(frozen=True)
class Moderated:
    size: Array  # (m,), in proportion to the standard error, without what follows the estimate's own noise
    cautious: Array  # (m, d, d), widened so that normal intervals are as long as Student's
    widening: Array  # (m,), by how much
    unseen: Array  # (m, d, d), the part of the variance that no residual shows


def moderate(own: Own, design: Array, fixed_design: bool) -> Moderated:
    """Without a `fixed_design` the Hessian shares the outcome's noise, as a first stage does, and is moderated too."""
    dispersion, d = own.dispersion, design.shape[1]
    seen, sandwich = own.shows_noise, own.whole
    # Degrees of freedom come from the design and the tasks' typical tails: a task's own follow its outcomes too.
    excess = max(_typical_kurtosis(own) - 1, 2)
    dispersion_df, df = (np.maximum(2 * (n - own.fitted) / excess, 0) for n in (own.units, own.carrying))
    dispersion_df, df = np.maximum(dispersion_df, seen * 1.0), np.maximum(df * (1 - own.unseen), 1) * seen

    size, unsteadiness = np.exp(log_det(design) / d), np.zeros(len(design))
    if not fixed_design:
        factor = size * own.units
        design, size, dispersion = scaled(1 / factor, design), 1 / own.units, dispersion * factor
        # By the delta method, the log variance of a ratio varies by up to 16 times that of its denominator.
        unsteadiness = 16 * own.unsteadiness

    # A task without events counts as half of the quietest task with some.
    observed = np.where(seen, dispersion, dispersion[seen].min() / 2)
    kept, prior, steady_df = _limma(observed, dispersion_df / (1 + unsteadiness * dispersion_df / 2))
    steady = kept * observed + prior
    if fixed_design:
        size = size * (steady / np.median(steady)) ** kept

    root = np.linalg.cholesky(design)
    back = inverse(root[seen])
    rest = np.empty_like(design)
    rest[seen] = back @ sandwich[seen] @ back.transpose(0, 2, 1) / dispersion[seen, None, None]
    rest[~seen] = typical = rest[seen].mean(0) + 1e-9 * np.eye(d)
    kept, prior, rest_df = _limma(trace(rest) / trace(typical), df)
    rest = kept[:, None, None] * rest + prior[:, None, None] * typical
    variance = steady[:, None, None] * root @ rest @ root.transpose(0, 2, 1)

    tails = student(np.maximum(np.minimum(np.maximum(steady_df, dispersion_df), rest_df), 1))
    least = (diagonal(sandwich) / diagonal(variance)).max(1) * df / chdtri(np.maximum(df, 1), TRANSLATION)
    widening = np.maximum(tails, least)
    return Moderated(np.sqrt(size), scaled(widening, variance), widening, scaled(own.unseen, variance))


def _typical_kurtosis(own: Own) -> float:
    shown = own.kurtosis[np.isfinite(own.kurtosis) & own.shows_noise]
    return float(np.median(shown)) if len(shown) else 3.0


def design_variance(own: Own) -> Array:
    """(m, d, d), for noise of size 1 with one correlation within units, which all tasks estimate together."""
    seen = own.shows_noise
    rows, units, sandwich = own.by_rows[seen], own.by_units[seen], own.whole[seen]
    observed = trace(inverse(rows) @ (scaled(1 / own.dispersion[seen], sandwich) - rows))
    possible = trace(inverse(rows) @ (units - rows))
    correlation = np.clip(observed @ possible / (possible @ possible + 1e-9), 0, 0.99)
    return own.by_rows + correlation * (own.by_units - own.by_rows)


def _limma(observed: Array, df: Array) -> tuple[Array, Array, Array]:
    """Smyth's moderated variances, as `kept * observed + prior`, and their degrees of freedom.

    True variances are scaled inverse chi-square over the tasks. That law's degrees of freedom are averaged over
    their likelihood, since a few tasks say little about them.
    """
    unit = np.median(observed[df > 0])
    values, scale = observed / unit, np.ones_like(PRIOR_DF)
    for _ in range(40):  # the likeliest scale for each of the degrees of freedom
        weight = df / (PRIOR_DF * scale + df * values)
        scale = (weight * values).sum(1, keepdims=True) / weight.sum(1, keepdims=True)
    total = PRIOR_DF + df
    likelihood = gammaln(total / 2) - gammaln(PRIOR_DF / 2) + PRIOR_DF / 2 * np.log(PRIOR_DF * scale)
    likelihood -= total / 2 * np.log(PRIOR_DF * scale + df * values)
    # The scale is integrated out by Laplace's method, so that a lone task leaves the prior as it is.
    information = (PRIOR_DF * df / total).sum(1)
    belief = softmax(likelihood.sum(1) - np.log(information) / 2 - np.abs(np.log(PRIOR_DF[:, 0] / 8)) / 2)
    lent = 1 / (1 / PRIOR_DF + 1 / np.maximum(information[:, None] - PRIOR_DF * df / total, 1e-9))
    return belief @ (df / total), unit * belief @ (PRIOR_DF * scale / total), 1 / (belief @ (1 / (lent + df)))
