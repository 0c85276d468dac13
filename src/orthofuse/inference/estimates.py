"""The tasks' own estimates with their joint noise: all that comparing them needs, and so all that a result keeps."""

from dataclasses import dataclass

import numpy as np

from orthofuse.arrays import Array, diagonal
from orthofuse.inference.joint import Noise


@dataclass(frozen=True)
class Term:
    """One term of the estimates."""

    values: Array  # (m,)
    cautious: Array  # (m,), the variance beyond shared shocks, widened for what is unsure about it
    central: Array  # (m,), and not widened
    steady: Array  # (m,), and without the part that follows the estimate's own noise, so that it can set weights
    loadings: Array  # (m, r)
    excess: float  # the factor on the variance of a sum, for dependence that the shared shocks leave

    def variance_of(self, weights: Array, between: float = 0.0, scatter: float = 1.0) -> Array:
        """Of (..., m) weighted sums, if true effects add the variance `between` and all but shocks are scaled up."""
        apart = weights**2 @ (self.excess * self.cautious + between)
        return scatter * apart + ((weights @ self.loadings) ** 2).sum(-1)

    def take(self, keep: Array) -> "Term":
        variances = self.cautious[keep], self.central[keep], self.steady[keep]
        return Term(self.values[keep], *variances, self.loadings[keep], self.excess)


@dataclass(frozen=True)
class Estimates:
    values: Array  # (m, d)
    separate: Array  # (m, d, d), as in `Noise`
    loadings: Array  # (m, d, r)
    total: Array  # (d,), the variance of the estimates' sum, beyond the shocks
    size: Array  # (m,), in proportion to the standard error, without the part that follows the estimate's own noise
    widening: Array  # (m,), the factor by which caution raised `separate`
    rows: Array | None  # (m,), each task's rows or survey weight; None for summaries, whose errors are taken as known
    shift: Array | None = None  # (m,), what a control variate adds to each estimate before it is shrunk
    gain: Array | None = None  # (m,), and the factor on its variance then

    @property
    def noise(self) -> Noise:
        return Noise(self.separate, self.loadings)

    def terms(self) -> list[Term]:
        found = []
        for k, cautious in enumerate(diagonal(self.separate).T):
            central = cautious / self.widening
            steady = central if self.rows is None else self.size**2 * np.mean(central / self.size**2)
            excess = float(self.total[k] / cautious.sum())
            found.append(Term(self.values[:, k], cautious, central, steady, self.loadings[:, k], excess))
        return found
