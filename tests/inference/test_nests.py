"""Tasks within larger places."""

import numpy as np
import pandas as pd
import pytest
from reading import quiet_fit
from scipy.optimize import minimize
from support import REAL_DATA, study

import orthofuse
from benchmarks.calibration.places import regions
from orthofuse import DataError
from orthofuse.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")


def districts():
    """Synthetic: six sites, two to a district."""
    return study(n=40).assign(district=lambda rows: rows.index // 80)


def mean_of(result):
    return result.overall.set_index("weighting").loc["random effects"]


@pytest.fixture(scope="module")
def trial():
    return regions(np.random.default_rng(0), count=6, each=5)


@pytest.fixture(scope="module")
def nested(trial):
    return orthofuse.fuse(*trial.summaries, nest=trial.options["nest"])


@pytest.mark.realdata
def test_the_modified_school_calendars_give_metafors_figures():
    schools = pd.read_csv(REAL_DATA / "konstantopoulos2011.csv")
    result = orthofuse.fuse(schools.yi, np.sqrt(schools.vi), nest=schools.district)
    found = [*mean_of(result)[["estimate", "se"]], *result.nesting.sd**2]
    assert found == pytest.approx([0.18471, 0.08456, 0.06506, 0.03274], abs=1e-5)
    assert result.nesting[["level", "count"]].to_numpy().tolist() == [["district", 11], ["task", 56]]
    assert mean_of(result).ci_high == pytest.approx(0.18471 + 2.228 * 0.08456, abs=1e-3)  # on 10 degrees of freedom


def test_two_levels_are_the_reml_of_the_whole_covariance_matrix():
    trial = regions(np.random.default_rng(1), count=5, districts=2, each=6)
    (y, error), (region, district) = trial.summaries, trial.options["nest"].values()
    same = [np.equal.outer(codes, codes) for codes in (region, 2 * region + district, np.arange(len(y)))]

    def fitted(deviations):
        precision = np.linalg.inv(np.diag(error**2) + np.tensordot(deviations**2, same, 1))
        left = y - (mean := precision.sum(0) @ y / precision.sum())
        deviance = np.log(precision.sum()) - np.linalg.slogdet(precision)[1] + left @ precision @ left
        return deviance, mean, precision.sum() ** -0.5

    best = np.abs(minimize(lambda deviations: fitted(deviations)[0], np.ones(3)).x)
    result = orthofuse.fuse(y, error, nest=trial.options["nest"])
    assert result.nesting.level.tolist() == ["region", "district", "task"]
    np.testing.assert_allclose(result.nesting.sd, best, atol=2e-3)
    np.testing.assert_allclose(mean_of(result)[["estimate", "se"]].tolist(), fitted(best)[1:], atol=1e-3)
    assert (result.nesting.sd_low <= result.nesting.sd).all() and (result.nesting.sd < result.nesting.sd_high).all()


def test_a_noisy_site_is_shrunk_towards_its_own_nest():
    nest, error = np.arange(24) // 6, np.where(np.arange(24) % 6, 0.2, 3)
    estimates = np.where(error < 1, 2.0 * nest + np.random.default_rng(0).normal(size=24) / 5, 3)
    np.testing.assert_allclose(
        orthofuse.fuse(estimates, error, nest=nest).tasks.robust_estimate[::6], [0, 2, 4, 6], atol=0.4
    )


def test_a_trait_with_few_values_gets_a_note_unless_nests_allow_for_it(trial, nested):
    traits = pd.DataFrame({"rain": np.sin(trial.options["nest"]["region"])})
    flat, within = orthofuse.fuse(*trial.summaries).explain(traits), nested.explain(traits)
    noted = [any("only a few values" in note for note in each.notes) for each in (flat, within)]
    assert noted == [True, False] and within.moderators.se[1] > flat.moderators.se[1]
    assert not any("only a few values" in note for note in flat.explain(trial.traits).notes)


def test_a_saved_result_keeps_its_nests(here, trial, nested):
    nested.save("saved")
    loaded = orthofuse.load("saved")
    np.testing.assert_array_equal(loaded.details.estimates.nests, nested.details.estimates.nests, strict=True)
    assert loaded.nesting.equals(nested.nesting) and loaded.summary() == nested.summary()
    pd.testing.assert_frame_equal(*(each.explain(trial.traits).moderators for each in (loaded, nested)))


@pytest.mark.parametrize(
    ("district", "message"),
    [
        (np.arange(240) // 100, "Task s2 lies in more than one 'district'"),
        (1, r"'district' puts the 6 tasks in 1 nest"),
        (np.arange(240) // 40, r"'district' puts the 6 tasks in 6 nest"),
    ],
)
def test_nests_that_do_not_hold_whole_tasks_or_say_nothing_are_refused(district, message):
    with pytest.raises(DataError, match=message):
        quiet_fit(districts().assign(district=district), [], nest="district")


def test_a_missing_column_or_label_is_named():
    with pytest.raises(orthofuse.OrthofuseError, match="county"):
        quiet_fit(districts(), [], nest="county")
    for nest, message in (([1, 1, 2], "3 labels for 4 tasks"), ([1, 1, 2, None], "Task 3 has no"), ("a", "a label")):
        with pytest.raises(DataError, match=message):
            orthofuse.fuse([0, 1, 2, 3], [1] * 4, nest=nest)


def test_whole_ids_that_are_held_as_floats_are_named_without_a_point():
    frame = districts().assign(site=lambda rows: rows.index // 40 + 11.0)
    with pytest.raises(DataError, match="Task 13 lies"):
        quiet_fit(frame.assign(district=frame.index // 100), [], nest="district")
    notes = quiet_fit(frame.assign(t=frame.t.mask(frame.site == 14, 1)), []).notes
    assert any("left out: 14 (" in note for note in notes)


@pytest.mark.scenario
def test_the_command_gives_the_librarys_nests_from_rows_and_from_summaries(here, trial, nested):
    districts().to_csv("rows.csv", index=False)
    pd.DataFrame(dict(zip("bs", trial.summaries, strict=True)) | trial.options["nest"]).to_csv("b.csv", index_label="k")
    rows = "rows.csv --task site --outcome y --treatment t --covariates x1 --nest district --set compute.workers=1"
    for flags, expected in (
        (f"fit {rows}", quiet_fit(districts(), ["x1"], nest="district", folds=5)),
        ("fit b.csv --task k --estimate b --std-error s --nest region", nested),
    ):
        assert main([*flags.split(), "--out", out := expected.nesting.level[0]]) == 0
        found = pd.read_csv(f"{out}/nesting.csv", index_col="level").drop(columns="term")
        pd.testing.assert_frame_equal(found, expected.nesting.set_index("level")[found.columns], atol=1e-4)
