"""An operator that serves whatever it is given, which the real one would refuse to."""

import gzip
import json
import threading
import zlib
from contextlib import suppress
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class OperatorStub:
    def __init__(self, now=lambda: datetime.now(UTC), tls=None):
        self.now = now
        self.rule = None
        self.signals = {}  # name -> value, always fresh
        self.stopped = self.expired = False
        self.failure = None  # the status for every request
        self.refuses = lambda row: False
        self.answering = threading.Event()
        self.answering.set()
        self.rows = {"telemetry": [], "readings": []}
        self.requests = []  # (route, status, Authorization)
        self.rule_formats = set()  # that requests have named
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.stub = self
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()

    def close(self):
        self.answering.set()
        self._server.shutdown()
        self._server.server_close()

    def statuses(self, route):
        return [status for asked, status, _ in self.requests if asked == route]

    def answer(self, route, headers, body):
        """Status, document and ETag."""
        self.answering.wait()
        if route in ("signals", "rule"):
            self.rule_formats.add(headers["Kernelvar-Rule-Format"])
        if self.failure:
            return self.failure, {"detail": f"failed for {headers['Authorization']}"}, None
        if route == "signals":
            now = self.now().isoformat()
            signals = {name: {"value": x, "time": now} for name, x in self.signals.items()}
            state = {"stopped": self.stopped, "rule_version": self.rule and self.rule["version"]}
            return 200, {"time": now, "signals": signals, "expired": self.expired, **state}, None
        if route == "rule":
            if self.rule is None:
                return 404, {"detail": "no rule"}, None
            etag = f'"{zlib.crc32(json.dumps(self.rule).encode())}"'
            return (304, None, etag) if headers["If-None-Match"] == etag else (200, self.rule, etag)
        rows = json.loads(gzip.decompress(body) if headers["Content-Encoding"] else body)[route]
        if any(map(self.refuses, rows)):
            return 422, {"detail": "a bad row"}, None
        self.rows[route] += rows
        return 200, {}, None


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        stub, route = self.server.stub, self.path.rpartition("/")[2]
        body = self.rfile.read(int(self.headers["Content-Length"] or 0))
        status, document, etag = stub.answer(route, self.headers, body)
        stub.requests.append((route, status, self.headers["Authorization"]))
        data = b"" if document is None else json.dumps(document).encode()
        with suppress(OSError):
            self.send_response(status)
            self.send_header("Content-Length", str(len(data)))
            if etag:
                self.send_header("ETag", etag)
            self.end_headers()
            self.wfile.write(data)

    def do_POST(self):
        self.do_GET()

    def log_message(self, *_):
        pass
