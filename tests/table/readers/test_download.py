import hashlib
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler
from types import SimpleNamespace

import pytest
from servers import http_server
from support import job, small_recs

from orthofuse import OrthofuseError
from orthofuse.pipeline.analysis import run_stage
from orthofuse.pipeline.artifacts import read_json
from orthofuse.table.readers import retrying

BODY = small_recs().to_csv(index=False).encode()
DIGEST = hashlib.sha256(BODY).hexdigest()
PAGES = [
    b"",
    b"<html>Moved</html>",
    b"\xef\xbb\xbf<!doctype html>\nDOEID\n",
    b'{"error": "quota", "code": 429}',
    b"Sorry, we are down\nThanks, EIA\n",
    "<html>".encode("utf-16"),
]


@pytest.fixture
def eia(here, monkeypatch):
    """Makes a job whose survey comes from a server on loopback, which gives the listed answers in turn."""
    monkeypatch.setattr(retrying, "PAUSES", (0, 0))
    script = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            answer = script.pop(0)
            answer, *wait = answer if isinstance(answer, tuple) else [answer]
            body = answer if isinstance(answer, bytes) else BODY
            self.send_response(answer if isinstance(answer, int) else 200)
            self.send_header("Content-Length", str(len(body)))
            for value in wait:
                self.send_header("Retry-After", value)
            self.end_headers()
            self.wfile.write(body[:1000] if answer == "half" else body)

    def make(*answers, **more):
        script[:] = answers
        return job(data__source="eia", data__url=f"http://127.0.0.1:{port}/recs.csv", **more)

    with http_server(Handler) as port:
        yield make


def test_it_retries_records_the_hash_and_then_uses_its_cache(eia, here):
    run = eia(503, "half", 200, data__sha256=DIGEST.upper())
    run_stage(run, "ingest")
    assert read_json(here / "data/ingest/account.json")["rows_read"] == 720
    assert DIGEST in (here / "data/raw/recs2020.csv.sha256").read_text()
    assert eia(404).source.sha256 == DIGEST
    run.source.path.write_bytes(BODY[:999])
    assert eia(200).source.path.read_bytes() == BODY


@pytest.mark.parametrize(
    ("answers", "pin", "message"),
    [
        (["half"] * 3, None, "3 tries"),
        ([404], None, "HTTP 404"),
        ([(503, "7200")], None, "run again in 120 min"),
        *(([page] * 3, None, "web page or a message") for page in PAGES),
        ([200], "0" * 64, DIGEST),
    ],
)
def test_a_failure_leaves_no_file_and_never_falls_back(eia, here, answers, pin, message):
    with pytest.raises(OrthofuseError, match=message):
        run_stage(eia(*answers, data__sha256=pin), "ingest")
    assert not [path for path in here.rglob("*") if path.is_file()]


def test_it_waits_as_long_as_the_server_asks(eia, monkeypatch):
    waits = []
    monkeypatch.setattr(retrying, "PAUSES", (1, 1, 1))
    monkeypatch.setattr(retrying, "time", SimpleNamespace(sleep=waits.append))
    later = formatdate(time.time() + 250, usegmt=True)
    assert eia((429, "17"), (503, later), (503, "soon"), 200).source.sha256 == DIGEST
    assert waits == [17, pytest.approx(230, abs=20), 1]


def test_a_page_that_an_earlier_version_kept_as_the_survey_is_replaced(eia, here):
    run, path = eia(200), here / "data/raw/recs2020.csv"
    path.parent.mkdir(parents=True)
    path.write_bytes(PAGES[3])
    path.with_suffix(".csv.sha256").write_text(f"{hashlib.sha256(PAGES[3]).hexdigest()} {run.params.data.url}\n")
    assert run.source.path.read_bytes() == BODY
