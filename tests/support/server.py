"""A folder served over HTTP on loopback, with ranges. It has a process of its own, since GDAL holds
Python's lock while it waits for an answer.

The first part of a path says how to answer: /etag/, /time/ and /bare/ name the header that tells a
file's version; /signed/ needs sig=good... in the query; and /403/ gives that status.
"""

import hashlib
import subprocess
import sys
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path


class Answering(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def _answer(self, status, body=b"", headers=()):
        self.send_response(status)
        for key, value in {"Content-Length": len(body), **dict(headers)}.items():
            self.send_header(key, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)


class _Handler(Answering):
    def do_GET(self):
        path, _, query = self.path.partition("?")
        manner, _, name = path[1:].partition("/")
        file = Path(sys.argv[1], name)
        if manner.isdigit():
            return self._answer(int(manner))
        if manner == "signed" and "sig=good" not in query:
            return self._answer(403)
        if not file.is_file():
            return self._answer(404)
        content, headers = file.read_bytes(), {"Accept-Ranges": "bytes"}
        if manner == "time":
            headers["Last-Modified"] = self.date_time_string(file.stat().st_mtime)
        elif manner != "bare":
            headers["ETag"] = f'"{hashlib.sha256(content).hexdigest()}"'
        if "Range" not in self.headers:
            return self._answer(200, content, headers)
        first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        part = content[first : last + 1]
        headers["Content-Range"] = f"bytes {first}-{first + len(part) - 1}/{len(content)}"
        return self._answer(206, part, headers)

    do_HEAD = do_GET


@contextmanager
def serving(folder):
    """Gives the server's host and port."""
    command = [sys.executable, "-I", __file__, folder]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.kill()


if __name__ == "__main__":
    server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
    print(f"127.0.0.1:{server.server_port}", flush=True)
    server.serve_forever()
