"""Tasks whose rows are series: serial correlation, and signs of shocks that tasks share."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from orthofuse.arrays import Array, sum_by
from orthofuse.inference.own import own_estimate
from orthofuse.inference.scores import SECOND, SERIAL, TIME, Scores, row_gradients
from orthofuse.models.loss import Loss

FEWEST_SPELLS = 5  # in the shortest series
MOST_PERSISTENCE = 0.9  # nearer to a unit root, no correction can be trusted


def in_spells(model: Loss, tasks: list[Scores], d: int) -> list[Scores]:
    """Groups consecutive periods into spells, the same in all tasks, by which errors are then clustered.

    One autocorrelation of the scores, from all tasks together, sets the spells' length by Andrews' rule. It also gives
    the factor for the correlation between spells, which clustering misses. Without any, a spell is one period.
    """
    series = [_by_period(model, task, d, task.links[TIME]) for task in tasks]
    rho, lengths = _persistence(series), [len(periods) for periods, _ in series]
    andrews = 1.1447 * (4 * rho**2 / (1 - rho**2) ** 2 * np.median(lengths)) ** (1 / 3)
    span = max(1, min(int(andrews), min(lengths) // FEWEST_SPELLS))
    factor = 1 / (1 - 2 * rho * (1 - rho**span) / (span * (1 - rho**2)))
    found = []
    for task in tasks:
        spell, noted = task.links[TIME] // span, task.diagnostics | {SERIAL: factor, "periods a spell": span}
        changes = {"links": task.links | {SECOND: spell}} if SECOND in task.links else {"unit": spell}
        found.append(replace(task, diagnostics=noted, **changes))
    return found


def _by_period(model: Loss, task: Scores, d: int, period: Array) -> tuple[Array, Array]:
    """The periods, and the scores (T, d) summed within each, scaled so that a term's squares add to 1."""
    periods, position = np.unique(period, return_inverse=True)
    sums = sum_by(position, row_gradients(model, task, own_estimate(model, task, d).estimate))
    return periods, sums / np.maximum(np.linalg.norm(sums, axis=0), 1e-300)


def _persistence(series: list[tuple[Array, Array]]) -> float:
    """The scores' first autocorrelation, in the term where it is highest, less Kendall's bias for short series."""
    products, pairs, bias = 0.0, 0.0, 0.0
    for periods, sums in series:
        adjacent = np.diff(periods) == 1
        products = products + len(periods) * (sums[1:] * sums[:-1])[adjacent].sum(0)
        pairs, bias = pairs + adjacent.sum(), bias + adjacent.sum() / len(periods)
    rho = np.max(products) / max(pairs, 1)
    return float(np.clip(rho + (1 + 3 * rho) * bias / max(pairs, 1), 0, MOST_PERSISTENCE))


def shared_shocks(model: Loss, tasks: list[Scores], d: int, link: str) -> tuple[float, float]:
    """Pesaran's test for cross-sectional dependence, on the scores summed by the periods in `link`.

    Returns its p-value, and the factor by which the variance of the tasks' average exceeds that under independence.
    """
    series = [_by_period(model, task, d, task.links[link]) for task in tasks]
    period, sums = np.concatenate([periods for periods, _ in series]), np.vstack([values for _, values in series])
    total, squares, fourths = (sum_by(period, sums**power) for power in (1, 2, 4))
    z = (total**2 - squares).sum(0) / np.sqrt(np.maximum(2 * (squares**2 - fourths).sum(0), 1e-300))
    ratio = (total**2).sum(0) / np.maximum(squares.sum(0), 1e-300)
    return float(min(d * ndtr(-z.max()), 1)), float(ratio[z.argmax()])
