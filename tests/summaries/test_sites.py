"""Whole tasks are treated, and untreated ones are everyone's controls."""

import cvxpy
import numpy as np
import pandas as pd
import pytest
from support import REAL_DATA, flags

import orthofuse
from benchmarks.calibration import laws
from orthofuse import DataError, DiD, SettingsError
from orthofuse.cli import main
from orthofuse.nuisance.synthetic import synthetic_weights
from orthofuse.summaries.sites import _fits_poorly

pytestmark = pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")


def panel(seed=0, sites=30, starts=(6, 6, 8, 9), periods=12, effect=2.0):
    """Synthetic. The first sites adopt in these years, counted from 2000."""
    rng, (site, period) = np.random.default_rng(seed), np.indices((sites, periods)).reshape(2, -1)
    start = np.append(starts, np.full(sites - len(starts), np.nan))[site]
    frame = pd.DataFrame({"site": site, "year": 2000 + period, "first": 2000 + start, "t": 1 * (period >= start)})
    return frame.assign(y=site + period**2 / 9 + effect * frame.t + rng.normal(size=len(frame)) / 4)


def fit(frame, covariates=(), treatment="t", given=None, **options):
    model = DiD(unit="site", time="year", **options)
    return orthofuse.fit(frame, "site", "y", treatment, covariates, model=model, executor=1, **given or {})


def by_hand(frame, early=0, not_yet=False):
    y, t = (frame.pivot(index="site", columns="year", values=name) for name in ("y", "t"))
    found = {}
    for site in y.index[t.any(axis=1)]:
        first = t.loc[site].idxmax() - early
        change = y.sub(y[first - 1], axis=0).loc[:, first:]
        controls = t.loc[:, first:] == 0 if not_yet else ~t.any(axis=1)
        found[site] = (change.loc[site] - change[controls].mean()).mean()
    return pd.Series(found)


@pytest.mark.realdata
@pytest.mark.parametrize(("early", "average"), [(0, 0.0194), (1, 0.1104)])
def test_the_castle_laws_give_callaway_and_santannas_averages(early, average):
    frame = pd.read_csv(REAL_DATA / "castle.csv").rename(columns={"sid": "site", "l_homicide": "y", "post": "t"})
    result = fit(frame, anticipation=early)
    assert result.overall.set_index("weighting").estimate["rows"] == pytest.approx(average, abs=5e-5)
    np.testing.assert_allclose(result.tasks.own_estimate, by_hand(frame, early)[result.tasks.task])
    whole = orthofuse.fit(frame, None, "y", "t", [], model=DiD(unit="site", time="year", anticipation=early))
    assert len(result.tasks) == 21 and whole.headline.estimate[0] == pytest.approx(average, abs=5e-5)


@pytest.mark.realdata
@pytest.mark.parametrize(("method", "effect", "poor"), [("plain", -27.35, True), ("synthetic", -15.60, False)])
def test_proposition_99(method, effect, poor):
    frame = pd.read_csv(REAL_DATA / "california_prop99.csv", sep=";").set_axis(["site", "year", "y", "t"], axis=1)
    result = fit(frame, method=method)
    assert result.headline.estimate[0] == pytest.approx(effect, abs=0.01)
    assert ("fit before treatment is poor in task California" in " ".join(result.notes)) == poor
    if not poor:
        assert result.donors.donor[:3].tolist() == ["Nevada", "New Hampshire", "Connecticut"]


@pytest.mark.parametrize("not_yet", [False, True])
def test_estimates_and_paths_are_those_by_hand(not_yet):
    result = fit(frame := panel(), comparison="not-yet" if not_yet else "never")
    np.testing.assert_allclose(result.tasks.own_estimate, by_hand(frame, not_yet=not_yet))
    after = result.paths[result.paths.periods_since >= 0]
    np.testing.assert_allclose(
        (after.observed - after.counterfactual).groupby(after.task).mean(), result.tasks.own_estimate
    )
    assert (
        -1 not in result.events.periods_since.tolist() and result.events.estimate.round().tolist() == [0] * 8 + [2] * 6
    )


def test_sites_covary_through_their_controls():
    """With independent noise of 1/4 and c controls, a site's variance is v (1 + 1/c), and the mean's v (1/m + 1/c)."""
    found = [fit(panel(seed, 50, [6] * 40)) for seed in range(30)]
    v = (1 / 6 + 1 / 6) / 16
    assert np.mean([result.tasks.own_se**2 for result in found]) == pytest.approx(v * (1 + 1 / 10), rel=0.25)
    assert np.mean([result.overall.se[0] ** 2 for result in found]) == pytest.approx(v * (1 / 40 + 1 / 10), rel=0.25)


def test_small_sites_get_larger_errors():
    trial = laws.laws(np.random.default_rng(1), 20, "markets")
    tasks, size = trial.analyse().tasks, trial.frame.groupby("task")["size"].first()
    assert np.corrcoef(np.log(tasks.own_se), np.log(size[tasks.task]))[0, 1] < -0.7


def test_the_synthetic_weights_are_those_of_a_conic_solver():
    rng, before = np.random.default_rng(0), np.arange(14) < 10
    y = rng.normal(size=(25, 2)) @ rng.normal(size=(2, 14)).cumsum(1) + rng.normal(size=(25, 14)) / 3
    (units, periods), noise = synthetic_weights(y[0], y[1:], before, ~before), np.diff(y[1:, :10]).std(ddof=1)
    problems = (units, y[1:, :10].T, y[0, :10], 2 * 10 * noise**2), (periods, y[1:, :10], y[1:, 10:].mean(1), 0)
    for found, matrix, target, penalty in problems:
        w, level = cvxpy.Variable(len(found), nonneg=True), cvxpy.Variable()
        loss = cvxpy.sum_squares(level + matrix @ w - target) + penalty * cvxpy.sum_squares(w)
        cvxpy.Problem(cvxpy.Minimize(loss), [cvxpy.sum(w) == 1]).solve()
        np.testing.assert_allclose(found, w.value, atol=1e-4)


def test_the_synthetic_method_follows_trends_that_mislead_the_plain_one():
    frame = panel(sites=40, starts=[14] * 3, periods=20)
    slope = np.append([0.2] * 3, np.linspace(-0.4, 0.4, 37))[frame.site]
    plain, synthetic = (
        fit(frame.assign(y=frame.y + slope * (frame.year - 2000)), method=m) for m in ("plain", "synthetic")
    )
    assert plain.headline.estimate[0] > 3.5 and synthetic.headline.estimate[0] == pytest.approx(2, abs=0.3)
    assert "fit before treatment is poor" in plain.notes[-1] and len(synthetic.notes) == 1
    np.testing.assert_allclose(synthetic.donors.groupby("task").weight.sum(), 1)


@pytest.mark.parametrize("periods", [6, 10, 30])
def test_a_gap_that_drifts_is_a_poor_fit_and_noise_seldom_is(periods):
    noise = np.random.default_rng(0).normal(size=(1000, periods))
    assert np.mean([_fits_poorly(gap, 1) for gap in noise]) <= 0.01
    assert all(_fits_poorly(gap + 20 * np.arange(periods), 1) for gap in noise)


def test_covariates_that_change_and_that_do_not_are_adjusted_for():
    frame, rng = panel(), np.random.default_rng(1)
    frame = frame.assign(x=rng.normal(size=len(frame)) + frame.t, south=np.where(frame.site < 12, "yes", "no"))
    frame["y"] += 3 * frame.x + (frame.south == "yes") * (frame.year - 2000)
    assert fit(frame).overall.estimate[0] > 5
    adjusted = fit(frame, ["x", "south", "year"])
    assert adjusted.overall.estimate[0] == pytest.approx(2, abs=0.4) and adjusted.overall.se[0] < 0.25


@pytest.mark.parametrize(
    "written",
    [
        lambda year: year,
        lambda year: pd.to_datetime(year, format="%Y"),
        lambda year: "wave " + year.astype("Int64").astype("str"),
    ],
)
def test_a_column_of_dates_stands_for_the_treatment(written):
    frame = panel()
    dated = frame.assign(year=written(frame.year), first=written(frame["first"].astype("Int64")), ever=frame.site < 4)
    for treatment in (None, "ever"):
        np.testing.assert_allclose(fit(dated, treatment=treatment, adopted="first").tasks.own_estimate, by_hand(frame))


def test_the_order_of_rows_and_the_units_change_nothing():
    first, other = fit(panel(), method="synthetic"), fit(panel()[::-1].eval("y = 1e6 * y"), method="synthetic")
    columns = ["own_estimate", "own_se", "robust_low"]
    np.testing.assert_allclose(other.tasks[columns] / 1e6, first.tasks[columns], rtol=1e-5)


def test_people_within_sites_are_averaged():
    frame = panel()
    people = pd.concat([frame.assign(y=frame.y + step) for step in (-1, 1)])
    np.testing.assert_allclose(fit(people, sample="cross-sections").tasks.own_estimate, by_hand(frame))


def test_every_row_is_accounted_for():
    frame = panel(sites=10, starts=(0, 4, 4, 6, 9, 9, 9)).query("not (site == 9 and year == 2003)")
    result = fit(frame)
    assert result.left_out.task.tolist() == [0, 9] and result.tasks.task.tolist() == [1, 2, 3]
    assert "5 untreated tasks, with 45 rows" in result.notes[0] and "from 2009 on are left out" in result.notes[1]
    assert result.tasks.n.sum() + result.left_out.n.sum() + sum(result.dropped.values()) + 45 == len(frame)
    with pytest.raises(DataError, match="0 .it is already treated"):
        fit(frame, given={"strict": True})


@pytest.mark.parametrize(
    ("frame", "options", "error", "message"),
    [
        (panel().eval("t = t * (year < 2010)"), {}, DataError, "switches off in task 0, 1, 2, 3, first in 2010"),
        (pd.concat([panel()] * 2), {}, DataError, "Task 0 has two rows"),
        (panel(sites=4, starts=[3]), {}, DataError, "need 5 of them"),
        (panel().eval("y = t + year"), {}, DataError, "show no noise"),
        (panel(starts=[2]), {"method": "synthetic"}, DataError, "under 3 periods before"),
        (panel().assign(first="soon"), {"adopted": "first"}, DataError, "soon, which is no period of 'year'"),
        (panel(), {"given": {"groups": "year > 2004"}}, SettingsError, "Leave groups out"),
        (panel(), {"method": "synthetic", "comparison": "not-yet"}, SettingsError, "Leave base and comparison out"),
        (panel(), {"anticipation": -1}, SettingsError, "whole number"),
    ],
)
def test_what_cannot_work_is_refused_by_name(frame, options, error, message):
    with pytest.raises(error, match=message):
        fit(frame, **options)


def test_another_model_is_pointed_here():
    pointer = r"use DiD\(unit='site', time='year'\)"
    with pytest.warns(orthofuse.OrthofuseWarning, match=pointer):
        orthofuse.fit(panel(), "site", "y", "t", [])
    counties = pd.concat([panel().assign(county=k) for k in range(3)])
    with pytest.raises(DataError, match=pointer):
        orthofuse.fit(counties, "site", "y", "t", [], model=DiD(unit="county", time="year"))
    with pytest.raises(SettingsError, match="Give the task's column as unit"):
        orthofuse.fit(counties, "site", "y", "t", [], model=DiD(unit="county", time="year", method="synthetic"))


@pytest.mark.scenario
def test_the_command_checks_and_reports_as_the_library_does(here):
    panel().drop(columns="t").to_csv("laws.csv", index=False)
    roles = [
        "--task",
        "site",
        "--outcome",
        "y",
        "--covariates",
        "none",
        "--model",
        "did",
        "--unit",
        "site",
        "--time",
        "year",
        "--adopted",
        "first",
    ]
    more = ["--method=synthetic", "--anticipation=1", "--replicates=6", *flags({"compute.workers": 1})]
    assert main(["check", "laws.csv", *roles, *more, "--out=out"]) == 0
    result, page = orthofuse.load("out"), (here / "out/report.html").read_text()
    np.testing.assert_allclose(
        result.tasks.robust_low, fit(panel(), method="synthetic", anticipation=1).tasks.robust_low
    )
    assert result.check.test.nunique() == 3 and len(pd.read_csv("out/paths.csv")) == 48
    assert all(f'id="{name}"' in page for name in ("paths", "donors", "events")) and "4 treated sites" in page
