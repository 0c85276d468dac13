"""A few seeded replicates for each cause of a wrong interval. The benchmark runs the same designs at length."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import stdtrit
from scipy.stats import norm
from support import REAL_DATA, X, study

import orthofuse
from benchmarks.calibration import real, rows, summaries
from orthofuse.inference.estimates import Estimates
from orthofuse.inference.joint import joint_noise
from orthofuse.inference.moderation import _pooled_box
from orthofuse.inference.robust import robust
from orthofuse.inference.verdict import heterogeneity
from orthofuse.runner import on, summarised
from orthofuse.specification import specify
from orthofuse.study.reading import read_study
from orthofuse.summaries.sandwich import Influences

pytestmark = pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")


def runs(draw, count, **options):
    trials = [draw(np.random.default_rng(seed), **options) for seed in range(count)]
    return [(trial.analyse(), trial.truth) for trial in trials]


def shrunk(values, df):
    """The robust intervals of estimates whose variances of 1 have these degrees of freedom."""
    ones, label = np.ones(len(values)), np.zeros(len(values), int)
    own = replace(Estimates.known(values, ones[:, None, None], ones), df=df * ones)
    return robust(own, label, np.zeros((1, 1)), label, 0.95).tasks


def pooled_z(found):
    return np.array([((result.tasks.estimate - truth.ravel()) / result.tasks.se).mean() for result, truth in found])


def covered(table, truth):
    return ((table.robust_low <= truth) & (truth <= table.robust_high)).to_numpy()


def rejections(found):
    return sum(result.heterogeneity["p_value"] < 0.05 for result, _ in found)


@pytest.mark.parametrize("model", ["ate", "plm"])
def test_rare_events_show_no_effect_where_there_is_none(model):
    found = runs(rows.events, 6, model=model)
    assert abs(pooled_z(found).mean()) < 1 and rejections(found) == 0
    assert np.mean([covered(result.clusters, 0).all() for result, _ in found]) > 0.8


def test_the_pool_of_equal_designs_is_the_plain_difference_even_with_sites_that_have_no_event():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"site": np.arange(4000) // 100, "t": np.arange(4000) % 2})
    frame["y"] = 1 * (rng.random(4000) < np.where(frame.t, 0.02, 0.005))
    result = orthofuse.fit(frame, "site", "y", "t", [], model="ate")
    quiet = result.tasks[frame.groupby("site").y.sum().to_numpy() == 0]
    assert len(quiet) > 5 and (quiet.own_se == 0).all() and (quiet.robust_high > 0.015).all()
    assert result.clusters.estimate.item() == pytest.approx(frame.groupby("t").y.mean().diff()[1])


def test_a_constant_outcome_that_is_not_the_usual_one_is_still_left_out():
    frame = study()
    result = orthofuse.fit(frame.assign(y=frame.y.where(frame.site != "s0", 0)), "site", "y", "t", X)
    assert result.left_out.values.tolist() == [["s0", 200, "the outcome is constant"]]


def test_skewed_outcomes_leave_vector_effects_unbiased():
    assert abs(pooled_z(runs(rows.spending, 4, arms=3)).mean()) < 1


@pytest.mark.parametrize("model", ["plm", "ate"])
def test_few_groups_neither_mislead_the_learner_nor_show_false_differences(model):
    found = runs(rows.grouped, 3, model=model)
    errors = np.concatenate([result.tasks.own_estimate - truth for result, truth in found])
    assert np.quantile(np.abs(errors), 0.9) < 1 and rejections(found) <= 1
    assert np.mean([covered(result.tasks, truth) for result, truth in found]) > 0.92


@pytest.mark.parametrize(("instruments", "m"), [(10, 60), (1, 400)])
def test_the_first_stage_leaves_no_bias_in_the_pool_or_the_average(instruments, m):
    ((result, _),) = runs(rows.instrumented, 1, instruments=instruments, f=20, m=m)
    assert abs(result.clusters.estimate.item() - 1) < 2.5 * result.clusters.se.item() < 0.04
    assert covered(result.clusters, 1).all()


def test_thin_overlap_is_seen_although_little_is_clipped():
    trial = rows.overlapping(np.random.default_rng(0), model="did", slope=2)
    result = replace(trial, options=trial.options | {"learner": "own"}).analyse()
    assert (result.diagnostics.clipped < 0.05 * result.diagnostics.n).all() and result.heterogeneity["p_value"] > 0.05
    assert any("Poor overlap" in note for note in result.notes)


@pytest.mark.parametrize(
    ("draw", "options", "cause"),
    [
        (rows.instrumented, {"instruments": 1, "f": 3, "m": 6}, "instrument is weak"),
        (rows.overlapping, {"model": "did", "slope": 4}, "overlap too little"),
    ],
)
def test_what_cannot_be_estimated_gets_no_recommendation(draw, options, cause, tmp_path):
    ((result, _),) = runs(draw, 1, **options)
    assert result.verdict == "uncertain" and cause in result.explanation
    assert "% interval" not in result.summary() and "<0.001" not in result.summary()
    result.save(tmp_path)
    for table in (orthofuse.load(tmp_path).tasks, result.clusters):
        assert (table.robust_low == -np.inf).all() and (table.robust_high == np.inf).all()
    result.plot().savefig(tmp_path / "forest.svg")


def test_unequal_survey_weights_do_not_favour_lucky_tasks():
    """With the same rows, weights and treatment, other outcomes must leave each task's share of the pool as it was."""
    frame, shares = rows.weighted(np.random.default_rng(0), "plm").frame, []
    fusion = orthofuse.Fusion("fixed", penalty=np.inf, scale="precision")
    for seed in range(6):
        y = np.random.default_rng(seed).normal(size=len(frame))
        tasks = orthofuse.fit(frame.assign(y=y).head(900), "task", "y", "t", [], weights="w", fusion=fusion).tasks
        shares.append([*tasks.own_estimate, tasks.estimate[0]])
    assert np.linalg.matrix_rank(np.array(shares), 1e-9) == 3


def test_effects_that_follow_their_errors():
    found = runs(summaries.following, 12, m=40, effect=lambda error, _: 0.1 + error)
    tasks = pd.concat([result.tasks.assign(truth=truth) for result, truth in found])
    noisiest = tasks[tasks.own_se > tasks.own_se.quantile(0.8)]
    assert covered(noisiest, noisiest.truth).mean() > 0.9
    assert np.linalg.norm(tasks.robust_estimate - tasks.truth) < 0.5 * np.linalg.norm(tasks.own_estimate - tasks.truth)


def test_a_small_spread_inside_clear_clusters_is_covered_at_little_width():
    found = runs(summaries.clustered, 5, name="13 apart, spread 0.25", m=200)
    assert np.mean([covered(result.tasks, truth) for result, truth in found]) > 0.92
    assert max(((r.tasks.robust_high - r.tasks.robust_low) / (3.92 * r.tasks.own_se)).mean() for r, _ in found) < 0.6


@pytest.mark.parametrize("shape", ["normal", "skewed", "heavy-tailed"])
def test_clusters_and_membership_hold_where_there_are_no_clusters(shape):
    hits, stated, nearest = [], [], []
    for result, truth in runs(summaries.shaped, 24, shape=shape, m=120):
        label = result.tasks.cluster
        hits += [*covered(result.clusters, pd.Series(truth).groupby(label).mean())]
        stated += [*result.tasks.membership]
        nearest += [*(np.abs(truth[:, None] - result.clusters.estimate.to_numpy()).argmin(1) == label)]
        clusters, tasks = result.clusters.robust_estimate, result.tasks
        # A cluster's estimate is a mean and its members' are not, but they agree to within the cluster's error.
        error = (result.clusters.robust_high - result.clusters.robust_low) / (2 * norm.ppf(0.975))
        assert ((clusters - tasks.robust_estimate.groupby(label).mean()).abs() < error).all()
        assert clusters[label].mean() == pytest.approx(tasks.own_estimate.mean())
        assert result.verdict == "uncertain" and "against no effect" not in result.summary()
    stated, nearest = np.array(stated), np.array(nearest)
    assert np.mean(hits) > 0.85 and abs(stated.mean() - nearest.mean()) < 0.025 and nearest[stated > 0.99].mean() > 0.98


def test_one_cluster_has_the_interval_of_a_plain_mean():
    values, errors = np.array([0.3, -1.0, 2.0, 0.1]), np.array([1.0, 1.5, 2.0, 0.8])
    cluster = orthofuse.fuse(values, errors, level=0.9).clusters.iloc[0]
    margin = 1.644854 * np.linalg.norm(errors) / 4
    expected = [values.mean(), values.mean() - margin, values.mean() + margin]
    assert cluster[["robust_estimate", "robust_low", "robust_high"]].tolist() == pytest.approx(expected, abs=1e-5)


def test_homogeneous_needs_data_that_could_have_shown_a_difference():
    values = [0.0, 4, -7, 9, 15, -3, 8]
    assert orthofuse.fuse(values, [10.0] * 7).verdict == "homogeneous"
    lopsided = orthofuse.fuse(values, [0.2] + [10.0] * 6)
    assert lopsided.verdict == "uncertain" and "could hardly have shown" in lopsided.explanation


def test_a_few_tasks_that_pair_up_by_chance_are_not_called_separated():
    assert orthofuse.fuse([0, 1.2, 9, 10.5], np.ones(4)).verdict == "uncertain"
    assert orthofuse.fuse([0, 1.2, 49, 50.5], np.ones(4)).verdict == "separated"


def test_a_few_outliers_are_not_called_separated_clusters():
    crowd = np.linspace(-1.5, 1.5, 20)
    assert "2 of the tasks stand apart" in orthofuse.fuse([*crowd, 12, 12.5], np.ones(22)).explanation
    assert orthofuse.fuse([*crowd, 12, 12.5, 11], np.ones(23)).verdict == "separated"


def test_a_binary_treatment_under_plm_is_pointed_to_ate():
    ((result, _),) = runs(rows.targeted, 1, model="plm")
    assert result.verdict == "uncertain" and "whom they treat" in result.explanation
    assert runs(rows.targeted, 1, model="ate")[0][0].verdict == "homogeneous"
    same_for_all = [orthofuse.fit(study(binary=True, n=400, seed=seed), "site", "y", "t", X) for seed in range(4)]
    assert [result.verdict for result in same_for_all].count("separated") >= 3
    assert all("use the model 'ate'" in result.notes[-1] for result in same_for_all)


@pytest.mark.parametrize("level", [0.5, 0.8, 0.999])
def test_every_interval_has_the_level_asked_for(level):
    truth = 3 * np.random.default_rng(0).normal(size=600)
    result = orthofuse.fuse(truth + np.random.default_rng(1).normal(size=600), np.ones(600), level=level)
    assert covered(result.tasks, truth).mean() == pytest.approx(level, abs=2.5 * np.sqrt(level * (1 - level) / 600))
    assert f"robust {100 * level:g}% intervals" in result.summary()
    tasks = orthofuse.fit(study(), "site", "y", "t", [], level=level).tasks
    np.testing.assert_allclose(tasks.ci_high - tasks.estimate, norm.ppf((1 + level) / 2) * tasks.se)


@pytest.mark.parametrize("level", [95, 0, 1, "0.9", None])
def test_an_impossible_level_is_refused(level):
    with pytest.raises(orthofuse.SettingsError, match="such as 0.95"):
        orthofuse.fuse([1], [1], level=level)


def test_the_same_summaries_give_the_same_answer():
    values = np.random.default_rng(0).standard_t(3, 30)
    first, second = (orthofuse.fuse(values, np.ones(30), seed=seed).tasks for seed in (0, 1))
    pd.testing.assert_frame_equal(first, second, check_exact=True)


@pytest.mark.realdata
def test_a_coin_flip_has_no_effect_on_real_wealth():
    assert abs(pooled_z(runs(real.flipped, 8, name="wealth", share=0.2, covariates=False, model="ate")).mean()) < 0.9


@pytest.mark.realdata
def test_one_microcredit_trial_does_not_speak_for_all():
    trials = pd.read_parquet(REAL_DATA / "microcredit.parquet")
    result = orthofuse.fit(trials, "group", "profit_usd_ppp", "treatment", [], model="ate")
    assert result.verdict == "uncertain" and covered(result.clusters, 5.5).all()
    assert abs(result.clusters.estimate.item() - 5.5) < 4.3 < 1.5 * result.clusters.se.item()


def test_tasks_whose_far_doses_are_noisier_borrow_a_larger_variance():
    rng, task = np.random.default_rng(0), np.arange(400_000) // 200
    dose = rng.lognormal(0, 0.7, len(task))
    frame = pd.DataFrame({"task": task, "t": dose, "y": np.sqrt(dose) * rng.normal(size=len(task))})
    own = orthofuse.fit(frame, "task", "y", "t", []).details.estimates
    dose = dose.reshape(-1, 200)
    about = dose - dose.mean(1, keepdims=True)
    share = own.separate.ravel() / ((about**2 * dose).sum(1) / (about**2).sum(1) ** 2)
    few = own.sandwich_df[:, 0] < np.quantile(own.sandwich_df, 0.2)
    assert share[few].mean() / share[~few].mean() == pytest.approx(1, abs=0.12)


def test_independent_tasks_with_a_few_shared_groups_seldom_show_a_shock():
    def shocks(seed):
        values = np.random.default_rng(seed).normal(size=(50, 8))
        owner, group = np.indices(values.shape).reshape(2, -1)
        changes = Influences(owner, 2 * group, (values - values.mean(1)[:, None]).reshape(-1, 1), np.zeros((50, 1, 1)))
        return joint_noise(changes, changes.variance)[0].loadings.shape[2]

    assert np.count_nonzero([shocks(seed) for seed in range(300)]) / 300 == pytest.approx(0.1, abs=0.06)


@pytest.mark.parametrize("model, base, step", [("plm", 0, 1), ("ate", 0, 1), ("ate", 1, -1), ("plm", 5, -2)])
def test_tasks_without_events_take_no_more_weight_where_a_covariate_predicts_them(model, base, step):
    rng, task, t = np.random.default_rng(0), np.arange(2400) // 40, np.arange(2400) % 2
    x = rng.normal(size=2400)
    frame = pd.DataFrame({"task": task, "t": t, "x": x})
    frame["y"] = base + step * (rng.random(2400) < (0.01 + 0.03 * t) * (1 + 0.5 * np.sign(x)))
    adjusted, plain = (orthofuse.fit(frame, "task", "y", "t", each, model=model).overall for each in (["x"], []))
    assert adjusted["estimate"].tolist() == pytest.approx(plain["estimate"].tolist(), rel=0.1)
    assert adjusted["se"].tolist() == pytest.approx(plain["se"].tolist(), rel=0.1)
    assert (abs(adjusted["estimate"] - 0.03 * step) < 3 * adjusted["se"]).all()


@pytest.mark.parametrize("n, chance, tail", [(20, 0.1, 1.5), (40, 0.3, 2), (8, 0.5, 1.5)])
def test_small_sites_that_drew_no_large_purchase_do_not_pass_for_precise(n, chance, tail):
    found = [result for result, _ in runs(rows.buyers, 8, n=n, chance=chance, tail=tail)]
    overall = pd.concat(result.overall for result in found).groupby("weighting")["estimate"].mean()
    tasks = pd.concat(result.tasks for result in found)
    assert overall["random effects"] == pytest.approx(overall["tasks"], rel=0.15)
    assert ((tasks["robust_low"] < chance) & (chance < tasks["robust_high"])).mean() > 0.92


def test_sites_whose_first_stage_was_strong_by_chance_do_not_pass_for_precise():
    tasks = pd.concat(result.tasks for result, _ in runs(rows.instrumented, 20, instruments=10, f=20))
    assert covered(tasks, 1).mean() > 0.95 and (tasks.robust_estimate - 1).std() < tasks.own_estimate.std() / 3


def test_sites_of_four_rows_without_a_purchase_do_not_pull_a_doses_effect_to_zero():
    def draw(rng):
        t = rng.uniform(0, 2, 800)
        y = (rng.random(800) < 0.05 + 0.1 * t) * rng.lognormal(-0.5, 1, 800)
        return rows.trial(np.arange(800) // 4, np.full(200, 0.1), {"t": t, "y": y})

    means = [result.overall.set_index("weighting").estimate["random effects"] for result, _ in runs(draw, 20)]
    assert np.mean(means) == pytest.approx(0.1, abs=0.03)


@pytest.mark.parametrize(("sandwich", "found"), [(1, True), (4, False)])
def test_q_finds_a_lone_outlier_among_small_sites_unless_its_own_residuals_explain_it(sandwich, found):
    values, ones = np.append(np.resize([0.95, -0.95], 59), 6.5)[:, None], np.ones(60)
    own = Estimates.known(values, ones[:, None, None], ones)
    own = replace(own, df=12 * ones, sandwich=np.append(ones[1:], sandwich)[:, None, None])
    assert (heterogeneity(own).p_value < 0.05) == found  # Student's p-value for 6.5 is 0.002 after Bonferroni


@pytest.mark.parametrize("n", [50, 2000])
def test_the_factor_for_tails_is_boxs_whatever_the_size_of_a_task(n):
    """Laplace's noise has a kurtosis of 6, so a variance keeps 2 / 5 of its degrees of freedom. One task is wild."""
    rng, task = np.random.default_rng(0), np.arange(20_000) // n
    t, noise = rng.normal(size=len(task)), rng.laplace(size=len(task)) + 500 * (np.arange(len(task)) == 0)
    spec = specify(task="task", outcome="y", treatment="t", covariates=[])
    table = read_study(pd.DataFrame({"task": task, "t": t, "y": noise}), spec.roles, spec.model)
    assert _pooled_box(summarised(spec, table, on(1)).summaries.fit, 1) == pytest.approx(2 / 5, rel=0.2)


def test_one_stray_row_does_not_drown_the_other_tasks():
    rng, task = np.random.default_rng(0), np.arange(1800) // 30
    t, noise = rng.normal(size=(2, 1800))
    frame = pd.DataFrame({"task": task, "t": t, "y": noise + 300 * (np.arange(1800) == np.abs(t).argmax())})
    assert orthofuse.fit(frame, "task", "y", "t", []).overall["se"].iloc[-1] < 1.3 / np.sqrt(1800)


def test_a_small_site_is_no_outlier_for_lying_in_students_tail():
    draws = [np.random.default_rng(seed).standard_t(6, (60, 1)) for seed in range(20)]
    for values in draws:
        values[0] = 5  # which one study of 60 such sites in seven exceeds, on one side or the other
    found = [shrunk(values, 6) for values in draws]
    assert all(each.low[0] < 0 for each in found) and np.mean([each.estimate[0] for each in found]) < 0.5
    assert np.mean([shrunk(values, np.inf).estimate[0] for values in draws]) > 2


@pytest.mark.parametrize("df", [3, 10, np.inf])
def test_tasks_with_nothing_to_borrow_get_students_interval(df):
    found = shrunk(300 * np.random.default_rng(0).normal(size=(50, 1)), df)
    assert np.mean(found.high - found.low) / 2 == pytest.approx(stdtrit(df, 0.975), rel=0.02)
