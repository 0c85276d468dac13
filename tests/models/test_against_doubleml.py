import doubleml
import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from support import X, study

import orthofuse

LEARNERS = [LinearRegression(), RandomForestRegressor(5, max_depth=3, random_state=0)]


@pytest.mark.parametrize("learner", LEARNERS, ids=["linear", "forest"])
@pytest.mark.parametrize("model", ["plm", "ate", "pliv"])
def test_own_estimates_and_errors_match(model, learner):
    frame, rng = study((0, 1, 1), binary=model == "ate"), np.random.default_rng(5)
    frame = frame.assign(fold=rng.integers(4, size=600), z=rng.normal(size=600) - frame.t).sample(
        frac=1, random_state=0
    )
    instrument, classifier = "z" if model == "pliv" else None, LogisticRegression()
    options = {"model": model, "learner": learner, "classifier": classifier, "instrument": instrument}
    ours = orthofuse.fit(frame, "site", "y", "t", X, folds="fold", **options).tasks.set_index("task")
    for site, rows in frame.groupby("site"):
        data = doubleml.DoubleMLData(rows, "y", "t", X, z_cols=instrument)
        theirs = {
            "plm": lambda data: doubleml.DoubleMLPLR(data, learner, learner),
            "ate": lambda data: doubleml.DoubleMLIRM(data, learner, classifier),
            "pliv": lambda data: doubleml.DoubleMLPLIV(data, learner, learner, learner),
        }[model](data)
        theirs.set_sample_splitting(
            [(np.flatnonzero(rows.fold != k), np.flatnonzero(rows.fold == k)) for k in range(4)]
        )
        theirs.fit()
        assert ours.own_estimate[site] == pytest.approx(theirs.coef[0], abs=1e-8)
        assert ours.own_se[site] == pytest.approx(theirs.se[0], abs=1e-8)
