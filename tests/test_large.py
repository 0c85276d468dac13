"""Tables that are fitted in parts. Here the parts are small."""

import json
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from pinned import LONG, PAPER, LogRatio, X, table
from support import TABLE, assert_same, flags, job, run_to, shell, study, wait_for

import orthofuse
from orthofuse import ATE, DataError, DiD, Mediation, SettingsError, large
from orthofuse.cli import main
from orthofuse.nuisance import sharing
from orthofuse.on_disk import as_large
from orthofuse.parallel import each
from orthofuse.pipeline.analysis import run_stage
from orthofuse.pipeline.stages.validate import will_pass
from orthofuse.runner import conclude, on, summarised
from orthofuse.specification import specify
from orthofuse.study.reading import read_study

pytestmark = pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")
IN_PARTS = TABLE | {"data.source": "rows", "data.part_rows": 500, "study.covariates": X}


def stored(frame, folder, files=3):
    """Shuffled over the files, in several row groups each. Returns the rows in the order in which they are stored."""
    frame, folder = frame.sample(frac=1, random_state=0).reset_index(drop=True), Path(folder)
    folder.mkdir(exist_ok=True)
    for k, rows in enumerate(np.array_split(frame.index, files)):
        frame.loc[rows].to_parquet(folder / f"part-{k}.parquet", row_group_size=150)
    return frame


def fit(source, outcome="y", treatment="t", covariates=X, task="site", **options):
    return orthofuse.fit(source, task, outcome, treatment, covariates, **{"executor": 1} | options)


def test_a_table_that_fits_gives_the_same_numbers_from_files_partitions_and_dask(tmp_path):
    import dask.dataframe as dd

    frame = stored(table().assign(notes=lambda rows: [[k] for k in rows.index]), tmp_path / "rows")
    frame.to_parquet(tmp_path / "partitioned", partition_cols=["site", "period"])
    (tmp_path / "named").mkdir()
    for name, rows in frame.groupby("site"):
        rows.drop(columns="site").rename(columns={"y": "Y"} if name == "s1" else {}).to_parquet(
            tmp_path / "named" / f"{name}.pq"
        )
    wanted = fit(frame)
    sources = tmp_path / "rows", f"{tmp_path}/rows/*.parquet", tmp_path / "partitioned", tmp_path / "named"
    for source in (*sources, dd.from_pandas(frame.drop(columns="notes").set_index("site"), 4)):
        assert_same(fit(source, cache=tmp_path / "cache"), wanted)
    assert not list(tmp_path.glob("cache/*"))


@pytest.mark.parametrize(
    "outcome, treatment, options",
    [
        ("y", ["t", "t2"], {"groups": "unit", "weights": "w * (1 + district)", "repeats": 2, "fusion": PAPER}),
        ("y", "t", {"model": "pliv", "instrument": "z", "nest": "district"}),
        ("yd", "arm", {"model": "ate"}),
        ("ya", "adopted", {"model": DiD(**LONG)}),
        ("yd", "d", {"model": Mediation("m")}),
    ],
)
def test_tasks_that_learn_alone_get_the_same_numbers_in_parts(tmp_path, outcome, treatment, options):
    frame = stored(table(4, 160).assign(district=lambda rows: rows.index // 320), tmp_path)
    frame.loc[7, outcome] = 40  # an influential row, which keeps its number
    frame = stored(frame, tmp_path)
    wanted = fit(frame, outcome, treatment, learner="own", **options)
    found = fit(tmp_path, outcome, treatment, learner="own", part_rows=330, **options)
    assert "640 rows were fitted in 2 parts" in found.notes[0]
    assert_same(found, wanted, tables=["tasks", "clusters", "overall", "spread", "events", "group_time", "nesting"])
    assert_same(found, wanted, tables=["influence", "diagnostics"])
    pd.testing.assert_frame_equal(found.influential_rows, wanted.influential_rows.drop(columns="label"))


@pytest.mark.parametrize("model, outcome", [("plm", "y"), (ATE(contrast="ratio"), "y > 1")])
def test_tasks_that_learn_together_agree_with_the_whole_table(tmp_path, model, outcome):
    frame = stored(study([0, 1] * 30, n=60, binary=model != "plm"), tmp_path)
    found, wanted = fit(tmp_path, outcome, model=model, part_rows=1200), fit(frame, outcome, model=model)
    assert not found.diagnostics["own model"].any() and found.tasks.n.tolist() == wanted.tasks.n.tolist()
    assert found.headline.estimate[0] == pytest.approx(wanted.headline.estimate[0], abs=wanted.headline.se[0] / 2)
    assert found.headline.se[0] == pytest.approx(wanted.headline.se[0], rel=0.1)
    if model == "plm":
        assert found.least_squares.estimate[0] == pytest.approx(wanted.least_squares.estimate[0], abs=0.01)


@pytest.mark.parametrize("task", ["site", None])
def test_a_task_beyond_a_part_is_cut_between_its_groups(tmp_path, task):
    """Without covariates its estimate is least squares, but for a level in each piece."""
    frame = study([1], n=3000).assign(home=np.arange(3000) // 4, w=np.arange(3000) % 3 + 1.0)
    frame["y"] += (shock := np.random.default_rng(1).normal(size=750)[frame.home]) * frame.t + 2 * shock
    frame = stored(
        pd.concat(
            [
                frame,
                *[study([0, 0, 0], n=40).assign(site=lambda f: f.site + "b", home=-1 - np.arange(120), w=1.0)]
                * bool(task),
            ]
        ),
        tmp_path,
    )
    options = {"task": task, "covariates": [], "groups": "home", "weights": "w", "fusion": PAPER}
    found, wanted = fit(tmp_path, part_rows=1000, **options), fit(frame, **options)
    assert found.tasks.n.tolist() == wanted.tasks.n.tolist() and f"in {3 + bool(task)} parts" in found.notes[0]
    np.testing.assert_allclose(
        found.tasks[["own_estimate", "estimate"]], wanted.tasks[["own_estimate", "estimate"]], atol=0.01
    )
    np.testing.assert_allclose(found.tasks[["own_se", "se"]], wanted.tasks[["own_se", "se"]], rtol=0.03)


@pytest.mark.scenario
def test_every_row_is_accounted_for_even_in_a_part_that_holds_no_comparison(here):
    frame = study([1] * 4, n=300, binary=True).assign(t=lambda f: f.t.map({0: "control", 1: "drug"}))
    frame.loc[frame.site == "s0", "t"] = "control"
    frame.loc[frame.site == "s1", "t"] = None
    frame.loc[[700, 1000], "site"], frame.loc[[701, 702, 1001], "y"] = None, np.nan
    frame = stored(frame, "rows")
    run_to(job(IN_PARTS, study__model="ate", data__part_rows=300, validate__max_missing=1))
    wanted = fit(frame, model="ate")
    for found in (fit("rows", model="ate", part_rows=300), orthofuse.load("reports")):
        assert found.dropped == wanted.dropped == {"missing site": 2, "missing y": 3, "missing t": 300}
        assert sorted(found.left_out.task) == ["s0", "s1"]
        assert found.tasks.n.sum() + found.left_out.n.sum() + sum(found.dropped.values()) == len(frame)


@pytest.mark.parametrize(
    "options, name",
    [
        ({"time": "week"}, "option time"),
        ({"groups": ["unit", "week"]}, "option groups, with two columns,"),
        ({"groups": "firm"}, "Groups of 'firm' recur in other tasks"),
        ({"strata": "stratum"}, "option strata"),
        ({"weights": "w", "replicate_weights": "r?"}, "option replicate_weights"),
        ({"mix": "common"}, "option mix"),
        ({"model": LogRatio()}, "as a Loss of your own"),
    ],
)
def test_what_needs_all_rows_is_refused_by_name_unless_they_fit(tmp_path, monkeypatch, caplog, options, name):
    frame = stored(table(3), tmp_path)
    with pytest.raises(SettingsError, match=f"has 144 rows, and is fitted in parts. .*{name}"):
        fit(tmp_path, "yd + 9", "d", part_rows=50, **options)
    monkeypatch.setattr(large, "PART_CELLS", 100)
    monkeypatch.setattr(large, "FEWEST_ROWS_A_PART", 10)
    assert_same(fit(tmp_path, "yd + 9", "d", **options), fit(frame, "yd + 9", "d", **options))
    monkeypatch.setattr(large, "BYTES_A_CELL", 1e12)
    with pytest.raises(SettingsError, match=name):
        fit(tmp_path, "yd + 9", "d", **options)


def test_a_panels_units_are_its_groups(tmp_path):
    stored(table(4, 160).assign(unit=lambda rows: rows.unit % 160), tmp_path)
    with pytest.raises(SettingsError, match="Groups of 'unit' recur in other tasks"):
        fit(tmp_path, "ya", "adopted", model=DiD(**LONG), part_rows=330)


def test_only_the_needed_columns_are_read(tmp_path):
    frame, path = table(), tmp_path / "rows.parquet"
    frame.to_parquet(path)
    column = pq.ParquetFile(path).metadata.row_group(0).column(frame.columns.get_loc("z"))
    with path.open("r+b") as file:
        file.seek(column.dictionary_page_offset)
        file.write(b"\xff" * column.total_compressed_size)
    assert len(fit(path, part_rows=150).tasks) == 6
    with pytest.raises(DataError, match="Cannot read .*rows.parquet.* may be damaged"):
        fit(path, covariates=["z"], part_rows=150)
    with pytest.raises(DataError, match="rows.parquet has no column 'x11'. Did you mean 'x1'"):
        fit(path, covariates=["x11"])


def test_the_pieces_of_a_task_are_alike_in_size(tmp_path):
    stored(study([1], n=2000), tmp_path)
    found = as_large(tmp_path, specify(task="site", outcome="y", treatment="t", covariates=X), 500, None, 1)
    sizes = [part.rows for part in found.parts(large.Workplace(tmp_path / "cache", partial(each, executor=1)))]
    assert sizes == pytest.approx([500] * 4, abs=70)


@pytest.mark.parametrize(
    "tasks, message", [(np.nan, "no usable row .288 missing site"), ([[1]] * 288, "'site' holds lists")]
)
def test_a_task_column_that_names_no_tasks_is_refused(tmp_path, tasks, message):
    stored(table().assign(site=tasks), tmp_path)
    with pytest.raises(DataError, match=message):
        fit(tmp_path, part_rows=100)


def test_files_that_disagree_are_named(tmp_path):
    frame = stored(table(), tmp_path)
    frame.drop(columns="x2").head(10).to_parquet(tmp_path / "part-3.parquet")
    assert "Column 'x2' is not in part-3.parquet" in fit(tmp_path, part_rows=150).notes[0]
    frame.astype({"x2": str}).to_parquet(tmp_path / "part-3.parquet")
    with pytest.raises(DataError, match="column 'x2' is double in part-0.parquet, large_string in part-3.parquet"):
        fit(tmp_path, part_rows=150)


class Dying(ThreadPoolExecutor):
    """It counts the parts that it is given to fit, and takes only so many."""

    def __init__(self, most):
        super().__init__(1)
        self.most, self.fitted = most, 0

    def submit(self, function, item):
        def run():
            self.fitted += function.__name__ == "_summarise_part"
            if self.fitted > self.most:
                raise KeyboardInterrupt
            return function(item)

        return super().submit(run)


def test_an_interrupted_fit_resumes(here):
    stored(study([0, 2] * 6, n=50), "rows")
    with pytest.raises(KeyboardInterrupt):
        fit("rows", part_rows=150, cache="cache", executor=Dying(3))
    done = len(list(here.glob("cache/*/summarise_part/*.parquet")))
    found = fit("rows", part_rows=150, cache="cache", executor=(second := Dying(9)))
    assert done and second.fitted == 4 - done and not list(here.glob("cache/*"))
    assert found.tasks.equals(fit("rows", part_rows=150).tasks)


@pytest.mark.scenario
def test_the_command_matches_the_library_and_keeps_only_a_sample(here, monkeypatch):
    monkeypatch.setattr("orthofuse.pipeline.parts.SAMPLE", 300)
    frame = study([0, 2] * 6, n=100).assign(id=lambda f: "p" + f.index.astype(str), region=lambda f: f.index // 300)
    frame.loc[5, ["t", "y"]], frame["rare"] = (30, -30), 1.0 * (frame.index == 77)
    frame.loc[9, "x3"] = 3  # a trait may be anything in rows that are not used
    frame = stored(frame.assign(size=(frame.index // 100 % 5 * 1.5).where(frame.x3 < 2, 99)), "rows")
    command = "fit rows --task=site --outcome=y --treatment=t --covariates=rest --exclude=size --nest=region --ids"
    more = "--traits=size --out=out --set=data.part_rows=400 --set=study.id=id --set=compute.workers=1"
    assert main([*command.split(), *more.split(), "--filter=x3 < 2"]) == 0
    found, kept = orthofuse.load("out"), frame.query("x3 < 2")
    assert found.dropped == {"filtered out by x3 < 2": len(frame) - len(kept)} and found.tasks.n.sum() == len(kept)
    assert len(pd.read_parquet("out/.stages/ingest/study.parquet")) < 400 and not list(here.glob("out/.stages/cache/*"))
    assert pd.read_csv("out/features.csv").query("status == 'kept'").column.tolist() == [*X, "x3", "rare"]
    assert "p5" in found.influential_rows.label.tolist() and "size" in found.moderators.trait.tolist()
    assert found.nesting is not None and json.loads(Path("out/metrics.json").read_text())["predictors"] == 4

    run_to(job(IN_PARTS))
    assert_same(orthofuse.load("reports"), fit("rows", part_rows=500))


@pytest.mark.parametrize(
    "change, settings",
    [
        ({"id": "p3"}, {"study.id": "id"}),
        ({"x3": 50.0}, {"validate.ranges": {"x3": [-9, 9]}}),
        ({"w": -1.0}, {"study.weights": "w"}),
        ({"site": "lone"}, {"validate.min_rows": 2}),
    ],
)
def test_validation_sees_one_bad_row_among_all(here, monkeypatch, change, settings):
    monkeypatch.setattr("orthofuse.pipeline.parts.SAMPLE", 30)
    frame = study([0, 2] * 6, n=100).assign(id=lambda f: "p" + f.index.astype(str), w=1.0)
    for bad in (False, True):
        frame.loc[1111, list(change)] = list(change.values()) if bad else frame.loc[1111, list(change)]
        stored(frame, "rows")
        run_stage(run := job(IN_PARTS | settings), "ingest")
        assert will_pass(run) != bad


@pytest.mark.scenario
def test_a_killed_command_resumes(here):
    stored(study([0, 2] * 30, n=700), "rows")
    command = ["orthofuse", "run", *flags(IN_PARTS | {"data.part_rows": 4200})]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    try:
        wait_for(lambda: list(here.glob("data/cache/parts/*/summarise_part*/*.parquet")), every=0.01)
    finally:
        process.kill()
        process.wait()
    assert re.search(r"Resuming: \d of 10 parts to fit", shell(*command).stdout)
    assert_same(orthofuse.load("reports"), fit("rows", part_rows=4200))


@pytest.mark.scenario
@pytest.mark.parametrize("command", ["check", "tune"])
def test_commands_that_need_all_rows_take_them_or_refuse(here, monkeypatch, capsys, command):
    stored(study(n=60), "rows")
    settings = IN_PARTS | {"check.replicates": 6, "tuning.gamma": 2, "tuning.c_w": 0.1, "tuning.tau": 1}
    assert main([command, *flags(settings | {"data.part_rows": 100})]) == 1
    assert "needs all rows together. Leave that out" in capsys.readouterr().err
    monkeypatch.setattr(large, "FEWEST_ROWS_A_PART", 10)
    for module in ("large", "pipeline.opening"):
        monkeypatch.setattr(f"orthofuse.{module}.PART_CELLS", 100)
    assert main([command, *flags(settings | {"data.part_rows": "null"})]) == 0
    assert "all 360 rows are read into memory" in capsys.readouterr().out


@pytest.mark.parametrize("model", ["plm", "ate"])
def test_among_many_rows_a_task_learns_curves_of_its_own_only_if_it_shows_them(monkeypatch, model):
    for module in ("sharing", "shared_folds"):
        monkeypatch.setattr(f"orthofuse.nuisance.{module}.MANY_ROWS", 12_000)
    for name in ("QUICK", "USUAL"):
        monkeypatch.setattr(sharing, name, getattr(sharing, name)._replace(block=8000))
    rng, frame = np.random.default_rng(0), study([0] * 24, n=650)
    own = np.where(frame.site == "s0", np.cos(2 * frame.x3), 0) + np.where(frame.site == "s1", frame.x3 / 2, 0)
    dose = np.sin(frame.x2) + own + rng.normal(size=len(frame))
    frame = frame.assign(t=dose if model == "plm" else 1.0 * (dose > 0), y=frame.y + 2 * own)
    settled, find = [], sharing._settled
    monkeypatch.setattr(sharing, "_settled", lambda *given: settled.append(find(*given)) or settled[-1])
    found = fit(frame, covariates="rest", model=model).tasks
    assert not settled[0][0] and settled[0].mean() > 0.5
    assert (found.own_estimate.abs() < 3.5 * found.own_se).all() and found.own_se.max() < 0.2


def test_an_error_finer_than_the_learners_gets_a_note():
    rows, roles = study([0, 1, 1], n=300), {"task": "site", "outcome": "y", "treatment": "t"}
    for covariates, factor, noted in ((X, 1, False), (X, 10**5, True), ([], 10**5, False)):
        spec = specify(**roles, covariates=covariates)
        found = summarised(spec, read_study(rows, spec.roles, spec.model), on(1))
        more = replace(found.summaries, n=found.summaries.n * factor)
        assert any("Do not read it" in n for n in conclude(spec, replace(found, summaries=more)).notes) == noted
