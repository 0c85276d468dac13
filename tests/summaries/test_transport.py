"""Each task's effect on one mix of people, in synthetic sites."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from reading import quiet_fit

import orthofuse
from benchmarks.calibration.places import segregated
from orthofuse import DataError, SettingsError
from orthofuse.cli import main
from orthofuse.summaries.transport import UNLIKE

pytestmark = pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")
X = ["age", "idle"]


def hospitals(slope=1.0, own=0.0, m=10, n=200):
    """The effect is 1 + slope * age, and sites' mean ages run from -0.8 to 0.8. Their `own` effects follow those."""
    rng, site = np.random.default_rng(2), np.repeat(np.arange(m), n)
    centre = np.linspace(-0.8, 0.8, m)[site]
    frame = pd.DataFrame({"site": site, "age": centre + rng.normal(size=m * n), "idle": rng.normal(size=m * n)})
    frame["t"] = rng.integers(2, size=m * n)
    return frame.assign(y=(1 + slope * frame.age + own * centre) * frame.t + frame.age + rng.normal(size=m * n) / 2)


@cache
def common(model, **design):
    return quiet_fit(hospitals(**design), X, model=model, mix="common")


@pytest.mark.parametrize("model", ["ate", "plm"])
def test_sites_that_differ_only_by_their_mix_are_alike_on_a_common_one(model):
    result, observed = common(model), quiet_fit(hospitals(), X, model=model)
    assert observed.heterogeneity["p_value"] < 1e-6 and result.heterogeneity["p_value"] > 0.05
    assert (np.abs(result.tasks.own_estimate - 1) < 3 * result.tasks.own_se).all()
    np.testing.assert_allclose(result.tasks.observed_estimate, observed.tasks.own_estimate)
    shares = result.composition.set_index("covariate").share
    assert shares.index.tolist() == ["all", *X] and shares.tolist() == pytest.approx([1, 1, 0], abs=0.1)
    assert "one mix of people" in result.details.subject.words.estimand
    assert "clearly through age." in " ".join(result.summary().split())
    assert observed.composition is None and any("set mix to 'common'" in note for note in observed.notes)


@pytest.mark.parametrize("model", ["ate", "plm"])
def test_a_frame_gives_the_effect_on_its_people(model):
    older = pd.DataFrame({"age": np.random.default_rng(1).normal(0.5, 0.5, 300)})
    result = quiet_fit(hospitals(), X, model=model, mix=older)
    assert abs(result.headline.estimate[0] - 1 - older.age.mean()) < 3 * result.headline.se[0] < 0.15
    assert any("the 300 rows given. Tasks keep their own idle" in note for note in result.notes)


def test_sites_own_effects_do_not_pass_for_those_of_a_covariate():
    shares = segregated(np.random.default_rng(0), m=30).analyse().composition
    assert (shares.share_low < 0).all() and (shares.share_high > 0).all() and shares.share.abs().max() < 0.3
    assert not any("set mix" in note for note in quiet_fit(hospitals(slope=0, own=1), X, model="ate").notes)


def doses(seed, m, n, skewed=False):
    """The effect of a confounded dose is 0.5 + 0.4 * age."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(m), n)
    age = rng.normal(size=m)[site] / 2 + rng.normal(size=m * n)
    frame = pd.DataFrame({"site": site, "age": np.exp(age) / 2 if skewed else age, "idle": rng.normal(size=m * n)})
    frame["t"] = np.tanh(frame.age - frame.age.mean()) / 2 + rng.normal(size=m * n)
    return frame.assign(y=(0.5 + 0.4 * frame.age) * frame.t + frame.age + rng.normal(size=m * n))


def test_the_imbalance_that_weights_leave_counts_in_the_errors():
    frame = hospitals()
    result = quiet_fit(frame, X, model="ate", mix=frame[["age"]] + 1)
    # With noise of 1 in a row's score, least squares has variances of 1 / N for the mean and for a slope within sites.
    assert 0.9 < result.headline.se[0] / np.sqrt(2 / len(frame)) < 1.2
    shared = result.details.estimates.loadings[:, 0]
    assert (shared[0] - shared[-1]) @ (shared[0] - shared[-1]) > 1 / len(frame)  # their ages are 1.6 apart


@pytest.mark.parametrize(("m", "n"), [(3000, 3), (1500, 5)])
def test_sites_of_a_few_rows_give_the_effect_on_another_population(m, n):
    frame = doses(0, m, n)
    result = quiet_fit(frame, X, mix=(older := frame[["age"]] + 1))
    assert len(result.tasks) == m
    assert abs(result.headline.estimate[0] - 0.5 - 0.4 * older.age.mean()) < 3 * result.headline.se[0] < 0.25


def test_pairs_of_rows_cannot_give_the_effect_on_another_population():
    frame = doses(0, 200, 2)
    with pytest.raises(DataError, match="about two rows each"):
        quiet_fit(frame, X, mix=frame[["age"]] + 1)


@pytest.mark.parametrize("model", ["ate", "plm"])
@pytest.mark.parametrize("rows", [2, 4])
def test_small_fixed_effects_leave_the_whole_move_to_another_population(model, rows):
    frame = doses(0, 60, 200).assign(person=lambda f: "p" + (f.index // rows).astype(str))
    treatment = 1.0 * (frame.t > 0) if model == "ate" else frame.t
    frame = frame.assign(t=treatment, y=frame.y + (0.5 + 0.4 * frame.age) * (treatment - frame.t))
    result = quiet_fit(frame, ["age", "person"], model=model, mix=(older := frame[["age"]] + 1))
    assert abs(result.headline.estimate[0] - 0.5 - 0.4 * older.age.mean()) < 2.5 * result.headline.se[0] < 0.16


@pytest.mark.parametrize("seed", range(8))
def test_outlying_covariates_do_not_carry_the_effect_away(seed):
    frame = doses(seed, 30, 60, skewed=True)
    result = quiet_fit(frame, X, mix="common")
    assert abs(result.headline.estimate[0] - 0.5 - 0.4 * frame.age.mean()) < 4 * result.headline.se[0] < 0.25


@pytest.mark.parametrize("model", ["ate", "plm"])
@pytest.mark.parametrize("factor", [1 / 1024, 1024])
def test_the_outcomes_units_change_nothing(model, factor):
    first, scaled = common(model), quiet_fit(hospitals().assign(y=lambda f: f.y * factor), X, model=model, mix="common")
    np.testing.assert_allclose(scaled.tasks.own_se, first.tasks.own_se * factor, rtol=1e-4)
    np.testing.assert_allclose(scaled.composition.share_low, first.composition.share_low, atol=1e-3)
    assert scaled.heterogeneity["statistic"] == pytest.approx(first.heterogeneity["statistic"], rel=1e-4)


def test_there_is_no_share_of_a_spread_that_does_not_show():
    result = common("ate", slope=0)
    assert result.composition[["share", "share_low", "share_high"]].isna().all(axis=None)
    assert "differ too little" in result.summary()


def test_a_mix_that_hides_differences_has_a_share_between_minus_one_and_zero():
    result = common("ate", own=-1.5)
    share, low, high = result.composition.loc[0, ["share", "share_low", "share_high"]]
    assert -1 <= low <= share <= high < 0 and share == pytest.approx(0.5**2 / 1.5**2 - 1, abs=0.1)
    assert "hides differences" in result.summary()


@pytest.mark.parametrize("slope", [0, 1])
def test_a_saved_result_keeps_its_composition(here, slope):
    (result := common("ate", slope=slope)).save("saved")
    loaded = orthofuse.load("saved")
    assert loaded.composition.equals(result.composition) and loaded.summary() == result.summary()


def test_a_site_with_nobody_like_part_of_the_target_is_flagged():
    result = quiet_fit(hospitals().query("site != 4 or age < 0"), X, model="ate", mix="common")
    assert result.diagnostics[UNLIKE][4] == pytest.approx(0.5, abs=0.1)
    assert any(note.startswith("In task 4, nobody is like part of the mix") for note in result.notes)
    assert not any("nobody is like" in note for note in common("ate").notes)


@pytest.mark.parametrize(
    "options",
    [
        {"model": "pliv", "instrument": "idle"},
        {"model": "did", "pre_outcome": "idle"},
        {"model": orthofuse.ATE(target="treated")},
        {"model": orthofuse.ATE(contrast="ratio")},
        {"model": orthofuse.Mediation(mediator="idle")},
    ],
)
def test_other_models_refuse_a_mix(options):
    with pytest.raises(SettingsError, match="mix goes with"):
        quiet_fit(hospitals(), ["age"], mix="common", **options)


@pytest.mark.parametrize(
    ("covariates", "mix", "error", "message"),
    [
        (X, "comon", SettingsError, "mix must be 'common' or a table"),
        ([], "common", DataError, "mix needs a covariate"),
        (X, pd.DataFrame({"height": [1.0]}), DataError, "some of the covariates: age, idle"),
        (X, pd.DataFrame({"age": []}), DataError, "needs rows"),
    ],
)
def test_a_mix_that_cannot_be_had_is_refused(covariates, mix, error, message):
    with pytest.raises(error, match=message):
        quiet_fit(hospitals(), covariates, mix=mix)


@pytest.mark.scenario
def test_the_command_reads_a_target_from_a_file_and_its_result_loads(here):
    frame = hospitals(m=5)
    frame.to_csv("rows.csv", index=False)
    (target := frame[X].query("age > -1")).to_csv("target.csv", index=False)
    flags = "--task site --outcome y --treatment t --covariates age,idle --model ate --mix target.csv --out out"
    assert main(["fit", "rows.csv", *flags.split(), "--set", "compute.workers=1"]) == 0
    loaded, expected = orthofuse.load("out"), quiet_fit(frame, X, model="ate", mix=target, folds=5)
    for table in (loaded.composition, pd.read_csv("out/composition.csv")):
        pd.testing.assert_frame_equal(table, expected.composition, atol=1e-4)
    np.testing.assert_allclose(loaded.tasks.own_estimate, expected.tasks.own_estimate, atol=1e-6)
    assert "As observed" in (here / "out/report.html").read_text()
