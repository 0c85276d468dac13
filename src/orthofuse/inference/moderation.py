"""Variances borrowed across tasks, as in Smyth's limma, which do not rise and fall with the estimates' own noise.

With rare or skewed outcomes a sandwich variance follows the estimate that it belongs to, and with few groups it is
mostly noise. So it is split into three factors. The design's part uses no outcome. The dispersion pools the arms, so
that chance differences between them do not move it. What is left, from noise that varies with the treatment or within
groups, is of much the same size in every task. The last two are moderated.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, gammaln, softmax

from orthofuse.arrays import (
    CHANCE,
    MOST_STEPS,
    ROUNDING,
    SLIGHT,
    Array,
    diagonal,
    inverse,
    log_det,
    ratio,
    scaled,
    trace,
)
from orthofuse.inference.meta import NORMAL_KURTOSIS
from orthofuse.nuisance.task import MANY_UNITS
from orthofuse.summaries.own import OwnFit

PRIOR_DF = np.geomspace(0.25, 4096, 29)[:, None]  # a grid, from no borrowing to one variance for all
DELTA_METHOD = 16  # the log variance of a ratio varies by up to this times that of its denominator


@dataclass(frozen=True)
class Moderated:
    variance: Array  # (m, d, d)
    sandwich: Array  # (m, d, d), the task's own, with the part that no residual shows borrowed
    df: Array  # (m,), of the first
    size: Array  # (m,), in proportion to the standard error, without what follows the estimate's own noise
    size_df: Array | None  # (m,), where that follows the task's dispersion


def moderate(own: OwnFit, design: Array, fixed_design: bool, expected: bool, arms: bool) -> Moderated:
    """Without a `fixed_design` the Hessian shares the outcome's noise, as a first stage does, and is moderated too.

    An `expected` design holds each arm's variance already, which a few events, as they fell, would understate.
    `arms` get no trend, since their noise does not go on growing with a row's leverage, as a dose's may.
    """
    dispersion, d, seen = own.dispersion, design.shape[1], own.shows_noise
    # Heavy tails make a variance noisier, by Box's factor, and so it borrows more. They cost no degrees of freedom
    # afterwards, since they make Student's test safer (Efron, 1969). A task's own kurtosis would follow its outcomes.
    spare = np.maximum(own.units - d - 1, seen)
    dispersion_df, box = np.outer([_pooled_box(own, d), 1], spare), 2 / max(np.median(own.kurtosis[seen, 1]) - 1, 2)
    df, nominal_df = np.maximum(np.outer([box, 1], own.df.min(1)), 1) * seen

    size = np.exp(log_det(design) / d)
    if not fixed_design:
        factor = size * own.units
        design, size, dispersion = scaled(1 / factor, design), 1 / own.units, dispersion * factor
        dispersion_df = dispersion_df / (1 + DELTA_METHOD * own.unsteadiness * dispersion_df / 2)

    # A task without events counts as half of the quietest task with some.
    observed = np.where(seen, dispersion, dispersion[seen].min() / 2)
    kept, prior, steady_df = _limma(observed, *dispersion_df)
    steady = kept * observed + prior
    size_df = None
    if fixed_design:  # the log of the size then follows that of the dispersion by kept²
        size, size_df = size * (steady / np.median(steady)) ** kept, ratio(dispersion_df[0], kept**2, np.inf)

    root = np.linalg.cholesky(design)
    back, rest = inverse(root[seen]), np.zeros_like(design)
    rest[seen] = back @ own.whole[seen] @ back.transpose(0, 2, 1) / dispersion[seen, None, None]
    trend = np.ones(len(df)) if arms else _trend(trace(rest), np.log(own.units / np.maximum(nominal_df, 1)), df)
    rest = scaled(1 / trend, rest)
    rest[~seen] = typical = rest[seen].mean(0) + ROUNDING * np.eye(d)
    kept, prior, rest_df = _limma(trace(rest) / trace(typical), df, nominal_df)
    # The prior's scale is set by moments, since the likeliest one is too low where the sandwich has heavy tails.
    weight = df * dispersion / steady
    prior *= (weight * (1 - kept)) @ (trace(rest) / trace(typical) + ROUNDING) / (weight @ prior)
    rest = scaled(kept, rest) + prior[:, None, None] * typical
    shortfall = max(d / trace(typical), 1) if expected else 1.0
    variance = scaled(shortfall * steady * trend, root @ rest @ root.transpose(0, 2, 1))
    # Efron and Morris's limited translation: no variance is taken below what its own sandwich rules out.
    least = (diagonal(own.whole) / diagonal(variance)).max(1) * df / chdtri(np.maximum(df, 1), CHANCE / len(df))
    variance = scaled(np.maximum(least, 1), variance)
    sandwich = shortfall * own.corrected + scaled(1 - own.seen, variance)
    return Moderated(variance, sandwich, np.maximum(np.minimum(steady_df, rest_df), 1), np.sqrt(size), size_df)


def design_variance(own: OwnFit) -> Array:
    """(m, d, d), for noise of size 1 with one correlation within units, which all tasks estimate together."""
    seen = own.shows_noise
    rows, units, sandwich = own.by_rows[seen], own.by_units[seen], own.whole[seen]
    observed = trace(inverse(rows) @ (scaled(1 / own.dispersion[seen], sandwich) - rows))
    possible = trace(inverse(rows) @ (units - rows))
    correlation = np.clip(ratio(observed @ possible, possible @ possible + ROUNDING), 0, 1 - np.sqrt(ROUNDING))
    return own.by_rows + correlation * (own.by_units - own.by_rows)


def _pooled_box(own: OwnFit, d: int) -> float:
    """The factor on a dispersion's degrees of freedom, by Anscombe's kurtosis of residuals, pooled as Layard does.

    With rare, large outcomes a small task shows none of the tail, and would seem quiet by more than chance. So tasks
    are dealt into pools of many units, of which the median counts, as in a median of means. In a pool they count by
    their squared dispersion, though the noisiest few no more than the next, lest one stray row decide.
    Uneven leverage passes for a tail, and is meant to: four or five rows can hardly show a real one, and their weights
    would otherwise follow rare outcomes.
    """
    if not (judged := own.shows_noise & (own.units > d + 2)).any():
        return 1.0
    n, kurtosis, dispersion = own.units[judged], own.kurtosis[judged, 0], own.dispersion[judged]
    pool = np.argsort(np.lexsort((kurtosis, dispersion, n))) % np.clip(n.sum() // MANY_UNITS, 1, len(n)).astype(int)
    weight, left = n * np.minimum(dispersion / np.quantile(dispersion, 1 - SLIGHT), 1) ** 2, 1 - (d + 1) / n
    weight = weight / np.bincount(pool, weight)[pool]
    excess = np.bincount(pool, weight * (kurtosis * (left + 2 / n) - NORMAL_KURTOSIS * left))
    # Fitting spreads a row's noise over its task's residuals, which bounds the kurtosis that they can show.
    room = np.maximum(np.bincount(pool, weight * (left**2 + (1 - left) ** 3 / left - kurtosis / n)), ROUNDING)
    return float(np.median(2 * room / (2 * room + np.maximum(excess, 0))))


def _trend(observed: Array, leverage: Array, df: Array) -> Array:
    """A factor on each prior, as in limma-trend: where noise grows with the dose, a few far rows make a task noisier.

    `leverage` is the log of the units for each degree of freedom. Its slope is 0 for even noise, and 1 for a variance
    in proportion to a row's leverage. It is one step of a gamma regression, under a standard normal prior.
    """
    about = np.clip(leverage, leverage[df > 0].min(), leverage[df > 0].max()) - np.average(leverage, weights=df)
    relative = ratio(observed, np.average(observed, weights=df))
    return np.exp(about * np.clip(df @ (about * relative) / (df @ about**2 + 2), 0, 1))


def _limma(observed: Array, df: Array, nominal_df: Array) -> tuple[Array, Array, Array]:
    """Smyth's moderated variances, as `kept * observed + prior`, and their degrees of freedom.

    True variances are scaled inverse chi-square over the tasks, fitted by Wright and Simon's likelihood. That law's
    degrees of freedom are averaged over their posterior, since a few tasks say little about them. `df` says how noisy
    the observed ones are, and what each borrows is added to its `nominal_df`.
    """
    unit = np.median(observed[df > 0]) or 1.0
    values, scale = observed / unit + ROUNDING**2, np.ones_like(PRIOR_DF)
    for _ in range(MOST_STEPS):
        weight, last = df / (PRIOR_DF * scale + df * values), scale
        scale = (weight * values).sum(1, keepdims=True) / weight.sum(1, keepdims=True)
        if np.allclose(scale, last, ROUNDING, 0):
            break
    total = PRIOR_DF + df
    likelihood = gammaln(total / 2) - gammaln(PRIOR_DF / 2) + PRIOR_DF / 2 * np.log(PRIOR_DF * scale)
    likelihood -= total / 2 * np.log(PRIOR_DF * scale + df * values)
    # The scale is integrated out by Laplace's method, so that a lone task leaves the prior as it is.
    information = (PRIOR_DF * df / total).sum(1)
    belief = softmax(likelihood.sum(1) - np.log(information) / 2)
    lent = 1 / (1 / PRIOR_DF + 1 / np.maximum(information[:, None] - PRIOR_DF * df / total, ROUNDING))
    return belief @ (df / total), unit * belief @ (PRIOR_DF * scale / total), 1 / (belief @ (1 / (lent + nominal_df)))
