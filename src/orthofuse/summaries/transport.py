"""Each task's effect on one mix of people, by a doubly robust score as in Dahabreh and others.

With h(x) the effect's dependence on covariates, which all tasks learn together, and w a task's weights,

    effect on the target = the target's mean of h + the task's mean, by w, of (score - h).

That holds if either h or w is right. The weights tilt a task's rows towards the target, as far as what h leaves shows
a need. They minimise the variance plus the expected square of the bias that is left, and the errors hold both.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from orthofuse.arrays import DIGITS, MOST_SHOCKS, NOTE_BY_CHANCE, SLIGHT, Array, in_ranges, ratio, scaled, sum_by
from orthofuse.errors import DataError, some
from orthofuse.models.model import Model
from orthofuse.nuisance.scores import Scores
from orthofuse.nuisance.scoring import Plan
from orthofuse.nuisance.shared_folds import FoldFitter, Folds, FoldTarget
from orthofuse.nuisance.task import FEWEST_ROWS, FEWEST_TASKS, MANY_ROWS, MOST_COLUMNS, Task, families, stack
from orthofuse.study.target import Population
from orthofuse.summaries.fitted_levels import FittedLevels
from orthofuse.summaries.linearised import Linearised
from orthofuse.summaries.tilting import reweighted, tilted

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
    separate: Array  # (m, d, d), the variance that a task's own slopes add through that imbalance


def _most_uneven(fit: Linearised, z: Array) -> Array:
    """The positions of the columns in whose means the tasks differ most, as many as the rows can support."""
    between = ratio(fit.by.mean(z).var(0), z.var(0))
    most = min(MOST_COLUMNS, round(fit.size.sum()) // FEWEST_ROWS)
    return np.sort(np.argsort(-between.round(DIGITS), kind="stable")[:most])


def on_the_target(
    plan: Plan, model: Model, tasks: list[Task], scores: Scores, population: Population, fit_folds: FoldFitter
) -> tuple[Scores, Mix]:
    own, at = Linearised(levels := FittedLevels(model, tasks, scores)), scores.links.places_in(population.ids)
    x, target, weight = population.rows[at], population.target, population.weight / population.weight.sum()
    # The features are the covariates, the squares of those that are no flags, and h; each less its mean in the target.
    curved, centre, scale = [k for k, c in enumerate(x.T) if len(np.unique(c)) > 2], x.mean(0), x.std(0)
    z, wanted = (np.hstack([(each := ratio(v - centre, scale)), each[:, curved] ** 2]) for v in (x, target))
    z, owners = z - weight @ wanted, np.array(population.owners + [population.owners[k] for k in curved])
    used, d = _most_uneven(own, z), own.theta.shape[1]
    shown = np.all([own.seen(z[:, used], k) > SLIGHT for k in range(d)], 0)
    if not shown.all() and not np.array_equal(target, population.rows):
        raise DataError(
            f"Nothing shows how the effect depends on {some(dict.fromkeys(owners[used][~shown]))}: the tasks, or the "
            "levels of a fixed effect, have about two rows each. Leave out mix, or join them into larger ones."
        )
    effects, rest = np.zeros(own.influence.shape), own
    # A row's score holds h times the square of its dose's residual. A second round is free of most of that noise.
    for _ in range(1 if model.uses_arms else 2):
        effects = _learnt(plan, tasks, scores, rest, effects, population, fit_folds)
        effects *= own.multiple(effects)  # which undoes any shrinkage by the learner
        rest = Linearised(levels, effects)
    z = ratio(both := np.hstack([z[:, used], effects]), both.std(0))
    common, apart = rest.slope_variances(z)
    tilt = tilted(rest, z * np.sqrt((common + apart).max(0)))
    bias, *errors = _imbalance(rest, z, tilt, common, apart)
    rows = model.less_effects(rest.rows, np.broadcast_to(bias, effects.shape))
    noted = {key: values for key, values in scores.diagnostics.items() if not key.startswith("plugin ")}
    noted[UNLIKE] = _unlike(scores, x, target, weight)
    names, means = list(dict.fromkeys(owners)), np.stack([own.means(z[:, :-d], k) for k in range(d)], 1)
    slopes, roots = map(np.array, zip(*(own.slopes(z[:, :-d], k) for k in range(d)), strict=True))
    mix = Mix(list(map(str, names)), pd.Index(names).get_indexer(owners[used]), means, slopes, roots, *errors)
    return reweighted(replace(scores, rows=rows, diagnostics=noted), tilt), mix


def _imbalance(rest: Linearised, z: Array, tilt: Array, common: Array, apart: Array) -> tuple[Array, Array, Array]:
    """What the weights leave of the (N, p) features: a bias (d,), and the `loadings` and `separate` of `Mix`.

    The learner shrinks h, and pooling would not average that out where all tasks miss the target on one side. So their
    mean imbalance is taken out by least squares, as in a regression estimator. That leaves out h, the last d features:
    beside the covariates, it would hold little but the differences between its folds.
    """
    m, d = rest.theta.shape
    bias, loadings, separate = np.zeros(d), np.zeros((m, d, d, z.shape[1] + 1)), np.zeros((m, d, d))
    for k, noise in enumerate(rest.noise()):
        own, moved = rest.means(z, k), ratio(rest.means(scaled(tilt, z), k), rest.means(tilt[:, None], k))
        left = own + (moved - own) * rest.seen(z, k)
        mean, (slopes, root) = np.average(left, 0, rest.size), rest.slopes(z[:, :-d], k)
        bias[k], loadings[:, k, k, -1] = mean[:-d] @ slopes, np.linalg.norm(mean[:-d] @ root)
        loadings[:, k, k, :-1] = (left - mean) * np.sqrt(common[k] * noise)
        separate[:, k, k] = left**2 @ apart[k] * noise
    axes, sizes, _ = np.linalg.svd(loadings.reshape(m * d, -1), full_matrices=False)
    return bias, (axes * sizes)[:, :MOST_SHOCKS].reshape(m, d, -1), separate


def _learnt(
    plan: Plan,
    tasks: list[Task],
    scores: Scores,
    rest: Linearised,
    rough: Array,
    population: Population,
    fit_folds: FoldFitter,
) -> Array:
    """h (N, d), less its mean in the target, from a `rough` one and what it leaves of other tasks' scores.

    Fewer than three tasks rely on their weights.
    """
    if len(tasks) < FEWEST_TASKS:
        return rough
    x = [population.rows[task.rows.links.places_in(population.ids)] for task in tasks]
    rows = stack(
        [
            replace(t, rows=replace(t.rows, levels=()), family=replace(t.family, covariates=each))
            for t, each in zip(tasks, x, strict=True)
        ]
    )
    at, part = scores.links.places_in(rows.links.id), scores.weight / scores.by.sum(scores.weight)[scores.by.task]
    share, left = np.bincount(at, part, len(rows.weight)), scaled(rest.worth[scores.by.task], rest.influence)
    pseudo = ratio(sum_by(at, left + scaled(part, rough), len(share)), share[:, None], np.nan)
    kept = np.lexsort(population.target.T)[:: 1 + len(population.target) // MANY_ROWS]
    folds = Folds(rows, np.array([task.family.rank for task in tasks]), plan.count, plan.seed, 1)
    columns, zero = list(map(FoldTarget, pseudo.T)), (population.target[kept], population.weight[kept])
    return folds.predict(columns, fit_folds, zero)[0][:, at, 0].T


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


def mix_matters(model: Model, tasks: list[Task], scores: Scores, terms: list[str]) -> list[str]:
    """A note, if effects depend on covariates in which the tasks differ enough to move their estimates."""
    if len(tasks) < FEWEST_TASKS or len(families(tasks)) > 1 or not tasks[0].family.covariates.shape[1]:
        return []
    if (step := min(1 + scores.n.sum() // MANY_ROWS, len(tasks) // FEWEST_TASKS)) > 1:  # so many are enough to tell
        tasks, scores = tasks[::step], scores.select(np.arange(0, len(tasks), step))
    rows, own, notes = stack(tasks), Linearised(FittedLevels(model, tasks, scores)), []
    z = in_ranges(rows.covariates)[scores.links.places_in(rows.links.id)]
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
