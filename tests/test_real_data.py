import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression
from support import REAL_DATA, job, run_to

import orthofuse
from orthofuse.arrays import ByTask
from orthofuse.models.did import did_score
from orthofuse.pipeline.analysis import run_stage
from orthofuse.pipeline.stages.screen import typed_of
from orthofuse.states import STATES
from orthofuse.study.tasks import split

pytestmark = [pytest.mark.realdata, pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")]


def test_the_did_score_gives_the_published_nsw_figure():
    people = pd.read_stata(REAL_DATA / "nsw.dta").query("treated == 0 or sample == 2")
    x = people[["age", "educ", "black", "married", "nodegree", "hisp", "re74"]].to_numpy(float)
    x, treated = (x - x.mean(0)) / x.std(0), (people["sample"] == 1).to_numpy(float)
    change = people.re78.to_numpy(float) - people.re75.to_numpy(float)
    propensity = (
        LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(x, treated).predict_proba(x)[:, 1]
    )
    trend = LinearRegression().fit(x[treated == 0], change[treated == 0]).predict(x)
    rows = did_score(change - trend, treated, propensity, np.ones(len(x)), ByTask(np.array([len(x)])))
    assert rows["moment"].sum() / rows["curvature"].sum() == pytest.approx(-871.3271, abs=1e-4)


@pytest.mark.parametrize("teachers", [[], ["experiencek", "degreek"]])
@pytest.mark.scenario
def test_star_by_school(teachers):
    pupils = pd.read_csv(REAL_DATA / "STAR.csv").eval("score = readk + mathk")
    result = orthofuse.fit(
        pupils, "schoolidk", "score", "stark", ["gender", "ethnicity", "lunchk", *teachers], model="ate"
    )
    small = result.tasks[result.tasks.term == "small vs regular"]
    # In one school the teacher's degree gives away the class type altogether.
    assert len(small) == 78 - bool(teachers) and 14 in result.left_out.task.tolist()
    assert ("the covariate 'degreek' determines the treatment" in result.left_out.reason.tolist()) == bool(teachers)
    for reference in (13.899, 15.93):
        assert abs(small.own_estimate.mean() - reference) < 2 * small.own_estimate.sem()
    # Within a school the teacher all but gives away the class type.
    assert any("Poor overlap" in note for note in result.notes) == bool(teachers)


@pytest.mark.parametrize("model", ["plm", "ate"])
def test_401k_by_income_quintile(model):
    homes = pd.read_stata(REAL_DATA / "sipp1991.dta")
    homes["quintile"] = pd.qcut(homes.inc, 5, labels=False)
    covariates = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
    tasks = orthofuse.fit(homes, "quintile", "net_tfa", "e401", covariates, model=model, repeats=3).tasks
    assert (np.abs(tasks.own_estimate - [3630, 1527, 4939, 8572, 17931]) < 1.25 * tasks.own_se).all()


def test_county_cohorts_from_a_long_panel():
    counties = pd.read_csv(REAL_DATA / "mpdta.csv")
    cohorts = [
        counties[counties["first.treat"].isin([0, year]) & counties.year.isin([year - 1, year])].assign(cohort=year)
        for year in (2004, 2006, 2007)
    ]
    result = orthofuse.fit(
        pd.concat(cohorts), "cohort", "lemp", "treat", [], model=orthofuse.DiD(unit="countyreal", time="year")
    )
    np.testing.assert_allclose(result.tasks.own_estimate, [-0.0105, -0.0046, -0.0261], atol=2e-4)
    assert any("recur in other tasks" in note for note in result.notes)


def test_no_barred_column_of_the_codebook_reaches_a_learner(here):
    codebook, rng = pd.read_csv(REAL_DATA / "recs2020_codebook.csv"), np.random.default_rng(0)
    homes = pd.DataFrame(rng.uniform(1, 2, (200, 799)), columns=codebook.Variable)
    homes.assign(state_postal=[state.code for state in STATES[:2]] * 100).to_parquet("all.parquet")
    run = job(data__source="all.parquet", screen__keep=799)
    run_to(run, "screen")
    barred = codebook.Section.isin(["End-use Model", "WEIGHTS", "GEOGRAPHY"]) | codebook.Variable.str.match("Z|DOEID")
    assert (codebook.Section == "End-use Model").sum() == 172
    # Every column has values of its own, so what a learner sees can be traced back to its source.
    # The first task is Alaska, whose first row is the table's second.
    seen = split(typed_of(run), run.params.model()).tasks[0].rows.covariates[0]
    assert set(homes.columns[homes.iloc[1].isin(seen)]) == set(codebook.Variable[~barred])


def test_the_recs_extract_is_the_same_as_parquet_and_as_csv(here):
    pd.read_parquet(REAL_DATA / "recs2020_extract.parquet").to_csv("recs.csv", index=False, na_rep=".")
    found = []
    for source in (REAL_DATA / "recs2020_extract.parquet", "recs.csv"):
        run_stage(job(data__source=str(source)), "ingest")
        found.append(
            pd.concat([pd.read_parquet(f"data/ingest/{name}.parquet") for name in ("study", "covariates")], axis=1)
        )
    pd.testing.assert_frame_equal(*found, check_exact=True)
    assert (len(found[0]), found[0].state_postal.nunique()) == (18_192, 51)


def test_a_shared_model_does_not_learn_a_states_own_path():
    years = pd.read_csv(REAL_DATA / "seds_state_year.csv").query("state != 'US'").dropna(subset="GDPRX")
    result = orthofuse.fit(years, "state", "log(ESRCB / TPOPP)", "log(ESRCD)", ["year", "log(GDPRX / TPOPP)"])
    assert abs(result.overall.estimate[0] - result.least_squares.estimate[0]) < 0.1


@pytest.mark.parametrize("learner", [None, "linear"])
def test_strata_and_replicates_give_the_figures_of_rs_survey(learner):
    people, homes = pd.read_csv(REAL_DATA / "nhanes.csv"), pd.read_parquet(REAL_DATA / "recs2015_replicates.parquet")
    design = {"weights": "WTMEC2YR", "strata": "SDMVSTRA", "groups": "SDMVPSU", "learner": learner, "executor": 1}
    ages = orthofuse.fit(people, "agecat", "HI_CHOL", "RIAGENDR == 2", [], **design).tasks
    design = {"weights": "NWEIGHT", "replicate_weights": "BRRWT*", "learner": learner, "executor": 1}
    regions = orthofuse.fit(homes, "Region", "log(BTUEL)", "log(TOTSQFT_EN)", [], **design).tasks
    for tasks, estimates, errors in (
        (ages, [-0.0004, -0.0274, 0.0234, 0.1026], [0.00515, 0.01236, 0.01953, 0.02198]),
        (regions, [0.4439, 0.5854, 0.4749, 0.5120], [0.02587, 0.05969, 0.03943, 0.03421]),
    ):
        assert (np.abs(tasks.own_estimate - estimates) < np.array(errors) / 10).all()
        np.testing.assert_allclose(tasks.own_se, errors, rtol=0.03)


@pytest.mark.parametrize(("years", "estimate", "error"), [(1, -0.114, 0.020), (5, -0.228, 0.029), (10, -0.379, 0.040)])
def test_formulas_give_the_elasticities_over_longer_and_longer_changes(years, estimate, error):
    states = pd.read_csv(REAL_DATA / "seds_state_year.csv").astype({"year": "category"}).assign(nation="US")
    use, price, *weather = (f"diff({x}, {years})" for x in ("log(ESRCB / TPOPP)", "log(ESRCD)", "ZWCDP", "ZWHDP"))
    design = {"time": "year", "groups": "state", "learner": "linear", "executor": 1}
    found = orthofuse.fit(states, "nation", use, price, ["year", *weather], **design).tasks.iloc[0]
    assert found.own_estimate == pytest.approx(estimate, abs=error / 4) and found.own_se == pytest.approx(
        error, rel=0.1
    )
