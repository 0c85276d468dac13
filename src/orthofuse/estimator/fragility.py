"""What a result keeps of its rows, to say later how far hidden confounders or a few rows could move it."""

import numpy as np
import pandas as pd

from orthofuse.answers.tables import Tables
from orthofuse.estimator.evidence import Evidence
from orthofuse.inference.confounding import exposure
from orthofuse.inference.estimates import Term
from orthofuse.inference.influence import handfuls
from orthofuse.table.cells import as_text

ROW_COLUMNS = ["task", "term", "row", "variation", "variance"]


def fragility(evidence: Evidence, labels: pd.Series | None) -> Tables:
    """The table influence; from rows, influential_rows; and where the model has such bounds, exposure.

    `labels` holds the user's own name for each row, by its number.
    """
    model, d = evidence.model, len(evidence.terms)
    without = np.stack([_average_without(term) for term in evidence.own.terms()], axis=2).reshape(2, -1)
    influence = evidence.index.assign(average_without=without[0], se_without=without[1])
    if model is None:
        return {"influence": influence}
    found = [each for task in evidence.scores for each in handfuls(model, task, d)]
    influence = influence.assign(
        variation=[each.variation.sum() for each in found],
        variance=[each.variance.sum() for each in found],
        without_rows=evidence.shown.ravel() + [each.shift for each in found],
        fragile=[each.fragile for each in found],
    )
    listed = [
        (task, term, *row)
        for task, term, each in zip(influence["task"], influence["term"], found, strict=True)
        for row in zip(each.rows, each.variation, each.variance, strict=True)
        if each.fragile
    ]
    rows = pd.DataFrame(listed, columns=ROW_COLUMNS)
    if labels is not None:
        rows.insert(3, "label", pd.Series([as_text(label) for label in labels.reindex(rows["row"])], dtype="str"))
    tables = {"influence": influence, "influential_rows": rows}
    values = [part for task in evidence.scores if (part := exposure(model, task, d)) is not None]
    if values:
        tables["exposure"] = pd.DataFrame(np.vstack(values), columns=["most", "variance", "covariance"])
    return tables


def _average_without(term: Term) -> list[np.ndarray]:
    """The plain average of the other tasks, and its error, for each task."""
    others = len(term.values) - 1 or np.nan
    shocks = ((term.loadings.sum(0) - term.loadings) ** 2).sum(1)
    variance = term.excess * np.maximum(term.cautious.sum() - term.cautious, 0) + shocks
    return [(term.values.sum() - term.values) / others, np.sqrt(variance) / others]
