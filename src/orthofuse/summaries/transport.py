"""Each task's effect on one mix of people, by a doubly robust score as in Dahabreh and others.

With h(x) the effect's dependence on covariates, which all tasks learn together, and w a task's weights,

    effect on the target = the target's mean of h + the task's mean, by w, of (score - h).

That holds if either h or w is right. The weights tilt a task's rows towards the target, as far as what h leaves shows
a need: Hirshberg and Wager's minimax weights, in the positive form of Hainmueller's entropy balancing. They
minimise the variance plus the expected square of the bias that is left, and the errors hold both.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import chdtrc, logsumexp, softmax

from orthofuse.arrays import (
    DIGITS,
    MOST_SHOCKS,
    NOTE_BY_CHANCE,
    ROUNDING,
    SLIGHT,
    TINY,
    Array,
    diagonal,
    in_ranges,
    inverse,
    kish,
    ratio,
    renumber,
    scaled,
    sum_by,
    times,
)
from orthofuse.models.model import Model
from orthofuse.nuisance.scores import Rows, Scores
from orthofuse.nuisance.scoring import Plan
from orthofuse.nuisance.shared_folds import FoldFitter, Folds, FoldTarget
from orthofuse.nuisance.task import FEWEST_ROWS, FEWEST_TASKS, MANY_ROWS, MOST_COLUMNS, Links, Task, families, stack
from orthofuse.study.target import Population

MATTERS = 0.2  # of the estimates' variance, from which a mix that was not asked for is worth a note
UNLIKE = "share of the target unlike its rows"  # a diagnostic


@dataclass(frozen=True)
class Mix:
    """What the common mix did to the tasks."""

    covariates: list[str]
    owners: Array  # (p,), the covariate behind each feature
    means: Array  # (m, d, p), of the features in each task, less those in the target
    slopes: Array  # (d, p), of the effect on them, within tasks
    roots: Array  # (d, p, p), of the slopes' variance
    loadings: Array  # (m, d, r), the error of h, which all tasks share, times the imbalance that weights leave


class _Linearised:
    """A stack's scores about each task's own estimate."""

    def __init__(self, scores: Scores, rows: Rows) -> None:
        self.by, weight = scores.by, scores.weight
        back = inverse(self.by.sum(curvature := scaled(weight, rows["curvature"])))[self.by.task]
        self.theta = self.by.sum(times(back, moment := scaled(weight, rows["moment"])))
        self.influence = times(back, moment - times(curvature, self.theta[self.by.task]))  # (N, d)
        self.share = diagonal(back @ curvature)  # (N, d), which adds up to 1 in a task
        self.unit = renumber(scores.unit)
        self.size = np.bincount(self.by.task, 1 / np.bincount(self.unit)[self.unit])  # (m,), in independent units

    def noise(self) -> Array:
        """The variance (d,) of one unit's score."""
        return (sum_by(self.unit, scaled(self.size[self.by.task], self.influence)) ** 2).sum(0) / self.size.sum()

    def means(self, z: Array, k: int) -> Array:
        return self.by.sum(scaled(self.share[:, k], z))

    def slopes(self, z: Array, k: int) -> tuple[Array, Array]:
        """Of term k's effect on (N, p) columns within tasks, and a root (p, p) of their sandwich variance."""
        z, size = z - self.means(z, k)[self.by.task], self.size[self.by.task]
        bread = np.linalg.pinv(z.T * (size * self.share[:, k]) @ z, rtol=ROUNDING)
        slopes = bread @ ((size * self.influence[:, k]) @ z)
        left = size * (self.influence[:, k] - self.share[:, k] * (z @ slopes))
        moves = sum_by(self.unit, scaled(left, z)) @ bread
        power, axes = np.linalg.eigh(moves.T @ moves)
        return slopes, axes * np.sqrt(np.maximum(power, 0))


def _most_uneven(fit: _Linearised, z: Array) -> Array:
    """The positions of the columns in whose means the tasks differ most, as many as the rows can support."""
    between = ratio(fit.by.mean(z).var(0), z.var(0))
    most = min(MOST_COLUMNS, int(fit.size.sum()) // FEWEST_ROWS)
    return np.sort(np.argsort(-between.round(DIGITS), kind="stable")[:most])


def _places(ids: Array, links: Links) -> Array:
    return pd.Index(ids).get_indexer(links.id)


def on_the_target(
    plan: Plan, model: Model, tasks: list[Task], scores: Scores, population: Population, fit_folds: FoldFitter
) -> tuple[Scores, Mix]:
    own, at = _Linearised(scores, scores.rows), _places(population.ids, scores.links)
    x, target, weight = population.rows[at], population.target, population.weight / population.weight.sum()
    effects = _learnt(plan, tasks, scores, own, population, fit_folds)
    for k, column in enumerate(effects.T):  # one slope undoes any shrinkage by the learner
        effects[:, k] *= max(own.slopes(column[:, None], k)[0].item(), 0)
    rest = _Linearised(scores, rows := model.less_effects(scores.rows, effects))
    # The features are the covariates, the squares of those that are no flags, and h; each less its mean in the target.
    curved, centre, scale = [k for k, c in enumerate(x.T) if len(np.unique(c)) > 2], x.mean(0), x.std(0)
    z, wanted = (np.hstack([(each := ratio(v - centre, scale)), each[:, curved] ** 2]) for v in (x, target))
    z, owners = z - weight @ wanted, np.array(population.owners + [population.owners[k] for k in curved])
    used = _most_uneven(own, z)
    z = ratio(both := np.hstack([z[:, used], effects]), both.std(0))
    (likely, most), names, (m, d) = _slopes_left(rest, z), list(dict.fromkeys(owners)), own.theta.shape
    tilt = _tilted(rest, z * np.sqrt(most.max(0)))
    means, loadings = np.stack([own.means(z[:, :-d], k) for k in range(d)], 1), np.zeros((m, d, *most.shape))
    slopes, roots = map(np.array, zip(*(own.slopes(z[:, :-d], k) for k in range(d)), strict=True))
    for k, noise in enumerate(rest.noise()):
        left = ratio(rest.means(scaled(tilt, z), k), rest.means(tilt[:, None], k))
        loadings[:, k, k] = left * np.sqrt(likely[k] * noise)
    axes, sizes, _ = np.linalg.svd(loadings.reshape(m * d, -1), full_matrices=False)
    noted = {key: values for key, values in scores.diagnostics.items() if not key.startswith("plugin ")}
    noted[UNLIKE] = _unlike(scores, x, target, weight)
    shared = (axes * sizes)[:, :MOST_SHOCKS].reshape(m, d, -1)
    mix = Mix(list(map(str, names)), pd.Index(names).get_indexer(owners[used]), means, slopes, roots, shared)
    return replace(scores, rows=rows, weight=scores.weight * tilt, diagnostics=noted), mix


def _learnt(
    plan: Plan, tasks: list[Task], scores: Scores, own: _Linearised, population: Population, fit_folds: FoldFitter
) -> Array:
    """h (N, d), from other tasks' scores, less its mean in the target. Fewer than three tasks rely on their weights."""
    if len(tasks) < FEWEST_TASKS:
        return np.zeros(own.influence.shape)
    x = [population.rows[_places(population.ids, task.rows.links)] for task in tasks]
    rows = stack(
        [
            replace(t, rows=replace(t.rows, levels=()), family=replace(t.family, covariates=each))
            for t, each in zip(tasks, x, strict=True)
        ]
    )
    at = _places(rows.links.id, scores.links)
    share = np.bincount(at, scores.weight / scores.by.sum(scores.weight)[scores.by.task], len(rows.weight))
    pseudo = ratio(sum_by(at, own.influence, len(share)), share[:, None], np.nan)
    kept = np.lexsort(population.target.T)[:: 1 + len(population.target) // MANY_ROWS]
    folds = Folds(rows, np.array([task.family.rank for task in tasks]), plan.count, plan.seed, 1)
    columns, zero = list(map(FoldTarget, pseudo.T)), (population.target[kept], population.weight[kept])
    return folds.predict(columns, fit_folds, zero)[0][:, at, 0].T


def _slopes_left(rest: _Linearised, z: Array) -> Array:
    """(2, d, p): the mean square of the effect's slope on each of the (N, p) features, beyond h, over `rest.noise`.

    Both figures come from all tasks' score tests. The first, for errors, adds the variance of a slope that they share.
    The second, for weights, is a standard error on the side of more; in errors it would hide differences between tasks.
    """
    by, (unit, units), found = rest.by, rest.by.cells(rest.unit), []
    for k in range(rest.theta.shape[1]):
        within = z - rest.means(z, k)[by.task]
        parts = sum_by(unit, scaled(rest.influence[:, k], within))
        excess = (ratio(units.sum(parts) ** 2, units.sum(parts**2), 1) - 1).sum(0)
        found.append(ratio(np.maximum(excess, 0) + np.sqrt([[1], [2 * len(by)]]), rest.size @ by.mean(within**2)))
    return np.stack(found, 1)


def _tilted(rest: _Linearised, z: Array) -> Array:
    """Weights (N,) with a mean of 1 in each task, under which the (N, p) features' means are nearer to zero.

    An imbalance of 1 costs as much as one row's noise, or less if the weights would rest on too few rows for an error.
    """
    share, tilt = np.maximum(rest.share.mean(1), 0), np.empty(len(z))
    for rows, cost in zip(rest.by.slices, rest.size, strict=True):
        whole = kish(share[rows])
        least = min(max(SLIGHT * whole, FEWEST_ROWS), whole / 2)
        while kish(share[rows] * (found := _balancing(z[rows] * np.sqrt(cost), share[rows]))) < least:
            cost = cost / 2
        tilt[rows] = found / found.mean()
    return tilt


def _balancing(z: Array, share: Array) -> Array:
    """exp(z b), for the b that minimises log(share @ exp(z b)) + |b|² / 2."""

    def dual(b: Array) -> tuple[float, Array]:
        return logsumexp(z @ b + base) + b @ b / 2, softmax(z @ b + base) @ z + b

    def hessian(b: Array) -> Array:
        left = z - (weight := softmax(z @ b + base)) @ z
        return left.T * weight @ left + np.eye(len(b))

    base = np.log(share + TINY)
    return softmax(z @ minimize(dual, np.zeros(z.shape[1]), jac=True, hess=hessian, method="trust-exact").x)


def _unlike(scores: Scores, x: Array, target: Array, weight: Array) -> Array:
    """(m,): the most of the target that lies beyond a task's range in one covariate, if more than its size explains."""
    found, n = np.zeros(len(scores.n)), scores.n
    for own, wanted in zip(x.T, target.T, strict=True):
        order = np.argsort(wanted)
        below, rising = np.append(0, weight[order].cumsum()), wanted[order]
        share = (
            1
            - below[np.searchsorted(rising, scores.by.max(own), "right")]
            + below[np.searchsorted(rising, scores.by.min(own))]
        )
        share = np.clip(share, 0, 1)
        by_chance = (1 - share) ** (n - 1) * (1 + (n - 1) * share) > NOTE_BY_CHANCE / x.shape[1]
        found = np.maximum(found, share * (~by_chance | (len(np.unique(own)) <= 2)))
    return found


def mix_matters(tasks: list[Task], scores: Scores, terms: list[str]) -> list[str]:
    """A note, if effects depend on covariates in which the tasks differ enough to move their estimates."""
    if len(tasks) < FEWEST_TASKS or len(families(tasks)) > 1 or not tasks[0].family.covariates.shape[1]:
        return []
    if (step := min(1 + scores.n.sum() // MANY_ROWS, len(tasks) // FEWEST_TASKS)) > 1:  # so many are enough to tell
        tasks, scores = tasks[::step], scores.select(np.arange(0, len(tasks), step))
    rows, own, notes = stack(tasks), _Linearised(scores, scores.rows), []
    z = in_ranges(rows.covariates)[_places(rows.links.id, scores.links)]
    z = z[:, _most_uneven(own, z)]
    for k, term in enumerate(terms if z.size else ()):
        (slopes, root), means = own.slopes(z, k), own.means(z, k)
        means = means - means.mean(0)
        shown, noise = np.var(means @ slopes), np.linalg.eigvalsh((moves := means @ root).T @ moves) / len(means)
        df = float(ratio(noise.sum() ** 2, noise @ noise))
        if (
            shown - noise.sum() > MATTERS * own.theta[:, k].var()
            and chdtrc(df, df * shown / noise.sum()) < NOTE_BY_CHANCE
        ):
            notes.append(
                f"The effect{f' of {term}' * (len(terms) > 1)} depends on covariates whose mix differs from task to "
                "task, so tasks may differ by whom they serve. To compare like with like, set mix to 'common'."
            )
    return notes
