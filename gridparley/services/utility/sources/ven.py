"""An OpenADR 3 client (VEN): it signs in with OAuth client credentials, and reads the events."""

import math
import threading
import time
from typing import Any
from urllib.parse import urlencode, urlsplit

from gridparley.data.formats.openadr_events import Json
from gridparley.services.utility.sources import placeholders
from gridparley.services.utility.sources.download import MAX_PAGES, StatusError, download
from gridparley.services.utility.sources.settings import VenTable, may_carry_secrets
from protocol.common.errors import InputError

_PAGE_SIZE = 50  # the most that the standard allows
_JSON = {"Accept": "application/json"}
_SHARE_OF_TOKEN_LIFE = 0.9


class Ven:
    """Speaks OpenADR 3.0 and 3.1. Any thread may use it. Raises InputError if a secret is unset."""

    def __init__(self, table: VenTable) -> None:
        self.table = table
        self.name = f"the VTN at {urlsplit(table.url).hostname}"
        self._base = table.url.rstrip("/")
        self._client_id = placeholders.with_variables(table.client_id)
        self._secret = placeholders.with_variables(table.client_secret.get_secret_value())
        self._turn = threading.Lock()
        self._token_url: str | None = None  # None until the VTN has been asked for it
        self._is_3_1 = False
        self._token, self._token_ends = "", 0.0

    def secrets(self) -> list[str]:
        """What must never be logged."""
        return [secret for secret in (self._secret, self._token) if secret]

    def events(self) -> list[Json]:
        """All the events that the VTN has for this client. Raises InputError, or StatusError."""
        with self._turn:
            if time.monotonic() < self._token_ends:
                try:
                    return self._all_pages()
                except StatusError as error:
                    # A VTN may drop a token early. Version 3.0 then answers 403, and 3.1 401.
                    if error.status not in (401, 403):
                        raise
            self._sign_in()
            return self._all_pages()

    def _all_pages(self) -> list[Json]:
        """Only an empty page ends the list, since a VTN may give fewer than were asked for."""
        events: dict[str, Json] = {}
        skip = 0
        for _ in range(MAX_PAGES):
            if not (page := self._page(skip)):
                return list(events.values())
            known, skip = len(events), skip + len(page)
            events |= {str(event.get("id") or event): event for event in page}
            if len(events) == known:  # the VTN ignores `skip`, and has given all at once
                return list(events.values())
        raise InputError(f"its events had not ended after {MAX_PAGES} pages; give a program_id")

    def _page(self, skip: int) -> list[Json]:
        table = self.table
        parameters = {
            "programID": table.program_id,
            "targetType": table.target_type,
            "targetValues" if table.target_type else "targets": table.targets,
            "active": "true" if self._is_3_1 else None,
            "skip": skip,
            "limit": _PAGE_SIZE,
        }
        query = urlencode({k: v for k, v in parameters.items() if v is not None}, doseq=True)
        headers = _JSON | {"Authorization": f"Bearer {self._token}"}
        page = download(f"{self._base}/events?{query}", headers, table.timeout_s).json()
        if not isinstance(page, list) or not all(isinstance(event, dict) for event in page):
            raise InputError("its answer is no list of OpenADR events; check the url")
        return page

    def _sign_in(self) -> None:
        table, self._token_ends = self.table, 0.0
        self._token_url = self._token_url or self._find_token_url()
        form = {
            "grant_type": "client_credentials",
            "client_id": self._client_id,
            "client_secret": self._secret,
        } | ({"scope": table.scope} if table.scope else {})
        asked_at = time.monotonic()
        try:
            reply = download(self._token_url, _JSON, table.timeout_s, form=urlencode(form).encode())
        except StatusError as error:
            self._token_url = None
            if error.status in (400, 401, 403):
                raise InputError(
                    f"signing in failed, as {error}; check client_id, client_secret and scope"
                ) from None
            raise
        token, life_s = _field(reply.json(), "access_token"), _field(reply.json(), "expires_in")
        if not isinstance(token, str) or not token:
            raise InputError("signing in gave no access_token; check token_url")
        life_s = float(life_s) if str(life_s).isdecimal() else math.inf
        self._token, self._token_ends = token, asked_at + _SHARE_OF_TOKEN_LIFE * life_s

    def _find_token_url(self) -> str:
        """A VTN of version 3.1 names its token server. One of 3.0 is its own."""
        table = self.table
        try:
            info = download(f"{self._base}/auth/server", _JSON, table.timeout_s).json()
        except StatusError as error:
            if error.status == 429 or (error.status >= 500 and error.status != 501):
                raise
            info = None
        named = _field(info, "tokenURL")
        self._is_3_1 = isinstance(named, str)
        if table.targets and not table.target_type and not self._is_3_1:
            raise InputError('it speaks OpenADR 3.0, so give target_type too, such as "GROUP"')
        url: str = table.token_url or (named if self._is_3_1 else f"{self._base}/auth/token")
        if not may_carry_secrets(url):
            raise InputError("it names a token server that is not HTTPS; give token_url")
        return url


def _field(document: Any, key: str) -> Any:
    return document.get(key) if isinstance(document, dict) else None
