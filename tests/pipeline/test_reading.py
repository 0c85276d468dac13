"""The command reads a table as the library does, and says how."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reading import quiet_fit
from support import TABLE, job, run_to, study

import orthofuse
from orthofuse import DataError, cli
from orthofuse.pipeline.analysis import run_stage
from orthofuse.pipeline.artifacts import read_json
from orthofuse.pipeline.stages.pilot import pilots_of
from orthofuse.report.figures import fonts

READ_AS = {
    "x1": "number",
    "count": "number",
    "flag": "number",
    "price": "number ($)",
    "share": "number (%)",
    "wait": "number (days)",
    "day": "date",
    "moment": "date",
    "quarter": "date",
    "spelt": "date (day first)",
    "kind": "category",
    "size": "category",
}


def every_type(binary=False):
    frame = study((0, 2), n=90, binary=binary)
    rng, k = np.random.default_rng(1), frame.index

    def some_days():
        return pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(400, size=len(k)), "D")

    return frame[["y", "t", "x1"]].assign(
        site=np.where(k < 90, np.where(k % 2, "Que\u0301bec", "Qu\u00e9bec"), "007"),
        home=k // 2 - 5,
        w=1.5 + k % 3,
        count=pd.array(rng.integers(9, size=len(k))).copy(),
        flag=frame.x2 > 0,
        price=[f"${value:,.2f}" for value in 2000 * np.exp(frame.x2)],
        share=frame.x3.map("{:.1%}".format).mask(k % 11 == 0),
        wait=pd.to_timedelta(rng.integers(999, size=len(k)), "h"),
        day=some_days().date,
        moment=(some_days() + datetime.timedelta(hours=5)).tz_localize("Europe/Paris"),
        quarter=some_days().to_period("Q"),
        spelt=some_days().strftime("%d/%m/%Y"),
        kind=pd.Series(rng.choice(["a", "b", "c", None], len(k)), dtype="str"),
        size=pd.Categorical(rng.choice(["low", "high", "mid"], len(k)), ["low", "mid", "high"], ordered=True),
        empty=np.nan,
        same=1,
        serial=[f"row {row}" for row in k],
    )


def staged(changes, **more):
    run = job(TABLE | changes, nuisance__folds=2, **more)
    run_to(run, "pilot")
    features = pd.read_parquet("data/screen/features.parquet").set_index("column")
    return pilots_of(run), features, " ".join(read_json(Path("data/nuisance/study.json"))["notes"])


def test_the_command_and_the_library_agree_on_every_type_of_column(here, capsys):
    frame = every_type().assign(items=lambda f: [[k] for k in f.index], raw=[b"u", b"v", b"w"] * 60)
    frame.to_parquet("a.parquet")
    roles = ["--task=site", "--outcome=2 * y", "--treatment=t", "--covariates=rest", "--weights=w", "--groups=home"]
    assert cli.main(["fit", "a.parquet", *roles, "--out=out", "--set=compute.workers=1"]) == 0
    expected = quiet_fit(frame, "rest", outcome="2 * y", weights="w", groups="home", folds=5)
    pd.testing.assert_frame_equal(orthofuse.load("out").tasks, expected.tasks, check_exact=True)
    features = pd.read_csv("out/features.csv").set_index("column")
    assert features.query("status == 'kept'").read_as.to_dict() == READ_AS | {"raw": "category"}
    assert features.status[["items", "empty", "same", "serial"]].tolist() == ["excluded", *["cleaned"] * 3]
    assert features.read_as[["site", "y"]].tolist() == ["id", "number"]
    assert "'items' is not adjusted for" in capsys.readouterr().out


@pytest.mark.parametrize("model", ["plm", "ate", "did"])
def test_they_agree_on_the_same_table_as_text(here, model):
    frame, roles = every_type(binary=model != "plm"), {}
    if model == "did":
        frame = pd.concat([frame.assign(when="03.2020"), frame.assign(when="11.2019", y=frame.x1)]).reset_index()
        roles = {"study.unit": "index", "study.time": "when"}
    frame.to_csv("study.csv", index=False)
    evidence, features, notes = staged(roles, study__model=model, study__groups="home", study__covariates=[*READ_AS])
    loss = orthofuse.DiD(unit="index", time="when") if roles else model
    np.testing.assert_allclose(
        evidence.shown[:, 0], quiet_fit(frame, [*READ_AS], model=loss, groups="home").tasks.own_estimate, rtol=1e-9
    )
    assert features.read_as[[*READ_AS]].to_dict() == READ_AS
    assert ("'11.2019' is taken as before" in notes) == (model == "did")


def test_kept_means_that_a_column_reached_a_learner(here):
    every_type().to_csv("study.csv", index=False)
    _, features, notes = staged({}, study__covariates="x1,serial")
    assert features.loc["serial", ["status", "reason"]].tolist() == ["cleaned", "nearly all its levels are rare"]
    assert "'serial' is not adjusted for" in notes
    with pytest.raises(DataError, match="covariate 'empty' is missing in every usable row"):
        staged({}, study__covariates="x1,empty")


def test_a_filter_may_leave_out_a_period_that_has_no_place_in_the_order(here):
    units = study([2], binary=True).reset_index()
    waves = [units.assign(when="post"), units.assign(when="pre", y=0), units.assign(when="pilot")]
    pd.concat(waves).to_csv("study.csv", index=False)
    panel = {"study.model": "did", "study.unit": "index", "study.time": "when", "data.filter": "when != 'pilot'"}
    assert staged(panel)[0].shown.item() == pytest.approx(2, abs=0.5)


@pytest.mark.parametrize("missing", ["--missing=-99,refused", "--set=data.missing={x: [-99, refused]}"])
def test_the_flags_for_reading_and_for_several_files(here, missing):
    Path("north.csv").write_text("y;t;x;day\n1.234;1;-99;01/02/2020\n")
    Path("south.csv").write_text("y;t;x;day\n5;2;refused;03/04/2020\n6;3;7;03/04/2020\n")
    flags = ["--task=site", "--outcome=y", "--treatment=t", "--covariates=rest", "--out=out", "--decimal=,", missing]
    args = cli._parser().parse_args(["fit", "north.csv", "south.csv", *flags, "--date-order=dmy"])
    run = cli._job(args)
    run_stage(run, "ingest")
    frame = pd.concat([pd.read_parquet(run.folder("ingest") / f"{n}.parquet") for n in ("study", "covariates")], axis=1)
    assert frame.site.tolist() == ["north", "south", "south"] and frame.y.tolist() == [1234, 5, 6]
    assert frame.x.isna().tolist() == [True, True, False] and frame.day.dt.month.tolist() == [2, 4, 4]
    Path("south.csv").write_text("y;t\n5;2\n")
    assert cli._job(args).key("ingest") != run.key("ingest")


def test_names_that_no_font_draws_get_a_note_and_long_ones_are_shortened(monkeypatch):
    monkeypatch.setattr(fonts, "fallback_fonts", list)
    assert fonts.font_notes(["Zürich", "Москва"]) == [] and "letters of 北京, so" in fonts.font_notes(["北京", "é"])[0]
    result = orthofuse.fuse([0, 2.5, 5], [1, 1, 1], ["long " * 60 + "A", "long " * 60 + "B", "c"])
    assert max(map(len, result.summary().splitlines())) < 200 and "long B" in result.summary()
