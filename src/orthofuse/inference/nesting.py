"""Tasks within larger places: a normal model with a random effect at each level, by REML, as in metafor's rma.mv.

    estimate = design @ coefficients + an effect for each of its nests + one of its own + noise

Nests form a tree, so the likelihood is summed from the tasks upwards, and effects are drawn from the top down.
"""

from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import sparse
from scipy.optimize import brentq, minimize
from scipy.special import chdtri

from orthofuse.arrays import ROUNDING, SINGULAR, Array, outer, quadratic, renumber, scaled, sum_by, times
from orthofuse.errors import DataError, some
from orthofuse.inference.estimates import Estimates, Term
from orthofuse.inference.mixture import CHAINS, SWEEPS
from orthofuse.nuisance.absorbing import nested
from orthofuse.table.ids import key_of


def nest_codes(labels: pd.DataFrame, names: list[Any]) -> tuple[list[str], Array]:
    """The levels' names and each task's (m, L) codes, from the largest places down. `labels` is indexed by task."""
    labels = labels.reindex(pd.Index(names))
    for level, column in labels.items():
        if column.isna().any():
            raise DataError(f"Task {some(column.index[column.isna()])} has no '{level}'. Give every task its nest.")
    codes = {
        str(level): pd.factorize(column.astype(object).map(key_of), sort=True)[0] for level, column in labels.items()
    }
    levels = sorted(codes, key=lambda level: codes[level].max())
    if not all(nested(codes[inner], codes[outer]) for outer, inner in zip(levels, levels[1:], strict=False)):
        levels = list(codes)  # the inner places are numbered anew within the outer ones
    found = np.column_stack(
        [renumber(np.column_stack([codes[k] for k in levels[: n + 1]])) for n in range(len(levels))]
    )
    counts = [1, *(found.max(0) + 1), len(names)]
    for level, above, count, below in zip(levels, counts, counts[1:], counts[2:], strict=False):
        if not above < count < below:
            raise DataError(
                f"'{level}' puts the {len(names):,} tasks in {count:,} nest(s), so its own spread cannot be told from "
                "that of the level above or below. Leave it out."
            )
    return levels, found


class Nested:
    """For one term and an (m, p) design with an intercept. Deviations (..., L + 1) end with the tasks' own.

    They are in `unit`s, the size of the estimates' scatter. Shared shocks are further coefficients with a prior.
    """

    def __init__(self, term: Term, design: Array) -> None:
        assert term.nests is not None
        self.term, self.design, self.p = term, design, design.shape[1]
        self.nests = [renumber(codes) for codes in term.nests.T]
        centred = term.values - np.median(term.values)
        self.unit = float(np.sqrt(np.median(term.variance) + np.average(centred**2, weights=1 / term.steady)))
        self.variance, self.shocks = term.variance / self.unit**2, term.loadings.shape[1]
        self._columns = np.column_stack([np.ones(len(design)), term.loadings / self.unit, design, centred / self.unit])
        self._squares = outer(self._columns, self._columns).reshape(len(design), -1)
        firsts = [np.unique(codes, return_index=True)[1] for codes in self.nests]
        self._parents = [
            np.zeros(len(firsts[0]), int),
            *(up[at] for up, at in zip(self.nests, firsts[1:], strict=False)),
        ]
        self._sums = [
            sparse.csr_array((np.ones(len(up)), (up, np.arange(len(up))))) for up in (*self._parents, self.nests[-1])
        ]

    def _upwards(self, deviation: Array) -> tuple[Array, Array, list[Array]]:
        """For S deviations: C' V^-1 C (S, q, q), log |V| (S,), and each nest's 1' V^-1 C before its own effect."""
        total, q = self.variance[:, None] + deviation[:, -1] ** 2, self._columns.shape[1]
        gram = np.stack([self._sums[-1] @ scaled(column, 1 / total) for column in self._squares.T], 2)
        gram, size, rows = gram.reshape(len(gram), -1, q, q), np.log(total).sum(0), list[Array]()
        for level in reversed(range(len(self.nests))):
            rows.insert(0, first := gram[..., 0, :])
            spread = 1 + deviation[:, level] ** 2 * first[..., 0]
            gram = (
                gram - (deviation[:, level] ** 2 / spread)[..., None, None] * first[..., :, None] * first[..., None, :]
            )
            gram = (self._sums[level] @ gram.reshape(len(gram), -1)).reshape(-1, *gram.shape[1:])
            size = size + np.log(spread).sum(0)
        return gram[0, :, 1:, 1:] + np.diag(1.0 * (np.arange(q - 1) < self.shocks)), size, rows

    def deviance(self, deviation: Array) -> Array:
        """Minus twice the restricted log likelihood, (S,)."""
        gram, size, _ = self._upwards(deviation)
        fixed = np.linalg.slogdet(gram[:, :-1, :-1])[1]
        return size + fixed + gram[:, -1, -1] - quadratic(np.linalg.inv(gram[:, :-1, :-1]), gram[:, :-1, -1])

    def _least(self, start: Array, held: int | None = None) -> Any:
        def with_slope(variance: Array) -> tuple[float, Array]:
            step = np.sqrt(ROUNDING) * (variance + self.variance.min())
            moved = np.vstack([variance, variance + np.diag(step), variance + 2 * np.diag(step)])
            here, *near = np.split(self.deviance(np.sqrt(moved)), [1, 1 + len(step)])
            return here[0], (4 * near[0] - near[1] - 3 * here) / (2 * step)

        bounds = [(value, value) if k == held else (0, None) for k, value in enumerate(start**2)]
        return minimize(with_slope, start**2, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": SINGULAR})

    @cached_property
    def reml(self) -> Array:
        """(L + 1,), from the best point of a coarse grid, since the likelihood may have two peaks."""
        grid = np.array(list(product((0, 1 / 2, 1), repeat=len(self.nests) + 1)))
        return np.sqrt(self._least(grid[self.deviance(grid).argmin()]).x)

    def limits(self, k: int, level: float) -> tuple[float, float]:
        """Of one deviation, by the profile likelihood."""
        cut = self.deviance(self.reml[None])[0] + chdtri(1, 1 - level)

        def excess(value: float) -> float:
            return float(self._least(np.where(np.arange(len(self.reml)) == k, value, self.reml), k).fun - cut)

        far = 2 * self.reml[k] + 1
        while excess(far) < 0:
            far *= 2
        low = brentq(excess, 0, self.reml[k], rtol=np.sqrt(ROUNDING)) if excess(0.0) > 0 else 0.0
        return self.unit * low, self.unit * brentq(excess, self.reml[k], far, rtol=np.sqrt(ROUNDING))

    def solved(self, columns: Array, variance: Array) -> Array:
        """V^-1 times (m, k) columns, where the tasks' noise has this (m,) variance and there are no shocks."""
        *between, within = (self.unit * self.reml) ** 2
        found = np.column_stack([np.ones(len(columns)), columns]) / (variance + within)[:, None]
        for codes, spread in zip(self.nests[::-1], between[::-1], strict=True):
            sums = sum_by(codes, found)
            found = found - found[:, :1] * (spread * sums / (1 + spread * sums[:, :1]))[codes]
        return found[:, 1:]

    def of_effects(self, weights: Array) -> Array:
        """The variance (p,) that the nests' effects give to (p, m) weighted sums."""
        pairs = zip(self.nests, (self.unit * self.reml) ** 2, strict=False)
        return np.sum([spread * (sum_by(codes, weights.T) ** 2).sum(0) for codes, spread in pairs], 0)

    def degrees_of_freedom(self, weights: Array, every: Array) -> Array:
        """Satterthwaite's (p,), over the strata of a nested analysis of variance, for (p, m) weighted sums.

        A stratum has its own number of nests, less that above it, less the part of `every` coefficient that lies in it.
        """
        *between, within = (self.unit * self.reml) ** 2
        both, precision = np.vstack([weights, every]).T, 1 / (self.term.steady + within)
        strata = [(both**2 / precision[:, None]).sum(0)]
        for codes, spread in zip((self.nests[-1], *self._parents[:0:-1]), between[::-1], strict=True):
            both, precision = sum_by(codes, both), np.bincount(codes, precision)
            strata[-1] = strata[-1] - (both**2 / precision[:, None]).sum(0)
            precision = 1 / (1 / precision + spread)
            strata.append((both**2 / precision[:, None]).sum(0))
        shares = np.array(strata[::-1]) / np.sum(strata, 0)
        counts = np.diff([0, *(codes.max() + 1 for codes in self.nests), len(self.design)])
        df = np.maximum(counts - shares[:, len(weights) :].sum(1), 1)
        return 1 / ((1 / df) @ shares[:, : len(weights)] ** 2)

    def draws(self, count: int, rng: Generator) -> tuple[Array, Array, Array]:
        """Under half-Cauchy priors: the deviations, the first coefficient, and the (S, m) effects of the nests."""
        now = np.tile(np.arcsinh(self.reml), (CHAINS, 1))
        kept, cost = [], self.deviance(np.sinh(now)) / 2 + np.log(np.cosh(now)).sum(1)
        thinning = now.shape[1]
        for _ in range(2 * SWEEPS * thinning):  # steps take every size: the data fix some deviations far better
            moved = now + rng.standard_normal(now.shape) / np.sqrt(len(self.design) ** rng.random(now.shape))
            its_cost = self.deviance(np.sinh(moved)) / 2 + np.log(np.cosh(moved)).sum(1)
            accept = its_cost - cost < rng.standard_exponential(CHAINS)
            now, cost = np.where(accept[:, None], moved, now), np.where(accept, its_cost, cost)
            kept.append(now)
        deviation = np.abs(np.sinh(np.vstack(kept[thinning - 1 :: thinning])[-count:]))
        gram, _, rows = self._upwards(deviation)
        variance = np.linalg.inv(gram[:, :-1, :-1])
        fixed = times(variance, gram[:, :-1, -1]) + times(
            np.linalg.cholesky(variance), rng.standard_normal(gram[:, 0, 1:].shape)
        )
        effects = np.zeros((1, count))
        for level, (first, parents) in enumerate(zip(rows, self._parents, strict=True)):
            left = first[..., -1] - (first[..., 1:-1] * fixed).sum(2) - first[..., 0] * effects[parents]
            spread = deviation[:, level] ** 2 / (1 + deviation[:, level] ** 2 * first[..., 0])
            effects = effects[parents] + spread * left + np.sqrt(spread) * rng.standard_normal(left.shape)
        mean = np.median(self.term.values) + self.unit * fixed[:, self.shocks]
        return self.unit * deviation, mean, self.unit * effects[self.nests[-1]].T


def nesting_table(own: Estimates, terms: list[str], levels: list[str], level: float) -> pd.DataFrame:
    rows = []
    for name, term in zip(terms, own.terms(), strict=True):
        model = Nested(term, np.ones((len(term.values), 1)))
        counts = [*(codes.max() + 1 for codes in model.nests), len(term.values)]
        for k, (place, count) in enumerate(zip([*levels, "task"], counts, strict=True)):
            rows.append([name, place, count, model.unit * model.reml[k], *model.limits(k, level)])
    return pd.DataFrame(rows, columns=["term", "level", "count", "sd", "sd_low", "sd_high"])
