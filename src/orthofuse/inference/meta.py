"""Random-effects meta-regression, as in metafor, for estimates that may share shocks."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import chdtri

from orthofuse.arrays import ROUNDING, Array, ratio
from orthofuse.inference.estimates import Term, student
from orthofuse.inference.nesting import Nested

NORMAL_KURTOSIS = 3.0  # E z⁴
FEWEST_DF = 6  # for the upper limit; with fewer, a chi-square has far more weight near zero than any sample variance


@dataclass(frozen=True)
class Regression:
    estimate: Array  # (p,)
    se: Array  # (p,)
    df: Array  # (p,)
    between: float  # the variance of true effects about the line
    weights: Array  # (p, m), by which the estimates give the coefficients
    nested: Nested | None = None


def meta_regression(term: Term, design: Array, contrasts: Array | None = None) -> Regression:
    """On an (m, p) design with m > p. Errors are Knapp and Hartung's, but never below the model's own.

    With (p, p) `contrasts`, it gives those combinations of the coefficients.
    """
    if term.nests is not None:
        return _within_nests(term, design, np.eye(design.shape[1]) if contrasts is None else contrasts)
    between, df = reml(term, design), len(design) - design.shape[1]
    root = 1 / np.sqrt(term.steady + between)
    weights = np.linalg.pinv(design * root[:, None], rtol=ROUNDING**2) * root
    weights = weights if contrasts is None else contrasts @ weights
    scatter = max(1.0, _fit(term, design, term.variance + between)[0] / df)
    error = np.sqrt(term.variance_of(weights, between, scatter))
    return Regression(weights @ term.values, error, np.full(len(error), min(df, term.shared_df)), between, weights)


def _within_nests(term: Term, design: Array, contrasts: Array) -> Regression:
    """By generalised least squares, with the model's own errors."""
    model = Nested(term, design)
    solved, variances = model.solved(design, term.steady), (model.unit * model.reml) ** 2
    every = np.linalg.solve(design.T @ solved, solved.T)
    weights = contrasts @ every
    error = np.sqrt(term.variance_of(weights, variances[-1]) + model.of_effects(weights))
    df = np.minimum(model.degrees_of_freedom(weights, every), term.shared_df)
    return Regression(weights @ term.values, error, df, float(variances.sum()), weights, model)


def _fit(term: Term, design: Array, variance: Array) -> tuple[float, float]:
    """The generalised Q, and minus twice the restricted log likelihood.

    Each shock is a further coefficient with one observation of zero, which spares a matrix of tasks by tasks.
    """
    columns = np.column_stack([term.loadings, design, term.values - np.median(term.values)])
    whitened = np.vstack([columns / np.sqrt(variance)[:, None], np.eye(term.loadings.shape[1], columns.shape[1])])
    sizes = np.abs(np.diag(np.linalg.qr(whitened, mode="r")))
    return sizes[-1] ** 2, np.log(variance).sum() + 2 * np.log(sizes[:-1]).sum() + sizes[-1] ** 2


def reml(term: Term, design: Array) -> float:
    """The variance of true effects about the line, by restricted maximum likelihood. The design has an intercept."""
    least, most = ROUNDING * term.variance.min(), 2 * np.ptp(term.values) ** 2
    if most <= least:
        return 0.0

    def deviance(log_between: float) -> float:
        return _fit(term, design, term.variance + np.exp(log_between))[1]

    # With very unequal errors the likelihood can have two peaks.
    grid = np.arange(np.log(least), np.log(most) + 2, 2)
    best = int(np.argmin([deviance(point) for point in grid]))
    if not best:
        return 0.0
    bounds = grid[best - 1], grid[min(best + 1, len(grid) - 1)]
    return float(np.exp(minimize_scalar(deviance, bounds=bounds, method="bounded", options={"xatol": ROUNDING}).x))


def q_profile(term: Term, mean: Regression, level: float) -> tuple[float, float]:
    """Viechtbauer's interval for the deviation of true effects, with fewer degrees of freedom where tails are heavy.

    A sample's kurtosis is seldom as large as that of a skewed population, so the normal's is added to its excess.
    For the lower limit, variances are widened for their degrees of freedom.
    """
    design, total, tasks = np.ones((len(term.values), 1)), term.variance + mean.between, len(term.values) - 1
    squares = (term.values - mean.estimate) ** 2 / total
    seen = ratio(np.mean(squares**2), np.mean(squares) ** 2) - NORMAL_KURTOSIS
    kurtosis = np.clip(ratio(seen, np.mean((mean.between / total) ** 2)), 0, tasks) + NORMAL_KURTOSIS

    def limit(variance: Array, chance: float) -> float:
        fewest = min(tasks, FEWEST_DF) * (chance > 0.5)

        def above(deviation: float) -> float:
            share = deviation**2 / (variance + deviation**2)
            df = max(tasks / (1 + kurtosis * np.mean(share**2) / 2), fewest)
            return _fit(term, design, variance + deviation**2)[0] - tasks * chdtri(df, chance) / df

        if above(0.0) <= 0:
            return 0.0
        far = np.sqrt(mean.between + variance.min())
        while above(far) > 0:
            far *= 2
        return float(brentq(above, 0, far, xtol=ROUNDING * far))

    return limit(term.variance * student(term.df), (1 - level) / 2), limit(term.variance, (1 + level) / 2)
