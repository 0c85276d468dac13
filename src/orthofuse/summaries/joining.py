"""One study's summaries from those of its parts, or of its sites, whose rows are independent of each other's.

A task that was cut into pieces comes up several times. Its loss is the sum of theirs, so they count by their Hessians.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import DIGITS, Array, concatenated, diagonal, inverse, ratio, scaled, sum_by, times, trace
from orthofuse.nuisance.scores import EVENTS
from orthofuse.nuisance.task import Links
from orthofuse.summaries.derivatives import Derivatives
from orthofuse.summaries.events import joined_events
from orthofuse.summaries.influence import InfluentialRows
from orthofuse.summaries.own import OwnFit
from orthofuse.summaries.series import UnusedPeriod
from orthofuse.summaries.summary import Comparators, Summaries
from orthofuse.summaries.textbook import from_products
from orthofuse.table.ids import in_order

ADDED = EVENTS, "clipped", "first-stage F"  # diagnostics that grow with the rows
EXTREMES = {"lowest propensity": "min", "highest propensity": "max"}


def join(parts: Sequence[Summaries], scales: Sequence[float]) -> Summaries:
    """`scales` put the parts' weights in one unit."""
    return _Joining(parts, scales).summaries()


class _Joining:
    """Of M pieces, into m tasks."""

    def __init__(self, parts: Sequence[Summaries], scales: Sequence[float]) -> None:
        self.parts, self.scales, counts = parts, scales, [len(part.names) for part in parts]
        self.label, self.names = in_order(pd.Series([name for part in parts for name in part.names]))
        self.scale, self.starts = np.repeat(scales, counts), np.cumsum(counts) - counts
        n = self.stacked(lambda part: part.n)
        self.share = n / self.sum(n)[self.label]

    def stacked(self, get: Callable[[Summaries], Any], otherwise: Any = None) -> Array:
        """`otherwise` stands for each task of a part that has none."""
        found = [(get(part), len(part.names)) for part in self.parts]
        return np.concatenate([np.array([otherwise] * count) if each is None else each for each, count in found])

    def everywhere(self, get: Callable[[Summaries], Any]) -> bool:
        return all(get(part) is not None for part in self.parts)

    def sum(self, values: Array) -> Array:
        return sum_by(self.label, values)

    def mean(self, values: Array) -> Array:
        return self.sum(scaled(self.share, values))

    def summaries(self) -> Summaries:
        parts, stacked, fit = self.parts, self.stacked, self._fit("fit")
        splits = [[each for each in split if each] for split in zip(*(part.by_repeat for part in parts), strict=True)]
        return Summaries(
            names=self.names,
            terms=parts[0].terms,
            n=self.sum(stacked(lambda part: part.n)).astype(int),
            weight=self.sum(self.scale * stacked(lambda part: part.weight)),
            population=self.sum(self.scale * stacked(lambda part: part.population)),
            folds=self.mean(stacked(lambda part: part.folds)),
            fit=fit,
            shown=self._fit("shown"),
            compared=self._fit("compared"),
            fixed_design=parts[0].fixed_design,
            uses_arms=parts[0].uses_arms,
            size=self.sum(stacked(lambda p: p.size) ** -2) ** -0.5 if self.everywhere(lambda p: p.size) else None,
            plugin=self._mean_of(lambda part: part.plugin),
            diagnostics={key: self._noted(key) for key in dict.fromkeys(k for p in parts for k in p.diagnostics)},
            loss=None,
            derivatives=self._derivatives(fit.estimate) if self.everywhere(lambda part: part.derivatives) else None,
            comparators=self._comparators(),
            influential=[self._influential(k) for k in range(len(parts[0].influential))],
            exposure=self._mean_of(lambda part: part.exposure),
            events=joined_events([(p.events, scale) for p, scale in zip(parts, self.scales, strict=True) if p.events]),
            unused_periods=self._unused_periods(),
            by_repeat=[join(split, self.scales) if len(split) == len(parts) else None for split in splits],
        )

    def _mean_of(self, get: Callable[[Summaries], Any]) -> Array | None:
        return self.mean(self.stacked(get)) if self.everywhere(get) else None

    def _fit(self, version: str) -> OwnFit:
        own: OwnFit = concatenated([getattr(part, version) for part in self.parts])
        assert own.by_group is None, "tasks that share groups cannot be summarised apart"
        hessian, d = self.sum(each := scaled(self.scale, own.hessian)), own.estimate.shape[1]
        pull = np.where((self.share == 1)[:, None, None], np.eye(d), inverse(hessian)[self.label] @ each)
        kinds = "variance", "corrected", "by_rows", "by_units"
        variances = {name: pull @ getattr(own, name) @ pull.transpose(0, 2, 1) for name in kinds}
        design = diagonal(variances["by_rows"])
        part = ratio(design, self.sum(design)[self.label], 1)
        return OwnFit(
            estimate=self.sum(times(pull, own.estimate)),
            hessian=hessian,
            **{name: self.sum(values) for name, values in variances.items()},
            by_group=None,
            df=ratio(1, self.sum(ratio(part**2, own.df, np.inf))),  # Satterthwaite's
            seen=self.mean(own.seen).round(DIGITS),
            dispersion=self.mean(own.dispersion),
            kurtosis=self.mean(own.kurtosis),
            units=self.sum(own.units),
            unsteadiness=self.sum((trace(pull) / d) ** 2 * own.unsteadiness),
        )

    def _noted(self, key: str) -> Array:
        values = self.stacked(lambda part: part.diagnostics.get(key), np.nan)
        if key in EXTREMES:
            return pd.Series(values).groupby(self.label).agg(EXTREMES[key]).to_numpy()
        if key.endswith(" z"):
            return self.sum(np.sqrt(self.share) * values)
        return self.sum(values) if key in ADDED else self.mean(values)

    def _derivatives(self, theta: Array) -> Derivatives:
        own = [part.derivatives for part in self.parts if part.derivatives]
        piece = np.concatenate([each.task + start for each, start in zip(own, self.starts, strict=True)])
        at, total, factor, gradient, hessian = (
            np.concatenate([getattr(each, name) for each in own])
            for name in ("theta", "total", "factor", "gradient", "hessian")
        )
        gradient, scale = gradient + times(hessian, (theta[self.label] - at)[piece]), self.scale[piece]
        sums = self.label[piece], (unit := np.arange(len(piece))), Links(unit)
        total = self.sum(scaled(self.scale, total))
        return Derivatives(theta, total, self.mean(factor), *sums, scaled(scale, gradient), scaled(scale, hessian))

    def _comparators(self) -> Comparators:
        stacked, d = self.stacked, len(self.parts[0].terms)
        moves = self.mean(stacked(lambda part: part.comparators.balancing, np.zeros(d)))
        variates = stacked(lambda p: None if p.comparators.variates is None else p.comparators.variates.T, np.zeros(4))
        products = stacked(
            lambda part: (fit := part.comparators.least_squares) and fit.products, np.full((d, d + 1), np.nan)
        )
        return Comparators(
            least_squares=None if np.isnan(products).any() else from_products(self.sum(scaled(self.scale, products))),
            balancing=moves if moves.any() else None,
            variates=self.sum(scaled(self.share == 1, variates)).T if variates.any() else None,
            benchmark=max(self.parts, key=lambda part: len(part.names)).comparators.benchmark,
        )

    def _influential(self, term: int) -> InfluentialRows:
        """Of each task's piece in which they matter most."""
        own = [part.influential[term] for part in self.parts]
        found = concatenated([replace(x, task=x.task + start) for x, start in zip(own, self.starts, strict=True)])
        leading = pd.Series(self.share * found.shares[1]).fillna(0).groupby(self.label).idxmax().to_numpy()
        kept = (kept := np.flatnonzero(np.isin(found.task, leading)))[
            np.argsort(self.label[found.task[kept]], kind="stable")
        ]
        share = self.share[piece := found.task[kept]]
        shares = share * found.variation[kept], share * found.variance[kept]
        return InfluentialRows(self.label[piece], found.rows[kept], *shares, (self.share * found.shift)[leading])

    def _unused_periods(self) -> list[UnusedPeriod]:
        """What shared shocks add to the factor grows with the number of tasks."""
        table = pd.DataFrame(
            [each for part in self.parts for each in part.unused_periods], columns=UnusedPeriod._fields
        )
        return [
            UnusedPeriod(
                str(name),
                bool(rows["wanders"].mean() >= 0.5),
                float(min(rows["p_value"].min() * len(rows), 1)),
                float(1 + (rows["factor"] - 1).sum()),
            )
            for name, rows in table.groupby("name", sort=False)
        ]
