"""Every driver builds one specification, and a result can be rerun from the one that it saves."""

import pickle
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from pinned import LONG, LogRatio, X, table
from sklearn.linear_model import Ridge
from support import TABLE, job, run_to

import orthofuse
from orthofuse.specification import Specification, specify

pytestmark = pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")


def test_the_specification_holds_every_argument_of_fit_with_its_default():
    defaults = orthofuse.fit.__kwdefaults__
    assert {item.name for item in fields(Specification)} ^ {*defaults} == {
        "task",
        "outcome",
        "treatment",
        "covariates",
        "executor",
        "part_rows",
        "cache",
    }
    given = {key: value for key, value in defaults.items() if key not in ("executor", "part_rows", "cache")}
    assert specify(**given) == Specification()


@pytest.mark.parametrize(
    ("roles", "options"),
    [
        (("y", "t", X), {"weights": "w", "groups": ["unit", "week"], "repeats": 2, "seed": 4, "level": 0.9}),
        (
            ("y", "t", {k: X[: k % 3] for k in range(6)}),
            {"fusion": orthofuse.Fusion("paper", pilots=dict.fromkeys(range(6), 1))},
        ),
        (
            ("y", "t", "rest"),
            {"fusion": orthofuse.Fusion("fixed", penalty=np.inf), "weights": "w", "replicate_weights": "r?"},
        ),
        (("ya", "adopted", []), {"model": orthofuse.DiD(**LONG, comparison="not-yet"), "learner": "linear"}),
    ],
)
def test_a_saved_result_is_rerun_from_what_it_says(tmp_path, roles, options):
    frame = table(6, 96).assign(site=lambda rows: rows.site.str[1].astype(int))
    frame = frame.filter(regex=r"^(site|y|t|x.|w|r.)$") if "rest" in roles else frame
    (result := orthofuse.fit(frame, "site", *roles, executor=1, **options)).save(tmp_path)
    saved = orthofuse.load(tmp_path).specification
    assert saved == result.specification and {"weights", "groups"} & options.keys() <= result.settings.keys()
    pd.testing.assert_frame_equal(orthofuse.fit(frame, **saved, executor=1).tasks, result.tasks)


def test_a_users_learner_and_loss_are_kept_by_name_and_must_be_given_again():
    class Local(LogRatio):
        pass

    result = orthofuse.fit(table(), "site", "yd + 9", "d", X, model=Local(), learner=Ridge(alpha=2), executor=1)
    saved = pickle.loads(pickle.dumps(result)).specification
    assert (saved["model"], saved["learner"]) == ("Local", "Ridge(alpha=2)")
    with pytest.raises(orthofuse.SettingsError, match="not 'Local'"):
        orthofuse.fit(table(), **saved)
    again = orthofuse.fit(table(), **saved | {"model": Local(), "learner": Ridge(alpha=2)}, executor=1)
    pd.testing.assert_frame_equal(again.tasks, result.tasks)


def test_the_library_reruns_what_the_stages_saved(here):
    (frame := table()[["site", "yd", "d", "w", "unit", *X]]).to_parquet("a.parquet")
    roles = {"outcome": "yd", "treatment": "d", "model": "ate", "target": "treated", "weights": "w", "groups": "unit"}
    run_to(job(TABLE | {f"study.{key}": value for key, value in roles.items()}, data__source="a.parquet", seed=2))
    staged = orthofuse.load("reports")
    assert staged.specification["covariates"] == X and staged.specification["model"] == orthofuse.ATE(target="treated")
    again = orthofuse.fit(frame, **staged.specification, executor=1)
    for name in ("tasks", "clusters", "overall", "influence", "least_squares"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(staged, name), rtol=1e-9)
