"""The tasks' own estimates with their joint noise: all that comparing them needs, and so all that a result keeps."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from orthofuse.arrays import LEVEL, Array, diagonal, ratio, scaled
from orthofuse.inference.joint import Noise


def student(df: Array | float) -> Array:
    """The factor on a variance that makes a normal interval as long as Student's."""
    return (stdtrit(df, (1 + LEVEL) / 2) / ndtri((1 + LEVEL) / 2)) ** 2


def as_chi_square(statistic: Array, df: Array | float, d: int = 1) -> Array:
    """Bartlett's, for a Wald statistic of d terms whose variance has these degrees of freedom."""
    finite = np.where(np.isfinite(df), df, 1)
    return np.where(np.isfinite(df), (finite + d / 2 - 1) * np.log1p(statistic / finite), statistic)


@dataclass(frozen=True)
class Term:
    """One term of the estimates. All variances are beyond the shared shocks."""

    values: Array  # (m,)
    variance: Array  # (m,), moderated
    df: Array  # (m,)
    sandwich: Array  # (m,), the task's own, which is noisy but adds up without bias
    sandwich_df: Array  # (m,)
    steady: Array  # (m,), without the part that follows the estimate's own noise, so that it can set weights
    steady_df: Array | float  # (m,), or infinite where that follows no residuals
    loadings: Array  # (m, r)
    shared_df: float  # of groups or periods that tasks share
    nests: Array | None = None  # (m, L) codes, from the largest places down

    def variance_of(self, weights: Array, between: float = 0.0, scatter: float = 1.0) -> Array:
        """Of (..., m) weighted sums, if true effects add the variance `between` and all but shocks are scaled up."""
        return scatter * (weights**2 @ (self.sandwich + between)) + ((weights @ self.loadings) ** 2).sum(-1)

    def df_of(self, weights: Array) -> float:
        """Satterthwaite's, for one (m,) weighted sum."""
        parts = weights**2 * self.steady / (weights**2 @ self.steady)
        return min(float(ratio(np.ones(()), parts**2 @ (1 / self.sandwich_df), np.inf)), self.shared_df)

    def take(self, keep: Array) -> "Term":
        return Term(**{name: each[keep] if np.ndim(each) else each for name, each in vars(self).items()})


@dataclass(frozen=True)
class Estimates:
    values: Array  # (m, d)
    separate: Array  # (m, d, d), moderated, as in `Noise`
    loadings: Array  # (m, d, r)
    df: Array  # (m,), of `separate`
    sandwich: Array  # (m, d, d), as in `Term`
    sandwich_df: Array  # (m, d)
    shared_df: Array  # (d,)
    size: Array  # (m,), in proportion to the standard error, without the part that follows the estimate's own noise
    rows: Array | None = None  # (m,), each task's rows or survey weight; None for summaries
    shift: Array | None = None  # (m,), what a control variate adds to each estimate before it is shrunk
    gain: Array | None = None  # (m,), and the factor on its variance then
    box: Array | None = None  # (1,), where all variances rest on one sample: Box's factor for its tails
    nests: Array | None = None  # as in `Term`
    size_df: Array | None = None  # (m,), where `size` follows each task's own dispersion

    @classmethod
    def known(cls, values: Array, variance: Array, size: Array) -> "Estimates":
        """Independent ones, whose variances are taken as known."""
        df, loadings = np.full(values.shape, np.inf), np.zeros((*values.shape, 0))
        return cls(values, variance, loadings, df[:, 0], variance, df, df[0], size)

    @property
    def noise(self) -> Noise:
        return Noise(self.separate, self.loadings)

    @property
    def widened(self) -> Noise:
        """Widened for its degrees of freedom, for steps that take the noise as normal."""
        return Noise(scaled(student(self.df), self.separate), self.loadings * np.sqrt(student(self.shared_df))[:, None])

    def terms(self) -> list[Term]:
        found, steady_df = [], np.inf if self.size_df is None else self.size_df
        for k, variance in enumerate(diagonal(self.separate).T):
            steady = variance if self.rows is None else self.size**2 * np.mean(variance / self.size**2)
            own = self.values[:, k], variance, self.df, self.sandwich[:, k, k], self.sandwich_df[:, k]
            found.append(Term(*own, steady, steady_df, self.loadings[:, k], self.shared_df[k], self.nests))
        return found
