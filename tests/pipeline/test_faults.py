import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from support import TABLE, busy_workers, ended, flags, free_port, job, mlflow_runs, shell, study, wait_for

from orthofuse.cli import main
from orthofuse.files import sha256
from orthofuse.nuisance.shared_folds import fit_fold
from orthofuse.pipeline.analysis import run_stage
from orthofuse.pipeline.artifacts import listed
from orthofuse.pipeline.job import STAGES
from orthofuse.pipeline.stages import validate

RUN = ["run", *flags(TABLE)]
# One interpreter loads the libraries, then forks a run for each stage and lets it be killed in the middle of that
# stage's writing: after the stage function, before its files are moved in; for nuisance, after the five
# shared folds of the treatment and three of the outcome.
KILL_AT_EACH_STAGE = """
import importlib, os, shutil, signal, sys
import great_expectations
from orthofuse.cli import main
from orthofuse import checkpoints
from orthofuse.pipeline import job

def then_die(function, calls):
    def wrapped(*arguments):
        function(*arguments)
        if not calls.pop():
            os.kill(os.getpid(), signal.SIGKILL)
    return wrapped

for stage in job.STAGES:
    if not os.fork():
        if stage == "nuisance":
            checkpoints.Checkpoints.put = then_die(checkpoints.Checkpoints.put, [0] + [1] * 7)
        else:
            module = importlib.import_module("orthofuse.pipeline.stages." + stage)
            setattr(module, stage, then_die(getattr(module, stage), [0]))
        os._exit(main(["stage", "report", *sys.argv[2:]]))
    assert os.wait()[1] == signal.SIGKILL, stage
    shutil.copytree(".", "../after-" + stage)
"""
# As after a signal, when MLflow is loaded beside a batch that has just begun.
IMPORT_BESIDE_A_BATCH = """
import faulthandler, threading
from orthofuse.arrays import one_thread

faulthandler.dump_traceback_later(120, exit=True)
loading = threading.Thread(target=exec, args=["import pandas, scipy.stats, sqlalchemy; print('loaded')", {}])
loading.start()
while loading.is_alive():
    one_thread().restore_original_limits()
"""


def contents(folder):
    return {path: sha256(folder / path) for path in listed(folder)}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        study().to_csv("study.csv", index=False)
        assert main(RUN) == 0
    return folder


@pytest.fixture
def workspace(finished, tmp_path, monkeypatch):
    shutil.copytree(finished, tmp_path / "w", ignore=shutil.ignore_patterns("mlruns"))
    monkeypatch.chdir(tmp_path / "w")
    return tmp_path / "w"


@pytest.mark.scenario
def test_a_kill_at_any_stage_loses_nothing_and_the_next_run_resumes(workspace, finished):
    study(seed=1).to_csv("study.csv", index=False)
    assert main(RUN) == 0
    before = {stage: contents(job().folder(stage)) for stage in STAGES}
    study().to_csv("study.csv", index=False)
    printed = shell(sys.executable, "-c", KILL_AT_EACH_STAGE, *RUN).stdout
    for stage in STAGES:
        for later in STAGES[STAGES.index(stage) :]:
            assert contents(workspace.parent / f"after-{stage}" / job().folder(later)) == before[later]
    assert "Resuming: 3 of 5 folds of the shared model" in printed
    assert main(RUN) == 0
    assert Path("reports/tasks.csv").read_bytes() == (finished / "reports/tasks.csv").read_bytes()


@pytest.mark.scenario
def test_two_runs_at_once_take_turns(workspace, finished):
    runs = [subprocess.Popen(["orthofuse", *RUN, "--set", f"seed={seed}"], stdout=subprocess.PIPE) for seed in (1, 0)]
    printed = [run.communicate(timeout=300)[0] for run in runs]
    assert [run.returncode for run in runs] == [0, 0] and b"Waiting for another run" in b"".join(printed)
    kept = {
        run.data.params["seed"]: next(workspace.glob(f"mlruns/artifacts/{run.info.run_id}/*/tasks.csv"))
        for run in mlflow_runs()
    }
    assert kept["0"].read_bytes() == (finished / "reports/tasks.csv").read_bytes() != kept["1"].read_bytes()


@pytest.mark.parametrize("damage", ["flip", "delete", "manifest", "stale"])
def test_a_damaged_or_stale_artifact_is_rebuilt(workspace, capsys, damage):
    before, scores = contents(Path("data/fuse")), Path("data/nuisance/study.parquet")
    if damage == "flip":
        scores.write_bytes(scores.read_bytes()[:500] + b"?!" + scores.read_bytes()[502:])
    elif damage == "delete":
        scores.unlink()
    elif damage == "manifest":
        Path("data/nuisance/manifest.json").write_text("[")
    else:
        run_stage(job(TABLE, nuisance__learner="linear"), "nuisance")
    shutil.rmtree("data/fuse")
    capsys.readouterr()
    assert main(["stage", "fuse", *flags(TABLE)]) == 0
    assert capsys.readouterr().out.split("\n") == ["nuisance: running", "fuse: running", ""]
    assert contents(Path("data/fuse")) == before


def test_a_full_disk_is_reported_and_finished_work_is_kept(workspace, monkeypatch, capsys):
    before, scores = contents(Path("reports")), contents(Path("data/nuisance"))
    room = [None] * (2 + 5 + 3)  # records, then folds

    def fsync(_):
        if not room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        room.pop()

    shutil.rmtree("data/nuisance")
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert main(RUN) == 1
    assert "The disk is full" in capsys.readouterr().err and contents(Path("reports")) == before
    assert [(run.info.status, run.data.tags["error"][:16]) for run in mlflow_runs()] == [("FAILED", "The disk is full")]

    damaged, fitted = next(workspace.glob("data/cache/nuisance/*/0-*")), []
    damaged.write_bytes(damaged.read_bytes()[:-1])
    monkeypatch.setattr("orthofuse.runner.fit_fold", lambda fold: fitted.append(fold) or fit_fold(fold))
    run_stage(job(TABLE), "nuisance")
    assert len(fitted) == 10 - 8 + 1 and contents(Path("data/nuisance")) == scores


def test_an_unreachable_mlflow_server_costs_no_results(workspace, monkeypatch, capsys):
    shutil.rmtree("reports")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://me:secret@127.0.0.1:{free_port()}")
    assert main(RUN) == 1
    message = capsys.readouterr().err
    assert "does not answer. The results are saved" in message and "secret" not in message
    assert Path("reports/report.html").exists()


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_in_a_long_batch_ends_the_run_and_its_workers_without_a_traceback(workspace, finished, sent):
    shutil.copytree(finished / "mlruns", "mlruns")
    long = flags({"nuisance.learner": "lightgbm", "nuisance.repeats": 5000, "compute.workers": 3})
    run = psutil.Popen(["orthofuse", "stage", "nuisance", *RUN[1:], *long], stderr=subprocess.PIPE)
    try:
        wait_for(lambda: busy_workers(run), every=0.2)
        family = run.children(recursive=True)
        run.send_signal(sent)
        message = run.communicate(timeout=60)[1]
    finally:
        if run.poll() is None:
            run.kill()
    assert run.returncode == 128 + sent and message.startswith(b"Interrupted") and b"Traceback" not in message
    assert mlflow_runs()[-1].info.status == "KILLED"
    wait_for(lambda: ended(family), 20)


def test_limiting_threads_while_another_thread_imports_does_not_deadlock():
    assert shell(sys.executable, "-c", IMPORT_BESIDE_A_BATCH).stdout == "loaded\n"


def test_the_report_does_not_wait_for_the_suite_which_still_runs_and_can_fail_the_run(workspace, monkeypatch, capsys):
    def refuse(suites, docs):
        docs.mkdir()
        return [{"success": False, "message": f"with the report there: {Path('reports/report.html').exists()}"}]

    for folder in ("reports", "data/validate"):
        shutil.rmtree(folder)
    monkeypatch.setattr(validate, "run_suites", refuse)
    assert main(RUN) == 1 and "with the report there: True" in capsys.readouterr().err


def test_bad_data_stops_the_command_before_any_report(workspace, capsys):
    before = contents(Path("reports"))
    assert main([*RUN, "--set", "validate.min_rows=201"]) == 1
    assert "Each task needs 201 rows" in capsys.readouterr().err and contents(Path("reports")) == before


def test_a_closed_pipe_does_not_stop_the_work(here):
    code = "from orthofuse.terminal import say; input(); say('a'); say('b'); open('done', 'w')"
    process = subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    process.stdout.close()
    process.stdin.write(b"\n")
    process.stdin.close()
    assert process.wait() == 0 and (here / "done").exists()
