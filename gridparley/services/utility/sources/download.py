"""Fetch one document within a time and a size. No error repeats the URL, which may be secret."""

import http.client
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from http import HTTPStatus
from typing import Any, TypeVar
from urllib.parse import urlsplit

from protocol.common.errors import InputError

Value = TypeVar("Value")
MAX_BYTES = 16 * 2**20
_REMEDIES: dict[int, str] = {
    HTTPStatus.UNAUTHORIZED: "check the token",
    HTTPStatus.FORBIDDEN: "check the token",
    HTTPStatus.NOT_FOUND: "the prices may not be out yet; else check price_url",
    HTTPStatus.TOO_MANY_REQUESTS: "raise poll_minutes",
}


def in_background(work: Callable[[], Value]) -> Future[Value]:
    """Start work on a thread that, unlike an executor's, does not hold up the process's exit."""
    future: Future[Value] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name="prices", daemon=True).start()
    return future


def download(
    url: str, headers: Mapping[str, str], timeout_s: float, *, direct: bool = False
) -> bytes:
    """The body of the answer to a GET. `direct` ignores any proxy that the environment names."""
    request = urllib.request.Request(url, headers={"User-Agent": "gridparley"})
    for name, value in headers.items():
        request.add_unredirected_header(name, value)  # a token must not follow to another host
    opener = urllib.request.build_opener(
        _SafeRedirects, urllib.request.ProxyHandler({} if direct else None)
    )
    try:
        # A socket's timeout starts anew with each byte, so the whole has a deadline of its own.
        return in_background(lambda: _body(opener, request, timeout_s)).result(timeout_s)
    except urllib.error.HTTPError as error:
        error.close()
        phrase = http.client.responses.get(error.code, "")
        remedy = _REMEDIES.get(error.code, "check price_url if that goes on")
        raise InputError(f"it answered {error.code} {phrase}; {remedy}") from None
    except (OSError, http.client.HTTPException, ValueError) as error:
        raise InputError(_failure(error, timeout_s)) from None


def _body(
    opener: urllib.request.OpenerDirector, request: urllib.request.Request, timeout_s: float
) -> bytes:
    deadline, body = time.monotonic() + timeout_s, bytearray()
    with opener.open(request, timeout=timeout_s) as response:
        while len(body) + (response.length or 0) <= MAX_BYTES:
            if not (piece := response.read1(2**16)):
                if response.length:
                    raise http.client.IncompleteRead(b"")
                return bytes(body)
            if time.monotonic() > deadline:
                raise TimeoutError
            body += piece
    raise InputError(f"its answer is over {MAX_BYTES // 2**20} MiB; ask for a shorter span")


def _failure(error: Exception, timeout_s: float) -> str:
    cause = error.reason if isinstance(error, urllib.error.URLError) else error
    if isinstance(cause, TimeoutError):
        return f"it gave no whole answer within {timeout_s:g} s"
    if isinstance(cause, http.client.HTTPException) and not isinstance(
        cause, http.client.InvalidURL
    ):
        return "its answer was cut short or is not HTTP"
    if isinstance(cause, OSError):
        return f"it cannot be reached ({cause.strerror or type(cause).__name__})"
    return "the URL or a header holds a character that HTTP does not allow"


class _SafeRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(
        self, req: urllib.request.Request, *details: Any, **named: Any
    ) -> urllib.request.Request | None:
        answer, *_, new_url = details
        answer.close()  # its body would be read, however long
        if urlsplit(new_url).scheme not in ("https", req.type):
            raise InputError("it redirects to an address that is not HTTPS; check price_url")
        return super().redirect_request(req, *details, **named)
