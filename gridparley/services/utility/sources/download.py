"""Fetch documents within a time and a size. No error repeats the URL, which may be secret."""

import http.client
import json
import re
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import closing, suppress
from datetime import UTC, datetime
from email.message import Message
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urljoin, urlsplit

from protocol.common.errors import InputError

Value = TypeVar("Value")
MAX_BYTES = 16 * 2**20
MAX_PAGES = 200
_SHORT_WAIT_S, _LONGEST_WAIT_S = 5.0, 86400.0
_REASON_KEYS = ("error_description", "detail", "message", "error", "title")
_NEXT_LINK = re.compile(r'<([^>]*)>[^,]*\brel="?next\b')


class StatusError(InputError):
    """A server answered with an error. `retry_after_s` is how long it asks to be left alone."""

    def __init__(self, status: int, reason: str, retry_after_s: float | None) -> None:
        phrase = http.client.responses.get(status, "")
        super().__init__(f"it answered {status} {phrase}{f' ({reason})' if reason else ''}")
        self.status, self.reason, self.retry_after_s = status, reason, retry_after_s


class Reply(NamedTuple):
    """A server's answer."""

    body: bytes
    headers: Message

    def json(self) -> Any:
        """The parsed body, or None if it is not JSON."""
        return _parsed(self.body)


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
    url: str,
    headers: Mapping[str, str],
    timeout_s: float,
    *,
    form: bytes | None = None,
    direct: bool = False,
) -> Reply:
    """The answer to a GET, or to a POST of `form`. Raises InputError, or its kind StatusError.

    A server that asks for a wait of a few seconds is asked once more after it. `direct` ignores
    any proxy that the environment names.
    """
    try:
        return _exchange(url, headers, timeout_s, form, direct)
    except StatusError as error:
        if error.retry_after_s is None or error.retry_after_s > _SHORT_WAIT_S:
            raise
        time.sleep(error.retry_after_s)
    return _exchange(url, headers, timeout_s, form, direct)


def download_pages(url: str, headers: Mapping[str, str], timeout_s: float) -> list[Reply]:
    """Every page of an answer, by the `next` of its JSON or of its `Link` header."""
    replies: list[Reply] = []
    asked = {url}
    while True:
        replies.append(download(url, headers, timeout_s))
        if not (link := _next_link(replies[-1])):
            return replies
        try:
            following = urljoin(url, link)
        except ValueError:
            following = ""
        # The headers may hold a token, which must not go to another server.
        if urlsplit(following)[:2] != urlsplit(url)[:2]:
            raise InputError("its next page is on another server, and was not asked for")
        size = sum(len(reply.body) for reply in replies)
        if following in asked or len(replies) >= MAX_PAGES or size > MAX_BYTES:
            raise InputError(
                f"its pages had not ended after {len(replies)}; ask for a shorter span"
            )
        asked.add(url := following)


def _next_link(reply: Reply) -> str | None:
    document = reply.json()
    if isinstance(document, dict):
        for holder in (document, document.get("links")):
            if isinstance(holder, dict) and isinstance(link := holder.get("next"), str):
                return link
    found = _NEXT_LINK.search(", ".join(reply.headers.get_all("Link", [])))
    return found[1] if found else None


def _exchange(
    url: str, headers: Mapping[str, str], timeout_s: float, form: bytes | None, direct: bool
) -> Reply:
    opener = urllib.request.build_opener(
        _SafeRedirects, urllib.request.ProxyHandler({} if direct else None)
    )
    try:
        request = urllib.request.Request(url, form, {"User-Agent": "gridparley"})
        for name, value in headers.items():
            request.add_unredirected_header(name, value)  # a token must not follow to another host
        # A socket's timeout starts anew with each byte, so the whole has a deadline of its own.
        return in_background(lambda: _reply(opener, request, timeout_s)).result(timeout_s)
    except (OSError, http.client.HTTPException, ValueError) as error:
        raise InputError(_failure(error, timeout_s)) from None


def _reply(
    opener: urllib.request.OpenerDirector, request: urllib.request.Request, timeout_s: float
) -> Reply:
    deadline = time.monotonic() + timeout_s
    try:
        with opener.open(request, timeout=timeout_s) as response:
            return Reply(_body(response, deadline), response.headers)
    except urllib.error.HTTPError as error:
        reason = ""
        with closing(error), suppress(OSError, ValueError, http.client.HTTPException, InputError):
            reason = _reason(_body(error.fp, deadline))
        raise StatusError(error.code, reason, _retry_after_s(error.headers)) from None


def _body(response: Any, deadline: float) -> bytes:
    body = bytearray()
    while len(body) + (response.length or 0) <= MAX_BYTES:
        if not (piece := response.read1(2**16)):
            if response.length:
                raise http.client.IncompleteRead(b"")
            return bytes(body)
        if time.monotonic() > deadline:
            raise TimeoutError
        body += piece
    raise InputError(f"its answer is over {MAX_BYTES // 2**20} MiB; ask for a shorter span")


def _parsed(body: bytes) -> Any:
    try:
        return json.loads(body)
    except (ValueError, RecursionError):
        return None


def _reason(body: bytes) -> str:
    """What an error's body says, if it is JSON, ENTSO-E's XML or a short text."""
    document, text = _parsed(body), body[:20_000].decode(errors="replace").strip()
    if isinstance(document, dict):
        return next((str(document[key]) for key in _REASON_KEYS if document.get(key)), "")
    if text.startswith("<"):
        return " ".join(re.findall(r"<text>([^<]*)</text>", text))
    return text if len(text) <= 300 else ""


def _retry_after_s(headers: Message) -> float | None:
    """The header is a number of seconds, or a date by the server's own clock."""
    text = headers.get("Retry-After", "").strip()
    try:
        if text.isdecimal():
            return min(float(text), _LONGEST_WAIT_S)
        now = parsedate_to_datetime(headers["Date"]) if "Date" in headers else datetime.now(UTC)
        return min(max((parsedate_to_datetime(text) - now).total_seconds(), 0), _LONGEST_WAIT_S)
    except (ValueError, TypeError):
        return None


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
            raise InputError("it redirects to an address that is not HTTPS; check the address")
        return super().redirect_request(req, *details, **named)
