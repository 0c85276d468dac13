"""Which tasks need a model of their own: score tests, in every task at once, on what the shared model leaves."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, ndtr

from orthofuse.arrays import CELLS_AT_ONCE, CHANCE, ROUNDING, SINGULAR, Array, label_means, ratio, renumber, sum_by
from orthofuse.nuisance.task import FARTHEST, FEW_COLUMNS, FEWEST_ROWS, MOST_ROWS, TaskData
from orthofuse.nuisance.terms import Library, Terms


@dataclass(frozen=True)
class Departure:
    """Of one target from the shared model."""

    tasks: Array  # (m,) whether the task's rows show it by themselves
    p_value: float  # for all tasks together
    signal: float  # of a typical slope or curve, over its noise; above 1, least squares in a task predicts better


def departure(stack: TaskData, left: Array, cell: Array) -> Departure:
    """`left` (N,) has a mean of zero in each `cell`. It is tested against lines, and against squares and products."""
    by, weight = stack.by, stack.even_weight
    z = stack.covariates - label_means(cell, stack.covariates)
    z = np.clip(
        ratio(z, np.sqrt((z**2).mean(0)) * (np.ptp(z, axis=0) > ROUNDING * np.ptp(stack.covariates, axis=0))),
        -FARTHEST,
        FARTHEST,
    )
    hint = np.abs((left**2 - np.mean(left**2)) @ z**2)
    chosen = np.sort(np.argsort(-hint.astype(np.float32), kind="stable")[:FEW_COLUMNS])
    first, second = (chosen[places] for places in np.triu_indices(len(chosen)))
    unit, units = by.cells(stack.blocks)
    summed = sparse.csr_array((weight * left, (unit, np.arange(len(unit)))))
    # Fitting a level takes one unit's worth of noise from its cell.
    kept = np.maximum(1 - np.bincount(unit, weight / np.bincount(cell, weight)[cell]), 0.5)[:, None]
    tested = units.counts >= FEWEST_ROWS

    def squares(columns: Array) -> Array:
        """(m, k) self-normalised statistics, which have a mean of 1 where nothing departs; NaN where constant."""
        parts = summed @ columns
        noise = units.sum(parts**2 / kept)
        return ratio(
            units.sum(parts) ** 2, noise * (noise > ROUNDING**2 * noise.max(initial=0)) * tested[:, None], np.nan
        )

    def products(pairs: slice) -> Array:
        columns = z[:, first[pairs]] * z[:, second[pairs]]
        return columns - (sum_by(cell, columns) / np.bincount(cell)[:, None])[cell]

    step = max(1, CELLS_AT_ONCE // len(z))
    curves = np.hstack([squares(products(slice(k, k + step))) for k in range(0, len(first), step)])
    alike = ((z.T @ z / len(z)) ** 2).sum() / max(z.any(0).sum(), 1)  # Satterthwaite's factor for correlated columns
    found = [_judged(squares(z), max(alike, 1)), _judged(curves, max(alike, 1) ** 2)]
    p_value = min(2 * min(each.p_value for each in found), 1)
    return Departure(found[0].tasks | found[1].tasks, p_value, max(each.signal for each in found))


def shows_curves(x: Array, block: Array, lefts: list[Array]) -> bool:
    """Whether what is left of some target in one large task calls for any term that its own learner could add."""
    rows = slice(None, None, 1 + len(x) // MOST_ROWS)
    x, group = x[rows], renumber(block[rows]) if len(np.unique(block)) < len(block) else None
    library, z = Library(x), ratio(x - x.mean(0), x.std(0))
    beyond = (left[rows] - z @ np.linalg.lstsq(z.T @ z, left[rows] @ z, rcond=SINGULAR)[0] for left in lefts)
    return any(left.std() and library.called_for(left, CHANCE / len(lefts), group) != Terms() for left in beyond)


def _judged(squares: Array, alike: float) -> Departure:
    count, squares = np.isfinite(squares).sum(1), np.nan_to_num(squares)
    if not (tested := count > 0).any():
        return Departure(tested, 1.0, 0.0)
    each = np.minimum(count * chdtrc(1, squares.max(1)), chdtrc(np.maximum(count / alike, 1), squares.sum(1) / alike))
    excess = (squares.sum(1) - count)[tested]
    z = excess.sum() / np.sqrt(max(len(excess) * excess.var(), 2 * count.sum()))
    # Half of the chance goes to the lines, and of that, half to the largest statistic and half to their sum.
    return Departure(tested & (each * tested.sum() < CHANCE / 4), float(ndtr(-z)), excess.sum() / count.sum())


def all_depart(treatments: list[Departure], outcomes: list[Departure]) -> bool:
    """Whether confounding differs among tasks. A bias needs both sides to depart.

    But where the treatment departs much, a task's rough slope hides the outcome's departure, and one side is enough.
    """
    treatment, outcome = ([each for each in side if each.p_value < CHANCE] for side in (treatments, outcomes))
    return bool(treatment and outcome) or any(each.signal > 1 for each in treatment)
