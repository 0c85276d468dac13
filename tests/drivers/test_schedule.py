import os
import signal
import subprocess
import sys

from support import TABLE, free_port, mlflow_runs, study, wait_for

from orthofuse.machinery.workspace import init


def test_a_served_schedule_fires_twice_and_the_second_run_comes_from_cache(here):
    init(here)
    study().to_csv("study.csv", index=False)
    (here / "params.yaml").write_text("".join(f"{key}: {value}\n" for key, value in TABLE.items()))
    env = os.environ | {"PREFECT_HOME": str(here / "prefect"), "PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    env["PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS"] = "2"
    command = [sys.executable, "-m", "flows.serve", "--cron", "* * * * * */10", "--port", str(free_port())]
    log = here / "serve.log"
    with log.open("w") as file:
        served = subprocess.Popen(command, env=env, stdout=file, stderr=file, start_new_session=True)
    try:
        wait_for(lambda: log.read_text().count("MLflow run:") >= 2 or served.poll() is not None, 300, 0.5)
    finally:
        os.killpg(served.pid, signal.SIGKILL)
        served.wait()
    assert "Traceback" not in log.read_text()
    first, second = mlflow_runs()[:2]
    assert first.data.tags["reused_stages"] == ""
    assert second.data.tags["reused_stages"] == "ingest,validate,screen,nuisance,pilot,fuse"
    assert first.data.tags["prefect.flow_run_id"] != second.data.tags["prefect.flow_run_id"]
    assert "No task moved cluster" in (here / "reports/report.html").read_text()
