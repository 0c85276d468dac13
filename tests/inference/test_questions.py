import re
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize_scalar
from scipy.stats import false_discovery_control, norm, t
from support import X, study

import orthofuse
from benchmarks.calibration import GROUPS, panels
from orthofuse.inference.estimates import Estimates
from orthofuse.inference.meta import reml
from orthofuse.inference.spread import q_values

pytestmark = pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")


def sites(m=60, seed=0, rest=0.3):
    """Effects of 2 for each unit of size, and 3 more in the south."""
    rng = np.random.default_rng(seed)
    traits = pd.DataFrame({"size": rng.normal(size=m), "region": rng.choice(["north", "south"], m)})
    traits = traits.set_axis(pd.Index([f"s{k}" for k in range(m)], name="clinic"))
    truth, error = 2 * traits["size"] + 3 * (traits.region == "south") + rest * rng.normal(size=m), rng.uniform(1, 2, m)
    return orthofuse.fuse(truth + error * rng.normal(size=m), error), traits, truth.to_numpy()


def test_each_weighting_is_the_average_that_it_names():
    frame = study().iloc[150:].assign(w=lambda rows: 1.0 + 4 * (rows.site == "s5"))
    result = orthofuse.fit(frame, "site", "y", "t", X, weights="w", repeats=2)
    found, own = result.overall.set_index("weighting"), result.tasks.own_estimate
    assert " ".join(result.overall) == "term weighting estimate se ci_low ci_high p_value"
    assert " ".join(result.spread) == "term sd sd_low sd_high new_low new_high"
    assert found.estimate["tasks"] == pytest.approx(own.mean())
    assert found.estimate["rows"] == pytest.approx(np.average(own, weights=frame.groupby("site").w.sum()))
    assert found.se["random effects"] > 5 * found.se["tasks"]
    assert found.se["tasks"] == pytest.approx(np.linalg.norm(result.tasks.own_se) / 6)
    assert orthofuse.fuse([0, 1, 5], [1, 2, 2]).overall.iloc[0, 2:4].tolist() == pytest.approx([2, 1])


def test_reml_with_shared_shocks_is_that_of_the_dense_covariance():
    rng = np.random.default_rng(0)
    variance, loadings = rng.uniform(0.5, 2, 25), rng.normal(1, 1, (25, 2))
    design, values = sm.add_constant(rng.normal(size=25)), 2 * rng.normal(size=25) + loadings @ [2, -1]

    def deviance(between):
        total = np.diag(variance + between) + loadings @ loadings.T
        information = design.T @ np.linalg.solve(total, design)
        return np.linalg.slogdet(total)[1] + np.linalg.slogdet(information)[1] + sm.GLS(values, design, total).fit().ssr

    expected = minimize_scalar(deviance, bounds=(0, 50), method="bounded").x
    (term,) = Estimates.known(values[:, None], variance[:, None, None], variance).terms()
    assert reml(replace(term, loadings=loadings), design) == pytest.approx(expected, rel=1e-4)


def test_shared_shocks_widen_the_average_and_hide_no_spread():
    trial = panels.series(np.random.default_rng(0), shared=0.7, spread=0.15)
    joint, apart = trial.analyse(), replace(trial, options={"covariates": []}).analyse()
    assert (joint.overall.se > 2 * apart.overall.se).all()
    assert joint.spread.sd[0] == pytest.approx(trial.truth.std(), rel=0.3)


def test_q_values_are_storeys_and_ranks_start_at_the_lowest():
    z = np.append(np.linspace(-1, 1, 12), [2.5, 3, 4, -30, 40, 3.5, 2.8, 5])
    tasks, p = orthofuse.fuse(z, np.ones(20)).tasks, 2 * norm.sf(np.abs(z))
    np.testing.assert_allclose(tasks.q_value, np.maximum(p, ((p > 0.5).sum() + 1) / 10 * false_discovery_control(p)))
    assert tasks.loc[[15, 16], ["rank_low", "rank_high"]].to_numpy().tolist() == [[1, 1], [20, 20]]


def test_tasks_with_one_effect_are_not_ranked_apart():
    result = orthofuse.fuse(np.random.default_rng(0).normal(size=40), np.ones(40))
    assert result.tasks.rank_low.max() < 8 and result.tasks.rank_high.min() > 32 and result.spread.sd_low[0] == 0
    assert "No site is clearly above or below" in result.summary() and result.notes == []


@pytest.mark.parametrize("name", ["skewed effects; 40 tasks", "only the noisiest tasks differ; 200 tasks"])
def test_the_spreads_interval_holds_for_effects_that_are_not_normal(name):
    """The first needs the Q profile with its kurtosis, and the second the posterior."""
    trials = [GROUPS["From summaries"][name].draw(np.random.default_rng(seed)) for seed in range(30)]
    found, sd = pd.concat(trial.analyse().spread for trial in trials), np.std([trial.truth for trial in trials])
    assert ((found.sd_low < sd) & (sd < found.sd_high)).mean() > 0.85


def test_five_effects_that_are_all_but_known_give_a_new_task_students_prediction_interval():
    effects = np.array([-3.0, -1, 0.5, 2, 6])
    found = orthofuse.fuse(effects, np.full(5, 0.001)).spread.iloc[0]
    wanted = t.interval(0.95, 4, effects.mean(), effects.std(ddof=1) * np.sqrt(1 + 1 / 5))
    assert (found.new_low, found.new_high) == pytest.approx(wanted, rel=1e-3)


def test_the_distribution_has_no_bumps_that_the_effects_lack():
    rng = np.random.default_rng(0)
    result = orthofuse.fuse(2 * rng.exponential(size=2000) + rng.normal(0, 1.6, 2000), np.ones(2000))
    shape = result.details.distribution
    peaks = (np.diff(np.sign(np.diff(shape.density))) < 0) & (shape.density[1:-1] > shape.density.max() / 10)
    assert peaks.sum() == 1 and np.trapezoid(shape.density, shape.effect) == pytest.approx(1, abs=0.01)


def test_traits_explain_the_spread_and_sharpen_each_estimate(tmp_path):
    result, traits, truth = sites()
    result.save(tmp_path)
    explained = orthofuse.load(tmp_path).explain(traits.sample(frac=1, random_state=0))
    design = sm.add_constant(np.column_stack([traits["size"], traits.region == "south"]))
    weights = 1 / (result.tasks.own_se**2 + explained.explained.sd_left[0] ** 2)
    expected = sm.WLS(result.tasks.own_estimate, design, weights).fit()
    assert explained.moderators.trait.tolist() == ["intercept", "size", "region: south vs north"]
    np.testing.assert_allclose(explained.moderators.estimate, expected.params)
    np.testing.assert_allclose(explained.moderators.se, expected.bse / min(1, expected.scale**0.5))
    before, after = (np.linalg.norm(each.tasks.robust_estimate - truth) for each in (result, explained))
    assert after < 0.6 * before and explained.explained.share[0] > 0.85 and result.moderators is None
    assert explained.overall.equals(result.overall) and explained.tasks.cluster.equals(result.tasks.cluster)
    said = re.search(r"(\S+) where region is north, and (\S+) where it is south", " ".join(explained.summary().split()))
    assert float(said[2]) - float(said[1].replace("−", "-")) == pytest.approx(expected.params.iloc[2], abs=0.1)
    explained.save(tmp_path)
    assert orthofuse.load(tmp_path).summary() == explained.summary()


def test_traits_in_any_container_and_units_give_one_answer():
    result, traits, _ = sites(20)
    plain = result.explain(traits[["size"]])
    for other in (1e9 * traits["size"] + 1e12, pl.from_pandas(traits[["size"]].reset_index())):
        found = result.explain(other)
        np.testing.assert_allclose(found.tasks.robust_low, plain.tasks.robust_low, atol=1e-5)
        assert found.moderators.p_value[1] == pytest.approx(plain.moderators.p_value[1])


def test_each_term_of_a_vector_has_the_answers_that_it_would_have_alone():
    (first, traits, _), second = sites(30), sites(30, rest=3)[0]
    values, errors = (np.column_stack([r.tasks[name] for r in (first, second)]) for name in ("own_estimate", "own_se"))
    both = orthofuse.fuse(values * [1, 100], errors * [1, 100], traits.index).explain(traits)
    for term, alone, unit in (("0", first.explain(traits), 1), ("1", second.explain(traits), 100)):
        for name in ("overall", "moderators"):
            found = getattr(both, name).set_index("term").loc[term][["estimate", "se"]]
            np.testing.assert_allclose(found / unit, getattr(alone, name)[["estimate", "se"]], rtol=1e-5)
        np.testing.assert_allclose(both.tasks.set_index("term").loc[term].q_value, alone.tasks.q_value)


def test_a_task_that_lacks_a_trait_is_named_and_keeps_its_estimate():
    result, traits, _ = sites(20)
    explained = result.explain(traits.drop("s3").assign(size=lambda rows: rows["size"].mask(rows.index == "s7")))
    assert explained.explained.tasks[0] == 18 and explained.notes[-1].endswith("s3, s7.")
    assert np.flatnonzero(explained.tasks.robust_low == result.tasks.robust_low).tolist() == [3, 7]
    assert explained.explain(traits).notes == result.explain(traits).notes
    assert not any("lack a trait" in note for note in result.explain(traits).notes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda traits: traits.reset_index(drop=True), "which task each row is for"),
        (lambda traits: traits.rename(str.upper), "Only 0 of the 12 tasks"),
        (lambda traits: pd.concat([traits, traits.head(1)]), "more than one row for task s0"),
        (lambda traits: traits.assign(one=1), "'one' is the same in every task"),
        (lambda traits: traits.assign(twice=2 * traits["size"]), "'twice' follows from"),
        (lambda traits: traits.assign(name=traits.index), "'name' has 12 different values"),
        (lambda traits: traits.assign(opened=pd.date_range("2020", periods=12)), "'opened' holds dates"),
        (
            lambda traits: traits.assign(**{f"z{k}": np.arange(12) == k for k in range(9)}),
            "10 traits or levels at most",
        ),
        (lambda traits: traits[[]], "no column besides"),
        (lambda traits: [1, 2], "must be a pandas"),
    ],
)
def test_traits_that_cannot_be_used_say_why(change, message):
    result, traits, _ = sites(12)
    with pytest.raises(orthofuse.DataError, match=message):
        result.explain(change(traits))


def test_row_numbers_are_not_taken_for_ids():
    result = orthofuse.fuse(np.arange(8.0), np.ones(8), range(1, 9))
    with pytest.raises(orthofuse.DataError, match="which task each row is for"):
        result.explain(pd.DataFrame({"size": np.arange(12.0)}))


def test_one_task_has_an_effect_and_no_spread(tmp_path):
    result = orthofuse.fuse([1.5], [0.5])
    assert result.overall[["weighting", "estimate", "se"]].to_numpy().tolist() == [["tasks", 1.5, 0.5]]
    assert result.spread.sd.isna().all() and "In this one site" in result.report(tmp_path).read_text()


def test_q_values_have_students_tails_where_a_variance_is_unsure():
    (term,) = Estimates.known(np.full((1, 1), 4), np.ones((1, 1, 1)), np.ones(1)).terms()
    assert q_values(replace(term, df=np.full(1, 12))) == pytest.approx(2 * t.sf(4, 12), rel=0.01)
