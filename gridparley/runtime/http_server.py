"""A node's HTTP port: `/metrics`, `/healthz`, its own pages, and actions that need a secret."""

import socket
import socketserver
import sys
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import urlsplit

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import Metric
from pydantic import Field

from gridparley.runtime.access import SecretCheck
from protocol.common.errors import InputError
from protocol.metrics import Collector
from protocol.settings import Settings

LOOPBACK = "127.0.0.1"
MAX_BODY_BYTES = 65_536
# The endings that routers and mDNS give to the machines of a home.
_LOCAL_DOMAINS = (
    ".local",
    ".lan",
    ".home",
    ".home.arpa",
    ".internal",
    ".localdomain",
    ".fritz.box",
)


class HttpTable(Settings):
    """A service's `[http]` table. With no port, nothing listens."""

    host: str = Field(default=LOOPBACK, min_length=1)
    port: int | None = Field(default=None, ge=1, le=65535)


@dataclass(frozen=True)
class Page:
    """An HTTP response."""

    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK
    headers: Mapping[str, str] = field(default_factory=dict)


class Action:
    """A path that takes a POST with the header `Authorization: Bearer SECRET`.

    `act` is given the request's body, on a thread of the server. An InputError that it raises is
    answered with status 400 and its text. No cookie is used, so another site cannot borrow a
    browser's rights, and a request that a browser marks as another site's is refused as well.
    """

    def __init__(self, act: Callable[[bytes], Page], secret: str) -> None:
        self.act, self.check = act, SecretCheck(secret.encode())


Pages = Mapping[str, Callable[[], Page] | Action]


def monitoring_pages(
    metrics: Callable[[], Iterable[Metric]], find_problem: Callable[[], str | None]
) -> dict[str, Callable[[], Page] | Action]:
    """Make `/metrics` and `/healthz`. `find_problem` says what is wrong, if anything is."""
    registry = CollectorRegistry()
    registry.register(Collector(metrics))
    ProcessCollector(registry=registry)

    def health() -> Page:
        if problem := find_problem():
            return _plain(HTTPStatus.SERVICE_UNAVAILABLE, problem)
        return Page(b"ok\n")

    exposition = "text/plain; version=0.0.4; charset=utf-8"
    return {"/metrics": lambda: Page(generate_latest(registry), exposition), "/healthz": health}


@contextmanager
def serving(
    pages: Pages, port: int | None, host: str = LOOPBACK, *, names: Collection[str] | None = None
) -> Iterator[None]:
    """Serve the pages from other threads. With no port, nothing listens.

    With `names`, a request must come by an address, a local name or one of these. A site that
    points its own name at this machine (DNS rebinding) then cannot read the pages.
    """
    if port is None:
        yield
        return
    with _Server(listening_socket(host, port), pages, names) as server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


def listening_socket(host: str, port: int) -> socket.socket:
    """Listen on an IPv4 or IPv6 address; `::` is all of both. Raises InputError if that fails."""
    host = host.strip("[]")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    is_both = host == "::" and socket.has_dualstack_ipv6()
    try:
        return socket.create_server((host, port), family=family, dualstack_ipv6=is_both)
    except (OSError, TypeError, ValueError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise InputError(
            f"cannot listen on {authority(host, port)}: {cause}; choose another port or address"
        ) from None


def authority(host: str, port: int) -> str:
    """Write a host and a port as in a URL, where an IPv6 address stands in brackets."""
    return f"[{host.strip('[]')}]:{port}" if ":" in host else f"{host}:{port}"


def _plain(status: HTTPStatus, text: str, headers: Mapping[str, str] | None = None) -> Page:
    return Page(f"{text}\n".encode(), status=status, headers=headers or {})


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(
        self, listening: socket.socket, pages: Pages, names: Collection[str] | None
    ) -> None:
        super().__init__(listening.getsockname(), _Handler, bind_and_activate=False)
        self.socket.close()
        self.socket, self.pages, self.names = listening, pages, names

    def answers_to(self, host_header: str) -> bool:
        if self.names is None or host_header.startswith("["):
            return True
        name = host_header.partition(":")[0].lower().rstrip(".")
        is_local = (
            "." not in name or name.endswith(_LOCAL_DOMAINS) or name.rpartition(".")[2].isdigit()
        )
        return is_local or name in (each.lower() for each in self.names)

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client that goes away in mid-request is not news."""
        if not isinstance(sys.exception(), ConnectionError | TimeoutError):
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        target = self._target()
        if isinstance(target, Action):
            self._send(_plain(HTTPStatus.METHOD_NOT_ALLOWED, "Use POST.", {"Allow": "POST"}))
        else:
            self._send(target() if target else self._not_found())

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "")
        if not (length.isascii() and length.isdigit() and len(length) < 20):
            self._send(_plain(HTTPStatus.LENGTH_REQUIRED, "Give a Content-Length."))
        elif int(length) > MAX_BODY_BYTES:
            too_large = HTTPStatus.REQUEST_ENTITY_TOO_LARGE
            self._send(_plain(too_large, f"Send at most {MAX_BODY_BYTES} bytes."))
        else:
            self._send(self._answer(self.rfile.read(int(length))))

    def log_message(self, *_: object, **__: object) -> None:
        """A scrape every few seconds is not news."""

    def _target(self) -> Callable[[], Page] | Action | None:
        if not self.server.answers_to(self.headers.get("Host", "")):
            advice = "Use the controller's address, or add this name to `names` in its settings."
            return lambda: _plain(HTTPStatus.MISDIRECTED_REQUEST, advice)
        with suppress(ValueError):
            return self.server.pages.get(urlsplit(self.path).path)
        return None

    def _not_found(self) -> Page:
        return _plain(HTTPStatus.NOT_FOUND, f"Try {', '.join(self.server.pages)}")

    def _answer(self, body: bytes) -> Page:
        action, address = self._target(), self.client_address[0]
        if action is None:
            return self._not_found()
        if not isinstance(action, Action):
            return _plain(HTTPStatus.METHOD_NOT_ALLOWED, "Use GET.", {"Allow": "GET"})
        if self._is_from_another_site():
            return _plain(HTTPStatus.FORBIDDEN, "Requests from other sites are refused.")
        if action.check.is_barred(address):
            return _plain(HTTPStatus.TOO_MANY_REQUESTS, "Too many wrong tries. Wait a minute.")
        scheme, _, secret = self.headers.get("Authorization", "").partition(" ")
        presented = secret.strip().encode() if scheme.lower() == "bearer" else b""
        if not action.check.admits(address, presented):
            challenge = {"WWW-Authenticate": "Bearer"}
            return _plain(HTTPStatus.UNAUTHORIZED, "The secret is missing or wrong.", challenge)
        try:
            return action.act(body)
        except InputError as error:
            return _plain(HTTPStatus.BAD_REQUEST, str(error))

    def _is_from_another_site(self) -> bool:
        """Browsers send Sec-Fetch-Site only to loopback and over HTTPS, and Origin everywhere."""
        if site := self.headers.get("Sec-Fetch-Site"):
            return site not in ("same-origin", "none")
        origin = self.headers.get("Origin")
        return origin is not None and origin.partition("://")[2] != self.headers.get("Host")

    def _send(self, page: Page) -> None:
        self.send_response(page.status)
        self.send_header("Content-Type", page.content_type)
        self.send_header("Content-Length", str(len(page.body)))
        self.send_header("X-Content-Type-Options", "nosniff")
        for name, value in page.headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(page.body)
