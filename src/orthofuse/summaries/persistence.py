"""How far a variance clustered by spells falls short, if the noise is a first-order autoregression plus white noise.

This is Bell and McCaffrey's principle, of no bias under a working model. All tasks fit that model together, each with a
scale of its own, by Tunnicliffe Wilson's marginal likelihood, which allows for what a fit takes from a short series.

An estimate's error is l'e, for noise e with the covariance V. The fit takes U U'e from the residuals.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded, solve_banded
from scipy.optimize import minimize

from orthofuse.arrays import (
    CELLS_AT_ONCE,
    ROUNDING,
    Array,
    ByTask,
    log_det,
    outer,
    quadratic,
    ratio,
    scaled,
    sum_by,
    times,
)
from orthofuse.summaries.sandwich import bending


@dataclass(frozen=True)
class Series:
    """The T periods of all tasks, task by task and in order."""

    by: ByTask
    period: Array  # (T,)
    basis: Array  # (T, p), U

    @cached_property
    def steps(self) -> Array:
        """(T - 1,), from each period to the next; infinite between tasks."""
        return np.where(np.diff(self.by.task) == 0, np.diff(self.period), np.inf)

    def fitted(self, residual: Array, most: float) -> tuple[float, float]:
        """The autoregression's coefficient, from 0 to `most`, and its share of the noise that is new in a period."""
        by, p, size = self.by, self.basis.shape[1], np.sqrt(self.by.sum(residual**2))
        if (step := min(len(residual) * (p + 1) ** 2 // CELLS_AT_ONCE, len(by))) > 1:  # some of the tasks are plenty
            rows = by.task % step == 0
            return Series(ByTask(by.counts[::step]), self.period[rows], self.basis[rows]).fitted(residual[rows], most)
        columns, used = np.column_stack([self.basis, ratio(residual, size[by.task])]), by.sum(self.basis**2) > 0.5
        spare = by.counts - used.sum(1)
        counts, unused = (size > 0) & (spare > 1), np.column_stack([~used, np.zeros(len(by))])[:, None] * np.eye(p + 1)
        if not counts.any():
            return 0.0, 0.0

        def deviance(at: Array) -> float:
            # The autoregression has a tridiagonal inverse K, and V is the inverse of K times (1 - share) K + share I.
            (rho, share), links = at, at[0] ** self.steps
            new = (1 - rho**2) / (1 - np.append(0, links) ** 2)
            beside = -links * new[1:]
            bands = np.array([new - np.append(links * beside, 0), np.append(beside, 0)])
            root = cholesky_banded((1 - share) * bands + [[share], [0]], lower=True)
            solved = scaled(bands[0], columns)
            solved[1:] += scaled(beside, columns[:-1])
            solved[:-1] += scaled(beside, columns[1:])
            gram = (by.sum(outer(columns, cho_solve_banded((root, True), solved))) + unused)[counts]
            taken = log_det(gram[:, :p, :p])
            each = by.sum(np.log(root[0] ** 2 / new))[counts] + taken + spare[counts] * (log_det(gram) - taken)
            return float(each.sum() / spare[counts].sum())

        best = minimize(deviance, [0.5, 0.5], bounds=[(0, most), (0, 1)], jac="3-point", tol=ROUNDING)
        return best.x[0], best.x[1]

    def shortfall(self, weights: Array, span: int, rho: float, share: float) -> Array:
        """For each task: l'Vl over the mean of CR2, as a multiple of the same for white noise."""
        by, basis = self.by, self.basis
        spell, spells = by.cells(self.period // span)
        bent = times(bending(sum_by(spell, outer(basis, basis))), sum_by(spell, scaled(weights, basis)))
        adjusted = weights + (basis * bent[spell]).sum(1)
        taken, columns = sum_by(spell, scaled(adjusted, basis)), np.column_stack([weights, basis])

        def at(rho: float) -> Array:
            spread = _correlated(columns, links := rho**self.steps)
            shown = sum_by(spell, adjusted * _correlated(adjusted, links * (np.diff(spell) == 0)))
            shown -= 2 * (taken * sum_by(spell, scaled(adjusted, spread[:, 1:]))).sum(1)
            shown += quadratic(by.sum(outer(basis, spread[:, 1:]))[spells.task], taken)
            return np.array([by.sum(weights * spread[:, 0]), spells.sum(shown)]) / (1 - rho**2)

        white = at(0)
        true, shown = ratio(share * at(rho) + (1 - share) * white, white * (white > ROUNDING * white[0]))
        return ratio(true, shown, 1)


def _correlated(values: Array, links: Array) -> Array:
    """An autoregression's correlations times (T, ...) values, from those of neighbours, in a pass each way."""
    ones = np.ones(len(values))
    forward = solve_banded((1, 0), [ones, np.append(-links, 0)], values)
    return forward + solve_banded((0, 1), [np.append(0, -links), ones], values) - values
