"""What `orthofuse init` upgrades, and what the owner of an older workspace is told."""

import shutil

from support import ROOT, first_workspace, job

from orthofuse import workflow
from orthofuse.pipeline import workspace
from orthofuse.pipeline.session import session
from orthofuse.pipeline.workspace import init


def edit(path):
    path.write_text(path.read_text() + "# mine\n")
    return path.read_bytes()


def test_the_first_releases_files_are_upgraded_unless_edited_or_parameters(here, capsys):
    params, mine = (first_workspace(here) / "params.yaml").read_bytes(), edit(here / "flows/tuning.py")
    (here / "dvc.yaml").write_bytes((here / "dvc.yaml").read_bytes().replace(b"\n", b"\r\n"))
    init(here)
    names = [path.relative_to(ROOT) for pattern in workspace.PATTERNS for path in ROOT.glob(pattern)]
    differing = {str(name) for name in names if (here / name).read_bytes() != (ROOT / name).read_bytes()}
    assert {name for name in differing if not name.endswith("params.yaml")} == {"flows/tuning.py"}
    assert ((here / "params.yaml").read_bytes(), (here / "flows/tuning.py").read_bytes()) == (params, mine)
    assert "Your data may not be backed up" in capsys.readouterr().out
    init(here)
    assert "backed up" not in (printed := capsys.readouterr().out) and "Upgraded" not in printed


def test_a_later_release_can_upgrade_this_ones_files(here, monkeypatch):
    init(here / "w")
    later = shutil.copytree(here / "w", here / "later")
    for name in ("flows/analysis.py", "flows/hooks.py"):
        (later / name).write_text("# later\n")
    mine = edit(here / "w/flows/hooks.py")
    monkeypatch.setattr(workspace, "TEMPLATES", later)
    for _ in range(2):
        init(here / "w")
    assert (here / "w/flows/analysis.py").read_text() == "# later\n" and (
        here / "w/flows/hooks.py"
    ).read_bytes() == mine


def test_a_run_warns_of_data_that_dvc_does_not_push_and_of_a_source_that_it_cannot_find(here, capsys):
    def printed(source):
        with session(job(data__source=source)):
            return capsys.readouterr().out

    first_workspace(here)
    assert printed("sample") == ""
    assert "dvc repro cannot find ~/d.csv" in printed("~/d.csv")
    (here / "data/raw").mkdir()
    (here / "data/raw/d.csv.dvc").touch()
    assert "change /data/* to /data/?*" in printed("sample")
    init(here)
    capsys.readouterr()
    assert printed("sample") == printed("~/d.csv") == ""


def test_every_name_that_a_released_workspace_imports_is_still_there():
    names = """STAGES Compute Job OrthofuseError Params Parser Recorded Run SettingsError TransientError
    add_parameter_flags analysis_run check_analysis connect exit_code masked on_a_free_core one_at_a_time quiet_tools
    run_replicates run_stage say session stoppable sweep track_run warn without_secrets workspace_params write_study"""
    assert [name for name in names.split() if not hasattr(workflow, name)] == []
