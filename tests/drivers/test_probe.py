import os
import shutil
import ssl
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from support import ROOT, shell

SCRIPT = """
from flows.servers import answers
from prefect.settings import PREFECT_API_SSL_CERT_FILE as FILE, temporary_settings
for settings in ({{}}, {{FILE: "cert.pem"}}):
    with temporary_settings(settings):
        print(answers("https://127.0.0.1:{port}/api"))
"""


class Healthy(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl makes the certificate")
def test_the_probe_trusts_the_certificate_that_prefect_is_told_to(here):
    made = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -days 1 -subj /CN=test"
    shell(*made.split(), "-addext", "subjectAltName=IP:127.0.0.1")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain("cert.pem", "key.pem")
    with HTTPServer(("127.0.0.1", 0), Healthy) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        env = os.environ | {"PYTHONPATH": str(ROOT), "PREFECT_HOME": str(here / "prefect")}
        done = shell(sys.executable, "-c", SCRIPT.format(port=server.server_port), env=env)
        server.shutdown()
    assert done.stdout.split() == ["False", "True"]
