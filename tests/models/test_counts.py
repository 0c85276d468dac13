"""Few events, and tables of counts."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.contingency_tables import StratifiedTable
from support import REAL_DATA

import orthofuse
from orthofuse import ATE
from orthofuse.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")
RATIO = ATE(contrast="ratio", trials="n")
SPARSE = [(3, 40, 0, 21), (4, 30, 2, 35), (0, 12, 1, 30), (5, 50, 3, 44), (2, 9, 0, 17), (6, 20, 4, 20)]


def counts(sites):
    """From the treated arm's events and size, then the controls'."""
    arms = [(k, 1 - side, *site[2 * side : 2 * side + 2]) for k, site in enumerate(sites) for side in (0, 1)]
    return pd.DataFrame(arms, columns=["site", "t", "events", "n"])


def fit(table, model=RATIO, covariates=(), **options):
    return orthofuse.fit(table, "site", "events", "t", list(covariates), model=model, **options)


@pytest.mark.parametrize("contrast", ["ratio", "difference"])
def test_counts_give_what_their_people_give(contrast):
    table = counts(SPARSE)
    people = table.loc[table.index.repeat(table.n)]
    people = people.assign(events=1 * (people.groupby(level=0).cumcount() < people.events)).reset_index(drop=True)
    ours, expected = fit(table, ATE(contrast=contrast, trials="n")), fit(people, ATE(contrast=contrast))
    for name in ("tasks", "overall"):
        pd.testing.assert_frame_equal(getattr(ours, name), getattr(expected, name))
    assert ours.influence.fragile.equals(expected.influence.fragile)


def test_one_ratio_in_sparse_sites_is_mantel_and_haenszels():
    result = fit(counts(SPARSE), weighting="precision")
    theirs = StratifiedTable([[[a, n - a], [c, k - c]] for a, n, c, k in SPARSE]).riskratio_pooled
    assert result.left_out.empty and np.exp(result.mantel_haenszel.estimate[0]) == pytest.approx(theirs)
    assert np.exp(result.headline.estimate[0]) == pytest.approx(theirs, rel=1e-3)
    assert result.headline.se[0] == pytest.approx(result.mantel_haenszel.se[0], rel=0.06)
    assert "Mantel-Haenszel" in result.summary()


@pytest.mark.parametrize("learner", [None, "own"])
def test_sites_where_all_succeed_have_a_ratio_of_one(learner):
    sites = [(50, 50, 45, 50), (58, 60, 50, 60), (30, 30, 27, 30), (40, 40, 40, 40), (60, 60, 60, 60)]
    result = fit(counts(sites), learner=learner)
    assert result.left_out.empty and result.tasks.own_estimate[3:].tolist() == pytest.approx([0, 0], abs=1e-9)
    assert result.overall.estimate[0] == pytest.approx(np.mean([np.log(a / c) for a, _, c, _ in sites]), abs=0.01)


@pytest.mark.parametrize("model", [RATIO, ATE(trials="n")])
def test_a_handful_of_events_is_never_separated(model):
    result = fit(counts([(0, 100, 2, 100), (2, 100, 0, 100)]), model)
    assert result.verdict != "separated" and (result.tasks.q_value > 0.05).all()
    assert fit(counts([(0, 100, 9, 100), (9, 100, 0, 100)]), model).verdict != "separated"
    assert fit(counts([(10, 500, 150, 500), (150, 500, 10, 500)] * 2), model).verdict == "separated"


def test_the_command_takes_counts_and_accounts_for_empty_rows(here):
    pd.concat([counts(SPARSE), counts([(0, 0, 0, 0)])]).to_csv("trials.csv", index=False)
    roles = "--task site --outcome events --treatment t --covariates rest --model ate --contrast ratio --trials n"
    assert main(["fit", "trials.csv", *roles.split(), "--out", "out"]) == 0
    result = orthofuse.load("out")
    assert result.dropped == {"no trials": 2} and result.tasks.n.sum() == counts(SPARSE).n.sum()
    np.testing.assert_allclose(result.overall.estimate, fit(counts(SPARSE)).overall.estimate)


def test_counts_can_be_checked():
    table = counts([(30, 100, 20, 100), (25, 90, 20, 110), (40, 120, 22, 80)])
    outcome = orthofuse.check(table, "site", "events", "t", [], model=ATE(trials="n"), replicates=6, executor=1)
    assert outcome.table.query("test == 'placebo' and measure == 'bias'").passed.all() and len(outcome.table) > 3


@pytest.mark.parametrize(
    ("site", "message"),
    [((5, 4, 1, 9), "Task 6 has 5 events in 'events' among 4"), ((0.2, 9, 1, 9), "whole"), ((1, 1e9, 1, 9), "to fuse")],
)
def test_impossible_counts_are_refused(site, message):
    with pytest.raises(orthofuse.DataError, match=message):
        fit(counts([*SPARSE, site]))


@pytest.mark.realdata
def test_the_vaccine_trials_agree_with_metafor():
    trials = pd.read_csv(REAL_DATA / "bcg.csv")
    result = fit(
        counts(np.column_stack([trials.tpos, trials.tpos + trials.tneg, trials.cpos, trials.cpos + trials.cneg]))
    )
    assert result.mantel_haenszel[["estimate", "se"]].round(4).values.tolist() == [[-0.4537, 0.0393]]
    assert [result.overall.estimate[2], result.spread.sd[0] ** 2] == pytest.approx([-0.7145, 0.3132], abs=0.035)
    assert result.explain(trials[["ablat"]]).moderators.estimate[1] == pytest.approx(-0.0291, abs=0.001)


@pytest.mark.realdata
def test_thorntons_villages_agree_with_the_textbook():
    people = pd.read_csv(REAL_DATA / "thornton_hiv.csv")
    ratio, difference = (
        orthofuse.fit(people, "villnum", "got", "any", [], model=ATE(contrast=c)) for c in ("ratio", "difference")
    )
    columns = ["estimate", "ci_low", "ci_high"]
    assert np.exp(ratio.mantel_haenszel[columns]).round(2).values.tolist() == [[2.26, 2.02, 2.53]]
    assert np.exp(ratio.headline[columns].iloc[0]).tolist() == pytest.approx([2.26, 2.02, 2.53], rel=0.04)
    assert round(difference.least_squares.estimate[0], 4) == 0.4339
    assert abs(difference.headline.estimate[0] - 0.4339) < 0.0232 and difference.headline.se[0] < 1.15 * 0.0232
