"""A node's read-only HTTP port: `/metrics`, `/healthz` and any pages of its own."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import Metric
from pydantic import Field

from protocol.common.errors import InputError
from protocol.metrics import Collector
from protocol.settings import Settings

LOOPBACK = "127.0.0.1"


class HttpTable(Settings):
    """A service's `[http]` table. With no port, nothing listens."""

    host: str = Field(default=LOOPBACK, min_length=1)
    port: int | None = Field(default=None, ge=1, le=65535)


@dataclass(frozen=True)
class Page:
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK


Pages = Mapping[str, Callable[[], Page]]


def monitoring_pages(
    metrics: Callable[[], Iterable[Metric]], find_problem: Callable[[], str | None]
) -> Pages:
    """`find_problem` says what is wrong with the node, if anything is."""
    registry = CollectorRegistry()
    registry.register(Collector(metrics))
    ProcessCollector(registry=registry)

    def health() -> Page:
        if problem := find_problem():
            return Page(f"{problem}\n".encode(), status=HTTPStatus.SERVICE_UNAVAILABLE)
        return Page(b"ok\n")

    exposition = "text/plain; version=0.0.4; charset=utf-8"
    return {"/metrics": lambda: Page(generate_latest(registry), exposition), "/healthz": health}


@contextmanager
def serving(pages: Pages, port: int | None, host: str = LOOPBACK) -> Iterator[None]:
    """Serve the pages from other threads. With no port, nothing listens."""
    if port is None:
        yield
        return

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            make = pages.get(urlsplit(self.path).path)
            listing = f"Try {', '.join(pages)}\n".encode()
            page = make() if make else Page(listing, status=HTTPStatus.NOT_FOUND)
            self.send_response(page.status)
            self.send_header("Content-Type", page.content_type)
            self.send_header("Content-Length", str(len(page.body)))
            self.send_header("X-Content-Type-Options", "nosniff")
            self.end_headers()
            self.wfile.write(page.body)

        def log_message(self, *_: object, **__: object) -> None:
            """A scrape every few seconds is not news."""

    try:
        server = ThreadingHTTPServer((host, port), Handler)
    except OSError as error:
        raise InputError(
            f"cannot listen on {host}:{port}: {error.strerror}; choose another port or address"
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
