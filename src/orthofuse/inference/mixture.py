"""How the tasks' true effects are spread: a sparse mixture of normals, sampled by Gibbs.

    effect = the centre of its component + a trend in its standard error and any traits + a deviation of its own

The components stand for clusters, and for skewed or heavy tails. A sparse prior empties those that are not needed
(Malsiner-Walli, Frühwirth-Schnatter and Grün). The trend, and deviations whose size is a power of the standard error,
let the prior follow precision as in Jiafeng Chen's CLOSE. Each is absent unless the data call for it, by Mitchell and
Beauchamp's spike and slab. Estimated variances are drawn too, as You and Chapman do, so that the estimates have
Student's tails. Many short chains run side by side from one fixed seed.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import logit

from orthofuse.arrays import ROUNDING, TINY, Array, cholesky, inverse, log_det, quadratic, times

SPARE_COMPONENTS = 7  # beyond the clusters from which the chains start
CONCENTRATION = 0.02  # of the components' Dirichlet prior, in tasks: sparse, so that noise founds no component
FOLLOWING = 0.1  # the prior chance that effects follow precision; that their deviations do is even odds
POWER = 3.0  # the deviation of that power's prior, if they do
FENCE = 1.5  # Tukey's, in interquartile ranges
CHAINS, SWEEPS = 32, 30  # for about a thousand draws; each chain first takes as many sweeps to forget its start


@dataclass(frozen=True)
class Draws:
    """One sweep of every chain, given which the tasks' effects are independent normals."""

    mean: Array  # (chains, m, d)
    variance: Array  # (chains, m, d, d)
    exact: Array  # (chains, m, d), the effects if they had no deviations
    log_ratio: Array  # (chains,), the log likelihood ratio for that


def sample(
    estimates: Array,
    variance: Array,
    df: Array,
    size: Array,
    start: Array,
    chains: int,
    traits: Array,
    nests: Array | None,
) -> Iterator[Draws]:
    """From (m, d) estimates and their (m, d, d) variances, in units of a typical standard error, about their median.

    The variances have `df` (m,) degrees of freedom. `size` (m,) is the standard error that effects may follow, 1 for a
    typical task. `start` (m,) is a partition of what the standardised `traits` (m, k) leave. `nests` (SWEEPS, chains,
    m, d) holds draws of the effects of any larger places, and the mixture is then for what those leave.
    """
    values = estimates if nests is None else estimates - nests.mean((0, 1))
    rng, d = np.random.default_rng(0), values.shape[1]
    components = int(start.max()) + 1 + SPARE_COMPONENTS
    size = _within_fences(size)
    trends = np.column_stack([size, np.log(size), traits])
    trends -= np.average(trends, 0, 1 / (1 + size**2))
    centre_prior = np.diag(1 / (1 + np.abs(values).max(0)) ** 2)
    label, slopes = np.tile(start, (chains, 1)), np.zeros((chains, trends.shape[1], d))
    trust = 1 / np.hypot(1, size)[:, None]
    slopes[:, 2:] = np.linalg.lstsq(trust * trends[:, 2:], trust * values)[0]
    # The deviations are sinh(shape[:, :d]), and grow as the size to the power shape[:, d].
    shape = np.column_stack([np.full((chains, d), 0.5), np.zeros(chains)])
    noise, precision, half_df = variance, _precision(shape, variance, size), np.minimum(df, 1 / ROUNDING) / 2
    for sweep in range(2 * SWEEPS):
        values = estimates if nests is None else estimates - nests[sweep % SWEEPS]
        member = (label[:, None] == np.arange(components)[:, None]).astype(float)
        level = values - trends @ slopes
        if sweep >= SWEEPS:
            (_, likelihood), (exact, without) = (
                _fitted_centres(level, each, member, centre_prior) for each in (precision, inverse(noise))
            )
            exact += trends @ slopes + (estimates - values)
        centres = _draw_normal(rng, *_of_centres(level, precision, member, centre_prior))
        centre = np.take_along_axis(centres, label[..., None], 1)
        slopes = _draw_slopes(rng, values - centre, precision, trends, slopes)
        level = values - trends @ slopes
        for jump in (False, False, True):
            shape, precision = _move_deviations(rng, level - centre, shape, precision, noise, size, jump)
        label = _draw_labels(rng, level, precision, centres, member.sum(2))
        left = level - np.take_along_axis(centres, label[..., None], 1)
        if np.isfinite(df).any():
            moved = variance / rng.gamma(half_df, 1 / half_df, label.shape)[..., None, None]
            noise, precision = _move_noise(rng, left, (noise, precision), (moved, _precision(shape, moved, size)))
        if sweep >= SWEEPS:
            shrinkage = noise @ precision
            yield Draws(estimates - times(shrinkage, left), noise - shrinkage @ noise, exact, without - likelihood)


def _within_fences(size: Array) -> Array:
    """Tukey's, in logarithms. A trend must not be carried out to a few tasks that say next to nothing."""
    low, high = np.quantile(np.log(size), [1 / 4, 3 / 4])
    return np.clip(size, *np.exp([low - FENCE * (high - low), high + FENCE * (high - low)])) if high > low else size


def _precision(shape: Array, noise: Array, size: Array) -> Array:
    """Of each estimate about its component, as (chains, m, d, d)."""
    deviation = np.sinh(shape[:, None, :-1]) * np.exp(shape[:, -1:] * np.log(size))[..., None]
    least = (1 + np.sqrt(ROUNDING)) * noise  # keeps the effects' variances positive
    return inverse(least + deviation[..., None] ** 2 * np.eye(noise.shape[-1]))


def _log_likelihoods(residual: Array, precision: Array) -> Array:
    return (log_det(precision) - quadratic(precision, residual)) / 2


def _draw_normal(rng: Generator, precision: Array, moment: Array) -> Array:
    variance = inverse(precision)
    return times(variance, moment) + times(cholesky(variance), rng.standard_normal(moment.shape))


def _of_centres(level: Array, precision: Array, member: Array, prior: Array) -> tuple[Array, Array]:
    """Their posterior's precision, and that times its mean."""
    chains, m, d = level.shape
    total = (member @ precision.reshape(-1, m, d * d)).reshape(chains, -1, d, d)
    return total + prior, member @ times(precision, level)


def _fitted_centres(level: Array, precision: Array, member: Array, prior: Array) -> tuple[Array, Array]:
    """Each task's expected centre, and the log likelihood with the centres integrated out."""
    total, moment = _of_centres(level, precision, member, prior)
    centres = times(inverse(total), moment)
    fit = ((centres * moment).sum(2) - log_det(total)).sum(1) / 2
    return member.transpose(0, 2, 1) @ centres, _log_likelihoods(level, precision).sum(1) + fit


def _draw_slopes(rng: Generator, offset: Array, precision: Array, trends: Array, slopes: Array) -> Array:
    """Each slope has a standard Cauchy prior, drawn as a normal whose precision is exponential given the last slope."""
    (chains, m, d), k = offset.shape, trends.shape[1]
    pairs = (trends[:, :, None] * trends[:, None]).reshape(m, k * k).T
    total = (pairs @ precision.reshape(chains, m, d * d)).reshape(chains, k, k, d, d).transpose(0, 1, 3, 2, 4)
    given = rng.standard_exponential(slopes.shape) * 2 / (1 + slopes**2)
    prior = np.where(slopes == 0, rng.chisquare(1, slopes.shape), given).reshape(chains, k * d)
    total = total.reshape(chains, k * d, k * d) + prior[..., None] * np.eye(k * d)
    moment, traits = (trends.T @ times(precision, offset)).reshape(chains, k * d), slice(2 * d, None)

    def log_evidence(part: slice) -> Array:
        fit = quadratic(np.linalg.inv(total[:, part, part]), moment[:, part])
        return (np.log(prior[:, part]).sum(1) - log_det(total[:, part, part]) + fit) / 2

    follows = log_evidence(slice(None)) - log_evidence(traits) + logit(FOLLOWING) > rng.logistic(size=chains)
    used = follows[:, None] | (np.arange(k * d) >= 2 * d)
    total = np.where(used[:, None] & used[..., None], total, np.eye(k * d))
    return (used * _draw_normal(rng, total, moment)).reshape(slopes.shape)


def _move_deviations(
    rng: Generator, residual: Array, shape: Array, precision: Array, noise: Array, size: Array, jump: bool
) -> tuple[Array, Array]:
    """A Metropolis step, or a `jump` of the power to or from zero. Deviations have a standard half-Cauchy prior."""
    chains, m, d = residual.shape

    def log_posterior(shape: Array, precision: Array) -> Array:
        prior = -np.log(np.cosh(shape[:, :-1])).sum(1)
        prior += 0 if jump else -((shape[:, -1] / POWER) ** 2) / 2
        return prior + _log_likelihoods(residual, precision).sum(1)

    # The data fix a large deviation to within 1 / sqrt(m), and a small one hardly at all, so steps take every size.
    moved = shape + rng.standard_normal(shape.shape) * 2 / np.sqrt(d * m ** rng.random(shape.shape))
    moved[:, -1] *= shape[:, -1] != 0
    if jump:  # drawn from the prior, whose density so cancels
        moved = np.column_stack([shape[:, :-1], (shape[:, -1] == 0) * rng.normal(0, POWER, chains)])
    moved_precision = _precision(moved, noise, size)
    accept = log_posterior(moved, moved_precision) - log_posterior(shape, precision) > -rng.standard_exponential(chains)
    return np.where(accept[:, None], moved, shape), np.where(accept[:, None, None, None], moved_precision, precision)


def _move_noise(
    rng: Generator, residual: Array, now: tuple[Array, Array], moved: tuple[Array, Array]
) -> tuple[Array, Array]:
    """A Metropolis step for each task's true variance and its precision, which are `moved` by a draw from the prior.

    Gibbs steps would let a variance grow during the first sweeps until it held any distant estimate, and stay there.
    """
    gain = _log_likelihoods(residual, moved[1]) - _log_likelihoods(residual, now[1])
    accept = (gain > -rng.standard_exponential(gain.shape))[..., None, None]
    return np.where(accept, moved[0], now[0]), np.where(accept, moved[1], now[1])


def _draw_labels(rng: Generator, level: Array, precision: Array, centres: Array, count: Array) -> Array:
    """Draws the components' shares, then each task's component."""
    chains, m, d = level.shape
    log_share = np.log(rng.standard_gamma(count + CONCENTRATION / count.shape[1]) + TINY)
    squares = (centres[..., :, None] * centres[..., None, :]).reshape(chains, -1, d * d)
    of_component = np.concatenate([centres, -squares / 2, log_share[..., None]], axis=2)
    of_task = np.concatenate([times(precision, level), precision.reshape(chains, m, -1), np.ones((chains, m, 1))], 2)
    # Components lead the tasks here, because NumPy reduces slowly along a short last axis.
    score = of_component @ of_task.transpose(0, 2, 1)
    chance = np.exp(np.maximum(score - score.max(1, keepdims=True), 2 * np.log(ROUNDING)), dtype=np.float32)
    for k in range(1, chance.shape[1]):
        chance[:, k] += chance[:, k - 1]
    return (chance < chance[:, -1:] * rng.random((chains, 1, m), dtype=np.float32)).sum(1)
