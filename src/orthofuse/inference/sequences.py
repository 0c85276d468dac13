"""Limits that hold over any number of looks at a growing table."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr, stdtrit

from orthofuse.arrays import Array
from orthofuse.inference.estimates import Term, as_chi_square


class Finding(NamedTuple):
    kind: str  # "effect", "moved" or "task"
    term: str
    side: int
    which: object = None  # the task, or the look at which the effect moved


def boundary(alpha: float, growth: Array) -> Array:
    """For z², once the information is `growth` times that at the first look.

    Robbins and Siegmund (1970): a Brownian motion W has W(t)² / t ≥ a² + log t, for some t ≥ 1, with the chance
    2 (1 − Φ(a) + a φ(a)). That is the tail of a chi-square with three degrees of freedom, at a².
    """
    return chdtri(3, alpha) + np.log(np.maximum(growth, 1))


def sequence_margin(se: Array, df: Array, size: Array, alpha: float) -> Array:
    """For each of the looks in turn: Student's margin at the boundary's tail.

    The information has grown at least as the size has, since a first look with few events has too small an error.
    """
    growth = np.maximum((se[0] / se) ** 2, size / size[0])
    return -stdtrit(df, ndtr(-np.sqrt(boundary(alpha, growth)))) * se


def sides_apart(term: Term, growth: Array, alpha: float) -> Array:
    """1 for a task that is clearly above the others' plain average, −1 below, and else 0. Bonferroni's, over tasks."""
    m = len(term.values)
    gap, shocks = ((each - each.mean(0)) * m / (m - 1) for each in (term.values, term.loadings))
    variance = term.variance + (term.variance.sum() - term.variance) / (m - 1) ** 2 + (shocks**2).sum(1)
    square = as_chi_square(gap**2 / variance, np.minimum(term.df, term.shared_df))
    return np.sign(gap).astype(int) * (square > boundary(alpha / m, growth))
