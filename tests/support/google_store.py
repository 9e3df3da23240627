"""An imitation of a bucket of Google's, who publish no emulator, behind `support.proxy`.

It knows only the few requests that reading and writing take, lists two names a page, and checks no
key. What is written stays in memory.
"""

import hashlib
import json
import re
import threading
from contextlib import contextmanager
from http.server import ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

from support.proxy import proxying
from support.s3 import Bucket
from support.server import Answering

_PAGE = 2


def _parts_of(body, boundary):
    """What each part of a multipart body holds. Its lines end in CRLF, or in LF alone."""
    delimiter = b"--" + boundary.encode()
    after_first = body.partition(delimiter)[2]
    newline = b"\r\n" if after_first.startswith(b"\r") else b"\n"
    *parts, _ = after_first.split(newline + delimiter)
    return [part.partition(2 * newline)[2] for part in parts]


class _Handler(Answering):
    def _etag(self, key):
        return hashlib.sha256(self.server.objects[key]).hexdigest()

    def _page(self, query, marker):
        """Objects, prefixes, and the marker of the next page."""
        prefix, names = query.get("prefix", ""), set()
        for key in list(self.server.objects):
            if key.startswith(prefix):
                first, slash, _ = key.removeprefix(prefix).partition("/")
                names.add(prefix + first + slash if query.get("delimiter") else key)
        start = int(query.get(marker) or 0)
        page = sorted(names)[start : start + _PAGE]
        prefixes = [name for name in page if name.endswith("/")]
        following = str(start + _PAGE) if start + _PAGE < len(names) else ""
        return [name for name in page if name not in prefixes], prefixes, following

    def _content(self, key, headers=()):
        content, headers = self.server.objects[key], dict(headers)
        wanted = self.headers["Range"]
        if self.server.labels.get(key, {}).get("contentEncoding"):  # the range is ignored
            return self._answer(200, content, {"Content-Encoding": "gzip"})
        if not wanted:
            return self._answer(200, content, headers)
        first, last = map(int, wanted.removeprefix("bytes=").split("-"))
        part = content[first : last + 1]
        headers["Content-Range"] = f"bytes {first}-{first + len(part) - 1}/{len(content)}"
        return self._answer(206, part, headers)

    def _read(self, key, query):
        def item(key):
            facts = {"name": key, "size": len(self.server.objects[key]), "etag": self._etag(key)}
            return facts | self.server.labels.get(key, {})

        if not key:
            keys, prefixes, following = self._page(query, "pageToken")
            page = {"kind": "storage#objects", "items": list(map(item, keys)), "prefixes": prefixes}
            page |= {"nextPageToken": following} if following else {}
            return self._answer(200, json.dumps(page).encode())
        if query.get("alt") == "media":
            return self._content(key)
        return self._answer(200, json.dumps(item(key)).encode())

    def _key_and_query(self):
        url = urlsplit(self.path)
        return unquote(url.path.partition("/bucket/o")[2]).lstrip("/"), dict(parse_qsl(url.query))

    def do_GET(self):
        key, query = self._key_and_query()
        if key and key not in self.server.objects:
            return self._answer(404)
        return self._read(key, query)

    do_HEAD = do_GET

    def _write(self, key, query, body):
        objects, pieces = self.server.objects, self.server.pieces
        if "/rewriteTo/" in key:
            source, target = key.split("/rewriteTo/b/bucket/o/")
            objects[target] = objects[source]
            return self._answer(200, b'{"done": true}')
        if query["uploadType"] == "multipart":
            facts, content = _parts_of(body, self.headers.get_boundary())
            key = json.loads(facts)["name"]
            objects[key] = content
        elif "upload_id" not in query:
            key = json.loads(body)["name"]
            pieces[key] = b""
            session = f"http://{self.headers['Host']}{self.path}&upload_id={key}"
            return self._answer(200, b"{}", {"Location": session})
        else:
            key = query["upload_id"]
            start = int(re.search(r"\d+", self.headers["Content-Range"])[0])
            pieces[key] = pieces[key][:start] + body
            if self.headers["Content-Range"].endswith("/*"):
                return self._answer(308, headers={"Range": f"bytes=0-{len(pieces[key]) - 1}"})
            objects[key] = pieces[key]
        return self._answer(200, json.dumps({"name": key, "size": len(objects[key])}).encode())

    def do_PUT(self):
        key, query = self._key_and_query()
        body = self.rfile.read(int(self.headers["Content-Length"] or 0))
        if self.command != "DELETE":
            return self._write(key, query, body)
        return self._answer(404 if self.server.objects.pop(key, None) is None else 204)

    do_POST = do_DELETE = do_PUT


class GoogleBucket(Bucket):
    """`client` is the server itself."""

    def url(self, key=""):
        return f"gs://{self.name}/{key}"

    def put(self, key, content, encoding=None):
        self.client.objects[key] = content
        self.client.labels[key] = {"contentEncoding": encoding} if encoding else {}
        return self.url(key)

    def get(self, key):
        return self.client.objects[key]

    def keys(self):
        return sorted(self.client.objects)

    def unfinished_uploads(self):
        return []  # Google drops them itself


@contextmanager
def serving_google():
    """Gives the environment for gs://bucket, and that bucket."""
    ThreadingHTTPServer.request_queue_size = 64
    server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
    server.objects, server.labels = {}, {}
    server.pieces = {}  # of unfinished uploads
    threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
    try:
        with proxying(server.server_port) as proxy:
            environment = {
                "CPL_GS_ENDPOINT": proxy.url,
                # Or else gcsfs would ask a metadata service for a token.
                "GS_NO_SIGN_REQUEST": "YES",
                "NO_GCE_CHECK": "true",
            }
            yield environment, GoogleBucket("bucket", server, proxy)
    finally:
        server.shutdown()
        server.server_close()
