"""A proxy on loopback, before a server on loopback. It counts, and fails requests on demand.

It has a process of its own, since GDAL holds Python's lock while it waits for an answer.
"""

import json
import random
import re
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

# A status; no answer; half of an answer; or no answer though the server did what was asked.
FAULTS = (503, 500, 429, "drop", "cut", "lost")
_CONTROL = "/_proxy"


class Proxy:
    def __init__(self, port):
        self.port = port
        self.url = f"http://127.0.0.1:{port}"

    def _control(self, **settings):
        connection = HTTPConnection("127.0.0.1", self.port)
        connection.request("POST", _CONTROL, json.dumps(settings))
        with connection.getresponse() as answer:
            return json.load(answer)

    def fail(self, share, faults=FAULTS, matching=""):
        """Fail a share of the requests whose "METHOD /path?query" matches the pattern."""
        self._control(share=share, faults=faults, matching=matching)

    def reset(self):
        """Empty the log, and fail nothing."""
        self._control(share=0, log=[])

    @property
    def log(self):
        """For each request: method, path, headers (names), signer (key id), fault, sent (bytes)."""
        return self._control()

    @property
    def bytes_sent(self):
        return sum(entry["sent"] for entry in self.log)


@contextmanager
def proxying(port):
    command = [sys.executable, "-I", __file__, str(port)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield Proxy(int(process.stdout.readline()))
        finally:
            process.kill()


class Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def handle(self):
        with suppress(ConnectionError):  # a client that was killed
            super().handle()

    def _answer(self, status, body, headers=(), sent=None):
        self.send_response_only(status)
        headers = {key.lower(): value for key, value in headers}
        if self.command != "HEAD" or "content-length" not in headers:
            headers["content-length"] = str(len(body))
        for key in headers.keys() - {"connection", "transfer-encoding"}:
            self.send_header(key, headers[key])
        self.end_headers()
        self.wfile.write(body[:sent])

    def _body(self):
        if self.headers["Transfer-Encoding"] != "chunked":
            return self.rfile.read(int(self.headers["Content-Length"] or 0))
        body = b""
        while size := int(self.rfile.readline(), 16):
            body += self.rfile.read(size + 2)[:-2]
        self.rfile.readline()
        return body

    def refusal(self):
        """The status, body and headers with which a subclass answers in the server's place."""

    def _logged(self):
        state, dice = self.server.state, self.server.dice
        signer = re.search(r"Credential=([^/]+)", self.headers["Authorization"] or "")
        entry = {"method": self.command, "path": self.path, "signer": signer and signer[1]}
        entry["headers"] = [name.lower() for name in self.headers]
        with self.server.lock:
            matches = re.search(state["matching"], f"{self.command} {self.path}")
            fails = matches and dice.random() < state["share"]
            entry |= {"fault": dice.choice(state["faults"]) if fails else None, "sent": 0}
            state["log"].append(entry)
        return entry

    def do_GET(self):
        body = self._body()
        if self.path == _CONTROL:
            self.server.state.update(json.loads(body))
            self.server.dice.seed(0)
            return self._answer(200, json.dumps(self.server.state["log"]).encode())
        entry = self._logged()
        fault = entry["fault"]
        if isinstance(fault, int):
            return self._answer(fault, b"")
        if refusal := self.refusal():
            return self._answer(*refusal)
        is_cut_off = len(body) < int(self.headers["Content-Length"] or 0)
        self.close_connection |= bool(fault) or is_cut_off
        if fault == "drop" or is_cut_off:
            return None
        own = ("expect", "transfer-encoding")
        headers = {key: value for key, value in self.headers.items() if key.lower() not in own}
        server = HTTPConnection("127.0.0.1", self.server.target)
        server.request(self.command, self.path, body or None, headers)
        answer = server.getresponse()
        content = answer.read()
        server.close()
        if fault == "lost":
            return None
        entry["sent"] = len(content) // 2 if fault == "cut" else len(content)
        return self._answer(answer.status, content, answer.getheaders(), entry["sent"])

    do_HEAD = do_PUT = do_POST = do_DELETE = do_GET


def relay_to(port, handler=Relay):
    ThreadingHTTPServer.request_queue_size = 128
    server = ThreadingHTTPServer(("127.0.0.1", 0), handler)
    server.target = port
    server.state = {"share": 0, "faults": FAULTS, "matching": "", "log": []}
    server.dice, server.lock = random.Random(0), threading.Lock()
    return server


if __name__ == "__main__":
    proxy = relay_to(int(sys.argv[1]))
    print(proxy.server_port, flush=True)
    proxy.serve_forever()
