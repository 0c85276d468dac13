import doubleml
import numpy as np
import pytest
from scipy.stats import norm
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from support import X, study

import orthofuse

LEARNERS = [LinearRegression(), RandomForestRegressor(5, max_depth=3, random_state=0)]


@pytest.mark.parametrize("learner", LEARNERS, ids=["linear", "forest"])
@pytest.mark.parametrize("model", ["plm", "ate", "pliv"])
def test_own_estimates_errors_and_sensitivity_bounds_match(model, learner):
    frame, rng = study((0, 1, 1), binary=model == "ate"), np.random.default_rng(5)
    frame = frame.assign(fold=rng.integers(4, size=600), z=rng.normal(size=600) - frame.t).sample(
        frac=1, random_state=0
    )
    instrument, classifier = "z" if model == "pliv" else None, LogisticRegression()
    options = {"model": model, "learner": learner, "classifier": classifier, "instrument": instrument}
    result = orthofuse.fit(frame, "site", "y", "t", X, folds="fold", **options)
    ours = result.tasks.set_index("task")
    bounds = None if model == "pliv" else result.sensitivity(0.04, 0.07, rho=0.8, null=0.5).set_index("name")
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
        if model != "pliv":
            theirs.sensitivity_analysis(cf_y=0.04, cf_d=0.07, rho=0.8, level=0.95, null_hypothesis=0.5)
            expected, found = theirs.sensitivity_params, bounds.loc[site]
            assert [found.bound_low, found.bound_high] == pytest.approx(
                [*expected["theta"]["lower"], *expected["theta"]["upper"]], abs=1e-8
            )
            assert found.robustness_value == pytest.approx(expected["rv"][0], abs=2e-5)  # its search stops at 1e-5
            # DoubleML gives each bound the other's error. tests/answers shows by the jackknife which is right.
            margins = np.array([found.bound_low - found.ci_low, found.ci_high - found.bound_high]) / norm.ppf(0.95)
            assert sorted(margins) == pytest.approx(
                sorted([*expected["se"]["lower"], *expected["se"]["upper"]]), abs=1e-8
            )
