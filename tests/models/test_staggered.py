import doubleml
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import LinearRegression, LogisticRegression
from support import REAL_DATA

import orthofuse
from benchmarks.calibration.effects import few_adopters, staggered
from orthofuse import DiD

pytestmark = pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")


def panel(**options):
    return staggered(np.random.default_rng(0), **{"m": 3} | options).frame


def fit(frame, covariates=(), fitting=None, **options):
    return orthofuse.fit(
        frame, "task", "y", "t", list(covariates), model=DiD(unit="unit", time="period", **options), **fitting or {}
    )


@pytest.mark.parametrize("comparison", ["never", "not-yet"])
def test_each_group_time_effect_matches_doubleml(comparison):
    long = panel(covariate=True, m=2).assign(task=0, fold=lambda rows: rows.unit % 3).sample(frac=0.95, random_state=0)
    learners = {"learner": LinearRegression(), "classifier": LogisticRegression()}
    result = fit(long, ["x"], learners | {"folds": "fold"}, comparison=comparison)
    outcomes, units = (
        long.pivot(index="unit", columns="period", values="y"),
        long.groupby("unit")[["x", "fold"]].first(),
    )
    adoption, total = long[long.t == 1].groupby("unit").period.min().reindex(units.index, fill_value=9), np.zeros(2)
    kept = adoption > long.groupby("unit").period.min()
    for row in result.group_time.itertuples():
        cohort, period = int(row.cohort), int(row.period)
        rows = units.assign(y=outcomes[period] - outcomes[cohort - 1], d=1 * (adoption == cohort))
        rows = rows[
            kept & ((rows.d == 1) | (adoption > (max(period, cohort - 1) if comparison != "never" else 8)))
        ].dropna()
        theirs = doubleml.DoubleMLDID(doubleml.DoubleMLDIDData(rows, "y", "d", ["x"]), *learners.values())
        theirs.set_sample_splitting(
            [(np.flatnonzero(rows.fold != k), np.flatnonzero(rows.fold == k)) for k in range(3)]
        )
        theirs.fit()
        assert [row.estimate, row.se] == pytest.approx([theirs.coef[0], theirs.se[0]], abs=1e-8)
        total += (period >= cohort) * rows.d.sum() * np.array([theirs.coef[0], 1])
    assert len(result.group_time) >= 8 and result.tasks.own_estimate[0] == pytest.approx(total[0] / total[1], abs=1e-8)


@pytest.mark.realdata
def test_county_teen_employment_gives_callaway_and_santannas_figures():
    counties = pd.read_csv(REAL_DATA / "mpdta.csv").assign(all=0)
    treated = "year >= `first.treat` and `first.treat` > 0"
    result = orthofuse.fit(counties, "all", "lemp", treated, [], model=DiD(unit="countyreal", time="year"))
    assert round(result.tasks.own_estimate[0], 5) == -0.03995
    assert result.events.query("periods_since >= 0").estimate.round(4).tolist() == [-0.0199, -0.0510, -0.1373, -0.1008]
    assert result.group_time.query("periods_since == 0").estimate.round(4).tolist() == [-0.0105, -0.0046, -0.0261]


@pytest.mark.parametrize("sample", ["panel", "cross-sections"])
def test_all_bases_give_the_two_way_regression_of_one_cohort(sample):
    rows = panel(sample=sample).assign(task=0)
    rows = rows[rows.groupby("unit").t.transform("sum") < 3]
    expected = smf.ols("y ~ ever + C(period) + t", rows.assign(ever=rows.groupby("unit").t.transform("max")))
    expected = expected.fit(cov_type="cluster", cov_kwds={"groups": rows.unit})
    found, last = (fit(rows, fitting={"groups": "unit"}, sample=sample, base=base) for base in ("all", "last"))
    assert found.tasks.own_estimate[0] == pytest.approx(expected.params["t"]) != last.tasks.own_estimate[0]
    assert found.tasks.own_se[0] == pytest.approx(expected.bse["t"], rel=0.02)
    pd.testing.assert_frame_equal(*(each.events.query("periods_since < 0") for each in (found, last)))


def test_all_bases_compare_the_units_that_miss_their_last_one():
    rows = panel().assign(y=lambda rows: rows.unit + rows.period**2 + rows.t + rows.y / 1000)
    rows = rows[(rows.groupby("unit").t.shift(-1) != 1) | (rows.t == 1) | (rows.unit % 2 == 0)]
    found, last = fit(rows, base="all"), fit(rows)
    assert [any("not in the average" in note for note in each.notes) for each in (found, last)] == [False, True]
    np.testing.assert_allclose(found.tasks.own_estimate, 1, atol=0.005)


def test_two_cross_sections_give_the_regressions_interaction_and_its_robust_error():
    rows = panel(sample="cross-sections").assign(task=0).query("period in (1, 3)")
    rows = rows.assign(unit=rows.groupby("unit").t.transform("max"))
    expected = smf.ols("y ~ unit + C(period) + t", rows).fit(cov_type="HC0")
    found = fit(rows, sample="cross-sections").tasks.iloc[0]
    assert [found.own_estimate, found.own_se] == pytest.approx([expected.params["t"], expected.bse["t"]])


@pytest.mark.parametrize("sample", ["panel", "cross-sections"])
def test_a_covariate_removes_the_trend_that_the_event_study_warns_of(sample, tmp_path):
    frame = panel(covariate=True, m=4, sample=sample).assign(y=lambda rows: rows.y + rows.x * rows.period)
    plain, adjusted = fit(frame, sample=sample), fit(frame, ["x"], sample=sample)
    assert (
        plain.overall.estimate[0] > 1.8 and abs(adjusted.overall.estimate[0] - 1) < 2.5 * adjusted.overall.se[0] < 0.6
    )
    assert [any("different trend" in note for note in each.notes) for each in (plain, adjusted)] == [True, False]
    assert adjusted.events.periods_since.tolist() == [-3, -2, 0, 1, 2]
    assert 'id="events"' in adjusted.report(tmp_path).read_text() and orthofuse.load(tmp_path).events.equals(
        adjusted.events
    )


def test_weights_count_as_repeated_units():
    frame = panel().assign(w=lambda rows: 1 + rows.unit % 2)
    repeated = pd.concat([frame, frame[frame.w == 2].assign(unit=lambda rows: rows.unit + 1000)])
    np.testing.assert_allclose(
        fit(frame, fitting={"weights": "w"}).tasks.own_estimate, fit(repeated).tasks.own_estimate
    )


def test_replicate_weights_give_the_errors_of_the_event_study_and_of_each_cell():
    frame = panel(m=2).assign(task=0, w=1.0, cluster=lambda rows: rows.unit % 12)
    frame["y"] += frame.t * frame.cluster  # effects that only the survey's clusters show to be dependent
    replicates = {f"w{k}": (frame.cluster != k) * 12 / 11 for k in range(12)}
    found = fit(frame.assign(**replicates), fitting={"weights": "w", "replicate_weights": "w*"})
    refitted = [fit(frame[frame.cluster != k]) for k in range(12)]
    for table in ("events", "group_time"):
        changes = [getattr(each, table).estimate - getattr(found, table).estimate for each in refitted]
        np.testing.assert_allclose(getattr(found, table).se, np.sqrt(11 / 12 * np.square(changes).sum(0)), rtol=0.1)


def test_a_lone_treated_unit_has_an_effect_but_no_error(tmp_path):
    result = fit(few_adopters(np.random.default_rng(0)).frame.query("task == 0"))
    events = result.events.set_index("periods_since")
    assert result.group_time.estimate.notna().all() and result.group_time.se.isna().all()
    assert events.index[events.se.isna()].tolist() == [-5, 5] and events.estimate.notna().all()
    page = result.report(tmp_path).read_text()
    assert 'id="events"' in page and 'id="learners"' not in page  # nothing was learnt


def test_units_and_tasks_that_hold_no_comparison_are_counted_and_named():
    frame = panel(m=4)
    ever = frame.groupby("unit").t.transform("max") == 1
    frame = frame.assign(t=frame.t.mask(frame.unit == 0, 1).mask(frame.task == 3, 0))[ever | (frame.task != 1)]
    result = fit(frame)
    assert result.dropped == {"unit is already treated when first seen": 5} and "always treated" in " ".join(
        result.notes
    )
    assert result.left_out.task.tolist() == [3] and "none of its units adopts" in result.left_out.reason[0]
    assert "in task 1, so there the controls are the units not-yet treated" in " ".join(result.notes)
    later = fit(frame, comparison="not-yet")
    assert later.left_out.task.tolist() == [3] and any("not in the average" in note for note in later.notes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows.assign(t=rows.t.mask(rows.period == 4, 0)), "switches off in unit .* first in 4"),
        (lambda rows: rows.assign(t=rows.groupby("unit").t.transform("max")), "must be 0 before adoption"),
        (lambda rows: pd.concat([rows, rows.head(1)]), "set sample to cross-sections"),
    ],
)
def test_a_treatment_that_is_no_adoption_is_refused(change, message):
    with pytest.raises(orthofuse.DataError, match=message):
        fit(change(panel()))
