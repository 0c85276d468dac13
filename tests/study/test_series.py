import numpy as np
import pandas as pd
import pytest
from reading import quiet_fit

import orthofuse
from benchmarks.calibration import awkward
from orthofuse.pipeline.params import load_params
from orthofuse.table.frames import cells_of
from orthofuse.table.roles import read_roles
from orthofuse.table.table import Table

NONE = -1.0


def values(frame, formula, **roles):
    table = Table(cells_of(frame))
    return read_roles(table, {"task": ["site"], **roles, "number": [formula]}, False)[formula].fillna(NONE).tolist()


@pytest.mark.parametrize(
    "periods",
    [
        [2001, 2002, 2004, 2005],
        [1990, 1995, 2005, 2010],
        [201911, 201912, 202002, 202003],
        ["2020Q3", "2020Q4", "2021Q2", "2021Q3"],
        pd.to_datetime(["2020-01-31", "2020-02-29", "2020-04-30", "2020-05-31"]),
        pd.to_datetime(["2024-03-01", "2024-03-04", "2024-03-06", "2024-03-07"]),  # from a Friday
        [43831, 43862, 43922, 43952],  # a spreadsheet's months
        ["2020-01-01", "43862", "2020-04-01", "43952"],
    ],
)
def test_a_gap_in_the_periods_gives_a_missing_value(periods):
    frame = pd.DataFrame({"site": "a", "when": periods, "x": [1.0, 4, 9, 16]}).iloc[::-1]
    assert values(frame, "lag(x)", time=["when"]) == [9, NONE, 1, NONE]
    assert values(frame, "diff(sqrt(x), 3)", time=["when"]) == [2, 2, NONE, NONE]


def test_lags_stay_within_a_task_or_unit_and_need_one_row_a_period():
    frame = pd.DataFrame({"site": [*"aaaabb"], "firm": [1, 1, 2, 2, 1, 1], "year": [1, 2] * 3, "x": np.arange(6.0)})
    assert values(frame, "lag(x)", time=["year"], groups=["firm"]) == [NONE, 0, NONE, 2, NONE, 4]
    with pytest.raises(orthofuse.DataError, match="task a has several.*groups"):
        values(frame, "lag(x)", time=["year"])
    with pytest.raises(orthofuse.SettingsError, match="need the periods"):
        values(frame, "lag(x)")
    with pytest.raises(orthofuse.SettingsError, match="cannot use"):
        values(frame, "lag(x, 0)", time=["year"], groups=["firm"])


def test_a_list_of_formulas_is_cut_outside_all_brackets():
    study = load_params(changes={"study.covariates": "diff(log(x), 5), `a,b`,c"}).study
    assert study.covariates == ["diff(log(x), 5)", "`a,b`", "c"]


def test_a_lagged_outcome_is_corrected_however_it_was_made():
    trial = awkward.dynamic(np.random.default_rng(0), periods=12, firms=10)
    frame, roles = trial.frame.rename(columns={"task": "site"}), {"groups": "firm"}
    found = [
        quiet_fit(frame.drop(columns="year").sample(frac=1, random_state=0), ["firm"], **roles),
        quiet_fit(frame, ["firm"], treatment="lag(y)", time="year", **roles),
    ]
    assert [each.headline.estimate[0] for each in found] == pytest.approx([0.6, 0.6], abs=0.05)
    assert found[0].least_squares.estimate[0] < 0.5 and "half-panel jackknife" in " ".join(found[0].notes)
    assert "needs 8 periods" in " ".join(quiet_fit(frame.query("year < 4"), ["firm"], **roles).notes)
    assert "earlier outcome" not in " ".join(quiet_fit(frame, [], **roles).notes)


def test_partners_outcomes_are_no_lags():
    y = np.random.default_rng(0).normal(size=200)
    frame = pd.DataFrame({"site": np.arange(200) // 10, "y": y, "t": y[np.arange(200) ^ 1]})
    assert "earlier outcome" not in " ".join(quiet_fit(frame, []).notes)


def test_levels_that_wander_withhold_q_and_point_to_changes(here):
    frame = awkward.walks(np.random.default_rng(0)).frame.rename(columns={"task": "site"})
    levels = quiet_fit(frame, [], time="week")
    assert np.isnan(levels.heterogeneity["p_value"]) and levels.verdict == "uncertain" and "diff(" in levels.explanation
    assert levels.overall.se[0] >= 0.99 * levels.tasks.own_estimate.sem()
    levels.report("out")
    assert np.isnan(orthofuse.load("out").heterogeneity["p_value"])
    assert "wander like random walks over 'week'" in " ".join(quiet_fit(frame, []).notes)
    changes = quiet_fit(frame, [], "diff(y)", "diff(t)", time="week")
    assert changes.headline.estimate[0] == pytest.approx(0.3, abs=0.07) and changes.heterogeneity["df"] == 19


def test_changes_understate_a_delayed_effect_as_the_warning_says():
    t, noise = np.random.default_rng(0).normal(size=(2, 20, 102)).cumsum(2)
    y, (site, week) = (t[:, 2:] + t[:, 1:-1] + t[:, :-2]) / 3 + noise[:, 2:], np.divmod(np.arange(2000), 100)
    frame = pd.DataFrame({"site": site, "week": week, "t": t[:, 2:].ravel(), "y": y.ravel()})
    levels = quiet_fit(frame, [], time="week")
    assert levels.headline.ci_low[0] < 1 < levels.headline.ci_high[0] and "diff(y, 5)" in levels.explanation
    for periods, share in ((1, 1 / 3), (5, 4 / 5)):
        changes = quiet_fit(frame, [], f"diff(y, {periods})", f"diff(t, {periods})", time="week").headline
        assert changes.estimate[0] == pytest.approx(share, abs=3 * changes.se[0]) and changes.ci_high[0] < 1


def test_a_lagged_outcome_is_found_where_the_first_rows_are_all_of_one_period():
    frame = awkward.dynamic(np.random.default_rng(0), periods=12, firms=10).frame.rename(columns={"task": "site"})
    by_firm, by_year = (
        quiet_fit(frame.sort_values(key).drop(columns="year"), ["firm"], groups="firm") for key in ("firm", "year")
    )
    assert by_year.headline.estimate[0] == pytest.approx(by_firm.headline.estimate[0])
