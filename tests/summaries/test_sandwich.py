"""Pooled estimates and errors against a second, plain implementation."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import t
from sklearn.linear_model import LinearRegression
from support import X, study

import orthofuse

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")
@pytest.mark.parametrize("scale", ["sum", "mean"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("groups", [None, "pair", "across"])
def test_the_sandwich_is_that_of_the_loss_and_weights_used(scale, weights, groups):
    frame = study((1, 1, 1)).iloc[70:].reset_index(drop=True)
    frame = frame.assign(w=np.exp(frame.x3), pair=frame.index // 2, across=frame.index % 60)
    frame["fold"] = frame[groups or "pair"] % 3
    w = frame.w if weights else frame.w * 0 + 1
    for (site, fold), rows in frame.groupby(["site", "fold"]):
        train = frame[(frame.site == site) & (frame.fold != fold)]
        fitted = LinearRegression().fit(train[X], train[["y", "t"]], w[train.index])
        frame.loc[rows.index, ["u", "v"]] = rows[["y", "t"]].to_numpy() - fitted.predict(rows[X])
    w = w / w.groupby(frame.site).transform("sum") if scale == "mean" else w
    theta = (w * frame.u * frame.v).sum() / (w * frame.v**2).sum()
    score = (w * frame.v * (frame.u - theta * frame.v)).groupby(frame[groups] if groups else frame.index).sum()

    fusion = orthofuse.Fusion("fixed", penalty=np.inf, scale=scale)
    options = {"learner": LinearRegression(), "folds": "fold", "weights": weights, "groups": groups, "fusion": fusion}
    pooled = orthofuse.fit(frame, "site", "y", "t", X, **options).clusters
    assert pooled.estimate.item() == pytest.approx(theta, rel=1e-10)
    assert pooled.se.item() == pytest.approx(np.sqrt((score**2).sum()) / (w * frame.v**2).sum(), rel=1e-10)


def test_copies_of_a_row_in_one_group_add_no_information():
    frame = study().rename_axis("home").reset_index().assign(fold=lambda frame: frame.home % 5)
    once = orthofuse.fit(frame, "site", "y", "t", X, learner=LinearRegression(), folds="fold").tasks
    copies = frame.loc[frame.index.repeat(4)]
    grouped = orthofuse.fit(copies, "site", "y", "t", X, learner=LinearRegression(), folds="fold", groups="home").tasks
    np.testing.assert_allclose(grouped[["own_estimate", "own_se"]], once[["own_estimate", "own_se"]])


@pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")
def test_a_small_task_with_a_lucky_error_founds_no_cluster():
    frame = study([0] * 13, n=300)
    lucky = frame[frame.site == "s12"].head(10)
    lucky = lucky.assign(y=0.6 * lucky.t + lucky.x3 / 5)
    frame = frame[frame.site != "s12"].assign(y=lambda rows: rows.x3)
    both = frame.merge(lucky, how="outer")
    result = orthofuse.fit(both, "site", "y", "t", [])
    assert len(orthofuse.fuse(result.tasks.own_estimate, result.tasks.own_se).clusters) == 2
    assert len(result.clusters) == 1


@pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")
@pytest.mark.parametrize("groups", ["class", "none"])
@pytest.mark.parametrize(("model", "treatment"), [("ate", "arm"), ("plm", "arm"), ("plm", "dose")])
def test_errors_and_degrees_of_freedom_are_clubsandwichs(model, treatment, groups):
    rows, theirs = (pd.read_csv(FIXTURES / f"club_sandwich{name}.csv") for name in ("_rows", ""))
    theirs = theirs[(theirs.treatment == treatment) & (theirs.groups == groups)]
    result = orthofuse.fit(rows, "site", "y", treatment, [], model=model, groups=None if groups == "none" else groups)
    sites, average, ours = theirs.iloc[:-1], theirs.iloc[-1], result.overall.iloc[0]
    np.testing.assert_allclose(result.tasks.own_estimate, sites.estimate)
    np.testing.assert_allclose(np.sqrt(result.details.estimates.sandwich.ravel()), sites.se)
    np.testing.assert_allclose(result.details.estimates.sandwich_df.ravel(), sites.df, rtol=1e-5)
    assert [ours.estimate, ours.se] == pytest.approx([average.estimate, average.se])
    # The average's degrees of freedom allow for each site's own noise, where clubSandwich takes it to be the same.
    assert (ours.ci_high - ours.estimate) / ours.se == pytest.approx(t.ppf(0.975, average.df), rel=0.03)
