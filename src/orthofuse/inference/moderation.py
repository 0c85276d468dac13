"""Variances for weighting and comparing tasks, which do not rise and fall with the estimates' own noise.

With rare or skewed outcomes a sandwich variance follows the estimate that it belongs to, and with few groups it is
mostly noise. So it is split into three factors. The design's part uses no outcome. The dispersion pools the arms, so
that chance differences between them do not move it. What is left, from noise that varies with the treatment or within
groups, is of much the same size in every task. The last two are moderated across tasks as in Smyth's limma.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, gammaln, softmax

from orthofuse.arrays import Array, diagonal, inverse, log_det, trace
from orthofuse.inference.grouping import student
from orthofuse.inference.own import Own

PRIOR_DF = np.geomspace(0.25, 4096, 29)[:, None]
TRANSLATION = 0.1  # a variance stays above its own lower confidence limit at this level, after Efron and Morris


@dataclass(frozen=True)
class Moderated:
    size: Array  # (m,), in proportion to the standard error, without what follows the estimate's own noise
    cautious: Array  # (m, d, d), widened so that normal intervals are as long as Student's
    widening: Array  # (m,), by how much


def moderate(owns: list[Own], design: Array, fixed_design: bool) -> Moderated:
    """Without a `fixed_design` the Hessian shares the outcome's noise, as a first stage does, and is moderated too."""
    jackknife, dispersion = np.array([own.jackknife for own in owns]), np.array([own.dispersion for own in owns])
    seen, d = dispersion > 0, jackknife.shape[1]
    # Degrees of freedom come from the design and the tasks' typical tails: a task's own follow its outcomes too.
    excess = max(np.nanmedian([own.kurtosis for own in owns]) - 1, 2)
    units, carrying = np.array([[own.units, own.carrying] for own in owns]).T
    dispersion_df, df = (np.maximum(2 * (count - 1 - d) / excess, 2) for count in (units, carrying))

    size, wobble = np.exp(log_det(design) / d), 0.0
    if not fixed_design:
        design, size, dispersion = design / (size * units)[:, None, None], 1 / units, dispersion * size * units
        # By the delta method, the log variance of a ratio varies by up to 16 times the denominator's wobble.
        wobble = 16 * np.array([own.wobble for own in owns])

    # A task without events counts as half of the quietest task with some.
    observed = np.where(seen, dispersion, dispersion[seen].min() / 2)
    kept, prior, steady_df = _limma(observed, 2 / np.minimum(2 / dispersion_df + wobble, 1))
    steady = kept * observed + prior
    if fixed_design:
        size = size * (steady / np.median(steady)) ** kept

    root = np.linalg.cholesky(design)
    back = inverse(root[seen])
    rest = np.empty_like(design)
    rest[seen] = back @ jackknife[seen] @ back.transpose(0, 2, 1) / dispersion[seen, None, None]
    rest[~seen] = typical = rest[seen].mean(0) + 1e-9 * np.eye(d)
    kept, prior, rest_df = _limma(trace(rest) / trace(typical), df)
    rest = kept[:, None, None] * rest + prior[:, None, None] * typical
    variance = steady[:, None, None] * root @ rest @ root.transpose(0, 2, 1)

    tails = student(np.minimum(np.maximum(steady_df, dispersion_df), rest_df))
    least = (diagonal(jackknife) / diagonal(variance)).max(1) * df / chdtri(df, TRANSLATION)
    widening = np.maximum(tails, least)
    return Moderated(np.sqrt(size), variance * widening[:, None, None], widening)


def design_variance(owns: list[Own]) -> Array:
    """(m, d, d), for noise of size 1 with one correlation within units, which all tasks estimate together."""
    jackknife, dispersion = np.array([own.jackknife for own in owns]), np.array([own.dispersion for own in owns])
    rows, units = np.array([own.by_rows for own in owns]), np.array([own.by_units for own in owns])
    seen = dispersion > 0
    observed = trace(inverse(rows) @ (jackknife / np.where(seen, dispersion, 1)[:, None, None] - rows))[seen]
    possible = trace(inverse(rows) @ (units - rows))[seen]
    correlation = np.clip(observed @ possible / (possible @ possible + 1e-9), 0, 0.99)
    return rows + correlation * (units - rows)


def _limma(observed: Array, df: Array) -> tuple[Array, Array, Array]:
    """Smyth's moderated variances, as `kept * observed + prior`, and their degrees of freedom.

    True variances are scaled inverse chi-square over the tasks. That law's degrees of freedom are averaged over
    their likelihood, since a few tasks say little about them.
    """
    unit = np.median(observed)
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
