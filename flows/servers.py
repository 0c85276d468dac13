"""The Prefect servers that a workspace starts for itself, none of which outlives it."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import psutil
from prefect import get_client
from prefect.exceptions import PrefectHTTPStatusError
from prefect.settings import PREFECT_API_URL, PREFECT_CLIENT_MAX_RETRIES, PREFECT_HOME, temporary_settings

from orthofuse.workflow import OrthofuseError, one_at_a_time, say, without_secrets

START_WITHIN = 180  # seconds
# Its input ends when this process does, however that comes about.
WATCH = """
import os, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.stdin.read()
os.kill({}, signal.SIGTERM)
"""


@contextmanager
def ending_with_this(pid: int) -> Iterator[None]:
    """Ends a process if this one is killed within the block."""
    command = [sys.executable, "-I", "-S", "-c", WATCH.format(pid)]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as watch:
        try:
            yield
        finally:
            watch.kill()


@contextmanager
def temporary_server() -> Iterator[None]:
    """Prefect starts one where no server is set, and stops it at an orderly exit only."""
    with ExitStack() as stack:
        if url := PREFECT_API_URL.value():
            _insist_on(url)
        else:
            before = psutil.Process().children()
            with one_at_a_time(Path(PREFECT_HOME.value())):  # two would race to set up one database
                get_client(sync_client=True)
            for child in set(psutil.Process().children()) - set(before):
                stack.enter_context(ending_with_this(child.pid))
        yield


def _insist_on(url: str) -> None:
    if not answers(url):
        raise OrthofuseError(
            f"No Prefect server answers at {without_secrets(url)}. Start it, or unset PREFECT_API_URL. If its "
            "certificate is your own, set PREFECT_API_SSL_CERT_FILE."
        )


def answers(url: str) -> bool:
    """Asks through Prefect's client, for its certificates, headers and proxies."""
    once: Any = {PREFECT_API_URL: url, PREFECT_CLIENT_MAX_RETRIES: 0}
    with temporary_settings(once), get_client({"timeout": 10}, sync_client=True) as client:
        error = client.api_healthcheck()
    return error is None or (isinstance(error, PrefectHTTPStatusError) and error.response.status_code < 500)


@contextmanager
def server(port: int) -> Iterator[None]:
    """Schedules need a lasting server: Prefect's temporary one never fires them."""
    if url := PREFECT_API_URL.value():
        _insist_on(url)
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
        ending_with_this(process.pid),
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
