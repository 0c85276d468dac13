"""How far hidden confounders, one task or a few rows could move the estimates.

The bounds on confounding are those of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from orthofuse.arrays import Array, members
from orthofuse.errors import DataError, SettingsError
from orthofuse.inference.answers import Answers
from orthofuse.inference.estimates import Term
from orthofuse.inference.pilots import Pilots
from orthofuse.inference.tables import Tables, headline_weights
from orthofuse.study.benchmark import Benchmark
from orthofuse.table.cells import as_text

USUAL = 0.03  # a confounder's strength by default, as in DoubleML


def strength(cf_y: Array | float, cf_d: Array | float, rho: float = 1.0) -> Array:
    return abs(rho) * np.sqrt(cf_y * cf_d / (1 - cf_d))


@dataclass(frozen=True)
class Exposed:
    """Estimates, each with its S. All are (n,)."""

    estimate: Array
    se: Array
    most: Array
    variance: Array  # of S, over that of the estimate
    covariance: Array  # likewise

    def limit(self, shift: Array | float, side: Array | int, level: float) -> Array:
        """The one-sided confidence limit, below (-1) or above (1), of the bound at this strength."""
        relative = 1 + 2 * side * shift * self.covariance + shift**2 * self.variance
        return self.estimate + side * (shift * self.most + ndtri(level) * self.se * np.sqrt(np.maximum(relative, 0)))

    def robustness(self, null: float, rho: float, level: float = 0.5) -> Array:
        """The cf_y = cf_d at which that limit reaches the null. At a level of a half, it is the bound that does."""
        side, low, high = np.where(self.estimate > null, -1, 1), np.zeros(len(self.se)), np.ones(len(self.se))
        while (high - low).max() > np.finfo(float).eps:
            share = (low + high) / 2
            reached = side * (self.limit(strength(share, share, rho), side, level) - null) >= 0
            low, high = np.where(reached, low, share), np.where(reached, share, high)
        return low


def sensitivity(
    result: Answers, cf_y: float = USUAL, cf_d: float = USUAL, rho: float = 1, null: float = 0
) -> pd.DataFrame:
    numbers = all(isinstance(value, Real) and np.isfinite(value) for value in (cf_y, cf_d, rho, null))
    if not (numbers and 0 <= cf_y <= 1 and 0 <= cf_d < 1 and abs(rho) <= 1):
        raise SettingsError("cf_y and cf_d must be shares such as 0.03, rho a correlation, and null a number.")
    if result.details.exposure.empty:
        raise DataError("These bounds need rows, and the model plm, ate as a difference, or did with two periods.")
    if not result.recommended:
        raise DataError(result.explanation)
    rows = list(_estimates(result))
    table = pd.DataFrame([row[:3] for row in rows], columns=["scope", "name", "term"])
    found, shift, level = Exposed(*np.array([row[3:] for row in rows]).T), strength(cf_y, cf_d, rho), result.level
    table = table.assign(
        estimate=found.estimate,
        bound_low=found.estimate - shift * found.most,
        bound_high=found.estimate + shift * found.most,
        ci_low=found.limit(shift, -1, level),
        ci_high=found.limit(shift, 1, level),
        robustness_value=found.robustness(null, rho),
        robustness_value_ci=found.robustness(null, rho, level),
    )
    seen = result.details.benchmark.set_index("term").reindex(table["term"])
    like = strength(seen["cf_y"].to_numpy(float), seen["cf_d"].to_numpy(float), rho)
    return table.assign(benchmark=seen["covariate"].to_numpy(), benchmark_bias=like * found.most)


def _estimates(result: Answers) -> Iterator[tuple[Any, ...]]:
    """The scope, the name and the term, then the fields of `Exposed`.

    An average's bias is at most that average of its tasks' bounds, if the confounder is as strong in each of them.
    """
    tasks, own = result.tasks.join(result.details.exposure), result.estimates_for("these bounds")
    by_term = {
        term: rows[["own_se", "most", "variance", "covariance"]].to_numpy() for term, rows in tasks.groupby("term")
    }

    def averaged(term: str, which: Any, weight: Array | None = None) -> list[float]:
        error, most, *relative = by_term[term][which].T
        noise = (error * (1 if weight is None else weight)) ** 2
        return [np.average(most, weights=weight), *(noise @ part / (noise.sum() or 1) for part in relative)]

    leading = headline_weights(own, result.headline, result.spread)
    for lead, shares in zip(result.headline.to_dict("records"), leading, strict=True):
        weights = {"tasks": None, "rows": own.rows, lead["weighting"]: shares}
        rows = result.overall[result.overall["term"] == lead["term"]].to_dict("records")
        for row in rows + [lead] * (lead not in rows):
            if row["weighting"] in weights:
                parts = averaged(row["term"], slice(None), weights[row["weighting"]])
                yield "overall", row["weighting"], row["term"], row["estimate"], row["se"], *parts
    inside, z = members(tasks.drop_duplicates("task")["cluster"].to_numpy()), ndtri((1 + result.level) / 2)
    for row in result.clusters.to_dict("records"):
        robust = row["robust_estimate"], (row["robust_high"] - row["robust_low"]) / (2 * z)
        yield "cluster", row["cluster"], row["term"], *robust, *averaged(row["term"], inside[row["cluster"]])
    columns = ["task", "term", "own_estimate", "own_se", "most", "variance", "covariance"]
    yield from (("task", *row) for row in tasks[columns].itertuples(index=False))


def influence_tables(pilots: Pilots, labels: pd.Series | None) -> Tables:
    """The table influence; from rows, influential_rows; and where the model has such bounds, exposure and benchmark.

    `labels` holds the user's own name for each row, by its number.
    """
    summaries, d = pilots.summaries, len(pilots.terms)
    without = np.stack([_average_without(term) for term in pilots.own.terms()], axis=2).reshape(2, -1)
    influence = pilots.index.assign(average_without=without[0], se_without=without[1])
    if summaries is None:
        return {"influence": influence}
    tables = {"influence": influence}
    if (values := summaries.exposure) is not None:
        tables["exposure"] = pd.DataFrame(values.reshape(-1, 3), columns=["most", "variance", "covariance"])
        tables["benchmark"] = pd.DataFrame(summaries.comparators.benchmark, columns=Benchmark._fields)
    if not (found := summaries.influential):  # sites do not send them
        return tables

    def by_term(values: list[np.ndarray]) -> np.ndarray:
        return np.column_stack(values).ravel()

    influence = influence.assign(
        variation=by_term([each.shares[0] for each in found]),
        variance=by_term([each.shares[1] for each in found]),
        without_rows=pilots.shown.ravel() + by_term([each.shift for each in found]),
        fragile=by_term([each.fragile for each in found]),
    )
    place = np.concatenate([each.task * d + k for k, each in enumerate(found)])
    order = (order := np.argsort(place, kind="stable"))[influence["fragile"].to_numpy()[place[order]]]
    columns = {"row": "rows", "variation": "variation", "variance": "variance"}
    listed = {name: np.concatenate([getattr(each, key) for each in found])[order] for name, key in columns.items()}
    rows = pilots.index.iloc[place[order]].reset_index(drop=True).assign(**listed)
    if labels is not None:
        rows.insert(3, "label", pd.Series([as_text(label) for label in labels.reindex(rows["row"])], dtype="str"))
    return tables | {"influence": influence, "influential_rows": rows}


def _average_without(term: Term) -> list[np.ndarray]:
    """The plain average of the other tasks, and its error, for each task."""
    others = len(term.values) - 1 or np.nan
    shocks = ((term.loadings.sum(0) - term.loadings) ** 2).sum(1)
    variance = np.maximum(term.sandwich.sum() - term.sandwich, 0) + shocks
    return [(term.values.sum() - term.values) / others, np.sqrt(variance) / others]
