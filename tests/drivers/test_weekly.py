"""The manual's page on a weekly report, followed as written against a real PostgreSQL and a real Prefect server."""

import json
import os
import re
import sys
from http.server import BaseHTTPRequestHandler
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
import requests
from ruamel.yaml import YAML
from servers import SECRET, http_server, postgres_server
from support import ROOT, ended, free_port, mlflow_runs, shell, wait_for

import orthofuse
from orthofuse.files import sha256

pytestmark = pytest.mark.scenario

PAGE = (ROOT / "docs" / "weekly.md").read_text()
INIT, RUN, SERVE, NOTIFY = re.findall(r"```sh\n(.*?)```", PAGE, re.S)
RUN_NOW = NOTIFY.splitlines()[-1]
OTHER = """
  - name: ages
    entrypoint: flows/analysis.py:analysis
    parameters: {changes: [study.outcome=age, study.covariates=none]}
"""


def visits(start, count):
    """Synthetic. The sites' names would be links and HTML in Markdown."""
    rng, names = np.random.default_rng(start), [f"[c{k}](x)<b>" for k in range(6)]
    rows = pd.DataFrame({"patient": [f"PLANTED{start + k}" for k in range(count)], "age": rng.normal(50, 9, count)})
    rows = rows.assign(clinic=np.resize(names, count), treated=np.arange(count) // 6 % 2)
    return rows.assign(
        score=(0.3 + 2 * (rows.clinic == names[0])) * rows.treated * (start > 0) + rng.normal(size=count)
    )


@pytest.fixture(scope="module")
def team(tmp_path_factory):
    top, port = tmp_path_factory.mktemp("team"), free_port()
    team = SimpleNamespace(folder=top / "trial", notices=[], printed=[], status=200, api=f"http://127.0.0.1:{port}/api")

    class Chat(BaseHTTPRequestHandler):
        def do_POST(self):
            team.notices.append(json.loads(self.rfile.read(int(self.headers["Content-Length"])))["text"])
            self.send_response(team.status)
            self.end_headers()

    def run(commands, cwd=team.folder, check=True, **more):
        done = shell("bash", "-ec", commands.replace("4200", str(port)), cwd=cwd, env=team.env | more, check=check)
        team.printed.append(done.stdout + done.stderr)
        return done

    with postgres_server() as team.database, http_server(Chat) as chat:
        team.run, team.env = run, os.environ | {"PREFECT_HOME": str(team.folder / ".prefect")}
        team.env |= {"WAREHOUSE_PASSWORD": SECRET, "TEAM_WEBHOOK": f"http://127.0.0.1:{chat}/"}
        team.env |= {"DVC_SITE_CACHE_DIR": str(top / "dvc"), "PREFECT_SERVER_UI_ENABLED": "false"}
        team.env["PREFECT_RUNNER_POLL_FREQUENCY"] = "1"
        team.database.add("visits", visits(0, 96))
        run(INIT, top)
        params, keys = YAML().load(team.folder / "params.yaml"), re.search(r"```yaml\n(.*?)```", PAGE, re.S)[1]
        for name, section in YAML().load(keys.replace("localhost:5432", f"127.0.0.1:{team.database.port}")).items():
            params[name].update(section)
        YAML().dump(params, team.folder / "params.yaml")
        with (team.folder / "prefect.yaml").open("a") as file:
            file.write(OTHER)
        run(RUN)
        log, command = team.folder / "serve.log", SERVE.replace("4200", str(port)).split()
        with log.open("w") as file:
            serving = psutil.Popen(command, cwd=team.folder, env=team.env, stdout=file, stderr=file)
        try:
            wait_for(lambda: serving.poll() is not None or is_deployed(team), every=0.5)
            team.env["PREFECT_API_URL"] = team.api
            yield team
        finally:
            family = serving.children(recursive=True)
            serving.kill()
            serving.wait()
            wait_for(lambda: ended(family), 60)


def is_deployed(team):
    try:
        return requests.get(f"{team.api}/deployments/name/analysis/ages", timeout=5).ok
    except requests.RequestException:
        return False


def outputs(team):
    tops = ("reports", "data/snapshot", "data/nuisance")
    return {path: sha256(path) for top in tops for path in (team.folder / top).rglob("*") if path.is_file()}


def rows_used(team, reports="reports"):
    return orthofuse.load(team.folder / reports).tasks["n"].sum()


def test_the_next_served_run_sees_new_rows_and_sends_what_is_new(team):
    assert rows_used(team) == 96
    team.database.add("visits", visits(96, 1200))
    team.run(NOTIFY)
    (notice,) = team.notices
    assert rows_used(team) == 1296 and "a new finding at look 2" in notice and "clearly above zero" in notice
    found = requests.post(f"{team.api}/artifacts/filter", json={"artifacts": {"type": {"any_": ["markdown"]}}}).json()
    (verdict,) = [item["data"] for item in found if item["key"] == "analysis-verdict"]
    assert r"\[c0\](x)\<b\>" in verdict and "<b>" not in verdict


def test_another_deployment_has_its_own_outputs(team):
    before = outputs(team)
    team.run(RUN_NOW.replace("weekly", "ages"))
    assert before.items() <= outputs(team).items() and rows_used(team, "reports/studies/ages") == 1296
    assert orthofuse.load(team.folder / "reports/studies/ages").looks is None and len(team.notices) == 1
    assert mlflow_runs(team.folder)[-1].data.tags["study"] == "ages"


def test_a_database_that_stops_during_a_run_leaves_the_outputs_whole(team):
    before, slow = outputs(team), '["data.query=select * from visits, pg_sleep(50)"]'
    command = [*RUN_NOW.split(), "--param", f"changes={slow}"]
    with psutil.Popen(command, cwd=team.folder, env=team.env) as watching:
        wait_for(lambda: team.database.sql("select 1 from pg_stat_activity where wait_event = 'PgSleep'"), every=0.5)
        team.database.stop()
    team.database.start()
    wait_for(lambda: len(team.notices) == 2, 60)
    assert watching.returncode == 1 and outputs(team) == before
    assert "Cannot query postgresql://***@127.0.0.1" in team.notices[-1] and "4 tries" in team.notices[-1]


def test_dvc_sees_new_rows_and_a_changed_traits_file_and_refits_nothing_else(team):
    def repro():
        return re.findall(r"(\w+): running", team.run("dvc repro").stdout)

    params = YAML().load(team.folder / "params.yaml")
    params["report"]["traits_file"] = "traits.csv"
    YAML().dump(params, team.folder / "params.yaml")
    traits = pd.DataFrame({"clinic": visits(0, 6).clinic, "beds": [5, 1, 2, 3, 1, 2]})
    traits.to_csv(team.folder / "traits.csv", index=False)
    team.database.add("visits", visits(1296, 60))
    assert "nuisance" in repro() and rows_used(team) == 1356
    assert repro() == []
    traits.assign(beds=-traits.beds).to_csv(team.folder / "traits.csv", index=False)
    assert repro() == ["report"] and orthofuse.load(team.folder / "reports").moderators["estimate"].iloc[1] < 0


def test_no_id_and_no_secret_is_left_anywhere_after_failures_too(team):
    """Follows the runs above. Here the secret is also written out in full."""
    flow, source = f"{sys.executable} -m flows.analysis --set", f"data.source={team.database.url}"
    team.run(f"{flow} {source}")
    team.database.add("visits", visits(0, 1))
    for command in (f"{flow} {source}", "dvc repro"):
        assert "'patient' must be unique" in team.run(command, check=False).stderr
    dead = f"'data.url=http://me:{SECRET}@127.0.0.1:{free_port()}/a.csv?token={SECRET}'"
    assert "4 tries" in team.run(f"{flow} data.source=eia --set data.query=null --set {dead}", check=False).stderr
    assert (
        "authentication failed"
        in team.run(f"orthofuse run --set {source.replace(SECRET, SECRET + '0')}", check=False).stderr
    )
    assert len(team.notices) == 4

    def holding(word):
        paths = (path for path in team.folder.rglob("*") if path.is_file() and word.encode() in path.read_bytes())
        return {path.relative_to(team.folder).parts[0] for path in paths}

    assert holding(SECRET) == set() and holding("PLANTED") == {"data", ".dvc"}
    assert holding("postgresql://***@") >= {".prefect", "mlruns", "reports"}
    assert not re.search(f"{SECRET}|PLANTED", "".join(team.printed + team.notices))


def test_a_notification_that_fails_is_a_warning(team):
    """Blocks that go through Apprise say nothing unless they are asked to."""
    team.status = 500
    script = (
        "from prefect.blocks.notifications import MattermostWebhook as Hook; from flows.hooks import notify; "
        f"Hook(hostname='127.0.0.1', port={team.env['TEAM_WEBHOOK'].split(':')[-1][:-1]}, token='t', secure=False)"
        ".save('chat'); from prefect.variables import Variable; "
        "Variable.set('orthofuse_notify', 'mattermost-webhook/chat', overwrite=True); notify('Subject', 'Body')"
    )
    assert "Warning: The notification was not sent" in team.run(f'{sys.executable} -c "{script}"').stdout
    assert "Body" in team.notices[-1]
