"""Serves the deployments in prefect.yaml until it is stopped, starting a Prefect server if none is set."""

import argparse
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import requests
from prefect import serve
from prefect.deployments.runner import RunnerDeployment
from prefect.schedules import Cron
from prefect.settings import PREFECT_API_URL, temporary_settings
from ruamel.yaml import YAML, YAMLError

from orthofuse.workflow import OrthofuseError, SettingsError, exit_code, say, workspace_params

START_WITHIN = 180  # seconds


def deployments(cron: str | None) -> list[RunnerDeployment]:
    try:
        found = []
        for entry in YAML(typ="safe").load(Path("prefect.yaml"))["deployments"]:
            times = [Cron(cron or item["cron"], timezone=item.get("timezone")) for item in entry["schedules"]]
            options: dict[str, Any] = {"schedules": times, "parameters": entry.get("parameters")}
            found.append(RunnerDeployment.from_entrypoint(entry["entrypoint"], entry["name"], **options))
            say(f"Serving {entry['name']} at '{', '.join(str(item.cron) for item in times)}'. Stop with Ctrl-C.")
        return found
    except (OSError, YAMLError, KeyError, TypeError, ValueError) as error:
        raise SettingsError(f"Cannot serve prefect.yaml: {error}. Check its deployments and their cron.") from None


def answers(url: str) -> bool:
    with suppress(requests.RequestException):
        return requests.get(f"{url}/health", timeout=10).status_code < 500
    return False


@contextmanager
def server(port: int) -> Iterator[None]:
    """Schedules need a lasting server: Prefect's temporary one never fires them."""
    if url := PREFECT_API_URL.value():
        if not answers(url):
            raise OrthofuseError(f"No Prefect server answers at {url}. Start it, or unset PREFECT_API_URL.")
        yield
        return
    url = f"http://127.0.0.1:{port}/api"
    if answers(url):
        raise OrthofuseError(f"Port {port} is taken. Choose another with --port, or set PREFECT_API_URL to use it.")
    log = Path(os.environ.get("PREFECT_HOME", ".prefect")) / "server.log"
    log.parent.mkdir(exist_ok=True)
    command = [sys.executable, "-m", "prefect", "server", "start", "--host", "127.0.0.1", "--port", str(port)]
    os.environ["PREFECT_API_URL"] = url
    with (
        log.open("w") as file,
        subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file) as process,
    ):
        try:
            deadline = time.monotonic() + START_WITHIN
            while not answers(url):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise OrthofuseError(f"The Prefect server did not start. See {log}.")
                time.sleep(0.5)
            say(f"Prefect is at http://127.0.0.1:{port}")
            with temporary_settings({PREFECT_API_URL: url}):
                yield
        finally:
            process.send_signal(signal.SIGTERM)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cron", help="in place of the times in prefect.yaml, such as '0 6 * * 1'")
    parser.add_argument("--port", type=int, default=4200, help="for the server that is started here")
    args = parser.parse_args()
    workspace_params()  # a mistake should show now, not at the first scheduled run
    served = deployments(args.cron)
    with server(args.port):
        serve(*served, limit=1, print_starting_message=False)


if __name__ == "__main__":
    sys.exit(exit_code(main))
