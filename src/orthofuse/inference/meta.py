"""Random-effects meta-regression, as in metafor, for estimates that may share shocks."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import chdtri

from orthofuse.arrays import Array
from orthofuse.inference.estimates import Term

# A sample's kurtosis is seldom as large as that of a skewed population. So the limits of the spread allow for as much
# again as a gamma distribution of shape 2 has.
UNSEEN_KURTOSIS = 3.0
FEWEST_DF = 6  # for the upper limit; with fewer, a chi-square has far more weight near zero than any sample variance


@dataclass(frozen=True)
class Regression:
    estimate: Array  # (p,)
    se: Array  # (p,)
    df: int
    between: float  # the variance of true effects about the line
    weights: Array  # (p, m), by which the estimates give the coefficients


def meta_regression(term: Term, design: Array, contrasts: Array | None = None) -> Regression:
    """On an (m, p) design with m > p. Errors are Knapp and Hartung's, but never below the model's own.

    With (p, p) `contrasts`, it gives those combinations of the coefficients.
    """
    between, df = reml(term, design), len(design) - design.shape[1]
    root = 1 / np.sqrt(term.steady + between)
    weights = np.linalg.pinv(design * root[:, None], rtol=1e-15) * root
    weights = weights if contrasts is None else contrasts @ weights
    scatter = max(1.0, _fit(term, design, term.cautious + between)[0] / df)
    return Regression(weights @ term.values, np.sqrt(term.variance_of(weights, between, scatter)), df, between, weights)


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
    least, most = 1e-3 * term.central.min() / len(design), 2 * np.ptp(term.values) ** 2
    if most <= least:
        return 0.0

    def deviance(log_between: float) -> float:
        return _fit(term, design, term.central + np.exp(log_between))[1]

    # With very unequal errors the likelihood can have two peaks.
    grid = np.linspace(np.log(least), np.log(most), 24)
    best = int(np.argmin([deviance(point) for point in grid]))
    if not best:
        return 0.0
    bounds = grid[best - 1], grid[min(best + 1, len(grid) - 1)]
    return float(np.exp(minimize_scalar(deviance, bounds=bounds, method="bounded", options={"xatol": 1e-7}).x))


def q_profile(term: Term, mean: Regression, level: float) -> tuple[float, float]:
    """Viechtbauer's interval for the deviation of true effects, with fewer degrees of freedom where tails are heavy.

    The cautious variances set the lower limit and the central ones the upper, so that doubt about them widens both.
    """
    design, total = np.ones((len(term.values), 1)), term.central + mean.between
    squares = (term.values - mean.estimate) ** 2 / total
    seen = np.mean(squares**2) / max(np.mean(squares) ** 2, 1e-300) - 3
    excess_kurtosis = np.clip(seen / max(np.mean((mean.between / total) ** 2), 1e-300), 0, mean.df) + UNSEEN_KURTOSIS

    def limit(variance: Array, chance: float) -> float:
        fewest = min(mean.df, FEWEST_DF) * (chance > 0.5)

        def above(deviation: float) -> float:
            share = deviation**2 / (variance + deviation**2)
            df = max(mean.df / (1 + excess_kurtosis * np.mean(share**2) / 2), fewest)
            return _fit(term, design, variance + deviation**2)[0] - mean.df * chdtri(df, chance) / df

        if above(0.0) <= 0:
            return 0.0
        far = np.sqrt(mean.between + variance.min())
        while above(far) > 0:
            far *= 4
        return float(brentq(above, 0, far, xtol=1e-9 * far))

    return limit(term.cautious, (1 - level) / 2), limit(term.central, (1 + level) / 2)
