"""Rows end at the summaries."""

import numpy as np
import pandas as pd
import pytest
from pinned import X, table

from orthofuse.records import dump_record
from orthofuse.runner import on, score, summaries_of
from orthofuse.specification import specify
from orthofuse.study.reading import read_study


def scored(frame, **options):
    spec = specify(**{"task": "site", "outcome": "y", "treatment": "t", "covariates": X, "learner": "linear"} | options)
    return spec, score(spec, read_study(frame, spec.roles, spec.model), on(1))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"groups": "unit", "repeats": 2},
        {"groups": "stratum * 4 + fold"},
        {"weights": "w", "replicate_weights": "r?"},
    ],
)
def test_their_size_does_not_follow_the_rows(options):
    few, many = (len(dump_record(summaries_of(*scored(table(4, n), **options)))) for n in (200, 4000))
    assert many < 1.1 * few


def test_they_give_the_papers_sandwich_at_any_pooled_estimate():
    spec, study = scored(table(4, 200), treatment=["t", "t2"], groups="unit")
    scores, theta, label = study.scores, np.array([[0.3, -1], [2, 0.5]]), np.array([0, 1, 0, 1])
    found = summaries_of(spec, study).derivatives.sandwich(np.ones(4), theta[label], label)
    for k, rows in enumerate(label[scores.by.task] == cluster for cluster in (0, 1)):
        t, y = scores.rows["treatment"][rows], scores.rows["residual"][rows]
        by_unit = pd.DataFrame(t * (y - t @ theta[k])[:, None]).groupby(scores.unit[rows]).sum().to_numpy()
        bread = np.linalg.inv(t.T @ t)
        np.testing.assert_allclose(found[k], bread @ by_unit.T @ by_unit @ bread, rtol=1e-9)
