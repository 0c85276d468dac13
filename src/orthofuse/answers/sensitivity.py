"""The table of omitted-variable bounds, for the overall effect, the clusters and the tasks."""

from collections.abc import Iterator
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from orthofuse.answers.tables import headline_weights
from orthofuse.arrays import Array, members
from orthofuse.errors import DataError, SettingsError
from orthofuse.inference.confounding import Exposed, strength

if TYPE_CHECKING:
    from orthofuse.result import Result


def sensitivity(result: "Result", cf_y: float, cf_d: float, rho: float, null: float) -> pd.DataFrame:
    numbers = all(isinstance(value, Real) and np.isfinite(value) for value in (cf_y, cf_d, rho, null))
    if not (numbers and 0 <= cf_y <= 1 and 0 <= cf_d < 1 and abs(rho) <= 1):
        raise SettingsError("cf_y and cf_d must be shares such as 0.03, rho a correlation, and null a number.")
    if "exposure" not in result._answers:
        raise DataError("These bounds need rows, and the model plm, ate as a difference, or did with two periods.")
    if not result._recommends:
        raise DataError(result.explanation)
    rows = list(_estimates(result))
    table = pd.DataFrame([row[:3] for row in rows], columns=["scope", "name", "term"])
    found, shift, level = Exposed(*np.array([row[3:] for row in rows]).T), strength(cf_y, cf_d, rho), result._level
    table = table.assign(
        estimate=found.estimate,
        bound_low=found.estimate - shift * found.most,
        bound_high=found.estimate + shift * found.most,
        ci_low=found.limit(shift, -1, level),
        ci_high=found.limit(shift, 1, level),
        robustness_value=found.robustness(null, rho),
        robustness_value_ci=found.robustness(null, rho, level),
    )
    seen = result._answers["yardstick"].set_index("term").reindex(table["term"])
    like = strength(seen["cf_y"].to_numpy(float), seen["cf_d"].to_numpy(float), rho)
    return table.assign(benchmark=seen["covariate"].to_numpy(), benchmark_bias=like * found.most)


def _estimates(result: "Result") -> Iterator[tuple[Any, ...]]:
    """The scope, the name and the term, then the fields of `Exposed`.

    An average's bias is at most that average of its tasks' bounds, if the confounder is as strong in each of them.
    """
    tasks, own = result.tasks.join(result._answers["exposure"]), result._estimates("these bounds")
    by_term = {
        term: rows[["own_se", "most", "variance", "covariance"]].to_numpy() for term, rows in tasks.groupby("term")
    }

    def averaged(term: str, which: Any, weight: Array | None = None) -> list[float]:
        error, most, *relative = by_term[term][which].T
        noise = (error * (1 if weight is None else weight)) ** 2
        return [np.average(most, weights=weight), *(noise @ part / (noise.sum() or 1) for part in relative)]

    leading = headline_weights(own, result._answers | {"headline": result.headline})
    for lead, shares in zip(result.headline.to_dict("records"), leading, strict=True):
        weights = {"tasks": None, "rows": own.rows, lead["weighting"]: shares}
        rows = result.overall[result.overall["term"] == lead["term"]].to_dict("records")
        for row in rows + [lead] * (lead not in rows):
            if row["weighting"] in weights:
                parts = averaged(row["term"], slice(None), weights[row["weighting"]])
                yield "overall", row["weighting"], row["term"], row["estimate"], row["se"], *parts
    inside, z = members(tasks.drop_duplicates("task")["cluster"].to_numpy()), ndtri((1 + result._level) / 2)
    for row in result.clusters.to_dict("records"):
        robust = row["robust_estimate"], (row["robust_high"] - row["robust_low"]) / (2 * z)
        yield "cluster", row["cluster"], row["term"], *robust, *averaged(row["term"], inside[row["cluster"]])
    columns = ["task", "term", "own_estimate", "own_se", "most", "variance", "covariance"]
    yield from (("task", *row) for row in tasks[columns].itertuples(index=False))
