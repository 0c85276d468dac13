import pandas as pd
import pytest
from ruamel.yaml import YAML
from support import ROOT, TABLE, job, study

from orthofuse import SettingsError, cli
from orthofuse.pipeline.analysis import run_stage
from orthofuse.pipeline.job import READS, STAGES, Job
from orthofuse.pipeline.params import workspace_params


def test_files_presets_and_changes_are_laid_over_the_built_in_values(here):
    (here / "params.yaml").write_text("seed: 3\nfuse: {tau: 7, epsilon: 1e-9}\n")
    assert (workspace_params().fuse.epsilon, workspace_params().nuisance.folds) == (1e-9, 5)
    changes = ["fuse.gamma=1", "data.filter=SOLAR != 1 and a in [1, 2]", "study.covariates=a, log(b),`c,d`"]
    params = workspace_params(None, "paper", changes)
    assert (params.seed, params.fuse.rule, params.fuse.tau, params.fuse.gamma) == (3, "paper", 5, 1)
    assert params.data.filter == "SOLAR != 1 and a in [1, 2]"
    assert params.study.covariates == ["a", "log(b)", "`c,d`"]


def test_the_first_releases_parameter_file_still_opens(here):
    params = workspace_params(str(ROOT / "tests" / "fixtures" / "format_1" / "params.yaml"))
    assert (params.study.outcome, params.fuse.tau) == ("log(KWH)", 10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("fuse.tua=5", "no parameter 'fuse.tua'. Did you mean 'fuse.tau'"),
        ("tau=5", "Did you mean 'fuse.tau'"),
        ("fuse.tau=-1", "fuse.tau.*-1"),
        ("fuse.tau=.nan", "fuse.tau"),
        ("fuse.gamma=high", "fuse.gamma.*'high'"),
        ("fuse.rule=fixed", "penalty"),
        ("nuisance.folds=1", "nuisance.folds"),
        ("screen.keep=true", "screen.keep"),
        ("screen.max_missing=40", "screen.max_missing"),
        ("study.model=ols", "study.model.*'plm'"),
        ("data.sha256=123", "data.sha256"),
        ("fuse=1", "section"),
        ("seed", "KEY=VALUE"),
    ],
)
def test_mistakes_are_named(here, change, message):
    with pytest.raises(SettingsError, match=message):
        workspace_params(changes=[change])


@pytest.mark.parametrize(
    ("content", "message"), [("fuze: {tau: 1}", "params.yaml.*'fuze'"), ("a: [", "not valid YAML")]
)
def test_a_bad_file_is_named(here, capsys, content, message):
    (here / "params.yaml").write_text(content)
    with pytest.raises(SettingsError, match=message):
        workspace_params()
    assert cli.main(["run"]) == 1 and capsys.readouterr().err.startswith("error: params.yaml")


def test_dvc_and_the_command_list_what_the_stages_read():
    stages = YAML(typ="safe").load(ROOT / "dvc.yaml")["stages"]
    listed = {name: set(stage["params"]) for name, stage in stages.items()}
    assert listed == {name: set(keys) - {"data"} for name, keys in READS.items()} and stages["ingest"]["always_changed"]
    assert cli.STAGES == STAGES


def test_every_parameter_is_in_the_manual(here):
    params, manual = workspace_params(), (ROOT / "docs" / "parameters.md").read_text()
    assert [key for key in params.flat(*params.model_dump(by_alias=True)) if f"`{key}`" not in manual] == []


def test_each_folder_that_a_stage_reads_is_among_its_dependencies(here, monkeypatch):
    stages, folder, read = YAML(typ="safe").load(ROOT / "dvc.yaml")["stages"], Job.folder, set()
    monkeypatch.setattr(Job, "folder", lambda self, stage: read.add(stage) or folder(self, stage))
    study(n=30).to_csv("study.csv", index=False)
    pd.DataFrame({"site": list("abcd"), "b": [1, 2, 3, 4], "se": 1}).to_csv("summaries.csv", index=False)
    for more in ({}, {"data.source": "summaries.csv", "study.estimate": "b", "study.std_error": "se"}):
        for stage in (stage for stage in STAGES if stage != "validate"):
            read.clear()
            run_stage(job(TABLE | more), stage)
            # A check rewrites the report itself, and may not exist.
            assert {f"data/{name}" for name in read - {stage, "check"}} <= set(stages[stage]["deps"]), stage
