"""Secrets that are kept in files, and the check of who presents one."""

import hmac
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

from gridparley.data.text import read_text
from protocol.common.errors import InputError

SHORTEST_SECRET, LONGEST_SECRET = 8, 200
MOST_WRONG_GUESSES, GUESSING_SPAN_S = 5, 60.0
_REMEMBERED_GUESSES = 10_000


def read_secret(path: Path) -> str:
    """Read a secret from a file that holds nothing else. Raises InputError if it will not do."""
    remedy = f"make one with: openssl rand -hex 10 > {path}"
    if not path.is_file():
        raise InputError(f"{path}: there is no such file of a secret; {remedy}")
    secret = read_text(path).strip()
    is_plain = secret.isascii() and secret.isprintable()
    if not (is_plain and SHORTEST_SECRET <= len(secret) <= LONGEST_SECRET):
        raise InputError(
            f"{path}: a secret is one line of {SHORTEST_SECRET} to {LONGEST_SECRET} unaccented "
            f"letters, digits and signs; {remedy}"
        )
    return secret


class SecretCheck:
    """Compares in constant time, and bars an address for a while after five wrong guesses."""

    def __init__(self, *secrets: bytes, clock: Callable[[], float] = time.monotonic) -> None:
        self._secrets, self._clock = secrets, clock
        self._wrong: deque[tuple[float, str]] = deque(maxlen=_REMEMBERED_GUESSES)
        self._lock = threading.Lock()

    def is_barred(self, address: str) -> bool:
        """Whether this address has guessed too often within the last minute."""
        with self._lock:
            return self._is_barred(address)

    def admits(self, address: str, presented: bytes) -> bool:
        """Whether `presented` is a right secret, from an address that is not barred."""
        with self._lock:
            if self._is_barred(address):
                return False
            if any(hmac.compare_digest(presented, secret) for secret in self._secrets):
                return True
            if presented:
                self._wrong.append((self._clock(), address))
            return False

    def _is_barred(self, address: str) -> bool:
        while self._wrong and self._wrong[0][0] <= self._clock() - GUESSING_SPAN_S:
            self._wrong.popleft()
        return sum(source == address for _, source in self._wrong) >= MOST_WRONG_GUESSES
