"""Which average leads, and that none of the textbook's precision is lost."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.stats.oneway import anova_generic
from support import study

import orthofuse
from benchmarks.calibration import GROUPS, beside, rivals, rows, summaries
from benchmarks.common import generator
from orthofuse.cli import main
from orthofuse.inference.averages import averages, shares
from orthofuse.inference.meta import meta_regression

pytestmark = pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")


def beside_the_textbook(group, name, count):
    design = GROUPS[group][name]
    trials = [design.draw(np.random.default_rng(seed)) for seed in range(count)]
    return pd.concat(beside.compared(trial.analyse(), trial, design) for trial in trials).mean()


def test_tiny_sites_do_not_drown_the_headline():
    results = [rows.lopsided(np.random.default_rng(seed), 0).analyse() for seed in range(10)]
    narrow = [each for each in results if each.headline.se[0] < 1.15 / np.sqrt(each.tasks.n.sum())]
    assert len(narrow) >= 8  # by chance, some seem to follow their errors
    result, lead, plain = narrow[0], narrow[0].headline.iloc[0], narrow[0].overall.iloc[0]
    assert list(result.headline) == list(result.overall) and lead.weighting == "precision"
    assert lead.se < 0.8 * plain.se
    said = " ".join(result.summary().split())
    assert "On average over these sites, with the precise ones counting more" in said and "Each site equally" in said
    assert result.sensitivity().query("scope == 'overall'").name.tolist() == ["tasks", "rows", "precision"]


def test_the_plain_average_leads_where_it_costs_little_or_effects_follow_their_errors():
    assert orthofuse.fuse([0.1, 2, 0.7, -1], [1, 1.1, 1, 0.9]).headline.weighting[0] == "tasks"
    trial = summaries.following(np.random.default_rng(0), 100, lambda error, _: 0.1 + error)
    assert trial.analyse().headline.weighting[0] == "tasks"
    assert orthofuse.fuse(trial.summaries[0] - trial.truth, trial.summaries[1]).headline.weighting[0] == "precision"


def test_a_hint_that_effects_follow_errors_stretches_the_headline_to_eggers_line_and_not_to_a_wild_site():
    errors = np.append(np.resize([0.5, 1, 2], 2499), 2000)
    values = errors * np.append(np.resize([1, -1], 2499), 1) + 0.13 * np.minimum(errors, 2)
    result = orthofuse.fuse(values, errors)
    line = sm.WLS(values, sm.add_constant(errors - errors.mean()), errors**-2).fit()
    lead, plain = result.headline.iloc[0], result.overall.iloc[0]
    assert lead.weighting == "precision" and 2.6 < line.tvalues[1] < 4
    assert lead.ci_high == pytest.approx(line.conf_int()[0, 1], rel=0.01) and lead.se < plain.se / 5


def test_the_headline_allows_for_a_spread_that_only_the_noisy_sites_have():
    errors, sign = np.repeat([0.1, 0.4], 50), np.resize([1, -1], 100)
    even, uneven = (
        orthofuse.fuse(sign * np.repeat([0.05, noisy], 50), errors).headline.iloc[0] for noisy in (0.4, 0.6)
    )
    assert even.weighting == uneven.weighting == "precision"
    share = errors**-2 / np.sum(errors**-2)
    assert even.se == pytest.approx(np.linalg.norm(share * errors))
    beyond = np.repeat([0.05, 0.6], 50) ** 2 - errors**2
    assert uneven.se == pytest.approx(np.sqrt(even.se**2 + (share - 0.01) ** 2 @ beyond), rel=1e-3)


def test_the_choice_cannot_favour_a_finding():
    for seed in range(4):
        values, errors = summaries.spanning(np.random.default_rng(seed), 12, 3, 1).summaries
        first, second = (orthofuse.fuse(values + shift, errors).headline.iloc[0] for shift in (0, 7))
        assert first.weighting == second.weighting and second.se == pytest.approx(first.se, rel=1e-5)


def test_a_headline_that_rests_on_one_site_says_so():
    assert "One task holds 100% of the weight" in orthofuse.fuse([0, 4, -7, 9, 5, -3, 8], [0.2] + [10] * 6).notes[0]


@pytest.mark.parametrize("weighting", ["tasks", "rows", "random effects"])
def test_the_weighting_that_is_asked_for_leads_everywhere(here, weighting):
    study().iloc[150:].to_csv("sites.csv", index=False)
    roles = "--task site --outcome y --treatment t --covariates none --out out"
    assert main(["fit", "sites.csv", *roles.split(), "--weighting", weighting]) == 0
    result, metrics = orthofuse.load("out"), json.loads(Path("out/metrics.json").read_text())
    assert result.headline.values.tolist() == result.overall.query("weighting == @weighting").values.tolist()
    assert metrics["headline"] == result.headline.estimate[0]


def test_a_weighting_that_cannot_be_had_is_refused():
    with pytest.raises(orthofuse.SettingsError, match="'tasks', 'random effects', 'precision' here, not 'rows'"):
        orthofuse.fuse([0, 1], [1, 1], weighting="rows")


def test_few_randomised_groups_get_the_width_of_an_analysis_of_variance():
    found = beside_the_textbook("From rows", "three classes an arm", 3)
    assert found["margin"] == pytest.approx(found["its margin"], rel=0.06)


@pytest.mark.parametrize(("span", "most"), [(10, 1.1), (100, 1.3)])
def test_noisy_sites_are_shrunk_as_well_as_by_the_blup(span, most):
    found = beside_the_textbook("From summaries", f"errors from 1 to {span}, spread of 1; 30 tasks", 12)
    assert np.sqrt(found["tasks"] / found["its tasks"]) < most


@pytest.mark.parametrize("n", [6, 12])
def test_the_headlines_error_allows_for_sites_that_were_quiet_by_chance(n):
    """Without Meier's factor the variance is about three quarters of the true one."""
    said, true = [], []
    for rng in map(np.random.default_rng, range(30)):
        (t, noise), scale = rng.normal(size=(2, 60, n)), rng.lognormal(0, 0.7, (60, 1))
        columns = {"t": t.ravel(), "y": (scale * noise).ravel()}
        result = rows.trial(np.arange(60 * n) // n, np.zeros(60), columns).analyse()
        term = result.details.estimates.terms()[0]
        mean = meta_regression(term, np.ones((60, 1)))
        share = shares(term, "precision", mean.between, None)
        said.append(averages(term, mean, None)["precision"].se ** 2 - mean.between * 60 * share.var())
        true.append(share**2 @ (scale[:, 0] ** 2 / (n * t.var(1))))
    assert np.mean(said) == pytest.approx(np.mean(true), rel=0.12)


def test_the_rival_for_unequal_noise_is_welchs_test():
    means, variances, n = np.array([0.1, 1.2, -0.4, 2.0]), np.array([1, 4, 0.5, 9]), np.array([6, 12, 9, 20])
    welch = anova_generic(means, variances, n, use_var="unequal")
    assert np.exp(rivals._alike(means, variances / n, n - 1)) == pytest.approx(welch.pvalue)


@pytest.mark.parametrize(("factor", "false"), [(1, 0.05), (5, 0.25)])
def test_a_rival_gains_no_power_by_rejecting_too_often(factor, false):
    null = pd.Series(np.arange(0.5, 1000) / 1000)
    found = beside.valid_power(np.log(null / 10 / factor), np.log(null / factor), 0.08)
    assert found == pytest.approx((0.5, false), abs=0.01)


def test_with_unequal_targeting_the_headline_follows_the_efficient_score():
    for seed in range(3):
        frame = (trial := rows.targeted(np.random.default_rng(seed), "ate")).frame
        x, t, y = frame.x, frame.t, frame.y
        chance = np.where(x == frame.task % 2 * 2 - 1, 0.9, 0.5)
        score = 1 + x + (t / chance - (1 - t) / (1 - chance)) * (y - x - (1 + x) * t)
        ours = trial.analyse().headline.iloc[0]
        assert ours.estimate == pytest.approx(score.mean(), abs=score.sem() / 2)
        assert ours.se == pytest.approx(score.sem(), rel=0.1)


def test_one_lucky_sweep_does_not_carry_the_noisy_sites_away():
    """Untruncated, a sweep with a chance trend has most of the weight here, and takes the noisiest site to -89."""
    name = "errors from 1 to 100, spread of 0; 30 tasks"
    trial = GROUPS["From summaries"][name].draw(generator(2091, name, 26))
    assert trial.analyse().tasks.robust_estimate.abs().max() < 5  # every effect is zero


def test_a_slight_chance_that_a_noisy_site_is_far_away_does_not_move_it():
    errors = np.geomspace(1, 100, 30)
    tasks = orthofuse.fuse(errors * np.append(np.resize([1.2, -1.2], 29), 2.5), errors).tasks
    assert abs(tasks.robust_estimate.iloc[-1]) < 2  # its own estimate is 250, and its BLUP under 1


@pytest.mark.parametrize(("last", "moved"), [([2, -2, 1.5, -2.5, -2], False), ([2.6, -2.3, 1.5, -3.3, -2.2], True)])
def test_the_noisiest_sites_leave_the_rest_only_on_strong_evidence(last, moved):
    errors = np.geomspace(1, 100, 30)
    tasks = orthofuse.fuse(errors * np.append(np.resize([0.9, -0.9], 25), last), errors).tasks
    assert (tasks.robust_estimate.abs().max() > 10) == moved  # the last five's own estimates are beyond 100
    assert tasks.robust_estimate.between(tasks.robust_low, tasks.robust_high).all()


def test_errors_that_follow_rare_events_do_not_move_every_site():
    result = rows.events(np.random.default_rng(0), m=400).analyse()
    plain = result.overall.iloc[0]
    assert abs(result.tasks.robust_estimate.mean() - plain.estimate) < plain.se / 2


def test_skewed_outcomes_cost_no_degrees_of_freedom():
    own = rows.spending(np.random.default_rng(0), scales=1, model="plm").analyse().details.estimates
    assert (own.df >= own.sandwich_df[:, 0]).all()
