"""Sites that keep their rows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pinned import LONG, PAPER, LogRatio, X, table
from support import assert_same, study

import orthofuse
from orthofuse import ATE, DataError, DiD, Mediation, OrthofuseError, SettingsError
from orthofuse.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")
FIXTURE = Path(__file__).parent / "fixtures" / "site_summaries"
PARAMS = "study: {task: site, outcome: y, treatment: t, covariates: [x1, x2]}\nreport: {site: clinic}\n"


def sent(folder, frame, outcome="y", treatment="t", covariates=X, **options):
    for name, rows in frame.groupby("site"):
        summary = orthofuse.summarise(rows, "site", outcome, treatment, covariates, executor=1, **options)
        summary.save(folder / f"{name}.json")
    return sorted(folder.glob("*.json"))


@pytest.mark.parametrize(
    "outcome, treatment, options",
    [
        ("y", "t", {}),
        ("y", ["t", "t2"], {"groups": "unit", "weights": "w * (1 + district)", "repeats": 2, "nest": "district"}),
        ("y", "t", {"model": "pliv", "instrument": ["z", "t2"]}),
        ("event", "d", {"model": "ate", "minimum_count": 5}),
        ("yd", "arm", {"model": ATE(target="treated")}),
        ("yd", "d", {"model": ATE(propensity="chance")}),
        ("yd", "d", {"model": "did", "pre_outcome": "y0"}),
        ("ya", "adopted", {"model": DiD(**LONG)}),
        ("ya", "adopted", {"model": DiD(**LONG, sample="cross-sections", comparison="not-yet")}),
        ("yd", "d", {"model": Mediation("m")}),
    ],
)
def test_the_files_give_what_the_pooled_rows_give(tmp_path, outcome, treatment, options):
    frame = table(4, 200).assign(district=lambda rows: rows.index // 400)
    files = sent(tmp_path, frame, outcome, treatment, **options)
    assert max(file.stat().st_size for file in files) < 20_000
    options = {key: value for key, value in options.items() if key != "minimum_count"}
    for fusion in ("auto", PAPER)[: 1 + (outcome == "y")]:
        pooled = orthofuse.fit(
            frame, "site", outcome, treatment, X, learner="own", executor=1, fusion=fusion, **options
        )
        found = orthofuse.combine(files[::-1], fusion=fusion)
        assert_same(found, pooled)
        assert found.stability == pooled.stability
    if pooled.nesting is not None:
        assert_same(found, pooled, tables=["nesting"])
    if outcome == "y" and "instrument" not in options:
        # The benchmark among the covariates needs all rows.
        bounds = (each.sensitivity(0.1, 0.1).iloc[:, :10] for each in (found, pooled))
        pd.testing.assert_frame_equal(*bounds, rtol=1e-6)


def test_files_of_format_1_still_combine(tmp_path):
    """They were made from the synthetic table(3, 120), with the model "ate"."""
    found = orthofuse.combine(FIXTURE)
    stored = [json.loads(path.read_text())["summaries"]["fits"]["fit"] for path in sorted(FIXTURE.iterdir())]
    assert found.tasks.own_estimate.tolist() == [fit["estimate"][0][0] for fit in stored]
    assert found.overall.loc[0, ["estimate", "se"]].tolist() == pytest.approx([0.51943, 0.10103], 1e-4)
    assert "Range of propensities" in (found.report(tmp_path).parent / "figures" / "overlap.svg").read_text()


def test_a_file_has_no_value_of_a_row_no_id_and_no_small_count(tmp_path):
    frame = table(1, 400).assign(person=lambda rows: [f"patient-{k // 2}" for k in rows.index])
    frame.index = frame.person + "-row"
    frame.iloc[:3, frame.columns.get_loc("d")] = np.nan
    frame.iloc[5, frame.columns.get_loc("yd")] = 123456.789
    (file,) = sent(tmp_path, frame, "yd", "d", model=ATE(clip=0.27), groups="person")
    text, content = file.read_text(), json.loads(file.read_text())
    assert "patient" not in text and "not differential privacy" in text
    assert not any(f"{value:.6f}"[:-1] in text for value in frame[["yd", *X]].to_numpy().ravel())
    assert content["rows_dropped"] == {"missing d": None} and content["minimum_count"] == 10
    noted = content["summaries"]["diagnostics"]
    assert not 0 < noted["clipped"][0] < 10 and noted["lowest propensity"][0] * 20 % 1 == pytest.approx(0)
    assert "small counts are withheld" in " ".join(orthofuse.combine(file).notes)
    (more,) = sent(tmp_path, table(1, 4000), "yd", "d", model=ATE(clip=0.27), groups="unit")
    assert len(more.read_text()) < 1.1 * len(text)


@pytest.mark.parametrize(
    "change, outcome",
    [(lambda f: f.assign(d=1.0 * (f.index < 9)), "yd"), (lambda f: f.assign(event=f.event * (f.index < 30)), "event")],
)
def test_a_small_arm_or_few_events_are_refused(change, outcome):
    arguments = change(table(1, 200)), "site", outcome, "d", X
    with pytest.raises(DataError, match="Task s0 has fewer than 10 rows"):
        orthofuse.summarise(*arguments, model="ate")
    assert '"minimum_count": 1' in str(orthofuse.summarise(*arguments, model="ate", minimum_count=1))


@pytest.mark.parametrize(
    "options, name",
    [
        ({"time": "week"}, "time"),
        ({"strata": "stratum"}, "strata"),
        ({"mix": "common"}, "mix"),
        ({"model": ATE(contrast="ratio")}, "A ratio"),
        ({"model": LogRatio()}, "Loss"),
    ],
)
def test_what_needs_other_sites_rows_is_refused_by_name(options, name):
    with pytest.raises(SettingsError, match=f"{name}.* sites cannot summarise it apart"):
        orthofuse.summarise(table(1), "site", "event", "d", X, **options)


def test_files_that_do_not_belong_together_are_refused_by_name(tmp_path):
    frame = table(3, 60)
    files, last, odd = sent(tmp_path, frame), frame[frame.site == "s2"], tmp_path / "odd.json"
    orthofuse.summarise(last.assign(site="s9"), "site", "y", "t", ["x1"]).save(odd)
    with pytest.raises(DataError, match=r"odd.json has another specification than .*s0.json: covariates is \['x1'\]"):
        orthofuse.combine([odd, *files])
    for rows, how in ((last[1:], "both hold task s2"), (last.assign(site="s9"), "hold the same rows")):
        orthofuse.summarise(rows, "site", "y", "t", X).save(odd)
        with pytest.raises(DataError, match=f"s2.json and .*odd.json {how}: a site was sent twice"):
            orthofuse.combine([*files, odd])
    with pytest.raises(DataError, match="s0.json is given twice"):
        orthofuse.combine([*files, files[0]])
    text = files[0].read_text()
    for damaged in (text[:-40], text.replace("[60]", "[61]"), "[]", ""):
        odd.write_text(damaged)
        with pytest.raises(DataError, match="odd.json is damaged"):
            orthofuse.combine([odd, *files[1:]])
    odd.write_text(text.replace('"format": 1', '"format": 2'))
    with pytest.raises(OrthofuseError, match="odd.json has format 2, from a newer orthofuse"):
        orthofuse.combine(odd)
    odd.write_bytes(text.replace("\n", "\r\n").encode())  # as mail may deliver it
    assert len(orthofuse.combine([odd, *files[1:]]).tasks) == 3


@pytest.mark.scenario
def test_one_command_at_each_site_and_one_for_the_coordinator(here, capsys):
    frame = study((0, 0, 2, 2), n=80)
    frame.loc[:11, "t"] = np.nan
    Path("study.yaml").write_text(PARAMS)
    for name, rows in frame.groupby("site"):
        own = ["--name", name] * (name == "s1")
        rows.drop(columns=["site"] * bool(own)).to_csv(f"{name}.csv", index=False)
        assert main(["summarise", f"{name}.csv", "--params=study.yaml", f"--out=sent/{name}.json", *own]) == 0
    assert {path.name for path in here.iterdir() if path.is_dir()} == {"sent"}
    assert main(["combine", "sent", "--params=study.yaml", "--out=report"]) == 0
    found = orthofuse.load("report")
    assert_same(found, orthofuse.fit(frame, "site", "y", "t", X, learner="own", executor=1))
    assert found.dropped == {"missing t": 12} and "4 clinics" in Path("report/report.html").read_text()

    capsys.readouterr()
    assert main(["summarise", "s3.csv", "--params=study.yaml", "--out=sent/s3.json", "--set=data.filter=x3 > -1"]) == 0
    assert main(["combine", "sent", "--out=report"]) == 1
    assert "s3.json has another specification than sent/s0.json: data.filter is 'x3 > -1'" in capsys.readouterr().err
    assert orthofuse.load("report").tasks.equals(found.tasks)


def test_two_sites_may_have_the_same_counts():
    rows = pd.DataFrame({"d": [0, 1] * 30, "y": [0, 0, 1, 1] * 15})
    sites = [orthofuse.summarise(rows, None, "y", "d", [], model="ate", name=name) for name in (7, "b")]
    assert orthofuse.combine(sites).tasks.task.tolist() == ["7", "b"]
