"""A web server on loopback that answers with a function, and notes what it was asked."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import parse_qs, urlsplit


class Asked(NamedTuple):
    method: str
    path: str
    query: dict  # each parameter's list of values
    headers: object
    body: bytes

    def __getitem__(self, name):
        (value,) = self.query[name]
        return value


@contextmanager
def answering(answer):
    """`answer(asked)` gives a status, a body (bytes, text or JSON) and perhaps headers.

    An exception in it, such as a failed assertion, is raised when the block ends.
    """
    failures = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            parts = urlsplit(self.path)
            sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            asked = Asked(self.command, parts.path, parse_qs(parts.query), self.headers, sent)
            server.asked.append(asked)
            try:
                status, body, *headers = server.answer(asked)
            except Exception as error:
                failures.append(error)
                status, body, headers = 500, b"", []
            if not isinstance(body, bytes):
                body = (body if isinstance(body, str) else json.dumps(body)).encode()
            self.send_response(status)
            for name, value in dict(*headers).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

        do_POST = do_GET  # noqa: N815

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.answer = [], answer
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.005,)).start()
        try:
            yield server
        finally:
            server.shutdown()
    if failures:
        raise failures[0]
