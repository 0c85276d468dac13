import numpy as np
import pandas as pd
import pytest
from reading import quiet_fit
from support import TABLE, study

import orthofuse
from orthofuse.cli import main
from orthofuse.models.catalogue import KEYS, MODELS
from orthofuse.pipeline.params import idle_parameters, load_params


def courts():
    """Each court has judges of its own, who are numbered in no order."""
    rng, site = np.random.default_rng(0), np.arange(1500) % 3
    judge, shock = rng.integers(3 + site), rng.normal(size=1500)
    t = np.array([0, 2, 0, -1, 1])[judge] + shock + rng.normal(size=1500)
    return pd.DataFrame({"site": site, "judge": judge + 10 * site, "t": t, "y": t + 2 * shock + rng.normal(size=1500)})


def test_an_instrument_may_be_a_category_whose_levels_differ_by_task(here):
    frame, roles = courts(), {"model": "pliv", "instrument": "judge", "folds": 5}
    coded = quiet_fit(frame.astype({"judge": "category"}), [], **roles)
    named = quiet_fit(frame.assign(judge=frame.judge.map("j{:02}".format)), [], **roles)
    frame.to_csv("courts.csv", index=False)
    flags = (
        "--task site --outcome y --treatment t --covariates none --model pliv --instrument judge --categorical judge"
    )
    assert main(["fit", "courts.csv", *flags.split(), "--out", "out", "--set", "compute.workers=1"]) == 0
    for other in (named, orthofuse.load("out")):
        np.testing.assert_allclose(other.tasks.own_estimate, coded.tasks.own_estimate)
    assert len(coded.tasks) == 3 and coded.headline.estimate[0] == pytest.approx(1, abs=0.15)


def test_yes_and_no_serve_as_outcome_dose_and_mediator():
    frame = study((1, 1), binary=True).assign(
        m=lambda rows: 1 * (rows.x2 + rows.t > 0), y=lambda rows: 1 * (rows.y > 0)
    )
    words = frame.assign(**{name: frame[name].map({0: "No", 1: "yes"}) for name in "tym"})
    for model in ("plm", orthofuse.Mediation(mediator="m")):
        np.testing.assert_allclose(*(quiet_fit(rows, [], model=model).tasks.own_estimate for rows in (frame, words)))


def test_serial_numbers_compare_as_the_dates_that_they_are():
    frame = study((1, 1)).assign(day=lambda rows: 43831 + rows.index % 60)
    found = [quiet_fit(frame, [], treatment=rule).tasks.own_estimate for rule in ("day >= '2020-02'", "day >= 43862")]
    np.testing.assert_allclose(*found)


def test_arms_that_differ_in_case_or_spaces_are_merged():
    frame = study((1, 1), binary=True)
    messy = frame.assign(
        t=np.array([["Control", "control "], ["New drug", "NewDrug"]])[frame.t.astype(int), 1 * (frame.x3 > 1)]
    )
    result = quiet_fit(messy, [], model="ate")
    np.testing.assert_allclose(result.tasks.own_estimate, quiet_fit(frame, [], model="ate").tasks.own_estimate)
    assert result.tasks.term[0] == "New drug vs Control" and "letter case" in " ".join(result.notes)


def test_rows_that_appear_twice_are_counted_but_chance_ties_are_not():
    frame = study((1, 1), binary=True)

    def flagged(rows, covariates):
        return [note for note in quiet_fit(rows, covariates, model="ate").notes if "repeat another" in note]

    coarse = frame.assign(y=1 * (frame.y > 0))
    for rows, covariates in ((frame, []), (frame, ["x1"]), (coarse, ["x1"])):
        assert flagged(pd.concat([rows, rows.head(60)]), covariates)[0].startswith("60 of 460 rows")
    for rows in (coarse, frame.round(), frame.assign(y=frame.y.clip(0))):
        assert not flagged(rows.assign(x1=rows.x1.round()), ["x1"])


def everything():
    rng, frame = np.random.default_rng(0), study((1, 1, 1), n=80, binary=True)
    noise = {name: rng.normal(size=240) for name in ("before", "m", "m2")}
    labels = {
        "g": np.arange(240) // 3,
        "week": np.arange(240) % 30,
        "h": np.arange(240) % 4,
        "district": np.arange(240) // 160,
        "fold": np.arange(240) // 3 % 2,
    }
    replicates = {f"rep{k}": rng.choice([0.5, 1.5], 240) for k in range(20)}
    moving = {name: frame.t + rng.normal(size=240) / 3 for name in ("z", "z2")}
    return frame.assign(**noise, **labels, **replicates, **moving, w=rng.uniform(1, 3, 240))


NEEDS = {
    "plm": {},
    "ate": {},
    "did": {"pre_outcome": "before"},
    "pliv": {"instrument": "z"},
    "mediation": {"model": orthofuse.Mediation(mediator="m")},
}
OPTIONS = {
    "learner": "linear",
    "classifier": "linear",
    "folds": "fold",
    "fusion": orthofuse.Fusion("fixed", penalty=0),
    "seed": 1,
    "weights": "w",
    "groups": "g",
    "strata": "h",
    "repeats": 2,
    "pre_outcome": "m2",
    "instrument": "z2",
    "level": 0.8,
    "time": "week",
    "replicate_weights": "rep*",
    "replicate_scale": 0.5,
    "weighting": "random effects",
    "nest": "district",
    "mix": "common",
}


@pytest.mark.parametrize("model", list(MODELS))
def test_every_argument_acts_or_is_named_under_every_model(model):
    assert set(OPTIONS) == set(orthofuse.fit.__kwdefaults__) - {"model", "strict", "executor", "part_rows", "cache"}
    frame, roles = everything(), {"model": model} | NEEDS[model]
    plain = quiet_fit(frame, ["x1"], **roles)
    for key, value in OPTIONS.items():
        try:
            result = quiet_fit(frame, ["x1"], **roles | {key: value})
        except orthofuse.SettingsError as error:
            assert key.replace("_", " ") in str(error).lower().replace("_", " ")
        else:
            same = result.tasks.equals(plain.tasks) and result.headline.equals(plain.headline)
            assert not same or f"{key}= is unused" in " ".join(result.notes), key


def test_every_models_key_is_refused_by_the_other_models_and_by_summaries():
    summaries = TABLE | {"study.estimate": "b", "study.std_error": "se"}
    given = {
        key: getattr(kind, "choices", ())[-1:] or [1 if key == "anticipation" else "c"] for key, kind in KEYS.items()
    }
    for key, (value,) in (given | {key: ["c"] for key in ("groups", "strata", "weights", "time")}).items():
        with pytest.raises(orthofuse.SettingsError, match=f"{key} needs rows"):
            load_params(changes=summaries | {f"study.{key}": value})
        for model, about in MODELS.items():
            if key in given and key not in about.keys and key not in OPTIONS:
                with pytest.raises(orthofuse.SettingsError, match=f"{key} goes with"):
                    load_params(changes=TABLE | {"study.model": model, f"study.{key}": value})


@pytest.mark.parametrize(
    ("key", "value", "beside"),
    [
        ("nuisance.clip", 0.1, {}),
        ("nuisance.clip", 0.1, {"study.model": "ate", "study.propensity": 0.5}),
        ("screen.keep", 3, {"study.covariates": "x1"}),
        ("fuse.tau", 5, {}),
        ("recs.fixed_charge", 1, {}),
        ("data.sheet", "a", {}),
        ("nuisance.learner", "linear", {"study.estimate": "b", "study.std_error": "se", "study.outcome": None}),
    ],
)
def test_a_parameter_that_has_nothing_to_do_is_named(key, value, beside):
    before, after = (idle_parameters(load_params(changes=TABLE | beside | more)) for more in ({}, {key: value}))
    assert [note.split()[1] for note in after if note not in before] == [key]
    assert idle_parameters(load_params()) == idle_parameters(load_params(changes=TABLE)) == []
