"""Ingest, validation and screening."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import TABLE, job, small_recs, study

from orthofuse import OrthofuseError
from orthofuse.pipeline.analysis import run_stage
from orthofuse.pipeline.artifacts import read_json
from orthofuse.pipeline.stages.validate import will_pass
from orthofuse.pipeline.validation import Expectation, plainly_holds, run_suites


def run(frame, *stages, changes=None, **more):
    frame.to_csv("study.csv", index=False)
    analysis = job(changes, data__source="study.csv", **more)
    for stage in ("ingest", *stages):
        run_stage(analysis, stage)
    return read_json(Path("data/ingest/account.json"))


def features():
    return pd.read_parquet("data/screen/features.parquet").set_index("column")


def test_every_dropped_row_is_counted_once(here):
    homes = small_recs().dropna(subset="DOLLAREL").reset_index(drop=True).assign(SOLAR=0)
    homes.loc[:4, "SOLAR"], homes.loc[4:7, "DOLLAREL"] = 1, np.nan
    homes.loc[8:9, "DOLLAREL"], homes.loc[10, "KWH"] = -5, 0
    account = run(homes, data__filter="SOLAR != 1")
    assert account["dropped"] == {
        "filtered out by SOLAR != 1": 5,
        "missing DOLLAREL": 3,
        "fails DOLLAREL > 0": 2,
        "log(KWH) is undefined": 1,
    }
    kept = pd.read_parquet("data/ingest/study.parquet")
    np.testing.assert_allclose(kept["log(DOLLAREL / KWH)"], np.log(homes.DOLLAREL / homes.KWH)[11:])


def test_leaks_are_removed_by_name_and_under_other_names(here):
    homes = small_recs()
    renamed = {"SIZE": homes.KWH**0.5, "RATE": homes.DOLLAREL / homes.KWH * 100, "SPEND": homes.DOLLAREL * 2}
    renamed["BAND"] = "band " + pd.qcut(homes.KWH, 25, labels=False).astype(str)
    run(homes.assign(**renamed), "screen")
    status = features().status
    assert set(status.index[status == "leak"]) == set(renamed)
    assert set(status[["BTUEL", "KWHSPH", "TOTALDOL", "NWEIGHT", "DOEID", "ZTYPEHUQ", "STATE_FIPS"]]) == {"excluded"}
    assert features().reason[["EVCHRGHOME", "USEEL"]].tolist() == ["over 40% missing", "nearly constant"]
    covariates = pd.read_parquet("data/ingest/covariates.parquet")
    assert covariates.dtypes[["FUELHEAT", "TOTSQFT_EN"]].astype(str).tolist() == ["category", "float64"]
    with pytest.raises(OrthofuseError, match="'BTUEL' is excluded"):
        run(homes, study__covariates="TYPEHUQ,BTUEL")


def test_screening_serves_outcome_and_treatment_within_tasks(here):
    frame, rng = study([0] * 6), np.random.default_rng(1)
    level, (pushes, *noise) = frame.site.str[1].astype(int), rng.normal(size=(9, len(frame)))
    frame = frame.assign(t=frame.t + pushes, pushes=pushes, y=frame.y + 50 * level, level=level)
    run(
        frame.assign(**{f"noise{k}": column for k, column in enumerate(noise)}), "screen", changes=TABLE, screen__keep=3
    )
    assert set(features().query("status == 'kept'").index) == {"x1", "x2", "pushes"}


def test_validation_lists_every_failure_with_examples(here):
    homes = small_recs().reset_index(drop=True)
    homes.loc[1, "DOEID"], homes.loc[2, "HDD65"], homes.loc[3, "state_postal"] = homes.DOEID[0], 99999, "XX"
    homes.loc[200:300, "DOLLAREL"] = np.nan
    with pytest.raises(OrthofuseError) as caught:
        run(homes, "validate")
    for part in (
        "'DOEID' must be unique",
        "data row 3: 99999",
        "task XX: XX?",
        "needs 20 rows",
        "Over 10% of the rows",
    ):
        assert part in str(caught.value)
    assert Path("data/validation-failed/index.html").exists() and not Path("data/validate").exists()


def test_a_leak_in_your_own_table_stops_the_run_until_you_decide(here):
    frame = study().eval("copy = 2 * y")
    with pytest.raises(OrthofuseError, match="column copy: all but determines y"):
        run(frame, "validate", changes=TABLE)
    run(frame, "validate", changes=TABLE, study__exclude="copy")
    assert Path("data/validate/docs/index.html").exists() and not Path("data/validation-failed").exists()
    assert "Covariate 'copy'" in run(frame, changes=TABLE, study__covariates="x1,copy")["notes"][0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "no column 'state_postal'.*set study.recipe to table"),
        (TABLE | {"study.outcome": "log(yy)"}, "no column 'yy'. Did you mean 'y'"),
        (TABLE | {"study.exclude": "x9"}, "study.exclude names 'x9'"),
        (TABLE | {"study.covariates": "x1,T"}, "'t' cannot be a covariate"),
        (TABLE | {"data.filter": "x1 > 99"}, "No row of study.csv is usable"),
        (TABLE | {"data.sha256": "a" * 64}, "data.sha256 pins"),
    ],
)
def test_mistakes_are_named(here, changes, message):
    with pytest.raises(OrthofuseError, match=message):
        run(study(), changes=changes)


def test_the_quick_look_agrees_with_great_expectations(here):
    frame = pd.DataFrame({"a": [0.0, 1.0, np.nan], "b": [2, 2, 2], "c": ["x", "y", "z"], "d": [1, np.inf, 1]})
    cases = {
        "ExpectTableColumnsToMatchSet": [{"column_set": [name], "exact_match": False} for name in "az"],
        "ExpectColumnValuesToBeOfType": [{"column": name, "type_": "float64"} for name in "ab"],
        "ExpectColumnUniqueValueCountToBeBetween": [{"column": "a", "min_value": low} for low in (2, 3)],
        "ExpectColumnValuesToBeUnique": [{"column": name} for name in "abc"],
        "ExpectColumnValuesToBeInSet": [{"column": "c", "value_set": list(known)} for known in ("xyz", "xy")],
        "ExpectColumnValuesToBeBetween": [
            {"column": name, "min_value": low, "max_value": high, "strict_min": strict}
            for name, low, high, strict in [
                ("a", 0, 1, False),
                ("a", 0, None, True),
                ("b", None, 1, False),
                ("d", 0, 9, False),
            ]
        ],
    }
    checks = [Expectation(name, "", arguments) for name, several in cases.items() for arguments in several]
    outcomes = run_suites({str(k): (frame, [check]) for k, check in enumerate(checks)}, here / "docs")
    assert [plainly_holds(check, frame) for check in checks] == [outcome["success"] for outcome in outcomes]
    assert not plainly_holds(Expectation("ExpectColumnValuesToBeUnique", "", {"column": "c", "unknown": 1}), frame)
    run(small_recs())
    assert will_pass(job(data__source="study.csv"))  # it knows every expectation that the recipe uses
