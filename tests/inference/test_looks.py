"""Confidence sequences, and a study's looks as its table grows."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from support import TABLE, job, run_to, study

import orthofuse
from benchmarks import looks as benchmark
from orthofuse.inference.estimates import Estimates
from orthofuse.inference.looks import boundary, sequence_margin, sides_apart, with_look
from orthofuse.pipeline import history
from orthofuse.pipeline.analysis import analysis_run


def test_the_boundary_is_robbins_and_siegmunds_and_holds_over_a_year_of_looks():
    a = np.sqrt(boundary(0.05, np.ones(1)))
    assert 2 * (norm.sf(a) + a * norm.pdf(a)) == pytest.approx(0.05)
    weeks = np.arange(1, 53)
    means = np.random.default_rng(0).normal(size=(20_000, 52)).cumsum(1) / weeks
    margin = sequence_margin(weeks**-0.5, np.full(52, np.inf), weeks, 0.05)
    assert 0.01 < (np.abs(means) > margin).any(1).mean() < 0.05 < 0.25 < (means**2 > 3.84 / weeks).any(1).mean()


def test_the_rule_for_tasks_allows_for_their_number():
    def flagged(m):
        values = np.r_[4.6, np.zeros(m - 1)][:, None]
        (term,) = Estimates.known(values, np.ones((m, 1, 1)), np.ones(m)).terms()
        return sides_apart(term, np.ones(m), 0.01).tolist()

    assert flagged(20) == [1] + [0] * 19 and not any(flagged(2000))


def summaries(estimates, se, data):
    result = orthofuse.fuse(estimates, np.full(len(estimates), se))
    result.settings["data hash"] = data
    return result


def test_an_effect_that_moves_is_found_once_and_a_repeated_look_is_replaced():
    looks = None
    for k, (mean, se) in enumerate([(1, 0.1), (1, 0.09), (2, 0.08), (2, 0.07)]):
        looks = with_look(looks, summaries(np.full(5, mean), se, k), f"week {k}")
    assert [(found.kind, found.side, found.which) for found in looks.findings()] == [
        ("effect", 1, None),
        ("moved", 1, 3),
    ]
    again = with_look(looks, summaries(np.full(6, 2), 0.07, 3), "later")
    assert again.headline["time"].tolist() == [f"week {k}" for k in range(4)]


def test_the_benchmarks_short_cut_gives_fits_headline():
    frame = benchmark.DESIGNS[0].draw(np.random.default_rng(0)).query("week < 4").drop(columns="week")
    expected, found = orthofuse.fit(frame, "site", "y", "t", [], model="ate").headline, benchmark._result(frame, 0)
    np.testing.assert_allclose(found.headline[["estimate", "ci_low"]], expected[["estimate", "ci_low"]])


def test_a_growing_table_gets_a_sequence_and_each_finding_is_news_once(here):
    rows = study([0.1] * 7 + [0.9], n=600).sample(frac=1, random_state=0)

    def look(count, **more):
        rows[:count].to_csv("study.csv", index=False)
        run_to(run := job(TABLE, nuisance__learner="linear", **more))
        return orthofuse.load("reports"), analysis_run(run).tags

    first, tags = look(120)
    assert first.looks is None and "looks" not in tags and "growing" not in first.summary()
    second, tags = look(4800)
    assert second.looks["size"].tolist() == [120, 4800] and tags["looks"] == "2"
    ordinary = pd.concat([first.headline, second.headline])[["estimate", "ci_low", "ci_high"]]
    np.testing.assert_allclose(second.looks[ordinary.columns], ordinary)
    assert (second.looks["sequence_low"] < second.looks["ci_low"]).all()
    assert "now clearly above zero" in tags["news"] and "Now clearly above the other sites: s7." in tags["news"]
    page, metrics = (here / "reports/report.html").read_text(), json.loads((here / "reports/metrics.json").read_text())
    assert 'id="looks"' in page and "This is look 2" in page and "other sites: s7" in page
    assert metrics["sequence_low"] == second.looks["sequence_low"].iloc[-1]

    again, tags = look(4800, seed=1)
    assert (tags["looks"], tags["news"]) == ("2", "") and again.looks["time"].equals(second.looks["time"])
    for key, value in (("study.outcome", "x2"), ("data.filter", "x1 > 0")):
        other = orthofuse.load("reports")
        other.settings[key] = value
        assert history.with_looks(here / "reports", other)[0] is other
    elsewhere = replace(again, tasks=again.tasks.assign(task=again.tasks["task"] + " abroad"))
    assert history.with_looks(here / "reports", elsewhere)[0] is elsewhere
