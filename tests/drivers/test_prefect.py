"""One workspace, served against a real Prefect server on loopback. Its runs follow each other as a team's would."""

import base64
import json
import os
import shutil
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import psutil
import pytest
import requests
from support import TABLE, X, busy_workers, ended, first_workspace, free_port, mlflow_runs, shell, study, wait_for
from urllib3.util import Retry

import orthofuse
from orthofuse.pipeline.workspace import init

pytestmark = pytest.mark.scenario

DEPLOYMENTS = """
deployments:
  - name: often
    entrypoint: flows/analysis.py:analysis
    schedules: [{cron: "* * * * * */5", slug: quick}]
  - name: by-hand
    entrypoint: flows/analysis.py:analysis
    description: For the team
    version: 3
    tags: [prices]
    paused: true
    concurrency_limit: {limit: 2, collision_strategy: CANCEL_NEW}
    parameters: {seed: 0}
    schedules:
      - {interval: 86400, anchor_date: "2030-01-01T06:00:00Z", parameters: {level: 0.9}}
      - {rrule: FREQ=YEARLY, timezone: Europe/Oslo, active: false}
    triggers: [{expect: [new.data]}]
    work_pool: {name: studies}
"""
LONG_BATCHES = ["nuisance.learner=lightgbm", "nuisance.repeats=5000", "compute.workers=2"]


class Served:
    def __init__(self, folder):
        self.folder, self.port, self.notices = folder, free_port(), []
        # The server answers 503 while its SQLite is locked, and Prefect's own client then tries again too.
        self.session, again = (
            requests.Session(),
            Retry(8, allowed_methods=None, status_forcelist=[503], backoff_factor=0.2),
        )
        self.session.mount("http://", requests.adapters.HTTPAdapter(max_retries=again))
        self.url, self.log = f"http://127.0.0.1:{self.port}/api", folder / "serve.log"

    def api(self, path, method="POST", **body):
        reply = self.session.request(method, f"{self.url}/{path}", json=body, timeout=60)
        reply.raise_for_status()
        return reply.content and reply.json()

    def deployment(self, name):
        return self.api(f"deployments/name/analysis/{name}", "GET")

    def start(self, **parameters):
        return self.api(f"deployments/{self.deployment('by-hand')['id']}/create_flow_run", parameters=parameters)["id"]

    def ending(self, run):
        final = ("COMPLETED", "FAILED", "CRASHED", "CANCELLED")
        wait_for(lambda: self.api(f"flow_runs/{run}", "GET")["state_type"] in final, every=0.5)
        return self.api(f"flow_runs/{run}", "GET")["state_type"]

    def logs(self, run):
        """Of a run that has ended. They are sent in the background, and this line is the last."""

        def read():
            return self.api("logs/filter", logs={"flow_run_id": {"any_": [run]}})

        wait_for(lambda: any(line["message"].startswith("Finished in state") for line in read()), every=0.5)
        return [(line["level"], line["message"]) for line in read()]


def listen(notices):
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            notices.append(json.loads(self.rfile.read(int(self.headers["Content-Length"])))["text"])
            self.send_response(200)
            self.end_headers()

    server = HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
    return server


def attach_a_notification(served, port):
    kind = served.api("block_types/slug/custom-webhook", "GET")["id"]
    (schema,) = served.api("block_schemas/filter", block_schemas={"block_type_id": {"any_": [kind]}})
    data = {"name": "team", "url": f"http://127.0.0.1:{port}/", "json_data": {"text": "{{body}}"}}
    served.api("block_documents/", name="team", block_type_id=kind, block_schema_id=schema["id"], data=data)
    served.api("variables/", name="orthofuse_notify", value="custom-webhook/team")


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """After its first scheduled run."""
    served = Served(tmp_path_factory.mktemp("served") / "My%20Project US$data")
    init(served.folder)
    study().assign(empty=None).to_csv(served.folder / "study.csv", index=False)
    (served.folder / "params.yaml").write_text("".join(f"{key}: {value}\n" for key, value in TABLE.items()))
    (served.folder / "prefect.yaml").write_text(DEPLOYMENTS)
    env = os.environ | {"PREFECT_HOME": str(served.folder / ".prefect"), "PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    env |= {"PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "1", "PREFECT_SERVER_UI_ENABLED": "false"}
    command = [sys.executable, "-m", "flows.serve", "--port", str(served.port)]
    with served.log.open("w") as file:
        served.process = psutil.Popen(command, cwd=served.folder, env=env, stdout=file, stderr=file)
    listener = listen(served.notices)
    try:
        wait_for(lambda: "ingest: running" in served.log.read_text() or served.process.poll() is not None, every=0.5)
        assert served.process.poll() is None, served.log.read_text()
        served.api(f"deployments/{served.deployment('often')['id']}", "DELETE")  # with the runs that are still due
        attach_a_notification(served, listener.server_port)
        (first,) = served.api("flow_runs/filter", flow_runs={"state": {"type": {"any_": ["RUNNING"]}}})
        served.first = first["id"]
        assert served.ending(served.first) == "COMPLETED"
        yield served
    finally:
        listener.shutdown()
        left = served.process.children(recursive=True) if served.process.poll() is None else []
        served.process.kill()
        served.process.wait()
    wait_for(lambda: ended(left), 60)  # the server, although its parent was killed outright


def test_a_scheduled_run_has_a_name_logs_and_artifacts_and_the_terminal_stays_quiet(served):
    assert served.api(f"flow_runs/{served.first}", "GET")["name"].startswith("often ")
    logs = served.logs(served.first)
    assert (20, "nuisance: running") in logs and any("Verdict: separated" in " ".join(text.split()) for _, text in logs)
    assert any(level == 30 and "not adjusted for: empty" in text for level, text in logs)
    assert " | INFO " not in served.log.read_text() and "Traceback" not in served.log.read_text()

    found = served.api("artifacts/filter", flow_runs={"id": {"any_": [served.first]}})
    data, reports = {item["key"].removeprefix("analysis-"): item["data"] for item in found}, served.folder / "reports"
    tables = {path.stem.replace("_", "-") for path in reports.rglob("*.csv") if len(pd.read_csv(path))}
    assert set(data) == {"verdict", "forest", "mlflow", *tables} and "Verdict: separated" in data["verdict"]
    expected = orthofuse.fit(study(), "site", "y", "t", X, executor=1).tasks
    pd.testing.assert_frame_equal(orthofuse.load(reports).tasks, expected, check_exact=True)
    assert [row["estimate"] for row in json.loads(data["tasks"])] == pytest.approx(expected.estimate.tolist(), rel=1e-3)
    assert base64.b64decode(data["forest"].partition(",")[2]) == (reports / "figures/forest.svg").read_bytes()
    tracked = mlflow_runs(served.folder)[0]
    assert f"/runs/{tracked.info.run_id})" in data["mlflow"]
    assert tracked.data.tags["prefect.flow_run_id"] == served.first
    assert (served.folder / "data/validate/docs/index.html").exists()
    assert [path.name for path in served.folder.parent.iterdir()] == [served.folder.name]


def test_the_keys_of_a_deployment_are_honoured_and_its_parameters_described(served):
    found = served.deployment("by-hand")
    assert [found[key] for key in ("description", "version", "tags", "paused")] == [
        "For the team",
        "3",
        ["prices"],
        True,
    ]
    assert found["global_concurrency_limit"]["limit"] == 2 and found["parameters"] == {"seed": 0}
    assert found["concurrency_options"]["collision_strategy"] == "CANCEL_NEW"
    yearly, daily = sorted(found["schedules"], key=lambda item: item["active"])
    assert (yearly["active"], yearly["schedule"]["timezone"]) == (False, "Europe/Oslo")
    assert (daily["schedule"]["interval"], daily["parameters"]) == (86400, {"level": 0.9})
    assert [item["trigger"]["expect"] for item in served.api("automations/filter")] == [["new.data"]]
    assert "'work_pool' of the deployment by-hand has no effect here" in served.log.read_text()
    form = found["parameter_openapi_schema"]["properties"]
    assert all(field["description"] for field in form.values()) and {"type": "integer"} in form["seed"]["anyOf"]


def test_a_run_cancelled_in_a_long_batch_leaves_no_process_and_the_next_one_finishes(served):
    long = served.start(changes=LONG_BATCHES)
    wait_for(lambda: busy_workers(served.process, 4), every=0.5)
    flow = busy_workers(served.process)[0].parent()
    family = [flow, *flow.children(recursive=True)]
    following = served.start(rule="fixed", changes=["fuse.penalty=1000"])
    served.api(f"flow_runs/{long}/set_state", state={"type": "CANCELLING"})
    assert (served.ending(long), served.ending(following)) == ("CANCELLED", "COMPLETED")
    assert ended(family)
    killed, finished = mlflow_runs(served.folder)[-2:]
    assert (killed.info.status, killed.data.tags["prefect.flow_run_id"]) == ("KILLED", long)
    assert finished.data.tags["reused_stages"] == "ingest,validate,screen,nuisance,pilot"
    (notice,) = [text for text in served.notices if "verdict" in text]
    assert "the verdict went from separated to uncertain" in notice
    assert "Traceback" not in served.log.read_text()


def test_a_failed_run_says_why_in_its_log_and_notifies(served):
    run = served.start(source="absent.csv")
    assert served.ending(run) == "FAILED" and mlflow_runs(served.folder)[-1].info.status == "FAILED"
    logs = served.logs(run)
    assert any(level == 40 and text.startswith("There is no file absent.csv") for level, text in logs)
    assert not any("Traceback" in text for _, text in logs)
    wait_for(lambda: any("Failed" in text and "There is no file absent.csv" in text for text in served.notices), 60)


def test_a_workspace_of_the_first_release_runs_unchanged_and_half_upgraded(served, tmp_path):
    folder = first_workspace(tmp_path)
    for name in ("data", "mlruns"):
        shutil.copytree(served.folder / name, folder / name)
    for name in ("study.csv", "params.yaml"):
        shutil.copy(served.folder / name, folder)
    options = {"cwd": folder, "env": os.environ | {"PREFECT_API_URL": served.url, "PREFECT_HOME": str(folder / "p")}}
    script = "import flows.serve, flows.simulation, flows.tuning, flows.analysis as a; print(a.analysis())"
    assert shell(sys.executable, "-c", script, **options).stdout.endswith("\nNone\n")
    first = pd.read_csv(folder / "reports/tasks.csv")

    with (folder / "tasks/stages.py").open("a") as file:
        file.write("# mine\n")
    init(folder)
    script = script.replace("print(a.analysis())", "import json; print(json.dumps(a.analysis(level=0.5)))")
    summary = json.loads(shell(sys.executable, "-c", script, **options).stdout.splitlines()[-1])
    assert summary["verdict"] == summary["previous_verdict"] == "separated" and summary["metrics"]["clusters"] == 2
    assert summary["mlflow_run"] == mlflow_runs(folder)[-1].info.run_id and "reports/report.html" in summary["files"]
    assert (pd.read_csv(folder / "reports/tasks.csv").ci_high < first.ci_high).all()
