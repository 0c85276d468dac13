"""Fixed effects, two-way groups and series, against statsmodels and planted truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.ensemble import RandomForestRegressor
from support import REAL_DATA, TABLE, job, run_to

import orthofuse
from benchmarks.calibration import panels
from orthofuse.cli import main
from orthofuse.inference.estimates import Estimates
from orthofuse.inference.joint import joint_noise
from orthofuse.inference.verdict import heterogeneity
from orthofuse.summaries.sandwich import Influences

pytestmark = pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")
POOLED = orthofuse.Fusion("fixed", penalty=np.inf, scale="sum")


def firms(periods=15, count=30, sites=1):
    """Firm and year effects drive both t and y. The effect is 1."""
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(sites * count * periods), periods)
    level = rng.normal(size=firm.max() + 1)[firm] + (periods > 12) * rng.normal(size=periods)[year]
    x, v, e = rng.normal(size=(3, len(firm)))
    frame = pd.DataFrame({"site": firm // count, "firm": firm, "year": year, "x": x + level, "t": level + v})
    frame = frame.assign(y=frame.t + 2 * level + e * (1 + v**2), w=rng.lognormal(0, 0.5, len(firm)))
    return frame.astype({"firm": "category", "year": "category"})


def fit(frame, covariates, **options):
    return orthofuse.fit(frame, "site", "y", "t", covariates, executor=1, **options)


@pytest.mark.parametrize("learner", [None, "linear"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(("periods", "effects"), [(2, ["firm"]), (5, ["firm"]), (15, ["firm", "year"])])
def test_fixed_effects_match_least_squares_with_a_flag_for_each_level(periods, effects, weights, learner):
    frame = firms(periods)
    if periods > 2:
        frame = frame.drop(index=frame.index[::7])
    theirs = smf.wls(f"y ~ t + {' + '.join(effects)}", frame, weights=frame.w if weights else 1.0).fit()
    ours = fit(frame, effects, weights=weights, learner=learner).tasks
    assert ours.own_estimate.item() == pytest.approx(theirs.params["t"], rel=1e-8)
    weight, flags = theirs.model.weights * np.ones(len(frame)), pd.get_dummies(frame[effects]).to_numpy(float)
    left = np.eye(len(frame)) - flags @ np.linalg.pinv(flags.T * weight @ flags) @ flags.T * weight
    t = left @ frame.t.to_numpy()
    squares, information = (weight * t) ** 2, weight @ t**2
    # The true variance over the sandwich's expectation, if the noise is even. The default fit has HC2 for the rest.
    factor, leverage = squares.sum() / (squares @ (left**2).sum(1)), np.zeros(len(t))
    if not learner:
        factor *= squares @ ((np.eye(len(t)) - weight / weight.sum()) ** 2).sum(1) / squares.sum()
        leverage = weight / weight.sum() + factor * weight * t**2 / information
    expected = np.sqrt(factor * squares @ (theirs.resid**2 / (1 - leverage))) / information
    assert ours.own_se.item() == pytest.approx(expected, rel=1e-8 if len(effects) == 1 else 0.01)
    if not weights:
        textbook = theirs.HC1_se["t"] * (1 + 1 / theirs.df_resid) ** -0.5 if learner else theirs.HC2_se["t"]
        assert ours.own_se.item() == pytest.approx(textbook, rel=1e-8 if periods == 2 else 0.02)


@pytest.mark.parametrize("sizes", [[2], [2, 2, 2, 2, 20]], ids=["pairs", "unequal levels"])
def test_errors_beside_fixed_effects_are_neither_wide_nor_narrow_with_unequal_weights(sizes):
    rng = np.random.default_rng(0)
    firm = np.repeat(np.arange(12_000 // sum(sizes) * len(sizes)), np.resize(sizes, 12_000 // sum(sizes) * len(sizes)))
    t, y, w = rng.normal(size=(3, len(firm)))
    frame = pd.DataFrame({"site": firm // 100, "firm": pd.Categorical(firm), "t": t, "y": y, "w": np.exp(w)})
    pull = frame.w * (frame.t - (frame.w * t).groupby(firm).transform("sum") / frame.w.groupby(firm).transform("sum"))
    true = (pull**2).groupby(frame.site).sum() / (pull * t).groupby(frame.site).sum() ** 2
    ours = fit(frame, ["firm"], weights="w").tasks.set_index("task").own_se ** 2
    assert (ours / true).mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("groups", ["firm", ["firm", "year"]])
def test_clustered_errors_match_statsmodels_in_one_way_and_two(groups):
    frame = firms(sites=3)
    frame["y"] += frame.t * frame.year.cat.codes % 3
    result = fit(frame, ["firm"], groups=groups, learner="linear", fusion=POOLED)
    found = [result.clusters.loc[0, ["estimate", "se"]], result.tasks.loc[0, ["own_estimate", "own_se"]]]
    for rows, ours in zip((frame, frame[frame.site == 0]), found, strict=True):
        rows = rows.astype({"firm": int, "year": int})
        clustering = {"groups": rows[groups].to_numpy(), "use_correction": False}
        theirs = smf.ols("y ~ t + C(firm)", rows).fit(cov_type="cluster", cov_kwds=clustering)
        assert ours.tolist() == pytest.approx([theirs.params["t"], theirs.bse["t"]], rel=1e-8)


@pytest.mark.parametrize("groups", [None, "firm"])
@pytest.mark.parametrize("periods", [2, 3])
def test_small_units_are_absorbed_beside_a_curved_confounder(periods, groups):
    frame = firms(periods, count=150, sites=4)
    frame = frame.assign(t=frame.t + np.sin(frame.x), y=frame.y + 4 * np.sin(frame.x))
    result = fit(frame, ["firm", "x"], groups=groups, fusion=POOLED)
    assert abs(result.clusters.estimate.item() - 1) < 2.5 * result.clusters.se.item() < 0.4
    assert "Absorbed as fixed effects within each task: firm." in result.notes


@pytest.mark.parametrize("model", ["plm", "ate"])
@pytest.mark.parametrize(
    "design",
    [
        {"m": 200, "levels": 3, "n": 4},
        {"m": 40, "levels": 10, "n": 10},
        {"m": 400, "levels": 3, "n": 4, "names": 3},
        {"m": 400, "levels": 4, "n": 4, "pool": 300},
        {"m": 2500, "levels": 4, "n": 1, "pool": 200},
        {"m": 60, "levels": 8, "n": 4, "curved": True},
        {"m": 100, "levels": 15, "n": 2},
    ],
    ids=str,
)
def test_a_category_that_other_tasks_cannot_teach_is_adjusted_for(model, design):
    result = panels.classes(np.random.default_rng(0), model, **design).analyse()
    overall = result.overall.set_index("weighting").loc["random effects"]
    assert abs(overall.estimate - 0.5) < 3 * overall.se < 0.25
    assert not any("partly" in note or "some bias" in note for note in result.notes)


@pytest.mark.parametrize("model", ["plm", "ate"])
def test_a_level_of_two_treated_or_untreated_groups_gives_the_paired_tests_error(model):
    rng, village = np.random.default_rng(0), np.arange(200) // 5
    frame = pd.DataFrame({"site": 0, "village": village, "pair": pd.Categorical(village // 2), "t": village % 2})
    frame["y"] = rng.normal(size=40)[village] + rng.normal(size=200)
    gaps = frame.groupby(["pair", "t"]).y.mean().unstack().diff(axis=1)[1]
    own = fit(frame, ["pair"], groups="village", model=model).tasks
    assert [own.own_estimate.item(), own.own_se.item()] == pytest.approx([gaps.mean(), gaps.sem()])


def test_arms_of_equal_chance_beside_two_fixed_effects_have_the_error_of_least_squares():
    rng, worker = np.random.default_rng(0), np.arange(800) // 4
    firm = rng.integers(40, size=800)
    frame = pd.DataFrame({"site": 0, "worker": pd.Categorical(worker), "firm": pd.Categorical(firm)})
    frame = frame.assign(t=1 * (2 * rng.normal(size=40)[firm] + rng.normal(size=800) > 0), y=rng.normal(size=800))
    frame = frame[frame.groupby("worker").t.transform("sum") == 2]
    frame = frame.assign(worker=frame.worker.cat.remove_unused_categories())
    theirs, own = smf.ols("y ~ t + worker + firm", frame).fit(), fit(frame, ["worker", "firm"], model="ate").tasks
    assert own.own_estimate.item() == pytest.approx(theirs.params["t"])
    assert own.own_se.item() == pytest.approx(theirs.HC2_se["t"], rel=0.05)


def test_a_category_of_groups_that_means_the_same_everywhere_is_not_absorbed():
    rng, village = np.random.default_rng(0), np.arange(4800) // 10
    frame = pd.DataFrame({"site": village // 12, "village": village, "kind": np.array(list("abc"))[village % 3]})
    frame = frame.assign(t=rng.integers(2, size=480)[village], y=rng.normal(size=4800))
    assert not any("Absorbed" in note for note in fit(frame, ["kind"], groups="village", model="ate").notes)


def test_a_coarse_category_stays_in_the_mix_though_it_is_absorbed():
    frame = panels.classes(np.random.default_rng(0), "plm", m=200, levels=3, n=4, names=3).frame
    notes = orthofuse.fit(frame, "task", "y", "t", ["x", "class"], mix="common", executor=1).notes
    assert "Absorbed as fixed effects within each task: class." in notes
    assert "Each task's effect is for the mix of x, class in all the rows." in notes


def test_arms_beside_two_fixed_effects_are_balanced():
    trial = panels.classes(np.random.default_rng(0), "ate", m=40, levels=20, n=5)
    seat = trial.frame.task * 5 + trial.frame.index % 5
    result = replace(
        trial, frame=trial.frame.assign(seat=pd.Categorical(seat), y=trial.frame.y + np.sin(seat))
    ).analyse()
    assert "Absorbed as fixed effects within each task: class, seat." in result.notes
    assert abs(result.headline.estimate[0] - 0.5) < 3 * result.headline.se[0] < 0.15


def test_arms_are_compared_within_levels_and_levels_with_one_arm_are_counted():
    frame = firms(4, count=60).assign(t=lambda rows: 1 * (rows.t > 0))
    result = fit(frame, ["firm"], model="ate", learner="linear", classifier="linear")
    differences = frame.groupby(["firm", "t"]).y.mean().unstack().dropna().diff(axis=1)[1]
    assert result.diagnostics["fixed effects factor"].item() == pytest.approx(4 / 3)
    assert result.dropped == {"in a level of a fixed effect that lacks an arm": 240 - 4 * len(differences)}
    assert result.tasks.own_estimate.item() == pytest.approx(differences.mean(), abs=0.4 * result.tasks.own_se.item())


def test_the_year_of_a_state_panel_is_adjusted_for_through_the_other_states():
    result = panels.yearly(np.random.default_rng(0)).analyse()
    assert abs(result.clusters.estimate.item() - 1) < 2 * result.clusters.se.item() < 0.07
    assert any("through the other tasks: year" in note for note in result.notes)


@pytest.mark.parametrize("learner", [None, RandomForestRegressor(3)])
@pytest.mark.parametrize("count", [3, 30])
def test_a_category_that_determines_the_treatment_leaves_the_task_out(count, learner):
    frame = firms(10, count, sites=2)
    frame["t"] = frame.t.where(frame.site == 0, frame.groupby("firm").t.transform("mean"))
    left_out = fit(frame, ["firm", "x"], learner=learner).left_out
    assert left_out.values.tolist() == [[1, 10 * count, "the covariate 'firm' determines the treatment"]]


@pytest.mark.parametrize("options", [{"rho": 0.8}, {"shared": 0.7}, {"shared": 0.7, "uneven": True}], ids=str)
def test_series_are_covered_and_show_no_false_differences(options):
    results = [panels.series(np.random.default_rng(seed), **options).analyse() for seed in range(10)]
    tasks, clusters = (pd.concat([getattr(result, name) for result in results]) for name in ("tasks", "clusters"))
    assert ((tasks.robust_low < 0) & (tasks.robust_high > 0)).mean() > 0.88
    assert ((clusters.robust_low < 0) & (clusters.robust_high > 0)).mean() >= 0.8
    assert sum(result.heterogeneity["p_value"] < 0.05 for result in results) <= 2


def test_clusters_that_a_common_shock_would_hide_are_found():
    trial = panels.series(np.random.default_rng(0), shared=0.9, gap=0.5)
    assert trial.analyse().tasks.cluster.tolist() == trial.cluster.tolist()


def test_q_is_generalised_least_squares_under_the_joint_covariance():
    rng = np.random.default_rng(0)
    values, loadings, separate = rng.normal(size=(12, 2)), rng.normal(size=(12, 2, 3)), rng.uniform(1, 2, (12, 2))
    precision = np.linalg.inv(np.diag(separate.ravel()) + loadings.reshape(24, 3) @ loadings.reshape(24, 3).T)
    design = np.tile(np.eye(2), (12, 1))
    left = values.ravel() - design @ np.linalg.solve(
        design.T @ precision @ design, design.T @ precision @ values.ravel()
    )
    own = replace(Estimates.known(values, separate[:, :, None] * np.eye(2), np.ones(12)), loadings=loadings)
    assert heterogeneity(own).statistic == pytest.approx(left @ precision @ left)


@pytest.mark.parametrize(("m", "periods"), [(40, 400), (400, 200), (400, 400)])
def test_shared_shocks_are_recovered_and_none_is_invented(m, periods):
    rng = np.random.default_rng(0)
    loading, own = rng.uniform(0.5, 1.5, (m, 1)), rng.normal(size=(m, periods))

    def split(changes):
        owner, period = np.divmod(np.arange(changes.size), periods)
        parts = Influences(owner, 2 * period, changes.reshape(-1, 1) / periods**0.5, np.zeros((m, 1, 1)))
        return joint_noise(parts, (changes**2).mean(1)[:, None, None])[0]

    noise = split(loading * rng.normal(size=periods) + own)
    assert noise.loadings.shape[2] == 1 and noise.separate.mean() == pytest.approx(1, abs=0.08)
    assert abs(np.corrcoef(noise.loadings.ravel(), loading.ravel())[0, 1]) > 0.95
    assert (split(own).loadings ** 2).sum() < 0.1 * m


@pytest.mark.parametrize("column", ["week", "sold on"])
def test_an_unused_period_with_shared_shocks_is_warned_of(column):
    for shared, warned in ((0.7, True), (0, False)):
        frame = panels.series(np.random.default_rng(0), shared=shared).frame.rename(columns={"task": "site"})
        if column != "week":
            frame[column] = (pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * frame.pop("week"), "D")).astype(str)
            frame.loc[frame.index[:120], column] = None
        assert any(f"time='{column}'" in note for note in fit(frame, []).notes) == warned


@pytest.mark.scenario
def test_the_stages_take_a_time_and_two_groups_as_the_library_does(here):
    frame = firms(sites=3).astype({"year": int, "firm": int}).assign(**{"firm, id": lambda rows: rows.firm})
    frame.to_csv("study.csv", index=False)
    for changes, options in [
        ({"study.time": "year"}, {"time": "year"}),
        ({"study.groups": "firm,year"}, {"groups": ["firm", "year"]}),
        ({"study.groups": "firm, id", "study.time": "year"}, {"groups": "firm", "time": "year"}),
        ({}, {}),
    ]:
        run = job(TABLE | changes, study__covariates=["x"])
        run_to(run)
        staged, library = orthofuse.load("reports"), fit(frame, ["x"], **options)
        pd.testing.assert_frame_equal(staged.tasks.iloc[:, 2:], library.tasks.iloc[:, 2:])
        assert staged.notes == library.notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": ["firm", "year"], "time": "x"}, "two different columns at most"),
        ({"groups": "year", "time": "year"}, "two different columns at most"),
        ({"time": "t"}, "cannot be the task, the outcome or a treatment"),
        ({"time": "year"}, "too few periods for a series: 3.*give the unit as groups"),
    ],
)
def test_mistakes_with_time_and_groups_are_named(options, message):
    with pytest.raises(orthofuse.OrthofuseError, match=message):
        fit(firms(3), [], **options)


@pytest.mark.realdata
@pytest.mark.scenario
def test_the_orange_juice_stores_share_their_weeks(here):
    prices = ",".join(f"log(price{k})" for k in range(2, 12))
    roles = f"--task store --outcome logmove --treatment log(price1) --covariates deal,feat,{prices} --time week"
    source = str(REAL_DATA / "orange_juice.parquet")
    pooled = ["--set=fuse.rule=fixed", "--set=fuse.penalty=1e9"]
    assert main(["fit", source, *roles.split(), "--filter", "brand == 1", *pooled, "--out", "out"]) == 0
    stores = orthofuse.load("out").clusters.iloc[0]
    assert stores.robust_estimate == pytest.approx(-2.84, abs=0.15)
    # The reference is a plain sandwich, as `se` is here. The average's error also allows for few weeks.
    assert stores.se == pytest.approx(0.22, abs=0.02) and 0.22 < orthofuse.load("out").overall.se[0] < 0.28
    assert orthofuse.load("out").least_squares.se[0] == pytest.approx(0.22, abs=0.04)


def test_a_year_learnt_from_few_states_is_said_to_be_only_partly_adjusted_for():
    frame = panels.yearly(np.random.default_rng(0)).frame.rename(columns={"task": "site"})
    for states, warned in ((5, True), (50, False)):
        lists = {state: ["year"] for state in range(states)}
        assert ("only partly adjusted" in " ".join(fit(frame.head(30 * states), lists).notes)) == warned
