"""Weights that move each task's rows towards a target: Hirshberg and Wager's, but positive as Zubizarreta's are."""

from dataclasses import replace

import numpy as np

from orthofuse.arrays import MOST_STEPS, ROUNDING, SLIGHT, Array, inverse, kish, scaled, times
from orthofuse.nuisance.scores import Scores
from orthofuse.nuisance.task import FEWEST_ROWS
from orthofuse.summaries.linearised import Linearised


def tilted(fit: Linearised, z: Array) -> Array:
    """Weights (N,) with a mean of 1 in each task, under which the (N, p) features' means are nearer to zero.

    An imbalance of 1 costs as much as one row's noise. It costs less if the weights would rest on too few rows for an
    error, or take away half of the loss's curvature: in a balanced score, a row's part of that can be below zero.
    """
    share, tilt = np.maximum(fit.share.mean(1), 0), np.empty(len(z))
    for rows, cost in zip(fit.by.slices, fit.size, strict=True):
        whole = kish(share[rows])
        least = min(max(SLIGHT * whole, FEWEST_ROWS), whole / 2)
        for _ in range(MOST_STEPS):
            found = share[rows].sum() * _balancing(z[rows] * np.sqrt(cost), share[rows])
            bend = np.linalg.eigvals(np.tensordot(found, fit.bend[rows], 1)).real.min()
            if kish(share[rows] * found) >= least and bend >= 1 / 2:
                break
            cost = cost / 2
        tilt[rows] = found / found.mean()
    return tilt


def _balancing(z: Array, share: Array) -> Array:
    """The positive w with share @ w = 1 that minimise share @ w² + |share @ (w z)|².

    They are linear in z. Exponential ones can put nearly all the weight on an outlying row whose share is slight.
    """
    z, kept = np.column_stack([np.ones(len(z)), z]), np.ones(len(z), dtype=bool)
    first = np.eye(z.shape[1])[0]
    for _ in range(MOST_STEPS):  # Newton's method on the dual
        found = z @ np.linalg.solve(z.T * (share * kept) @ z + np.diag(1 - first), first)
        if np.array_equal(kept, found > 0):
            break
        kept = found > 0
    return np.maximum(found, ROUNDING)


def reweighted(scores: Scores, tilt: Array) -> Scores:
    """Under new weights, the equations for several balanced doses are mixed so that they stay a loss's gradient."""
    whole = scores.by.sum(scaled(weight := scores.weight * tilt, scores.rows["curvature"]))
    turn = ((whole + whole.transpose(0, 2, 1)) @ inverse(whole) / 2)[scores.by.task]
    turned = {key: times(turn, values) for key, values in scores.rows.items() if key in ("moment", "riesz")}
    return replace(scores, rows=scores.rows | turned | {"curvature": turn @ scores.rows["curvature"]}, weight=weight)
