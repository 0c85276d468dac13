import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from support import job, small_recs

from orthofuse import OrthofuseError
from orthofuse.data import download
from orthofuse.machinery.artifacts import read_json
from orthofuse.runs.analysis import run_stage

BODY = small_recs().to_csv(index=False).encode()
DIGEST = hashlib.sha256(BODY).hexdigest()


@pytest.fixture
def eia(here, monkeypatch):
    """Makes a job whose survey comes from a server on loopback, which gives the listed answers in turn."""
    monkeypatch.setattr(download, "PAUSES", (0, 0))
    script = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            answer = script.pop(0)
            body = b"<html>Moved</html>" if answer == "page" else BODY
            self.send_response(answer if isinstance(answer, int) else 200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[:1000] if answer == "half" else body)

    server = HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()

    def make(*answers, **more):
        script[:] = answers
        return job(data__source="eia", data__url=f"http://127.0.0.1:{server.server_port}/recs.csv", **more)

    yield make
    server.shutdown()
    server.server_close()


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
        (["page"], None, "web page"),
        ([200], "0" * 64, DIGEST),
    ],
)
def test_a_failure_leaves_no_file_and_never_falls_back(eia, here, answers, pin, message):
    with pytest.raises(OrthofuseError, match=message):
        run_stage(eia(*answers, data__sha256=pin), "ingest")
    assert not [path for path in here.rglob("*") if path.is_file()]
