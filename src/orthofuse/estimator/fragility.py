"""What a result keeps of its rows, to say later how far hidden confounders or a few rows could move it."""

import numpy as np
import pandas as pd

from orthofuse.answers.tables import Tables
from orthofuse.estimator.evidence import Evidence
from orthofuse.inference.confounding import exposure
from orthofuse.inference.estimates import Term
from orthofuse.inference.influence import handfuls
from orthofuse.table.cells import as_text


def fragility(evidence: Evidence, labels: pd.Series | None) -> Tables:
    """The table influence; from rows, influential_rows; and where the model has such bounds, exposure.

    `labels` holds the user's own name for each row, by its number.
    """
    model, d = evidence.model, len(evidence.terms)
    without = np.stack([_average_without(term) for term in evidence.own.terms()], axis=2).reshape(2, -1)
    influence = evidence.index.assign(average_without=without[0], se_without=without[1])
    if model is None or (scores := evidence.scores) is None:
        return {"influence": influence}
    found = handfuls(model, scores, d)

    def by_term(values: list[np.ndarray]) -> np.ndarray:
        return np.column_stack(values).ravel()

    influence = influence.assign(
        variation=by_term([each.shares[0] for each in found]),
        variance=by_term([each.shares[1] for each in found]),
        without_rows=evidence.shown.ravel() + by_term([each.shift for each in found]),
        fragile=by_term([each.fragile for each in found]),
    )
    place = np.concatenate([each.task * d + k for k, each in enumerate(found)])
    order = (order := np.argsort(place, kind="stable"))[influence["fragile"].to_numpy()[place[order]]]
    columns = {"row": "rows", "variation": "variation", "variance": "variance"}
    listed = {name: np.concatenate([getattr(each, key) for each in found])[order] for name, key in columns.items()}
    rows = evidence.index.iloc[place[order]].reset_index(drop=True).assign(**listed)
    if labels is not None:
        rows.insert(3, "label", pd.Series([as_text(label) for label in labels.reindex(rows["row"])], dtype="str"))
    tables = {"influence": influence, "influential_rows": rows}
    if (values := exposure(model, scores, d)) is not None:
        tables["exposure"] = pd.DataFrame(values.reshape(-1, 3), columns=["most", "variance", "covariance"])
    return tables


def _average_without(term: Term) -> list[np.ndarray]:
    """The plain average of the other tasks, and its error, for each task."""
    others = len(term.values) - 1 or np.nan
    shocks = ((term.loadings.sum(0) - term.loadings) ** 2).sum(1)
    variance = np.maximum(term.sandwich.sum() - term.sandwich, 0) + shocks
    return [(term.values.sum() - term.values) / others, np.sqrt(variance) / others]
