"""Ids, surveys and staggered panels, as they come."""

import numpy as np
import pandas as pd
import pytest
from reading import quiet_fit

import orthofuse
from benchmarks.calibration import awkward
from orthofuse import DiD


def firms(binary=False):
    rng, firm = np.random.default_rng(0), np.arange(1200) // 6
    level = rng.normal(size=200)[firm]
    t = level + rng.normal(size=1200)
    t = 1 * (t > 0) if binary else t
    return pd.DataFrame({"site": firm % 3, "firm": firm + 1000, "t": t, "y": t + 2 * level + rng.normal(size=1200)})


@pytest.mark.parametrize("model", ["plm", "ate"])
def test_an_id_that_is_also_the_groups_is_absorbed_however_it_is_stored(model):
    frame = firms(model == "ate")
    found = [
        quiet_fit(frame.astype({"firm": kind}), ["firm"], groups="firm", model=model) for kind in (int, float, str)
    ]
    assert [each.headline.estimate[0] for each in found] == pytest.approx([found[2].headline.estimate[0]] * 3)
    assert found[0].headline.estimate[0] == pytest.approx(1, abs=0.2)


def test_a_number_that_behaves_as_an_id_is_named_and_an_age_is_not():
    frame = firms().assign(age=lambda rows: (rows.t + rows.y).round() + 40)
    notes = [note for note in quiet_fit(frame, ["firm", "age"]).notes if "looks like an id" in note]
    assert len(notes) == 1 and "--categorical firm" in notes[0]


def test_two_fine_fixed_effects_give_least_squares_with_both_sets_of_flags():
    rng, worker = np.random.default_rng(0), np.arange(600) // 2
    frame = pd.DataFrame({"site": 0, "worker": worker, "firm": rng.integers(80, size=600)})
    level = rng.normal(size=300)[worker] + rng.normal(size=80)[frame.firm]
    frame = frame.assign(t=level + rng.normal(size=600)).astype({"worker": "category", "firm": "category"})
    frame["y"] = frame.t + 2 * level + rng.normal(size=600)
    expected = np.linalg.lstsq(pd.get_dummies(frame[["t", "worker", "firm"]], dtype=float), frame.y)[0][0]
    assert quiet_fit(frame, ["worker", "firm"], groups="worker").tasks.own_estimate[0] == pytest.approx(expected)


def test_arms_are_compared_net_of_two_fixed_effects():
    average = awkward.movers(np.random.default_rng(0), "ate").analyse().headline.iloc[0]
    assert abs(average.estimate - 1) < 2.5 * average.se < 0.2


@pytest.mark.parametrize("groups", ["psu", None])
def test_strata_give_the_variance_of_binders_formula(groups):
    frame = awkward.stratified(np.random.default_rng(0)).frame.rename(columns={"task": "site"}).query("site < 3")
    frame = frame[(frame.site > 0) | (frame.unit % 7 > 0)].assign(
        y=lambda rows: rows.y + rows.t * (rows.stratum % 2) * 3
    )
    result, dose = (
        quiet_fit(frame, [], strata="stratum", groups=groups),
        frame.t - frame.groupby("site").t.transform("mean"),
    )
    for site, rows in frame.groupby("site"):
        slope, level = np.polyfit(rows.t, rows.y, 1)
        moves = (dose * (rows.y - level - slope * rows.t)).fillna(0) / (dose[rows.index] ** 2).sum()
        totals = moves.groupby([frame.stratum, frame.psu if groups else frame.index]).sum().groupby(level=0)
        assert result.tasks.own_se[site] == pytest.approx(np.sqrt(totals.var() @ totals.size()), rel=0.03)
    if groups:
        assert result.overall.se[0] < 0.6 * quiet_fit(frame, [], groups="unit").overall.se[0]


def survey(whole=()):
    """Fay's factors, which move the sites in `whole` as one."""
    rng, site = np.random.default_rng(0), np.arange(1200) % 6
    frame = pd.DataFrame({"site": site, "t": rng.normal(size=1200), "w": rng.uniform(80, 120, 1200)})
    factors = rng.choice([0.5, 1.5], (1200, 80))
    factors = np.where(np.isin(site, whole)[:, None], factors[site], factors)
    return frame.assign(y=frame.t + rng.normal(size=1200)), pd.DataFrame(factors).add_prefix("rep")


def errors(frame, replicates="rep*"):
    return quiet_fit(frame, [], weights="w", replicate_weights=replicates).tasks.own_se.to_numpy()


def test_factors_and_flags_among_the_replicates_change_nothing():
    frame, factors = survey()
    weights = frame.join(factors.mul(frame.w, axis=0))
    np.testing.assert_allclose(errors(frame.join(factors)), errors(weights))
    np.testing.assert_allclose(errors(weights.assign(rep=1, rep_flag="yes")), errors(weights))
    for column in (1, frame.index % 2):
        with pytest.raises(orthofuse.DataError, match="Column rep99 is"):
            errors(weights.assign(rep99=column))


@pytest.mark.parametrize("whole", [[0, 1], range(6)])
def test_replicates_that_move_whole_tasks_do_not_shrink_their_errors(whole):
    frame, factors = survey(whole)
    np.testing.assert_allclose(errors(frame.join(factors.mul(frame.w, axis=0))), errors(frame, None), rtol=0.25)


def panel(dates=(2013, 2099), units=120):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"unit": range(units), "level": rng.normal(size=units)}).eval("site = unit // 2 % 3")
    frame = frame.merge(pd.Series(range(2010, 2017), name="year"), how="cross")
    frame["since"] = frame.year - np.array(dates)[frame.unit % 2]
    frame["t"] = 1 * (frame.since >= 0)
    return frame.assign(y=frame.level + frame.year / 5 + frame.t * (1 + frame.since) + rng.normal(0, 0.05, len(frame)))


def events(frame, covariates=(), **options):
    result = quiet_fit(frame, list(covariates), model=DiD(unit="unit", time="year", **options))
    return result.events.query("periods_since >= 0").set_index("periods_since").estimate.round(1).to_dict()


def test_periods_since_adoption_count_the_years_that_are_skipped():
    assert events(panel().query("site > 0 or year != 2014")) == {0: 1, 1: 2, 2: 3, 3: 4}
    assert events(panel().query("year != 2014")) == {0: 1, 2: 3, 3: 4}


def test_units_that_join_cross_sections_late_do_not_move_the_controls():
    frame = panel().query("unit % 2 == 1 and level > 0 and year < 2013")
    assert events(panel().drop(frame.index), sample="cross-sections") == {0: 1, 1: 2, 2: 3, 3: 4}


def test_without_never_treated_units_the_later_ones_are_the_controls():
    assert events(panel((2013, 2015))) == {0: 1, 1: 2}


def test_a_covariate_comes_from_the_first_period_that_has_it_and_the_unit_is_absorbed():
    frame, model = panel().assign(y=lambda rows: rows.y + rows.level * rows.year / 10), DiD(unit="unit", time="year")
    late = frame.assign(level=frame.level.mask(frame.year == 2010))
    whole, gappy = quiet_fit(frame, ["level"], model=model), quiet_fit(late, ["level", "unit"], model=model)
    np.testing.assert_allclose(gappy.tasks.own_estimate, whole.tasks.own_estimate)
