import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from support import REAL_DATA, X, study

import orthofuse

pytestmark = pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")


def confounded(arms=False):
    """Six sites with an effect of 1. `hidden` is as strong a confounder as `seen`, and `weak` is none."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(6000, 4)), columns=["weak", "seen", "hidden", "before"])
    pull = 0.4 * (frame.seen + frame.hidden)
    t = 1 * (rng.random(6000) < expit(pull)) if arms else pull + rng.normal(size=6000)
    return frame.assign(site=np.arange(6000) // 1000, t=t, y=t + pull + frame.before * arms + rng.normal(size=6000))


@pytest.mark.parametrize("model", ["plm", "ate", "did"])
def test_a_confounder_like_the_strongest_covariate_does_the_harm_that_the_benchmark_says(model, tmp_path):
    frame, options = confounded(model != "plm"), {"pre_outcome": "before"} if model == "did" else {}
    short, long = (
        orthofuse.fit(frame, "site", "y", "t", ["weak", "seen", *more], model=model, **options)
        for more in ([], ["hidden"])
    )
    short.save(tmp_path)
    table = orthofuse.load(tmp_path).sensitivity()
    row, bias = table.iloc[0], short.overall.estimate[0] - long.overall.estimate[0]
    assert (row.scope, row["name"], row.benchmark) == ("overall", "tasks", "seen")
    assert row.benchmark_bias == pytest.approx(bias, rel=0.35) and "strongest covariate, seen" in short.summary()
    assert table.scope.value_counts().to_dict() == {"task": 6, "overall": 2, "cluster": 1}
    tipped = short.sensitivity(row.robustness_value, row.robustness_value).iloc[0]
    assert tipped.bound_low == pytest.approx(0, abs=1e-9) and 0 < row.robustness_value_ci < row.robustness_value


def test_the_error_of_each_bound_is_its_jackknife_error():
    rng, zero = np.random.default_rng(0), DummyRegressor(strategy="constant", constant=0)
    t, x, noise = rng.uniform(0.5, 1.5, 2000), rng.normal(size=2000), rng.random(2000) < 0.2
    y = t + noise * t  # so that the estimate and the residual variance rise together

    def bounds(keep):
        slope = t[keep] @ y[keep] / (t[keep] @ t[keep])
        return slope + np.array([-1, 1]) * np.sqrt(0.5 * ((y - slope * t)[keep] ** 2).sum() / (t[keep] @ t[keep]))

    expected = np.sqrt(1999) * np.std([bounds(np.arange(2000) != k) for k in range(2000)], 0)
    result = orthofuse.fit({"site": 0 * t, "y": y, "t": t, "x": x}, "site", "y", "t", ["x"], learner=zero)
    row = result.sensitivity(0.5, 0.5).iloc[-1]
    found = np.array([row.bound_low - row.ci_low, row.ci_high - row.bound_high]) / 1.644854
    assert found == pytest.approx(expected, rel=0.06) and expected[1] > 1.5 * expected[0]


def test_a_second_treatment_is_held_fixed_like_a_covariate():
    frame = confounded()
    both, one = (
        orthofuse.fit(frame, "site", "y", *roles, learner="linear") for roles in ((["t", "seen"], []), ("t", ["seen"]))
    )
    found, expected = (result.sensitivity().query("term == 't'").bound_low for result in (both, one))
    np.testing.assert_allclose(found.tail(6), expected.tail(6), atol=0.01)


def test_bounds_that_cannot_be_had_say_why():
    with pytest.raises(orthofuse.DataError, match="need rows"):
        orthofuse.fuse([0, 1], [1, 1]).sensitivity()
    with pytest.raises(orthofuse.SettingsError, match="shares such as 0.03"):
        orthofuse.fit(study(n=40), "site", "y", "t", []).sensitivity(3, 3)


def test_rows_that_carry_a_task_are_named_and_the_estimate_is_given_without_them(tmp_path):
    frame = study().rename(index="home {}".format)
    odd = ["home 210", "home 250", "home 399"]
    frame.loc[odd, "t"] += 20
    result = orthofuse.fit(frame, "site", "y", "t", X, repeats=2)
    table, rows = result.influence.set_index("task"), result.influential_rows
    assert table.index[table.fragile].tolist() == ["s1"] and table.variation["s1"] > 0.8
    assert sorted(rows.label) == odd and sorted(rows.row) == [211, 251, 400]
    refitted = orthofuse.fit(frame.drop(odd), "site", "y", "t", X).tasks
    assert table.without_rows["s1"] == pytest.approx(refitted.own_estimate[1], abs=refitted.own_se[1])
    assert "In 1 of the 6 sites, the estimate rests largely on three rows: s1" in " ".join(result.summary().split())
    assert (
        "home 250" in result.report(tmp_path, ids=True).read_text()
        and len(pd.read_csv(tmp_path / "influential_rows.csv")) == 3
    )


def test_the_average_with_a_task_left_out_is_that_of_the_others():
    values, errors = np.array([[0.0, 1], [1, 3], [5, 2], [2, 9]]), np.array([[1.0, 2], [2, 1], [3, 1], [1, 1]])
    found = orthofuse.fuse(values, errors).influence.query("task == 2")[["average_without", "se_without"]]
    others = orthofuse.fuse(values[[0, 1, 3]], errors[[0, 1, 3]]).overall.query("weighting == 'tasks'")
    np.testing.assert_allclose(found, others[["estimate", "se"]])


@pytest.mark.realdata
def test_three_homes_hold_about_a_quarter_of_a_typical_states_price_variation():
    homes = pd.read_parquet(REAL_DATA / "recs2020_extract.parquet").query("DOLLAREL > 0")
    result = orthofuse.fit(homes, "state_postal", "log(KWH)", "log(DOLLAREL / KWH)", ["TOTSQFT_EN", "NHSLDMEM"])
    assert 0.2 < result.influence.variation.median() < 0.35
