"""InfluxDB 2.7 and 3, as a stand-in that answers in the ways in which they differ from 1.6."""

import json
import threading
import time
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from streams import SLOT, result_at

from gridtwin.errors import InputError
from gridtwin.storage.influx import InfluxStore
from gridtwin.storage.settings import InfluxSettings, StorageSettings
from gridtwin.troubles import Troubles

TOKEN = "with:colon"
BUCKET = {"id": "1", "name": "lab", "retentionRules": [{"type": "expire", "everySeconds": 0}]}


class Influx(BaseHTTPRequestHandler):
    def do_GET(self):
        self.answer(200, {"buckets": [BUCKET]})

    def do_PATCH(self):
        self.server.altered = True
        self.answer(200, BUCKET)

    def do_POST(self):
        lines = self.rfile.read(int(self.headers["Content-Length"] or 0)).decode().splitlines()
        if self.path.startswith("/query"):
            self.answer(200, {"results": [{}]})
        elif any(",bus=7 " in line for line in lines):
            self.answer(400, {"code": "invalid", "message": "unable to parse a line"})
        else:
            self.server.lines += lines
            self.answer(200, {})

    def answer(self, status, body):
        self.send_response(status if self.headers["Authorization"] == f"Token {TOKEN}" else 401)
        self.send_header("X-Influxdb-Version", self.server.version)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


@contextmanager
def store_on(version, fleet, troubles=None, token=TOKEN):
    with HTTPServer(("127.0.0.1", 0), Influx) as server:
        server.version, server.lines, server.altered = version, [], False
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        settings = InfluxSettings(url=url, database="lab", token=token)
        store = InfluxStore(fleet, settings, StorageSettings(), time.time_ns, troubles)
        try:
            with closing(store):
                yield server, store
        finally:
            server.shutdown()


def test_version_2_gets_a_token_as_it_is_and_the_good_lines_of_a_refused_request(ieee30):
    troubles = Troubles()
    with store_on("v2.7.12", ieee30, troubles) as (server, store):
        store.write([result_at(ieee30, SLOT)])
    assert sum(line.startswith("bus,") for line in server.lines) == 29
    assert sum(line.startswith("wls_check,") for line in server.lines) == 1
    assert "unable to parse" in troubles.current() and not server.altered


@pytest.mark.parametrize("token", [TOKEN, None])
def test_version_3_is_refused_by_name(ieee30, token):
    with (
        store_on("3.4.1", ieee30, token=token) as (_, store),
        pytest.raises(InputError, match=r"is InfluxDB 3\.4\.1.*needs version 1 or 2"),
    ):
        store.write([])
